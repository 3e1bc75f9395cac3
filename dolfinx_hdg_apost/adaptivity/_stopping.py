"""When an adaptive run stops, and why."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._backend import parallel
from .._simplex import EPS, Cells
from ..estimators import Bound, Interval
from ._history import Step

# Steps for which the loop waits for unresolved data or an inexact solver to improve.
_PATIENCE = 4


def measure(step: Step) -> float:
    """Return the number that is to fall below the tolerance."""
    return step.bound if step.half_width is None else step.half_width


@dataclass(frozen=True)
class Limits:
    """The arguments of `adapt` that end a run."""

    tol: float | None
    max_steps: int
    max_dofs: int | None

    def __post_init__(self) -> None:
        tol, steps, dofs = self.tol, self.max_steps, self.max_dofs
        if tol is not None and not (isinstance(tol, numbers.Real) and float(tol) > 0):
            raise ValueError(f"tol is {tol!r}. Give a positive number, or None.")
        if not (isinstance(steps, numbers.Integral) and int(steps) >= 1):
            raise ValueError(f"max_steps is {steps!r}. Give an integer of 1 or more.")
        if dofs is not None and not (isinstance(dofs, numbers.Real) and float(dofs) >= 1):
            raise ValueError(f"max_dofs is {dofs!r}. Give a number of 1 or more, or None.")

    def is_below(self, size: float) -> bool:
        """Return whether a bound or a half-width meets the tolerance."""
        return self.tol is not None and bool(size <= self.tol)

    def is_met(self, step: Step) -> bool:
        """Return whether a step meets the tolerance with a guarantee."""
        return step.guaranteed and self.is_below(measure(step))

    def reason(self, history: Sequence[Step], last: Bound, interval: Interval | None) -> str | None:
        """Return why the run ends with its last step, if it does."""
        recent, size = history[-_PATIENCE:], measure(history[-1])
        what = "bound" if interval is None else "half-width"
        if self.is_met(history[-1]):
            return f"The {what} is below tol."
        stuck = all(self.is_below(measure(step)) and not step.guaranteed for step in recent)
        if not np.isfinite(size) or (stuck and len(recent) == _PATIENCE):
            return f"The {what} is not guaranteed, and refinement does not change that."
        rounding = last.contributions["rounding"] if interval is None else interval.rounding
        if rounding >= 0.3 * size:
            return f"The {what} is dominated by round-off, which refinement cannot lower."
        best = min(map(measure, history[:-_PATIENCE]), default=np.inf)
        stalled = all(measure(step) > best for step in recent)
        if stalled and last.contributions["algebraic"] >= 0.5 * last.bound:
            return f"The {what} is dominated by the linear solver's error: tighten petsc_options."
        if len(history) >= self.max_steps:
            return f"The loop reached max_steps={self.max_steps}."
        return None


def too_small(cells: Cells, marked: parallel.Array) -> bool:
    """Return whether coordinates could no longer tell the marked cells' children apart."""
    height = cells.dim * cells.volume[marked] / cells.area[marked].max(axis=1)
    resolution = np.maximum(1024 * EPS * cells.reach[marked], 1e-40 * cells.extent)
    return parallel.anywhere(cells.comm, height < resolution)
