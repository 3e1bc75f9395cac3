"""`petsc_options` act as they do in DOLFINx's `LinearProblem`."""

import pytest
from ranks import box, raises_everywhere

import dolfinx_hdg_apost as hdg

SCHEME = hdg.Primal(2)
ONE_STEP = {"ksp_max_it": 1, "ksp_rtol": 1e-14}
GUESS = {"ksp_initial_guess_nonzero": True}


@pytest.fixture(scope="module")
def problem():
    return hdg.Problem(box(2, 12), source=1.0, dirichlet=lambda x: x[0])


def outputs(solution):
    return hdg.estimate(solution).bound, hdg.enclose(solution, hdg.Integral()).value


@pytest.mark.parametrize("more", [{}, {"pc_type": "jacobi"}, {"ksp_rtol": 1e-12}])
def test_nonzero_initial_guess_gives_the_same_answer(more, problem):
    guessed = hdg.solve(problem, SCHEME, petsc_options=GUESS | more)
    assert outputs(guessed) == pytest.approx(outputs(hdg.solve(problem, SCHEME)), rel=1e-6)


def test_nonzero_initial_guess_starts_from_the_last_solution(problem):
    with hdg.Solver(problem, SCHEME, petsc_options=GUESS | {"ksp_rtol": 1e-8}) as solver:
        first = solver.solve()
        hdg.enclose(first, hdg.Integral())
        second, other = solver.solve(), solver.solve(problem.replace(source=-3.0))
    assert second.iterations <= 1 < 5 < first.iterations
    expected = outputs(hdg.solve(other.problem, SCHEME))
    assert outputs(other) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("strict", [{}, {"ksp_error_if_not_converged": True}])
def test_solver_that_does_not_converge_raises_and_can_be_used_again(strict, problem):
    with hdg.Solver(problem, SCHEME, petsc_options=ONE_STEP | strict) as solver:
        for _ in range(2):
            with raises_everywhere(hdg.ConvergenceError, "DIVERGED_(MAX_)?ITS? after 1 "):
                solver.solve()


def test_unconverged_solution_is_returned_on_request_with_a_true_bound(problem):
    options = ONE_STEP | {"ksp_error_if_not_converged": False}
    rough = hdg.solve(problem, SCHEME, petsc_options=options)
    interval = hdg.enclose(rough, hdg.Integral())
    assert rough.iterations == 1 and interval.lower <= 0.535144253738788 <= interval.upper


@pytest.mark.parametrize("name", ["ksp_rtoll", "-pc_gamg_threshold"])
def test_option_that_petsc_does_not_use_is_named_once(name, problem):
    options = {name: 1, "ksp_rtol": 1e-6, "pc_type": "jacobi"}
    with (
        pytest.warns(UserWarning, match=f"has {name.lstrip('-')}, which") as caught,
        hdg.Solver(problem, SCHEME, petsc_options=options) as solver,
    ):
        solver.solve()
        solver.solve()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "bjacobi", "sub_pc_type": "icc"},
        {"pc_type": "gamg", "mg_levels_ksp_max_it": 2, "ksp_converged_reason": None},
        {"ksp_type": "gmres", "ksp_gmres_restart": 50},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        | {"mat_mumps_icntl_14": 80, "ksp_error_if_not_converged": True},
    ],
)
def test_options_that_petsc_reads_late_pass_without_a_warning(options, problem, recwarn):
    assert hdg.estimate(hdg.solve(problem, SCHEME, petsc_options=options)).guaranteed
    assert not recwarn.list
