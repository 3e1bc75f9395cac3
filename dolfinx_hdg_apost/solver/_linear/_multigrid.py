"""The default preconditioner: block Gauss-Seidel on the facets, over continuous P1 functions."""

from petsc4py import PETSc

import numpy as np

from ..._backend import Array, Scope, kernel, parallel, petsc
from ..._simplex import reference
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


def _prolongation(scope: Scope, scaled: Scaled, numbers: Array, owned: int) -> PETSc.Mat:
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
    matrix = petsc.create_matrix(scope, cells.comm, (scaled.rows, owned), nonzeros)
    petsc.add_blocks(matrix, rows, corners, values)
    matrix.assemble()
    return matrix


def _coarse_matrix(scope: Scope, scaled: Scaled, numbers: Array) -> PETSc.Mat:
    """Return the Galerkin product, cell by cell. Collective."""
    cells, schur, m = scaled.data.cells, scaled.schur, scaled.lower.shape[1]
    d, hats = cells.dim, _hats(cells.dim, m)
    traces = np.zeros((d + 1, m, d + 1))
    traces[:, : len(hats)] = hats @ np.eye(d + 1)[reference.entities(d, d - 1)]
    # Constants have no energy. Taking them out keeps round-off from giving them any.
    whole, entries = traces.reshape(-1, d + 1), schur.reshape(cells.count, ((d + 1) * m) ** 2)
    flat = whole @ (np.eye(d + 1) - 1 / (d + 1))
    blocks = entries @ np.kron(flat, flat)
    if reaction := scaled.data.reaction:
        # A reaction gives them some, which is taken from r itself where round-off would hide it.
        mass = reaction.mean * cells.volume
        is_strong = mass > 1e-6 * schur[:, 0, 0]
        blocks += mass[:, None] / (d + 1) ** 2
        blocks[is_strong] = entries[is_strong] @ np.kron(whole, whole)
    blocks = blocks.reshape(-1, d + 1, d + 1)
    cell, facet, extra = scaled.extra
    np.add.at(blocks, cell, traces[facet].transpose(0, 2, 1) @ extra @ traces[facet])
    vertices, vertex_map = cells.entities(0)
    return petsc.assemble_cells(scope, vertex_map, vertices, numbers, blocks)


class Multigrid:
    """The context of a PETSc shell preconditioner. All methods are collective."""

    def __init__(self, scope: Scope, scaled: Scaled, matrix: BlockMatrix, is_whole: bool) -> None:
        """Build the coarse level, if the cycle `is_whole`."""
        self._matrix, self._coarse = matrix, None
        self._sweeps = scaled.data.method.smoothing_steps(scaled.data.cells.dim)
        self._residual = scope.own(matrix.matrix.createVecLeft())
        numbers = _number_vertices(scaled) if is_whole else np.zeros(0)
        if parallel.anywhere(scaled.data.cells.comm, numbers >= 0):
            coarse = _coarse_matrix(scope, scaled, numbers)
            self._prolongation = _prolongation(scope, scaled, numbers, coarse.getLocalSize()[0])
            self._prolongation.diagonalScale(None, petsc.equilibrate(scope, coarse))
            options = {"ksp_type": "preonly"} | petsc.laplacian_options(coarse)
            self._coarse = petsc.create_solver(scope, coarse, options)
            self._coarse.setUp()
            self._vectors = [scope.own(vector) for vector in coarse.createVecs()]

    def apply(self, method: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply one symmetric cycle to b."""
        self._matrix.presmooth(b, x, self._residual, self._sweeps)
        if self._coarse is not None:
            load, correction = self._vectors
            self._prolongation.multTranspose(self._residual, load)
            self._coarse.solve(load, correction)
            self._prolongation.multAdd(correction, x, x)
        self._matrix.postsmooth(b, x, self._residual, self._sweeps)
