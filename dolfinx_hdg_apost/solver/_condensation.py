"""Static condensation: each cell's unknowns are eliminated in favour of its traces."""

import numpy as np

from .._numerics import lanes, reference
from .._numerics.jit import kernel
from .._numerics.parallel import Array, collective
from .._numerics.stages import stage
from ._cell_matrices import CellMatrices
from ._discretization import Discretization


@kernel
def _respond(
    schur: Array, factors: Array, loads: Array, trace: Array, flux: Array, u: Array, work: Array
) -> None:
    """Add the response to `loads`, (cells, r or 0), and `trace` to `flux` and to `u`.

    `factors` holds the rows of u from `lanes.eliminate`. A constant trace gives the constant u
    and no flux, and the fluxes out of a cell balance its load. Both hold here without round-off
    from the size of the matrices.
    """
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
        leak = y[0]
        for k in range(loads.shape[1]):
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
            leak += y[r + f * m]
        for f in range(facets):
            y[r + f * m] -= leak / facets
            for k in range(m):
                flux[c, f, k] += y[r + f * m + k]


class Condensed:
    """The condensed cell matrices, and the local recovery. They depend on a, α and c alone.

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
        r = reference.size(cells.dim, data.scheme.degree)
        t = (cells.dim + 1) * self.robin.shape[1]
        self.schur, self._factors = np.empty((cells.count, t, t)), np.empty((cells.count, r, r + t))
        self._work = np.empty((2, r + t))
        bad = np.zeros(cells.count, bool)
        for part in lanes.batches(cells.count, (r + t) ** 2):
            packed = lanes.eliminate(self.matrices[part], r)
            lanes.unpack(packed[:, :r], self._factors[part])
            lanes.unpack(packed[:, r:, r:], self.schur[part])
            bad[part] = ~np.isfinite(self.schur[part, 0, 0] + self.schur[part, -1, -1])
        with collective(cells.comm):
            if bad.any():
                raise ValueError(
                    f"The local problem of the cell at {cells.locate(bad)} is singular or "
                    "overflows. Give a larger stabilization, or rescale the data."
                )

    @stage("recover")
    def recover(self, loads: Array, trace: Array) -> tuple[Array, Array]:
        """Return the numerical flux's moments, shaped like `trace`, and u_h, for loads (f, v)."""
        flux, u = np.zeros(trace.shape), np.zeros(loads.shape)
        _respond(self.schur, self._factors, loads, trace, flux, u, self._work)
        return flux, u

    @stage("recover")
    def add_response(self, change: Array, flux: Array, u: Array) -> None:
        """Update the results of `recover`, in place, for a change of the trace."""
        _respond(self.schur, self._factors, np.empty((len(u), 0)), change, flux, u, self._work)
