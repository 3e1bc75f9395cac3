"""Bounds on the coefficient of curved cells, by power series. docs/geometry.md derives them.

If a is a scalar w times a constant matrix, what stands for it on a piece is b = w CᵀC/det P. Its
axes are such that w = 1 and P = ∇F = I at the centroid, and C is the cofactor matrix of P. A
*series* has a row for each piece. Its entry k bounds a polynomial of degree k, its last bounds any
function, and the sum of those is the function that it stands for.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._backend import Array, kernel
from .._simplex import EPS, dense, reference
from ..data import RADII, Integrand, Pieces, Range, Sampler

HIGHEST = {2: 30, 3: 20}
"""By dimension, the degree up to which terms are told apart."""

# A piece is mild if b and b⁻¹ are below the first on it, and 1/(w det P) below the second.
_MILD = 12, 2.5


@kernel
def _multiply(a: Array, b: Array, result: Array) -> None:
    last = a.shape[1] - 1
    for c in range(len(a)):
        rest = 0.0
        for i in range(last + 1):
            rest += b[c, last - i]
            result[c, last] += a[c, i] * rest
            for j in range(last - i):
                result[c, i + j] += a[c, i] * b[c, j]


@kernel
def _invert(a: Array, power: float, result: Array) -> None:
    last = a.shape[1] - 1
    for c in range(len(a)):
        rest = 1 - a[c].sum()
        result[c, 0] = known = (1 - a[c, 0]) ** -power
        for k in range(1, last):
            total = 0.0
            for j in range(1, k + 1):
                total += (power * j + k - j) * a[c, j] * result[c, k - j]
            result[c, k] = total / (k * (1 - a[c, 0]))
            known += result[c, k]
        result[c, last] = max(rest**-power - known, 0.0) if rest > 0 else np.inf


def _product(first: Array, *others: Array) -> Array:
    for other in others:
        _multiply(first, other, first := np.zeros(first.shape))
    return first


def _inverse_power(series: Array, power: float) -> Array:
    """Return the series of (1 − x)^−power."""
    _invert(series, power, result := np.empty(series.shape))
    return result


def _tails(series: Array) -> Array:
    """Return the distance from a polynomial of each degree."""
    return np.cumsum(series[:, :0:-1], axis=1)[:, ::-1]


@cache
def _hulls(dim: int, degree: int) -> list[Array]:
    """Return maps from nodal values to numbers whose convex hull holds the modes of each degree."""
    modes, tables = reference.interpolator(dim, degree), []
    for k in range(degree + 1):
        rows = slice(reference.size(dim, k - 1) if k else 0, reference.size(dim, k))
        # Bernstein coefficients come closer to the values when their degree is raised.
        tables.append(modes[:, rows] @ reference.bernstein(dim, k + 3 * (k > 1))[1][rows])
    return tables


def _norm(matrices: Array) -> Array:
    return np.sqrt(np.einsum("...ij,...ij->...", matrices, matrices))


def _of_polynomial(values: Array, dim: int) -> Array:
    """Return the series of the Frobenius norm, from values at Lagrange nodes, (m, nodes, ...)."""
    series = np.zeros((len(values), HIGHEST[dim] + 2))
    values = np.ascontiguousarray(values.reshape(*values.shape[:2], -1).swapaxes(1, 2))
    for k, table in enumerate(_hulls(dim, reference.degree_of(dim, values.shape[2]))):
        hull = reference.apply(values, table)
        series[:, k] = np.sqrt(dense.row_max(np.einsum("nia,nia->na", hull, hull)))
    return series


def _of_scalar(w: Range, dim: int) -> Array:
    """Return the series of w − 1, by Cauchy's estimate."""
    powers = RADII[1:] ** -np.arange(HIGHEST[dim] + 2.0)
    powers[:, -1:] *= RADII[1:] / (RADII[1:] - 1)
    series = np.full((len(w.centre), powers.shape[1]), np.inf)
    for remainder, decay in zip(w.remainder[1:], powers, strict=True):
        np.minimum(series, np.outer(remainder, decay), out=series)
    series[:, 0], series[:, 1] = 0, w.spread
    return series / np.where(w.centre > 0, w.centre, np.nan)[:, None]


class Majorants(NamedTuple):
    """Bounds on b on some pieces.

    With r = σ − b v, the integrand r·b⁻¹r is |P σ − w C v|²/(w det P). The three tables hold
    relative distances from polynomials of each degree, (m, degrees).
    """

    root: Array  # The map from each piece's own axes, (m, dim, dim).
    extremes: Array  # Bounds on the norms of b and of b⁻¹, (m, 2).
    near: Array  # For P and w C.
    weight: Array  # For 1/(w det P).
    far: Array  # For b.
    bend: Array  # The size of P's linear part.
    noise: Array  # The relative round-off in b.
    is_mild: Array  # Flags the pieces on which the bounds are of use.

    def take(self, rows: Array | slice) -> "Majorants":
        """Return the bounds on some pieces."""
        return Majorants(*(array[rows] for array in self))


def _of_map(pieces: Pieces, root: Array, whiten: Array) -> tuple[Array, Array, Array]:
    """Return the series of P − I and of its trace, and the round-off in P."""
    cells, cell, d = pieces.of.cells, pieces.of.cell[pieces.owner], pieces.of.dim
    assert cells.curving is not None
    bends, gradients = cells.curving.on(cell), cells.gradients[cell]
    degree = bends.slope_degree
    centre = bends.jacobian(pieces.points(reference.nodes(d, 0)).in_cell, gradients)
    left, right = whiten[:, None] @ dense.invert(centre)[0], root[:, None]
    polynomial, *terms = bends.terms(pieces.points(reference.nodes(d, degree)).in_cell, gradients)
    rest = np.zeros((len(pieces), HIGHEST[d] + 2))
    for arms, dyads, gaps in zip(*(np.moveaxis(array, 1, 0) for array in terms), strict=True):
        mean = gaps @ reference.interpolator(d, degree)[:, :1]
        stretch, change = (1 - mean) ** -0.5, _of_polynomial(gaps - mean, d)
        tangent = stretch - 1 + stretch**3 * (gaps - mean) / 2
        polynomial = (
            polynomial + tangent[..., None, None] * arms + stretch[..., None, None] ** 3 * dyads
        )
        once, thrice = (_inverse_power(change * stretch**2, power) for power in (0.5, 1.5))
        once[:, 0] = thrice[:, 0] = 0
        rest += (
            _norm(left @ arms[:, :1] @ right) * stretch * (once - change * stretch**2 / 2).clip(0)
        )
        rest += stretch**3 * _product(thrice, _of_polynomial(left @ dyads @ right, d))
    polynomial = left @ polynomial @ right - np.eye(d)
    trace = _of_polynomial(np.einsum("nqii->nq", polynomial), d) + d**0.5 * rest
    noise = 16 * EPS * (_norm(left) * _norm(centre) * _norm(right))[:, 0]
    return _of_polynomial(polynomial, d) + rest, trace, noise


def majorants(scalar: Integrand, sample: Sampler, pieces: Pieces) -> Majorants:
    """Return the bounds, from the integrand w and the values of what stands for a."""
    d, (w,) = pieces.of.dim, scalar.ranges(pieces, reading="closed", depth=0).outputs
    root, whiten = dense.cholesky(sample(pieces.points(reference.nodes(d, 0))).reshape(-1, d, d))
    with np.errstate(all="ignore"):
        (n, trace, noise), nu = _of_map(pieces, root, whiten), _of_scalar(w, d)
        one, square = np.eye(1, n.shape[1]), _product(n, n)
        cofactor = one + n + (d == 3) * (trace + square / 2)
        change = trace + (square / 2 if d == 2 else square + _product(square, n) / 27**0.5)
        weight = _inverse_power(nu + change + _product(nu, change), 1)
        scaled = _product(one + nu, cofactor)
        far = _product(scaled, cofactor, _inverse_power(change, 1))
        noise = 4 * (noise + w.noise / w.centre + EPS)
        longest = 1 + dense.row_sum(n) + noise
        shortest = (1 - dense.row_sum(n) - noise).clip(0)
        least = (1 - dense.row_sum(nu)).clip(0)
        most = 1 + dense.row_sum(nu)
        highest = np.fmin(dense.row_sum(far), most * longest ** (d - 1) / shortest)
        inverse = np.fmin(longest**2 * dense.row_sum(weight), longest / shortest ** (d - 1) / least)
        highest, inverse = highest * (1 + noise), inverse * (1 + noise)
        sizes = np.sqrt(dense.row_sum(weight) * [highest, inverse])[..., None]
        tables = (
            np.maximum(_tails(n) * sizes[0], _tails(scaled) * sizes[1]),
            _tails(weight) * (dense.row_sum(one + nu) * dense.row_sum(one + change))[:, None],
            _tails(far) * inverse[:, None],
        )
    is_mild = (highest < _MILD[0]) & (inverse < _MILD[0]) & (dense.row_sum(weight) < _MILD[1])
    extremes = np.column_stack([highest, inverse])
    return Majorants(root, extremes, *tables, n[:, 1], noise * highest * inverse, is_mild)
