"""Sectors: the parts of a piece on which some factors keep their signs and their order by size."""

from collections.abc import Iterator
from itertools import combinations, pairwise, permutations, product
from math import factorial, perm

import numpy as np

from ..._backend import Array
from ..._simplex import EPS, Simplices
from .._graph import Coordinate, Node
from ._factors import Neighbourhood
from ._power import Power

# Exponents are rounded, so an integral converges only if they keep this far from the limit.
_MARGIN = 2.0**-20
# A ratio of two factors that stays above this share of its top has an interval in place of a t.
_BOUNDED = 2.0**-10


def _determinant(centres: Array, radii: Array) -> Array:
    """Return a lower bound on |det| for all matrices in some intervals, (m, n, n), or NaN."""
    rows, error, value = np.arange(centres.shape[1]), 0, 0
    for columns in permutations(rows.tolist()):
        entries, widths = (a[:, rows, list(columns)] for a in (centres, radii))
        sign = (-1) ** sum(a > b for a, b in combinations(columns, 2))
        value = value + sign * entries.prod(axis=1)
        widest = (np.abs(entries) + widths).prod(axis=1)
        error = error + widest * (1 + 16 * EPS) - np.abs(entries).prod(axis=1)
    return np.abs(value) - error


def _density(slopes: Array, corners: Array) -> Array:
    """Bound the share of a piece on which n functions lie in a set, over that set's measure."""
    (n, dim), edges = slopes.shape[2:], corners[:, 1:, 1:] - corners[:, :1, 1:]
    own = np.einsum("amij,amnj->amni", [edges, np.abs(edges)], slopes)
    volume, widths = _determinant(edges, 0 * edges) / factorial(dim), np.ptp(corners[..., 1:], 1)
    largest = np.zeros(len(corners))
    for axes in map(list, combinations(range(dim), n)):
        largest = np.fmax(largest, _determinant(*own[..., axes]) / perm(dim, n))
        # All edges of a sliver may run along the zeros, but those of its simplex do not.
        height = volume.clip(0) / np.delete(widths, axes, axis=1).prod(axis=1)
        largest = np.fmax(largest, _determinant(*slopes[..., axes]) * height)
    return (1 + 16 * EPS) / largest


def _steepest(u: Array, v: Array) -> Array:
    """Bound v/u where u > 0, for affine functions with these values at the vertices."""
    ratios = np.fmax.reduce(v / np.abs(u), axis=1) * (1 + 4 * EPS)
    return np.where((u >= 0).all(axis=1), np.fmin(ratios, np.inf), np.inf)


def _densities(near: Neighbourhood, rows: Array, factors: list[Node]) -> Array:
    """Return the `_density` of each set of factors, whose bits number the rows, (2ᵏ, m)."""
    slopes, result = [near.slopes(node)[:, rows] for node in factors], [np.ones(len(rows))]
    for code in range(1, 2 ** len(factors)):
        chosen = np.stack([u for i, u in enumerate(slopes) if code >> i & 1], axis=2)
        result.append(_density(chosen, near.corners[rows]))
    return np.array(result)


def _at_vertices(on: Simplices, node: Node) -> Array:
    """Return a coordinate's values, whose signs and zeros are exact, or NaN for other nodes."""
    item, unknown = node.terminal, np.full((len(on), on.dim + 1), np.nan)
    return on.vertices(item.axis) - item.shift if isinstance(item, Coordinate) else unknown


def _choices(k: int, parts: int) -> Array:
    """Return each sector's order of k factors, their signs, and the parts of their ratios."""
    ratios = product(range(parts), repeat=max(k - 1, 0))
    choices = product(permutations(range(k)), product((0, 1), repeat=k), ratios)
    return np.array([(*a, *b, *c) for a, b, c in choices], np.int64)


class SignSectors:
    """The k factors u, by falling size, are u_j = ±c_j t₁ ⋯ t_j with each t in [0, 1].

    Attributes:
        piece: The row of each sector's piece, (n,).
        is_open: Flags the sectors on which no factor is 0 but on a null set, (n,).
        powers: The bound of each factor.
        rank: The number of factors that are known to be independent on each piece, (m,).
        has_zero: Flags the pieces on which all factors are as near to 0 as they vary, (m,).
    """

    def __init__(self, near: Neighbourhood, rows: Array, factors: list[Node], parts: int) -> None:
        """Cover some pieces. Each ratio of two factors takes so many `parts` of its range."""
        k, on, m = len(factors), near.on[rows], len(rows)
        self._densities = _densities(near, rows, factors)
        counts = np.array([code.bit_count() for code in range(2**k)])
        self.rank = (counts[:, None] * np.isfinite(self._densities)).max(axis=0)
        is_open = np.isfinite(self._densities[counts == 1]).all(axis=0)
        ranges = [near.plain[node] for node in factors]
        ends = np.reshape([(u.high[rows], -u.low[rows]) for u in ranges], (k, 2, m))
        self.has_zero = ends.max(axis=(0, 1), initial=0) <= 2 * ends.sum(1).max(axis=0, initial=0)
        # A factor that may vanish everywhere has zeros of either sign.
        ends = np.where(is_open, ends, ends.max(axis=1, keepdims=True))

        table = _choices(k, parts)
        piece, kind = np.divmod(np.arange(m * len(table)), len(table))
        order, is_negative, part = np.split(table[kind].T, [k, 2 * k])
        signs, sizes = 1 - 2 * is_negative, ends[order, is_negative, piece]
        vertices = np.reshape([_at_vertices(on, node) for node in factors], (k, m, on.dim + 1))
        vertices = np.where(is_open[:, None], vertices, np.nan)[order, piece] * signs[..., None]
        # The ranges of the largest factor, and of each other one over the one before it.
        bottom, top = np.zeros(sizes.shape), sizes.copy()
        for j, (u, v) in enumerate(pairwise(vertices), 1):
            bottom[j] = np.maximum(part[j - 1] / parts, 1 / _steepest(v, u).clip(1e-300))
            top[j] = np.minimum((part[j - 1] + 1) / parts, _steepest(u, v))
        kept = ((sizes > 0) & (top > 0) & (bottom <= top)).all(axis=0)
        self.piece, self._order, self.is_open = piece[kept], order[:, kept], is_open[piece[kept]]
        self._scales = top[:, kept].cumprod(axis=0) * (1 + 16 * EPS)
        self._least = bottom[:, kept] / top[:, kept] * (1 - 32 * EPS)
        self.powers = dict(zip(factors, self._powers(signs[:, kept]), strict=True))

    def _powers(self, signs: Array) -> Iterator[Power]:
        """Yield the bound of each factor, from the signs in the order of the sizes."""
        (k, n), is_bounded = signs.shape, self._least > _BOUNDED
        lows = np.where(is_bounded, self._least, 1).cumprod(axis=0) * (1 - 32 * EPS)
        ends = np.sort(signs * self._scales * [lows, np.ones(lows.shape)], axis=0)
        for j in self._order.argsort(axis=0):
            exponents = 1.0 * ((np.arange(k)[:, None] <= j) & ~is_bounded)
            low, high = ends[:, j, np.arange(n)]
            yield Power(np.zeros(n), exponents, low, high, np.zeros((k + 1, n), bool))

    def means(self, exponents: Array) -> Array:
        """Bound the integral of a monomial over each sector, over the measure of its piece."""
        k, result = len(exponents), np.full(len(self.piece), np.inf)
        for n in range(k + 1):
            for kept in map(list, combinations(range(k), n)):
                mean = self._densities[(2 ** self._order[kept]).sum(axis=0), self.piece]
                # A factor that is no variable of integration lies between its neighbours.
                starts = [0, *(j + 1 for j in kept)]
                for i, (a, b) in enumerate(pairwise(starts)):
                    rate = (exponents[a:b].min(axis=0) + n - i - _MARGIN).clip(0)
                    within = np.where(rate > 0, 1 - self._least[a:b].prod(axis=0) ** rate, 1)
                    mean = mean * self._scales[b - 1] * (within + EPS) / rate
                is_valid = (exponents[starts[-1] :] >= 0).all(axis=0)
                result = np.where(is_valid, np.fmin(result, mean), result)
        return result


def count_sectors(factors: int, parts: int) -> int:
    """Return how many sectors a piece has at most."""
    return factorial(factors) * 2**factors * parts ** max(factors - 1, 0)
