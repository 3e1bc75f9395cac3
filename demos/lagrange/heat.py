"""The heat equation by backward Euler, in plain DOLFINx. One line proves a bound on each step.

That bound is on the error in space of one step, from the state that the step was given. It is not
a bound on the time error, nor on what earlier steps have passed on.

    mpirun -n 2 python -m mpi4py demos/lagrange/heat.py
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
dt = fem.Constant(msh, 0.005)

before = fem.Function(V)
before.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]))

msh.topology.create_connectivity(1, 2)
rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
bcs = [fem.dirichletbc(0.0, rim, V)]

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = u * v * ufl.dx + dt * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = before * v * ufl.dx

options = {"ksp_type": "preonly", "pc_type": "lu"}
step = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="heat_")
for number in range(1, 5):
    uh = step.solve()
    # This comes before the update, since `before` is the source of the step.
    PETSc.Sys.Print(f"Step {number}:", hdg.certify(hdg.Problem.from_forms(a, L, bcs), uh))
    before.x.array[:] = uh.x.array
