"""Calls FFCx's kernels on many cells, and joins their blocks. Flux unknowns are eliminated."""

from functools import cache
from math import factorial, prod
from typing import Any

import numba
import numpy as np
from llvmlite import ir

from .._backend import Array, kernel
from .._simplex import lanes, reference
from ._kernels import Kernels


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


def tabulate(address: int, shape: tuple[int, int], data: Array, x: Array, facet: Any = 0) -> Array:
    """Return a kernel's tensor on each cell. `data` holds its coefficient or its constant."""
    tensors, facets = np.zeros((len(x), *shape)), np.zeros((len(x), 2), np.int32)
    facets[:, 0] = facet  # The second column means no permutation.
    packed = np.require(data, requirements=["C", "W"]).reshape(len(x), prod(data.shape[1:]))
    _call_each(address, tensors, packed, packed, x, facets)
    return tensors


def coordinates(jacobian: Array) -> Array:
    """Return the vertices of cells with these Jacobians, as the kernels take them."""
    count, d, _ = jacobian.shape
    x = np.zeros((count, d + 1, 3))
    x[:, 1:, :d] = jacobian.transpose(0, 2, 1)
    return x


@cache
def _facet_tensors(kernels: Kernels, d: int) -> tuple[Array, Array]:
    """Return the map from the N unknowns to those that `coupling` has, and each facet's penalty.

    They are ((d + 1) m, N), and (d + 1, N²) for α |F| = 1.
    """
    project = reference.trace(d, *kernels.degrees)
    (_, r, m), n = project.shape, kernels.size
    traces = np.eye((d + 1) * m, n + (d + 1) * m, n)
    jumps = -traces.reshape(d + 1, m, -1)
    jumps[..., n - r : n] = project.swapaxes(1, 2)
    x, alpha = coordinates(np.tile(np.eye(d), (d + 1, 1, 1))), 1 / _areas(d)
    masses = tabulate(kernels.penalty, (m, m), alpha, x, range(d + 1))
    coupled = jumps.reshape(traces.shape) if kernels.couples_jump else traces
    return coupled, (jumps.swapaxes(1, 2) @ masses @ jumps).reshape(d + 1, -1)


def _areas(d: int) -> Array:
    """Return the areas of the reference cell's facets."""
    return np.array([d**0.5, *[1] * d]) / factorial(d - 1)


def from_kernels(
    kernels: Kernels, jacobian: Array, a: Array, penalty: Array
) -> tuple[Array, Array]:
    """Return the matrices, (n, N, N), and the maps from the N unknowns to σ_h, (n, ·, N).

    `a` is the kernels' coefficient on each cell, and `penalty` is α |F| on each facet.
    """
    (count, d, _), n, x = jacobian.shape, kernels.size, coordinates(jacobian)
    (coupled, penalties), a = _facet_tensors(kernels, d), np.ascontiguousarray(a)
    m, first = len(coupled) // (d + 1), n - reference.size(d, kernels.degrees[0])
    blocks = [tabulate(kernels.coupling, (n, m), a, x, f) for f in range(d + 1)]
    coupling = reference.apply(np.concatenate(blocks, axis=2), coupled)
    full = (penalty @ penalties).reshape(count, coupled.shape[1], coupled.shape[1])
    full[:, :n, :n] += tabulate(kernels.cell, (n, n), a, x)
    full[:, :n] += coupling
    full[:, :, :n] += coupling.transpose(0, 2, 1)
    if not first:
        return full, full[:, :0]
    coupling = np.ascontiguousarray(full[:, first:, :first])
    flux = -lanes.solve(lanes.pack(lanes.upper(full[:, :first])), coupling.swapaxes(1, 2).shape)
    return full[:, first:, first:] + coupling @ flux, flux
