"""The matrix of each cell in u and û, from the kernels that FFCx made of the forms.

Where the coefficient is constant in a cell, the matrix is linear in |K| J⁻¹ a J⁻ᵀ and in α |F|. The
kernels then run on the reference cell only, and a matrix product does the rest. A reaction adds its
mass matrix.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations_with_replacement
from math import factorial
from typing import Any

import numpy as np

from .._backend import Array
from .._simplex import dense, lanes, reference
from ..coefficient import CellGroup
from ._discretization import Discretization
from ._kernels import Kernels, compile_kernels
from ._tabulation import coordinates, from_kernels, tabulate


@cache
def _reference_tensors(kernels: Kernels, d: int) -> tuple[Array, Array]:
    """Return the matrices that `_Combined` sums, and the map to σ_h on the reference cell."""
    pairs = list(combinations_with_replacement(range(d), 2))
    a, alpha = np.tile(np.eye(d), (len(pairs) + d + 2, 1, 1)), np.zeros((len(pairs) + d + 2, d + 1))
    for probe, (i, j) in enumerate(pairs, 1):
        a[probe, i, j] = a[probe, j, i] = a[probe, i, j] + 0.5
    alpha[-d - 1 :] = np.eye(d + 1)
    matrices, flux = from_kernels(kernels, a[[0] * len(a)], a, alpha)
    weights = np.array([*[0.5 / factorial(d)] * len(pairs), *[1] * (d + 1)])
    tensors = [reference.snapped(t) for t in (matrices[1:] - matrices[0]) / weights[:, None, None]]
    return lanes.upper(np.array(tensors)), reference.snapped(flux[0]) if flux.size else flux[0]


class _Tabulated:
    """The matrices of a group of cells, from one call of each kernel for each cell.

    Methods take a `part` of the group, and the same `rows` as an index into all owned cells.
    """

    def __init__(self, data: Discretization, group: CellGroup) -> None:
        self._data, self._a, cells = data, group.modes, data.cells
        self.kernels = compile_kernels(cells, data.method, group.degree)

    def _tabulated(self, part: slice, rows: Any) -> tuple[Array, Array]:
        cells, a = self._data.cells, np.moveaxis(self._a[part], -1, 1)
        if cells.weights is not None:
            a = np.hstack([a.reshape(len(a), -1), cells.weights[rows]])
        penalty = self._data.alpha[rows] * cells.area[rows]
        return from_kernels(self.kernels, cells.jacobian[rows], a, penalty)

    def fill(self, part: slice, rows: Any, packed: Array) -> None:
        packed[:] = lanes.pack(lanes.upper(self._tabulated(part, rows)[0]))

    def flux(self, part: slice, rows: Any, unknowns: Array) -> Array:
        sigma = self._tabulated(part, rows)[1] @ unknowns[..., None]
        return sigma.reshape(len(sigma), -1, self._data.cells.dim).transpose(0, 2, 1)


class _Combined(_Tabulated):
    """The same where a_h is constant, as sums of the reference cell's matrices."""

    def __init__(self, data: Discretization, group: CellGroup) -> None:
        super().__init__(data, group)
        self._tensors, self._flux = _reference_tensors(self.kernels, data.cells.dim)

    def fill(self, part: slice, rows: Any, packed: Array) -> None:
        """The weights are the upper triangle of |K| J⁻¹ a J⁻ᵀ, and each facet's α |F|."""
        data, cells, d = self._data, self._data.cells, self._data.cells.dim
        metric = lanes.upper(data.metric.gradient_gram[rows].reshape(-1, d, d))
        weights = cells.volume[rows, None] * metric, data.alpha[rows] * cells.area[rows]
        lanes.combine(np.hstack(weights), self._tensors, packed)

    def flux(self, part: slice, rows: Any, unknowns: Array) -> Array:
        metric, d, size = self._data.metric, self._data.cells.dim, unknowns.shape[1]
        by_axis = self._flux.reshape(-1, d, size).swapaxes(0, 1).reshape(-1, size)
        gradient = (unknowns @ by_axis.T).reshape(len(unknowns), d, -1)
        return dense.product(dense.product(metric.root[rows], metric.dual[rows]), gradient)


class CellMatrices:
    """The bilinear form on each owned cell. Its N unknowns are u's modes, then û's by facet.

    Attributes:
        sizes: The number of modes of u, and of û on one facet.
    """

    def __init__(self, data: Discretization) -> None:
        """Compile the kernels. Collective."""
        self._data, d, is_weighted = data, data.cells.dim, data.cells.weights is not None
        self._groups = [
            (group, (_Tabulated if group.degree or is_weighted else _Combined)(data, group))
            for group in data.coefficient.groups
        ]
        r, m = reference.size(d, data.degrees.cell), reference.size(d - 1, data.degrees.trace)
        self.sizes, self._width = (r, m), r + (d + 1) * m

    def _batches(self, width: int) -> Iterator[tuple[_Tabulated, slice, Any]]:
        """Split the groups, for work on `width` numbers a cell if no kernel has to run."""
        for group, source in self._groups:
            size = width if isinstance(source, _Combined) else self._width**2
            for part in lanes.batches(len(group.on), size):
                yield source, part, part if isinstance(group.rows, slice) else group.rows[part]

    def stack(self, visit: Callable[[Array], None]) -> tuple[Array, Array]:
        """Return the packed matrices, and each cell's place among the lanes.

        `visit` gets some whole groups at a time, while they are in the cache.
        """
        reaction, r, n, start = self._data.reaction, self.sizes[0], self._width, 0
        groups = sum(-(-len(group.on) // lanes.LANES) for group, _ in self._groups)
        packed = np.empty((groups, n * (n + 1) // 2, lanes.LANES))
        slots = np.empty(self._data.cells.count, np.int64)
        for source, part, rows in self._batches(packed.shape[1]):
            count = part.stop - part.start
            slots[rows] = start * lanes.LANES + np.arange(count)
            source.fill(part, rows, some := packed[start : start + -(-count // lanes.LANES)])
            if reaction:
                places = lanes.upper(lanes.positions(n, n)[None, :r, :r])[0]
                some[:, places] += lanes.pack(lanes.upper(reaction.mass(rows, r)))
            visit(some)
            start += len(some)
        return packed, slots

    def flux(self, u: Array, trace: Array) -> Array:
        """Return the flux unknowns σ_h, (n, dim, modes), or nothing if the scheme has none."""
        if not self._data.method.flux_unknowns:
            return np.empty(0)
        (r, m), d = self.sizes, self._data.cells.dim
        result = np.empty((len(u), d, r))
        for source, part, rows in self._batches(r + m):
            unknowns = np.hstack([u[rows], trace[rows].reshape(-1, (d + 1) * m)])
            # A constant has no flux, and leaves no round-off if it is taken out first.
            unknowns[:, r::m] -= u[rows, :1]
            unknowns[:, 0] = 0
            result[rows] = source.flux(part, rows, unknowns)
        return result

    def robin(self) -> Array:
        """Return <c û, v̂> on each natural facet, (·, m, m)."""
        data, (cell, facet), m = self._data, self._data.natural.index, self.sizes[1]
        size = reference.size(data.cells.dim - 1, 2 * data.degrees.trace)
        c, x = reference.resized(data.robin.modes, size), coordinates(data.cells.jacobian[cell])
        return tabulate(self._groups[0][1].kernels.robin, (m, m), c, x, facet)
