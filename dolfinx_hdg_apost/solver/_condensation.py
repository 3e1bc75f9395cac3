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
def _respond(
    lanes: tuple, matrices: tuple, facets: int, loads: Array, trace: Array, out: tuple
) -> None:
    """Add the response to `loads`, (n, r or 0), and `trace`, (n, t), to fluxes and u in `out`.

    The `matrices` are the stack from `lanes.eliminate`, the cell in each lane or −1, and the
    integrals of the reaction against the modes, (n, r or 0). A constant trace gives the
    constant u and no flux but for the reaction, and the fluxes out of a cell balance its load.
    Both hold here without round-off from the size of the matrices.
    """
    (packed, cells, uptake), (flux, u), t = matrices, out, trace.shape[1]
    step, r, m, has_reaction = len(lanes), u.shape[1], t // facets, uptake.shape[1] > 0
    x, y, net = np.zeros((r + t, step)), np.zeros((r + t, step)), np.zeros(step)
    level, rows = np.zeros(step), np.zeros(step, np.uint64)
    for group in range(len(packed)):
        count = 0
        for lane in range(step):
            rows[lane] = max(cells[group * step + lane], 0)
            count += cells[group * step + lane] >= 0
        for i in range(t):
            for lane in range(step):
                x[r + i, lane] = trace[rows[lane], i]
        store(level, 0, load(x, r * step, lanes))
        for i in range(r, r + t, m):
            store(x, i * step, load(x, i * step, lanes) - load(level, 0, lanes))
        for i in range(r + t):
            store(y, i * step, full(0.0, lanes))
        for i in range(loads.shape[1]):
            for lane in range(step):
                y[i, lane] = loads[rows[lane], i]
        for i in range(uptake.shape[1]):
            for lane in range(step):
                y[i, lane] -= level[lane] * uptake[rows[lane], i]
        imbalance, start = load(y, 0, lanes), group * packed.shape[1] * step
        _substitute(lanes, packed, start, r, x, y, has_reaction or loads.shape[1] > 0)
        for i in range(r, r + t, m):
            imbalance = imbalance - load(y, i * step, lanes)
        store(net, 0, imbalance)
        for lane in range(count * has_reaction):
            for i in range(r):
                net[lane] -= uptake[rows[lane], i] * x[i, lane]
            if uptake[rows[lane], 0] > packed[group, -t * (t + 1) // 2, lane]:
                net[lane] = 0.0  # The round-off in a strong reaction exceeds that in the fluxes.
        share = load(net, 0, lanes) / full(1.0 * facets, lanes)
        for i in range(r, r + t, m):
            store(y, i * step, load(y, i * step, lanes) + share)
        store(x, 0, load(x, 0, lanes) + load(level, 0, lanes))
        for i in range(r):
            for lane in range(count):
                u[rows[lane], i] += x[i, lane]
        for i in range(t):
            for lane in range(count):
                flux[rows[lane], i] -= y[r + i, lane]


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
        _respond(constant(lanes.LANES), self._arrays, facets, loads, trace, (flux, state.u))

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
