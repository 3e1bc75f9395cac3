"""From loads to a solved state: the first guess, the residual and when to stop."""

import numpy as np

from .._numerics import dense, parallel, reference
from .._numerics.parallel import Array
from ..schemes._schemes import Mixed
from ._condensation import Condensed
from ._discretization import Discretization
from ._state import State
from ._trace_system import TraceSystem

# The default solver goes on until its error is this share of the discretization error.
_SHARE = 1e-5
# From a guess, it lowers the residual by this factor.
_REDUCTION = 3e-4
_MOST_CORRECTIONS = 6


def residual(state: State, condensed: Condensed) -> Array:
    """Return each cell's part of the residual of the trace equations."""
    data = state.data
    result, index = -state.numerical_flux, data.natural.index
    load = data.natural.measure[:, None] * data.natural_load.modes[:, : result.shape[2]]
    result[index] += load - (condensed.robin @ state.trace[index][..., None])[..., 0]
    result[data.dirichlet.index] = 0
    return result


def initial_trace(data: Discretization, guess: Array | None = None) -> Array:
    """Return P_M g on the Dirichlet boundary, and elsewhere the trace of a guess. Collective.

    `guess` is in modes on the cells. The default is the mean of g, so an offset costs nothing.
    """
    cells, area, m = data.cells, data.dirichlet.measure, data.dirichlet_trace.shape[1]
    if guess is None:
        trace = np.zeros((*data.fixed.shape, m))
        level = parallel.total(cells.comm, area * data.dirichlet_trace[:, 0])
        trace[:, :, 0] = level / (parallel.total(cells.comm, area) or 1)
    else:
        degrees = reference.degree_of(cells.dim, guess.shape[1]), data.scheme._trace_degree
        trace = (guess @ np.hstack(list(reference.trace(cells.dim, *degrees)))).reshape(
            *data.fixed.shape, m
        )
        trace += cells.across(trace)
        trace /= 2
        trace[data.natural.index] *= 2
    trace[data.dirichlet.index] = data.dirichlet_trace
    return trace


def recovered(data: Discretization, condensed: Condensed, trace: Array) -> State:
    """Return the state that solves the local problems for a trace."""
    loads = data.cells.volume[:, None] * data.source.modes
    return State(data, trace, *condensed.recover(loads, trace))


def finished(state: State, condensed: Condensed) -> State:
    """Add σ_h for the mixed schemes, and give each floating body the mean zero. Collective."""
    bodies, volume = state.data.bodies, state.data.cells.volume
    if isinstance(state.data.scheme, Mixed):
        state.sigma = condensed.matrices.flux(state.u, state.trace)
    if bodies.count:
        mean = bodies.mean(state.u[:, 0], volume)
        state.u[:, 0] -= mean
        state.trace[:, :, 0] -= mean[:, None]
    return state


def _isotropy(data: Discretization) -> float:
    """Return a factor of at most 1: anisotropy makes it dearer to route an imbalance."""
    anisotropy = data.coefficient.size * dense.squares(data.coefficient.whiten) / data.cells.dim
    return parallel.largest(data.cells.comm, anisotropy) ** -0.5


def _target(state: State) -> float:
    """Return the energy norm of the algebraic error that the bound will not notice."""
    comm, share = state.data.cells.comm, _SHARE * _isotropy(state.data)
    return max(
        share * parallel.norm(comm, state.error_floor(state.penalties())),
        1e-3 * parallel.norm(comm, state.resolution()),
    )


def _add(correction: Array, state: State, condensed: Condensed) -> None:
    state.trace += correction
    condensed.add_response(correction, state.numerical_flux, state.u)


def _polish(system: TraceSystem, condensed: Condensed, state: State) -> None:
    """Correct the state until the algebraic error does not show.

    The residual comes from the cells' fluxes, not from the assembled matrix, whose round-off
    acts like a source in stiff regions. Corrections are added to the fluxes, which so become
    more accurate than the traces can be stored.
    """
    target, previous = _target(state), np.inf
    for _ in range(_MOST_CORRECTIONS):
        correction, size = system.solve(residual(state, condensed), (1e-8, target))
        if not 0 < size < previous:
            break
        _add(correction, state, condensed)
        if size < 100 * target:
            break
        target, previous = _target(state), size


def solve_traces(
    system: TraceSystem, condensed: Condensed, data: Discretization, guess: Array | None
) -> State:
    """Return the solved state. Collective.

    A `guess` must be about as wrong as the solution will be, as one from a coarser mesh is.
    """
    if guess is not None and system.takes_guess:
        state = recovered(data, condensed, initial_trace(data, guess))
        tolerances = _REDUCTION * _isotropy(data), 0.0
        _add(system.solve(residual(state, condensed), tolerances)[0], state, condensed)
        return finished(state, condensed)
    state = recovered(data, condensed, initial_trace(data))
    correction, _ = system.solve(residual(state, condensed))
    state = recovered(data, condensed, state.trace + correction)
    if system.controlled:
        _polish(system, condensed, state)
    return finished(state, condensed)
