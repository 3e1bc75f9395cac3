"""A model's intervals hold the values of the body that was drawn."""

import drawn_models as bodies
import gmsh
import numpy as np
import pytest
from drawn_models import drawing, drawn
from ranks import raises_everywhere
from support import COMM

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel


def measure(model, degree=2, **options):
    """The energy of u = x is the area or the volume."""
    problem = hdg.Problem(model, dirichlet=lambda x: x[0], **options)
    return hdg.enclose(hdg.solve(problem, hdg.Primal(degree)), hdg.Energy())


def check(found, exact, width):
    assert found.proven and exact in found and found.half_width < width * abs(exact), found


@pytest.mark.parametrize("body", bodies.PLANE)
def test_area(body):
    model, area = drawn(body)
    check(measure(model, 6), area, 1e-9)


@pytest.mark.long(but=3)
@pytest.mark.parametrize("body", bodies.SOLID[::-1])
def test_volume(body):
    model, volume = drawn(body)
    check(measure(model), volume, 3e-3)


def test_what_the_map_misses_is_in_the_interval(monkeypatch):
    monkeypatch.setitem(hdg.shapes._blending._HIGHEST, 3, 4)
    model, volume = drawn(bodies.frustum)
    found = measure(model, 4)
    check(found, volume, 5e-2)
    assert abs(found.value - volume) > 1e-7


@pytest.mark.parametrize(("centre", "radius"), [((5e5, 5e6), 0.01), ((1e3, 1e3), 0.001)])
def test_the_digits_that_a_far_wire_has_lost_are_counted(centre, radius):
    def build(occ):
        occ.cut(*([(2, occ.addDisk(*centre, 0, r, r))] for r in (2 * radius, radius)))

    problem = hdg.Problem(drawn(build)[0], dirichlet={2: 0.0, hdg.REST: 1.0})
    result = hdg.adapt(problem, goal=hdg.Energy(), rtol=1e-11)
    check(result.enclosure, 2 * np.pi / np.log(2), 1e-13 * centre[1] / radius)
    assert "round-off" in result.reason and len(result.history) < 6


def test_a_ball_far_along_its_axis():
    def build(occ):
        half = occ.addRectangle(0, 1e6 - 2, 0, 2, 4)
        occ.intersect([(2, occ.addDisk(0, 1e6, 0, 1, 1))], [(2, half)])

    problem = hdg.Problem(drawn(build)[0], source=6.0, axisymmetric=True)
    found = hdg.adapt(problem, goal=hdg.Integral(), rtol=1e-11).enclosure
    check(found, 8 * np.pi / 15, 1e-6)


@pytest.mark.parametrize("body", [bodies.ellipse, bodies.rational_spline])
def test_what_a_plane_map_misses_is_in_the_interval(monkeypatch, body):
    monkeypatch.setitem(hdg.shapes._blending._HIGHEST, 2, 4)
    model, area = drawn(body)
    check(measure(model, 6), area, 1e-1)


def test_a_point_that_the_rest_moves_to_a_vertex_is_not_proven_there():
    model = drawn(lambda occ: occ.addCone(0, 0, 0, 0, 0, 1, 1, 0.5))[0]
    problem = hdg.Problem(model, dirichlet=lambda x: x[1])
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.PointValue((1, 3.16e-9, 0)))
    assert 3.16e-9 in found or found.status == "estimated"


def test_a_coating_whose_first_facets_cross():
    def build(occ):
        occ.fragment([(3, occ.addSphere(0, 0, 0, r)) for r in (1, 1.05)], [])

    check(measure(drawn(build)[0], 1), 4 / 3 * np.pi * 1.05**3, 1e-1)


def test_a_refined_map_comes_closer():
    model, volume = drawn(bodies.frustum)
    problem = hdg.Problem(model, dirichlet=lambda x: x[0])
    first, second = (
        hdg.enclose(hdg.solve(p, hdg.Primal(3)), hdg.Energy()) for p in (problem, problem.refine())
    )
    check(second, volume, first.half_width / 10 / volume)


def test_source_film_and_point_in_a_cut_sphere():
    """u = 1 − r² has σ·n = −2 on the sphere and −0.8 on the plane."""
    model, volume = drawn(bodies.cut_sphere)
    data = {"source": 6.0, "robin": {1: (3.0, -2.0)}, "neumann": {hdg.REST: -0.8}}
    solution = hdg.solve(hdg.Problem(model, **data), hdg.Primal(3))
    goals = {"flux": hdg.BoundaryFlux(1), "in": hdg.PointValue((0, 0.6, -0.6))}
    found = hdg.enclose(solution, goals | {"on": hdg.PointValue((0, 0.6, -0.8))})
    check(found["flux"], 0.8 * np.pi * 0.84 - 6 * volume, 1e-3)
    check(found["in"], 0.28, 1e-2)
    assert found["on"].proven and 0 in found["on"] and found["on"].half_width < 0.5


@pytest.mark.parametrize("body", [bodies.ellipsoid, bodies.cone])
def test_a_face_that_is_not_exact_is_named_and_its_error_falls(body):
    model, volume = drawn(body)
    problem = hdg.Problem(model, dirichlet=lambda x: x[0])
    first, second = (
        hdg.enclose(hdg.solve(p, hdg.Primal(2)), hdg.Energy()) for p in (problem, problem.refine())
    )
    assert (
        second.status == "estimated"
        and "Surface 1 could not be made exact" in second.assumptions[0]
    )
    assert volume in second and second.half_width < first.half_width / 2


def test_a_disc_on_a_flat_face_is_round():
    def build(occ):
        pieces = occ.fragment(
            [(3, occ.addBox(0, 0, 0, 2, 2, 1))], [(2, occ.addDisk(1, 1, 1, 0.5, 0.3))]
        )
        occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [pieces[1][1][0][1]], name="spot")

    def base(x):
        return np.isclose(x[2], 0)

    problem = hdg.Problem(drawn(build)[0], dirichlet={base: 0}, neumann={"spot": 1.0})
    check(
        hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.BoundaryFlux(base)), -0.15 * np.pi, 1e-5
    )


def test_an_arc_of_one_edge_is_not_the_line_of_its_neighbours():
    radius = 0.2 / np.sin(0.2)

    def build(occ):
        corners = (0.5, 0.5), (1.5, 0.5), (1.5, 1.5), (1.2, 1.5), (0.8, 1.5), (0.5, 1.5)
        p, centre = (
            [occ.addPoint(*x, 1) for x in corners],
            occ.addPoint(1, 1.5 - 0.2 / np.tan(0.2), 1),
        )
        sides = [occ.addLine(p[i - 1], p[i]) for i in (5, 0, 1, 2, 3)]
        patch = occ.addPlaneSurface(
            [occ.addCurveLoop([*sides, occ.addCircleArc(p[3], centre, p[4])])]
        )
        occ.remove([(0, centre)])
        pieces = occ.fragment([(3, occ.addBox(0, 0, 0, 2, 2, 1))], [(2, patch)])[1]
        occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [pieces[1][0][1]], 1)

    held = {lambda x: np.isclose(x[2], 0): 0}
    problem = hdg.Problem(drawn(build)[0], dirichlet=held, neumann={1: 1.0})
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.BoundaryFlux(*held))
    check(found, -1 - radius**2 * (0.4 - np.sin(0.4)) / 2, 1e-5)


@pytest.mark.parametrize("kernel", ["geo", "occ"])
def test_a_swept_spline_with_a_small_bump_is_no_plane(kernel):
    with drawing():
        own = getattr(gmsh.model, kernel)
        p = [own.addPoint(1 + 0.002 * (i == 33), i / 59, 0) for i in range(60)]
        p += [own.addPoint(0, 1, 0), own.addPoint(0, 0, 0)]
        sides = [own.addBSpline(p[:60]), *map(own.addLine, p[59:], [*p[60:], p[0]])]
        own.extrude([(2, own.addPlaneSurface([own.addCurveLoop(sides)]))], 0, 0, 1)
        own.synchronize()
        assert measure(hdg.read_model(gmsh.model, COMM), 1).status == "estimated"


def test_a_point_just_under_a_face_is_not_proven_to_lie_on_it():
    data = {"source": 6.0, "dirichlet": {1: 0.0}, "neumann": {hdg.REST: -0.8}}
    solution = hdg.solve(hdg.Problem(drawn(bodies.cut_sphere)[0], **data), hdg.Primal(1))
    on, under = (hdg.PointValue(np.array([0, 0.6, -0.8]) * r) for r in (1, 1 - 1e-10))
    assert hdg.enclose(solution, on).proven and hdg.enclose(solution, under).status == "estimated"


def test_half_an_ellipse_revolves_into_a_spheroid():
    def build(occ):
        occ.intersect([(2, occ.addDisk(0, 0, 0, 2, 1))], [(2, occ.addRectangle(0, -2, 0, 3, 4))])

    problem = hdg.Problem(drawn(build)[0], source=1.0, axisymmetric=True)
    # u is (1 − r²/4 − z²)/3.
    result = hdg.adapt(problem, goal=hdg.Integral(), rtol=1e-7, progress=False)
    check(result.enclosure, 16 * np.pi / 3 * 0.4 / 3, 1.01e-7)


@pytest.mark.parametrize("kind", ["addSpline", "addBSpline", "addBezier", "addPolyline"])
def test_curves_of_gmshs_own_kernel(kind):
    with drawing():
        geo = gmsh.model.geo
        points = [geo.addPoint(*x, 0) for x in bodies.POLES]
        top = getattr(geo, kind)(points)
        geo.addPlaneSurface([geo.addCurveLoop([top, geo.addLine(points[-1], points[0])])])
        geo.synchronize()
        x, y, _ = gmsh.model.getValue(1, top, np.linspace(0, 1, 120_001)).reshape(-1, 3).T
        found = measure(hdg.read_model(gmsh.model, COMM), 5)
    assert found.proven and found.value == pytest.approx(
        (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2, 1e-8
    )


@pytest.mark.parametrize(("order", "quadrilaterals"), [(1, 0), (2, 0), (1, 1), (2, 1)])
def test_a_mesh_that_is_there_is_kept(order, quadrilaterals):
    with drawing(MeshSizeMax=0.6, SubdivisionAlgorithm=quadrilaterals) as occ:
        area = bodies.lens(occ)
        occ.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(order)
        model, (cells,) = hdg.read_model(gmsh.model, COMM), gmsh.model.mesh.getElements(2)[1]
    assert model.mesh.topology.index_map(2).size_global == len(cells)
    check(measure(model, 5), area, 5e-5 if quadrilaterals else 1e-8)
    own = hdg.Problem(model, dirichlet=lambda x: x[0], shapes={})
    assert area not in hdg.adapt(own, goal=hdg.Energy(), tol=3e-7, progress=False).enclosure


def test_triangles_among_quadrilaterals():
    with drawing(MeshSizeMax=0.7) as occ:
        occ.fragment([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addRectangle(-1, -1, 0, 1, 1))])
        occ.synchronize()
        gmsh.model.mesh.setRecombine(2, 2)
        check(measure(hdg.read_model(gmsh.model, COMM), 4), 4 * np.pi, 1e-7)


def plate(occ):
    occ.addRectangle(0, 0, 0, 1, 1)
    occ.synchronize()
    for dim, tags, name in ((2, [1], "left"), (1, [4], "left"), (1, [1, 2, 3, 4], "rim")):
        gmsh.model.addPhysicalGroup(dim, tags, name=name)


def test_groups_overlap_and_share_names():
    model, _ = drawn(plate)
    problem = hdg.Problem(model, source={"left": 1.0}, dirichlet={"rim": 0.0})
    goals = {"integral": hdg.Integral(), "flux": hdg.BoundaryFlux("left")}
    found = hdg.adapt(problem, goal=goals, rtol=1e-4, progress=False)
    check(found.enclosures["integral"], 0.035144253738788, 1.01e-4)
    check(found.enclosures["flux"], -0.25, 1.01e-4)
    assert found.domain == "The domain is the drawing."
    with raises_everywhere(ValueError, "dirichlet and neumann both name"):
        hdg.Problem(model, dirichlet={"rim": 0.0}, neumann={"left": 1.0})


def test_without_groups_the_entities_are_the_tags():
    model, _ = drawn(lambda occ: occ.addRectangle(0, 0, 0, 2, 1), scale=1e-3)
    problem = hdg.Problem(model, coefficient={1: 3.0}, dirichlet={4: 0, 2: 1})
    check(hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.BoundaryFlux(2)), 1.5, 1e-10)


def state():
    options = [
        gmsh.option.getNumber(f"Mesh.{name}") for name in ("MeshSizeMax", "MeshSizeFromCurvature")
    ]
    mesh = gmsh.model.mesh
    return options, gmsh.model.list(), list(mesh.field.list()), len(mesh.getNodes()[0])


@pytest.mark.parametrize("meshed", [0, 1, 2])
def test_gmsh_is_left_as_it_was(meshed):
    def count(reads):
        with drawing(MeshSizeMax=0.8) as occ:
            bodies.ellipse(occ)
            occ.synchronize()
            gmsh.model.mesh.generate(meshed)
            before = state()
            if reads:
                hdg.read_model(gmsh.model, COMM, size=0.2)
            assert state() == before
            gmsh.model.mesh.generate(2)
            return state()

    assert count(True) == count(False)


def test_a_model_that_is_meshed_in_part_is_refused():
    with drawing() as occ:
        plate(occ)
        gmsh.model.mesh.generate(2)
        occ.addDisk(3, 0, 0, 1, 1)
        occ.synchronize()
        with raises_everywhere(ValueError, "its part 2 has no cells"):
            hdg.read_model(gmsh.model, COMM)


def test_a_face_inside_another_gets_no_guarantee():
    model, _ = drawn(lambda occ: [occ.addDisk(0, 0, 0, r, r) for r in (2, 1)], size=0.3)
    with pytest.warns(UserWarning, match="overlap.*fragment"):
        assert measure(model, 1).status == "NOT guaranteed"


def test_a_run_on_a_drawing_resumes(shared_path):
    def run(steps):
        problem = hdg.Problem(drawn(bodies.spline)[0], source=1.0)
        options = {"max_steps": steps, "checkpoint": shared_path / "run", "progress": False}
        return hdg.adapt(problem, hdg.Primal(2), goal=hdg.Integral(), **options)

    first, second = run(2), run(3)
    assert second.history[0] == first.history[0] and second.enclosure.proven
    assert second.enclosure.half_width < first.enclosure.half_width
