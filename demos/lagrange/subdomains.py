"""Two materials in plain DOLFINx. The last line proves a bound on the error.

A chip that makes heat lies in a board that conducts 50 times worse, with one edge held at 20.

    mpirun -n 2 python -m mpi4py demos/lagrange/subdomains.py
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hdg_apost as hdg

msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
V = fem.functionspace(msh, ("Lagrange", 2))

chip = mesh.locate_entities(msh, 2, lambda x: (np.abs(x[:2] - 0.5) < 0.2501).all(axis=0))
conductivity = fem.Function(fem.functionspace(msh, ("DG", 0)))
conductivity.x.array[:] = 0.1
conductivity.x.array[chip] = 5.0
dx = ufl.Measure("dx", msh, subdomain_data=mesh.meshtags(msh, 2, chip, 1))

edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
bcs = [fem.dirichletbc(fem.Constant(msh, 20.0), edge, V)]

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.dot(conductivity * ufl.grad(u), ufl.grad(v)) * dx
L = fem.Constant(msh, 30.0) * v * dx(1)

options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-9}
uh = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="board_").solve()

PETSc.Sys.Print(hdg.certify(hdg.Problem.from_forms(a, L, bcs), uh))
