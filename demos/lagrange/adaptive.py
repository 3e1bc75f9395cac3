"""Refine for your own `LinearProblem`, until its error is proven to be below a tolerance.

The torsion of an L-shaped bar is singular at the inner corner. Uniform meshes would lower the error
like N^(−1/3) in the number N of unknowns. These reach N^(−1), the best that degree 2 can do.

    mpirun -n 2 python -m mpi4py demos/lagrange/adaptive.py
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hdg_apost as hdg

DEGREE, TOLERANCE = 2, 5e-4


def solve(msh: mesh.Mesh) -> tuple[hdg.Problem, fem.Function]:
    """Return the problem on a mesh, and its Lagrange solution."""
    V = fem.functionspace(msh, ("Lagrange", DEGREE))
    msh.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    bcs = [fem.dirichletbc(0.0, rim, V)]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    uh = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="bar_").solve()
    return hdg.Problem.from_forms(a, L, bcs), uh


msh, history = hdg.gallery.l_shape_2d(MPI.COMM_WORLD).problem.mesh, []
while True:
    problem, uh = solve(msh)
    estimate, size = hdg.certify(problem, uh), uh.function_space.dofmap.index_map.size_global
    history.append((size, estimate.bound))
    PETSc.Sys.Print(f"{size:6} unknowns: the error is at most {estimate.bound:.3e}")
    if estimate.guaranteed and estimate.bound <= TOLERANCE:
        break
    msh = problem.refine(hdg.mark(estimate.indicators)).mesh

rate = -np.polyfit(*np.log(history[-6:]).T, 1)[0]
PETSc.Sys.Print(f"It falls like N^(−{rate:.2f}).")
