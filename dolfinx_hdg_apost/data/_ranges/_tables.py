"""The ranges of piecewise polynomials. docs/proof.md has the derivation."""

from functools import cache, reduce
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from ..._backend import Array, kernel
from ..._simplex import EPS
from .._graph import Spline
from ._arithmetic import add, multiply
from ._branches import rough
from ._range import DEGREE, HIGH, JUMPS, LOW, REMAINDER, SLACK, Range, merged

# By the number of arguments, how many powers of each the polynomial has that fits many boxes.
_FITTED = {1: 6, 2: 4, 3: 3}
# One call looks at so many boxes, or at each eight times. Beyond that, large windows share a range.
_MOST_BOXES = 1 << 21


class Window(NamedTuple):
    """The intervals of a table that one argument reaches on each simplex."""

    first: Array
    last: Array
    low: Array  # The argument's values within them.
    high: Array
    leaves: Array  # Whether the argument may also lie beyond all intervals.


@kernel
def _shift(c: Array, before: int, order: int, after: int, low: float, high: float) -> None:
    """Rewrite polynomials on [low, high], (before, order, after) as a flat array, on [−1, 1]."""
    centre, half = (low + high) / 2, (high - low) / 2
    for a in range(before * (order > 1)):
        for b in range(a * order * after, a * order * after + after):
            for i in range(order - 1):
                for k in range(order - 2, i - 1, -1):
                    c[b + k * after] += centre * c[b + (k + 1) * after]
            scale = 1.0
            for k in range(1, order):
                scale *= half
                c[b + k * after] *= scale


@kernel
def _scan(
    table: Array, grid: Array, windows: Array, boxes: Array, fits: Array, maps: tuple, found: Array
) -> None:
    """Find a table's extremes in some windows, and how far it is from a polynomial in each.

    Args:
        table: The coefficients, with three axes of intervals and three of powers.
        grid: The lower ends, upper ends and origins of the intervals, (3, 3, ·).
        windows: The first and the last interval, (m, 3, 2).
        boxes: The least and the largest t, and c and w of the variable w (t − c), (m, 3, 4).
        fits: The polynomials in those variables, (m, ·, ·, ·).
        maps: From a box's coefficients to Bernstein's, and to their places among those of a fit.
        found: The least value, the largest, and the distance, (m, 3).
    """
    (q0, q1, q2), (bernstein, places) = fits.shape[1:], maps
    own, shifted, ends = np.empty(len(places)), np.empty((3, q0 * q1 * q2)), np.empty((3, 2))
    for m in range(len(fits)):
        least, most, distance, check, box = np.inf, -np.inf, 0.0, 0.0, boxes[m]
        for i in range(windows[m, 0, 0], windows[m, 0, 1] + 1):
            low, high = max(box[0, 0], grid[0, 0, i]), min(box[0, 1], grid[0, 1, i])
            ends[0, 0], ends[0, 1] = low - grid[0, 2, i], high - grid[0, 2, i]
            low, high = (low - box[0, 2]) * box[0, 3], (high - box[0, 2]) * box[0, 3]
            shifted[0] = fits[m].ravel()
            _shift(shifted[0], 1, q0, q1 * q2, low, high)
            for j in range(windows[m, 1, 0], windows[m, 1, 1] + 1):
                low, high = max(box[1, 0], grid[1, 0, j]), min(box[1, 1], grid[1, 1, j])
                ends[1, 0], ends[1, 1] = low - grid[1, 2, j], high - grid[1, 2, j]
                low, high = (low - box[1, 2]) * box[1, 3], (high - box[1, 2]) * box[1, 3]
                shifted[1] = shifted[0]
                _shift(shifted[1], q0, q1, q2, low, high)
                for k in range(windows[m, 2, 0], windows[m, 2, 1] + 1):
                    low, high = max(box[2, 0], grid[2, 0, k]), min(box[2, 1], grid[2, 1, k])
                    ends[2, 0], ends[2, 1] = low - grid[2, 2, k], high - grid[2, 2, k]
                    low, high = (low - box[2, 2]) * box[2, 3], (high - box[2, 2]) * box[2, 3]
                    for n in range(q0 * q1 * q2):
                        shifted[2, n] = shifted[1, n]
                    _shift(shifted[2], q0 * q1, q2, 1, low, high)
                    rounding = _restrict(table[i, j, k], ends, own)
                    for n in range(len(own)):
                        value = 0.0
                        for a in range(len(own)):
                            value += bernstein[n, a] * own[a]
                        least, most = min(least, value - rounding), max(most, value + rounding)
                        shifted[2, places[n]] -= own[n]
                        check += value
                    for n in range(q0 * q1 * q2):
                        rounding += abs(shifted[2, n])
                    distance = np.inf if np.isnan(rounding) else max(distance, rounding)
        is_known = np.isfinite(check)
        found[m, 0], found[m, 1] = (least, most) if is_known else (-np.inf, np.inf)
        found[m, 2] = distance


@kernel
def _restrict(c: Array, ends: Array, result: Array) -> float:
    """Write a box's polynomial on a part of it as one on [−1, 1]³, and return the round-off."""
    k0, k1, k2 = c.shape
    r0, r1 = max(-ends[0, 0], ends[0, 1]), max(-ends[1, 0], ends[1, 1])
    r2, terms, varies, p0 = max(-ends[2, 0], ends[2, 1]), 0.0, False, 1.0
    for a in range(k0):
        p1 = p0
        for b in range(k1):
            p2 = p1
            for d in range(k2):
                result[(a * k1 + b) * k2 + d] = c[a, b, d]
                varies |= a + b + d > 0 and c[a, b, d] != 0
                terms += abs(c[a, b, d]) * p2
                p2 *= r2
            p1 *= r1
        p0 *= r0
    if not varies:
        return 0.0
    _shift(result, 1, k0, k1 * k2, ends[0, 0], ends[0, 1])
    _shift(result, k0, k1, k2, ends[1, 0], ends[1, 1])
    _shift(result, k0 * k1, k2, 1, ends[2, 0], ends[2, 1])
    return 4 * EPS * (k0 + k1 + k2) * terms


@cache
def _bernstein(order: int) -> Array:
    """Return the matrix from the powers of s to Bernstein's coefficients on [−1, 1]."""
    # Coefficient i of sᵏ is the mean of the products of k out of i ones and n − i minus ones.
    n = order - 1
    sums = [polynomial.polyfromroots([-1] * i + [1] * (n - i))[::-1] for i in range(order)]
    return np.array(sums) / [comb(n, k) for k in range(order)]


def _scanned(table: Spline, windows: list[Window], variables: Array, fits: Array) -> Array:
    """Return the three results of `_scan`, (3, m). Missing arguments come first there."""
    count, missing = len(fits), (1,) * (3 - len(windows))
    indices, boxes = np.zeros((count, 3, 2), np.int64), np.zeros((count, 3, 4))
    for axis, (window, variable) in enumerate(zip(windows, variables, strict=True), len(missing)):
        indices[:, axis], boxes[:, axis] = np.transpose(window[:2]), np.c_[*window[2:4], *variable]
    fits = np.ascontiguousarray(fits.reshape(count, *missing, *fits.shape[1:]))
    places = np.arange(fits[0].size).reshape(fits.shape[1:])[*map(slice, table.blocks.shape[3:])]
    maps = reduce(np.kron, map(_bernstein, table.orders)), places.flatten()
    found, sizes = np.empty((count, 3)), (indices[..., 1] - indices[..., 0] + 1).prod(axis=1)
    most = max(_MOST_BOXES, 8 * np.prod(table.shape))
    if len(large := np.flatnonzero((sizes > most / count) & (sizes.sum() > most))):
        for ends in (indices, boxes):
            ends[large[0], :, :2] = np.c_[ends[large, :, 0].min(0), ends[large, :, 1].max(0)]
        indices[large[1:], :, 1] = -1
    _scan(table.blocks, table.grid, indices, boxes, fits, maps, found)
    found[large, :2], found[large, 2] = found[large[:1], :2], np.inf
    return found.T


def _fits(table: Spline, windows: list[Window], fitted: Array) -> tuple[Array, Array]:
    """Return the variables of a polynomial for each simplex, as in `_scan`, and its coefficients.

    It is that of the first box, but in the `fitted` rows it interpolates the whole window.
    """
    count = len(windows)
    origins = np.array([table.origins[axis][w.first] for axis, w in enumerate(windows)])
    variables = np.stack([origins, np.ones(origins.shape)], axis=1)
    fits = table.coefficients[tuple(window.first for window in windows)]
    if not len(fitted):
        return variables, fits
    orders, points = np.maximum(table.orders, _FITTED[count]), []
    fits = np.pad(fits, [(0, 0), *((0, more) for more in orders - table.orders)])
    for axis, (window, order) in enumerate(zip(windows, orders, strict=True)):
        low, high = window.low[fitted], window.high[fitted]
        centre, half = (low + high) / 2, (high - low) / 2
        variables[axis][:, fitted] = centre, np.where(half > 0, 1 / half, 0)
        nodes = centre[:, None] + half[:, None] * chebyshev.chebpts1(order)
        points.append(np.expand_dims(nodes, tuple(i + 1 for i in range(count) if i != axis)))
    values = table(*points)
    for order in orders:
        inverse = np.linalg.inv(polynomial.polyvander(chebyshev.chebpts1(order), order - 1))
        values = np.tensordot(values, inverse, (1, 1))
    fits[fitted] = values
    return variables, fits


def _horner(coefficients: Array, variables: list[Range], vertices: int) -> Range:
    if not variables:
        return Range.constant(coefficients, vertices)
    highest = np.flatnonzero(coefficients.any(axis=(0, *range(2, coefficients.ndim)))).max(
        initial=0
    )
    terms = (_horner(coefficients[:, k], variables[1:], vertices) for k in range(highest, -1, -1))
    return reduce(lambda total, term: add(multiply(total, variables[0]), term), terms)


def piecewise(table: Spline, operands: list[Range], windows: list[Window], fit: bool) -> Range:
    """Return the range of a table. Windows of many boxes get a form only if it is to `fit` one."""
    vertices, marks = len(operands[0].linear), merged(*operands)
    is_many = np.any([window.first < window.last for window in windows], axis=0)
    variables, fits = _fits(table, windows, np.flatnonzero(is_many & fit))
    low, high, distance = _scanned(table, windows, variables, fits)
    distance += is_many * 4 * EPS * sum(fits.shape[1:]) * np.abs(fits).reshape(len(fits), -1).sum(1)
    # A constant may serve better than the fit.
    half = (high - low) / 2 + EPS * np.maximum(high, -low)
    is_flat = (is_many & ~(distance < half)) | (low == high)
    fits[is_flat], distance[is_flat] = 0, half[is_flat]
    fits[(is_flat, *[0] * len(windows))] = ((low + high) / 2)[is_flat]

    scaled = [
        multiply(add(u, Range.constant(-centre, vertices)), Range.constant(scale, vertices))
        for u, (centre, scale) in zip(operands, variables, strict=True)
    ]
    result = _horner(fits, scaled, vertices).loosened(distance * ~is_many, distance * ~is_many)
    result.table[[REMAINDER, SLACK]] += distance * is_many
    result.table[LOW], result.table[HIGH] = low, high
    result.table[DEGREE] = np.maximum(result.degree, 2 * is_many)
    result = result.where((is_many & (not fit)) | np.isinf(half), rough(low, high, marks, vertices))
    result.marks[1:] = marks[1:]
    for window, jumps in zip(windows, table.jumps, strict=True):
        result.table[JUMPS] = np.maximum(result.jumps, jumps[window.last] > jumps[window.first])
        result.undefined[:] = np.maximum(result.undefined, window.leaves | np.isinf(half))
    result.table[DEGREE, low == high] = np.inf  # It is then collapsed to a constant.
    is_outside = np.any([window.low > window.high for window in windows], axis=0)
    return result.where(is_outside, Range.constant(np.nan, vertices))
