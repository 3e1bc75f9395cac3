"""The intervals of any number of goals, for one solution."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel, stage
from .._simplex import EPS, Cells
from ..goals import Functional, Ramp, functional_of
from ..problem import Energy, Goal, Statement
from ..schemes import Discretization, State
from ..solver import Solved
from ._findings import out_of_range
from ._goals import enclose_functional
from ._sides import Side, Sides


class Interval(NamedTuple):
    """The content of an `Enclosure`.

    Attributes:
        cells: The mesh.
        adjoint: The solution of the adjoint problem, if one was needed.
        potential: Its z*.
        shares: Each cell's part of the half-width.
        rounding: The part of the half-width that is round-off.
        unresolved: The cells of unresolved data.
    """

    cells: Cells
    adjoint: State | None
    potential: Array | None
    value: float
    half_width: float
    shares: Array
    rounding: float
    notes: tuple[str, ...]
    assumptions: tuple[str, ...]
    unresolved: Array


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
        both = (
            ramp.middle(self._data),
            ramp.margin(Functional().restated(self._statement, self._data)),
        )
        return _Bracket(ramp, *(Sides(self._solve(data), ramp=ramp.cells) for data in both))

    def _margin(
        self, bracket: _Bracket, functional: Functional, dual: Side, sharp: bool
    ) -> tuple[Array, list[Side]]:
        """Return each cell's part of the most that the ramps change an output by."""
        flags, margin = functional.flags(self._data), bracket.margin.side(sharp)
        if functional.may_change_sign:
            data = functional.restated(self._statement, self._data, absolute=True)
            dual = Sides(self._solve(data)).side(sharp)
        value, shares, _ = enclose_functional(margin, dual, flags)
        # Each jump's part is guessed from the flux that the margin draws there.
        drawn = (np.abs(dual.pair.flux).sum(axis=(1, 2)) + 1e-300) * bracket.ramp.sizes
        return shares + abs(value) * drawn / parallel.total(self._cells.comm, drawn), [margin, dual]

    def _unbounded(self, goal: Goal, flags: Array, dual: Side, bracket: _Bracket | None) -> str:
        """Return why a flux has no finite interval, if it has none."""
        if place := self._cells.locate(dual.terms.findings.jumps):
            return (
                f"{goal} is not bounded in the energy norm: its facets touch the rest of the "
                f"Dirichlet boundary, as near {place}. Ask for a whole connected part of that "
                "boundary, or put a Neumann or Robin strip between the two."
            )
        facets = bracket.ramp.facets if bracket else flags & False
        if (place := self._cells.locate(facets & flags)) and parallel.anywhere(
            self._cells.comm, facets & ~flags
        ):
            return (
                f"{goal} cannot be enclosed, since the Dirichlet data jump both on its facets, as "
                f"near {place}, and on others. Make them continuous on one of the two."
            )
        return ""

    def _interval(
        self, goal: Goal, sharp: bool, adjoint: State | None, guess: Array | None = None
    ) -> Interval:
        cells, comm, bracket = (
            self._cells,
            self._cells.comm,
            None if isinstance(goal, Energy) else self._bracket,
        )
        primal = (bracket.middle if bracket else self._own).side(sharp)
        functional = functional_of(self._statement, goal, self._data, primal.known())
        notes, assumptions = [*self._notes, *functional.notes], [*functional.assumptions]
        value, errors, flags = 0.0, np.zeros(cells.count), functional.flags(self._data)
        if functional.offset is not None:
            value, errors = parallel.total(comm, functional.offset[0]), functional.offset[1]
        if functional.is_offset:
            reach = (
                math.inf if functional.notes else parallel.total(comm, errors) + EPS * abs(value)
            )
            return Interval(
                cells,
                None,
                None,
                value,
                reach,
                errors,
                reach,
                tuple(notes),
                tuple(assumptions),
                errors < 0,
            )

        data = functional.restated(self._statement, self._data)
        adjoint = self._solve(data, guess) if adjoint is None else adjoint
        dual = Sides(replace(adjoint, data=data) if sharp else adjoint).side(sharp)
        centre, shares, rounding = enclose_functional(primal, dual, flags)
        value, sides = value + functional.sign * centre, [primal, dual]
        if bracket:
            margin, more = self._margin(bracket, functional, dual, sharp)
            shares, sides = shares + margin, sides + more
        if functional.offset is not None:
            sizes = 16 * EPS * np.abs(functional.offset[0])
            shares, rounding = shares + errors + sizes, rounding + parallel.total(comm, sizes)
        shares = shares + functional.relative * (abs(value) + parallel.total(comm, shares))
        half_width, unresolved = parallel.total(comm, shares), np.zeros(cells.count, bool)
        for side in sides:
            notes += [*side.terms.findings.notes(but_jumps=side is dual), *side.data.more.notes]
            notes += out_of_range(side.pair, parallel.norm(comm, side.gap + side.defect))
            assumptions += [*side.terms.findings.assumptions(), *side.data.more.assumptions]
            unresolved |= side.terms.findings.unresolved
        if cause := self._unbounded(goal, flags, dual, bracket):
            value = parallel.total(comm, self._solved.state.numerical_flux[flags][:, 0])
            notes.append(cause)
        elif not math.isfinite(value + half_width):
            notes.append(cause := "The interval overflows: rescale the data.")
        if (
            cause
            or dual.data.more.notes
            or (isinstance(goal, Energy) and parallel.anywhere(comm, primal.terms.findings.jumps))
        ):
            half_width = math.inf
        sentences = tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(assumptions))
        return Interval(
            cells,
            adjoint,
            dual.pair.potential,
            value,
            half_width,
            shares,
            rounding,
            *sentences,
            unresolved,
        )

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
