"""The matrix of each cell in u and û, from the kernels that FFCx made of the forms.

Where the coefficient is constant in a cell, the matrix is linear in |K| J⁻¹ a J⁻ᵀ and in α |F|. The
kernels then run on the reference cell only, and a matrix product does the rest. So it is for a
mass whose weight is constant.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations_with_replacement
from math import factorial
from typing import Any

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense, lanes, reference
from ..coefficient import CellGroup
from ..equation import Mass
from ._discretization import Discretization
from ._kernels import Kernels, compile_kernels, compile_mass
from ._tabulation import coordinates, from_kernels, tabulate


@cache
def _reference_tensors(kernels: Kernels, d: int) -> tuple[Array, Array]:
    """Return the terms of a constant cell's matrix, and the map to σ_h on the reference cell.

    The terms' weights are the upper triangle of |K| J⁻¹ a J⁻ᵀ, and each facet's α |F|.
    """
    pairs = list(combinations_with_replacement(range(d), 2))
    a, alpha = np.tile(np.eye(d), (len(pairs) + d + 2, 1, 1)), np.zeros((len(pairs) + d + 2, d + 1))
    for probe, (i, j) in enumerate(pairs, 1):
        a[probe, i, j] = a[probe, j, i] = a[probe, i, j] + 0.5
    alpha[-d - 1 :] = np.eye(d + 1)
    matrices, flux = from_kernels(kernels, a[[0] * len(a)], a, alpha)
    weights = np.array([*[0.5 / factorial(d)] * len(pairs), *[1] * (d + 1)])
    tensors = [reference.snapped(t) for t in (matrices[1:] - matrices[0]) / weights[:, None, None]]
    return lanes.upper(np.array(tensors)), reference.snapped(flux[0]) if flux.size else flux[0]


def _mass_matrices(mass: Mass, degree: int) -> Callable[[Array | slice], Array]:
    """Return a function that gives a mass's matrices on some of its rows. Collective."""
    on, size, cell = mass.on, reference.size(mass.on.dim, degree), np.eye(mass.on.dim)[None]
    varies = parallel.anywhere(on.cells.comm, len(mass.varying) > 0)
    address = compile_mass(mass, degree, exactness := (4 if varies else 2) * degree)
    points = reference.rule(on.dim, exactness)[0]

    def tabulated(modes: Array) -> Array:
        weights = reference.evaluate(modes[:, : reference.size(on.dim, 2 * degree)], points)
        return tabulate(address, (size, size), weights, coordinates(cell.repeat(len(modes), 0)))

    unit, places = reference.snapped(tabulated(np.ones((1, 1)))[0]), np.full(len(on), -1)
    places[mass.varying] = np.arange(len(mass.varying))

    def matrices(rows: Array | slice) -> Array:
        result, chosen = np.multiply.outer(mass.mean[rows], unit), places[rows]
        result[chosen >= 0] = tabulated(mass.modes[chosen[chosen >= 0]])
        return on.measure[rows, None, None] * result

    return matrices


class CellMatrices:
    """The bilinear form on each owned cell. Its N unknowns are u's modes, then û's by facet.

    Attributes:
        sizes: The number of modes of u, and of û on one facet.
    """

    def __init__(self, operator: Discretization) -> None:
        """Compile the kernels. Collective."""
        self._operator, cells, degrees = operator, operator.cells, operator.degrees
        self._kernels = {
            group: compile_kernels(cells, operator.scheme, group.degree)
            for group in operator.coefficient.groups
        }
        r, m = reference.size(cells.dim, degrees.cell), reference.size(cells.dim - 1, degrees.trace)
        self.sizes, self._width = (r, m), r + (cells.dim + 1) * m

    def _is_linear(self, group: CellGroup) -> bool:
        """Return whether a group's matrices are sums of the reference cell's."""
        return not group.degree and self._operator.cells.weights is None

    def _batches(self, width: int) -> Iterator[tuple[CellGroup, slice, Any]]:
        """Yield groups, a part of each, and the same part as rows among all owned cells.

        The parts suit work on `width` numbers a cell, if no kernel has to run.
        """
        for group in self._kernels:
            size = width if self._is_linear(group) else self._width**2
            for part in lanes.batches(len(group.on), size):
                yield group, part, part if isinstance(group.rows, slice) else group.rows[part]

    def _tabulate(self, group: CellGroup, part: slice, rows: Any) -> tuple[Array, Array]:
        """Return `from_kernels` for a batch."""
        cells, a = self._operator.cells, np.moveaxis(group.modes[part], -1, 1)
        if cells.weights is not None:
            a = np.hstack([a.reshape(len(a), -1), cells.weights[rows]])
        penalty = self._operator.alpha[rows] * cells.area[rows]
        return from_kernels(self._kernels[group], cells.jacobian[rows], a, penalty)

    def _fill(self, group: CellGroup, part: slice, rows: Any, packed: Array) -> None:
        """Write the diffusion's matrices for a batch."""
        operator, cells, d = self._operator, self._operator.cells, self._operator.cells.dim
        if not self._is_linear(group):
            packed[:] = lanes.pack(lanes.upper(self._tabulate(group, part, rows)[0]))
            return
        metric = lanes.upper(operator.metric.gradient_gram[rows].reshape(-1, d, d))
        weights = cells.volume[rows, None] * metric, operator.alpha[rows] * cells.area[rows]
        lanes.combine(np.hstack(weights), _reference_tensors(self._kernels[group], d)[0], packed)

    def stack(self, visit: Callable[[Array], None]) -> tuple[Array, Array]:
        """Return the packed matrices, and each cell's place among the lanes. Collective.

        `visit` gets some whole groups of lanes at a time, while they are in the cache.
        """
        operator, r, n, start = self._operator, self.sizes[0], self._width, 0
        mass = operator.cell_mass
        masses = None if mass.is_zero else _mass_matrices(mass, operator.degrees.cell)
        groups = sum(-(-len(group.on) // lanes.LANES) for group in self._kernels)
        packed = np.empty((groups, n * (n + 1) // 2, lanes.LANES))
        slots = np.empty(operator.cells.count, np.int64)
        for group, part, rows in self._batches(packed.shape[1]):
            count = part.stop - part.start
            slots[rows] = start * lanes.LANES + np.arange(count)
            self._fill(group, part, rows, some := packed[start : start + -(-count // lanes.LANES)])
            if masses:
                places = lanes.upper(lanes.positions(n, n)[None, :r, :r])[0]
                some[:, places] += lanes.pack(lanes.upper(masses(rows)))
            visit(some)
            start += len(some)
        return packed, slots

    def flux(self, u: Array, trace: Array) -> Array:
        """Return the flux unknowns σ_h, (n, dim, modes), or nothing if the scheme has none."""
        if not self._operator.scheme.flux_unknowns:
            return np.empty(0)
        (r, m), d, metric = self.sizes, self._operator.cells.dim, self._operator.metric
        result = np.empty((len(u), d, r))
        for group, part, rows in self._batches(r + m):
            unknowns = np.hstack([u[rows], trace[rows].reshape(-1, (d + 1) * m)])
            # A constant has no flux, and leaves no round-off if it is taken out first.
            unknowns[:, r::m] -= u[rows, :1]
            unknowns[:, 0] = 0
            if self._is_linear(group):
                table = _reference_tensors(self._kernels[group], d)[1].reshape(r, d, self._width)
                gradient = (unknowns @ table.swapaxes(0, 1).reshape(d * r, -1).T).reshape(-1, d, r)
                matrices = dense.product(metric.root[rows], metric.dual[rows])
                result[rows] = dense.product(matrices, gradient)
            else:
                sigma = self._tabulate(group, part, rows)[1] @ unknowns[..., None]
                result[rows] = sigma.reshape(-1, r, d).transpose(0, 2, 1)
        return result

    def on_boundary(self) -> Array:
        """Return the boundary mass's matrix on each natural facet, (·, m, m). Collective."""
        mass, m = self._operator.boundary_mass, self.sizes[1]
        if mass.is_zero:
            return np.zeros((len(mass.on), m, m))
        return _mass_matrices(mass, self._operator.degrees.trace)(slice(None))
