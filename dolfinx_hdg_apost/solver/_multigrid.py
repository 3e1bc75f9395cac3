"""The default preconditioner: block Gauss-Seidel on the facets, over continuous P1 functions."""

from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np

from .._numerics import parallel, petsc, reference
from .._numerics.jit import kernel
from .._numerics.parallel import Array
from ..schemes._schemes import Mixed
from ._block_matrix import BlockMatrix
from ._scaling import Scaled


def _hats(dim: int, m: int) -> Array:
    """Return P_M of the barycentric coordinates of a facet, (modes, dim), less its zero rows."""
    return reference.projector(dim - 1, int(m > 1), 2).T @ reference.rule(dim - 1, 2)[0]


def _number_vertices(scaled: Scaled) -> Array:
    """Return each vertex's global number, or −1 on the Dirichlet boundary. Collective."""
    cells, on = scaled.data.cells, scaled.data.dirichlet
    vertices, vertex_map = cells.entities(0)
    touched = vertices[on.cell[:, None], on.corners]
    free = parallel.assemble(vertex_map, touched, np.ones(touched.shape)) == 0
    before = cells.comm.exscan(int(free[: vertex_map.size_local].sum())) or 0
    numbers = np.where(free, before + np.cumsum(free) - 1.0, -1.0)
    return parallel.synchronize(vertex_map, numbers, add=False).astype(PETSc.IntType)


@kernel
def _facet_corners(facets: Array, chosen: Array, vertices: Array, corners: Array) -> None:
    for c in range(len(facets)):
        for f in range(facets.shape[1]):
            if chosen[c, f]:
                for i in range(corners.shape[1]):
                    corners[facets[c, f], i] = vertices[c, i + (i >= f)]


def _prolongation(stack: ExitStack, scaled: Scaled, numbers: Array, owned: int) -> PETSc.Mat:
    """Return the map from values at the vertices to scaled traces. Collective."""
    cells, m = scaled.data.cells, scaled.lower.shape[1]
    d, count, hats = cells.dim, cells.facet_map.size_local, _hats(cells.dim, m)
    used, corners = len(hats), np.zeros((len(scaled.lower), d))
    vertices = numbers[cells.entities(0)[0]]
    _facet_corners(cells.facets, cells.boundary | cells.leads, vertices, corners)
    corners = parallel.synchronize(cells.facet_map, corners)[:count].astype(PETSc.IntType)
    values = reference.apply(scaled.lower[:count, :used, :used].transpose(0, 2, 1), hats)
    rows = m * (cells.facet_map.local_range[0] + np.arange(count))[:, None] + np.arange(used)
    lengths = np.tile(d * (np.arange(m) < used), count)
    limits = owned, cells.comm.allreduce(owned) - owned
    nonzeros = tuple(lengths.clip(max=limit).astype(PETSc.IntType) for limit in limits)
    matrix = petsc.create_matrix(stack, cells.comm, (scaled.rows, owned), nonzeros)
    petsc.add_blocks(matrix, rows, corners, values)
    matrix.assemble()
    return matrix


def _coarse_matrix(stack: ExitStack, scaled: Scaled, numbers: Array) -> PETSc.Mat:
    """Return the Galerkin product, cell by cell. Collective."""
    cells, schur, m = scaled.data.cells, scaled.condensed.schur, scaled.lower.shape[1]
    d, hats = cells.dim, _hats(cells.dim, m)
    traces = np.zeros((d + 1, m, d + 1))
    traces[:, : len(hats)] = hats @ np.eye(d + 1)[reference.entities(d, d - 1)]
    # Constants have no energy. Taking them out keeps round-off from giving them any.
    flat = traces.reshape(-1, d + 1) @ (np.eye(d + 1) - 1 / (d + 1))
    blocks = schur.reshape(cells.count, len(flat) ** 2) @ np.kron(flat, flat)
    blocks = blocks.reshape(-1, d + 1, d + 1)
    cell, facet, extra = scaled.extra
    np.add.at(blocks, cell, traces[facet].transpose(0, 2, 1) @ extra @ traces[facet])
    vertices, vertex_map = cells.entities(0)
    return petsc.assemble_cells(stack, vertex_map, vertices, numbers, blocks)


class Multigrid:
    """The context of a PETSc shell preconditioner. All methods are collective."""

    def __init__(self, stack: ExitStack, scaled: Scaled, matrix: BlockMatrix) -> None:
        """Build the coarse level."""
        self._matrix, self._coarse = matrix, None
        scheme, mixed = scaled.data.scheme, isinstance(scaled.data.scheme, Mixed)
        # High degrees on tetrahedra leave the smoother too much for one sweep.
        self._sweeps = 1 + (scaled.data.cells.dim == 3 and scheme.degree > 1 + mixed)
        self._residual = petsc.own(stack, matrix.matrix.createVecLeft())
        numbers = _number_vertices(scaled)
        if parallel.anywhere(scaled.data.cells.comm, numbers >= 0):
            coarse = _coarse_matrix(stack, scaled, numbers)
            self._prolongation = _prolongation(stack, scaled, numbers, coarse.getLocalSize()[0])
            self._prolongation.diagonalScale(None, petsc.equilibrate(stack, coarse))
            self._coarse = petsc.create_solver(
                stack, coarse, {"ksp_type": "preonly"} | petsc.laplacian_options(coarse)
            )
            self._coarse.setUp()
            self._vectors = [petsc.own(stack, vector) for vector in coarse.createVecs()]

    def apply(self, method: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply one symmetric cycle to b."""
        self._matrix.presmooth(b, x, self._residual, self._sweeps)
        if self._coarse is not None:
            load, correction = self._vectors
            self._prolongation.multTranspose(self._residual, load)
            self._coarse.solve(load, correction)
            self._prolongation.multAdd(correction, x, x)
        self._matrix.postsmooth(b, x, self._residual, self._sweeps)
