"""Time a proven step response, beside DOLFINx with time steps and no bound.

    python benchmarks/against_time_steps.py [2] [3]

The unit square or cube is heated by f = 1 from u = 0, and held at 0. Its mean is wanted to 1e-5 of
the last value, at ten times from 1e-3 to 1. The peer gets the fastest mesh, degree, method and
step that meet the series to that. Run it without mpirun, and with nothing else on the machine.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from harness import print_table
from scipy.integrate import quad

import dolfinx_hdg_apost as hdg

TIMES = 1e-3 * np.array([1, 2, 5, 10, 20, 50, 100, 200, 500, 1000])
# The factors of M and of dt A on the new u, and those of M, M and dt A on the two before.
METHODS = {"Crank-Nicolson": (1, 0.5, 1, 0, -0.5), "BDF2": (1.5, 1, 2, -0.5, 0)}


def exact(dim: int) -> np.ndarray:
    """Return the mean at the `TIMES`."""
    rates = (np.pi * np.arange(1, 20001, 2)) ** 2

    def slope(root: float) -> float:
        return 2 * root * (8 / rates @ np.exp(-rates * root**2)) ** dim

    return np.array([quad(slope, 0, t**0.5, epsabs=1e-13)[0] for t in TIMES])


def box(dim: int, n: int, is_graded: bool = False) -> mesh.Mesh:
    """Return the square or the cube, with cells that may shrink towards the boundary."""
    msh = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](MPI.COMM_SELF, *[n] * dim)
    if is_graded:
        msh.geometry.x[:] = (1 - np.cos(np.pi * msh.geometry.x)) / 2
    return msh


def stepped(space: tuple, method: str, count: int, grows: bool) -> np.ndarray:
    """Return the means from so many steps up to the first time, or to each if the step `grows`."""
    msh, (new, implicit, last, before, explicit) = box(*space[:3]), METHODS[method]
    V = fem.functionspace(msh, ("Lagrange", space[3]))
    u, v, fdim = ufl.TrialFunction(V), ufl.TestFunction(V), msh.topology.dim - 1
    msh.topology.create_connectivity(fdim, fdim + 1)
    held = fem.locate_dofs_topological(V, fdim, mesh.exterior_facet_indices(msh.topology))
    bcs = [fem.dirichletbc(0.0, held, V)]
    forms = u * v * ufl.dx, ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    M, A = (petsc.assemble_matrix(fem.form(form), bcs) for form in forms)
    M.assemble(), A.assemble()
    load = petsc.assemble_vector(fem.form(v * ufl.dx))
    load.array[held] = 0
    now, old, right, mixed = vectors = [0 * load for _ in range(4)]
    means, dt, ksp = [], 0.0, PETSc.KSP().create(msh.comm)
    ksp.setType("preonly"), ksp.pc.setType("cholesky"), ksp.pc.setFactorOrdering("nd")
    for gap in np.diff(TIMES, prepend=0):
        if (wanted := float(gap if grows else TIMES[0]) / count) != dt:
            # BDF2 gets the u before from the slope, which is of its order after a change of step.
            if dt:
                old.axpby(1 - wanted / dt, wanted / dt, now)
            elif before:
                ksp.setOperators(M), ksp.solve(load * float(-wanted), old)
            dt, ahead = wanted, last * M + explicit * wanted * A
            ksp.setOperators(new * M + implicit * dt * A)
        for _ in range(round(gap / dt)):
            if before:
                mixed.waxpy(before / last, old, now), now.copy(old)
            ahead.mult(mixed if before else now, right), right.axpy(dt, load), ksp.solve(right, now)
        means.append(load.dot(now))
    for item in (M, A, load, ksp, ahead, *vectors):
        item.destroy()
    return np.array(means)


def proven(dim: int, tol: float) -> hdg.Result:
    """Return our run, from two cells a side."""
    problem = hdg.Problem(box(dim, 2), source=1.0, capacity=1.0)
    return hdg.adapt(problem, goal=hdg.Mean(), times=TIMES, tol=tol)


def seconds(work: Callable, repeats: int) -> float:
    """Return the least time of some work, which is repeated while it is short."""
    found = list[float]()
    while len(found) < repeats and sum(found) < 20:
        start = time.perf_counter()
        work()
        found.append(time.perf_counter() - start)
    return min(found)


def spaces(dim: int, is_enough: Callable) -> Iterator[tuple]:
    """Yield the coarsest mesh that suffices for each degree and grading, up to 50,000 unknowns."""
    for degree, is_graded in product(range(3, 8 - dim // 3), (True, False)):
        sizes = (n for n in range(2, 40) if (n * degree) ** dim < 50_000)
        tried = ((dim, n, is_graded, degree) for n in sizes)
        if space := next(
            (s for s in tried if is_enough(stepped(s, "Crank-Nicolson", 64, True))), None
        ):
            yield space


def rows(dim: int, repeats: int) -> Iterator[dict[str, str]]:
    """Yield the best peer with one step size, and with one for each time."""
    known = exact(dim)
    tol = 1e-5 * known[-1]

    def is_enough(means: np.ndarray) -> bool:
        return np.abs(means - known).max() <= tol

    result = proven(dim, tol)
    assert (
        result.converged
        and (result.curve.lower <= known).all()
        and (known <= result.curve.upper).all()
    )
    ours = seconds(partial(proven, dim, tol), repeats)
    found = sorted(spaces(dim, is_enough), key=lambda space: space[1] * space[3])[:3]
    for grows in (False, True):
        best = np.inf, ""
        for space, method in product(found, METHODS):
            for count in (2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64, 90):
                start, work = time.perf_counter(), partial(stepped, space, method, count, grows)
                if is_enough(work()):
                    way = f"{method}, degree {space[3]}, N = {space[1]}{', graded' * space[2]}"
                    best = min(best, (seconds(work, repeats), f"{way}, {count} steps to 1e-3"))
                    break
                if time.perf_counter() - start > best[0]:
                    break
        yield {
            "Case": f"{dim}D, {'a step size for each time' if grows else 'one step size'}",
            "Best peer": best[1],
            "DOLFINx, s": f"{best[0]:.2f}",
            "Ours, s": f"{ours:.2f}",
            "Ratio": f"{best[0] / ours:.2f}",
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dims", nargs="*", type=int, choices=(2, 3), help="the default is both")
    parser.add_argument("--repeats", type=int, default=3, help="runs, of which the fastest counts")
    options = parser.parse_args()
    table = (row for dim in options.dims or (2, 3) for row in rows(dim, options.repeats))
    print_table("A step response to 1e-5, against time steps with no bound", table)
