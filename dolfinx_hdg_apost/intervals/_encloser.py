"""The intervals of any number of goals, for one solution."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel, stage
from .._simplex import Cells, accurate_total
from ..equation import Forcing, project_loads
from ..estimators import Certificate, Estimator, out_of_range
from ..goals import Functional, Goal, Settled
from ..reconstruction import Effort, Improver
from ..schemes import State
from ..solver import Solved
from ._duality import ROUND_OFF, Width, centre_and_width
from ._ramp import Ramp


class Interval(NamedTuple):
    """The content of an `Enclosure`."""

    cells: Cells
    value: float
    half_width: float
    width: Width  # The parts of the half-width.
    notes: tuple[str, ...]
    assumptions: tuple[str, ...]
    unresolved: Array  # Flags the cells of unresolved data.
    adjoint: State | None = None  # The solution of the adjoint problem, if one was needed.
    potential: Array | None = None  # z*.
    where: tuple[float, ...] | None = None


class Pairing(NamedTuple):
    """An interval, and what it was made of."""

    interval: Interval
    functional: Functional
    primal: Certificate
    adjoint: Certificate | None = None
    ramp: Ramp | None = None  # It stands for any jumps of the Dirichlet data.
    margin: float = 0.0  # The most that it changes the output by.


class Encloser:
    """Encloses the outputs of the solution that an `Estimator` has. All methods are collective."""

    def __init__(self, estimator: Estimator, form: Callable = centre_and_width) -> None:
        """Another `form` encloses another quantity, which gains the same offset and margin."""
        self._form = form
        self._own, self._statement, self._solved = estimator, estimator.statement, estimator.solved
        self._operator, self._loads = self._solved.state.operator, self._solved.state.loads
        self._cells = self._operator.cells
        self._adjoints: dict[Goal, tuple[Functional, Estimator]] = {}

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Keep one matrix for all solves inside a `with` block."""
        with self._solved.opened() as system:
            self._solved = self._solved._replace(system=system)
            yield

    @stage("enclose")
    def enclose(self, goal: Goal, guess: Array | None = None) -> Interval:
        """Solve the adjoint problem, starting from a guess in modes, and return the interval."""
        return self._interval(goal, guess=guess)

    @stage("sharpen")
    def narrow(self, goal: Goal, default: Interval, effort: Effort) -> Interval:
        """Return the narrower of the default interval and one from improved reconstructions."""
        if default.notes or default.adjoint is None:
            return default
        improved = self._interval(goal, default.adjoint, effort)
        is_wider = not improved.notes and improved.half_width > default.half_width
        return default if is_wider else improved

    def _interval(
        self,
        goal: Goal,
        solved: State | None = None,
        sharp: Effort | None = None,
        guess: Array | None = None,
    ) -> Interval:
        """Return the default interval, or a `sharp` one for an adjoint that is `solved`."""
        if goal.pair:
            return self._coupled(goal.pair, sharp)
        return self.pairing(goal, sharp, solved, guess).interval

    def pairing(
        self,
        goal: Goal,
        sharp: Effort | None,
        solved: State | Certificate | None = None,
        guess: Array | None = None,
    ) -> Pairing:
        """Return an interval with its parts. The adjoint is solved for, unless it is `solved`."""
        cells = self._cells
        bracket = None if goal.needs_finite_energy else self._bracket
        ramp, own, margin = bracket or (None, self._own, None)
        primal, ramped = own.certificate(sharp), ramp.cells if ramp else np.zeros(cells.count, bool)
        functional = goal.functional(self._statement, self._operator, self._loads, primal)
        if functional.is_offset:
            found = self._finished(functional, [], 0.0, Width(np.zeros(cells.count), 0.0))
            return Pairing(found, functional, primal)
        if functional.settle:
            found = self._settled(functional.settle(self._adjoint_of, sharp), primal)
            return Pairing(found, functional, primal)

        forcing = functional.forcing(self._statement, self._operator)
        flags = functional.flags(cells)
        if isinstance(solved, Certificate):
            adjoint, solved = solved, None
        elif solved is None or sharp is None:
            adjoint = (estimator := self._solve(forcing, guess)).certificate(sharp)
            solved = estimator.solved.state
        else:
            improver = Improver(solved, effort=sharp, forcing=forcing)
            adjoint = Certificate(improver.approach_each_other())
        centre, width = self._form(primal, adjoint, flags, ramped)
        value, used, most = functional.sign * centre, [primal, adjoint], 0.0

        if ramp and margin:
            used += [margin.certificate(sharp), adjoint]
            if functional.may_change_sign:
                absolute = functional.forcing(self._statement, self._operator, absolute=True)
                used[3] = self._solve(absolute).certificate(sharp)
            shares = _margin(ramp, used[2], used[3], flags)
            width = width._replace(shares=width.shares + shares)
            most = parallel.total(cells.comm, shares)
        if cause := _unbounded(goal, functional, adjoint, ramp):
            value = parallel.total(cells.comm, self._solved.state.numerical_flux[flags][:, 0])
            functional = replace(functional, notes=(cause,))
        found = self._finished(functional, used, value, width)
        if goal.needs_finite_energy and parallel.anywhere(cells.comm, primal.terms.findings.jumps):
            found = found._replace(half_width=math.inf)
        found = found._replace(adjoint=solved, potential=adjoint.reconstruction.potential)
        return Pairing(found, functional, primal, adjoint, ramp, most)

    def _adjoint_of(self, functional: Functional) -> Estimator:
        return self._solve(functional.forcing(self._statement, self._operator))

    def _coupled(self, pair: tuple[Goal, Goal], sharp: Effort | None) -> Interval:
        for goal in pair:
            if goal not in self._adjoints:
                functional = goal.functional(self._statement, self._operator, self._loads, None)
                self._adjoints[goal] = functional, self._adjoint_of(functional)
        (functional, one), (_, two) = (self._adjoints[goal] for goal in pair)
        primal, adjoint = two.certificate(sharp), one.certificate(sharp)
        flags = functional.flags(self._cells)
        centre, width = centre_and_width(primal, adjoint, flags, np.zeros(len(flags), bool))
        found = self._finished(functional, [primal, adjoint], functional.sign * centre, width)
        return found._replace(adjoint=one.solved.state)

    def _settled(self, found: Settled, primal: Certificate) -> Interval:
        size = parallel.total(self._cells.comm, found.shares)
        width = Width(found.shares, found.rounding * size, balance=size, order=1)
        doubts = Functional(assumptions=found.assumptions)
        result = self._finished(doubts, [primal, found.used], found.value, width)
        notes = result.notes + found.notes
        return result._replace(adjoint=found.state, where=found.where, notes=notes)

    def _solve(self, forcing: Forcing, guess: Array | None = None) -> Estimator:
        with self._solved.opened() as system:
            state = system.solve(self._operator, project_loads(self._operator, forcing), guess)
        return Estimator(self._statement, Solved(state, None))

    @cached_property
    def _bracket(self) -> tuple[Ramp, Estimator, Estimator] | None:
        """If bounded Dirichlet data jump, two problems without jumps: |u − middle| ≤ margin."""
        flags = self._own.certificate().reconstruction.lifting.continuity.height > 0
        forcing = self._loads.forcing
        if not parallel.anywhere(self._cells.comm, flags):
            return None
        if not (ramp := Ramp(self._operator, forcing.dirichlet, flags)).is_bounded:
            return None
        zero = Functional().forcing(self._statement, self._operator)
        return ramp, self._solve(ramp.middle(forcing)), self._solve(ramp.margin(zero))

    def _finished(
        self, functional: Functional, used: list[Certificate], value: float, width: Width
    ) -> Interval:
        """Return an interval with the functional's offset, and the findings of the `used`."""
        comm, unresolved = self._cells.comm, np.zeros(self._cells.count, bool)
        shares = width.shares + functional.rounding
        rounding = width.rounding + parallel.total(comm, functional.rounding)
        if functional.offset is not None:
            sizes = ROUND_OFF * np.abs(functional.offset[0])
            value += accurate_total(comm, functional.offset[0])
            shares += functional.offset[1] + sizes
            rounding += parallel.total(comm, sizes if used else shares)
        shares += functional.relative * (abs(value) + parallel.total(comm, shares))
        causes = [*functional.notes]
        assumptions = [*self._cells.assumptions, *functional.assumptions]
        notes = [*self._own.notes]
        for one in used:
            causes += one.loads.adjoint_loads.notes
            if one.loads.rise and (place := one.loads.rise.clash):
                causes.append(
                    f"The flux through this periodic side is not covered, since it goes on for "
                    f"ever, or meets another that carries the same flow, as near {place}."
                )
            if one.loads.far and (place := one.loads.far.clash):
                causes.append(
                    f"The flux through a side that goes on, as from {place}, is covered only for "
                    "all such sides that are held or cooled together, and with no "
                    f"{one.operator.cell_mass.name} there."
                )
            notes += one.terms.findings.notes(but_jumps=one is used[1])
            notes += out_of_range(one.reconstruction, parallel.norm(comm, one.gap + one.defect))
            assumptions += [*one.terms.findings.assumptions(), *one.loads.adjoint_loads.assumptions]
            unresolved |= one.terms.findings.unresolved
        if not math.isfinite(value + (half_width := parallel.total(comm, shares))):
            causes.append("The interval overflows: rescale the data.")
        return Interval(
            cells=self._cells,
            value=value,
            half_width=math.inf if causes else half_width,
            width=width._replace(shares=shares, rounding=rounding),
            notes=tuple(dict.fromkeys(notes + causes)),
            assumptions=tuple(dict.fromkeys(assumptions)),
            unresolved=unresolved,
        )


def _margin(ramp: Ramp, margin: Certificate, adjoint: Certificate, flags: Array) -> Array:
    """Return each cell's part of the most that the ramps change an output by. Collective."""
    value, width = centre_and_width(margin, adjoint, flags, ramp.cells)
    # Each jump's part is guessed from the flux that the margin draws there.
    drawn = (np.abs(adjoint.reconstruction.flux).sum(axis=(1, 2)) + 1e-300) * ramp.sizes
    return width.shares + abs(value) * drawn / (
        parallel.total(margin.operator.cells.comm, drawn) or 1
    )


def _unbounded(goal: Goal, functional: Functional, adjoint: Certificate, ramp: Ramp | None) -> str:
    """Return why a flux has no finite interval, if it has none. Collective."""
    flags = functional.flags(cells := adjoint.operator.cells)
    ramps = ramp.facets if ramp else flags & False
    if place := cells.locate(ramps & functional.junctions):
        return (
            f"{goal} cannot be enclosed, since the Dirichlet data jump at the end of its "
            f"facets, as near {place}, where the flux is infinite. Leave a strip there "
            "without Dirichlet data."
        )
    if ramp and adjoint.loads.rise:
        return (
            f"{goal} cannot be enclosed, since it names a periodic side, and the Dirichlet data "
            f"jump near {cells.locate(ramps)}. Make them continuous."
        )
    conductors, place = adjoint.operator.conductors, cells.locate(adjoint.terms.findings.jumps)
    if (ramp or place) and (conductors.sum(1.0 * flags) * conductors.sum(1.0 * ~flags)).any():
        return (
            f"{goal} cannot be enclosed, since it names a part of a floating conductor. That is "
            "covered for a piece that lies apart from the rest, if no Dirichlet data jump."
        )
    if place:
        return (
            f"{goal} is not bounded in the energy norm: its facets touch the rest of the "
            f"Dirichlet boundary, as near {place}. That is covered in 2D only, a cell away "
            "from any axis. Ask for a whole connected part of that boundary, or leave a "
            "strip without Dirichlet data between the two."
        )
    if (place := cells.locate(ramps & flags)) and cells.locate(ramps & ~flags):
        return (
            f"{goal} cannot be enclosed, since the Dirichlet data jump both on its facets, as "
            f"near {place}, and on others. Make them continuous on one of the two."
        )
    return ""
