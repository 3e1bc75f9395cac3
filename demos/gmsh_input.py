"""The input of gmsh_file.py: its command line and its sample."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import gmsh
from console import Parser, positive

COMM = MPI.COMM_WORLD
MATERIALS = {"coefficient": "a, for every material (default: 1)", "source": "f (default: 0)"}
CONDITIONS = {"dirichlet": "u = g", "neumann": "σ·n = g", "robin": "σ·n + c u = g"}
SAMPLE = {
    "coefficient": [("plate", 1.0), ("chip", 20.0)],
    "source": [("chip", 100.0)],
    "dirichlet": [("base", 0.0)],
    "robin": [("channel", (10.0, 0.0)), ("air", (0.5, 1.0))],
}


def assignment(text: str) -> tuple[str, float | tuple[float, ...]]:
    """Return the two sides of GROUP=VALUE or GROUP=C,G."""
    group, _, right = text.rpartition("=")
    try:
        values = tuple(map(float, right.split(",")))
    except ValueError:
        values = (math.nan,)
    if not group or not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}. Give GROUP=NUMBER, or GROUP=C,G for --robin."
        )
    return group, values if len(values) > 1 else values[0]


def settings(doc: str, **defaults: Any) -> argparse.Namespace:
    """Return what `console.settings` does, and the file and its data. Collective.

    `sample` says whether `file` has yet to be made. `given` maps arguments of `hdg.Problem` to
    pairs of a group and its value. `tol` is None unless the command line has it.
    """
    parser = Parser(doc, **defaults)
    parser.add_argument(
        "file", nargs="?", type=Path, help="a drawing or a mesh (default: the sample)"
    )
    for name, meaning in (MATERIALS | CONDITIONS).items():
        form = "GROUP=C,G" if name == "robin" else "GROUP=VALUE"
        parser.add_argument(
            f"--{name}", nargs="+", action="extend", type=assignment, metavar=form, help=meaning
        )
    parser.add_argument(
        "--tol", type=positive, help="energy error to reach (default: 2%% of the first bound)"
    )
    options = parser.settings()
    options.sample = options.file is None
    given = {name: pairs for name in [*MATERIALS, *CONDITIONS] if (pairs := getattr(options, name))}
    if options.sample:
        options.file = options.out / "sample.msh"
        own_boundary = given.keys() & CONDITIONS
        given = {k: v for k, v in SAMPLE.items() if k not in CONDITIONS or not own_boundary} | given
    options.given = given
    return options


def _draw_sample() -> None:
    model, occ = gmsh.model, gmsh.model.occ
    outline, hole = occ.addRectangle(0, 0, 0, 2, 1), occ.addDisk(1.5, 0.5, 0, 0.2, 0.2)
    plate, _ = occ.cut([(2, outline)], [(2, hole)])
    _, (_, [(_, chip)]) = occ.fragment(plate, [(2, occ.addRectangle(0.4, 0.4, 0, 0.5, 0.3))])
    occ.synchronize()

    def within(dim: int, x0: float, y0: float, x1: float, y1: float) -> set[int]:
        return {tag for _, tag in model.getEntitiesInBoundingBox(x0, y0, -1, x1, y1, 1, dim)}

    for dim, name, tags in [
        (2, "plate", within(2, -1, -1, 3, 2) - {chip}),
        (2, "chip", {chip}),
        (1, "base", within(1, -0.1, -0.1, 2.1, 0.1)),
        (1, "channel", within(1, 1.2, 0.2, 1.8, 0.8)),
        (1, "air", within(1, -0.1, 0.9, 2.1, 1.1)),
    ]:
        model.addPhysicalGroup(dim, sorted(tags), name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.12)
    model.mesh.generate(2)


def write_sample(path: Path) -> None:
    """Mesh the sample with Gmsh, and write it to a file. Collective."""
    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        _draw_sample()
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.barrier()


def by_group(option: str, pairs: Sequence[tuple[str, Any]]) -> dict[int | str, Any]:
    """Return an option's values by the name or the number of their group."""
    result: dict[int | str, Any] = {}
    for group, value in pairs:
        if (len(value) if isinstance(value, tuple) else 1) != (2 if option == "robin" else 1):
            form = "two numbers, as GROUP=C,G" if option == "robin" else "one number"
            raise ValueError(f"--{option} has {value} for {group!r}. Give {form}.")
        if (key := int(group) if group.isdecimal() else group) in result:
            raise ValueError(f"--{option} names {group!r} twice. Give it one value.")
        result[key] = value
    return result
