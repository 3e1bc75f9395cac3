"""Curves against closed forms, at the times asked for and between them."""

import pickle

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from known import side
from layered import Layer, Stack
from ranks import box
from scipy.optimize import brentq
from support import COMM, SCHEMES
from transients import follow, transients_case

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.transient import _follower, _reduced

LEFT, RIGHT = side(0), side(1)
ODD = np.pi * np.arange(1, 4001, 2)


def bar(count=4, **data):
    return hdg.Problem(mesh.create_unit_interval(COMM, count), **{"capacity": 1.0} | data)


def quenched(t):
    """Return the mean of a bar that is 1 at first, and held at 0."""
    return 8 / ODD**2 @ np.exp(-(ODD**2) * t)


def assert_holds(curve, exact, times, width=np.inf):
    for t in times:
        found = curve(t)
        assert found.proven and found.half_width <= width, (t, found)
        assert found.lower - 1e-11 <= exact(t) <= found.upper + 1e-11, (t, found, exact(t))


@pytest.fixture(scope="module")
def pulse():
    """A bar that is heated until t = 0.3, with its curves and their closed forms."""
    power = hdg.Schedule([0, 0.3, 0.3], [1, 1, 0])
    problem = bar(initial=20, source=10 * power, robin={RIGHT: (2, 40)}, dirichlet={})
    goals = {"point": hdg.PointValue([0.3]), "loss": hdg.BoundaryFlux(RIGHT)}
    stack, loads = Stack([Layer(1.0)], {"right": 2.0}), {power: {0: 10.0}}
    exact = {
        "point": lambda t: 20 + stack.exact(loads, ("point", 0.3), t),
        "loss": lambda t: stack.exact(loads, ("flux", "right"), t),
    }
    return hdg.adapt(problem, goal=goals, times=[0, 0.1, 0.3, 1], tol=1e-5), exact


def test_tolerance_is_met_at_the_times_and_the_band_holds_at_all(pulse):
    result, exact = pulse
    assert result.converged and result.estimate is None and result.curve is None
    for name, curve in result.curves.items():
        assert_holds(curve, exact[name], [0.1, 0.3, 1], 1e-5)
        assert_holds(curve, exact[name], [*np.geomspace(1e-9, 50, 12), 0.3 + 1e-9, 0.301])
    assert 20 in result.curves["point"](0) and result.curves["point"](0).half_width < 1e-10


def test_first_time_and_extremes_cover_the_instants_after_each_step(pulse):
    result, exact = pulse
    curve = result.curves["point"]
    found, peak = curve.reaches(22), curve.maximum()
    assert brentq(lambda t: exact["point"](t) - 22, 0.01, 0.3) in found and found.half_width < 1e-4
    assert peak.proven and exact["point"](0.3) in peak and peak.half_width < 0.02
    assert abs(peak.where[0] - 0.3) < 1e-3 and 20 in curve.minimum()
    assert curve.minimum().half_width < 1e-3
    assert curve.reaches(30).lower == np.inf and curve.reaches(30) > 1
    doubtful = curve.reaches(exact["point"](0.3))
    assert 0.29 < doubtful.lower < 0.3 and doubtful.upper == np.inf and "at least" in str(doubtful)


def test_level_is_reached_from_above_too(pulse):
    result, exact = pulse
    found = result.curves["loss"].reaches(-2)
    assert brentq(lambda t: exact["loss"](t) + 2, 0.01, 0.3) in found and found.half_width < 1e-3


def test_curve_is_the_same_on_all_ranks_and_after_pickling(pulse):
    curve = pulse[0].curves["point"]
    ends = {(own(0.5).lower, own.maximum().upper) for own in COMM.allgather(curve)}
    assert len(ends) == 1 and str(pickle.loads(pickle.dumps(curve))) == str(curve)


def test_field_follows_the_solution(pulse):
    result, _ = pulse
    space = fem.functionspace(result.solution.problem.mesh, ("DG", 0))
    one = Stack([Layer(1.0)], {"right": 2.0})
    for t, rise in ((0, 0), (0.1, one.exact({None: {0: 10.0}}, ("mean", 0), 0.1))):
        u, dx = result.solution.at(t), ufl.dx(space.mesh)
        sums = [COMM.allreduce(fem.assemble_scalar(fem.form(f * dx))) for f in (u, 1.0)]
        assert sums[0] / sums[1] == pytest.approx(20 + rise, abs=1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_datum_that_does_not_fit_the_boundary(scheme):
    problem = hdg.Problem(box(2, 3), capacity=1, initial=1, dirichlet=0)
    options = {"times": [0.02, 0.2], "rtol": 0.02}
    result = hdg.adapt(problem, SCHEMES[scheme](2), goal=hdg.Mean(), **options)
    assert result.converged and result.curve(0.2).half_width < 0.02 * quenched(0.2) ** 2
    assert_holds(result.curve, lambda t: quenched(t) ** 2, np.geomspace(1e-5, 2, 9))


def test_nafems_t3():
    problem = bar(
        coefficient=3500, capacity=7200 * 440.5, dirichlet={LEFT: 0, RIGHT: 100 * hdg.Sine(80)}
    )
    result = hdg.adapt(problem, goal=hdg.PointValue([0.8]), times=32, tol=1e-4)
    assert result.converged and 36.603115959085 in result.curve(32)


def test_periodic_amplitude_of_iso_13786():
    films = {LEFT: (1 / 0.13, 0), RIGHT: (25, 25 * hdg.Sine(86400, 1))}
    problem = bar(coefficient=9, capacity=4.8e5, initial="periodic", robin=films)
    curve = hdg.adapt(problem, goal=hdg.BoundaryFlux(LEFT), times=[0, 86400], tol=1e-6).curve
    for found in (curve.maximum(), -curve.minimum()):
        assert found.half_width < 2e-6 and not abs(found - 1.8270711332) > 1e-10


def test_long_table_from_a_steady_state_with_an_air_gap():
    times = np.linspace(0, 30, 301)
    air = hdg.Schedule(times, np.sin(3 * times) + np.random.default_rng(0).normal(size=301))
    capacity, films = {lambda x: x[0] <= 0.5: 2.0}, {LEFT: (3, 3 * air), RIGHT: (1, 20)}
    problem = bar(capacity=capacity, initial="steady", robin=films)
    result = hdg.adapt(problem, goal=hdg.Mean(facets=RIGHT), times=times, tol=1e-5)
    stack = Stack([Layer(0.5, m=2.0), Layer(1.0, m=0.0)], {"left": 3.0, "right": 1.0})
    loads = {None: {"right": 20.0}, air: {"left": 3.0}}
    assert result.converged
    assert_holds(
        result.curve, lambda t: stack.exact(loads, ("point", 1), t, "steady"), [0.1, 2.03], 1e-4
    )


def test_insulated_cube_in_three_dimensions_keeps_its_heat():
    x = ufl.SpatialCoordinate(msh := box(3, 2))
    initial, source = 5 + ufl.cos(np.pi * x[0]), 3 * hdg.Schedule([0, 1], [0, 1])
    problem = hdg.Problem(msh, capacity=2, initial=initial, source=source, dirichlet={})
    goals = {"mean": hdg.Mean(), "wave": hdg.Integral(ufl.cos(np.pi * x[0]))}
    curves = hdg.adapt(problem, hdg.Primal(2), goal=goals, times=[0, 0.1, 1], max_steps=1).curves
    assert_holds(curves["mean"], lambda t: 5 + 0.75 * t**2, [0, 0.1, 1], 1e-4)
    assert_holds(curves["wave"], lambda t: np.exp(-(np.pi**2) * t / 2) / 2, [0, 1e-9, 0.1, 1], 0.05)


def test_floating_conductor_with_a_charge_and_an_impressed_flux():
    data = {"dirichlet": {LEFT: 0, RIGHT: hdg.Floating(2.0)}, "impressed_flux": [1.0]}
    result = hdg.adapt(bar(**data), goal=hdg.PointValue([1]), times=[0.05, 1], tol=1e-6)
    stack, loads = Stack([Layer(1.0)], {"left": np.inf}), {None: {"right": 3.0}}
    assert result.converged
    assert_holds(result.curve, lambda t: stack.exact(loads, ("point", 1), t), [0.01, 0.05, 1])


def test_dirichlet_data_that_jump_at_a_corner():
    held = {LEFT: hdg.Schedule([0, 0], [0, 1]), side(0, 1): 0.0}
    problem = hdg.Problem(box(2, 4), capacity=1, dirichlet=held)
    result = hdg.adapt(problem, goal=hdg.Mean(), times=[0.05, 0.5], tol=2e-3)
    # By symmetry it is half of the response if both sides step.
    assert result.converged
    assert_holds(result.curve, lambda t: (1 - quenched(t / 4) ** 2) / 2, [0.01, 0.05, 0.5])


def test_soil_that_goes_on_keeps_its_initial_value_far_away():
    problem = bar(initial=10, dirichlet={LEFT: 30}, infinite=RIGHT)
    result = hdg.adapt(problem, goal=hdg.BoundaryFlux(LEFT), times=[0.1, 10], rtol=1e-4)
    assert result.converged
    assert_holds(result.curve, lambda t: 20 / np.sqrt(np.pi * t), [0.1, 1, 10], 0.01)


def test_flux_at_a_step_is_named_and_not_refined_for():
    problem = bar(dirichlet=hdg.Schedule([0.5, 0.5], [0, 1]))
    result = hdg.adapt(problem, goal=hdg.BoundaryFlux(LEFT), times=[0.2, 0.5, 0.6], tol=1e-4)
    curve, exact = result.curve, lambda t: 4 * np.exp(-(ODD**2) * (t - 0.5)).sum()
    assert not result.converged and "may jump or be infinite at t = 0.5" in result.reason
    assert len(result.history) < 6 and curve(0.5).half_width == np.inf and not curve(0.5).proven
    assert_holds(curve, lambda t: exact(t) if t > 0.5 else 0, [0.2, 0.6], 1e-4)
    assert curve.maximum().upper == np.inf and not curve.maximum().proven


def test_loads_of_both_signs_still_give_a_first_time():
    problem = bar(8, robin={LEFT: (5, 5), RIGHT: (5, -10)})
    curve = hdg.adapt(problem, goal=hdg.PointValue([0.75]), times=[0, 0.05, 1], tol=1e-5).curve
    stack = Stack([Layer(1.0)], {"left": 5.0, "right": 5.0})

    def exact(t):
        return stack.exact({None: {"left": 5.0, "right": -10.0}}, ("point", 0.75), t)

    found = curve.reaches(-0.5)
    assert brentq(lambda t: exact(t) + 0.5, 0.01, 1) in found and found.half_width < 1e-4
    assert_holds(curve, exact, [1e-8, 1e-4], 0.1)


@pytest.mark.parametrize("scheme", [hdg.Primal(1), hdg.Mixed(1)])
def test_dirichlet_data_beyond_the_degree_cannot_heat_a_lump_faster_than_they_can_reach_it(scheme):
    x, lump = ufl.SpatialCoordinate(msh := box(2, 4)), lambda x: x[0] >= 0.5
    data = {"coefficient": {lump: 1e4, hdg.REST: 1.0}, "capacity": {lump: 4.0}}
    problem = hdg.Problem(msh, dirichlet={lambda x: LEFT(x) & (x[1] <= 0.5): 8 * x[1] ** 3}, **data)
    curve = hdg.adapt(
        problem, scheme, goal=hdg.Mean(cells=lump), times=[1e-5, 1], max_steps=1
    ).curve
    # With u = 1 on the whole side, the mean would rise at the rate 1.
    assert curve(1e-5).lower <= 1e-5 and 0 <= curve(1e-5).upper < 1e-3


def test_search_begins_after_a_jump_at_the_first_time():
    problem = bar(initial=20, robin={LEFT: (1, 100)}, dirichlet={})
    curve = hdg.adapt(problem, goal=hdg.BoundaryFlux(LEFT), times=[0, 0.1, 1], tol=1e-3).curve
    stack, loads = Stack([Layer(1.0)], {"left": 1.0}), {None: {"left": 80.0}}
    assert stack.exact(loads, ("flux", "left"), 1) in curve.minimum() and 80 in curve.maximum()
    assert brentq(lambda t: stack.exact(loads, ("flux", "left"), t) - 40, 0.1, 1) in curve.reaches(
        40
    )
    assert curve.reaches(40).half_width < 1e-3 and curve.reaches(10).lower == np.inf


@pytest.mark.parametrize("times", [[0.3, 0.3 + 1e-8], [0.3, 0.1 * 3]])
def test_steep_ramp_is_as_good_as_a_step(times):
    problem = bar(dirichlet=hdg.Schedule(times, [0, 1]))
    result = hdg.adapt(problem, goal=hdg.Mean(), times=[0.3, 0.4], tol=1e-5)
    assert result.converged and len(result.history) < 5
    assert_holds(result.curve, lambda t: 1 - quenched(t - np.mean(times)), [0.4, 1], 1e-5)


def test_far_side_does_not_feel_a_kink_at_once():
    air = hdg.Schedule(times := np.linspace(0, 1, 21), np.random.default_rng(1).normal(size=21))
    problem = bar(initial="steady", dirichlet={LEFT: air, RIGHT: 0})
    curve = hdg.adapt(problem, goal=hdg.BoundaryFlux(RIGHT), times=times, tol=1e-4).curve
    stack = Stack([Layer(1.0)], {"left": np.inf, "right": np.inf})

    def exact(t):
        return stack.exact({air: {"left": 1.0}}, ("flux", "right"), t, "steady")

    assert_holds(curve, exact, 0.5 + np.geomspace(1e-9, 0.04, 8), 0.02)
    peak = curve.maximum()
    assert exact(peak.where[0]) in peak and peak.half_width < 0.02


def test_few_members_widen_the_band_and_it_still_holds(monkeypatch):
    monkeypatch.setattr(_follower, "_MOST_MEMBERS", 3)
    arguments = {"goal": hdg.Mean(), "times": [1e-3, 1], "max_steps": 1}
    problem, times = bar(32, initial=1, dirichlet=0), np.geomspace(1e-3, 1, 7)
    assert_holds(hdg.adapt(problem, hdg.Primal(3), **arguments).curve, quenched, times)
    # The mesh is nearly exact, so without N the band would miss.
    monkeypatch.setattr(_reduced.Reduced, "errors", lambda *all: (0 * all[3].low,) * 2)
    with pytest.raises(AssertionError):
        assert_holds(hdg.adapt(problem, hdg.Primal(3), **arguments).curve, quenched, times)


def test_callable_that_cannot_be_traced_gives_an_estimate():
    def capacity(x):
        return np.array([1.0 + float(value) * 0 for value in x[0]])

    problem = bar(capacity=capacity, initial=1, dirichlet=0)
    result = hdg.adapt(problem, goal=hdg.Mean(), times=[0.1], tol=1e-4)
    assert result.curve.status == "estimated" and not result.converged
    assert quenched(0.1) in result.curve(0.1) and "capacity" in result.curve.assumptions[0]


def test_constants_functions_and_callables_mix_in_one_load():
    msh = box(2, 2)
    weight = fem.Function(fem.functionspace(msh, ("P", 1)))
    weight.x.array[:], scale, ramp = 2.0, fem.Constant(msh, 0.0), hdg.Schedule([0, 1], [0, 1])
    source = weight * (scale * ramp * (lambda x: 1 + 0 * x[0]) - 1) / 2
    problem = hdg.Problem(msh, capacity=weight, source=source, dirichlet={}).refine()
    scale.value = 8.0
    curve = hdg.adapt(problem, goal=hdg.Mean(), times=[1], tol=1e-8).curve
    assert_holds(curve, lambda t: 2 * t**2 - t / 2, [0.5, 1], 1e-8)


@pytest.mark.parametrize("seed", [1, 8, 9, 12, 16, 26])
def test_random_problems_in_time(seed):
    curves, checks = follow(transients_case(seed, order=2))
    assert all(curve.proven for curve in curves) and len(checks) > 10
    assert [
        own for own, value, slack in checks if not own.lower - slack <= value <= own.upper + slack
    ] == []
