"""Static condensation: each cell's unknowns are eliminated in favour of its traces."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir

from .._numerics import dense, reference
from .._numerics.dense import eliminate, kernel, substitute
from .._numerics.parallel import Array, collective
from ..schemes._kernels import compile_kernels
from ._discretization import Discretization


@numba.extending.intrinsic
def _call(context: Any, address: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any) -> Any:
    """Call the UFCx kernel at an address. Unlike a cffi function, this can be cached on disk."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        function = ir.FunctionType(ir.VoidType(), [pointer] * 7).as_pointer()
        target, *arrays = (builder.inttoptr(value, pointer) for value in arguments)
        builder.call(builder.bitcast(target, function), [*arrays, pointer(None)])

    return numba.void(address, a, b, c, d, e, f), generate


@kernel
def _tabulate(
    address: int, tensor: Array, coefficients: Array, constants: Array, x: Array, facet: Array
) -> None:
    """Fill `tensor`. `facet` holds the local facet and a zero, for no permutation."""
    flat = tensor.reshape(-1)
    for i in range(len(flat)):
        flat[i] = 0
    out, w, c = tensor.ctypes.data, coefficients.ctypes.data, constants.ctypes.data
    _call(address, out, w, c, x.ctypes.data, facet.ctypes.data, facet[1:].ctypes.data)


@kernel
def _condense(
    addresses: tuple[int, int, int],
    couples_jump: bool,
    x: Array,
    a: Array,
    alpha: Array,
    loads: Array,
    project: Array,
    schur: Array,
    condensed: Array,
    recovery: Array,
) -> None:
    """Assemble and condense every cell.

    With n cell unknowns, the last r of them for u, and t traces in blocks of m:

    Args:
        addresses: Of the cell, coupling and penalty kernels.
        couples_jump: Whether the coupling block acts on j or on û.
        x: Vertex coordinates, (cells, facets, 3).
        a: The packed coefficient, (cells, ·).
        alpha: (cells, facets).
        loads: (f, v), (cells, r).
        project: P_M, (facets, m, r).
        schur: Receives S, (cells, t, t). The numerical flux has the moments S û − `condensed`.
        condensed: Receives the load on the traces, (cells, t).
        recovery: Receives [X, y], (cells, n, t + 1). The cell unknowns are y − X û.
    """
    facets, m, r = project.shape
    n, t = recovery.shape[1], facets * m
    first = n - r
    work, cell = np.empty((n + t, n + t + 1)), np.empty((n, n))
    coupling, penalty, half = np.empty((n, m)), np.empty((m, m)), np.empty((r, r))
    facet = np.zeros(2, np.int32)
    for c in range(len(x)):
        _tabulate(addresses[0], cell, a[c], alpha[c], x[c], facet)
        work[:] = 0
        half[:] = 0
        for f in range(facets):
            facet[0], p, start = f, project[f], n + f * m
            _tabulate(addresses[1], coupling, a[c], alpha[c, f:], x[c], facet)
            _tabulate(addresses[2], penalty, a[c], alpha[c, f:], x[c], facet)
            for k in range(m):
                for j in range(m):
                    work[start + k, start + j] = penalty[k, j]
                for i in range(first):
                    work[i, start + k] = coupling[i, k]
                # Substitute j = P_M u − û. The block (u, u) gains half + halfᵀ.
                for i in range(r):
                    penalized = 0.0
                    for j in range(m):
                        penalized += p[j, i] * penalty[j, k]
                    if couples_jump:
                        work[first + i, start + k] = -coupling[first + i, k] - penalized
                        factor = coupling[first + i, k] + penalized / 2
                    else:
                        work[first + i, start + k] = coupling[first + i, k] - penalized
                        factor = penalized / 2
                    for j in range(r):
                        half[i, j] += factor * p[k, j]
        for i in range(n):
            for j in range(i, n):
                work[i, j] = cell[i, j]
        for i in range(r):
            work[first + i, n + t] = loads[c, i]
            for j in range(i, r):
                work[first + i, first + j] += half[i, j] + half[j, i]
        eliminate(work, n)
        substitute(work, recovery[c])
        for i in range(t):
            condensed[c, i] = work[n + i, n + t]
            for j in range(i, t):
                schur[c, i, j] = schur[c, j, i] = work[n + i, n + j]


@kernel
def _robin(address: int, x: Array, c: Array, facets: Array, matrices: Array) -> None:
    """Fill `matrices`, (facets, m, m), with <c û, v̂>. `x` holds the cell of each facet."""
    facet = np.zeros(2, np.int32)
    for i in range(len(x)):
        facet[0] = facets[i]
        _tabulate(address, matrices[i], c[i], c[i], x[i], facet)


@kernel
def _respond(
    schur: Array, recovery: Array, mean: int, trace: Array, flux: Array, unknowns: Array
) -> None:
    """Add the response to `trace`, (cells, facets, m), to `flux` (alike) and to `unknowns`.

    A constant trace gives the constant u, whose mode is `mean`, and no flux; and the fluxes
    out of a cell sum to zero. Both hold here without round-off from the size of S.
    """
    count, facets, m = trace.shape
    t = facets * m
    local, change = np.empty(t), np.empty(t)
    for c in range(count):
        level = trace[c, 0, 0]
        for f in range(facets):
            for k in range(m):
                local[f * m + k] = trace[c, f, k]
            local[f * m] -= level
        for i in range(t):
            value = 0.0
            for j in range(t):
                value += schur[c, i, j] * local[j]
            change[i] = value
        leak = 0.0
        for f in range(facets):
            leak += change[f * m] / facets
        for f in range(facets):
            change[f * m] -= leak
            for k in range(m):
                flux[c, f, k] += change[f * m + k]
        for i in range(unknowns.shape[1]):
            value = 0.0
            for j in range(t):
                value += recovery[c, i, j] * local[j]
            unknowns[c, i] -= value
        unknowns[c, mean] += level


class Condensed:
    """The condensed cell matrices, and the local recovery.

    Attributes:
        schur: The trace matrix of each cell, (n, t, t).
        robin: <c û, v̂> on each natural facet, (·, m, m).
        mean: The position of u's mean among the cell unknowns.
    """

    def __init__(self, data: Discretization) -> None:
        """Condense all owned cells. Collective."""
        cells, scheme, d = data.cells, data.scheme, data.cells.dim
        kernels = compile_kernels(cells.comm, d, scheme, data.coefficient.degree)
        project = reference.trace(d, scheme.degree, scheme._trace_degree).transpose(0, 2, 1).copy()
        _, m, r = project.shape
        count, n, t = cells.count, scheme._cell_size(d), (d + 1) * m
        x = np.zeros((count, d + 1, 3))
        x[:, 1:, :d] = cells.jacobian.transpose(0, 2, 1)
        a = np.ascontiguousarray(np.moveaxis(data.coefficient.modes, -1, 1))
        loads = cells.volume[:, None] * data.source.modes
        self.mean = n - r
        self.schur, self._recovery = np.empty((count, t, t)), np.empty((count, n, t + 1))
        condensed = np.empty((count, t))
        _condense(
            (kernels.cell, kernels.coupling, kernels.penalty),
            kernels.couples_jump,
            x,
            a.reshape(count, int(np.prod(a.shape[1:]))),
            np.ascontiguousarray(data.alpha),
            loads,
            project,
            self.schur,
            condensed,
            self._recovery,
        )
        with collective(cells.comm):
            if (bad := ~np.isfinite(dense.squares(self._recovery))).any():
                raise ValueError(
                    f"The local problem of the cell at {cells.locate(bad)} is singular or "
                    "overflows. Give a larger stabilization, or rescale the data."
                )
        self._flux = -condensed.reshape(count, d + 1, m)
        self._flux[:, :, 0] -= (self._flux[:, :, 0].sum(axis=1) + loads[:, 0])[:, None] / (d + 1)

        cell, facet = data.natural.index
        self.robin = np.zeros((len(cell), m, m))
        if data.fields.transfer.pieces:
            count = reference.size(d - 1, 2 * scheme._trace_degree)
            c = reference.resized(data.transfer.modes, count)
            _robin(kernels.robin, x[cell], c, np.ascontiguousarray(facet), self.robin)

    def recover(self, trace: Array) -> tuple[Array, Array]:
        """Return the numerical flux's moments, shaped like `trace`, and the cell unknowns."""
        flux, unknowns = self._flux.copy(), self._recovery[:, :, -1].copy()
        self.add_response(trace, flux, unknowns)
        return flux, unknowns

    def add_response(self, change: Array, flux: Array, unknowns: Array) -> None:
        """Update the results of `recover`, in place, for a change of the trace."""
        _respond(self.schur, self._recovery, self.mean, change, flux, unknowns)
