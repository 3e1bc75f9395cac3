"""When an adaptive run stops, and why."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._backend import Array, parallel
from ..estimators import Bound
from ..intervals import Interval
from ..output import Step

# Steps for which the loop waits for unresolved data or an inexact solver to improve.
_PATIENCE = 4
# No interval shows that an output is zero, so the search for its sign gets an effort that is in
# proportion. It ends once a half-width has fallen by (_EFFORT / unknowns)³, and by _LEAST_FALL.
_EFFORT, _LEAST_FALL = 1e7, 100
# At no time does an output count as smaller than this share of its largest value.
_LEAST_SIZE = 1e-3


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


def _values(step: Step) -> dict[str | None, float | None]:
    return {name: value for name, value, _ in step.outputs} or {None: step.value}


def _seems_zero(widths: Array, guesses: Array, dofs: Array) -> bool:
    """Return whether to give up on the sign of a number, from its intervals in each step so far."""
    if dofs[-1] > _EFFORT / 100 and (widths[16 * dofs <= dofs[-1]] <= widths[-1]).any():
        return True  # They are mere round-off.
    wider = np.flatnonzero((4 * widths[-1] <= widths) & (widths < np.inf))
    # A midpoint that is zero but for round-off speaks for a symmetry.
    effort = _EFFORT / 10 if abs(guesses[-1]) < 1e-4 * widths[-1] else _EFFORT
    if not (widths[wider] >= max(_LEAST_FALL, (effort / dofs[-1]) ** 3) * widths[-1]).any():
        return False
    # A midpoint is mostly far better than its interval, so one that has settled is a small number.
    return bool(abs(guesses[-1] - guesses[wider[-1]]) >= abs(guesses[-1]) / 2)


def _far_part(last: Bound, found: Interval | None) -> float:
    """Return the part of a half-width, or of the bound, at the far ends. Collective."""
    ends, comm = last.operator.ends, last.operator.cells.comm
    if not ends.count:
        return 0.0
    # A mass makes u fall off, so that its error there is one of the mesh.
    is_far = ends.last & (last.operator.cell_mass.mean == 0)
    if found is None:
        return parallel.norm(comm, last.cellwise["indicators"][is_far]) / 2
    return parallel.total(comm, found.width.shares[is_far])


class Limits:
    """The arguments of `adapt` that end a run.

    Attributes:
        names: The goals that are refined for. A single goal, or the bound, has the name None.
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
        self._proven_energy: float = 0.0
        self._zeros: list[str | None] = []
        self._floors: dict[str | None, float] = {}
        self._energies: dict[int, float] = {}
        self.names = [name for name in names if name in self._tol | self._rtol] or list(names)

    @property
    def has_tolerance(self) -> bool:
        """Whether there is any."""
        return bool(self._tol or self._rtol)

    def _limit(self, step: Step, name: str | None, size: float) -> float:
        """Return a goal's tolerance, or −1, if its interval had some half-width."""
        value = _values(step)[name]
        least = self.energy if value is None else abs(value) - size
        least = max(least, self._floors.get(name, least))
        return float(np.fmax(self._tol.get(name, -1), self._rtol.get(name, np.nan) * least))

    def allowance(self, name: str | None, sizes: Array) -> Array:
        """Return a goal's tolerance, or 0, at times when its output has some sizes.

        The last such call sets the least size that `rtol` is taken of.
        """
        self._floors[name] = floor = _LEAST_SIZE * sizes.max()
        return np.maximum(self._tol.get(name, 0), self._rtol.get(name, 0) * sizes.clip(floor))

    def learn(self, step: Step, bound: Bound) -> None:
        """Note a step's lower bound on the energy. Collective."""
        self.energy = max(self._proven_energy, bound.is_covered * bound.energy)
        self._proven_energy = self._proven_energy if bound.assumptions else self.energy
        if step.value is None and not step.outputs and self._may_be_zero(step):
            fluxes = bound.operator.metric.norm(bound.flux)
            self._energies[step.number] = parallel.norm(bound.operator.cells.comm, fluxes) ** 2

    def _may_be_zero(self, step: Step) -> list[str | None]:
        """Return the goals that have only `rtol`, and whose finite intervals hold zero."""
        found = {name: sizes(step)[name] for name in self.unmet(step) if name not in self._tol}
        return [
            name
            for name, size in found.items()
            if name in self._rtol and size < np.inf and self._limit(step, name, size) <= 0
        ]

    def find_zeros(self, history: Sequence[Step]) -> None:
        """Choose the goals that are no longer refined for, since they seem to be zero."""
        self._zeros, dofs = [], np.array([step.dofs for step in history])
        for name in self._may_be_zero(history[-1]):
            widths = np.array([sizes(step)[name] for step in history])
            guesses: list[Any] = [_values(step)[name] for step in history]
            if guesses[-1] is None:
                widths **= 2
                guesses = [self._energies.get(step.number, np.nan) for step in history]
            self._zeros += [name] * _seems_zero(widths, np.array(guesses), dofs)

    def advice(self, step: Step) -> list[str]:
        """Return a sentence for each goal that ends with `rtol` alone, and may be zero."""
        single = "energy of u" if step.value is None else "output"
        return [
            f"The {single if name is None else f'output {name!r}'} may be zero, for which no rtol "
            "can be met: give tol too."
            for name in self._may_be_zero(step)
        ]

    def unmet(self, step: Step, gain: float = 1) -> list[str | None]:
        """Return the goals that are above their tolerance, even if they were some times smaller."""
        found = {name: size / gain for name, size in sizes(step).items() if name in self.names}
        return [name for name, size in found.items() if not size <= self._limit(step, name, size)]

    def is_in_reach(self, step: Step, gain: float) -> bool:
        """Return whether the run would end if its sizes were some times smaller."""
        return set(self.unmet(step, gain)) <= set(self._zeros)

    def excess(self, step: Step, name: str | None) -> float:
        """Return about how many times a goal is above its tolerance."""
        size = sizes(step)[name]
        limit = self._limit(step, name, 0)
        return size / (limit if limit > 0 else self._rtol.get(name, 1e-3) * size)

    def is_met(self, step: Step) -> bool:
        """Return whether a step meets all tolerances, with a proof or an estimate."""
        return step.status != "NOT guaranteed" and not self.unmet(step)

    def may_be_met(self, step: Step) -> bool:
        """Return whether a stored step, whose energy is not known, may meet all tolerances."""
        return self.is_met(step) or (bool(self._rtol) and step.value is None and not step.outputs)

    def hopeful(
        self, step: Step, last: Bound, intervals: Mapping[str | None, Interval]
    ) -> list[str | None]:
        """Return the goals above their tolerance that refinement can lower. Collective."""
        rounding = {name: found.width.rounding for name, found in intervals.items()}
        rounding = rounding or {None: last.contributions["rounding"]}
        cells = last.operator.cells
        if parallel.anywhere(cells.comm, cells.rest(np.flatnonzero(cells.kinds))[1] > 1e-9):
            # The rest of the map passes for round-off in the data, but it falls with the cells.
            rounding = dict.fromkeys(rounding, 0.0)
        unmet = (name for name in self.unmet(step) if name not in self._zeros)
        floors = {name: rounding[name] + _far_part(last, intervals.get(name)) for name in unmet}
        return [name for name in floors if floors[name] < 0.3 * sizes(step)[name] < np.inf]

    def reason(
        self, history: Sequence[Step], last: Bound, intervals: Mapping[str | None, Interval]
    ) -> str | None:
        """Return why the run ends with its last step, if it does."""
        recent, step = history[-_PATIENCE:], history[-1]
        unmet = sorted(self.unmet(step), key=lambda name: name in self._zeros)
        hopeful = self.hopeful(step, last, intervals)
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
        if unmet and unmet[0] in self._zeros:
            return f"The {what} is small, and still too large for rtol."
        if (curving := last.operator.cells.curving) and curving.is_blurred and history[2:]:
            hopeful = [n for n in hopeful if sizes(step)[n] < 0.8 * sizes(history[-3])[n]]
        if unmet and not hopeful:
            if _far_part(last, intervals.get(unmet[0])) > 0.15 * sizes(step)[unmet[0]]:
                return f"The {what} is dominated by the space beyond the layers. Draw more."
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
