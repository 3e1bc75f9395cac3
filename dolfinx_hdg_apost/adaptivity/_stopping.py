"""When an adaptive run stops, and why."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..estimators import Bound, Interval
from ._history import Step

# Steps for which the loop waits for unresolved data or an inexact solver to improve.
_PATIENCE = 4


Tolerance = float | Mapping[str, float] | None


def _by_name(argument: str, given: Any, names: Collection[str | None]) -> dict[str | None, float]:
    """Return a tolerance for each goal that has one."""
    if not isinstance(given, Mapping):
        items = {} if given is None else dict.fromkeys(names, given)
    elif None in names:
        raise TypeError(
            f"{argument} is a dict, but goal is none. Give a number, or name the goals."
        )
    elif unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{argument} names {unknown[0]!r}, but the goals are {', '.join(map(repr, names))}."
        )
    else:
        items = dict(given)
    for name, value in items.items():
        if not (isinstance(value, numbers.Real) and float(value) > 0):
            where = f"[{name!r}]" * isinstance(given, Mapping)
            raise ValueError(f"{argument}{where} is {value!r}. Give a positive number, or None.")
    return {name: float(value) for name, value in items.items()}


def sizes(step: Step) -> dict[str | None, float]:
    """Return the numbers that are to fall below their tolerances, by the name of their goal."""
    single = step.bound if step.half_width is None else step.half_width
    return {name: half_width for name, _, half_width in step.outputs} or {None: single}


class Limits:
    """The arguments of `adapt` that end a run.

    Attributes:
        names: Those of the goals that are refined for, or None for a single goal or for the bound.
        energy: A number that the energy norm of u is at least.
    """

    names: list[str | None]
    energy: float
    max_steps: int
    max_dofs: int | None

    def __init__(
        self,
        names: Collection[str | None],
        tol: Tolerance,
        rtol: Tolerance,
        steps: int,
        dofs: int | None,
    ) -> None:
        self._tol, self._rtol = _by_name("tol", tol, names), _by_name("rtol", rtol, names)
        if not (isinstance(steps, numbers.Integral) and int(steps) >= 1):
            raise ValueError(f"max_steps is {steps!r}. Give an integer of 1 or more.")
        if dofs is not None and not (isinstance(dofs, numbers.Real) and float(dofs) >= 1):
            raise ValueError(f"max_dofs is {dofs!r}. Give a number of 1 or more, or None.")
        self.max_steps, self.max_dofs, self.energy = steps, dofs, 0.0
        self.names = [name for name in names if name in self._tol | self._rtol] or list(names)

    @property
    def has_tolerance(self) -> bool:
        """Whether there is any."""
        return bool(self._tol or self._rtol)

    def _limit(self, step: Step, name: str | None, size: float) -> float:
        """Return a goal's tolerance, or −1, if its interval had some half-width."""
        value = ({name: value for name, value, _ in step.outputs} | {None: step.value})[name]
        least = self.energy if value is None else abs(value) - size
        return float(np.fmax(self._tol.get(name, -1), self._rtol.get(name, np.nan) * least))

    def unmet(self, step: Step, gain: float = 1) -> list[str | None]:
        """Return the goals that are above their tolerance, even if they were some times smaller."""
        found = {name: sizes(step)[name] / gain for name in self.names}
        return [name for name, size in found.items() if not size <= self._limit(step, name, size)]

    def excess(self, step: Step, name: str | None) -> float:
        """Return about how many times a goal is above its tolerance."""
        size = sizes(step)[name]
        limit = self._limit(step, name, 0)
        return size / (limit if limit > 0 else self._rtol.get(name, 1e-3) * size)

    def is_met(self, step: Step) -> bool:
        """Return whether a step meets all tolerances, with a proof or an estimate."""
        return step.status != "NOT guaranteed" and not self.unmet(step)

    def may_be_met(self, step: Step) -> bool:
        """Return the same for a stored step, of which the energy is not known."""
        return self.is_met(step) or (bool(self._rtol) and step.value is None and not step.outputs)

    def hopeful(
        self, step: Step, last: Bound, intervals: Mapping[str | None, Interval]
    ) -> list[str | None]:
        """Return the goals that are above their tolerance, and that refinement can lower."""
        rounding = {name: found.rounding for name, found in intervals.items()}
        rounding = rounding or {None: last.contributions["rounding"]}
        return [
            name for name in self.unmet(step) if rounding[name] < 0.3 * sizes(step)[name] < np.inf
        ]

    def reason(
        self, history: Sequence[Step], last: Bound, intervals: Mapping[str | None, Interval]
    ) -> str | None:
        """Return why the run ends with its last step, if it does."""
        recent, step = history[-_PATIENCE:], history[-1]
        unmet, hopeful = self.unmet(step), self.hopeful(step, last, intervals)
        what = "half-width" if intervals else "bound"
        if self.is_met(step):
            limit = " or ".join(["tol"] * bool(self._tol) + ["rtol"] * bool(self._rtol))
            limit += "" if step.proven else ", but only by an estimate"
            return f"{'Each' if step.outputs else 'The'} {what} is below {limit}."
        what += f" of {unmet[0]!r}" if unmet and step.outputs else ""
        stuck = len(recent) == _PATIENCE and not any(
            self.unmet(s) or self.is_met(s) for s in recent
        )
        if stuck or (unmet and not hopeful and not np.isfinite(sizes(step)[unmet[0]])):
            return f"The {what} is not guaranteed, and refinement does not change that."
        if unmet and not hopeful:
            return f"The {what} is dominated by round-off, which refinement cannot lower."

        def has_stalled(name: str | None) -> bool:
            best = min((sizes(s)[name] for s in history[:-_PATIENCE]), default=np.inf)
            return all(sizes(s)[name] > best for s in recent)

        if (
            all(map(has_stalled, hopeful or self.names))
            and last.contributions["algebraic"] >= 0.5 * last.bound
        ):
            return f"The {what} is dominated by the linear solver's error: tighten petsc_options."
        if len(history) >= self.max_steps:
            return f"The loop reached max_steps={self.max_steps}."
        return None
