"""Dirichlet, Neumann and Robin conditions in plain DOLFINx. The last line proves a bound.

The data are made for a known solution, so the script also prints the true error.

    mpirun -n 2 python -m mpi4py demos/lagrange/robin.py
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_hdg_apost as hdg

msh = mesh.create_unit_square(MPI.COMM_WORLD, 10, 10)
V = fem.functionspace(msh, ("Lagrange", 2))
x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)

HELD, HEATED, COOLED = 1, 2, 3
sides = {
    HELD: mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0)),
    HEATED: mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(np.abs(x[1] - 0.5), 0.5)),
    COOLED: mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1)),
}
facets = np.concatenate(list(sides.values()))
values = np.concatenate([np.full_like(found, tag) for tag, found in sides.items()])
tags = mesh.meshtags(msh, 1, np.sort(facets), values[np.argsort(facets)])
ds = ufl.Measure("ds", msh, subdomain_data=tags)

exact = x[1] ** 2 * ufl.exp(x[0]) + ufl.sin(3 * x[0])
kappa, film = 1 + x[0] * x[1], fem.Constant(msh, 40.0)
flux = kappa * ufl.grad(exact)
ambient = exact + ufl.dot(flux, n) / film

held = fem.Function(V)
held.interpolate(lambda x: x[1] ** 2)
bcs = [fem.dirichletbc(held, fem.locate_dofs_topological(V, 1, sides[HELD]))]

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
F = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.div(flux) * v * ufl.dx
F += film * (u - ambient) * v * ds(COOLED) - ufl.dot(flux, n) * v * ds(HEATED)
a, L = ufl.lhs(F), ufl.rhs(F)

options = {"ksp_type": "preonly", "pc_type": "lu"}
uh = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="wall_").solve()

e = exact - uh
energy = fem.form(kappa * ufl.grad(e) ** 2 * ufl.dx + film * e**2 * ds(COOLED))
error = msh.comm.allreduce(fem.assemble_scalar(energy)) ** 0.5
PETSc.Sys.Print(f"true error  {error:.4e}")

PETSc.Sys.Print(hdg.certify(hdg.Problem.from_forms(a, L, bcs), uh))
