"""The largest and the least value of u. docs/extremes.md derives their intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from mpi4py import MPI

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import EPS, Simplices, dense, reference
from ..data import Field, Pieces, Projection, means, projection
from ..equation import AdjointLoads, Loads, Operator
from ..estimators import Certificate, Estimator, Heights, Pointwise
from ..problem import Statement
from ..reconstruction import Effort
from ._goal import Functional, OverPart, Settled, indicator_of

# The search for the peak of u* ends within this share of the bound on u − u*.
_CLOSE = 0.02
_MOST_ROUNDS, _MOST_PIECES = 40, 50_000


class _Peak(NamedTuple):
    """The ends of an interval for the largest value of a function."""

    lower: float
    upper: float
    where: Array  # A point at which it is at least `lower`.
    tops: Array  # An upper bound on each cell.
    gaps: Array  # By how much the search may have overstated that.


def _peak(region: Field, modes: Array, bounds: Array, on: Simplices) -> _Peak:
    """Find the peak of a function that is within some `bounds` of polynomials. Collective."""
    cells, comm, modes = on.cells, on.cells.comm, modes[on.cell]
    modes = modes if on.facet is None else on.traces(modes)
    table = reference.bernstein(on.dim, reference.degree_of(on.dim, modes.shape[1]))[1][1:]
    bounds = bounds[on.cell] + EPS * (np.abs(modes[:, 1:]) @ (32 * np.abs(table))).max(axis=1)
    inside = projection.integrand_of(on, (region, region.evaluate))
    pieces, vertices, (tops, gaps) = (
        Pieces.whole(on),
        np.eye(on.dim + 1),
        np.zeros((2, cells.count)),
    )
    lower, reached, where, tops[:] = -np.inf, -np.inf, np.zeros(3), -np.inf
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        is_whole = region.origin[on.index][pieces.owner] == 0
        with collective(comm):
            (found,) = inside.ranges(pieces[cut := np.flatnonzero(~is_whole)]).outputs
        is_kept = is_whole.copy()
        is_whole[cut], is_kept[cut] = found.low > 0, ~(found.high <= 0)
        pieces, is_whole = pieces[is_kept], is_whole[is_kept]
        own, bound = pieces.restrict(modes[pieces.owner]), bounds[pieces.owner]
        values = np.where(is_whole[:, None], reference.evaluate(own, vertices), -np.inf)
        lows, highs = dense.row_max(values) - bound, (own[:, 1:] @ table).max(axis=1) + own[:, 0]
        if (best := comm.allreduce(lows.max(initial=-np.inf), MPI.MAX)) > lower:
            x = pieces[rows := lows == best].points(vertices).x.transpose(1, 2, 0)
            x = x[values[rows] == dense.row_max(values[rows])[:, None]]
            lower, where = best, min(filter(None, comm.allgather(min(x.tolist(), default=[]))))
        reached = comm.allreduce((lows + 2 * bound).max(initial=reached), MPI.MAX)
        is_open = highs + (1 - _CLOSE) * bound > reached
        count = comm.allreduce(int(is_open.sum())) * 2**on.dim
        goes_on = rounds_left and 0 < count <= _MOST_PIECES + cells.index_map.size_global
        done = ~is_open if goes_on else slice(None)
        np.maximum.at(tops, on.cell[pieces.owner[done]], (highs + bound)[done])
        if not goes_on:
            np.maximum.at(gaps, on.cell[pieces.owner], is_open * (highs + bound - reached))
            break
        pieces = pieces[is_open].split()
    upper = comm.allreduce(tops.max(initial=-np.inf), MPI.MAX)
    return _Peak(lower, upper, np.array(where), tops, gaps)


def _spread(operator: Operator, loads: Array) -> Functional:
    """Return the functional that has some loads, spread evenly over their cells."""
    cells = operator.cells
    weights = np.ones(cells.facets.shape) if cells.weights is None else cells.weights
    modes = reference.from_nodes(weights, cells.dim) * (loads / cells.volume)[:, None]

    def adjoint_loads(adjoint: Operator) -> AdjointLoads:
        size = reference.size(cells.dim, adjoint.degree)
        return AdjointLoads(Projection.exact(reference.resized(modes, size)))

    return Functional(loads=adjoint_loads)


def _shares(found: Pointwise, peak: _Peak, green: Array, comm: MPI.Comm) -> Array:
    """Share the half-width out. `green` is the effect of each cell on those near the peak."""

    def shared(weights: Array, size: float) -> Array:
        return size * weights / (parallel.total(comm, weights) or 1)

    result, left = np.zeros(len(green)), (peak.upper - peak.lower) / 2
    for part in (peak.gaps / 2, *found.parts):
        size = parallel.largest(comm, part)
        result += shared(np.square(part / (size or 1)), size := min(size, left))
        left -= size
    return result + shared(found.sources * green, left)


@dataclass(frozen=True)
class _Extreme(OverPart):
    """The largest value of u times a sign."""

    sign: ClassVar[int]
    needs_finite_energy = True

    def _region(self, statement: Statement) -> Field:
        kind, key = ("cell", self.cells) if self.facets is None else ("facet", self.facets)
        return statement.within(indicator_of(statement.layout(kind, key), statement.cells, "value"))

    def check(self, statement: Statement) -> None:
        super().check(statement)
        is_named = self._region(statement).choice >= 0
        if not parallel.anywhere(statement.cells.comm, is_named):
            raise ValueError(f"{self} names no part of the mesh. Give another key.")

    def _obstacle(self, operator: Operator, heights: Heights) -> str:
        """Return why the goal has no interval, if it has none. Collective."""
        cells, terms = operator.cells, heights.certificate.terms
        if place := cells.locate(operator.bodies.root):
            cause = f"nothing holds or cools the body at {place}"
        elif place := cells.locate(terms.findings.jumps):
            cause = f"the Dirichlet data jump near {place}"
        elif place := cells.locate(~np.isfinite(heights.crude + heights.held)):
            cause = f"some datum is not known to be bounded near {place}"
        return place and f"{self} cannot be enclosed, since {cause}. Ask for a PointValue."

    def functional(
        self, statement: Statement, operator: Operator, loads: Loads, primal: Certificate | None
    ) -> Functional:
        cells, region = operator.cells, self._region(statement).frozen(operator.cells)
        on = Simplices.flagged(cells, region.choice >= 0)
        if primal is None:
            parts = means(region, on)
            offset = on.onto_cells(np.c_[parts.modes[:, 0], parts.integral_error / on.measure])
            return Functional(
                facets=None if on.facet is None else region.choice >= 0, offset=offset.T
            )

        heights = Heights(primal)
        if note := self._obstacle(operator, heights):
            return Functional(is_offset=True, notes=(note,))

        def settle(solve: Callable[[Functional], Estimator], sharp: Effort | None) -> Settled:
            found = Pointwise(heights, lambda own: solve(_spread(operator, own)).certificate(sharp))
            peak = _peak(region, self.sign * primal.potential, found.bounds, on)
            near = np.square((peak.tops - peak.lower).clip(0) / (peak.upper - peak.lower))
            state = solve(_spread(operator, near)).solved.state
            shares = _shares(found, peak, np.abs(state.u[:, 0]) + 1e-300, cells.comm)
            where = tuple(peak.where[: 1 if cells.depth else cells.mesh.geometry.dim].tolist())
            value = self.sign * (peak.lower + peak.upper) / 2
            shares += 4 * EPS * abs(value) / cells.index_map.size_global
            place = cells.locate(heights.sampled)
            doubts = (f"The data's largest values near {place} were sampled.",) * bool(place)
            notes = (f"The mesh is too coarse for {self}. Refine it.",) * (not found.is_bounded)
            return Settled(
                value, shares, found.rounding, where, found.auxiliary, state, doubts, notes
            )

        return Functional(settle=settle)


@dataclass(frozen=True)
class Maximum(_Extreme):
    """The largest value of u in some cells or on some facets, or with no argument anywhere.

    The enclosure's `where` is a point there whose value lies in the interval.

    Args:
        cells: The key of the cells.
        facets: The key of the facets, on the boundary or inside.
    """

    sign = 1


@dataclass(frozen=True)
class Minimum(_Extreme):
    """The least value of u, as for `Maximum`.

    Args:
        cells: The key of the cells.
        facets: The key of the facets, on the boundary or inside.
    """

    sign = -1
