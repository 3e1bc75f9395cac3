"""Sides that are glued to their translates."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from drawn_models import drawn, group, rayleigh, repeat
from known import check, side
from periodic import periodic_case
from ranks import box, raises_everywhere
from support import COMM, SCHEMES, integrate

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.schemes import discretize

pytestmark = pytest.mark.parallel

LEFT, RIGHT, BOTTOM, TOP = side(0), side(1), side(0, 1), side(1, 1)
PLAIN = hdg.Primal(2)


def pairs(dim, *rises):
    return [(side(0, i), side(1, i), (*rises, 0, 0)[i]) for i in range(dim)]


def laminate(msh, *rises, **more):
    a = {lambda x: x[0] < 0.25: 0.1, hdg.REST: 1}
    return hdg.Problem(msh, coefficient=a, periodic=pairs(msh.topology.dim, *rises), **more)


@pytest.mark.long(but=4)
@pytest.mark.parametrize("dim", [2, 3, 1])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_laminate(scheme, dim):
    """The resistance is 3.25, and the mean of u − u(0) is 2.46875."""
    goals = {"out": hdg.BoundaryFlux(RIGHT), "in": hdg.BoundaryFlux(LEFT), "energy": hdg.Energy()}
    goals |= {"both": hdg.BoundaryFlux((LEFT, RIGHT)), "side": hdg.Mean(facets=RIGHT)}
    found = hdg.enclose(hdg.solve(laminate(box(dim), 3.25), SCHEMES[scheme](1)), goals)
    for name, exact in zip(goals, (1, -1, 3.25, 0, 3.25 - 2.46875), strict=True):
        check(found[name], exact, 1e-8)


@pytest.mark.long(but=3)
@pytest.mark.parametrize(
    "x", [(1, 0.3), (0, 0), (1, 1), (0.1, 1), (0.999, 0.5), (0.25, 0), (1, 0.3, 0)]
)
def test_points_on_and_near_the_sides(x):
    exact = np.interp(x[0], [0, 0.25, 1], [0, 2.5, 3.25]) - 2.46875 + 2 * (x[1] - 0.5)
    solution = hdg.solve(laminate(box(len(x)), 3.25, 2), PLAIN)
    check(hdg.enclose(solution, hdg.PointValue(x)), exact, 1e-3)


@pytest.mark.long(but=2)
@pytest.mark.parametrize("seed", range(4, 16))
def test_random_cells(seed):
    solution = (case := periodic_case(seed, order=2)).solve()
    plain, sharp = (hdg.estimate(solution, sharp=is_sharp) for is_sharp in (False, True))
    assert sharp.proven and sharp.bound <= plain.bound
    if (error := case.error(solution)) is not None:
        assert sharp.lower_bound <= error <= sharp.bound < 3 * error
    for goal, value, _ in case.outputs():
        check(hdg.enclose(solution, goal, sharp=seed % 2 == 0), value, np.inf)


def obnosov(msh):
    """The inclusion touches two sides, so that refinement differs between opposite ones."""
    a = {lambda x: (x[0] < 0.5) & (x[1] < 0.5): 10, hdg.REST: 1}
    return hdg.Problem(msh, coefficient=a, periodic=pairs(msh.topology.dim, 1))


@pytest.mark.long(but=2)
@pytest.mark.parametrize(
    ("kind", "tol"),
    [("triangle", 1e-7), ("tetrahedron", 3e-3), ("quadrilateral", 1e-5), ("hexahedron", 1e-2)],
)
def test_refinement_keeps_the_sides_matched(kind, tol):
    msh = box(2 + kind.endswith("hedron"), 2, cell_type=mesh.CellType[kind])
    result = hdg.adapt(obnosov(msh), goal=hdg.BoundaryFlux(RIGHT), tol=tol)
    check(result.enclosure, (31 / 13) ** 0.5, tol)


@pytest.mark.parametrize("dim", [2, 3])
def test_refining_random_cells(dim):
    problem, rng = laminate(box(dim), 3.25), np.random.default_rng(COMM.rank)
    for _ in range(3):
        count = problem.mesh.topology.index_map(dim).size_local
        problem = problem.refine(np.flatnonzero(rng.random(count) < 0.02))
    check(hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.Energy()), 3.25, 1e-7)


@pytest.mark.parametrize("options", [{}, {"ksp_rtol": 1e-13}])
@pytest.mark.parametrize("dim", [2, 3])
def test_cells_that_span_the_period(dim, options):
    problem = hdg.Problem(box(dim, 1), coefficient=3, periodic=pairs(dim, 1, 2))
    solution = hdg.solve(problem, PLAIN, petsc_options=options)
    check(hdg.enclose(solution, hdg.Energy(), sharp=True), 15, 1e-9)
    for x in ((1, 1, 1), (0, 0.5, 0), (0.3, 0.6, 0.5))[len(options) :: 2]:
        check(hdg.enclose(solution, hdg.PointValue(x[:dim])), x[0] + 2 * x[1] - 1.5, 0.2)


def fibre(*centre, matches=True):
    def build(occ):
        cell, places = [(2, occ.addRectangle(0, 0, 0, 1, 1))], np.add(centre, [[0, 0], [1, 0]])
        discs = [(2, occ.addDisk(*x, 0, 0.3, 0.3)) for x in places]
        occ.fragment(cell, occ.intersect(discs, cell, removeTool=False)[0])
        group(2, "fibre", lambda low, high: (high - low).max() < 0.9)
        for period in np.eye(3)[:2] if matches else ():
            repeat(period)

    a = {"fibre": 10, hdg.REST: 1}
    return hdg.Problem(drawn(build)[0], coefficient=a, periodic=pairs(2, 1))


@pytest.mark.long(but=1)
@pytest.mark.parametrize("centre", [(0.1, 0.6), (0.37, 0.58)])
def test_a_round_fibre_anywhere_in_its_cell(centre):
    found = hdg.adapt(fibre(*centre), goal=hdg.BoundaryFlux(RIGHT), tol=1e-7).enclosure
    check(found, rayleigh(0.3, 10), 1e-7)


def test_a_hexagon():
    def build(occ):
        points = [occ.addPoint(np.cos(t), np.sin(t), 0) for t in np.arange(6) * np.pi / 3]
        occ.addPlaneSurface(
            [occ.addCurveLoop([occ.addLine(points[i - 1], points[i]) for i in range(6)])]
        )

    sides, heights = [(i + 4, i + 1) for i in range(3)], [-(0.75**0.5), 0.75**0.5, 3**0.5]
    problem = hdg.Problem(
        drawn(build)[0], periodic=[(*s, h) for s, h in zip(sides, heights, strict=True)]
    )
    solution = hdg.solve(problem, PLAIN)
    check(hdg.enclose(solution, hdg.Energy()), 1.5 * 3**0.5, 1e-9)
    check(hdg.enclose(solution, hdg.PointValue((0.5, 0.75**0.5))), 0.75**0.5, 1e-4)
    assert "meets another" in hdg.enclose(solution, hdg.BoundaryFlux(1)).notes[0]
    with raises_everywhere(ValueError, "must sum to 0"):
        hdg.solve(problem.replace(periodic=[(*s, 1) for s in sides]), PLAIN)


def test_with_a_contact_a_foil_and_an_impressed_flux():
    rise, foil = fem.Constant(msh := box(2), 0.0), side(0.75)
    more = {"contact": {side(0.5): 4.0}, "dirichlet": {foil: hdg.Floating()}}
    problem = laminate(msh, rise, impressed_flux={lambda x: x[0] > 0.5: [-1, 0]}, **more)
    for rise.value, flux in ((3, 1), (-0.5, 0)):
        solution = hdg.solve(problem, PLAIN)
        check(hdg.enclose(solution, hdg.BoundaryFlux(RIGHT)), flux, 1e-9)
    assert "as <lambda>, but higher by -0.5" in str(problem)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_grating_under_open_sky(dim):
    """A wavy sheet at the height 1/2 lies over the ground."""
    msh, up, k = box(dim), dim - 1, 2 * np.pi
    data = {"dirichlet": {side(0, up): 0}, "periodic": pairs(up), "infinite": side(1, up)}
    source = {lambda x: x[up] < 0.5: lambda x: np.cos(k * x[0]) + 1}
    solution = hdg.solve(problem := hdg.Problem(msh, source=source, **data), hdg.Primal(3))
    exact = 1 / 8 + (np.cosh(k / 2) - 1) / k**2 * np.exp(-k * 0.75)
    check(hdg.enclose(solution, hdg.PointValue((*(0, 0.3)[:up], 0.75))), exact, 1e-3)
    with raises_everywhere(ValueError, "go on beyond infinite"):
        hdg.solve(problem.replace(periodic=pairs(up, 1)), PLAIN)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_slanted_grating(dim):
    lattice = np.array([[1, 0, 0], [0.3, 1, 0], [0.2, 0.4, 1]])
    x, up, inverse = (msh := box(dim, 2)).geometry.x, dim - 1, np.linalg.inv(lattice)
    x[:] = x @ lattice

    def face(axis, end):
        return lambda x: np.isclose(inverse[:, axis] @ x, end)

    data = {"periodic": [(face(i, 0), face(i, 1)) for i in range(up)], "infinite": side(1, up)}
    problem = hdg.Problem(
        msh, source={lambda x: x[up] < 0.5: 8}, dirichlet={side(0, up): 0}, **data
    )
    check(hdg.enclose(hdg.solve(problem, PLAIN), hdg.Mean(facets=side(1, up))), 1, 1e-4)


def test_one_end_goes_round_a_seam():
    """An insulated fin stands in the middle of each period, and goes on for ever."""
    fin = {"domain": lambda x: (np.abs(x[0] - 0.5) > 0.25) | (x[1] < 0.5), "infinite": TOP}
    problem = hdg.Problem(box(2), dirichlet={BOTTOM: 3}, periodic=pairs(1), **fin)
    assert discretize(problem, PLAIN).ends.count == 1


def test_a_point_that_is_held_on_the_other_side():
    held = {lambda x: BOTTOM(x) & (x[0] < 0.25): 2}
    solution = hdg.solve(hdg.Problem(box(2), dirichlet=held, periodic=pairs(1, 1)), PLAIN)
    check(hdg.enclose(solution, hdg.PointValue((1, 0))), 3, 1e-12)


def test_extremes_along_a_revolved_pipe():
    def source(x):
        return np.cos(2 * np.pi * x[1] - 1) * (1 + 4 * np.pi**2)

    more = {"reaction": 1.0, "axisymmetric": True, "dirichlet": {}}
    problem = hdg.Problem(box(2), source=source, periodic=[(BOTTOM, TOP)], **more)
    goals = {"peak": hdg.Maximum(), "axis": hdg.PointValue((0, 1))}
    found = hdg.adapt(problem, goal=goals, tol=1e-2).enclosures
    check(found["peak"], 1, 1e-2)
    check(found["axis"], np.cos(1), 1e-2)


def test_certify_from_forms():
    space = fem.functionspace(msh := box(2, 8), ("P", 1))
    u, v, own = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    x = ufl.SpatialCoordinate(msh)
    exact = x[0] + ufl.sin(2 * np.pi * x[1])
    forms = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, -ufl.div(ufl.grad(exact)) * v * ufl.dx
    problem = hdg.Problem.from_forms(*forms, periodic=pairs(2, 1))
    for slope, most in ((1, 1.5), (3, np.inf)):
        own.interpolate(lambda x, slope=slope: slope * x[0] + np.sin(2 * np.pi * x[1]))
        error = integrate(ufl.grad(own - exact) ** 2 * ufl.dx(degree=10)) ** 0.5
        found = hdg.certify(problem, own)
        assert found.proven and error <= found.bound < most * error


def test_a_run_resumes(shared_path):
    options = {"goal": hdg.BoundaryFlux(RIGHT), "tol": 1e-4, "checkpoint": shared_path}
    hdg.adapt(problem := obnosov(box(2, 2)), PLAIN, max_steps=3, **options)
    for other in (
        {"problem": problem.replace(periodic=pairs(2, 2))},
        {"goal": hdg.BoundaryFlux(LEFT)},
    ):
        with raises_everywhere(hdg.CheckpointError, "another (rise of periodic|goal)"):
            hdg.adapt(**{"problem": problem, "scheme": PLAIN} | options | other)
    check(hdg.adapt(problem, PLAIN, **options).enclosure, (31 / 13) ** 0.5, 1e-4)


@pytest.mark.parametrize(
    ("data", "kind", "words"),
    [
        ({"periodic": [(LEFT, TOP, 0)]}, ValueError, "does not match"),
        (
            {"periodic": [(LEFT, lambda x: RIGHT(x) & (x[1] < 0.5), 0)]},
            ValueError,
            "does not match",
        ),
        ({"periodic": [(LEFT, side(0.5), 0)]}, ValueError, "interior facets"),
        ({"periodic": [(LEFT, LEFT, 0)]}, ValueError, "twice"),
        ({"periodic": [(LEFT, RIGHT, np.nan)]}, ValueError, "finite"),
        ({"periodic": [(LEFT, RIGHT, "1")]}, TypeError, "number or a Constant"),
        ({"periodic": (LEFT, RIGHT, 0)}, TypeError, "Give a list"),
        ({"dirichlet": {LEFT: 0}}, ValueError, "dirichlet and periodic both name"),
        ({"source": 1.0}, ValueError, "incompatible"),
    ],
)
def test_refusals(data, kind, words):
    with raises_everywhere(kind, words):
        hdg.solve(hdg.Problem(box(2), **{"periodic": pairs(1), "dirichlet": {}} | data), PLAIN)


def test_what_only_nearly_matches_is_refused():
    x = (msh := box(2)).geometry.x
    x[:, 1] += 1e-8 * x[:, 0] * np.sin(2 * np.pi * x[:, 1])
    with raises_everywhere(ValueError, "does not match"):
        hdg.Problem(msh, periodic=pairs(2))
    with raises_everywhere(ValueError, "setPeriodic"):
        fibre(0.32, 0.35, matches=False)
    with raises_everywhere(ValueError, "No condition names"):
        hdg.Problem(box(2), periodic=pairs(1))
    with raises_everywhere(ValueError, "part of a periodic side"):
        hdg.enclose(
            hdg.solve(laminate(box(2), 1), PLAIN),
            hdg.BoundaryFlux(lambda x: LEFT(x) & (x[1] < 0.5)),
        )


def test_a_held_side_must_take_the_rise():
    problem = hdg.Problem(box(2), dirichlet={BOTTOM: 0}, periodic=pairs(1, 1))
    solution = hdg.solve(problem, PLAIN)
    assert "jump" in hdg.estimate(solution).notes[0]
    assert "jump" in hdg.enclose(solution, hdg.PointValue((0.5, 0.5))).notes[0]


def test_no_flux_is_proven_from_ramps_that_cancel():
    held = {side(0.25): lambda x: 1.0 * (x[1] < 0.3), side(0.75): lambda x: 1.0 * (x[1] > 0.3)}
    solution = hdg.solve(hdg.Problem(box(2), dirichlet=held, periodic=pairs(1)), PLAIN)
    assert -0.8 in hdg.enclose(solution, hdg.BoundaryFlux(RIGHT))
