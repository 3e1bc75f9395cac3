"""The intervals of any number of goals, for one solution."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel, stage
from .._simplex import Cells, accurate_total
from ..goals import Functional, Ramp, functional_of
from ..problem import Energy, Goal, Statement
from ..schemes import Discretization, State
from ..solver import Solved
from ._duality import ROUND_OFF, enclose_functional
from ._sides import Side, Sides
from ._terms import out_of_range


class Interval(NamedTuple):
    """The content of an `Enclosure`.

    Attributes:
        cells: The mesh.
        adjoint: The solution of the adjoint problem, if one was needed.
        potential: Its z*.
        shares: Each cell's part of the half-width.
        rounding: The part of the half-width that is round-off.
        unresolved: The cells of unresolved data.
        dual: The part of `shares` that follows the adjoint's error.
        balance: The problem's error over the adjoint's.
    """

    cells: Cells
    value: float
    half_width: float
    shares: Array
    rounding: float
    notes: tuple[str, ...]
    assumptions: tuple[str, ...]
    unresolved: Array
    adjoint: State | None = None
    potential: Array | None = None
    dual: Array | float = 0.0
    balance: float = 1.0


class _Bracket(NamedTuple):
    """Two problems with continuous Dirichlet data, such that |u − middle| ≤ margin."""

    ramp: Ramp
    middle: Sides
    margin: Sides


class Encloser:
    """Encloses the outputs of one solution. All methods are collective."""

    def __init__(
        self, statement: Statement, solved: Solved, own: Sides, notes: Sequence[str]
    ) -> None:
        """The `notes` withhold the guarantee from all intervals."""
        self._statement, self._solved, self._own, self._notes = statement, solved, own, notes
        self._data, self._cells = solved.state.data, statement.cells

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Keep one matrix for all solves inside a `with` block."""
        with self._solved.opened() as system:
            self._solved = self._solved._replace(system=system)
            yield

    def _solve(self, data: Discretization, guess: Array | None = None) -> State:
        with self._solved.opened() as system:
            return system.solve(data.with_loads(data.fields), guess)

    @cached_property
    def _bracket(self) -> _Bracket | None:
        """It stands for the solution if bounded Dirichlet data jump."""
        flags = self._own.side().pair.lifting.continuity.height > 0
        if not parallel.anywhere(self._cells.comm, flags):
            return None
        if not (ramp := Ramp(self._data, flags)).is_bounded:
            return None
        zero = Functional().restated(self._statement, self._data)
        both = ramp.middle(self._data), ramp.margin(zero)
        return _Bracket(ramp, *(self._own.of(self._solve(data), ramp.cells) for data in both))

    def _margin(
        self, bracket: _Bracket, functional: Functional, dual: Side, sharp: bool
    ) -> tuple[Array, list[Side]]:
        """Return each cell's part of the most that the ramps change an output by."""
        flags, margin = functional.flags(self._data), bracket.margin.side(sharp)
        if functional.may_change_sign:
            data = functional.restated(self._statement, self._data, absolute=True)
            dual = self._own.of(self._solve(data)).side(sharp)
        value, (shares, *_) = enclose_functional(margin, dual, flags)
        # Each jump's part is guessed from the flux that the margin draws there.
        drawn = (np.abs(dual.pair.flux).sum(axis=(1, 2)) + 1e-300) * bracket.ramp.sizes
        return shares + abs(value) * drawn / parallel.total(self._cells.comm, drawn), [margin, dual]

    def _unbounded(
        self, goal: Goal, functional: Functional, dual: Side, bracket: _Bracket | None
    ) -> str:
        """Return why a flux has no finite interval, if it has none."""
        cells, flags = self._cells, functional.flags(self._data)
        ramps = bracket.ramp.facets if bracket else flags & False
        if place := cells.locate(ramps & functional.junctions):
            return (
                f"{goal} cannot be enclosed, since the Dirichlet data jump at the end of its "
                f"facets, as near {place}, where the flux is infinite. Put a Neumann or Robin "
                "strip there."
            )
        if place := cells.locate(dual.terms.findings.jumps):
            return (
                f"{goal} is not bounded in the energy norm: its facets touch the rest of the "
                f"Dirichlet boundary, as near {place}. That is covered in 2D only, a cell away "
                "from any axis. Ask for a whole connected part of that boundary, or put a "
                "Neumann or Robin strip between the two."
            )
        if (place := cells.locate(ramps & flags)) and cells.locate(ramps & ~flags):
            return (
                f"{goal} cannot be enclosed, since the Dirichlet data jump both on its facets, as "
                f"near {place}, and on others. Make them continuous on one of the two."
            )
        return ""

    def _finished(
        self,
        functional: Functional,
        sides: list[Side],
        value: float,
        shares: Array,
        rounding: float,
    ) -> Interval:
        """Return an interval with the functional's offset, and with all that was found."""
        comm, unresolved = self._cells.comm, np.zeros(self._cells.count, bool)
        if functional.offset is not None:
            sizes = ROUND_OFF * np.abs(functional.offset[0])
            value += accurate_total(comm, functional.offset[0])
            shares = shares + functional.offset[1] + sizes
            rounding += parallel.total(comm, sizes if sides else shares)
        shares = shares + functional.relative * (abs(value) + parallel.total(comm, shares))
        causes, assumptions, notes = [*functional.notes], [*functional.assumptions], [*self._notes]
        for side in sides:
            causes += side.data.more.notes
            notes += side.terms.findings.notes(but_jumps=side is sides[1])
            notes += out_of_range(side.pair, parallel.norm(comm, side.gap + side.defect))
            assumptions += [*side.terms.findings.assumptions(), *side.data.more.assumptions]
            unresolved |= side.terms.findings.unresolved
        if not math.isfinite(value + (half_width := parallel.total(comm, shares))):
            causes.append("The interval overflows: rescale the data.")
        sentences = tuple(dict.fromkeys(notes + causes)), tuple(dict.fromkeys(assumptions))
        half_width = math.inf if causes else half_width
        return Interval(self._cells, value, half_width, shares, rounding, *sentences, unresolved)

    def _interval(
        self, goal: Goal, sharp: bool, adjoint: State | None, guess: Array | None = None
    ) -> Interval:
        comm, bracket = self._cells.comm, None if isinstance(goal, Energy) else self._bracket
        primal = (bracket.middle if bracket else self._own).side(sharp)
        functional = functional_of(self._statement, goal, self._data, primal.known())
        if functional.is_offset:
            return self._finished(functional, [], 0.0, np.zeros(self._cells.count), 0.0)
        data, flags = functional.restated(self._statement, self._data), functional.flags(self._data)
        adjoint = self._solve(data, guess) if adjoint is None else adjoint
        dual = self._own.of(replace(adjoint, data=data) if sharp else adjoint).side(sharp)
        centre, width = enclose_functional(primal, dual, flags)
        if isinstance(goal, Energy):
            # Its load 2 σ* was integrated by parts, which magnifies round-off as a gradient does.
            noise = 2 * primal.terms.rounding * primal.energy(primal.pair.flux)
            rounding = width.rounding + parallel.total(comm, noise)
            width = width._replace(shares=width.shares + noise, rounding=rounding)
        margin, more = self._margin(bracket, functional, dual, sharp) if bracket else (0, [])
        value, sides = functional.sign * centre, [primal, dual, *more]
        if cause := self._unbounded(goal, functional, dual, bracket):
            value = parallel.total(comm, self._solved.state.numerical_flux[flags][:, 0])
            functional = replace(functional, notes=(cause,))
        found = self._finished(functional, sides, value, width.shares + margin, width.rounding)
        if isinstance(goal, Energy) and parallel.anywhere(comm, primal.terms.findings.jumps):
            found = found._replace(half_width=math.inf)
        found = found._replace(dual=width.dual, balance=width.balance)
        return found._replace(adjoint=adjoint, potential=dual.pair.potential)

    @stage("enclose")
    def enclose(self, goal: Goal, guess: Array | None = None) -> Interval:
        """Solve the adjoint problem, starting from a guess in modes, and return the interval."""
        return self._interval(goal, False, None, guess)

    @stage("sharpen")
    def narrow(self, goal: Goal, default: Interval) -> Interval:
        """Return the narrower of the default interval and one from improved reconstructions."""
        if default.notes or default.adjoint is None:
            return default
        improved = self._interval(goal, True, default.adjoint)
        is_wider = not improved.notes and improved.half_width > default.half_width
        return default if is_wider else improved
