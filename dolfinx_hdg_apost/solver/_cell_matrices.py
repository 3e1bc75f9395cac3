"""The matrix of each cell in u and û, from the kernels that FFCx made of the forms.

The mixed schemes' flux is eliminated first. Where the coefficient is constant in each cell, the
matrix is linear in |K| J⁻¹ a J⁻ᵀ and in α |F|. The kernels then run on the reference cell only,
and a matrix product does the rest.
"""

from functools import cache
from itertools import combinations_with_replacement
from math import factorial
from typing import Any

import numba
import numpy as np
from llvmlite import ir

from .._numerics import dense, lanes, reference
from .._numerics.jit import kernel
from .._numerics.parallel import Array
from ..schemes._kernels import Kernels, compile_kernels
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
def _call_each(address: int, tensors: Array, w: Array, c: Array, x: Array, facets: Array) -> None:
    for i in range(len(x)):
        out, facet = tensors[i].ctypes.data, facets[i].ctypes.data
        _call(address, out, w[i].ctypes.data, c[i].ctypes.data, x[i].ctypes.data, facet, facet + 4)


def _tabulate(address: int, shape: tuple[int, int], data: Array, x: Array, facet: Any = 0) -> Array:
    """Return a kernel's tensor on each cell. `data` holds its coefficient or its constant."""
    tensors, facets = np.zeros((len(x), *shape)), np.zeros((len(x), 2), np.int32)
    facets[:, 0] = facet  # The second column means no permutation.
    packed = np.array(data, order="C").reshape(len(x), int(np.prod(data.shape[1:])))
    _call_each(address, tensors, packed, packed, x, facets)
    return tensors


def _coordinates(jacobian: Array) -> Array:
    count, d, _ = jacobian.shape
    x = np.zeros((count, d + 1, 3))
    x[:, 1:, :d] = jacobian.transpose(0, 2, 1)
    return x


def _from_kernels(kernels: Kernels, jacobian: Array, a: Array, alpha: Array) -> tuple[Array, Array]:
    """Return the matrices, (n, N, N), and the maps from the N unknowns to σ_h, (n, ·, N)."""
    count, d, _ = jacobian.shape
    project = reference.trace(d, *kernels.degrees)
    (_, r, m), n = project.shape, kernels.size
    x, a, first = _coordinates(jacobian), np.moveaxis(a, -1, 1), n - r
    full = np.zeros((count, n + (d + 1) * m, n + (d + 1) * m))
    full[:, :n, :n] = _tabulate(kernels.cell, (n, n), a, x)
    for f in range(d + 1):
        trace = np.eye(m, full.shape[1], n + f * m)
        jump = -trace
        jump[:, first:n] = project[f].T
        coupling = _tabulate(kernels.coupling, (n, m), a, x, f)
        coupling = reference.apply(coupling, jump if kernels.couples_jump else trace)
        full[:, :n] += coupling
        full[:, :, :n] += coupling.transpose(0, 2, 1)
        full += jump.T @ _tabulate(kernels.penalty, (m, m), alpha[:, f], x, f) @ jump
    if not first:
        return full, full[:, :0]
    coupling = np.ascontiguousarray(full[:, first:, :first])
    solved = lanes.eliminate(lanes.pack(full[:, :first]), first)[:, :, first:]
    flux = -lanes.unpack(solved, np.empty((count, first, coupling.shape[1])))
    return full[:, first:, first:] + coupling @ flux, flux


@cache
def _reference_tensors(kernels: Kernels, d: int) -> tuple[Array, Array]:
    """Return the matrices that `_weights` combines, and the map to σ_h on the reference cell."""
    pairs = list(combinations_with_replacement(range(d), 2))
    a, alpha = np.tile(np.eye(d), (len(pairs) + d + 2, 1, 1)), np.zeros((len(pairs) + d + 2, d + 1))
    for probe, (i, j) in enumerate(pairs, 1):
        a[probe, i, j] = a[probe, j, i] = a[probe, i, j] + 0.5
    alpha[-d - 1 :] = np.eye(d + 1)
    matrices, flux = _from_kernels(kernels, a[[0] * len(a)], a[..., None], alpha)
    areas = np.array([d**0.5, *[1] * d]) / factorial(d - 1)
    weights = np.array([*[0.5 / factorial(d)] * len(pairs), *areas])
    tensors = [reference.snapped(t) for t in (matrices[1:] - matrices[0]) / weights[:, None, None]]
    return np.array(tensors), reference.snapped(flux[0]) if flux.size else flux[0]


def _weights(data: Discretization) -> Array:
    """Return the upper triangle of |K| J⁻¹ a J⁻ᵀ, followed by each facet's α |F|, for each cell."""
    cells, (i, j) = data.cells, np.triu_indices(data.cells.dim)
    metric = dense.gram(data.coefficient.dual).take(i * cells.dim + j, 1)
    return np.hstack([cells.volume[:, None] * metric, data.alpha * cells.area])


class CellMatrices:
    """The bilinear form on each owned cell. Its unknowns are u's modes, then û's by facet."""

    def __init__(self, data: Discretization) -> None:
        """Compile the kernels. Collective."""
        self._data, cells, a = data, data.cells, data.coefficient
        self._kernels = compile_kernels(cells.comm, cells.dim, data.scheme, a.degree)
        if not a.degree:
            self._tensors, self._flux = _reference_tensors(self._kernels, cells.dim)
            self._weights = _weights(data)

    def _tabulated(self, part: slice) -> tuple[Array, Array]:
        data = self._data
        a = data.coefficient.modes[part]
        return _from_kernels(self._kernels, data.cells.jacobian[part], a, data.alpha[part])

    def __getitem__(self, part: slice) -> Array:
        """Return the matrices of some cells, (n, N, N), packed in lanes."""
        if self._data.coefficient.degree:
            return lanes.pack(self._tabulated(part)[0])
        return lanes.combine(self._weights[part], self._tensors)

    def flux(self, u: Array, trace: Array) -> Array:
        """Return the mixed schemes' σ_h, (n, dim, modes)."""
        cells, a, r = self._data.cells, self._data.coefficient, u.shape[1]
        d, size = cells.dim, r + int(np.prod(trace.shape[1:]))
        result = np.empty((cells.count, d, r))
        for part in dense.batches(cells.count, (size + d * r) ** 2 if a.degree else size):
            unknowns = np.hstack([u[part], trace[part].reshape(-1, size - r)])
            # A constant has no flux, and leaves no round-off if it is taken out first.
            unknowns[:, r :: trace.shape[2]] -= u[part, :1]
            unknowns[:, 0] = 0
            if a.degree:
                sigma = (self._tabulated(part)[1] @ unknowns[..., None]).reshape(-1, r, d)
                result[part] = sigma.transpose(0, 2, 1)
            else:
                by_axis = self._flux.reshape(r, d, size).swapaxes(0, 1).reshape(d * r, size)
                slope = (unknowns @ by_axis.T).reshape(-1, d, r)
                result[part] = dense.product(dense.product(a.root[part], a.dual[part]), slope)
        return result

    def robin(self) -> Array:
        """Return <c û, v̂> on each natural facet, (·, m, m)."""
        data, (cell, facet) = self._data, self._data.natural.index
        m, count = (
            reference.size(data.cells.dim - 1, i * self._kernels.degrees[1]) for i in (1, 2)
        )
        c, x = (
            reference.resized(data.transfer.modes, count),
            _coordinates(data.cells.jacobian[cell]),
        )
        return _tabulate(self._kernels.robin, (m, m), c, x, facet)
