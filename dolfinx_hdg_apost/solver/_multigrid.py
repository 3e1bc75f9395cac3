"""The default preconditioner: block Jacobi on the facets, over continuous linear functions."""

from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np

from .._numerics import parallel, petsc, reference
from ._discretization import Discretization

AMG_OPTIONS = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 200,
}


def multigrid_options(dim: int) -> dict[str, object]:
    """Return the PETSc options of the two-level method."""
    # A cell couples dim + 1 facets, so that many bounds the spectrum under block Jacobi.
    top = dim + 1
    return {
        "pc_type": "mg",
        "pc_mg_levels": 2,
        "pc_mg_galerkin": "none",
        "mg_levels_ksp_type": "chebyshev",
        "mg_levels_ksp_max_it": 2,
        "mg_levels_ksp_chebyshev_eigenvalues": f"{top / 8},{top}",
        "mg_levels_pc_type": "pbjacobi",
        "mg_coarse_ksp_type": "preonly",
        **{f"mg_coarse_{name}": value for name, value in AMG_OPTIONS.items()},
    }


def create_prolongation(
    stack: ExitStack, data: Discretization, scaling: PETSc.Vec
) -> PETSc.Mat | None:
    """Return P_M on the continuous linear functions that vanish on the Dirichlet boundary.

    Collective. The rows are divided by `scaling`. Returns None if there are no such functions.
    """
    cells, d = data.cells, data.cells.dim
    vertices, vertex_map = cells.entities(0)
    corners = vertices[:, reference.entities(d, d - 1)]
    touched = corners[data.fixed]
    free = parallel.assemble(vertex_map, touched, np.ones(touched.shape)) == 0
    owned = int(free[: vertex_map.size_local].sum())
    if not cells.comm.allreduce(owned):
        return None
    number = np.where(free, (cells.comm.exscan(owned) or 0) + np.cumsum(free) - 1.0, -1.0)
    columns = parallel.synchronize(vertex_map, number, add=False)[corners]

    q = data.scheme._trace_degree
    m, used = reference.size(d - 1, q), min(q, 1)
    hats = reference.rule(d - 1, 2)[0].T @ reference.projector(d - 1, used, 2)
    facets = petsc.global_indices(cells.facet_map)[cells.facets]
    # Each facet is entered by one of its cells.
    mine = (cells.boundary | cells.leads) & ~data.fixed
    rows = m * facets[mine][:, None] + np.arange(hats.shape[1])
    shape = (m * cells.facet_map.size_local, owned)
    matrix = petsc.create_matrix(stack, cells.comm, shape, (d, d))
    petsc.add_blocks(matrix, rows, columns[mine], np.tile(hats.T, (len(rows), 1, 1)))
    matrix.assemble()
    inverse = petsc.own(stack, scaling.copy())
    inverse.reciprocal()
    matrix.diagonalScale(inverse, None)
    return matrix


def attach_coarse_space(stack: ExitStack, solver: PETSc.KSP, prolongation: PETSc.Mat) -> None:
    """Give the solver's two-level method its Galerkin coarse level. Collective."""
    matrix, _ = solver.getOperators()
    coarse = petsc.own(stack, matrix.ptap(prolongation))
    scaling = petsc.equilibrate(stack, coarse, np.ones(coarse.getLocalSize()[0]))
    prolongation.diagonalScale(None, scaling)
    method = solver.getPC()
    method.setMGInterpolation(1, prolongation)
    method.getMGCoarseSolve().setOperators(coarse)
    method.getMGSmoother(1).setOperators(matrix)
