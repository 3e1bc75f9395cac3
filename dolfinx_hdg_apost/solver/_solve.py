"""The HDG solve: condense, solve for the traces, recover."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np

from .._numerics import compat, dense, parallel
from .._numerics.parallel import Array
from ..problem import Problem
from ..schemes._schemes import Mixed, Scheme, check_arguments
from ._condensation import Condensed
from ._discretization import Discretization
from ._solution import Solution
from ._state import State
from ._trace_system import TraceSystem

# With any of these the user has chosen the accuracy, and the solver runs once.
_ACCURACY_OPTIONS = {"ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_norm_type", "ksp_convergence_test"}
# Otherwise it goes on until its error is this share of the discretization error.
_ALGEBRAIC_SHARE = 1e-5
_MOST_CORRECTIONS = 6


def _checked_options(options: Any) -> dict[str, Any]:
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise TypeError(f'petsc_options is {options!r}. Give a dict such as {{"ksp_rtol": 1e-8}}.')
    return {name.lstrip("-"): value for name, value in options.items()}


def _residual(state: State, condensed: Condensed) -> Array:
    """Return each cell's part of the residual of the trace equations."""
    data = state.data
    residual, index = -state.numerical_flux, data.natural.index
    load = data.natural.measure[:, None] * data.natural_load.modes[:, : residual.shape[2]]
    residual[index] += load - (condensed.robin @ state.trace[index][..., None])[..., 0]
    residual[data.fixed] = 0
    return residual


def _initial_trace(data: Discretization) -> Array:
    """Return P_M g on the Dirichlet boundary and its mean elsewhere, so an offset costs nothing."""
    comm, area = data.cells.comm, data.dirichlet.measure
    trace = np.zeros((*data.fixed.shape, data.dirichlet_trace.shape[1]))
    level = parallel.total(comm, area * data.dirichlet_trace[:, 0])
    trace[:, :, 0] = level / (parallel.total(comm, area) or 1)
    trace[data.fixed] = data.dirichlet_trace
    return trace


def _recovered(data: Discretization, condensed: Condensed, trace: Array) -> State:
    loads = data.cells.volume[:, None] * data.source.modes
    return State(data, trace, *condensed.recover(loads, trace))


def _target(state: State) -> float:
    """Return the energy norm of the algebraic error that the bound will not notice."""
    data, comm = state.data, state.data.cells.comm
    # Anisotropy makes it that much dearer to route an imbalance to the boundary.
    anisotropy = data.coefficient.size * dense.squares(data.coefficient.whiten) / data.cells.dim
    share = _ALGEBRAIC_SHARE / parallel.largest(comm, anisotropy) ** 0.5
    return max(
        share * parallel.norm(comm, state.error_floor()),
        1e-3 * parallel.norm(comm, state.resolution()),
    )


def _solve_traces(system: TraceSystem, condensed: Condensed, state: State, polish: bool) -> State:
    """Return the solved state.

    The residual comes from the cells' fluxes, not from the assembled matrix, whose round-off
    acts like a source in stiff regions. Corrections are added to the fluxes, which so become
    more accurate than the traces can be stored.
    """
    correction, size = system.solve(_residual(state, condensed))
    trace = state.trace + correction
    state = _recovered(state.data, condensed, trace)
    for _ in range(_MOST_CORRECTIONS * polish):
        target, previous = _target(state), size
        correction, size = system.solve(_residual(state, condensed), target)
        if not 0 < size < previous:
            break
        state.trace += correction
        condensed.add_response(correction, state.numerical_flux, state.u)
        if size < 100 * target:
            break
    return state


def _remove_means(state: State) -> None:
    bodies, volume = state.data.bodies, state.data.cells.volume
    if bodies.count:
        mean = bodies.spread(bodies.sum(volume * state.u[:, 0]) / bodies.sum(volume))
        state.u[:, 0] -= mean
        state.trace[:, :, 0] -= mean[:, None]


def solve(
    problem: Problem, scheme: Scheme, *, petsc_options: Mapping[str, Any] | None = None
) -> Solution:
    """Solve a problem with an HDG scheme. Collective.

    On a body with neither a Dirichlet nor a Robin boundary, the solution has mean zero.

    Args:
        problem: The problem.
        scheme: `Primal(degree)` or `Mixed(degree)`.
        petsc_options: Options for the trace system's KSP, as for DOLFINx's `LinearProblem`.
            Those not given are CG's with a two-level preconditioner.

    Raises:
        ConvergenceError: If the linear solver does not converge.
    """
    compat.require_real_build()
    check_arguments(problem, scheme)
    options = _checked_options(petsc_options)
    data = Discretization(problem, scheme)
    condensed = Condensed(data)
    trace = _initial_trace(data)
    state = _recovered(data, condensed, trace)
    with ExitStack() as stack:
        try:
            system = TraceSystem(stack, data, condensed, options)
            state = _solve_traces(system, condensed, state, not _ACCURACY_OPTIONS & set(options))
        except PETSc.Error as error:
            if not options:
                raise
            raise ValueError(f"PETSc refused petsc_options={options}: {error}") from error
    if isinstance(scheme, Mixed):
        state.sigma = condensed.matrices.flux(state.u, state.trace)
    _remove_means(state)
    return Solution(problem, state, system.iterations)
