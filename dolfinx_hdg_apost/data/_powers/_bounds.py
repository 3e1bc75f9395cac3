"""The ranges, means and continuity of a formula on pieces that hold its singularities."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._backend import Array
from ..._simplex import Simplices, dense
from .._graph import Formula, Node
from ._evaluate import Evaluator, cut_of
from ._factors import Neighbourhood
from ._power import Power
from ._sectors import SignSectors, count_sectors

_MOST_FACTORS = 3
# The tries: whether the deepest factors are taken, and into how many parts their ratios are split.
_TRIES = (False, 1), (True, 4)
# A graded cut leaves this share of a factor, if that is so many times its round-off.
_GRADING, _SHARP = 1 / 4, 2.0**6


class PowerBounds(NamedTuple):
    """Proven bounds on a formula on each of m pieces."""

    low: Array  # Each output is at least this, (m, outputs).
    high: Array  # Each output is at most this.
    mean: Array  # A bound on the mean of its absolute value, or infinity.
    rms: Array  # One on the root of its mean square.
    # Whether the first output's jumps, if any, fall like a power where all factors vanish, (m,).
    is_damped: Array
    is_continuous: Array  # Whether the first output has no jump on the closed piece, (m,).
    # If the singularity lies along a line or a plane, an affine function whose zeros are a cut
    # beside it, at the vertices, (m, dim + 1). It is NaN where round-off allows no closer cut.
    levels: Array


def _levels(near: Neighbourhood, rows: Array, factors: list[Node]) -> Array:
    """Return a cut at 0 or a share of the largest factor, or zeros unless that is nearly affine."""
    result, largest = np.zeros(near.corners[rows, 0].shape), np.zeros(len(rows))
    for u in (near.plain[node] for node in factors):
        level = np.where(u.high > -u.low, u.high, u.low)[rows] * _GRADING
        size, doubt = np.abs(level), (u.remainder[0] + u.blur)[rows]
        has_both_signs = (np.minimum(u.high, -u.low)[rows] > 4 * doubt) & (u.degree[rows] <= 1)
        values = (u.centre + u.linear)[:, rows] - level * ~has_both_signs
        # A cut passes through the vertices that are near it, and so leaves no splinters.
        values *= np.abs(values) > np.where(has_both_signs, doubt, size / 3)
        crosses = (values.min(axis=0) * values.max(axis=0) < 0) & (u.remainder[0, rows] < size)
        values = np.where(size > _SHARP * u.blur[rows], np.where(crosses, values, 0), np.nan)
        result[size > largest], largest = values.T[size > largest], np.maximum(largest, size)
    return result


def _improve(best: PowerBounds, rows: Array, sectors: SignSectors, outputs: list[Power]) -> None:
    """Improve the bounds on some pieces by those on their sectors."""

    def summed(values: Array) -> Array:
        return np.bincount(sectors.piece, values, len(rows))

    for i, u in enumerate(outputs):
        low, high = np.full((2, len(rows)), [[np.inf], [-np.inf]])
        (least, most), u = u.hull(), u.folded()
        np.minimum.at(low, sectors.piece, least)
        np.maximum.at(high, sectors.piece, most)
        size = np.maximum(u.high, -u.low)
        mean, square = (
            summed(np.where(size == 0, 0, size**q * sectors.means(q * u.exponents))) for q in (1, 2)
        )
        best.low[rows, i] = np.maximum(best.low[rows, i], low)
        best.high[rows, i] = np.minimum(best.high[rows, i], high)
        best.rms[rows, i] = np.fmin(best.rms[rows, i], np.sqrt(square))
        best.mean[rows, i] = np.fmin(best.mean[rows, i], np.fmin(mean, np.sqrt(square)))
    is_bounded, breaks = np.isfinite(best.high - best.low)[rows, 0], outputs[0].breaks
    best.is_continuous[rows] |= is_bounded & (summed(breaks.any(axis=0)) == 0)
    is_damped = is_bounded & sectors.has_zero & (summed(breaks[0]) == 0)
    best.is_damped[rows] |= is_damped | best.is_continuous[rows]


def _groups(factors: dict[Node, Array], wanted: Array, parts: int) -> Iterator[tuple[Array, list]]:
    """Yield the wanted pieces a few at a time, with the factors that they share."""
    flags = np.array([wanted, *factors.values()]).T
    for pattern in np.unique(flags[wanted], axis=0):
        nodes = [node for node, flag in zip(factors, pattern[1:], strict=True) if flag]
        if len(nodes) <= _MOST_FACTORS:
            rows = np.flatnonzero((flags == pattern).all(axis=1))
            for batch in dense.batches(len(rows), count_sectors(len(nodes), parts), 1 << 15):
                yield rows[batch], nodes


def _bound(near: Neighbourhood, best: PowerBounds, tolerance: float | None) -> None:
    """Improve the bounds on all pieces of a neighbourhood, by one try after the other."""
    cut = cut_of(near, tolerance)
    for deepest, parts in _TRIES:
        wanted = np.isinf(best.rms).any(axis=1) | (~best.is_continuous & (tolerance is not None))
        if not wanted.any():
            return
        for rows, factors in _groups(near.factors(deepest), wanted, parts):
            sectors = SignSectors(near, rows, factors, parts)
            _improve(best, rows, sectors, Evaluator(near, rows, sectors, cut).outputs())
            is_extended = (sectors.rank < near.on.dim)[:, None]
            best.levels[rows] = _levels(near, rows, factors) * is_extended


def power_bounds(
    formula: Formula, on: Simplices, corners: Array, tolerance: float | None = None
) -> PowerBounds:
    """Return the bounds on a piece of each simplex, with barycentric `corners`.

    With a `tolerance`, it tries harder to show continuity, and no smaller jump across the cut of
    an angle counts.
    """
    high, mean, rms = np.full((3, len(on), len(formula.outputs)), np.inf)
    is_damped, is_continuous = np.zeros((2, len(on)), bool)
    best = PowerBounds(-high, high, mean, rms, is_damped, is_continuous, 0 * corners[:, 0])
    # A neighbourhood keeps the range of every node.
    for part in dense.batches(len(on), len(formula.nodes), 1 << 17):
        near = Neighbourhood(formula, on[part], corners[part])
        with np.errstate(all="ignore"):
            _bound(near, PowerBounds(*(array[part] for array in best)), tolerance)
    return best
