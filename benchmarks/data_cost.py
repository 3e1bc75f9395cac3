"""Show what each kind of data costs from mesh to bound, against constants on the same mesh.

    python benchmarks/data_cost.py [--repeats 3]

Run it without mpirun, and with nothing else on the machine.
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx_case import create_box
from harness import print_table
from scipy.interpolate import CubicSpline

import dolfinx_hdg_apost as hdg

MESHES = [(2, 16), (2, 128), (3, 4), (3, 12)]
SPLINE = CubicSpline(np.linspace(0, 1, 9), np.sin(np.arange(9.0) / 3))


def wave(x: np.ndarray) -> np.ndarray:
    """Return a smooth function with values in [1, 3]."""
    return 2 + np.sin(np.pi * x[0]) * np.cos(2 * x[1] + x[2])


def kinds(msh: mesh.Mesh) -> dict[str, dict[str, Any]]:
    """Return the data of each kind that differ from a = f = 1 and u = 0."""
    x, function = ufl.SpatialCoordinate(msh), fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    function.interpolate(wave)
    return {
        "Constants": {},
        "Polynomial source": {"source": 1 + x[0] * x[1]},
        "Source in a Function": {"source": function},
        "Polynomial coefficient": {"coefficient": 1 + x[0] * x[1]},
        "Smooth source": {"source": wave},
        "Smooth source, UFL": {"source": ufl.exp(x[0] * x[1])},
        "Smooth Dirichlet data": {"dirichlet": wave},
        "Smooth coefficient": {"coefficient": wave},
        "Step source": {"source": lambda x: 1.0 * (x[0] + 0.3 * x[1] < 0.47)},
        "Disc or cylinder source": {"source": lambda x: 1.0 * (np.hypot(x[0], x[1]) < 0.47)},
        "Spline source": {"source": lambda x: SPLINE(x[0])},
        "Smooth source, sampled": {"source": lambda x: wave(np.array(x.tolist()))},
    }


def seconds(msh: mesh.Mesh, name: str) -> float:
    """Return the time from mesh to bound for one kind of data."""
    data, start = {"source": 1.0} | kinds(msh)[name], time.perf_counter()
    estimate = hdg.estimate(hdg.solve(hdg.Problem(msh, **data), hdg.Primal(2)))
    if estimate.status != ("estimated" if name.endswith("sampled") else "proven"):
        raise RuntimeError(f"{name} gave {estimate}")
    return time.perf_counter() - start


def rows(repeats: int) -> Iterator[dict[str, object]]:
    """Yield the ratios of the best times. Constants are timed anew beside each kind."""
    meshes = {f"{dim}D, N = {n}": create_box(dim, n) for dim, n in MESHES}
    for name in list(kinds(create_box(2, 1)))[1:]:
        row: dict[str, object] = {"Data": name}
        for label, msh in meshes.items():
            times = [[seconds(msh, kind) for kind in ("Constants", name)] for _ in range(repeats)]
            constant, other = np.min(times, axis=0)
            row[label] = f"{other / constant:.2f}"
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3, help="how often to time each case")
    print_table("Time over that for constants, with Primal(2)", rows(parser.parse_args().repeats))
