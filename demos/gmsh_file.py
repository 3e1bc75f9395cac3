r"""Bound the error on your own Gmsh mesh, and refine until the bound is small.

The file holds triangles or tetrahedra, with physical groups for materials and boundaries. A
GROUP is a physical name or number. Boundaries that no option names are insulated; with no
boundary option at all, u = 0 on the whole boundary.

    python demos/gmsh_file.py part.msh --coefficient steel=50 copper=400 --source copper=1e3 \
        --dirichlet base=20 --neumann 7=5 --robin skin=10,200

With no file it makes a sample: a plate (`plate`) with a heated insert (`chip`), a cooling
channel (`channel`) and the sides `base` and `air`. Options replace the sample's data.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import gmsh
from console import Parser, create_panels, positive, save, say
from dolfinx.io.gmsh import MeshData, model_to_mesh

import dolfinx_hdg_apost as hdg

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


def create_parser() -> Parser:
    """Return the parser, with an option for each argument of `hdg.Problem`."""
    parser = Parser(__doc__, max_dofs=500_000)
    parser.add_argument("file", nargs="?", type=Path, help="a .msh file (default: the sample)")
    for name, meaning in (MATERIALS | CONDITIONS).items():
        form = "GROUP=C,G" if name == "robin" else "GROUP=VALUE"
        parser.add_argument(
            f"--{name}", nargs="+", action="extend", type=assignment, metavar=form, help=meaning
        )
    parser.add_argument(
        "--tol", type=positive, help="energy error to reach (default: 2%% of the first bound)"
    )
    return parser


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
    dim = data.mesh.topology.dim - (option in CONDITIONS)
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


def main(argv: Sequence[str] | None = None) -> hdg.Result:
    """Run the demo, and return the result of the adaptive loop. Collective."""
    parser = create_parser()
    options = parser.parse_args(argv)
    scheme = parser.scheme(options.scheme, options.degree)
    parser.create_folder(options.out)
    sample = options.file is None
    given = {name: pairs for name in MATERIALS | CONDITIONS if (pairs := getattr(options, name))}
    if sample:
        own_boundary = given.keys() & CONDITIONS
        given = {k: v for k, v in SAMPLE.items() if k in MATERIALS or not own_boundary} | given

    try:
        # The reader's mesh and tags go in as they come, even a planar mesh with three
        # coordinates. Each datum is a dict from tag to value.
        data = read(options.file or options.out / "sample.msh", sample=sample)
        arguments = {name: by_tag(name, pairs, data) for name, pairs in given.items()}
        # A dict for `dirichlet`, even an empty one, leaves the unnamed facets insulated.
        if arguments.keys() & CONDITIONS:
            arguments.setdefault("dirichlet", {})
        problem = hdg.Problem(
            data.mesh, cell_tags=data.cell_tags, facet_tags=data.facet_tags, **arguments
        )

        # One solve and one estimate give the bound on the file's own mesh.
        first = hdg.estimate(hdg.solve(problem, scheme))
    except (ValueError, RuntimeError) as error:
        parser.error(str(error))

    # Refinement carries the materials and boundaries along. It never moves the boundary, so the
    # bound refers to the polygon or polyhedron that the file describes.
    tol = options.tol or first.bound / 50 or math.inf
    result = hdg.adapt(problem, scheme, tol=tol, max_dofs=options.max_dofs, progress=True)
    say(f"\n{result.reason}\n{result.estimate}")

    last = result.solution
    figure, (left, right) = create_panels(2)
    hdg.plot.mesh(data.mesh, ax=left).set_title("the file's mesh")
    hdg.plot.mesh(last.problem.mesh, last.u, ax=right).set_title("u on the last mesh")
    save(figure, options.out / "gmsh_file.png")
    say(f"The figure is {options.out / 'gmsh_file.png'}")
    return result


if __name__ == "__main__":
    main()
