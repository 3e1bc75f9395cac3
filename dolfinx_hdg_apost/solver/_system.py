"""From loads to a solved state: the first guess, the residual and when to stop."""

from collections.abc import Mapping
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense, reference
from ..equation import Loads
from ..schemes import Discretization, State
from ._condensation import Condensed
from ._levels import Levels
from ._linear import TraceSystem, is_worth_a_guess

# The default solver goes on until its error is this share of the discretization error.
_SHARE = 1e-5
# From a guess, it lowers the residual by this factor.
_REDUCTION = 3e-4
_MOST_CORRECTIONS = 6
_SMOOTHING = {"ksp_rtol": 2e-2, "ksp_max_it": 8, "ksp_error_if_not_converged": False}


def initial_trace(operator: Discretization, loads: Loads, guess: Array | None = None) -> Array:
    """Return P_M g on the Dirichlet boundary, and elsewhere the trace of a guess. Collective.

    `guess` is in modes on the cells. The default is the mean of g, so an offset costs nothing.
    """
    cells, given, on = operator.cells, loads.dirichlet_trace, operator.dirichlet
    if guess is None:
        trace = np.zeros((*operator.fixed.shape, given.shape[1]))
        trace[:, :, 0] = parallel.mean(
            cells.comm, given[:, 0], on.measure * operator.given[on.index]
        )
    else:
        trace = reference.on_facets(guess, cells.dim, operator.degrees.trace)
        trace += cells.across(trace)
        trace /= 2
        trace[cells.boundary] *= 2
    if loads.rise:
        trace[..., 0] += loads.rise.steps / 2
    levels = operator.levels(trace[on.index][:, 0] - given[:, 0])
    trace[on.index] = given
    trace[..., 0][on.index] += levels
    return trace


def _isotropy(operator: Discretization) -> float:
    """Return a factor of at most 1: anisotropy makes it dearer to route an imbalance."""
    anisotropy = operator.metric.size * dense.squares(operator.metric.whiten) / operator.cells.dim
    return parallel.largest(operator.cells.comm, anisotropy) ** -0.5


def _target(state: State) -> float:
    """Return the energy norm of the algebraic error that the bound will not notice."""
    comm, share = state.operator.cells.comm, _SHARE * _isotropy(state.operator)
    floor = parallel.norm(comm, state.error_floor(state.penalties()))
    # One rounding of the traces changes the jump on a contact.
    mass = state.operator.boundary_mass
    weights = np.sqrt(np.abs(mass.mean) * mass.on.measure * mass.is_contact)
    jumps = reference.EPS * parallel.norm(comm, weights * state.trace[mass.on.index][:, 0])
    return max(share * floor, 1e-3 * parallel.norm(comm, state.resolution()) + jumps)


class CondensedSystem:
    """The matrix of a `Discretization`, for any loads. Making one and all methods are collective.

    Attributes:
        operator: The operator from which the matrix was made.
        options: The user's, for PETSc.
        is_open: Whether `condensed` and `traces` still exist.
        condensed: The cells' part.
        traces: The global part.
    """

    def __init__(
        self, operator: Discretization, options: Mapping[str, Any], solves: float = np.inf
    ) -> None:
        """The number of `solves` to come, if it is known, helps to choose the solver."""
        self.operator, self.options, self.is_open = operator, options, True
        self.condensed = Condensed(operator)
        arrays = self.condensed.schur, self.condensed.on_boundary
        self.traces = TraceSystem(operator, *arrays, options, solves)

    @cached_property
    def _whole(self) -> Levels:
        return Levels(self.operator, self.condensed, self.traces)

    def close(self) -> None:
        """Destroy the PETSc objects and release the matrices."""
        if self.is_open:
            traces, self.is_open = self.traces, False
            del self.traces, self.condensed
            vars(self).pop("_whole", None)
            traces.close()

    def _rescale(self, state: State, correction: Array, before: Array) -> Array:
        """Give the last correction its best length, and return the residual that is left.

        Round-off in the matrix can hide the energy of a nearly constant function.
        """
        comm, residual = state.operator.cells.comm, self.condensed.residual(state)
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
            correction, size = self._whole.solve(residual, (1e-8, target))
            if not 0 < size < previous:
                break
            self.condensed.correct(state, correction)
            if size < 100 * target:
                break
            residual = self._rescale(state, correction, residual)
            target, previous = _target(state), size

    def solve(
        self,
        operator: Discretization,
        loads: Loads,
        guess: Array | None = None,
        again: bool = False,
    ) -> State:
        """Return the solved state for some loads, and an operator that has this matrix.

        A `guess` must be about as wrong as the solution will be, as one from a coarser mesh is.
        `again` is as for `TraceSystem.solve`.
        """
        condensed, traces, whole = self.condensed, self.traces, self._whole
        traces.iterations, guess = 0, guess if traces.takes_guess else None
        trace = initial_trace(operator, loads, guess)
        if guess is not None:
            state = condensed.recover(operator, loads, trace)
            tolerances = (_REDUCTION * _isotropy(operator), 0.0)
            condensed.correct(state, whole.solve(condensed.residual(state), tolerances)[0])
        else:
            residual = condensed.residual(condensed.recover(operator, loads, trace))
            trace += whole.solve(residual, again=again)[0]
            del residual  # Memory is at its peak here.
            state = condensed.recover(operator, loads, trace)
            if traces.controlled:
                self._polish(state)
        return condensed.finish(state)


def smoothed(operator: Discretization, loads: Loads, guess: Array) -> State | None:
    """Return the state after a few sweeps from a guess, unless a solve is cheap. Collective."""
    size = operator.cells.facet_map.size_global * loads.dirichlet_trace.shape[1]
    if operator.conductors.count or not is_worth_a_guess(size):
        return None
    condensed = Condensed(operator)
    state = condensed.recover(operator, loads, initial_trace(operator, loads, guess))
    arrays = condensed.schur, condensed.on_boundary
    with closing(TraceSystem(operator, *arrays, _SMOOTHING, has_coarse_level=False)) as traces:
        condensed.correct(state, traces.solve(condensed.residual(state))[0])
    return condensed.finish(state)
