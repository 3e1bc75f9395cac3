"""Time a default `adapt` on an engineer's jobs, each against a peer or against an easier job.

    python benchmarks/engineering_jobs.py [peers] [meshes] [points] [sharp]

Run it without mpirun, and with nothing else on the machine.
"""

import argparse
import json
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jobs
import numpy as np
from dolfinx import mesh
from harness import HERE, launch, print_table
from plain_dolfinx import timed

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import compat

Row = dict[str, object]

# Each job, and the same for the peer. Its regions are named by their tags.
PEERS: dict[str, tuple[Callable[[], jobs.Job], dict[str, Any]]] = {
    "A point in the cube": (
        partial(jobs.points, 3, 1),
        {"a": {"0": 1}, "f": {"0": 1}, "c": {}, "g": {}, "point": [0.3, 0.4, 0.55]}
        | {"value": 0.0474331, "tol": 1e-5},
    ),
    "ISO 10211, case 4": (
        partial(jobs.standard, 4),
        {"a": {"1": 0.1, "2": 50}, "f": {}, "c": {"1|2": 10}, "g": {"2": 10}, "flows": {"2": 0.54}}
        | {"point": [0.5, 0, 0.5], "value": 0.8041, "tol": 1e-3},
    ),
    "The shell, held": (
        partial(jobs.shell, None),
        {"body": "shell", "film": None, "value": 8 * np.pi, "tol": 1e-3},
    ),
    "The shell, cooled": (
        partial(jobs.shell, 3),
        {"body": "shell", "film": 3, "value": 48 * np.pi / 7, "tol": 1e-3},
    ),
    "A filleted block": (jobs.block, {"body": "block", "film": 1, "value": 11.4643, "tol": 0.0114}),
    "A die on a sink": (
        jobs.die,
        {"a": dict(enumerate(jobs.STACK.values(), 1)), "f": {"1": 6e8}, "c": {"1": 50}}
        | {"g": {"1": 1250}, "point": [0, 0, 0], "value": 65.423, "tol": 0.1},
    ),
}


def proven(create: Callable[[], jobs.Job], repeats: int = 2) -> tuple[float, hdg.Result]:
    """Return the least seconds for a job, and its result. The first run may have to compile."""
    runs = [timed(partial(hdg.adapt, **create(), progress=False)) for _ in range(repeats)]
    if not runs[-1][1].converged:
        raise RuntimeError(f"The run gave {runs[-1][1]}")
    return min(seconds for seconds, _ in runs), runs[-1][1]


def arrays(problem: hdg.Problem) -> dict[str, np.ndarray]:
    """Return a problem's mesh as the peer takes it."""
    msh, found = problem.mesh, {}
    if problem.cell_tags is not None:
        facets = problem.facet_tags.indices[kept := problem.facet_tags.values > 0]
        found["regions"] = problem.cell_tags.values
        found["sides"] = np.c_[
            mesh.entities_to_geometry(msh, 2, facets), problem.facet_tags.values[kept]
        ]
    return found | {"points": msh.geometry.x, "cells": compat.geometry_nodes(msh)}


def peers() -> Iterator[Row]:
    """Our time over NGSolve's."""
    for name, (create, job) in PEERS.items():
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder) / "job.json", Path(folder) / "mesh.npz"][: 1 + ("point" in job)]
            paths[0].write_text(json.dumps(job))
            for path in paths[1:]:
                np.savez(path, **arrays(create()["problem"]))
            other, degree = json.loads(launch(HERE / "ngsolve_jobs.py", *paths))
        seconds, result = proven(create)
        yield {
            "Job": name,
            "Its best degree": degree,
            "NGSolve, s": f"{other:.3g}",
            "Unknowns": f"{result.history[-1].dofs:,}",
            "Ours, s": f"{seconds:.3g}",
            "Ratio": f"{seconds / other:.3g}",
        }


def _compared(name: str, easy: float, hard: float, *titles: str) -> Row:
    return {
        "Job": name,
        titles[0]: f"{easy:.3g}",
        titles[1]: f"{hard:.3g}",
        "Ratio": f"{hard / easy:.3g}",
    }


def meshes() -> Iterator[Row]:
    """A first mesh with no size field, over one with."""
    for create in (jobs.traces, jobs.cables, jobs.toroid, jobs.probe):
        times = (proven(partial(create, has_field))[0] for has_field in (True, False))
        yield _compared(create.__name__.title(), *times, "With, s", "Without, s")


def points() -> Iterator[Row]:
    """100 points, over one."""
    for dim in (2, 3):
        times = (
            proven(partial(jobs.points, dim, 1))[0],
            proven(partial(jobs.points, dim, 100), 1)[0],
        )
        yield _compared(f"{dim}D", *times, "One, s", "100, s")


def sharp() -> Iterator[Row]:
    """The sharp estimate on the shell's curved cells, over the default one."""
    for degree in (1, 2, 3, 4):
        solution = hdg.solve(jobs.shell(3)["problem"], hdg.Primal(degree))
        calls = [partial(hdg.estimate, solution, sharp=flag) for flag in (False, True)]
        times = (min(timed(call)[0] for _ in range(2)) for call in calls)
        yield _compared(f"`Primal({degree})`", *times, "Default, s", "Sharp, s")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (peers, meshes, points, sharp)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", choices=list(tables), help="the default is all")
    for table in (tables[name] for name in parser.parse_args().tables or tables):
        print_table(table.__doc__, table())
