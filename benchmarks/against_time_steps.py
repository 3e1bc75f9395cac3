"""Time a proven step response, beside DOLFINx with time steps and no bound.

    python benchmarks/against_time_steps.py [2] [3]

The unit square or cube is heated by f = 1 from u = 0, and held at 0. Its mean is wanted to 1e-5 of
the last value, at ten times from 1e-3 to 1. The peer gets the fastest mesh, degree, method and
step that meet the series to that. Run it without mpirun, and with nothing else on the machine.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice, product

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


def stepped(space: tuple, method: str, count: int, grows: bool, times: int = 10) -> np.ndarray:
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
    for gap in np.diff(TIMES[:times], prepend=0):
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


def proven(first: tuple, tol: float) -> hdg.Result:
    """Return our run, from some `box`."""
    problem = hdg.Problem(box(*first), source=1.0, capacity=1.0)
    return hdg.adapt(problem, goal=hdg.Mean(), times=TIMES, tol=tol)


def seconds(work: Callable, repeats: int) -> float:
    """Return the least time of some work, which is repeated while it is short."""
    found = list[float]()
    while len(found) < repeats and sum(found) < 5:
        start = time.perf_counter()
        work()
        found.append(time.perf_counter() - start)
    return min(found)


def spaces(dim: int, is_enough: Callable) -> list[tuple]:
    """Return the three spaces with the fewest nodes that suffice at the first times."""
    every = product([dim], range(2, 20), (True, False), range(3, 8))
    tried = sorted(every, key=lambda space: space[1] * space[3])
    return list(islice((s for s in tried if is_enough(stepped(s, "BDF2", 64, False, 3))), 3))


def best_peer(found: list[tuple], is_enough: Callable, grows: bool, repeats: int) -> tuple:
    """Return the seconds, the space and the description of the fastest way that suffices."""
    best: tuple = (np.inf,)
    for space, method in product(found, METHODS):
        for count in (32, 45, 64, 90) if grows else (2, 3, 4, 5, 6, 8, 11, 16):
            start, work = time.perf_counter(), partial(stepped, space, method, count, grows)
            if (grows or is_enough(work(4))) and is_enough(work()):
                way = f"{method}, degree {space[3]}, N = {space[1]}{', graded' * space[2]}"
                if time.perf_counter() - start < 1.5 * best[0]:
                    best = min(best, (seconds(work, repeats), space, f"{way}, {count} steps"))
                break
            if time.perf_counter() - start > best[0]:
                break
    return best


def rows(dim: int, repeats: int) -> Iterator[dict[str, str]]:
    """Yield the best peer with one step size, and with one for each time."""
    known = exact(dim)
    tol = 1e-5 * known[-1]

    def is_enough(means: np.ndarray) -> bool:
        return np.abs(means - known[: len(means)]).max() <= tol

    @cache
    def ours(first: tuple) -> float:
        curve = (result := proven(first, tol)).curve
        assert result.converged and (curve.lower <= known).all() and (known <= curve.upper).all()
        return seconds(partial(proven, first, tol), repeats)

    found = spaces(dim, is_enough)
    for grows in (False, True):
        peer, space, way = best_peer(found, is_enough, grows, repeats)
        row = {"Case": f"{dim}D, {'a step size for each time' if grows else 'one step size'}"}
        row |= {"Best peer": way, "DOLFINx, s": f"{peer:.2f}"}
        for name, first in (("N = 2", (dim, 2)), ("the peer's mesh", space[:3])):
            row |= {f"Ours from {name}, s": f"{ours(first):.2f}"}
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dims", nargs="*", type=int, choices=(2, 3), help="the default is both")
    parser.add_argument("--repeats", type=int, default=3, help="runs, of which the fastest counts")
    options = parser.parse_args()
    table = (row for dim in options.dims or (2, 3) for row in rows(dim, options.repeats))
    print_table("A step response to 1e-5, against time steps with no bound", table)
