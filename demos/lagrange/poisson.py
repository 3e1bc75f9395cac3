"""A Poisson problem in plain DOLFINx. The last line proves a bound on its error.

A spot heats a plate whose two ends are held at 0. Heat also crosses its long sides.

    mpirun -n 2 python -m mpi4py demos/lagrange/poisson.py
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hdg_apost as hdg

msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (3, 1)], (48, 16))
V = fem.functionspace(msh, ("Lagrange", 1))

ends = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(np.abs(x[0] - 1.5), 1.5))
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, ends), V)]

u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
spot = 20 * ufl.exp(-30 * ((x[0] - 1) ** 2 + (x[1] - 0.6) ** 2))
a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = ufl.inner(spot, v) * ufl.dx + ufl.inner(ufl.cos(3 * x[0]), v) * ufl.ds

options = {"ksp_type": "preonly", "pc_type": "lu"}
uh = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="plate_").solve()

PETSc.Sys.Print(hdg.certify(hdg.Problem.from_forms(a, L, bcs), uh))
