"""Static condensation: each cell's unknowns are eliminated in favour of its traces."""

import numpy as np

from .._numerics import dense, reference
from .._numerics.jit import kernel
from .._numerics.parallel import Array, collective
from .._numerics.stages import stage
from ._cell_matrices import CellMatrices
from ._discretization import Discretization


@kernel
def _condense(matrices: Array, factors: Array, schur: Array) -> None:
    """Eliminate the r unknowns of u from each of the `matrices`, (cells, r + t, r + t).

    Args:
        matrices: Symmetric. They are overwritten.
        factors: Receives the first r rows of R in A = Rᵀ D R, with D⁻¹ on R's unit diagonal.
        schur: Receives the Schur complements, (cells, t, t).
    """
    count, r, size = factors.shape
    for c in range(count):
        a, rows = matrices[c], factors[c]
        for i in range(size):
            first = i if i < r else r
            k = 0
            # Four rows at a time. Unsigned indices let the compiler vectorize.
            while k + 4 <= first:
                p, q, s, t = a[k, i], a[k + 1, i], a[k + 2, i], a[k + 3, i]
                for j in range(np.uint64(first), np.uint64(size)):
                    a[i, j] -= (
                        p * rows[k, j] + q * rows[k + 1, j] + s * rows[k + 2, j] + t * rows[k + 3, j]
                    )
                k += 4
            for last in range(k, first):
                p = a[last, i]
                for j in range(np.uint64(first), np.uint64(size)):
                    a[i, j] -= p * rows[last, j]
            if i < r:
                inverse = 1 / a[i, i]
                for j in range(size):
                    rows[i, j] = a[i, j] * inverse
                rows[i, i] = inverse
        for i in range(r, size):
            for j in range(i, size):
                schur[c, i - r, j - r] = schur[c, j - r, i - r] = a[i, j]


@kernel
def _respond(
    schur: Array, factors: Array, loads: Array, trace: Array, flux: Array, u: Array
) -> None:
    """Add the response to `loads`, (cells, r or 0), and `trace` to `flux` and to `u`.

    A constant trace gives the constant u and no flux, and the fluxes out of a cell balance its
    load. Both hold here without round-off from the size of the matrices.
    """
    count, facets, m = trace.shape
    r, t = u.shape[1], facets * m
    x, y = np.empty(r + t), np.empty(r + t)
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
        bad = np.zeros(cells.count, bool)
        for part in dense.batches(cells.count, (r + t) ** 2, 1 << 16):
            _condense(self.matrices[part], self._factors[part], self.schur[part])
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
        _respond(self.schur, self._factors, loads, trace, flux, u)
        return flux, u

    @stage("recover")
    def add_response(self, change: Array, flux: Array, u: Array) -> None:
        """Update the results of `recover`, in place, for a change of the trace."""
        _respond(self.schur, self._factors, np.empty((len(u), 0)), change, flux, u)
