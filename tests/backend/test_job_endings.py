"""A failure on some ranks ends the job, and an interrupt leaves a Solver as it was."""

import gc
import signal
import textwrap

from petsc4py import PETSc

import pytest
from ranks import box, launch, raises_everywhere, serial_only
from support import COMM

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.solver._linear._multigrid import Multigrid

PRELUDE = """
import signal, sys
from ranks import COMM, box
import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import failures
from dolfinx_hdg_apost.solver._linear._multigrid import Multigrid
failures._PATIENCE = 0.3
problem, scheme = hdg.Problem(box(2, 6), source=1.0), hdg.Primal(1)

def fail(*_):
    if COMM.rank == 1:
        raise KeyError("my own")
"""
FAILURES = {
    "between calls": """
        solution = hdg.solve(problem, scheme)
        fail()
        hdg.estimate(solution)
    """,
    "inside with": """
        with hdg.Solver(problem, scheme) as solver:
            fail()
            solver.solve()
    """,
    "callback that others wait in": """
        hdg.adapt(problem, scheme, callback=lambda *_: fail() or COMM.barrier())
    """,
    "interrupt in the iteration": """
        signal.signal(signal.SIGINT, fail)
        Multigrid.apply = lambda *_: signal.raise_signal(signal.SIGINT)
        hdg.solve(problem, scheme, petsc_options={"ksp_rtol": 1e-8})
    """,
}


def run(script):
    return launch(2, "-c", PRELUDE + textwrap.dedent(script), seconds=120)


@pytest.mark.long(but=1)
@serial_only
@pytest.mark.parametrize("where", FAILURES)
def test_exception_on_one_rank_ends_the_job(where):
    status, output = run(FAILURES[where])
    assert status != 0 and "KeyError: 'my own'" in output


@serial_only
def test_exit_in_a_callback_on_one_rank_ends_the_job_with_its_status():
    status, _ = run("hdg.adapt(problem, scheme, callback=lambda *_: COMM.rank or sys.exit(7))")
    assert status == 7


@pytest.mark.parametrize("error", [SystemExit(0), KeyboardInterrupt(), KeyError("mine")])
def test_whatever_a_callback_raises_on_one_rank_is_raised_on_all(error):
    def callback(solution, estimate):
        if COMM.rank == COMM.size - 1:
            raise error

    problem = hdg.Problem(box(2, 3), source=1.0)
    with raises_everywhere(type(error), None):
        hdg.adapt(problem, hdg.Primal(1), callback=callback)
    assert hdg.adapt(problem, hdg.Primal(1), max_steps=2).estimate.guaranteed


def test_exception_inside_with_that_one_rank_catches_leaves_the_others_working():
    problem, before = hdg.Problem(box(2, 3), source=1.0), PETSc.Options().getAll()
    try:
        with hdg.Solver(problem, hdg.Primal(1)) as solver:
            first = solver.solve()
            if COMM.rank == 0:
                raise KeyError
    except KeyError:
        assert COMM.rank == 0
    again = hdg.solve(problem, hdg.Primal(1))
    assert hdg.estimate(again).bound == pytest.approx(hdg.estimate(first).bound, rel=1e-12)
    assert PETSc.Options().getAll() == before


def test_interrupt_in_the_iteration_is_raised_as_such_and_the_solver_goes_on(monkeypatch):
    problem = hdg.Problem(box(2, 8), source=1.0)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with hdg.Solver(problem, hdg.Primal(2), petsc_options={"ksp_rtol": 1e-12}) as solver:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Multigrid, "apply", lambda *_: signal.raise_signal(signal.SIGINT))
            solver.solve()
        signal.signal(signal.SIGINT, previous)
        if COMM.rank == 0:
            gc.collect()  # Ranks collect at different times, and tracebacks hold PETSc's vectors.
        bound = hdg.estimate(solver.solve()).bound
    assert bound == pytest.approx(hdg.estimate(hdg.solve(problem, hdg.Primal(2))).bound, rel=1e-8)
