"""The adaptive loop stops where it is told to, says why, and reports from one rank."""

import sys

import pytest
from ranks import box, owned, raises_everywhere
from support import COMM

import dolfinx_hdg_apost as hdg

SCHEME = hdg.Primal(1)


@pytest.fixture
def problem():
    return hdg.Problem(box(2, 4), source=1.0)


def test_loop_stops_at_the_first_bound_below_tol(problem):
    result = hdg.adapt(problem, SCHEME, tol=0.04)
    *before, last = result.history
    assert result.converged
    assert min(step.bound for step in before) > 0.04 >= last.bound == result.estimate.bound
    assert [step.number for step in result.history] == list(range(len(before) + 1))
    assert last.cells == COMM.allreduce(len(owned(result.solution.problem.mesh)))


def test_loop_stops_at_max_steps(problem):
    result = hdg.adapt(problem, SCHEME, tol=1e-9, max_steps=1)
    (step,) = result.history
    assert not result.converged
    assert "max_steps=1" in result.reason
    assert result.solution.problem is problem
    assert (step.cells, step.trace_dofs, step.dofs) == (32, 2 * 40, 2 * 40 + 3 * 32)


def test_loop_solves_every_mesh_within_max_dofs_and_no_other(problem):
    dofs = [step.dofs for step in hdg.adapt(problem, SCHEME, max_steps=3).history]
    for limit, expected in ((dofs[2], dofs), (dofs[2] - 1, dofs[:2]), (1, dofs[:1])):
        result = hdg.adapt(problem, SCHEME, tol=1e-9, max_dofs=limit)
        assert [step.dofs for step in result.history] == expected
        assert not result.converged
        assert "max_dofs" in result.reason


def test_theta_one_refines_everything(problem):
    result = hdg.adapt(problem, SCHEME, theta=1, max_steps=3)
    assert [step.cells for step in result.history] == [32, 128, 512]


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_exact_solution_ends_the_loop(value):
    problem = hdg.Problem(box(2, 4), dirichlet=lambda x: value * x[0])
    assert hdg.adapt(problem, SCHEME, tol=1e-9).converged
    result = hdg.adapt(problem, SCHEME, max_steps=20)
    assert "round-off" in result.reason


def test_bound_that_is_not_guaranteed_never_converges():
    problem = hdg.Problem(box(2, 4), dirichlet=lambda x: 1.0 * (x[0] > 0.3))
    result = hdg.adapt(problem, SCHEME, tol=1e6)
    assert not result.converged
    assert "not guaranteed" in result.reason
    assert "dirichlet" in result.reason


def test_callback_sees_every_step_and_may_communicate(problem):
    seen = []

    def callback(solution, estimate):
        seen.append((COMM.allreduce(len(owned(solution.problem.mesh))), estimate.bound))
        estimate.potential.x.scatter_forward()
        estimate.indicators.x.array[:] = 0

    hdg.adapt(problem, SCHEME, max_steps=3, callback=callback)
    undisturbed = hdg.adapt(problem, SCHEME, max_steps=3).history
    assert seen == [(step.cells, pytest.approx(step.bound)) for step in undisturbed]


@pytest.mark.parametrize("argument", ["callback", "progress"])
def test_error_of_one_rank_reaches_all(argument, problem):
    def fail(*_):
        if argument == "progress" or COMM.allreduce(1) == COMM.rank + 1:
            raise OSError("disk full")

    with raises_everywhere(OSError, "disk full"):
        hdg.adapt(problem, SCHEME, **{argument: fail})


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize("progress", [None, False, True])
def test_progress_is_one_line_a_step_from_rank_0(progress, terminal, problem, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: terminal)
    result = hdg.adapt(problem, SCHEME, max_steps=2, progress=progress)
    first, last = result.history
    prints = COMM.rank == 0 and (terminal if progress is None else progress)
    expected = [str(first), f"{last}  {result.reason}"] if prints else []
    assert capsys.readouterr().out.splitlines() == expected


def test_progress_may_be_a_function(problem, capsys):
    lines = []
    hdg.adapt(problem, SCHEME, max_steps=2, progress=lines.append)
    assert len(lines) == (0 if COMM.rank else 2)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tol", 0),
        ("tol", float("nan")),
        ("theta", 0),
        ("theta", 1.5),
        ("max_steps", 0),
        ("max_steps", 2.5),
        ("max_dofs", -1),
        ("callback", 3),
        ("progress", "yes"),
    ],
)
def test_bad_limits_are_refused(name, value, problem):
    with raises_everywhere((ValueError, TypeError), f"^{name} is {value!r}. Give"):
        hdg.adapt(problem, SCHEME, **{name: value})


def test_run_that_converges_by_its_last_sharpening_says_so():
    problem = hdg.Problem(box(2, 4), source=1.0)
    solution = hdg.solve(problem, hdg.Primal(2))
    default, sharp = (hdg.enclose(solution, hdg.Mean(), sharp=s).half_width for s in (False, True))
    assert default > 100 * sharp
    options = {"goal": hdg.Mean(), "tol": 1.01 * sharp, "sharp": True, "max_dofs": 400}
    result = hdg.adapt(problem, hdg.Primal(2), **options)
    assert result.converged and result.reason == "The half-width is below tol."
