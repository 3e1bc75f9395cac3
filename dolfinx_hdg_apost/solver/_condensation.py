"""Static condensation: each cell's unknowns are eliminated in favour of its traces."""

import numpy as np

from .._backend import Array, constant, full, kernel, load, stage, store, warn
from .._simplex import Cells, dense, lanes
from ..schemes import CellMatrices, Discretization, State


@kernel
def _substitute(
    lanes: tuple, a: Array, start: int, r: int, x: Array, y: Array, loaded: bool
) -> None:
    """From the traces x[r:] and the loads y[:r], set x[:r] = u and y[r:] to minus the fluxes.

    `start` is the place of one group's eliminated matrices in `a`.
    """
    step, size, at = len(lanes), len(x), start
    for k in range(r):
        if loaded:
            value = load(y, k * step, lanes)
            for j in range(k + 1, size):
                term = value * load(a, at + (j - k) * step, lanes)
                store(y, j * step, load(y, j * step, lanes) - term)
        at += (size - k) * step
    row = at
    for k in range(r - 1, -1, -1):
        row -= (size - k) * step
        value = load(y, k * step, lanes) * load(a, row, lanes)
        for j in range(size - 1, k, -1):
            value = value - load(a, row + (j - k) * step, lanes) * load(x, j * step, lanes)
        store(x, k * step, value)
    for i in range(r, size):
        own, value = load(x, i * step, lanes), full(0.0, lanes)
        for j in range(i + 1, size):
            entry = load(a, at + (j - i) * step, lanes)
            value = value + entry * load(x, j * step, lanes)
            store(y, j * step, load(y, j * step, lanes) - entry * own)
        store(y, i * step, load(y, i * step, lanes) - value - own * load(a, at, lanes))
        at += (size - i) * step


@kernel
def _respond(lanes: tuple, matrices: tuple, loads: Array, trace: Array, out: tuple) -> None:
    """Add the response to `loads`, (cells, r or 0), and `trace` to the fluxes and to u in `out`.

    The `matrices` are the stack from `lanes.eliminate`, the cell in each lane or −1, and the
    integrals of the reaction against the modes, (cells, r or 0). A constant trace gives the
    constant u and no flux but for the reaction, and the fluxes out of a cell balance its load.
    Both hold here without round-off from the size of the matrices.
    """
    (packed, cells, uptake), (flux, u), (_, facets, m) = matrices, out, trace.shape
    step, r, t = len(lanes), u.shape[1], facets * m
    x, y, net = np.zeros((r + t, step)), np.zeros((r + t, step)), np.zeros(step)
    for group in range(len(packed)):
        for i in range(r + t):
            store(y, i * step, full(0.0, lanes))
        for lane in range(step):
            c = cells[group * step + lane]
            if c < 0:
                break
            level = trace[c, 0, 0]
            for f in range(facets):
                for k in range(m):
                    x[r + f * m + k, lane] = trace[c, f, k]
                x[r + f * m, lane] -= level
            for i in range(loads.shape[1]):
                y[i, lane] = loads[c, i]
            for i in range(uptake.shape[1]):
                y[i, lane] -= level * uptake[c, i]
            net[lane] = y[0, lane]
        start = group * packed.shape[1] * step
        _substitute(lanes, packed, start, r, x, y, loads.shape[1] + uptake.shape[1] > 0)
        for lane in range(step):
            c = cells[group * step + lane]
            if c < 0:
                break
            imbalance = net[lane]
            for k in range(r):
                u[c, k] += x[k, lane]
            u[c, 0] += trace[c, 0, 0]
            for f in range(facets):
                imbalance -= y[r + f * m, lane]
            for i in range(uptake.shape[1]):
                imbalance -= uptake[c, i] * x[i, lane]
            if uptake.shape[1] and uptake[c, 0] > packed[group, -t * (t + 1) // 2, lane]:
                imbalance = 0.0  # The round-off in a strong reaction exceeds that in the fluxes.
            for f in range(facets):
                y[r + f * m, lane] += imbalance / facets
                for k in range(m):
                    flux[c, f, k] -= y[r + f * m + k, lane]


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
        _respond(constant(lanes.LANES), self._arrays, loads, trace, (state.numerical_flux, state.u))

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
