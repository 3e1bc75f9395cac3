"""Certify outputs of round bodies whose values are known, and show what curved cells cost.

    mpirun -n 2 python -m mpi4py benchmarks/round_shapes.py outputs
    python benchmarks/round_shapes.py cost

The exit status is 1 if an interval misses its value, or does not get as narrow as it should.
"""

import argparse
import sys
import time
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx_case import create_box
from harness import label, print_table
from round_models import layers, meshed, shapes_of
from scipy import special

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import compat

COMM, FLUX = MPI.COMM_WORLD, hdg.BoundaryFlux(2)


def eccentric(occ: object) -> object:
    """Build the gap between the radii 1 and 2, with the centres 0.5 apart."""
    occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addDisk(0.5, 0, 0, 1, 1))])
    return lambda x, _: 1 + int(np.hypot(x[0], x[1]) > 1.9)


def questions() -> Iterator[tuple]:
    """Yield a title, a problem, its goal with the exact value, a tolerance and a degree."""

    def gap(kind: str, model: dict, **options: bool) -> hdg.Problem:
        return hdg.Problem(**model, dirichlet={1: 0, 2: 1}, shapes=shapes_of(kind, 2), **options)

    rings, shell = 2 * np.pi / np.log(2), 8 * np.pi
    yield "Circles", gap("disc", layers("disc", [1, 2], 0.8)), FLUX, rings, 1e-8, 4
    value = 2 * np.pi / np.arccosh(4.75 / 4)
    yield "Circles off centre", gap("disc", meshed(eccentric, 2, 0.6)), FLUX, value, 1e-8, 4
    yield "Spheres", gap("ball", layers("ball", [1, 2], 2 / 3)), FLUX, shell, 1e-3, 4
    yield (
        "Pipe wall",
        gap("pipe", layers("pipe", [1, 2], 2 / 3, length=2)),
        FLUX,
        2 * rings,
        1e-3,
        3,
    )
    half = gap("disc", layers("disc", [1, 2], 0.8, half=True), axisymmetric=True)
    yield "Spheres by revolution", half, FLUX, shell, 1e-8, 4
    x = ufl.SpatialCoordinate(msh := layers("disc", [1, 2], 0.8, 2)["mesh"])
    u = ufl.exp(x[0]) * ufl.cos(x[1])
    value = COMM.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx(degree=30))))
    yield (
        "∫ eˣ cos y on order 2",
        hdg.Problem(msh, dirichlet=u, shapes={}),
        hdg.Integral(),
        value,
        1e-7,
        4,
    )
    zeros = special.jn_zeros(0, 20000)
    value = np.pi / 8 - np.sum(8 * np.pi * np.tanh(zeros / 2) / zeros**5)
    rod = hdg.Problem(mesh.create_unit_square(COMM, 2, 2), source=1.0, axisymmetric=True)
    yield "∫u of a heated cylinder", rod, hdg.Integral(), value, 1e-9, 4


def outputs() -> Iterator[dict[str, object]]:
    """Yield a row for each question."""
    for title, problem, goal, value, tol, degree in questions():
        start, result = (
            time.perf_counter(),
            hdg.adapt(problem, hdg.Primal(degree), goal=goal, tol=tol, progress=False),
        )
        holds = all(abs(step.value - value) <= step.half_width for step in result.history)
        yield {
            "Output": title,
            "k": degree,
            "First cells": result.history[0].cells,
            "Steps": len(result.history),
            "Unknowns": f"{result.history[-1].dofs:,}",
            "Interval": str(result.enclosure).partition(" (")[0],
            "Exact": f"{value:.12g}",
            "Seconds": f"{time.perf_counter() - start:.1f}",
            "Proven and right": "yes"
            if holds and result.converged and result.enclosure.proven
            else "NO",
        }


def bent(dim: int, n: int, share: float) -> mesh.Mesh:
    """Return the unit box in cells of order 2, of which a share at x₀ = 0 is curved."""
    msh = compat.with_degree(create_box(dim, n), 2)
    x = msh.geometry.x
    x[:, 0] -= 0.5 * np.square((share - x[:, 0]).clip(0)) * (1 + np.sin(3 * x[:, 1]))
    return msh


def seconds(msh: mesh.Mesh, scheme: hdg.Primal | hdg.Mixed) -> float:
    """Return the time from mesh to bound."""
    start = time.perf_counter()
    if not hdg.estimate(hdg.solve(hdg.Problem(msh, source=1.0, shapes={}), scheme)).proven:
        raise RuntimeError("The bound is not proven.")
    return time.perf_counter() - start


def cost() -> Iterator[dict[str, object]]:
    """Yield the best times over that of the same mesh of order 1."""
    for dim, n, name, degree in [
        (2, 160, "primal", 1),
        (2, 100, "primal", 2),
        (2, 60, "primal", 4),
        (2, 100, "mixed_single", 1),
        (3, 20, "primal", 1),
        (3, 10, "primal", 3),
        (3, 10, "mixed_uniform", 1),
    ]:
        meshes = [create_box(dim, n), bent(dim, n, 0), bent(dim, n, 0.1)]
        scheme = hdg.gallery.SCHEMES[name](degree)
        plain, *times = np.min([[seconds(msh, scheme) for msh in meshes] for _ in range(3)], axis=0)
        none, tenth = (f"{t / plain:.2f}" for t in times)
        yield {"Case": label(dim, n, name, degree), "None curved": none, "A tenth curved": tenth}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["outputs", "cost"])
    rows = list({"outputs": outputs, "cost": cost}[parser.parse_args().table]())
    if COMM.rank == 0:
        print_table("Round shapes", rows)
    sys.exit(any("NO" in row.values() for row in rows))
