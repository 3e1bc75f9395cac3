"""Domains that go on for ever."""

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from drawn_models import drawn, group
from known import check, side
from opened import opened_case
from ranks import box, raises_everywhere, tag_cells
from scipy.integrate import quad
from scipy.special import j1
from support import SCHEMES, integrate

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.problem._open import _extension

pytestmark = pytest.mark.parallel

REST, FLOOR, PLAIN = hdg.REST, side(0, 1), hdg.Primal(2)


@pytest.fixture
def near(monkeypatch):
    """Let the layers end so soon that what lies beyond them shows."""
    for name in ("_PLANAR", "_HELD", "_FREE"):
        monkeypatch.setattr(_extension, name, 4)


def ball(dim=2, **data):
    """A ball of radius 1, off the centre of a round drawing. In 2D it is revolved."""

    def build(occ):
        if dim == 2:
            half = occ.intersect(
                [(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addRectangle(0, -3, 0, 3, 6))]
            )
            occ.cut(half[0], [(2, occ.addDisk(0, 0.3, 0, 1, 1))])
        else:
            occ.cut([(3, occ.addSphere(0, 0, 0, 2))], [(3, occ.addSphere(0, 0.3, 0, 1))])
        group(dim - 1, "ball", lambda _, high: 0.5 < high[0] < 1.5)

    data = data or {"dirichlet": {"ball": 1}}
    return hdg.Problem(drawn(build)[0], infinite=REST, axisymmetric=dim == 2, **data)


BALL = {
    "flux": (hdg.BoundaryFlux("ball"), 4 * np.pi),
    "energy": (hdg.Energy(), 4 * np.pi),
    "inside": (hdg.PointValue((0, -1.5)), 1 / 1.8),
    "outside": (hdg.PointValue((3, 4.3)), 1 / 5),
    # That is the potential inside one solid ball, less that of another.
    "integral": (hdg.Integral(), 2 * np.pi * (4 - 0.09 / 3 - 1)),
}


@pytest.mark.long(but=2)
@pytest.mark.parametrize("sharp", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_ball_in_space(scheme, sharp):
    solution = hdg.solve(ball().refine(), SCHEMES[scheme](4))
    found = hdg.enclose(solution, {name: goal for name, (goal, _) in BALL.items()}, sharp=sharp)
    for name, (_, exact) in BALL.items():
        check(found[name], exact, 2e-3)


@pytest.mark.parametrize("sharp", [False, True])
def test_what_lies_beyond_the_layers_is_counted(near, sharp):
    solution = hdg.solve(ball().refine(), hdg.Primal(3))
    goals = {name: goal for name, (goal, _) in BALL.items() if name != "outside"}
    for name, found in hdg.enclose(solution, goals, sharp=sharp).items():
        assert found.proven and BALL[name][1] in found and found.half_width > 1e-2, name


def test_extremes_in_space():
    """A ball with the source 1 − 4r² lies in the corner of the drawing."""

    def source(x):
        return np.maximum(1 - 4 * (x[0] ** 2 + x[1] ** 2), 0)

    data = {"neumann": {FLOOR: 0}, "infinite": REST, "axisymmetric": True}
    goals = {"most": hdg.Maximum(), "least": hdg.Minimum()}
    found = hdg.adapt(hdg.Problem(box(2), source=source, **data), goal=goals, tol=5e-3).enclosures
    check(found["most"], 1 / 16, 5e-3)
    check(found["least"], 1 / 60 / 2**0.5, 5e-3)


def test_a_run_says_when_the_layers_are_too_few(near):
    result = hdg.adapt(ball(), goal=hdg.BoundaryFlux("ball"), tol=1e-6)
    assert "beyond the layers" in result.reason and 4 * np.pi in result.enclosure
    assert "beyond the layers" in hdg.adapt(ball(), tol=1e-6).reason


@pytest.mark.long(but=1)
@pytest.mark.parametrize("dim", [3, 2])
def test_cooled_ball_with_a_charge(dim):
    floating = ball(dim, dirichlet={"ball": hdg.Floating(8 * np.pi)}, coefficient=2.0)
    check(hdg.enclose(hdg.solve(floating, hdg.Primal(2)), hdg.Mean(facets="ball")), 1, 0.1)
    cooled = floating.replace(dirichlet={}, robin={"ball": (2.0, 2.0)})
    check(hdg.enclose(hdg.solve(cooled, hdg.Primal(2)), hdg.BoundaryFlux("ball")), 4 * np.pi, 1)


def wires(order=None):
    def build(occ):
        holes = [(2, occ.addDisk(x, 0, 0, 0.5, 0.5)) for x in (-1, 1)]
        occ.cut([(2, occ.addDisk(0.2, 0.3, 0, 2.5, 2.5))], holes)
        group(1, "left", lambda _, high: high[0] < 0)
        group(1, "right", lambda low, _: low[0] > 0)
        if order:
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 24)
            gmsh.model.mesh.generate(2)
            gmsh.model.mesh.setOrder(order)

    return drawn(build)[0]


@pytest.mark.parametrize("order", [None, 2])
def test_two_wires_in_a_plane(order):
    exact = np.pi / np.arccosh(2)
    held = hdg.Problem(wires(order), dirichlet={"left": 5, "right": 6}, infinite=REST)
    check(
        hdg.conductances(held, ["left", "right"], tol=1e-7).enclosures["left", "right"],
        -exact,
        1e-7,
    )
    charged = held.replace(dirichlet={"left": hdg.Floating(-1), "right": hdg.Floating(1)})
    found = hdg.enclose(hdg.solve(charged, hdg.Primal(4)), {"e": hdg.Energy(), "m": hdg.Mean()})
    check(found["e"], 1 / exact, 1e-3)
    check(found["m"], 0, 1e-6)
    with raises_everywhere(ValueError, "net flux of 1 would leave into an open plane"):
        hdg.solve(held.replace(dirichlet={"left": hdg.Floating(), "right": hdg.Floating(1)}), PLAIN)


def test_two_wires_with_few_layers(near):
    held = hdg.Problem(wires(), dirichlet={"left": 5, "right": 6}, infinite=REST)
    found = hdg.enclose(hdg.solve(held, hdg.Primal(4)), hdg.BoundaryFlux("right"), sharp=True)
    assert np.pi / np.arccosh(2) in found and found.half_width > 1e-3


def slab(kind, **data):
    """A slab of a = 4 and thickness 1/4 in a drawing of size 1, with a source on its top."""
    msh, top = box(2), side(0.25, 1)
    if kind == "Function":
        a = fem.Function(fem.functionspace(msh, ("DG", 0)))
        a.interpolate(lambda x: np.where(x[1] < 0.25, 4.0, 1.0))
    else:
        a = {
            "keys": {lambda x: x[1] < 0.25: 4, REST: 1},
            "formula": lambda x: np.where(x[1] < 0.25, 4, 1),
        }[kind]
    sheet = {lambda x: top(x) & (x[0] < 0.5): 1.0}
    return hdg.Problem(msh, coefficient=a, neumann=sheet, infinite=(side(1), side(1, 1)), **data)


def over_slab(bottom, a=4):
    """Return u at the middle of the revolved source. The slab takes a k `bottom(k)` of a wave."""

    def rest(k):
        return j1(k / 2) / (2 * k) * (1 / (1 + a * bottom(k)) - 1 / (1 + a))

    return 0.5 / (1 + a) + quad(rest, 0, 100, limit=500, points=[1e-3, 0.1])[0]


@pytest.mark.parametrize("kind", ["keys", "formula", "Function"])
def test_a_slab_goes_on_as_a_slab(kind):
    exact = over_slab(lambda k: np.tanh(k / 4))
    problem = slab(kind, dirichlet={}, axisymmetric=True)
    check(hdg.adapt(problem, goal=hdg.PointValue((0, 0.25)), tol=2e-5).enclosure, exact, 2e-5)


def test_a_slab_that_conducts_far_better():
    problem = slab("keys", dirichlet={}, axisymmetric=True)
    problem = problem.replace(coefficient={lambda x: x[1] < 0.25: 1e4, REST: 1})
    exact = over_slab(lambda k: np.tanh(k / 4), 1e4)
    check(hdg.adapt(problem, goal=hdg.PointValue((0, 0.25)), tol=2e-5).enclosure, exact, 2e-5)


def test_a_cooled_side_goes_on():
    exact = 20 + over_slab(lambda k: (3 + 4 * k * np.tanh(k / 4)) / (4 * k + 3 * np.tanh(k / 4)))
    problem = slab("keys", robin={FLOOR: (3.0, 60.0)}, axisymmetric=True)
    goals = {"u": hdg.PointValue((0, 0.25)), "flux": hdg.BoundaryFlux(FLOOR)}
    found = hdg.adapt(problem, goal=goals, tol=1e-4).enclosures
    check(found["u"], exact, 1e-4)
    check(found["flux"], -np.pi / 4, 1e-4)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_channel_with_a_reaction(dim):
    problem = hdg.Problem(box(dim, 2), reaction=4.0, dirichlet={side(0): 1}, infinite=side(1))
    goals = {"flux": hdg.BoundaryFlux(side(0)), "mean": hdg.Mean()}
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(3)), goals)
    check(found["flux"], 2, 2e-3)
    check(found["mean"], (1 - np.exp(-2)) / 2, 2e-3)


def test_each_end_has_its_own_level():
    msh = box(2)
    q = {lambda x: (x[0] > 0.25) & (x[0] < 0.75): [3.0, 0.0]}
    problem = hdg.Problem(msh, impressed_flux=q, dirichlet={}, infinite=(side(0), side(1)))
    check(hdg.enclose(hdg.solve(problem, PLAIN), hdg.PointValue((5, 0.5))), 0.75, 1e-3)


def test_space_opens_beside_a_rod_that_goes_on():
    """The pad is a quarter of the unit plate, whose capacitance is known."""
    rod = {lambda x: (x[0] < 0.5) & (x[1] < 0.5): 1.0, REST: 1.0}
    pad = {lambda x: np.isclose(x[2], 0) & (x[0] <= 0.5) & (x[1] <= 0.5): 1}
    sky = tuple(side(1, axis) for axis in range(3))
    problem = hdg.Problem(box(3), coefficient=rod, dirichlet=pad, infinite=sky)
    found = hdg.adapt(problem, goal=hdg.BoundaryFlux(*pad), tol=0.01).enclosure
    check(found, np.pi / 2 * 0.3667874, 0.01)


def test_space_opens_between_a_pipe_and_a_cone():
    x = (msh := box(2)).geometry.x
    x[:, 0] = 1 + x[:, 0] * (1 + x[:, 1])
    problem = hdg.Problem(msh, dirichlet={FLOOR: 1}, infinite=side(1, 1), axisymmetric=True)
    found = hdg.adapt(problem, goal=hdg.Energy(), rtol=0.01).enclosure
    # Tubes along the rays conduct less than the body, and level planes more.
    assert found.proven and 2.5 < found < 2 * np.pi / np.log(3)


def test_a_meshed_conductor_and_a_contact_go_on():
    msh = box(2)
    tags = tag_cells(msh, lambda x: 1 + (x[1] > 0.25) + (x[1] > 0.5))
    data = {"cell_tags": tags, "dirichlet": {1: 2.0}, "contact": {(2, 3): 5.0}}
    source = {lambda x: (x[0] < 0.5) & (x[1] > 0.5) & (x[1] < 0.75): 8.0}
    problem = hdg.Problem(msh, source=source, infinite=(side(1), side(1, 1)), **data)
    check(hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.BoundaryFlux(1)), -1, 1e-4)


@pytest.mark.long(but=3)
@pytest.mark.parametrize("seed", range(12))
def test_random_charges(seed):
    case = opened_case(seed)
    solution = case.solve()
    for goal, exact, error in case.outputs():
        found = hdg.enclose(solution, goal)
        assert found.proven and found.lower - error <= exact <= found.upper + error


@pytest.mark.parametrize("is_near", [False, True])
def test_bounds_hold_the_true_error(is_near, request):
    if is_near:
        request.getfixturevalue("near")
    msh = box(2)
    msh.geometry.x[:, 0] += 1
    held = side(1)
    problem = hdg.Problem(msh, reaction=1.0, dirichlet={held: 1}, infinite=side(2))
    solution = hdg.solve(problem, hdg.Primal(2))
    found, x = hdg.estimate(solution, sharp=True), ufl.SpatialCoordinate(problem.mesh)
    e = ufl.exp(1 - x[0]) - solution.u
    error = integrate((ufl.grad(e) ** 2 + e**2) * ufl.dx(degree=20)) ** 0.5
    assert found.proven and 0 < found.lower_bound <= error <= found.bound


def test_certify_a_solution_that_was_cut_off():
    space = fem.functionspace(msh := box(2, 8), ("P", 2))
    u, v, own = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    own.interpolate(lambda x: np.cosh(1 - x[0]) / np.cosh(1))
    forms = (
        (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx,
        fem.Constant(msh, 0.0) * v * ufl.dx,
    )
    problem = hdg.Problem.from_forms(*forms, dirichlet={side(0): 1}, infinite=side(1))
    e = ufl.exp(-ufl.SpatialCoordinate(msh)[0]) - own
    error = integrate((ufl.grad(e) ** 2 + e**2) * ufl.dx(degree=12)) ** 0.5
    found = hdg.certify(problem, own)
    assert found.proven and error <= found.bound < 10 * error
    own.interpolate(lambda x: np.exp(-x[0]))
    error = integrate((ufl.grad(e) ** 2 + e**2) * ufl.dx(degree=12)) ** 0.5
    found = hdg.certify(problem, own, sharp=True)
    assert found.lower_bound <= error <= found.bound


def test_a_run_resumes_and_shows_the_drawing_alone(shared_path):
    folder = shared_path
    options = {"goal": hdg.BoundaryFlux("ball"), "tol": 1e-5, "checkpoint": folder / "run"}
    hdg.adapt(ball(), hdg.Primal(4), max_steps=2, **options)
    result = hdg.adapt(ball(), hdg.Primal(4), **options)
    check(result.enclosure, 4 * np.pi, 1e-5)
    for picture in (hdg.plot.solution(result.solution), hdg.plot.indicators(result.enclosure)):
        assert np.allclose(picture.get_ylim(), [-2, 2], atol=0.1)
    hdg.write(folder / "u.pvd", result.solution)
    for path in folder.glob("**/u*.vtu"):
        text = path.read_text().split("<Points>")[1].split(">")[1].split("<")[0]
        assert np.abs(np.array(text.split(), float)).max(initial=0) < 2.001
    assert "infinite     REST          50.27" in str(result.solution.problem.replace(source=0))


def tilted():
    msh = box(2)
    msh.geometry.x[:, 1] *= 2 - msh.geometry.x[:, 0]
    return msh


OUTER = side(1), side(1, 1)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"source": 1.0}, "source cannot go on .* not 0"),
        ({"impressed_flux": [1, 0]}, "impressed_flux cannot go on"),
        ({"coefficient": lambda x: 1 + x[0] * x[1]}, "coefficient cannot go on .* no constant"),
        ({"dirichlet": {FLOOR: lambda x: x[0]}}, "dirichlet cannot go on .* no constant"),
        ({"dirichlet": {FLOOR: 1, side(0): 0}}, "no finite energy"),
        ({"dirichlet": {FLOOR: 1}, "reaction": 1.0}, "no finite energy"),
        ({"neumann": {side(0): 1.0}}, "no finite energy"),
        ({"dirichlet": {FLOOR: hdg.Floating()}}, "Floating conductor goes on"),
        ({"coefficient": lambda x: np.where(x[1] > 3, 10, 1)}, "changes outside the drawing"),
        ({"source": lambda x: 1.0 * ((x[0] - 3) ** 2 + (x[1] - 1) ** 2 < 1e-3)}, "changes outside"),
        ({"contact": {side(0.5, 1): 0.0}}, "crack would part"),
        ({"infinite": side(0.5)}, "interior facets"),
        ({"infinite": FLOOR}, "dirichlet and infinite both name"),
        ({"infinite": lambda x: np.isclose(x[1], 1) & (x[0] < 0.5)}, "do not face outward"),
        ({"infinite": lambda x: np.isclose(x[1], 1) & (x[0] < 0.6)}, "whole facets"),
        ({"coefficient": {lambda x: x[0] - x[1] > 0.25: 2, REST: 1}}, "common point"),
        ({"mesh": tilted, "infinite": side(1)}, "do not face outward"),
    ],
)
def test_refusals(data, words):
    data = {"mesh": lambda: box(2), "dirichlet": {FLOOR: 0}, "infinite": OUTER} | data
    with raises_everywhere(ValueError, words):
        hdg.solve(hdg.Problem(data.pop("mesh")(), **data), PLAIN)


def test_what_the_layers_do_not_follow_is_refused():
    source = {lambda x: (x[0] < 0.5) & (x[1] < 0.5): 1}
    problem = hdg.Problem(box(2), source=source, dirichlet={FLOOR: 0}, infinite=OUTER)
    with raises_everywhere(ValueError, "coefficient cannot go on"):
        hdg.solve(problem.replace(coefficient={lambda x: x[1] < 0.5: 2, REST: 1}), PLAIN)
    with raises_everywhere(ValueError, "dirichlet cannot go on"):
        problem.replace(dirichlet={(FLOOR, side(0.5, 1)): 0})
    solution = hdg.solve(problem, PLAIN)
    for goal, words in [
        (hdg.BoundaryFlux(lambda x: FLOOR(x) & (x[0] <= 1)), "ends outside|only a part of a side"),
        (hdg.Mean(cells=lambda x: (x[0] < 1.1) & (x[1] < 0.5)), "ends outside the drawing"),
        (hdg.BoundaryFlux(OUTER), "facets of infinite"),
    ]:
        with raises_everywhere(ValueError, words):
            hdg.enclose(solution, goal)
    both = hdg.solve(problem.replace(dirichlet={FLOOR: 0, side(0): 0}), PLAIN)
    assert "side that goes on" in hdg.enclose(both, hdg.BoundaryFlux(FLOOR)).notes[0]


def test_the_rest_is_the_rim():
    solution = hdg.solve(ball(), hdg.Primal(4))
    check(hdg.enclose(solution, hdg.Mean(facets=REST)), 0.5, 1e-2)
    with raises_everywhere(ValueError, "facets of infinite"):
        hdg.enclose(solution, hdg.BoundaryFlux(REST))


def test_a_curved_interface_cannot_go_on():
    def build(occ):
        parts = [(2, occ.addRectangle(-1, -1, 0, 2, 2))]
        cap = occ.intersect([(2, occ.addDisk(1.5, 0, 0, 1, 1))], parts, removeTool=False)[0]
        occ.fragment(parts, cap)
        group(2, "cap", lambda low, _: low[0] > 0)

    with raises_everywhere(ValueError, "curved side or interface"):
        hdg.Problem(drawn(build)[0], coefficient={"cap": 2, REST: 1}, infinite=REST)


@pytest.mark.long(but=1)
@pytest.mark.parametrize("kind", [mesh.CellType.quadrilateral, mesh.CellType.hexahedron])
def test_bent_cells_of_other_kinds(kind):
    dim = 2 + (kind == mesh.CellType.hexahedron)
    x = (msh := box(dim, 2, cell_type=kind)).geometry.x
    x[:, 0] *= 1 + 0.2 * x[:, 1] * x[:, dim - 1]
    walls = {side(0, axis): 0 for axis in range(dim) if axis != 1}

    def source(x):
        return np.maximum(0.25 - (x**2).sum(axis=0), 0)

    problem = hdg.Problem(msh, source=source, dirichlet={FLOOR: 0}, neumann=walls, infinite=REST)
    exact = np.pi / 128 if dim == 2 else np.pi / 480
    check(hdg.enclose(hdg.solve(problem, PLAIN), hdg.BoundaryFlux(FLOOR)), -exact, 1e-3)
