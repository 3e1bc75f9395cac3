"""Several levels of refinement between two solves, from a forecast of each cell's error.

A cell's squared error falls like its size to some power, its *rate*. That is high where u is
smooth, and low for the children that touch a singular vertex or edge. A *leap* marks and refines as
the plain loop does, with such forecasts in place of solves. A wrong forecast costs time, and
nothing else: each mesh that is solved on gets a bound of its own.

A half-width is a product of the errors of two problems, so arrays are (n, goals, 2).
"""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Cells
from ...problem import Transfer, refined
from ._mark import largest_share, too_small
from ._tips import at_clear_tips, with_tips_shrunk

# A leap aims no lower than this share of a squared bound, or of a half-width.
_FARTHEST = 1e-5
# A leap has at most so many levels. After the first, they must not lead to over this many times
# the cells and a few more: where the mesh grows faster, a solve for each level costs little more.
_MOST_LEVELS, _MOST_GROWTH, _FEW_CELLS = 16, 1.6, 500
# By dimension, about the cells that each marked one adds, with those that conformity asks for.
_OFFSPRING = {2: 8, 3: 40}
# The least rate of the cells along a singular edge, whose number doubles with each level.
_EDGE_RATE = 2
# Measured rates scatter, so only one well below that makes a tip.
_TIP_RATE = 1.4


class Plan(NamedTuple):
    """The cells to refine, and the forecast for further levels."""

    marked: Array
    forecast: Array | None = None
    gain: float | None = None  # The last gain of sharpening, or None before the first trial.


def _cold(cells: Cells, errors: Array, rates: Array) -> Array:
    """Flag the vertices that a neighbour outdoes in the errors around it. Collective."""

    def is_outdone(levels: Array, share: float) -> Array:
        return cells.at_vertices(levels < share * levels.max(axis=1, keepdims=True)) > 0

    terms = np.stack([errors, np.log(errors + 1e-9), np.ones(errors.shape)], axis=-1)
    sums, logs, counts = np.moveaxis(
        cells.at_vertices(terms[:, None].repeat(cells.dim + 1, 1)), -1, 0
    )
    means = np.exp(logs / counts)
    if cells.dim == 2:
        return is_outdone(means, 0.99)
    # Neighbours may lie on one singular edge, unless the rate is too low for that.
    return np.where(rates[:, None] < _EDGE_RATE, is_outdone(sums, 0.99), is_outdone(means, 0.2))


def _smooth_rate(dim: int, degree: int) -> float:
    """Return less than 2k + d, which cells reach only far from any singularity."""
    return 1.5 * degree + dim


class Leap:
    """The way from one solve to the next. All methods are collective."""

    def __init__(self, cells: Cells, degree: int, forecast: Array) -> None:
        errors, rates, targets, powers = forecast.swapaxes(0, 1)
        self._cells, self._smooth = cells, _smooth_rate(cells.dim, degree)
        volume = np.broadcast_to(cells.volume[:, None, None], errors.shape)
        self._past = np.stack([errors, rates, volume], axis=1)
        self._shares = errors / targets
        self._powers = parallel.reduced(cells.comm, powers.sum(axis=0))
        self._powers /= cells.index_map.size_global
        self._cold = _cold(cells, self._shares, rates)
        # Where a whole facet is hot, nothing is singular.
        lowest = np.array([0, 0.2, _EDGE_RATE, 0, 0])
        lowest[cells.dim :] = cells.dim + 2
        self._rates = np.maximum(rates, lowest[(~self._cold).sum(axis=1)])

    def _ends(self, theta: float) -> Array:
        """Flag the vertices whose edges are to be split: all, or just those at a singularity."""
        cells, flags = self._cells, np.zeros(self._cells.facets.shape, bool)
        sums = parallel.reduced(cells.comm, self._shares.sum(axis=0)) + 1e-300
        for goal in np.flatnonzero(np.prod(sums**self._powers, axis=1) > 1):
            shares = self._shares[:, goal] * (self._powers / sums)[goal]
            rows = largest_share(cells.comm, np.sqrt(shares.sum(axis=1)), theta)
            side = shares[rows].argmax(axis=1)
            cold = self._cold[rows, :, goal, side]
            is_smooth = cold.all(axis=1) | (self._rates[rows, goal, side] > self._smooth / 2)
            flags[rows] |= ~cold | is_smooth[:, None]
        return flags

    def _follow(self, refinement: Transfer, power: float | None = None) -> None:
        """Go to the cells of a refinement. Errors fall at their rates, or by some `power`."""
        cells = refinement.straight_cells()

        def inherit(values: Array) -> Array:
            return refinement.inherit(values)[: cells.count]

        size = (cells.volume / inherit(self._cells.volume)) ** (1 / cells.dim)
        cold = inherit(self._cold.astype(np.int8))
        flat = cold.reshape(*cold.shape[:2], self._powers.size)
        self._cold = (refinement.corners(cells) @ flat > 0).reshape(cold.shape)
        self._rates = np.where(self._cold.all(axis=1), self._smooth, inherit(self._rates))
        self._shares = inherit(self._shares) * size[:, None, None] ** (power or self._rates)
        self._cells, self._past = cells, inherit(self._past)

    def take(self, theta: float, most_cells: float) -> Transfer:
        """Refine level by level until the targets are met, and return the whole way."""
        most = min(most_cells, _MOST_GROWTH * self._cells.index_map.size_global + _FEW_CELLS)
        whole = None
        if self._cells.dim == 3 and self._cells is self._cells.plain:
            rates = np.where(self._rates < _TIP_RATE, self._rates, np.inf)
            whole, factors = with_tips_shrunk(self._cells, self._shares, rates)
            if whole:
                self._shares *= factors
                self._follow(whole, 3)
        for _ in range(_MOST_LEVELS):
            cells, ends = self._cells, self._ends(theta)
            marked, count = np.flatnonzero(ends.any(axis=1)), cells.index_map.size_global
            more = _OFFSPRING[cells.dim] * parallel.total(cells.comm, len(marked))
            if whole and (not 0 < more <= most - count or too_small(cells, marked)):
                break
            self._follow(refinement := refined(cells, marked, ends))
            if whole:
                refinement.start_with(whole)
            whole = refinement
        assert whole is not None
        return whole

    def measure(self, errors: Array) -> Array:
        """Return the rates that the next solve's errors show. Cells that stayed keep theirs."""
        before, rates, volume = self._past.swapaxes(0, 1)
        shrunk = np.log(volume / self._cells.volume[:, None, None]) / self._cells.dim
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            found = np.log(before / errors) / shrunk
        return np.where((shrunk > 0.1) & (found > 0), np.minimum(found, self._smooth), rates)


def forecast(
    cells: Cells, degree: int, shares: Array, scales: Array, wanted: Array, last: Leap | None
) -> Array:
    """Return the forecast for some goals, (n, 4, goals, 2). Collective.

    Each cell has its errors and their rates, and then two rows that all cells share: the sums that
    the next solve's errors are to have, and the powers with which those enter a goal. The way is
    split into equal leaps.

    Args:
        cells: The mesh.
        degree: The scheme's degree.
        shares: Each cell's two parts of each half-width, or of the squared bound.
        scales: Turn those into the squared errors of the two problems, (goals, 2).
        wanted: The factor by which each goal is to fall, or 1.
        last: The leap that led to these cells.
    """
    shares = np.where(np.isfinite(shares) & (wanted < 1)[:, None], shares, 0)
    errors, sums = shares * scales, parallel.reduced(cells.comm, shares.sum(axis=0))
    logs = np.log(wanted.clip(1e-30, 0.9))
    factors = np.exp(logs / np.ceil(logs / np.log(_FARTHEST)))
    rates = last.measure(errors) if last else np.full(errors.shape, _smooth_rate(cells.dim, degree))
    if not last:
        rates[at_clear_tips(cells, errors)] = 1
    # Guessed rates take one level.
    targets = np.where(sums > 0, sums * scales * (factors[:, None] if last else 0.9), 1)
    powers = sums / sums.sum(axis=1, keepdims=True).clip(1e-300)
    return np.stack(np.broadcast_arrays(errors, rates, targets, powers), axis=1)
