"""The reaction term r u, in the schemes, the bounds and the goals."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from lagrange import solve_forms
from reactions import reaction_case
from round_models import layers
from scipy import special
from support import COMM, SCHEMES, distorted_mesh, integrate, side_tags
from ufl import div, dot, dx, grad

import dolfinx_hdg_apost as hdg


def error_of(solution, exact, r):
    gap = grad(exact) - solution.flux
    return integrate((dot(gap, gap) + r * (exact - solution.u) ** 2) * dx(degree=14)) ** 0.5


def left(x):
    return np.isclose(x[0], 0)


@pytest.mark.long(but=2)
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 1), (2, 2), (3, 1), pytest.param(3, 2, marks=pytest.mark.long)]
)
def test_effectivity_is_bounded_for_any_size_of_the_reaction(scheme, dim, degree):
    n = 6 if dim == 2 else 3
    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[n] * dim)
    x, r = ufl.SpatialCoordinate(msh), fem.Constant(msh, 1.0)
    exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) * ufl.exp(x[dim - 1])
    problem = hdg.Problem(msh, source=r * exact - div(grad(exact)), reaction=r, dirichlet=exact)
    for strength in (1e-6, 1, 30, 300, 3e3, 1e6) if dim == 2 else (1e-6, 300, 1e6):
        r.value = strength * n * n
        solution = hdg.solve(problem, SCHEMES[scheme](degree))
        error, sharp = error_of(solution, exact, r), hdg.estimate(solution, sharp=True)
        assert 0.5 * error < sharp.lower_bound <= error <= sharp.bound < 1.5 * error, strength
        assert error <= hdg.estimate(solution).bound < 3 * error, strength
        assert sharp.proven and sharp.bound <= sum(sharp.contributions.values())


@pytest.mark.parametrize("scheme", SCHEMES)
def test_bound_holds_before_a_layer_is_resolved_and_is_sharp_after(scheme):
    msh = mesh.create_rectangle(COMM, [(0, 0), (1, 0.125)], (8, 1))
    problem, ratios = hdg.Problem(msh, reaction=1e4, dirichlet={left: 1}), []

    def measure(solution, estimate):
        exact = ufl.exp(-100 * ufl.SpatialCoordinate(solution.problem.mesh)[0])
        gap = grad(exact) - solution.flux
        square = integrate((dot(gap, gap) + 1e4 * (exact - solution.u) ** 2) * dx(degree=30))
        ratios.append(estimate.bound / square**0.5)

    hdg.adapt(problem, SCHEMES[scheme](1), max_steps=12, callback=measure)
    assert min(ratios) >= 1 and max(ratios[-4:]) < 3


@pytest.mark.parallel
@pytest.mark.parametrize("n", [2, 4, 7])
def test_round_off_in_loads_that_cancel_is_bounded_under_a_tiny_reaction(n):
    msh = mesh.create_unit_square(COMM, n, n)
    x, r = ufl.SpatialCoordinate(msh)[0], fem.Constant(msh, 1.0)
    exact = x**2 / 2 - x**3 / 3 - 1 / 12
    problem = hdg.Problem(msh, source=2 * x - 1 + r * exact, reaction=r, dirichlet={})
    for r.value in (1e-8, 1e-9, 1e-10, 1e-11, 1e-12):
        estimate = hdg.estimate(solution := hdg.solve(problem, hdg.Primal(3)))
        assert error_of(solution, exact, r) <= estimate.bound < 1e-13 / float(r) ** 0.5
        assert estimate.proven and estimate.contributions["quadrature"] == 0


@pytest.mark.parallel
@pytest.mark.parametrize("r", [0.01, 1, 100, pytest.param(1e5, marks=pytest.mark.long), 1e4])
def test_flux_into_a_fin(r):
    problem = hdg.Problem(mesh.create_unit_square(COMM, 4, 4), reaction=r, dirichlet={left: 1})
    result = hdg.adapt(problem, goal=hdg.BoundaryFlux(left), rtol=1e-5)
    assert result.converged and result.enclosure.proven
    assert r**0.5 * np.tanh(r**0.5) in result.enclosure


@pytest.mark.long(but=1)
@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_every_goal_on_a_fin(dim):
    msh, k = distorted_mesh(dim, 3 if dim == 2 else 2), 3.0
    problem = hdg.Problem(msh, reaction=k * k, dirichlet={1: 1}, facet_tags=side_tags(msh))
    known = {
        "inside": (hdg.PointValue((0.3, 0.4, 0.6)[:dim]), np.cosh(0.7 * k)),
        "corner": (hdg.PointValue((1, 1, 1)[:dim]), 1),
        "mean": (hdg.Mean(), np.sinh(k) / k),
        "tip": (hdg.Mean(facets=2), 1),
        "energy": (hdg.Energy(), k * (np.sinh(2 * k) - 2 * k) / 4 / np.cosh(k)),
    }
    goals, rtol = {name: goal for name, (goal, _) in known.items()}, 1e-6 if dim == 2 else 3e-2
    result = hdg.adapt(problem, goal=goals, rtol=rtol)
    assert result.converged
    for name, (_, value) in known.items():
        assert value / np.cosh(k) in result.enclosures[name] and result.enclosures[name].proven


def test_flux_at_a_junction_and_a_value_under_a_lid():
    msh, k = mesh.create_unit_square(COMM, 4, 4), 2.0
    x, y = ufl.SpatialCoordinate(msh)
    problem = hdg.Problem(msh, reaction=5, dirichlet=ufl.exp(k * x + y), facet_tags=side_tags(msh))
    flux = hdg.adapt(problem, goal=hdg.BoundaryFlux(2), rtol=1e-6).enclosure
    assert k * np.exp(k) * (np.e - 1) in flux and flux.half_width < 1e-4
    # Four lids add up to u = 1 on the whole boundary.
    waves = np.pi * np.arange(1, 400, 2)
    rates = np.sqrt(waves**2 + 5)
    centre = np.sum(2 / waves * np.sin(waves / 2) / np.cosh(rates / 2))
    lid = problem.replace(dirichlet={4: 1, (1, 2, 3): 0})
    value = hdg.adapt(lid, goal=hdg.PointValue((0.5, 0.5)), tol=1e-4).enclosure
    assert centre in value and value.half_width <= 1e-4


@pytest.mark.parametrize("is_revolved", [False, True])
def test_screened_potential_in_a_disc_and_in_a_ball(is_revolved):
    model, k = layers("disc", [1], 0.5, solid=True, half=is_revolved), 4.0
    more = {"shapes": {1: hdg.Circle()}, "axisymmetric": is_revolved}
    problem = hdg.Problem(**model, reaction=k * k, dirichlet={1: 1}, **more)
    goals = {"flux": hdg.BoundaryFlux(1), "centre": hdg.PointValue((0, 0))}
    found = hdg.adapt(problem, goal=goals, rtol=1e-4).enclosures
    flux, centre = 2 * np.pi * k * special.i1(k) / special.i0(k), 1 / special.i0(k)
    if is_revolved:
        flux, centre = 4 * np.pi * (k / np.tanh(k) - 1), k / np.sinh(k)
    for name, value in (("flux", flux), ("centre", centre)):
        assert value in found[name] and found[name].half_width < 1e-4 * value


def test_multigrid_copes_with_a_stiff_body_that_a_weak_reaction_holds():
    case = reaction_case(7470, order=3)
    assert (case.draw.boundary, case.draw.contrast, case.draw.strength) == ("N", 1e8, 1e-5)
    assert 1 <= hdg.estimate(solution := case.solve()).bound / case.error(solution) < 3


SEEDS = [pytest.param(seed, marks=[pytest.mark.parallel] * (seed < 5)) for seed in range(14)]


@pytest.mark.long(but=1)
@pytest.mark.parametrize("seed", SEEDS)
def test_bounds_hold_on_a_random_problem(seed):
    case = reaction_case(seed, **({"body": "plane"} if seed % 4 == 3 else {"dim": 2}), order=2)
    solution = case.solve()
    estimate = hdg.estimate(solution, sharp=True)
    assert not estimate.notes, case.draw
    assert estimate.lower_bound <= case.error(solution) <= estimate.bound, case.draw
    for goal, value, _ in case.outputs(solution):
        found = hdg.enclose(solution, goal, sharp=seed % 5 == 0)
        assert not found.notes and value in found, goal


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", SCHEMES)
def test_condensed_solve_equals_that_of_the_forms(scheme):
    msh = distorted_mesh(2, 3)
    x, y = ufl.SpatialCoordinate(msh)
    r = 300 * ufl.max_value(x - 0.4, 0)
    problem = hdg.Problem(msh, source=1 + y, reaction=r, dirichlet={left: 2})
    forms = hdg.create_forms(problem, scheme := SCHEMES[scheme](2))
    u, *_ = solve_forms(forms)
    assert integrate((hdg.solve(problem, scheme).u - u) ** 2 * dx) < 1e-20


@pytest.mark.parallel
@pytest.mark.parametrize("r", [1e-6, 1, 1e4, 1e9])
def test_multigrid_needs_few_iterations_without_any_boundary_condition(r):
    msh = mesh.create_unit_square(COMM, 24, 24)
    x = ufl.SpatialCoordinate(msh)
    exact = 1 + ufl.cos(np.pi * x[0])
    problem = hdg.Problem(msh, source=r * exact - div(grad(exact)), reaction=r, dirichlet={})
    for rtol, most in ((1e-10, 3), (1e-2, np.inf)):
        solution = hdg.solve(problem, hdg.Primal(2), petsc_options={"ksp_rtol": rtol})
        assert solution.iterations < 30
        assert 1 <= hdg.estimate(solution).bound / error_of(solution, exact, r) < most


def test_a_narrow_sink_is_not_missed():
    """It is the only way out for the source, so that u is large."""
    msh, width = mesh.create_unit_square(COMM, 2, 2), 1e-4
    x, y = ufl.SpatialCoordinate(msh)
    r = ufl.exp(-((x - 0.31) ** 2 + (y - 0.43) ** 2) / width**2) / (np.pi * width**2)
    problem = hdg.Problem(msh, source=1, reaction=r, dirichlet={})
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.Integral(r))
    assert found.proven and 1 in found


@pytest.mark.parallel
def test_a_negative_reaction_is_refused():
    msh = mesh.create_unit_square(COMM, 2, 2)
    for r in (-1, lambda x: x[0] - 0.5, {lambda x: x[0] < 0.6: -1e-3}):
        with pytest.raises(ValueError, match=r"reaction.* is -.*never negative"):
            hdg.Problem(msh, reaction=r)
    x, y = ufl.SpatialCoordinate(msh)
    dip = 1 - 2 * ufl.exp(-1e6 * ((x - 0.31) ** 2 + (y - 0.43) ** 2))
    problem = hdg.Problem(msh, reaction=(r := fem.Constant(msh, 1.0)))
    r.value = -1
    for refused in (problem, problem.replace(reaction=dip)):
        with pytest.raises(ValueError, match="never negative"):
            hdg.solve(refused, hdg.Primal(1))


def test_a_solver_and_a_checkpoint_notice_another_reaction(shared_path):
    msh = mesh.create_unit_square(COMM, 3, 3)
    problem = hdg.Problem(msh, source=1, reaction=(r := fem.Constant(msh, 0.0)))
    with hdg.Solver(problem, hdg.Primal(1)) as solver:
        r.value = 5
        with pytest.raises(ValueError, match="another reaction"):
            solver.solve()
    plain, options = problem.replace(reaction=0), {"scheme": hdg.Primal(1), "max_steps": 2}
    for name, first, others in (("a", problem, [0, 6]), ("b", plain, [5])):
        options |= {"checkpoint": shared_path / name}
        stored = hdg.adapt(first, **options)
        for other in others:
            with pytest.raises(hdg.CheckpointError, match="another reaction"):
                hdg.adapt(first.replace(reaction=other), **options)
        resumed = hdg.adapt(first, **options | {"max_steps": 4}).history
        whole = hdg.adapt(first, hdg.Primal(1), max_steps=4).history
        assert resumed[0] == stored.history[0] and resumed[3].bound == pytest.approx(whole[3].bound)


def test_rtol_is_relative_to_the_norm_with_the_reaction():
    msh = mesh.create_unit_square(COMM, 2, 2)
    exact = 1 + 1e-3 * ufl.cos(np.pi * ufl.SpatialCoordinate(msh)[0])
    problem = hdg.Problem(msh, source=100 * exact - div(grad(exact)), reaction=100, dirichlet={})
    result = hdg.adapt(problem, hdg.Primal(1), rtol=1e-3)
    assert result.converged and len(result.history) == 1 and result.estimate.bound > 1e-4
