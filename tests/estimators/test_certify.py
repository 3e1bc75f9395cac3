"""Bounds on the error of Functions that other code computed."""

from unittest.mock import Mock

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from foreign import ELEMENTS, create_function, foreign_case
from lagrange import condition, energy_error, galerkin
from support import COMM, distorted_mesh, integrate, side_tags
from ufl import div, dot, dx, grad

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.estimators import _certify
from dolfinx_hdg_apost.solver import _system
from dolfinx_hdg_apost.solver._linear import _trace_system


def poisson(msh, degree):
    """Return the forms and conditions for u = Π sin(π x_i), and that."""
    exact, V = 1, fem.functionspace(msh, ("P", degree))
    for x in ufl.SpatialCoordinate(msh):
        exact *= ufl.sin(np.pi * x)
    u, v, bc = ufl.TrialFunction(V), ufl.TestFunction(V), condition(V, side_tags(msh).indices, 0.0)
    return (dot(grad(u), grad(v)) * dx, -div(grad(exact)) * v * dx(degree=10), [bc]), exact


@pytest.mark.long(but=1)
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "degree"),
    [(2, 1), (2, 2), (2, 3), (2, 5), (3, 1), (3, 2), pytest.param(3, 3, marks=pytest.mark.long)],
)
def test_bound_is_within_a_tenth_of_the_error_of_lagrange_elements(dim, degree):
    forms, exact = poisson(distorted_mesh(dim, 6 if dim == 2 else 4), degree)
    uh = galerkin(*forms)
    values, error = uh.x.array.copy(), energy_error(forms[0], exact - uh, 2 * degree + 8)
    estimate = hdg.certify(hdg.Problem.from_forms(*forms), uh)
    assert estimate.proven and not estimate.notes and estimate.lower_bound is None
    assert error <= estimate.bound == estimate.hdg_bound < 1.1 * error
    squares = integrate(estimate.indicators**2 / ufl.CellVolume(uh.function_space.mesh) * dx)
    assert squares == pytest.approx(estimate.bound**2) and (uh.x.array == values).all()


@pytest.mark.long(but=1)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_bound_stays_sharp_on_the_adaptive_meshes_of_the_l_shape(degree):
    case = hdg.gallery.l_shape_2d(COMM)
    problem, scheme = case.problem, hdg.Primal(degree)
    for _ in range(9):
        V = fem.functionspace(problem.mesh, ("P", degree))
        u, v, sides = ufl.TrialFunction(V), ufl.TestFunction(V), boundary(problem.mesh)
        bc = condition(V, sides, corner_solution)
        uh = galerkin(dot(grad(u), grad(v)) * dx, fem.Constant(V.mesh, 0.0) * v * dx, [bc])
        # The case measures the error of a Solution. Its traces play no part in that.
        solution = hdg.solve(problem, scheme)
        wrapped = hdg.Solution.from_functions(
            problem, scheme, u=uh, trace=solution.trace, entity_map=solution.entity_map
        )
        estimate = hdg.certify(problem, uh)
        assert 1 <= estimate.bound / case.error(wrapped) < 1.5
        problem = problem.refine(hdg.mark(estimate.indicators))


def corner_solution(x):
    return np.hypot(x[0], x[1]) ** (2 / 3) * np.sin(
        2 / 3 * (np.arctan2(x[1] + 1e-14, x[0]) % (2 * np.pi))
    )


def boundary(msh):
    return mesh.locate_entities_boundary(msh, 1, lambda x: np.isfinite(x[0]))


@pytest.mark.parametrize("element", ELEMENTS)
def test_any_element_is_bounded_on_both_sides(element):
    msh = distorted_mesh(2, 5)
    x, y = ufl.SpatialCoordinate(msh)
    exact, u = ufl.exp(x) * ufl.cos(2 * y), create_function(msh, *ELEMENTS[element])
    u.interpolate(lambda x: np.exp(x[0]) * np.cos(2 * x[1]))
    problem = hdg.Problem(msh, source=3 * exact, dirichlet=exact)
    error = integrate(dot(grad(exact - u), grad(exact - u)) * dx(degree=16)) ** 0.5
    default, sharp = hdg.certify(problem, u), hdg.certify(problem, u, sharp=True)
    assert 0.9 * error < sharp.lower_bound <= error <= sharp.bound <= default.bound < 1.6 * error
    assert sharp.bound < 1.1 * error and sharp.proven and not sharp.notes


SEEDS = [pytest.param(seed, marks=[pytest.mark.parallel] * (seed < 4)) for seed in range(12)]


def test_bound_is_all_but_exact_where_a_reaction_makes_up_the_error():
    case = foreign_case(8072)
    assert 1 <= case.estimate(u := case.solve()).bound / case.error(u) < 1.0001


def test_bounds_hold_where_the_error_is_the_round_off_of_a_function_in_the_data():
    # The data are derivatives of a rounded cubic. With its nodal errors from long doubles, Lagrange
    # solves of the degrees 5 to 9 give an error of 5.04e-19.
    case = foreign_case(8181, function="interpolant")
    estimate = case.estimate(case.solve(), sharp=True)
    assert estimate.lower_bound < 5e-19 < 5.1e-19 < estimate.bound


def test_the_sharp_bound_is_at_most_the_default_one_of_a_large_problem():
    case = foreign_case(8921)
    u = case.solve()
    assert case.error(u) <= case.estimate(u, sharp=True).bound <= case.estimate(u).bound


@pytest.mark.long(but=3)
@pytest.mark.parametrize("seed", SEEDS)
def test_bound_exceeds_the_error_of_a_random_function(seed):
    case = foreign_case(seed, **({"body": "plane"} if seed % 4 == 3 else {"dim": 2}))
    u = case.solve()
    estimate = case.estimate(u, sharp=True)
    assert estimate.status != "NOT guaranteed", case.draw
    assert estimate.lower_bound <= case.error(u) <= estimate.bound, case.draw


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "most"), [("galerkin", 1.02), ("iterate", 1.02), ("steps", 1.5)])
def test_a_large_problem_is_solved_only_if_sweeps_do_not_do(kind, most, monkeypatch):
    monkeypatch.setattr(_trace_system, "_GUESS_LIMIT", 0)
    monkeypatch.setattr(_certify, "CondensedSystem", solves := Mock(wraps=_certify.CondensedSystem))
    forms, exact = poisson(mesh.create_unit_square(COMM, 24, 24), 2)
    uh = galerkin(*forms)
    if kind == "iterate":
        uh.x.array[:] *= 0.9
    if kind == "steps":
        whole, uh = uh, fem.Function(fem.functionspace(uh.function_space.mesh, ("DG", 2)))
        uh.interpolate(whole)
        uh.x.array[:] += np.arange(len(uh.x.array)) // 6 % 2
    estimate = hdg.certify(hdg.Problem.from_forms(*forms), uh)
    assert 1 <= estimate.bound / energy_error(forms[0], exact - uh) < most
    assert solves.called == (kind == "steps")


def test_an_unconverged_iterate_is_bounded_sharply():
    forms, exact = poisson(mesh.create_unit_square(COMM, 16, 16), 2)
    uh = galerkin(*forms, ksp_type="richardson", pc_type="jacobi", ksp_max_it=3)
    error = energy_error(forms[0], exact - uh)
    assert error > 1 and 1 <= hdg.certify(hdg.Problem.from_forms(*forms), uh).bound / error < 1.01


@pytest.mark.parallel
def test_a_function_far_off_the_dirichlet_data_gets_a_note():
    forms, exact = poisson(mesh.create_unit_square(COMM, 8, 8), 2)
    problem, uh = hdg.Problem.from_forms(*forms), galerkin(*forms)
    uh.x.array[:] += 0.1
    estimate = hdg.certify(problem, uh)
    assert estimate.guaranteed and "far off the Dirichlet data, by 0.1 " in estimate.notes[0]
    assert 1 <= estimate.bound / energy_error(forms[0], exact - uh) < 1.5
    uh.x.array[:] = 0
    assert hdg.certify(problem.replace(dirichlet=2.0), uh, sharp=True).notes
    uh.x.array[:] = 300
    assert not hdg.certify(problem.replace(dirichlet=300.0, source=0), uh).notes


def test_a_part_of_a_mixed_function_is_scalar_too():
    msh = mesh.create_unit_square(COMM, 4, 4)
    parts = [basix.ufl.element("P", "triangle", degree) for degree in (1, 2)]
    both = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    both.sub(1).interpolate(lambda x: x[0] ** 2)
    problem = hdg.Problem(msh, source=-2, dirichlet=lambda x: x[0] ** 2)
    assert hdg.certify(problem, both.sub(1)).bound < 1e-11
    assert hdg.certify(problem, both.sub(0)).bound >= (4 / 3) ** 0.5


@pytest.mark.parallel
def test_bad_functions_are_refused():
    msh, other = (mesh.create_unit_square(COMM, 3, 3) for _ in range(2))
    problem, good = hdg.Problem(msh), create_function(msh, "P", 1)
    (broken := good.copy()).x.array[: COMM.rank == COMM.size - 1] = np.nan
    points = basix.ufl.quadrature_element("triangle", degree=2)
    for error, match, u in [
        (TypeError, "Give a dolfinx.fem.Function", 2 * good),
        (ValueError, "another mesh", create_function(other, "P", 1)),
        (ValueError, "shape", fem.Function(fem.functionspace(msh, ("P", 1, (2,))))),
        (ValueError, "quadrature Function", fem.Function(fem.functionspace(msh, points))),
        (ValueError, "not finite", broken),
    ]:
        with pytest.raises(error, match=match):
            hdg.certify(problem, u)
    with pytest.raises(TypeError, match="Give a Problem"):
        hdg.certify(good, problem)
    with pytest.raises(TypeError, match="sharp"):
        hdg.certify(problem, good, sharp="yes")


@pytest.mark.parallel
@pytest.mark.parametrize("sharp", [False, True])
def test_sweeps_that_break_down_lead_to_a_full_solve(sharp, monkeypatch):
    def broken(*arguments):
        state = _system.smoothed(*arguments)
        state.numerical_flux[: COMM.rank == 0] = np.nan
        return state

    monkeypatch.setattr(_trace_system, "_GUESS_LIMIT", 0)
    monkeypatch.setattr(_certify, "smoothed", broken)
    forms, exact = poisson(mesh.create_unit_square(COMM, 8, 8), 2)
    estimate = hdg.certify(hdg.Problem.from_forms(*forms), uh := galerkin(*forms), sharp=sharp)
    assert estimate.proven and 1 <= estimate.bound / energy_error(forms[0], exact - uh) < 1.1
