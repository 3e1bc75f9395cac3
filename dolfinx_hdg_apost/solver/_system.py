"""From loads to a solved state: the first guess, the residual and when to stop."""

from collections.abc import Mapping
from contextlib import closing
from typing import Any

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense, reference
from ..schemes import Discretization, State
from ._condensation import Condensed
from ._linear import TraceSystem, is_worth_a_guess

# The default solver goes on until its error is this share of the discretization error.
_SHARE = 1e-5
# From a guess, it lowers the residual by this factor.
_REDUCTION = 3e-4
_MOST_CORRECTIONS = 6
_SMOOTHING = {"ksp_rtol": 2e-2, "ksp_max_it": 8, "ksp_error_if_not_converged": False}


def initial_trace(data: Discretization, guess: Array | None = None) -> Array:
    """Return P_M g on the Dirichlet boundary, and elsewhere the trace of a guess. Collective.

    `guess` is in modes on the cells. The default is the mean of g, so an offset costs nothing.
    """
    cells, given = data.cells, data.dirichlet_trace
    if guess is None:
        trace = np.zeros((*data.fixed.shape, given.shape[1]))
        trace[:, :, 0] = parallel.mean(cells.comm, given[:, 0], data.dirichlet.measure)
    else:
        trace = reference.on_facets(guess, cells.dim, data.degrees.trace)
        trace += cells.across(trace)
        trace /= 2
        trace[data.natural.index] *= 2
    trace[data.dirichlet.index] = given
    return trace


def _isotropy(data: Discretization) -> float:
    """Return a factor of at most 1: anisotropy makes it dearer to route an imbalance."""
    anisotropy = data.metric.size * dense.squares(data.metric.whiten) / data.cells.dim
    return parallel.largest(data.cells.comm, anisotropy) ** -0.5


def _target(state: State) -> float:
    """Return the energy norm of the algebraic error that the bound will not notice."""
    comm, share = state.data.cells.comm, _SHARE * _isotropy(state.data)
    floor = parallel.norm(comm, state.error_floor(state.penalties()))
    return max(share * floor, 1e-3 * parallel.norm(comm, state.resolution()))


class CondensedSystem:
    """The matrix of a `Discretization`, for any loads. Making one and all methods are collective.

    Attributes:
        data: What the matrix was made from.
        options: The user's, for PETSc.
        is_open: Whether it still has the next two.
        condensed: The cells' part.
        traces: The global part.
    """

    def __init__(
        self, data: Discretization, options: Mapping[str, Any], loads: float = np.inf
    ) -> None:
        """The number of `loads` to come, if it is known, helps to choose the solver."""
        self.data, self.options, self.is_open = data, options, True
        self.condensed = Condensed(data)
        arrays = self.condensed.schur, self.condensed.robin
        self.traces = TraceSystem(data, *arrays, options, loads)

    def close(self) -> None:
        """Destroy the PETSc objects and release the matrices."""
        if self.is_open:
            traces, self.is_open = self.traces, False
            del self.traces, self.condensed
            traces.close()

    def _rescale(self, state: State, correction: Array, before: Array) -> Array:
        """Give the last correction its best length, and return the residual that is left.

        Round-off in the matrix can hide the energy of a nearly constant function.
        """
        comm, residual = state.data.cells.comm, self.condensed.residual(state)
        slope, left = (parallel.total(comm, part * correction) for part in (before, residual))
        if not (slope > left and abs(left) > 0.1 * abs(slope)):
            return residual
        self.condensed.correct(state, left / (slope - left) * correction)
        return self.condensed.residual(state)

    def _polish(self, state: State) -> None:
        """Correct the state until the algebraic error does not show.

        The residual comes from the cells' fluxes, not from the assembled matrix, whose round-off
        acts like a source in stiff regions. Corrections are added to the fluxes, which so become
        more accurate than the traces can be stored.
        """
        target, previous, residual = _target(state), np.inf, self.condensed.residual(state)
        for _ in range(_MOST_CORRECTIONS):
            correction, size = self.traces.solve(residual, (1e-8, target))
            if not 0 < size < previous:
                break
            self.condensed.correct(state, correction)
            if size < 100 * target:
                break
            residual = self._rescale(state, correction, residual)
            target, previous = _target(state), size

    def solve(self, data: Discretization, guess: Array | None = None, again: bool = False) -> State:
        """Return the solved state for the loads of `data`.

        A `guess` must be about as wrong as the solution will be, as one from a coarser mesh is.
        `again` is as for `TraceSystem.solve`.
        """
        condensed, traces = self.condensed, self.traces
        traces.iterations, guess = 0, guess if traces.takes_guess else None
        trace = initial_trace(data, guess)
        if guess is not None:
            state, tolerances = condensed.recover(data, trace), (_REDUCTION * _isotropy(data), 0.0)
            condensed.correct(state, traces.solve(condensed.residual(state), tolerances)[0])
        else:
            residual = condensed.residual(condensed.recover(data, trace))
            trace += traces.solve(residual, again=again)[0]
            del residual  # Memory is at its peak here.
            state = condensed.recover(data, trace)
            if traces.controlled:
                self._polish(state)
        return condensed.finish(state)


def smoothed(data: Discretization, guess: Array) -> State | None:
    """Return the state after a few sweeps from a guess, unless a solve is cheap. Collective."""
    if not is_worth_a_guess(data.cells.facet_map.size_global * data.dirichlet_trace.shape[1]):
        return None
    condensed = Condensed(data)
    state = condensed.recover(data, initial_trace(data, guess))
    arrays = condensed.schur, condensed.robin
    with closing(TraceSystem(data, *arrays, _SMOOTHING, has_coarse_level=False)) as traces:
        condensed.correct(state, traces.solve(condensed.residual(state))[0])
    return condensed.finish(state)
