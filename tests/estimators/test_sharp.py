"""The sharp estimate pins the error from both sides."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from manufactured import random_case
from ranks import box, raises_everywhere
from support import COMM, SCHEMES, distorted_mesh, integrate

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.estimators import Estimator


def ratios(solution, error):
    default, sharp = hdg.estimate(solution), hdg.estimate(solution, sharp=True)
    assert not sharp.notes and default.lower_bound is None and sharp.bound <= default.bound
    return sharp.lower_bound / error, sharp.bound / error


@pytest.mark.long(but=2)
@pytest.mark.parametrize("degree", [1, 4])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_example_1_is_pinned_at_every_step(scheme, degree):
    case = hdg.gallery.l_shape_2d(COMM)

    def check(solution, estimate):
        lower, upper = ratios(solution, case.error(solution))
        assert 0.7 <= lower <= 1 <= upper <= 1.25

    hdg.adapt(case.problem, SCHEMES[scheme](degree), max_steps=4, callback=check)


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
def test_example_2_is_pinned(scheme):
    case = hdg.gallery.l_shape_3d(COMM)
    solution = hdg.solve(case.problem, SCHEMES[scheme](1))
    lower, upper = ratios(solution, case.error(solution))
    assert 0.7 <= lower <= 1 <= upper <= 1.4


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (2, 6), (3, 1), (3, 2)])
@pytest.mark.parametrize("scheme", ["primal", "mixed_single"])
def test_smooth_problems_are_pinned_closely_at_any_degree(scheme, dim, degree):
    msh = distorted_mesh(dim, 4 if dim == 2 else 3)
    x = ufl.SpatialCoordinate(msh)
    u = ufl.sin(2 * x[0] + x[dim - 1]) * ufl.exp(x[1])
    problem = hdg.Problem(msh, source=-ufl.div(ufl.grad(u)), dirichlet=u)
    solution = hdg.solve(problem, SCHEMES[scheme](degree))
    error = integrate((ufl.grad(u) - solution.flux) ** 2 * ufl.dx(degree=2 * degree + 8)) ** 0.5
    lower, upper = ratios(solution, error)
    assert 0.9 <= lower <= 1 <= upper <= 1.05


@pytest.mark.long
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("boundary", ["DNR", "N"])
@pytest.mark.parametrize("scheme", ["primal_reduced", "mixed_uniform"])
def test_natural_conditions_and_varying_coefficients_are_pinned(scheme, boundary, varying):
    fixed = {"dim": 2, "data": "callable", "profile": "wave", "anisotropy": 1, "contrast": 1}
    fixed |= {"rtol": None, "biot": 1, "order": 2, "shape": "hole"}
    case = random_case(7, **fixed, scheme=scheme, boundary=boundary, varying=varying)
    solution = hdg.solve(case.problem.refine().refine(), case.scheme)
    lower, upper = ratios(solution, case.error(solution))
    assert 0.8 <= lower <= 1 <= upper <= 1.1


@pytest.mark.long(but=1)
@pytest.mark.parametrize(("dim", "biot"), [(2, 1e6), (3, 3), (3, 1e6)])
@pytest.mark.parallel
def test_the_lower_bound_sees_the_residual_where_a_large_c_varies_within_facets(dim, biot):
    fixed = {"data": "callable", "profile": "wave", "anisotropy": 1, "contrast": 1, "rtol": None}
    fixed |= {"order": 1, "shape": "hole", "scheme": "mixed_uniform", "varying": False}
    case = random_case(7, **fixed, dim=dim, biot=biot, boundary="R", varying_transfer=True)
    lower, upper = ratios(solution := case.solve(), case.error(solution))
    assert 0.77 <= lower <= 1 <= upper <= 1.35


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parallel
def test_sharp_bounds_do_not_depend_on_the_partition(dim, ghost_mode):
    def bounds(comm):
        msh = distorted_mesh(dim, 6 - dim, comm=comm, ghost_mode=ghost_mode)
        problem = hdg.Problem(msh, source=1.0, dirichlet=lambda x: np.sin(x[0] + x[1]))
        estimate = hdg.estimate(hdg.solve(problem, hdg.Primal(1)), sharp=True)
        return estimate.bound, estimate.lower_bound

    assert bounds(COMM) == pytest.approx(bounds(MPI.COMM_SELF), rel=1e-8)


def test_exact_solutions_and_unresolved_data_have_the_lower_bound_zero():
    for data in ({}, {"dirichlet": lambda x: x[0]}, {"source": lambda x: 1 / np.hypot(*x[:2])}):
        solution = hdg.solve(hdg.Problem(box(2, 2), **data), hdg.Primal(1))
        estimate = hdg.estimate(solution, sharp=True)
        assert estimate.lower_bound == 0 and estimate.guaranteed == ("source" not in data)


def test_adapt_stops_sooner_and_sharpens_only_near_the_end(monkeypatch):
    problem, calls, real = hdg.gallery.l_shape_2d(COMM).problem, [], Estimator.sharpen
    monkeypatch.setattr(Estimator, "sharpen", lambda *given: calls.append(1) or real(*given))
    default, sharp = (hdg.adapt(problem, hdg.Primal(2), tol=4e-3, sharp=s) for s in (False, True))
    assert sharp.converged and sharp.history[-1].cells < default.history[-1].cells
    assert 0.7 * sharp.estimate.bound < sharp.estimate.lower_bound == sharp.history[-1].lower_bound
    assert len(calls) <= 3 < len(sharp.history) - 4


@pytest.mark.parametrize("limit", [{"max_steps": 2}, {"max_dofs": 200}])
def test_last_estimate_of_a_sharp_run_is_sharp(limit):
    result = hdg.adapt(hdg.gallery.l_shape_2d(COMM).problem, hdg.Primal(1), sharp=True, **limit)
    assert [step.lower_bound is not None for step in result.history][-2:] == [False, True]
    assert result.history[-1].bound == result.estimate.bound < 1.25 * result.estimate.lower_bound


def test_sharp_must_be_a_flag():
    solution = hdg.solve(hdg.Problem(box(2, 2)), hdg.Primal(1))
    with raises_everywhere(TypeError, "sharp is 'yes'"):
        hdg.estimate(solution, sharp="yes")
