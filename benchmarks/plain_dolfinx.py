"""What a user of DOLFINx would do: Lagrange elements in a `LinearProblem`, with no bound."""

import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import threadpoolctl
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

CG = {"ksp_type": "cg", "ksp_rtol": 1e-10}
TUNED = {"strong_threshold": 0.5, "coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
SOLVERS = {
    "MUMPS": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "GAMG": CG | {"pc_type": "gamg"},
}
if PETSc.Sys.hasExternalPackage("hypre"):
    SOLVERS["hypre"] = CG | {"pc_type": "hypre"}
    SOLVERS["tuned hypre"] = SOLVERS["hypre"] | {
        f"pc_hypre_boomeramg_{name}": value for name, value in TUNED.items()
    }
# The dimension, the cells a side and the degree.
CASES = (2, 256, 1), (2, 200, 2), (2, 100, 4), (3, 20, 1), (3, 14, 2), (3, 10, 3)


def timed(work: Callable, *arguments: Any) -> tuple[float, Any]:
    """Return the seconds that a call takes on one thread of the slowest rank, and its result."""
    with threadpoolctl.threadpool_limits(1):
        MPI.COMM_WORLD.barrier()
        start, result = time.perf_counter(), work(*arguments)
        MPI.COMM_WORLD.barrier()
        return time.perf_counter() - start, result


def solve(msh: mesh.Mesh, degree: int, solver: str, source: Any = 1.0) -> tuple:
    """Return a, L, the conditions and the solution of −Δu = f with u = 0 on the boundary."""
    V, fdim = fem.functionspace(msh, ("Lagrange", degree)), msh.topology.dim - 1
    msh.topology.create_connectivity(fdim, fdim + 1)
    dofs = fem.locate_dofs_topological(V, fdim, mesh.exterior_facet_indices(msh.topology))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [fem.dirichletbc(0.0, dofs, V)]
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, source * v * ufl.dx
    # LinearProblem can leave its options behind, so each solver has a prefix of its own.
    options = {"petsc_options": SOLVERS[solver] | {"ksp_error_if_not_converged": True}}
    prefix = solver.replace(" ", "_") + "_"
    return a, L, bcs, LinearProblem(a, L, bcs=bcs, petsc_options_prefix=prefix, **options).solve()
