"""The input of gmsh_file.py: its command line, its sample, and a careful reader of .msh files."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import gmsh
from console import Parser, positive
from dolfinx.io.gmsh import MeshData, model_to_mesh

from dolfinx_hdg_apost import Circle, Cylinder, Sphere

COMM = MPI.COMM_WORLD
MATERIALS = {"coefficient": "a, for every material (default: 1)", "source": "f (default: 0)"}
CONDITIONS = {"dirichlet": "u = g", "neumann": "σ·n = g", "robin": "σ·n + c u = g"}
SHAPES = {"circle": Circle(), "sphere": Sphere(), "cylinder": Cylinder()}
SAMPLE = {
    "shapes": [("channel", Circle())],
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


def shape(text: str) -> tuple[str, Circle | Sphere | Cylinder]:
    """Return the two sides of GROUP=SHAPE."""
    group, _, name = text.rpartition("=")
    if not group or name not in SHAPES:
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}. Give GROUP=SHAPE, with one of {', '.join(SHAPES)}."
        )
    return group, SHAPES[name]


def settings(doc: str, **defaults: Any) -> argparse.Namespace:
    """Return what `console.settings` does, and the file and its data. Collective.

    `sample` says whether `file` has yet to be made. `given` maps arguments of `hdg.Problem` to
    pairs of a group and its value. `tol` is None unless the command line has it.
    """
    parser = Parser(doc, **defaults)
    parser.add_argument("file", nargs="?", type=Path, help="a .msh file (default: the sample)")
    for name, meaning in (MATERIALS | CONDITIONS).items():
        form = "GROUP=C,G" if name == "robin" else "GROUP=VALUE"
        parser.add_argument(
            f"--{name}", nargs="+", action="extend", type=assignment, metavar=form, help=meaning
        )
    parser.add_argument(
        "--shapes",
        nargs="+",
        action="extend",
        type=shape,
        metavar="GROUP=SHAPE",
        help="round facets",
    )
    parser.add_argument(
        "--tol", type=positive, help="energy error to reach (default: 2%% of the first bound)"
    )
    options = parser.settings()
    options.sample = options.file is None
    given = {
        name: pairs
        for name in [*MATERIALS, *CONDITIONS, "shapes"]
        if (pairs := getattr(options, name))
    }
    if options.sample:
        options.file = options.out / "sample.msh"
        own_boundary = given.keys() & CONDITIONS
        given = {k: v for k, v in SAMPLE.items() if k not in CONDITIONS or not own_boundary} | given
    options.given = given
    return options


def write_sample(path: Path) -> None:
    """Mesh the sample with Gmsh, and write it to a file."""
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
    gmsh.write(str(path))
    gmsh.clear()


def read(path: Path, *, sample: bool) -> MeshData:
    """Read a file on rank 0 and distribute its mesh. Collective.

    `dolfinx.io.gmsh.read_from_msh` does the same, but fails on rank 0 alone if the file is bad.
    """
    failure = None
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        if COMM.rank == 0:
            try:
                if sample:
                    write_sample(path)
                # Gmsh would run any other kind of text as a script.
                with path.open("rb") as file:
                    if file.read(1) != b"$":
                        raise ValueError("it is not in Gmsh's MSH format")
                gmsh.merge(str(path))
                if not gmsh.model.getPhysicalGroups(2) + gmsh.model.getPhysicalGroups(3):
                    raise ValueError("it has no physical surface or volume")
            except Exception as error:  # Gmsh raises no narrower type.
                failure = str(error)
        if failure := COMM.bcast(failure):
            raise ValueError(f"cannot read {path}: {failure}. Give a .msh file with tagged cells.")
        return model_to_mesh(gmsh.model, COMM, 0)
    finally:
        gmsh.finalize()


def by_tag(option: str, pairs: Sequence[tuple[str, Any]], data: MeshData) -> dict[int, Any]:
    """Return an option's values by tag, with physical names looked up."""
    dim = data.mesh.topology.dim - (option not in MATERIALS)
    names = {name: group.tag for name, group in data.physical_groups.items() if group.dim == dim}
    result = {}
    for group, value in pairs:
        if group not in names and not group.isdecimal():
            known = ", ".join(f"{name} ({tag})" for name, tag in names.items() if name)
            raise ValueError(
                f"--{option} names {group!r}, but the file's named groups of dimension {dim} are: "
                f"{known or 'none'}. Give one of those, or a physical number."
            )
        if (len(value) if isinstance(value, tuple) else 1) != (2 if option == "robin" else 1):
            form = "two numbers, as GROUP=C,G" if option == "robin" else "one number"
            raise ValueError(f"--{option} has {value} for {group!r}. Give {form}.")
        tag = names[group] if group in names else int(group)
        if tag in result:
            raise ValueError(f"--{option} names {group!r} twice. Give it one value.")
        result[tag] = value
    return result
