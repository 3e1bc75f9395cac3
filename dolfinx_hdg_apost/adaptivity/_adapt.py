"""The arguments of an adaptive run."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy.typing as npt

from .._backend import Array
from ..estimators import Estimate, check_sharp
from ..goals import Goal, named_goals
from ..output import Result
from ..problem import Problem, Statement, datum_text, knowing, statement_of
from ..schemes import Scheme, check_scheme, fastest_scheme
from ..solver import Solution, checked_options
from ..transient import checked_times
from ._budget import Budget
from ._checkpoint import Checkpoint
from ._marking import check_theta
from ._planner import Planner
from ._progress import Progress
from ._run import Run
from ._start import start_of
from ._stopping import Limits, Tolerance
from ._store import Store
from ._task import Task


def check_callback(callback: Any) -> None:
    """Refuse anything but a function or None."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}. Give a function of (solution, estimate).")


def _instants(statement: Statement, times: Any, goals: Mapping) -> Array | None:
    """Return the argument `times`, checked."""
    if times is None and statement.is_transient:
        raise ValueError(
            "problem has a capacity, so u varies in time. Give times. For the steady state, take "
            "problem.replace(capacity=0) with loads that are constant."
        )
    if times is not None and not statement.is_transient:
        raise ValueError("times is given, but the problem has no capacity. Give it one.")
    if times is not None and not goals:
        raise ValueError("times is given, but no goal. Give one, such as Mean() or PointValue(x).")
    return None if times is None else checked_times(times)


def adapt(
    problem: Problem,
    scheme: Scheme | None = None,
    *,
    tol: Tolerance = None,
    rtol: Tolerance = None,
    theta: float = 0.5,
    max_steps: int = 50,
    max_dofs: int | None = None,
    goal: Goal | Mapping[str, Goal] | None = None,
    times: npt.ArrayLike | None = None,
    sharp: bool = False,
    callback: Callable[[Solution, Estimate], Any] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool | Callable[[str], Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Result:
    """Solve, estimate, mark and refine until a bound meets its tolerance. Collective.

    A run also ends, and says why, before it would outgrow the memory.

    Args:
        problem: The problem on the first mesh.
        scheme: The scheme, or None for the quickest way to the tolerance, which may grade a
            poor first mesh anew, and sharpen and refine several times in a step. A UFL
            stabilization is carried to each new mesh.
        tol: The energy error to reach. With no tolerance, the run goes on until another limit.
        rtol: That error as a share of u's energy norm in the cells. With `tol` too, either
            suffices. A run with `rtol` alone gives up on what it cannot tell from zero.
        theta: As for `mark`.
        max_steps: The most steps, with one solve each.
        max_dofs: No refined mesh with more unknowns than this is solved.
        goal: An output to refine for, or a dict of them by name. `tol` is then the half-width of
            each interval, and `rtol` that as a share of the output. Both may be dicts by name, and
            a goal that neither names is then enclosed but not refined for.
        times: For a problem with a capacity, the rising times at which each goal is to meet its
            tolerance. For `rtol`, an output counts as at least 1e-3 of its largest value there.
            The result then has a `Curve` for each goal.
        sharp: Use the sharp estimate on steps where it may meet `tol`, and on the last.
        callback: Called on every rank after each estimate, with the solution and the estimate.
            It may communicate. What it raises on any rank, after that, is raised on all.
        petsc_options: As for `solve`.
        progress: True prints one line a step on rank 0, False nothing, and None prints only if
            standard output is a terminal. There a long step also shows its stage and its time. A
            function is called with each line instead.
        checkpoint: A folder that keeps the last finished step. If it holds one already, the run
            goes on from there, on any number of ranks.

    Raises:
        CheckpointError: If the checkpoint is damaged, too new, or that of another run.
    """
    statement, options = statement_of(problem), checked_options(petsc_options)
    if scheme is not None:
        check_scheme(scheme, statement.cells.dim)
    check_theta(theta)
    check_sharp(sharp)
    goals = {} if goal is None else named_goals(goal, statement)
    instants = _instants(statement, times, goals)
    for item in goals.values():
        problem = knowing(problem, item.keys())
        item.check(statement_of(problem))
    check_callback(callback)
    shown = Progress(statement.cells.comm, progress)
    limits = Limits(list(goals) or [None], tol, rtol, max_steps, max_dofs)
    hurries, dim, degree = scheme is None and limits.has_tolerance, statement.cells.dim, None
    planner = Planner(limits, theta, sharp or scheme is None, hurries)
    if instants is not None:
        # All steps are sharp, or else none.
        planner.sharpens, planner.gain = False, 1.0
    store = None if checkpoint is None else Store(statement.cells.comm, checkpoint)
    if scheme is None:
        # A stored run keeps its degree. One with a tolerance learns from a first solve of degree 2.
        degree = store.record["identity"]["scheme"][1] if store and store.record else None
        scheme = fastest_scheme(statement.cells, degree or (2 if hurries else 6 - dim))
    with shown.showing("first mesh"):
        start = start_of(problem, goals.values(), store, hurries)
    task = Task(start.problem, scheme, goals, instants)
    folder = Checkpoint(store, start, task) if store else None
    run = Run(
        task=task,
        limits=limits,
        budget=Budget(
            task.cells.comm, sharpens=planner.sharpens or sharp, has_own_solver=bool(options)
        ),
        planner=planner,
        is_sharp=sharp,
        callback=callback,
        options=options,
        progress=shown,
        checkpoint=folder,
        picks_degree=hurries and not degree,
    )
    if folder is not None:
        run.resume(folder)
    while (result := run.step()) is None:
        pass
    given = goal if isinstance(goal, Mapping) else {"goal": goal}
    asked = {name: str(item) for name, item in given.items() if item is not None}
    wanted = [
        f"{n} = {datum_text(v)}" for n, v in {"tol": tol, "rtol": rtol}.items() if v is not None
    ]
    return replace(result, _asked=asked, _stated="\n".join([str(problem), *wanted]))
