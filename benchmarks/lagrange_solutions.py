"""Print how sharp `certify` is on Lagrange solutions, and what it costs beside their solve.

    python benchmarks/lagrange_solutions.py [sharpness] [cost]

Run it with nothing else on the machine.
"""

import sys
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx_case import create_box
from harness import print_table
from plain_dolfinx import CASES, SOLVERS, solve, timed

import dolfinx_hdg_apost as hdg

# ‖∇u‖² for f = 1 on the L-shape.
RIGIDITY = 0.21407580268
REPEATS = 3


def energy(function: ufl.core.expr.Expr) -> float:
    """Return ‖∇·‖²."""
    form = fem.form(ufl.grad(function) ** 2 * ufl.dx(degree=14))
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form))


def smooth(dim: int, degree: int) -> Iterator[tuple]:
    """Yield the forms, the solution and its error for u = Π sin(π x_i), on three meshes."""
    for n in (8, 16, 32) if dim == 2 else (4, 6, 8):
        msh, exact = create_box(dim, n), 1
        for x in ufl.SpatialCoordinate(msh):
            exact *= ufl.sin(np.pi * x)
        *forms, u = solve(msh, degree, "MUMPS", dim * np.pi**2 * exact)
        yield hdg.Problem.from_forms(*forms), u, energy(exact - u) ** 0.5


def l_shape(degree: int) -> Iterator[tuple]:
    """Likewise for f = 1, on the adaptive meshes down to an error of 3e-4 or 20,000 unknowns."""
    msh, error, size = hdg.gallery.l_shape_2d(MPI.COMM_WORLD).problem.mesh, 1.0, 0
    while error > 3e-4 and size < 20_000:
        *_, u = solve(msh, degree, "MUMPS")
        problem, error = hdg.Problem(msh, source=1.0), (RIGIDITY - energy(u)) ** 0.5
        yield problem, u, error
        size = u.function_space.dofmap.index_map.size_global
        msh = problem.refine(hdg.mark(hdg.certify(problem, u).indicators)).mesh


def sharpness() -> Iterator[dict[str, object]]:
    """Yield the ranges of each bound over the error."""
    cases = {"Smooth, 2D": lambda k: smooth(2, k), "Smooth, 3D": lambda k: smooth(3, k)}
    for name, case in (cases | {"L-shape, adaptive": l_shape}).items():
        for degree in (1, 2, 3):
            ratios = []
            for problem, u, error in case(degree):
                default, sharp = hdg.certify(problem, u), hdg.certify(problem, u, sharp=True)
                ratios.append(np.divide([default.bound, sharp.bound, sharp.lower_bound], error))
            columns = zip(("Default", "Sharp", "Lower"), np.transpose(ratios), strict=True)
            ranges = {heading: f"{r.min():.3f}–{r.max():.3f}" for heading, r in columns}
            yield {"Problem": name, "Degree": degree} | ranges


def cost() -> Iterator[dict[str, object]]:
    """Yield the best times for f = 1, over that of the user's fastest solver."""
    for dim, n, degree in CASES:
        times: dict[str, float] = {}
        for solver in [*SOLVERS] * REPEATS:
            seconds, (*forms, u) = timed(solve, create_box(dim, n), degree, solver)
            times[solver] = min(seconds, times.get(solver, np.inf))
        runs = []
        for _ in range(REPEATS + 1):
            reading, problem = timed(hdg.Problem.from_forms, *forms)
            runs.append((reading, timed(hdg.certify, problem, u)[0]))
        (reading, bound), best = np.min(runs, axis=0), min(times, key=times.__getitem__)
        yield {
            "Case": f"{dim}D, N = {n}, degree {degree}",
            "Fastest solver": best,
            "Its time, s": f"{times[best]:.2f}",
            "`from_forms`": f"{reading / times[best]:.2f}",
            "`certify`": f"{bound / times[best]:.2f}",
            "`certify` over MUMPS": f"{bound / times['MUMPS']:.2f}",
        }


if __name__ == "__main__":
    for table in sys.argv[1:] or ("sharpness", "cost"):
        print_table(table, {"sharpness": sharpness, "cost": cost}[table]())
