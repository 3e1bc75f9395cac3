"""Features that fall between the points of any rule get true intervals, and `adapt` finds them."""

from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from narrow import CHOICES, narrow_case
from support import COMM, distorted_mesh, side_tags, untraceable
from true_error import error_between_planes

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.data._quadrature import _subdivision

PLACES = list(dict.fromkeys(CHOICES["place"]))


def assert_holds(enclosure, value, accuracy=0):
    assert enclosure.proven, enclosure
    assert enclosure.lower - accuracy <= value <= enclosure.upper + accuracy
    assert np.isfinite(enclosure.half_width)


def check(case, sharp=False):
    solution = case.solve()
    estimate = hdg.estimate(solution, sharp=sharp)
    assert estimate.proven and not estimate.assumptions
    if (error := case.error(solution)) is not None:
        assert (estimate.lower_bound or 0) <= error <= estimate.bound
    for goal, value, accuracy in case.known:
        assert_holds(hdg.enclose(solution, goal, sharp=sharp), value, accuracy)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parallel
def test_random_feature(place, dim):
    shapes = {"layer": "chip", "dirichlet": "gauss"} if dim == 3 else {"layer": "gauss"}
    fixed = {"shape": shapes[place]} if place in shapes else {}
    check(narrow_case(PLACES.index(place) + 10 * dim, dim=dim, place=place, order=1, **fixed))


@pytest.mark.parametrize("place", ["layer", "source"])
@pytest.mark.parametrize("seed", range(4))
def test_both_bounds_hold_the_error_of_a_thin_strip(place, seed):
    case = narrow_case(seed, dim=2, place=place, shape="chip", axes=[0], order=1)
    assert case.exact
    check(case, sharp=True)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(100, 140))
def test_more_random_features(seed):
    check(narrow_case(seed), sharp=seed % 4 == 0)


def radius(x):
    return np.hypot(x[0] - 0.37, x[1] - 0.61)


def across(x):
    return x[0] - 0.5 + 0.2 * (x[1] - 0.5)


W = 1e-5
SOURCES = {
    "gauss": lambda x: np.exp(-((radius(x) / W) ** 2)) / (np.pi * W**2),
    "cone": lambda x: np.maximum(1 - radius(x) / 5e-3, 0) * 3 / (np.pi * 5e-3**2),
    "chip": lambda x: ((abs(x[0] - 0.37) < W) & (abs(x[1] - 0.61) < W)) / (4 * W**2),
    "disc": lambda x: (radius(x) < W) / (np.pi * W**2),
    "tanh front": lambda x: 1 + np.tanh(across(x) / W),
    "sigmoid": lambda x: 2 * np.exp(across(x) / 1e-3) / (1 + np.exp(across(x) / 1e-3)),
    "arctan front": lambda x: 1 + np.arctan(across(x) / W),
    "ridge": lambda x: np.exp(-((across(x) / W) ** 2)) / (W * np.pi**0.5),
    "slope of a front": lambda x: 1 / (2 * W * np.cosh(across(x) / W) ** 2),
}


def sink(source, n=4):
    """All heat leaves through the boundary, which has the tag 1."""
    msh = mesh.create_unit_square(COMM, n, n)
    facets = side_tags(msh).indices
    return hdg.Problem(msh, source=source, facet_tags=mesh.meshtags(msh, 1, facets, 1))


@pytest.mark.parametrize("name", SOURCES)
def test_adapt_reaches_the_heat_of_a_narrow_source(name):
    limits = {"tol": 1e-4, "max_steps": 12, "progress": False}
    result = hdg.adapt(sink(SOURCES[name]), hdg.Primal(2), goal=hdg.BoundaryFlux(1), **limits)
    assert result.converged and all(step.proven for step in result.history)
    assert all(abs(step.value + 1) <= step.half_width for step in result.history)


@pytest.mark.parametrize(
    ("profile", "width", "heat"),
    [
        (lambda t: 1 - np.tanh(t), W, 2 * np.pi * (0.15**2 + (np.pi * W) ** 2 / 12)),
        (lambda t: np.exp(-(t**2)), 2e-4, 2 * np.pi**1.5 * 0.15 * 2e-4),
    ],
    ids=["front", "ring"],
)
@pytest.mark.parallel
def test_round_front_is_resolved_on_the_first_mesh(profile, width, heat):
    problem = sink(lambda x: profile((radius(x) - 0.15) / width) / heat)
    enclosure = hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.BoundaryFlux(1))
    assert_holds(enclosure, -1)
    assert enclosure.half_width < 1e-4


@pytest.mark.parallel
def test_adapt_finds_a_heated_part_of_a_side():
    msh = mesh.create_unit_square(COMM, 2, 2)
    heater = {1: lambda x: (abs(x[1] - 0.37) < 1e-4) / 2e-4}
    problem = hdg.Problem(msh, neumann=heater, dirichlet={2: 0}, facet_tags=side_tags(msh))
    result = hdg.adapt(problem, hdg.Primal(1), goal=hdg.Integral(), tol=1e-2, progress=False)
    assert result.converged and len(result.history) > 1
    assert_holds(result.enclosure, 0.5)


@pytest.mark.parametrize("scheme", [hdg.Primal(1), hdg.Mixed(0)], ids=["primal", "mixed"])
def test_thin_layer_in_one_entry_of_a_matrix(scheme):
    msh = distorted_mesh(2, 4)
    x = ufl.SpatialCoordinate(msh)
    a = ufl.as_matrix([[ufl.conditional(abs(x[0] - 0.43) < 5e-4, 1e-3, 1.0), 0], [0, 2 + x[0]]])
    problem = hdg.Problem(msh, coefficient=a, dirichlet={1: 0, 2: 1}, facet_tags=side_tags(msh))
    assert_holds(hdg.enclose(hdg.solve(problem, scheme), hdg.BoundaryFlux(2)), 1 / 1.999)


def test_bump_whose_formula_has_a_pole_at_its_rim():
    def bump(x):
        s = (x[1] - 0.37) / 1e-3
        return np.where(np.abs(s) < 1, np.exp(-1 / (1 - s**2)), 0)

    msh, heat = (
        distorted_mesh(2, 3),
        1e-3 * float(mpmath.quad(lambda s: mpmath.exp(-1 / (1 - s * s)), [-1, 1])),
    )
    problem = hdg.Problem(msh, neumann={1: bump}, dirichlet={2: 0}, facet_tags=side_tags(msh))
    assert_holds(hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.BoundaryFlux(2)), -heat)


def test_round_off_in_a_sum_over_many_pieces_is_allowed_for():
    msh = mesh.create_unit_square(COMM, 1, 1)
    for level in np.arange(1, 8) / 7:
        data = {"neumann": {1: untraceable(lambda x, g=level: g + 0 * x[0]), 2: -level}}
        problem = hdg.Problem(msh, dirichlet={}, facet_tags=side_tags(msh), **data)
        enclosure = hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.BoundaryFlux(1))
        assert enclosure.lower <= level <= enclosure.upper < level + 1e-12


@pytest.mark.parametrize("place", ["source", "neumann", "weight"])
@pytest.mark.parametrize("write", [lambda f: f / 3, lambda f: np.maximum(f, 1e-300) / 3])
def test_sliver_within_round_off_of_a_face_is_allowed_for(place, write):
    # Far from the origin, the strip ends two floats beyond a mesh line.
    origin, width = 2.0**22, 2.0**-12
    msh = mesh.create_rectangle(COMM, [[origin] * 2, [origin + 1] * 2], [4, 4])

    def strip(x):
        return write(3.0 * (np.abs(x[1] - (origin + 0.5 - width + 2.0**-29)) < width)) / (2 * width)

    data, goal, value = {
        "source": ({"source": strip, "dirichlet": {2: 0}}, hdg.BoundaryFlux(2), -1),
        "neumann": ({"neumann": {1: strip}, "dirichlet": {2: 0}}, hdg.BoundaryFlux(2), -1),
        "weight": ({"dirichlet": {2: 1}}, hdg.Integral(strip), 1),
    }[place]
    solution = hdg.solve(hdg.Problem(msh, facet_tags=side_tags(msh), **data), hdg.Primal(1))
    assert_holds(enclosure := hdg.enclose(solution, goal), value)
    assert enclosure.half_width < 1e-4


FAR, SLIVER = 2.0**20, 2.0**-32


def beside_a_far_side(name, inside, outside, **data):
    """Solve with a datum that has other values in a layer one float thick."""
    msh = mesh.create_rectangle(COMM, [[FAR, 0], [FAR + 1, 1]], [2, 1])
    data[name] = lambda x: np.where(x[0] < FAR + SLIVER, inside(x[0] - FAR), outside)
    return hdg.solve(hdg.Problem(msh, facet_tags=side_tags(msh), **data), hdg.Primal(1))


@pytest.mark.parallel
def test_sliver_of_a_source_that_overflows_beyond_it():
    solution = beside_a_far_side("source", lambda t: np.exp(2000 * t), 0, dirichlet={2: 0})
    assert -SLIVER * (1 + 1000 * SLIVER) in hdg.enclose(solution, hdg.BoundaryFlux(2))


@pytest.mark.parallel
def test_sliver_without_a_reaction():
    # u is 1 but for a multiple of the thickness, and ∫ r u = 1.
    solution = beside_a_far_side("reaction", lambda _: 0, 1, source=1, dirichlet={})
    assert 1 + SLIVER in hdg.enclose(solution, hdg.Integral())


@pytest.mark.parallel
@pytest.mark.parametrize("r", [1e4, 1e8, 1e12])
def test_sliver_of_a_source_under_a_strong_reaction(r):
    # u_h is 0, and u is the sliver's load times exp(−√r x)/√r.
    solution = beside_a_far_side("source", lambda _: 1, 0, reaction=r, dirichlet={})
    assert not solution.u.x.array.any() and hdg.estimate(solution).bound >= SLIVER * r**-0.25


def two_materials(origin, beyond, write, contrast):
    """A wall whose interface lies just `beyond` the middle line of its mesh, and its true flux."""
    msh = mesh.create_rectangle(COMM, [[origin] * 2, [origin + 1] * 2], [4, 4])
    data = {"dirichlet": {1: 0, 2: 1}, "facet_tags": side_tags(msh)}
    problem = hdg.Problem(msh, coefficient=lambda x: write(x, origin + 0.5 + beyond), **data)
    flux = 1 / ((0.5 + beyond) / contrast + 0.5 - beyond)
    exact = SimpleNamespace(at=origin + 0.5, planes=[beyond], flux=lambda t: flux + 0 * t)
    exact.coefficient = lambda t: np.where(t < beyond, contrast, 1)
    return problem, exact, flux


STEPS = {
    "where": lambda k: lambda x, c: np.where(x[0] < c, k, 1.0),
    "masks": lambda k: lambda x, c: k * (x[0] < c) + 1.0 * (x[0] > c),
    "scaled": lambda k: lambda x, c: np.where(4 * x[0] + x[1] < 4 * c + x[1], k, 1.0),
    "matrix": lambda k: (
        lambda x, c: np.stack([np.where(x[0] < c, k, 1.0) * i for i in (1, 0, 0, 1)])
    ),
}


@pytest.mark.parametrize("scheme", [hdg.Primal(1), hdg.Mixed(1)], ids=str)
@pytest.mark.parametrize("contrast", [1e-4, 1e4])
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parallel
def test_sliver_of_a_material_beside_a_face_is_allowed_for(step, contrast, scheme):
    problem, exact, flux = two_materials(2.0**22, 2.0**-29, STEPS[step](contrast), contrast)
    solution = hdg.solve(problem, scheme)
    estimate, error = hdg.estimate(solution, sharp=True), error_between_planes(solution, exact)
    assert estimate.proven and estimate.lower_bound <= error <= estimate.bound
    # The round-off in a formula that does not take the origin off is wider than the sliver.
    assert estimate.bound < (0.5 if step == "scaled" else 0.1)
    assert_holds(hdg.enclose(solution, hdg.BoundaryFlux(2)), flux)


@pytest.mark.parametrize(("origin", "beyond"), [(2.0**22, 0), (0, 2.0**-53)])
def test_interface_on_a_face_costs_nothing(origin, beyond):
    problem, *_ = two_materials(origin, beyond, STEPS["where"](1e4), 1e4)
    assert hdg.estimate(hdg.solve(problem, hdg.Primal(1))).bound < 1e-11


def test_layer_that_ends_beside_a_face_far_from_the_origin():
    check(narrow_case(2686))


@pytest.mark.parametrize("shape", ["bump", "ball", "cone"])
@pytest.mark.parallel
def test_thin_strip_that_is_written_with_a_square_is_resolved(shape):
    case = narrow_case(416, dim=2, place="source", shape=shape, axes=[0])
    goal, value, accuracy = case.known[0]
    assert_holds(enclosure := hdg.enclose(case.solve(), goal), value, accuracy)
    assert enclosure.half_width < 1e-2


def test_narrow_feature_in_an_expression_of_a_function():
    problem = sink(0.0)
    level = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 2)))
    level.interpolate(lambda x: radius(x) ** 2)
    source = ufl.conditional(level < 1e-6, 1e6 / np.pi, 0.0)
    problem = hdg.Problem(problem.mesh, source=source, facet_tags=problem.facet_tags)
    enclosure = hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.BoundaryFlux(1))
    assert_holds(enclosure, -1)
    assert enclosure.half_width < 0.01


@pytest.mark.parallel
def test_work_is_capped_and_the_interval_stays_true(monkeypatch):
    """No number of pieces resolves these waves, whose mean is 1/2."""
    counts, bound_pieces = [], _subdivision.bound_pieces

    def counting(integrand, pieces, *rest):
        counts.append(len(pieces))
        return bound_pieces(integrand, pieces, *rest)

    monkeypatch.setattr(_subdivision, "bound_pieces", counting)
    monkeypatch.setitem(_subdivision._MOST_PIECES, 2, 5000)
    problem = sink(lambda x: np.sin(2**20 * np.pi * x[0]) ** 2 * 3 * x[1] ** 2)
    assert_holds(hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.BoundaryFlux(1)), -0.5)
    assert 2500 < COMM.allreduce(sum(counts)) < 10_000
