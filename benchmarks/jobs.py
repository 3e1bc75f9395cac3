"""An engineer's jobs, each as the arguments of `adapt`. Lengths are in metres."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx_case import create_box
from drawn_models import drawn, filleted_block
from round_models import layers, meshed, sample, shapes_of

import dolfinx_hdg_apost as hdg

COMM = MPI.COMM_WORLD
Job = dict[str, Any]


def points(dim: int, count: int) -> Job:
    """Return u at (0.3, 0.4, 0.55) and at drawn points, for f = 1 on the unit square or cube."""
    places = np.vstack([[0.3, 0.4, 0.55], np.random.default_rng(0).uniform(0.05, 0.95, (99, 3))])
    goals = {str(i): hdg.PointValue(x[:dim]) for i, x in enumerate(places[:count])}
    problem = hdg.Problem(create_box(dim, 2), source=1.0)
    return {"problem": problem, "goal": goals, "tol": 1e-5 if dim == 3 else 1e-7}


def standard(case: int) -> Job:
    """Return all outputs of case 3 or 4 of ISO 10211."""
    found = hdg.gallery.iso_10211(COMM, case)
    tol = {name: 1e-3 if case == 4 else 0.02 if "corner" in name else 0.05 for name in found.goals}
    return {"problem": found.problem, "goal": found.goals, "tol": tol}


def shell(film: float | None) -> Job:
    """Return the flux between spheres of the radii 1 and 2, of which the outer may be cooled."""
    given = (
        {"dirichlet": {1: 1.0}, "robin": {2: (film, 0.0)}} if film else {"dirichlet": {1: 1, 2: 0}}
    )
    problem = hdg.Problem(**layers("ball", [1, 2], 0.7), shapes=shapes_of("ball", 2), **given)
    return {"problem": problem, "goal": hdg.BoundaryFlux(1), "tol": 1e-3}


def block() -> Job:
    """Return the flow from the two hot holes of a filleted block to its cooled skin."""

    def build(occ: Any) -> None:
        filleted_block(occ)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(
            2, [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(0.5, 1, -1, 3.5, 2, 2, 2)], 1
        )

    problem = hdg.Problem(drawn(build)[0], dirichlet={1: 1.0}, robin={hdg.REST: (1.0, 0.0)})
    return {"problem": problem, "goal": hdg.BoundaryFlux(1), "rtol": 1e-3}


def _graded(build: Callable, is_wanted: bool, least: float, most: float) -> Callable:
    """Return a model whose cells grow with the distance from the surfaces with tags from 10 on."""

    def with_field(occ: Any) -> Callable:
        tag_of = build(occ)
        occ.synchronize()
        field, dim = gmsh.model.mesh.field, gmsh.model.getDimension() - 1
        small = [e for _, e in gmsh.model.getEntities(dim) if tag_of(*sample(dim, e)) >= 10]
        field.setNumbers(field.add("Distance", 1), ["CurvesList", "SurfacesList"][dim - 1], small)
        field.setString(field.add("MathEval", 2), "F", f"min({least} + 0.5 * F1, {most})")
        field.setAsBackgroundMesh(2)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        return tag_of

    return with_field if is_wanted else build


def traces(has_field: bool) -> Job:
    """Return a column of the capacitance matrix of three traces in a wide, grounded box."""

    def build(occ: Any) -> Callable:
        parts = [(2, occ.addRectangle(-100, y, 0, 200, t)) for y, t in ((0, 0.2), (0.2, 99.8))]
        holes = [(2, occ.addRectangle(x - 0.1, 0.2, 0, 0.2, 0.035)) for x in (-0.4, 0, 0.4)]
        occ.fragment(occ.cut(parts, holes)[0], [])
        return tag_of

    def tag_of(x: np.ndarray, _: bool) -> int:
        trace = round(x[0] / 0.4)
        if abs(trace) < 2 and abs(x[0] - 0.4 * trace) < 0.101 and 0.1 < x[1] < 0.3:
            return 11 + trace
        return int(abs(x[0]) > 99.9 or abs(x[1] - 50) > 49.9)

    model = meshed(_graded(build, has_field, 0.05, 25), 2, (0, 25))
    problem = hdg.Problem(
        **model, coefficient={1: 4.4, 2: 1.0}, dirichlet={1: 0, 10: 1, 11: 0, 12: 0}
    )
    return {
        "problem": problem,
        "goal": {str(i): hdg.BoundaryFlux(i) for i in (10, 11, 12)},
        "tol": 1e-4,
    }


def cables(has_field: bool) -> Job:
    """Return the heat that three cables at 70 K give off, 1 m deep in 200 m of soil."""

    def build(occ: Any) -> Callable:
        holes = [(2, occ.addDisk(x, -1, 0, 0.04, 0.04)) for x in (-0.25, 0, 0.25)]
        occ.cut([(2, occ.addRectangle(-100, -100, 0, 200, 100))], holes)
        return lambda x, is_flat: 1 if is_flat else 11 + round(x[0] / 0.25)

    model, hot = meshed(_graded(build, has_field, 0.03, 25), 2, (0, 25)), (10, 11, 12)
    shapes = {tag: hdg.Circle() for tag in hot}
    problem = hdg.Problem(**model, dirichlet={1: 0, hot: 70}, shapes=shapes)
    return {"problem": problem, "goal": hdg.BoundaryFlux(11), "rtol": 1e-5}


def toroid(has_field: bool) -> Job:
    """Return the capacitance of a ring in a can of 30 times its size, as a body of revolution."""

    def build(occ: Any) -> Callable:
        occ.cut([(2, occ.addRectangle(0, -30, 0, 30, 60))], [(2, occ.addDisk(1, 0, 0, 0.25, 0.25))])
        return lambda x, is_flat: int(x[0] > 0) if is_flat else 10

    model, shapes = meshed(_graded(build, has_field, 0.15, 8), 2, (0, 8)), {10: hdg.Circle()}
    problem = hdg.Problem(**model, dirichlet={1: 0, 10: 1}, shapes=shapes, axisymmetric=True)
    return {"problem": problem, "goal": hdg.BoundaryFlux(10), "rtol": 1e-6}


def probe(has_field: bool) -> Job:
    """Return the capacitance of a ball of radius 1, at a height of 3 in a grounded box of 200."""

    def build(occ: Any) -> Callable:
        occ.cut([(3, occ.addBox(-100, -100, -3, 200, 200, 100))], [(3, occ.addSphere(0, 0, 0, 1))])
        return lambda _, is_flat: 1 if is_flat else 10

    model = meshed(_graded(build, has_field, 0.7, 50), 3, (0, 50))
    problem = hdg.Problem(**model, dirichlet={1: 0, 10: 1}, shapes={10: hdg.Sphere()})
    return {"problem": problem, "goal": hdg.BoundaryFlux(10), "rtol": 1e-3}


# The height of each part's top, in mm, and its conductivity: die, paste, spreader and sink.
STACK = {0.5: 150.0, 0.525: 3.0, 2.525: 400.0, 26.525: 200.0}


def die() -> Job:
    """Return the temperature of a die of 30 W, on paste, a spreader and a sink with eight fins."""

    def build(occ: Any) -> Callable:
        def slab(width: float, low: float, high: float) -> tuple[int, int]:
            return 3, occ.addBox(-width / 2, -width / 2, low, width, width, high - low)

        fins = [(3, occ.addBox(x, -25, 6.525, 1.5, 50, 20)) for x in np.linspace(-25, 23.5, 8)]
        sink = occ.fuse([slab(50, 2.525, 6.525)], fins)[0]
        occ.fragment([slab(10, 0, 0.5), slab(10, 0.5, 0.525), slab(30, 0.525, 2.525)], sink)
        return lambda x, _: int(x[2] > 6.5)

    model = meshed(build, 3, (0, 1e22))
    model["mesh"].geometry.x[:] *= 1e-3
    problem = hdg.Problem(
        **model,
        coefficient=dict(enumerate(STACK.values(), 1)),
        source={1: 30 / 50e-9},
        robin={1: (50.0, 50.0 * 25)},
        neumann={hdg.REST: 0},
    )
    return {"problem": problem, "goal": hdg.PointValue((0, 0, 0)), "tol": 0.1}
