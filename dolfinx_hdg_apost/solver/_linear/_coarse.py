"""The preconditioner's correction among continuous P1 functions, by algebraic multigrid."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ..._backend import Array, Scope, constant, kernel, laplacian, parallel, petsc
from ..._simplex import reference
from ._scaling import Scaled


def _hats(dim: int, m: int) -> Array:
    """Return P_M of the barycentric coordinates of a facet, (modes, dim), less its zero rows."""
    return reference.projector(dim - 1, int(m > 1), 2).T @ reference.rule(dim - 1, 2)[0]


def _number_vertices(scaled: Scaled) -> Array:
    """Return each vertex's global number, or −1 on the Dirichlet boundary. Collective."""
    cells, on = scaled.operator.cells, scaled.operator.dirichlet
    vertices, vertex_map = cells.entities(0)
    touched = vertices[on.cell[:, None], on.corners]
    free = parallel.assemble(vertex_map, touched, np.ones(touched.shape)) == 0
    return parallel.numbered(vertex_map, free[: vertex_map.size_local]).astype(PETSc.IntType)


def _matrix(scope: Scope, scaled: Scaled, numbers: Array) -> PETSc.Mat:
    """Return the Galerkin product, cell by cell. Collective."""
    cells, schur, m = scaled.operator.cells, scaled.apart, scaled.width
    d, hats = cells.dim, _hats(cells.dim, m)
    traces = np.zeros((d + 1, m, d + 1))
    traces[:, : len(hats)] = hats @ np.eye(d + 1)[reference.entities(d, d - 1)]
    # Constants have no energy. Taking them out keeps round-off from giving them any.
    whole = traces.reshape(-1, d + 1)
    blocks = schur.projected(whole @ (np.eye(d + 1) - 1 / (d + 1)))
    if not scaled.operator.cell_mass.is_zero:
        # A mass gives constants an energy, which its weight tells where round-off hides it.
        weights = scaled.operator.cell_mass.mean * cells.volume
        is_strong = weights > 1e-6 * schur.take(slice(None), schur.positions[0, 0])
        blocks += weights[:, None, None] / (d + 1) ** 2
        blocks[is_strong] = schur.projected(whole)[is_strong]
    cell, facet, extra = scaled.extra
    np.add.at(blocks, cell, traces[facet].transpose(0, 2, 1) @ extra @ traces[facet])
    (vertices, vertex_map), mass = cells.entities(0), scaled.operator.boundary_mass
    if cells.whole is not cells:
        # A spring joins each vertex of a contact to its twin. Either side adds its own row.
        own = vertices[mass.on.cell[:, None], mass.on.corners]
        twins = mass.opposite(numbers[own])[mass.is_contact].ravel()
        ends, springs = (
            own[mass.is_contact].reshape(-1, 1).repeat(d + 1, 1),
            np.zeros((len(twins), d + 1, d + 1)),
        )
        springs[:, 0, :2] = np.outer(
            (mass.mean * mass.on.measure)[mass.is_contact].repeat(d), [1, -1]
        ) / (2 * d)
        ends[:, 1], numbers = len(numbers) + np.arange(len(twins)), np.append(numbers, twins)
        vertices, blocks = np.vstack([vertices, ends]), np.concatenate([blocks, springs])
    return laplacian.assemble(scope, vertex_map, vertices, numbers, blocks)


@kernel
def _facet_corners(facets: Array, chosen: Array, vertices: Array, corners: Array) -> None:
    for c in range(len(facets)):
        for f in range(facets.shape[1]):
            if chosen[c, f]:
                for i in range(corners.shape[1]):
                    corners[facets[c, f], i] = vertices[c, i + (i >= f)]


@kernel
def _weigh(sizes: tuple, inverse: Array, hats: Array, weights: Array) -> None:
    """Set the `weights` of each facet to Lᵀ times the `hats`, from L⁻¹."""
    used, d = len(sizes[0]), len(sizes[1])
    for facet in range(len(weights)):
        for k in range(used - 1, -1, -1):
            for i in range(d):
                value = hats[k, i]
                for j in range(k + 1, used):
                    value -= inverse[facet, j, k] * weights[facet, j, i]
                weights[facet, k, i] = value / inverse[facet, k, k]


@kernel
def _restrict(sizes: tuple, weights: Array, corners: Array, traces: Array, values: Array) -> None:
    used, d, m = len(sizes[0]), len(sizes[1]), len(sizes[2])
    for facet in range(len(corners)):
        for i in range(d):
            value = 0.0
            for k in range(used):
                value += weights[facet, k, i] * traces[facet * m + k]
            values[corners[facet, i]] += value


@kernel
def _prolong(sizes: tuple, weights: Array, corners: Array, values: Array, traces: Array) -> None:
    used, d, m = len(sizes[0]), len(sizes[1]), len(sizes[2])
    for facet in range(len(corners)):
        for k in range(used):
            value = 0.0
            for i in range(d):
                value += weights[facet, k, i] * values[corners[facet, i]]
            traces[facet * m + k] += value


def coarse_level(scope: Scope, scaled: Scaled) -> Callable[[Array, Array], None] | None:
    """Return a function that adds the correction for a residual to x, or None. Collective."""
    if not parallel.anywhere(
        scaled.operator.cells.comm, (numbers := _number_vertices(scaled)) >= 0
    ):
        return None
    cells, m, matrix = scaled.cells, scaled.width, _matrix(scope, scaled, numbers)
    scaling, options = laplacian.prepare(scope, matrix)
    solver = petsc.create_solver(scope, matrix, {"ksp_type": "preonly"} | options)
    solver.setUp()

    count, hats = cells.facet_map.size_local, _hats(cells.dim, m)
    corners = np.zeros((len(scaled.inverse), cells.dim))
    vertices = numbers[scaled.operator.cells.entities(0)[0]]
    _facet_corners(cells.facets, cells.boundary | cells.leads, vertices, corners)
    corners = parallel.synchronize(cells.facet_map, corners)[:count].astype(np.int64)
    (first, last), is_held = matrix.getOwnershipRange(), corners < 0
    is_ghost = ~is_held & ((corners < first) | (corners >= last))
    ghosts, places = np.unique(corners[is_ghost], return_inverse=True)
    corners -= first
    corners[is_ghost], corners[is_held] = last - first + places, last - first + len(ghosts)
    sizes, weights = tuple(map(constant, (*hats.shape, m))), np.empty((count, *hats.shape))
    _weigh(sizes[:2], scaled.inverse, hats, weights)
    mapping = sizes, weights, corners.astype(np.uint32)
    # The values are the owned ones, those of other ranks, and one for all that are held.
    values = np.zeros(last - first + len(ghosts) + 1)
    layout = ghosts.astype(PETSc.IntType), values[:-1], (last - first, PETSc.DETERMINE)
    shared = scope.own(PETSc.Vec().createGhostWithArray(*layout, comm=cells.comm))
    load = scope.own(matrix.createVecLeft())

    def correct(residual: Array, x: Array) -> None:
        owned = values[: len(scaling)]
        values[:] = 0
        _restrict(*mapping, residual, values)
        shared.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        np.multiply(scaling, owned, out=load.array_w)
        solver.solve(load, shared)
        owned *= scaling
        shared.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        values[-1] = 0
        _prolong(*mapping, values, x)

    return correct
