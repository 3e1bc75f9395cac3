"""The kernel that recovers u and the numerical fluxes from the traces, one cell in each lane."""

import numpy as np

from .._backend import Array, full, kernel, load, store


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
def respond(
    lanes: tuple, matrices: tuple, facets: int, loads: Array, trace: Array, out: tuple
) -> None:
    """Add the response to `loads`, (n, r or 0), and `trace`, (n, t), to fluxes and u in `out`.

    The `matrices` are the stack from `lanes.eliminate`, the cell in each lane or −1, and the
    integrals of the cell mass's weight against the modes, (n, r or 0). A constant trace gives the
    constant u and no flux but for that mass, and the fluxes out of a cell balance its load.
    Both hold here without round-off from the size of the matrices.
    """
    (packed, cells, uptake), (flux, u), t = matrices, out, trace.shape[1]
    step, r, m, has_mass = len(lanes), u.shape[1], t // facets, uptake.shape[1] > 0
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
        _substitute(lanes, packed, start, r, x, y, has_mass or loads.shape[1] > 0)
        for i in range(r, r + t, m):
            imbalance = imbalance - load(y, i * step, lanes)
        store(net, 0, imbalance)
        for lane in range(count * has_mass):
            for i in range(r):
                net[lane] -= uptake[rows[lane], i] * x[i, lane]
            if uptake[rows[lane], 0] > packed[group, -t * (t + 1) // 2, lane]:
                net[lane] = 0.0  # The round-off in a strong mass exceeds that in the fluxes.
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
