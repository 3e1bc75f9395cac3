"""Sectors: the parts of a piece on which some factors keep their signs and their order by size."""

from itertools import combinations, pairwise, permutations, product
from math import factorial, perm

import numpy as np

from ..._backend import Array
from ..._simplex import EPS
from .._graph import Coordinate, Node
from ._factors import Neighbourhood
from ._power import Power

# Exponents are rounded, so an integral converges only if they keep this far from the limit.
_MARGIN = 2.0**-20
# A ratio of two factors that stays above this share of its top has an interval in place of a t.
_BOUNDED = 2.0**-10


def _determinant(centres: Array, radii: Array) -> Array:
    """Return what |det| is at least for all matrices in some intervals, (m, n, n), or NaN."""
    rows, error, value = np.arange(centres.shape[1]), 0, 0
    for columns in permutations(rows.tolist()):
        entries, widths = (a[:, rows, list(columns)] for a in (centres, radii))
        sign = (-1) ** sum(a > b for a, b in combinations(columns, 2))
        value = value + sign * entries.prod(axis=1)
        widest = (np.abs(entries) + widths).prod(axis=1)
        error = error + widest * (1 + 16 * EPS) - np.abs(entries).prod(axis=1)
    return np.abs(value) - error


def _density(slopes: Array) -> Array:
    """Bound the share of a simplex on which n functions lie in a set, over that set's measure."""
    n, dim = slopes.shape[2:]
    largest = np.zeros(slopes.shape[1])
    for edges in combinations(range(dim), n):
        largest = np.fmax(largest, _determinant(*slopes[..., list(edges)]))
    return perm(dim, n) / largest


def _steepest(u: Array, v: Array) -> Array:
    """Bound v/u where u > 0, for affine functions with these values at the vertices."""
    ratios = np.fmax.reduce(v / np.abs(u), axis=1) * (1 + 4 * EPS)
    return np.where((u >= 0).all(axis=1), np.fmin(ratios, np.inf), np.inf)


class Sectors:
    """The factors u, by falling size, are u_j = ±c_j t₁ ⋯ t_j with each t in [0, 1].

    Attributes:
        piece: The row of each sector's piece, (n,).
        powers: The bound of each factor.
        is_open: Where no factor is 0 but on a null set.
        rank: How many of the factors are known to be independent on each piece.
        has_zero: Flags the pieces on which all factors come near 0, for the way they vary.
    """

    def __init__(self, near: Neighbourhood, rows: Array, factors: list[Node], parts: int) -> None:
        """Cover some pieces. Each ratio of two factors takes so many `parts` of its range."""
        k = len(factors)
        slopes = np.zeros((2, len(rows), k, near.on.dim))
        ends, vertices = np.zeros((2, k, len(rows))), np.zeros((k, *near.corners[rows, 0].shape))
        for i, node in enumerate(factors):
            slopes[:, :, i], u = near.slopes(node)[:, rows], near.plain[node]
            ends[:, i], item = (u.high[rows], -u.low[rows]), node.terminal
            is_exact = isinstance(item, Coordinate)
            vertices[i] = near.on[rows].vertices(item.axis) - item.shift if is_exact else np.nan
        widest = ends.sum(axis=0).max(axis=0, initial=0)
        self.has_zero = ends.max(axis=(0, 1), initial=0) <= 2 * widest
        self._densities = np.ones((2**k, len(rows)))
        for code in range(1, 2**k):
            self._densities[code] = _density(slopes[:, :, [i for i in range(k) if code >> i & 1]])
        counts = np.array([code.bit_count() for code in range(2**k)])
        self.rank = (counts[:, None] * np.isfinite(self._densities)).max(axis=0)
        is_open = np.isfinite(self._densities[2 ** np.arange(k)]).all(axis=0)
        # A factor that may vanish everywhere has zeros of either sign.
        ends = np.where(is_open, ends, ends.max(axis=0))

        ratios = product(range(parts), repeat=max(k - 1, 0))
        choices = permutations(range(k)), product((0, 1), repeat=k), ratios
        table = np.array([(*a, *b, *c) for a, b, c in product(*choices)], np.int64)
        piece, kind = np.divmod(np.arange(len(rows) * len(table)), len(table))
        order, flipped, part = np.split(table[kind].T, [k, 2 * k])
        signs, sizes = 1 - 2 * flipped, ends[flipped, order, piece]
        signed = vertices[order, piece] * signs[..., None]
        bottom, top = np.zeros(sizes.shape), sizes.copy()
        for j in range(1, k):
            most, inverse = _steepest(*signed[[j - 1, j]]), _steepest(*signed[[j, j - 1]])
            limits = (part[j - 1] + [[0], [1]]) / parts
            bottom[j] = np.maximum(limits[0], is_open[piece] / inverse.clip(1e-300))
            top[j] = np.where(is_open[piece], np.minimum(limits[1], most), limits[1])
        kept = ((sizes > 0) & (top > 0) & (bottom <= top)).all(axis=0)
        self.piece, self._order, self.is_open = piece[kept], order[:, kept], is_open[piece[kept]]
        self._scales, least = top[:, kept].cumprod(axis=0), bottom[:, kept] / top[:, kept]
        is_bounded, place = least > _BOUNDED, self._order.argsort(axis=0)
        lows = np.where(is_bounded, least, 1).cumprod(axis=0) * self._scales
        ends = signs[:, kept] * np.array([lows * (1 - 16 * EPS), self._scales * (1 + 16 * EPS)])
        self.powers, columns = dict[Node, Power](), np.arange(len(self.piece))
        for node, j in zip(factors, place, strict=True):
            exponents = 1.0 * ((np.arange(k)[:, None] <= j) & ~is_bounded)
            breaks = np.tile(np.isinf(near.plain[node].remainder[0][rows[self.piece]]), (k + 1, 1))
            low, high = np.sort(ends[:, j, columns], axis=0)
            self.powers[node] = Power(0.0 * columns, exponents, low, high, breaks)

    def means(self, exponents: Array) -> Array:
        """Bound the integral of a monomial over each sector, over the measure of its piece."""
        k, result = len(exponents), np.full(len(self.piece), np.inf)
        for n in range(k + 1):
            for kept in map(list, combinations(range(k), n)):
                # A factor that is no variable of integration lies between its neighbours.
                starts = [0, *(j + 1 for j in kept)]
                merged = [exponents[a:b].min(axis=0) for a, b in pairwise(starts)]
                mean = self._densities[(2 ** self._order[kept]).sum(axis=0), self.piece]
                for i, (scale, exponent) in enumerate(zip(self._scales[kept], merged, strict=True)):
                    mean = mean * scale / (exponent + n - i - _MARGIN).clip(0)
                is_valid = (exponents[starts[-1] :] >= 0).all(axis=0)
                result = np.where(is_valid, np.fmin(result, mean), result)
        return result


def count_sectors(factors: int, parts: int) -> int:
    """Return how many sectors a piece has at most."""
    return factorial(factors) * 2**factors * parts ** max(factors - 1, 0)
