"""Static condensation: each cell's unknowns are eliminated in favour of its traces."""

import numpy as np

from .._backend import Array, kernel, stage, warn
from .._simplex import Cells, dense, lanes
from ..schemes import CellMatrices, Discretization, State


@kernel
def _respond(matrices: tuple, loads: Array, trace: Array, flux: Array, u: Array) -> None:
    """Add the response to `loads`, (cells, r or 0), and `trace` to `flux` and to `u`.

    The `matrices` are the Schur complements, the rows of u from `lanes.eliminate`, the integrals
    of the reaction against the modes, (cells, r or 0), and room for two vectors. A constant trace
    gives the constant u and no flux but for the reaction, and the fluxes out of a cell balance its
    load. Both hold here without round-off from the size of the matrices.
    """
    schur, factors, uptake, work = matrices
    count, facets, m = trace.shape
    r, t = u.shape[1], facets * m
    x, y = work[0], work[1]
    for c in range(count):
        level = trace[c, 0, 0]
        for f in range(facets):
            for k in range(m):
                x[r + f * m + k] = trace[c, f, k]
            x[r + f * m] -= level
        for i in range(r + t):
            y[i] = loads[c, i] if i < loads.shape[1] else 0.0
        for i in range(uptake.shape[1]):
            y[i] -= level * uptake[c, i]
        imbalance = y[0]
        for k in range(max(loads.shape[1], uptake.shape[1])):
            value = y[k]
            for j in range(np.uint64(k + 1), np.uint64(r + t)):
                y[j] -= value * factors[c, k, j]
        for k in range(r - 1, -1, -1):
            value = y[k] * factors[c, k, k]
            for j in range(np.uint64(k + 1), np.uint64(r + t)):
                value -= factors[c, k, j] * x[j]
            x[k] = value
            u[c, k] += value
        u[c, 0] += level
        traces = x[r:]
        for i in range(t):
            value = -y[r + i]
            for j in range(t):
                value += schur[c, i, j] * traces[j]
            y[r + i] = value
        for f in range(facets):
            imbalance += y[r + f * m]
        for i in range(uptake.shape[1]):
            imbalance -= uptake[c, i] * x[i]
        if uptake.shape[1] and uptake[c, 0] > schur[c, 0, 0]:
            imbalance = 0.0  # The round-off in a strong reaction exceeds that in the fluxes.
        for f in range(facets):
            y[r + f * m] -= imbalance / facets
            for k in range(m):
                flux[c, f, k] += y[r + f * m + k]


class Condensed:
    """The condensed cell matrices, and the local recovery. They depend on a, α, c and r alone.

    Attributes:
        matrices: The cell matrices before condensation.
        schur: The trace matrix of each cell, (n, t, t).
        robin: <c û, v̂> on each natural facet, (·, m, m).
    """

    @stage("condense")
    def __init__(self, data: Discretization) -> None:
        """Condense all owned cells. Collective."""
        cells, self.matrices = data.cells, CellMatrices(data)
        self.robin = self.matrices.robin()
        r, t = self.matrices.sizes[0], (cells.dim + 1) * self.matrices.sizes[1]
        self.schur, self._factors = np.empty((cells.count, t, t)), np.empty((cells.count, r, r + t))
        uptake, singular = np.empty((cells.count, 0)), np.zeros(cells.count, bool)
        if data.reaction:
            uptake = cells.volume[:, None] * data.reaction.in_modes(r)
        self._arrays = self.schur, self._factors, uptake, np.empty((2, r + t))
        for rows, packed in self.matrices:
            lanes.unpack(lanes.eliminate(packed, r)[:, :r], self._factors, rows)
            schur = lanes.unpack(packed[:, r:, r:], self.schur, rows)
            singular[rows] = ~np.isfinite(schur[:, 0, 0] + schur[:, -1, -1])
        if place := cells.locate(singular):
            raise ValueError(
                f"The local problem of the cell at {place} is singular or overflows. "
                "Give a larger stabilization, or rescale the data."
            )
        if data.stabilization and data.method.needs_large_alpha:
            self._check_coercive(cells)

    def _check_coercive(self, cells: Cells) -> None:
        """Warn of negative pivots. Without one facet's mean, constants are not in the way."""
        flags = (self._factors.diagonal(axis1=1, axis2=2) <= 0).any(axis=1)
        for part in dense.batches(cells.count, self.schur.shape[1] ** 2):
            rest = self.schur[part, 1:, 1:]
            margin = 1e-12 * np.abs(rest).max(axis=(1, 2), keepdims=True) * np.eye(rest.shape[1])
            flags[part] |= ~np.isfinite(dense.cholesky(rest + margin)[1][:, -1, -1])
        if place := cells.locate(flags):
            warn(
                f"stabilization is too small for the cell at {place}, whose problem is not "
                "coercive. The bound holds, but the error may be large and need not fall as the "
                "mesh is refined. Give a larger one, or None for one that is stable on any mesh."
            )

    @stage("recover")
    def recover(self, data: Discretization, trace: Array) -> State:
        """Return the state that solves the local problems for a trace and the loads of `data`."""
        loads = data.cells.volume[:, None] * data.cell_load
        state = State(data, trace, np.zeros(trace.shape), np.zeros(loads.shape))
        _respond(self._arrays, loads, trace, state.numerical_flux, state.u)
        return state

    @stage("recover")
    def correct(self, state: State, change: Array) -> None:
        """Add a change of the trace to a state from `recover`."""
        state.trace += change
        _respond(self._arrays, np.empty((len(change), 0)), change, state.numerical_flux, state.u)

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
