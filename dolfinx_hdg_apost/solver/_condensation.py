"""Static condensation: each cell's unknowns are eliminated in favour of its traces."""

import numpy as np

from .._backend import Array, constant, stage, warn
from .._simplex import Cells, dense, lanes
from ..schemes import CellMatrices, Discretization, State
from ._recovery import respond


class Condensed:
    """The condensed cell matrices, and the local recovery. They depend on a, α, c and r alone.

    Attributes:
        matrices: The cell matrices before condensation.
        schur: The trace matrix of each cell, (t, t). The stack holds the factors too.
        robin: <c û, v̂> on each natural facet, (·, m, m).
    """

    @stage("condense")
    def __init__(self, data: Discretization) -> None:
        """Condense all owned cells. Collective."""
        cells, self.matrices = data.cells, CellMatrices(data)
        self.robin = self.matrices.robin()
        r, t = self.matrices.sizes[0], (cells.dim + 1) * self.matrices.sizes[1]
        packed, slots = self.matrices.stack(lambda some: lanes.eliminate(some, r + t, r))
        places = lanes.positions(r + t, r + t)
        self.schur = lanes.Stack(packed, np.ascontiguousarray(places[r:, r:]), slots)
        seated = np.full(len(packed) * lanes.LANES, -1)
        seated[slots], uptake = np.arange(cells.count), np.empty((cells.count, 0))
        if data.reaction:
            uptake = cells.volume[:, None] * data.reaction.in_modes(r)
        self._arrays = packed, seated, uptake
        ends = packed[:, places[r, r]] + packed[:, -1]
        if place := cells.locate(~np.isfinite(ends).take(slots)):
            raise ValueError(
                f"The local problem of the cell at {place} is singular or overflows. "
                "Give a larger stabilization, or rescale the data."
            )
        if data.stabilization and data.method.needs_large_alpha:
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

    def _add_response(self, state: State, loads: Array, trace: Array) -> None:
        count, facets, m = trace.shape
        flux, trace = (a.reshape(count, facets * m) for a in (state.numerical_flux, trace))
        respond(constant(lanes.LANES), self._arrays, facets, loads, trace, (flux, state.u))

    @stage("recover")
    def recover(self, data: Discretization, trace: Array) -> State:
        """Return the state that solves the local problems for a trace and the loads of `data`."""
        loads = data.cells.volume[:, None] * data.cell_load
        state = State(data, trace, np.zeros(trace.shape), np.zeros(loads.shape))
        self._add_response(state, loads, trace)
        return state

    @stage("recover")
    def correct(self, state: State, change: Array) -> None:
        """Add a change of the trace to a state from `recover`."""
        state.trace += change
        self._add_response(state, np.empty((len(change), 0)), change)

    def residual(self, state: State) -> Array:
        """Return each cell's part of the residual of the trace equations."""
        data = state.data
        result, index = -state.numerical_flux, data.natural.index
        load = data.natural.measure[:, None] * data.natural_load.modes[:, : result.shape[2]]
        result[index] += load - (self.robin @ state.trace[index][..., None])[..., 0]
        if data.sheets:
            result += data.sheet_moments(result.shape[2])
        result[data.dirichlet.index] = 0
        return result

    def finish(self, state: State) -> State:
        """Add any flux unknowns, and give each floating body the mean zero. Collective."""
        state.sigma = self.matrices.flux(state.u, state.trace)
        if state.data.bodies.count:
            mean = state.data.floating_mean(state.u)
            state.u[:, 0] -= mean
            state.trace[:, :, 0] -= mean[:, None]
        return state
