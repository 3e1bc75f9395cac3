"""Models from files: each format, and files that are damaged."""

import re

import drawn_models as bodies
import gmsh
import numpy as np
import pytest
from drawn_models import drawing
from ranks import raises_everywhere
from support import COMM

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel
GEO = """// A wire of four arcs, in Gmsh's own kernel.
Point(1) = {0, 0, 0};
For i In {0:3}
  Point(2 + i) = {0.1 * Cos(i * Pi / 2), 0.1 * Sin(i * Pi / 2), 0};
  Point(6 + i) = {Cos(i * Pi / 2), Sin(i * Pi / 2), 0};
EndFor
For i In {0:3}
  Circle(1 + i) = {2 + i, 1, 2 + (i + 1) % 4};
  Circle(5 + i) = {6 + i, 1, 6 + (i + 1) % 4};
EndFor
Curve Loop(1) = {5:8};
Curve Loop(2) = {1:4};
Plane Surface(1) = {1, 2};
Physical Curve("wire") = {1:4};
Physical Curve("rim") = {5:8};
Physical Curve("all") = {1:8};
Physical Surface("gap") = {1};
Physical Surface("air") = {1};
"""


def written(path, build, dim=0, **options):
    if COMM.rank == 0:
        with drawing(**options) as occ:
            build(occ)
            occ.synchronize()
            gmsh.model.mesh.generate(dim)
            gmsh.write(str(path))
    COMM.barrier()
    return path


def text_file(path, content):
    if COMM.rank == 0:
        path.write_bytes(content)
    COMM.barrier()
    return path


def answer(problem, goal, rtol=1e-6):
    return hdg.adapt(problem, goal=goal, rtol=rtol, max_dofs=60_000, progress=False).enclosure


def check_wire(path):
    problem = hdg.Problem(
        hdg.read_model(path, COMM), coefficient={"air": 2}, dirichlet={"wire": 1, "rim": 0}
    )
    found = answer(problem, hdg.Energy())
    assert found.proven and 4 * np.pi / np.log(10) in found


@pytest.mark.parametrize("ending", [b"\n", b"\r\n"])
def test_geo_file(shared_path, ending):
    check_wire(text_file(shared_path / "a wire.geo", GEO.encode().replace(b"\n", ending)))


@pytest.mark.long(but=2)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_msh_file_tells_a_coarse_circle_from_a_polygon(shared_path, version, binary, order):
    geo = text_file(shared_path / "wire.geo", GEO.encode())
    options = {"MshFileVersion": version, "Binary": binary, "ElementOrder": order}
    check_wire(written(shared_path / "wire.msh", lambda _: gmsh.merge(str(geo)), 2, **options))


def energy(path, **options):
    problem = hdg.Problem(hdg.read_model(path, COMM, **options), dirichlet=lambda x: x[0])
    return hdg.enclose(
        hdg.solve(problem, hdg.Primal(2 if problem.mesh.topology.dim == 3 else 4)), hdg.Energy()
    )


def heptagon(occ):
    points = [occ.addPoint(np.cos(t), np.sin(t), 0) for t in np.arange(7) * 2 * np.pi / 7]
    occ.addPlaneSurface([occ.addCurveLoop(list(map(occ.addLine, points, np.roll(points, 1))))])
    return 3.5 * np.sin(2 * np.pi / 7)


def measure_of(body):
    with drawing() as occ:
        return body(occ)


@pytest.mark.long(but=3)
@pytest.mark.parametrize(
    ("body", "size"),
    [
        (heptagon, 9),
        (bodies.rounded_rectangle, 0.7),
        (bodies.puck, 0.25),
        (bodies.ellipse, 0.3),
        (bodies.branch, 0.4),
        (bodies.mitred_block, 0.25),
        (bodies.frustum, 0.4),
    ],
)
def test_shapes_of_a_msh_file(shared_path, body, size):
    found = energy(
        written(shared_path / "body.msh", body, 3, MeshSizeMax=size, MeshSizeFromPoints=0)
    )
    assert found.proven and measure_of(body) in found and found.half_width < 2e-3


def in_a_group(body, dim):
    """Gmsh then saves the cells alone."""

    def build(occ):
        body(occ)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)])

    return build


@pytest.mark.parametrize(("body", "dim"), [(bodies.rounded_rectangle, 2), (bodies.cut_sphere, 3)])
def test_the_nodes_of_a_msh_file_tell_its_faces(shared_path, body, dim):
    found = energy(written(shared_path / "cells.msh", in_a_group(body, dim), dim))
    assert found.proven and bodies.drawn(body)[1] in found and found.half_width < 0.01


@pytest.mark.parametrize("size", [9, 0.3])
def test_arcs_of_a_msh_file_reach_the_axis(shared_path, size):
    def shell(occ):
        ring = occ.cut(*([(2, occ.addDisk(0, 0, 0, r, r))] for r in (5, 1)))[0]
        occ.intersect(ring, [(2, occ.addRectangle(0, -6, 0, 6, 12))])

    model = hdg.read_model(written(shared_path / "shell.msh", shell, 2, MeshSizeMax=size), COMM)
    problem = hdg.Problem(model, source=1.0, reaction=1.0, dirichlet={}, axisymmetric=True)
    found = answer(problem, hdg.Integral())
    assert found.proven and 4 / 3 * np.pi * 124 in found


def disc(occ):
    return occ.addDisk(0.5, 0.5, 1, 0.1, 0.1), 0.01 * np.pi


def ellipse(occ):
    return occ.addDisk(0.5, 0.5, 1, 0.1, 0.06), 0.006 * np.pi


def octagon(occ):
    turns = np.arange(8) * np.pi / 4
    p = [occ.addPoint(0.5 + np.cos(t) / 10, 0.5 + np.sin(t) / 10, 1) for t in turns]
    sides = [occ.addLine(p[i - 1], p[i]) for i in range(8)]
    return occ.addPlaneSurface([occ.addCurveLoop(sides)]), 0.02 * 2**0.5


@pytest.mark.parametrize(
    ("pad", "version", "order"), [(disc, 4.1, 2), (octagon, 4.1, 1), (ellipse, 2.2, 1)]
)
def test_a_pad_of_a_msh_file_is_not_taken_for_another(shared_path, pad, version, order):
    def build(occ):
        pieces = occ.fragment([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(2, pad(occ)[0])])[1]
        occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1])
        gmsh.model.addPhysicalGroup(2, [pieces[1][0][1]], name="pad")

    options = {"MshFileVersion": version, "ElementOrder": order, "MeshSizeMax": 0.4}
    model = hdg.read_model(written(shared_path / "pad.msh", build, 3, **options), COMM)
    problem = hdg.Problem(model, reaction=1.0, dirichlet={}, neumann={"pad": 1.0})
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.BoundaryFlux("pad"))
    with drawing() as occ:
        assert pad(occ)[1] in found if version > 4 else found.status == "estimated"


def test_a_group_with_a_curve_that_no_cell_touches_is_refused(shared_path):
    def build(occ):
        occ.addRectangle(0, 0, 0, 1, 1)
        wire = occ.addCircle(0.5, 0.5, 0, 0.1)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1])
        gmsh.model.addPhysicalGroup(1, [1, wire], name="ground")

    model = hdg.read_model(written(shared_path / "loose.msh", build, 2), COMM)
    with raises_everywhere(ValueError, "no cells touch all of Curve 5"):
        hdg.Problem(model, dirichlet={"ground": 0.0})


def test_one_curve_with_six_nodes_on_a_circle_is_no_plain_hexagon(shared_path):
    def build(occ):
        occ.addDisk(0, 0, 0, 1, 1)

    path = written(shared_path / "six.msh", build, 2, MinimumCirclePoints=6, MeshSizeMin=9)
    with raises_everywhere(ValueError, "a polygon may be meant"):
        energy(path)


@pytest.mark.parametrize("body", [bodies.spline, in_a_group(bodies.spline, 2)])
def test_a_spline_of_a_msh_file_is_estimated(shared_path, body):
    found = energy(written(shared_path / "body.msh", body, 2))
    assert found.status == "estimated" and "Curve 1 follows no known shape" in found.assumptions[0]


@pytest.mark.long(but=2)
@pytest.mark.parametrize("body", [bodies.rational_spline, bodies.puck, bodies.branch, bodies.lens])
@pytest.mark.parametrize("suffix", [".step", ".brep"])
def test_cad_file(shared_path, suffix, body):
    found, exact = energy(written(shared_path / f"body{suffix}", body), scale=2), measure_of(body)
    assert found.proven and exact * (8 if body in bodies.SOLID else 4) in found


def test_solids_of_a_step_file_are_glued_and_named(shared_path):
    def build(occ):
        occ.addCylinder(0, 0, 0, 0, 0, 10, 8)
        occ.addCylinder(0, 0, 10, 0, 0, 5, 8)

    text = written(path := shared_path / "rod.step", build).read_text()
    COMM.barrier()
    for number, name in enumerate(("steel", "copper"), 1):
        text = re.sub(rf"'Open CASCADE STEP translator [\d.]+ \d+\.{number}'", f"'{name}'", text)
    model = hdg.read_model(text_file(path, text.encode()), COMM, scale=1e-3)
    cold, hot = (lambda x, z=z: np.isclose(x[2], z) for z in (0, 0.015))
    problem = hdg.Problem(
        model, coefficient={"steel": 50, "copper": 400}, dirichlet={cold: 0, hot: 1}
    )
    found = answer(problem, hdg.BoundaryFlux(hot), 1e-4)
    assert found.proven and np.pi * 0.008**2 / (0.01 / 50 + 0.005 / 400) in found


@pytest.mark.long(but=2)
@pytest.mark.parametrize("share", [0, 0.5, 0.99])
@pytest.mark.parametrize("suffix", [".msh", ".step", ".brep"])
def test_a_cut_file_is_refused_by_name(shared_path, suffix, share):
    content = written(shared_path / f"whole{suffix}", bodies.frustum, 3).read_bytes()
    path = text_file(shared_path / f"cut{suffix}", content[: int(share * len(content))])
    with raises_everywhere(ValueError, f"cut{suffix} cannot be read"):
        hdg.read_model(path, COMM)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("typo.geo", GEO.replace("Plane Surface", "Plain Surface"), "syntax error"),
        ("empty.geo", "", "no curve, surface or solid"),
        ("noise.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\nx\n$EndNodes\n", ""),
    ],
)
def test_a_bad_file_is_refused_by_name(shared_path, name, content, cause):
    with raises_everywhere(ValueError, f"{name} cannot be read.*{cause}"):
        hdg.read_model(text_file(shared_path / name, content.encode()), COMM)


def test_bad_arguments(shared_path):
    with raises_everywhere(FileNotFoundError, "none.step"):
        hdg.read_model(shared_path / "none.step", COMM)
    with raises_everywhere(TypeError, "Give the path of a file, or gmsh.model"):
        hdg.read_model(3, COMM)
    with raises_everywhere(ValueError, "scale is 0"):
        hdg.read_model("a.step", COMM, scale=0)
    with raises_everywhere(ValueError, "gmsh.model cannot be read"):
        hdg.read_model(gmsh.model, COMM)
