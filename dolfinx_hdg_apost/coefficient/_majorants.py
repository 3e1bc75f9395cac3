"""Bounds on the coefficient of curved cells, at complex points. docs/geometry.md derives them.

If a is a scalar w times a constant matrix, what stands for it on a piece is b = w CᵀC/det P. Its
axes are such that w = 1 and P = ∇F = I at the centroid, and C is the cofactor matrix of P.

A *chord* is a line of the collapsed Gauss rule across a piece. A *majorant* has a row for each
piece and a column for each radius. It bounds a function on Bernstein's ellipse of that radius about
any chord. The first radius is 1, for the piece itself.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._backend import Array
from .._simplex import EPS, dense, reference
from ..data import RADII, Integrand, Pieces, Range, Sampler
from ._slopes import Slopes, slopes_of

HIGHEST = {2: 40, 3: 24}
"""By dimension, the highest degree of the polynomials that stand in for b."""

_RADII = np.concatenate([[1], np.geomspace(1.5, 12, 20), np.geomspace(16, 2000, 11)])
# On a mild piece, b and b⁻¹ are below the first number, and within the second of the last degree.
_MILD = 12, 1e-2, 12
# Up to this degree, the terms of P enter C and det P as they are, and not by their norms.
_LOW = 2
# The round-off in the terms of a polynomial, over that in its values.
_GAIN = 64


@cache
def _hulls(dim: int, degree: int) -> tuple[Array, Array, Array]:
    """Return two maps from modes to numbers whose convex hulls hold values, and the T_k(radii).

    The first is for the piece. The second is for the term T_k on the chords of each direction,
    (modes, directions, k, ·).
    """
    # Bernstein coefficients come closer to the values when their degree is raised.
    raised, unit = degree + 2 * (degree > 1), np.eye(dim + 1)
    line = chebyshev.chebpts1(degree + 1)
    t, to_terms = (1 + line[:, None, None]) / 2, np.linalg.inv(chebyshev.chebvander(line, degree))
    across = reference.interpolator(dim - 1, raised) @ reference.bernstein(dim - 1, raised)[1]
    chords = []
    for end in range(1, dim + 1):
        # The vertices before the chords' end slide towards it, and the others stay.
        sliding = np.delete(unit + t * (unit[end] - unit) * (np.c_[: dim + 1] < end), end, axis=1)
        values = reference.basis(degree, reference.nodes(dim - 1, raised) @ sliding)
        chords.append(np.einsum("kt,tam,ab->mkb", to_terms, values, across))
    whole = reference.bernstein(dim, raised)[1][: reference.size(dim, degree)]
    return whole, np.stack(chords, 1), chebyshev.chebvander((_RADII + 1 / _RADII) / 2, degree).T


def _of_polynomial(modes: Array, dim: int, noise: Array) -> Array:
    """Return the majorant of the Frobenius norm, from modes, (m, ..., modes)."""
    modes = modes.reshape(len(modes), -1, modes.shape[-1])
    whole, chords, growth = _hulls(dim, reference.degree_of(dim, modes.shape[2]))

    def largest(table: Array) -> Array:
        hull = reference.apply(modes, np.moveaxis(table, -1, 1).reshape(len(table), -1))
        squares = np.einsum("nia,nia->na", hull, hull).reshape(len(hull), table.shape[-1], -1)
        return np.sqrt(squares.max(axis=1)) + noise[:, None]

    result = (largest(chords).reshape(len(modes), dim, -1) @ growth).max(axis=1)
    result[:, :1] = largest(whole)
    return result


def _geometric(x: Array) -> Array:
    """Return the majorant of 1/(1 − x)."""
    return 1 / (1 - x).clip(0)


def _of_scalar(w: Range) -> Array:
    """Return the majorant of w − 1, by Cauchy's estimate and Bernstein's inequality."""
    shares, rest = _RADII / RADII[1:], np.full((len(w.centre), len(_RADII)), np.inf)
    for remainder, tail in zip(w.remainder[1:], shares**2 * _geometric(shares), strict=True):
        np.fmin(rest, np.outer(remainder, tail), out=rest)
    change = np.where(w.is_constant[:, None], 0, np.outer(w.spread, _RADII) + rest)
    return change / np.where(w.centre > 0, w.centre, np.nan)[:, None]


class Majorants(NamedTuple):
    """Bounds on b⁻¹ and on b, on some pieces."""

    root: Array  # The map from each piece's own axes, (m, dim, dim).
    extremes: Array  # On their norms, (m, 2).
    tails: Array  # On their distances from polynomials of each degree on a chord, (m, 2, ·).
    bend: Array  # The size of P − I.
    noise: Array  # The relative error in b, by round-off and by the rest of the map.
    is_mild: Array  # Flags the pieces on which the bounds are of use.
    # The `Slopes`.
    terms: Array
    arms: Array

    def take(self, rows: Array | slice) -> "Majorants":
        """Return the bounds on some pieces."""
        return Majorants(*(array[rows] for array in self))


def _expanded(slopes: Slopes, noise: Array) -> tuple[Array, Array, Array]:
    """Return the modes of a polynomial close to P − I, and majorants of the rest and its trace."""
    (m, shapes, d, _), size = slopes.arms.shape, slopes.terms.shape[2]
    degree = max(reference.degree_of(d, size), 4 * (shapes > 0))
    values = reference.to_nodes(reference.resized(slopes.terms, reference.size(d, degree)), d)
    polynomial, (rest, trace) = values[:, : d * d], np.zeros((2, m, len(_RADII)))
    low = slopes.terms[..., : reference.size(d, 2)]
    for slot, arms in enumerate(slopes.arms.reshape(m, shapes, d * d).swapaxes(0, 1)):
        gap = (slot + 2) * (d * d + 1) - 2
        dyads, mean = slice(gap - d * d, gap), low[:, gap, :1]
        stretch, x = (1 - mean) ** -0.5, (values[:, gap] - mean) / (1 - mean)
        polynomial += (stretch * (1 + x / 2 + 3 / 8 * x * x) - 1)[:, None] * arms[..., None]
        polynomial += (stretch**3 * (1 + 1.5 * x))[:, None] * values[:, dyads]
        x = _of_polynomial(low[:, gap] * (np.arange(low.shape[2]) > 0), d, noise) / (1 - mean)
        once = 5 / 16 * stretch * x**3 * _geometric(x) * dense.norms(arms)[:, None]
        thrice = 15 / 8 * stretch**3 * x**2 * _geometric(7 / 6 * x)
        rest += once + thrice * _of_polynomial(low[:, dyads], d, noise)
        diagonal = low[:, dyads][:, :: d + 1].sum(axis=1)
        trace += d**0.5 * once + thrice * _of_polynomial(diagonal, d, noise)
    polynomial = polynomial.reshape(m, d, d, -1) - np.eye(d)[..., None]
    return reference.from_nodes(polynomial, d), rest, trace


def _of_map(slopes: Slopes, noise: Array) -> tuple[Array, Array, Array]:
    """Return the majorants of P − I, of C − I and of det P − 1."""
    modes, high, trace = _expanded(slopes, noise)
    d, size = modes.shape[2:]
    degree = min(reference.degree_of(d, size), _LOW)
    low = modes[..., : reference.size(d, degree)]
    if size > low.shape[3]:
        modes = modes * (np.arange(size) >= low.shape[3])
        high += _of_polynomial(modes, d, noise)
        trace += _of_polynomial(np.einsum("niim->nm", modes), d, noise)

    def inverted(times: int) -> tuple[Array, Array]:
        values = reference.evaluate(low, reference.nodes(d, times * degree))
        return dense.invert(np.moveaxis(values, 3, 1) + np.eye(d))

    first = _of_polynomial(low, d, noise)
    change = _of_polynomial(reference.from_nodes(inverted(d)[1] - 1, d), d, noise) + trace
    if d == 2:
        return first + high, first + high, change + high * (first + high / 2)
    inverse, determinant = inverted(2)
    values = np.moveaxis(inverse * determinant[..., None, None] - np.eye(d), 1, 3)
    cofactor = _of_polynomial(reference.from_nodes(values, d), d, noise)
    change += high * (cofactor + high * (1 + (first + high / 3) / 3**0.5))
    return first + high, cofactor + trace + high * (1 + first + high / 2), change


def _tails(majorant: Array, dim: int) -> Array:
    """Return the distances from polynomials of each degree, by Bernstein's theorem."""
    decay = 2 * _RADII[1:, None] ** -np.arange(HIGHEST[dim] + 1.0) / (_RADII[1:, None] - 1)
    result = np.full((*majorant.shape[:-1], decay.shape[1]), np.inf)
    for size, row in zip(np.moveaxis(majorant, -1, 0)[1:], decay, strict=True):
        np.fmin(result, size[..., None] * row, out=result)
    return result


def majorants(scalar: Integrand, sample: Sampler, pieces: Pieces) -> Majorants:
    """Return the bounds, from the integrand w and the values of what stands for a."""
    d, (w,) = pieces.of.dim, scalar.ranges(pieces, reading="closed", depth=0).outputs
    root, whiten = dense.cholesky(sample(pieces.points(reference.nodes(d, 0))).reshape(-1, d, d))
    with np.errstate(all="ignore"):
        slopes, noise, rest = slopes_of(pieces, root, whiten)
        (n, cofactor, change), nu = _of_map(slopes, _GAIN * noise), _of_scalar(w)
        of_scalar = np.array([_geometric(nu), 1 + nu])
        both = of_scalar * (1 + np.array([n, cofactor])) ** 2 * _geometric(change)
        tails = _tails(both.swapaxes(0, 1) - 1, d)
        longest, inverse = 1 + n[:, 0], _geometric(n[:, 0])
        by_norms = of_scalar[..., 0] * [longest * inverse ** (d - 1), longest ** (d - 1) * inverse]
        # Basix's values of the basis are up to some 100 ε off.
        noise = 4 * (noise + w.noise / w.centre + 64 * EPS)
        # The true P is this one times I + E, which changes b by a share.
        size = rest * np.fmin(inverse, (1 + cofactor[:, 0]) * _geometric(change[:, 0]))
        share = np.where(rest > 0, _geometric(size) ** (d + 2) - 1, 0)
        extremes = (np.fmin(both[..., 0], by_norms) * (1 + noise) * (1 + share)).T
        noise = noise * extremes.prod(axis=1) + share
    is_mild = ((extremes < _MILD[0]) & (tails[..., _MILD[2]] < _MILD[1])).all(axis=1)
    return Majorants(root, extremes, tails, n[:, 0], noise, is_mild, *slopes)
