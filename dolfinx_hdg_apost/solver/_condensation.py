"""Static condensation: each cell's unknowns are eliminated in favour of its traces."""

import numpy as np

from .._backend import Array, constant, stage, warn
from .._simplex import Cells, dense, lanes
from ..equation import Loads
from ..schemes import CellMatrices, Discretization, State
from ._recovery import respond


class Condensed:
    """The condensed cell matrices, and the local recovery. They depend on the operator alone.

    Attributes:
        matrices: The cell matrices before condensation.
        schur: The trace matrix of each cell, (t, t). The stack holds the factors too.
        on_boundary: The boundary mass's matrix on each natural facet, (·, m, m).
    """

    @stage("condense")
    def __init__(self, operator: Discretization) -> None:
        """Condense all owned cells. Collective."""
        cells, self.matrices = operator.cells, CellMatrices(operator)
        self.on_boundary = self.matrices.on_boundary()
        r, t = self.matrices.sizes[0], (cells.dim + 1) * self.matrices.sizes[1]
        packed, slots = self.matrices.stack(lambda some: lanes.eliminate(some, r + t, r))
        places = lanes.positions(r + t, r + t)
        self.schur = lanes.Stack(packed, np.ascontiguousarray(places[r:, r:]), slots)
        seated = np.full(len(packed) * lanes.LANES, -1)
        seated[slots], uptake = np.arange(cells.count), np.empty((cells.count, 0))
        if not operator.cell_mass.is_zero:
            uptake = cells.volume[:, None] * operator.cell_mass.in_modes(r)
        self._arrays = packed, seated, uptake
        ends = packed[:, places[r, r]] + packed[:, -1]
        if place := cells.locate(~np.isfinite(ends).take(slots)):
            raise ValueError(
                f"The local problem of the cell at {place} is singular or overflows. "
                "Give a larger stabilization, or rescale the data."
            )
        if operator.stabilization and operator.scheme.needs_large_alpha:
            self._check_coercive(cells, places.diagonal()[:r])

    def _check_coercive(self, cells: Cells, pivots: Array) -> None:
        """Warn of negative pivots. Without one facet's mean, constants are not in the way."""
        flags = (self.schur.take(slice(None), pivots) <= 0).any(axis=1)
        for part in dense.batches(cells.count, self.schur.positions.size):
            rest = self.schur.take(part)[:, 1:, 1:]
            margin = 1e-12 * np.abs(rest).max(axis=(1, 2), keepdims=True) * np.eye(rest.shape[1])
            flags[part] |= ~np.isfinite(dense.cholesky(rest + margin)[1][:, -1, -1])
        if place := cells.locate(flags):
            warn(
                f"stabilization is too small for the cell at {place}, whose problem is not "
                "coercive. The bound holds, but the error may be large and need not fall as the "
                "mesh is refined. Give a larger one, or None for one that is stable on any mesh."
            )

    def _add_response(self, targets: tuple[Array, Array], loads: Array, trace: Array) -> None:
        count, facets, m = trace.shape
        flux, trace = (a.reshape(count, facets * m) for a in (targets[0], trace))
        respond(constant(lanes.LANES), self._arrays, facets, loads, trace, (flux, targets[1]))

    @stage("recover")
    def recover(self, operator: Discretization, loads: Loads, trace: Array) -> State:
        """Return the state that solves the local problems for a trace and some loads."""
        moments = operator.cells.volume[:, None] * loads.source.modes[:, : self.matrices.sizes[0]]
        state = State(operator, loads, trace, np.zeros(trace.shape), np.zeros(moments.shape))
        self._add_response((state.numerical_flux, state.u), moments, trace)
        return state

    @stage("recover")
    def correct(self, state: State, change: Array) -> None:
        """Add a change of the trace to a state from `recover`."""
        state.trace += change
        self._add_response((state.numerical_flux, state.u), np.empty((len(change), 0)), change)

    def _taken(self, operator: Discretization, trace: Array) -> Array:
        """Return what the mass on the natural facets takes. Collective."""
        seen = operator.boundary_mass.seen(trace[operator.natural.index])
        return (self.on_boundary @ seen[..., None])[..., 0]

    def image(self, operator: Discretization, trace: Array) -> Array:
        """Return each cell's part of the matrix times a trace. Collective."""
        result, u = np.zeros(trace.shape), np.zeros((len(trace), self.matrices.sizes[0]))
        self._add_response((result, u), np.empty((len(trace), 0)), trace)
        result[operator.natural.index] += self._taken(operator, trace)
        return result

    def residual(self, state: State) -> Array:
        """Return each cell's part of the residual of the trace equations. Collective."""
        operator, loads, result = state.operator, state.loads, -state.numerical_flux
        load = operator.natural.measure[:, None] * loads.natural.modes[:, : result.shape[2]]
        result[operator.natural.index] += load - self._taken(operator, state.trace)
        if loads.sheets:
            result += loads.sheet_moments(result.shape[2])
        result[operator.given] = 0
        return result

    def finish(self, state: State) -> State:
        """Add any flux unknowns, and give each floating body the mean zero. Collective."""
        state.sigma = self.matrices.flux(state.u, state.trace)
        if state.operator.bodies.count:
            mean = state.operator.floating_mean(state.u)
            state.u[:, 0] -= mean
            state.trace[:, :, 0] -= mean[:, None]
        return state
