"""The orthonormal basis on a simplex and Gauss's rules, from Jacobi polynomials in doubled digits.

Basix has the same, but its tables are tens to millions of ε off. Points are barycentric.
"""

from functools import cache

import numpy as np
from scipy import special

from .._backend import Array
from .doubled import Doubled, stack


@cache
def _recurrence(alpha: int, degree: int) -> Doubled:
    """Return the three factors of each step k, (3, degree, orders, 1), for `_polynomials`."""
    k, a = np.ogrid[1 : degree + 1, alpha : alpha + 2 * degree * (alpha > 0) + 1 : 2]
    c = 2 * k + a
    d = np.maximum(c - 2, 1)  # It is 0 only where it cancels.
    factors = np.array([(c - 1) * c * d, (c - 1) * a * a, 2 * (k + a - 1) * (k - 1) * c])
    return (Doubled(factors) / (2 * k * (k + a) * d))[..., None]


def _polynomials(alpha: int, degree: int, rest: Doubled, last: Doubled) -> Doubled:
    """Return sᵏ P_k((last − rest)/s), for s = last + rest, (degree + 1, orders, points).

    P_k has the weight (1 − x)^(α + 2m) in order m. If α is 0, there is only order 0.
    """
    factors, total = _recurrence(alpha, degree), last + rest
    slopes, square = factors[0] * (last - rest) + factors[1] * total, total * total
    values, decays = [Doubled(np.ones(slopes.high.shape[1:]))], factors[2] * square
    for k in range(degree):
        values.append(slopes[k] * values[k] - decays[k] * values[k - 1] if k else slopes[0])
    return stack(values)


@cache
def _modes(dim: int, degree: int) -> tuple[Array, Array, Doubled]:
    """Return each mode's degree, the mode of one dimension less that it extends, and its factor."""
    if dim == 0:
        return np.zeros(1, int), np.zeros(1, int), Doubled(np.ones((1, 1)))
    lower, _, factors = _modes(dim - 1, degree)
    degrees, parents = np.nonzero(np.arange(degree + 1)[:, None] >= lower)
    return degrees, parents, factors[parents] * (Doubled(2 * degrees[:, None] + dim) / dim).sqrt()


def degrees(dim: int, degree: int) -> Array:
    """Return the degree of each mode."""
    return _modes(dim, degree)[0]


def basis(degree: int, points: Doubled) -> Doubled:
    """Return the basis, (modes, q), at the points that are multiples of some rows, (q, dim + 1)."""
    dim = points.high.shape[1] - 1
    points = points / sum((points[:, i, None] for i in range(1, dim + 1)), points[:, :1])
    values, rest = Doubled(np.ones((1, len(points.high)))), points[:, 0]
    for d in range(1, dim + 1):
        own, parents, _ = _modes(d, degree)
        lower = degrees(d - 1, degree)[parents]
        table = _polynomials(d - 1, degree, rest, points[:, d])
        values, rest = values[parents] * table[own - lower, lower], rest + points[:, d]
    return values * _modes(dim, degree)[2]


@cache
def _gauss(alpha: int, count: int) -> tuple[Doubled, Doubled]:
    """Return the points in [0, 1] and the weights for a mean with the density (1 − t)^α."""
    one, x = Doubled(np.ones(count)), special.roots_jacobi(count, alpha, 0)[0]
    t, slopes = Doubled((1 + x) / 2), special.eval_jacobi(count - 1, alpha + 1, 1, x)
    t -= _polynomials(alpha, count, one - t, t).high[-1, 0] / ((count + alpha + 1) * slopes)
    values = _polynomials(alpha, count - 1, one - t, t)[:, 0]
    squares = Doubled(2 * np.arange(count)[None] + alpha + 1) @ (values * values)
    return t, one * (alpha + 1) / squares[0]


@cache
def rule(dim: int, degree: int) -> tuple[Doubled, Doubled]:
    """Return the points and weights of the collapsed Gauss rule that is exact to a degree."""
    count = degree // 2 + 1
    rest = weights = Doubled(np.ones(count**dim))
    columns = []
    for axis, index in enumerate(np.indices([count] * dim).reshape(dim, -1)[::-1]):
        t, own = _gauss(dim - 1 - axis, count)
        columns.append(rest * t[index])
        rest, weights = rest - columns[-1], weights * own[index]
    return stack([rest, *columns[::-1]], 1), weights
