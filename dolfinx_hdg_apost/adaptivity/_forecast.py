"""Several levels of refinement between two solves, from a forecast of each cell's error.

A cell's part of an error falls like its size to some power, its *rate*. That is high where the
solution is smooth, and low for the children that touch a singular vertex or edge. A wrong forecast
costs time, and nothing else: each mesh gets a bound of its own. Arrays have a column for each goal.
"""

from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import Cells
from ..problem import Refinement
from ._mark import largest_share
from ._stopping import too_small

# A leap aims no lower than this share of a squared error or a half-width.
_FARTHEST = 1e-3
# Likewise for the first one, whose rates are guessed.
_FIRST = 0.3
# It takes no further level once it has this many, or this many times the cells and some more.
_MOST_LEVELS, _MOST_GROWTH, _FEW_CELLS = 12, 4, 500
# The share of the target that the cells which are not refined may hold.
_LEFT = 0.8
# A vertex is hot if the geometric mean of the errors around it is this share of any neighbour's.
# In 3D, neighbours may lie on one singular edge.
_HOT = {2: 0.99, 3: 0.2}


class Forecast(NamedTuple):
    """What is known of each owned cell after a solve."""

    errors: Array
    rates: Array
    targets: Array  # The sum that the next solve's errors are to have, the same on all cells.


class Plan(NamedTuple):
    """The cells to refine, and what tells of further levels."""

    marked: Array
    forecast: Forecast | None = None


def _around(cells: Cells, values: Array) -> Array:
    """Return the means over the cells at each vertex, (n, dim + 1, goals). Collective."""
    counted = np.column_stack([values, np.ones(cells.count)])
    sums = cells.at_vertices(counted[:, None].repeat(cells.dim + 1, axis=1))
    return sums[..., :-1] / sums[..., -1:]


def _smooth_rate(dim: int, degree: int) -> float:
    """Return less than 2k + d, which cells reach only far from any singularity."""
    return 1.5 * degree + dim


class Leap:
    """The way from one solve to the next. All methods are collective."""

    def __init__(self, cells: Cells, degree: int, forecast: Forecast) -> None:
        self._cells, self._smooth = cells, _smooth_rate(cells.dim, degree)
        self._past = np.dstack([*forecast[:2], cells.volume[:, None] + 0 * forecast.errors])
        self._shares = forecast.errors / forecast.targets
        levels = _around(cells, np.log(self._shares + 1e-9))
        lower = levels < levels.max(axis=1, keepdims=True) + np.log(_HOT[cells.dim])
        self._cold = cells.at_vertices(lower) > 0
        # A singular edge holds ever more cells. Where a whole facet is hot, nothing is singular.
        lowest = np.array([0, 0.2, 2, 5, 5])
        lowest[cells.dim :] = cells.dim + 2
        self._rates = np.maximum(forecast.rates, lowest[(~self._cold).sum(axis=1)])

    def _ends(self, theta: float = 0) -> Array:
        """Flag the vertices whose edges are to be split: all, or just those at a singularity."""
        cells, flags = self._cells, np.zeros(self._cells.facets.shape, bool)
        for goal, total in enumerate(parallel.reduced(cells.comm, self._shares.sum(axis=0))):
            if total > 1:
                share = max(1 - _LEFT / total, theta)
                rows = largest_share(cells.comm, np.sqrt(self._shares[:, goal]), share)
                cold = self._cold[rows, :, goal]
                is_smooth = cold.all(axis=1) | (self._rates[rows, goal] > self._smooth / 2)
                flags[rows] |= ~cold | is_smooth[:, None]
        return flags

    def marks(self, theta: float) -> Array:
        """Return the first cells to refine. They hold at least a share of each sum."""
        return np.flatnonzero(self._ends(theta).any(axis=1))

    def _follow(self, refinement: Refinement) -> None:
        """Go to the cells of a refinement of the present ones."""
        cells = refinement.straight_cells()

        def inherit(values: Array) -> Array:
            return refinement.inherit(values)[: cells.count]

        size = (cells.volume / inherit(self._cells.volume)) ** (1 / cells.dim)
        self._cold = refinement.corners(cells) @ inherit(self._cold.astype(np.int8)) > 0
        self._rates = np.where(self._cold.all(axis=1), self._smooth, inherit(self._rates))
        self._shares = inherit(self._shares) * size[:, None] ** self._rates
        self._cells, self._past = cells, inherit(self._past)

    def take(self, theta: float, most_cells: float) -> Refinement:
        """Refine level by level until the targets are met, and return the whole way."""
        enough, whole = _MOST_GROWTH * self._cells.index_map.size_global + _FEW_CELLS, None
        for level in range(_MOST_LEVELS):
            cells, ends = self._cells, self._ends(0 if level else theta)
            marked, count = np.flatnonzero(ends.any(axis=1)), cells.index_map.size_global
            # Conformity splits several neighbours with each marked cell.
            more = 5 * 2**cells.dim * cells.comm.allreduce(len(marked))
            fits = more and count <= enough and count + more <= most_cells
            if whole and (not fits or too_small(cells, marked)):
                break
            self._follow(refinement := Refinement(cells, marked, ends))
            if whole:
                refinement.start_with(whole)
            whole = refinement
        assert whole is not None
        return whole

    def measure(self, errors: Array) -> Array:
        """Return the rates that the next solve's errors show, at each cell's hottest vertex."""
        cells, (before, rates, volume) = self._cells, np.moveaxis(self._past, 2, 0)
        shrunk = errors * np.log(volume / cells.volume[:, None]) / cells.dim
        now, before, shrunk = (_around(cells, values) for values in (errors, before, shrunk))
        with np.errstate(divide="ignore", invalid="ignore"):
            found = np.where(shrunk > 0.2 * now, np.log(before / now) * now / shrunk, np.nan)
        found = np.take_along_axis(found, now.argmax(axis=1)[:, None], 1)[:, 0]
        return np.where(found > 0, np.minimum(found, self._smooth), rates)


def forecast(
    cells: Cells, degree: int, errors: Array, wanted: Array, last: Leap | None
) -> Forecast:
    """Return the forecast for some errors, whose sums are to fall by the factors `wanted`.

    Collective. The way there is split into equal leaps. The `last` one led to these cells.
    """
    errors = np.where(np.isfinite(errors) & (wanted < 1), errors, 0)
    logs = np.log(wanted.clip(1e-30, 0.5))
    factors = np.exp(logs / np.ceil(logs / np.log(_FARTHEST)))
    factors = factors if last else factors.clip(_FIRST)
    targets = factors * parallel.reduced(cells.comm, errors.sum(axis=0))
    rates = last.measure(errors) if last else np.full(errors.shape, _smooth_rate(cells.dim, degree))
    return Forecast(errors, rates, np.broadcast_to(np.where(targets > 0, targets, 1), errors.shape))
