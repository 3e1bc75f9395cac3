"""The steady problems with a user's own loads and goals, on one mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS
from ..data import Projection, ones
from ..equation import AdjointLoads
from ..estimators import Certificate, Estimator, out_of_range
from ..goals import Functional, Goal
from ..intervals import Encloser, Interval, Pairing, both_loads
from ..problem import Statement, shifted
from ._drives import Drive, drives_of, has_constants
from ._links import Link, reach_of
from ._solves import Solves
from ._space import Space
from ._times import SAME, lowest_shift

Name = str | None


@dataclass
class Output:
    """What the steady problems tell of one goal. Pairs are a value and its error."""

    goal: Goal
    links: list[Link] = field(default_factory=list)  # For each drive.
    # For each drive that has a closure by signs: that of its loads, or their negative part's link.
    below: dict[int, int | Link] = field(default_factory=dict)
    steady: list[Interval] = field(default_factory=list)  # That of any state to start from.
    base: tuple[float, float] = 0.0, 0.0  # The part that is constant in time.
    start: tuple[float, float] = 0.0, 0.0  # What the initial datum adds to that at t = 0.
    unit: tuple[float, float] = 0.0, 0.0  # The output for u = 1.
    relative: float = 0.0  # The error in a factor of the output.
    adjoint: Certificate | None = None
    root: int | None = None  # The adjoint's.


class Roots:
    """The drives and the goals, solved at the lowest shift. All methods are collective.

    Attributes:
        shift: The lowest one.
        drives: The drives, of which there is at least one.
        outputs: For each goal.
        estimator: That of the first drive.
        operator: The one of its certificate.
        space: The space that the roots begin.
        fields: The part of u that is constant in time, and what the initial datum adds at t = 0.
        ramped: Flags the cells at which Dirichlet data jump.
    """

    def __init__(self, solves: Solves, goals: Mapping[Name, Goal], times: Array) -> None:
        statement, self._solves = solves.statement, solves
        self.shift, (constant, self.drives) = lowest_shift(statement, times), drives_of(statement)
        self.outputs = {name: Output(goal) for name, goal in goals.items()}
        self._notes, self._assumptions = list[str](), list[str]()
        self.ramped = np.zeros(statement.cells.count, bool)
        steady = self._steady(constant) if isinstance(constant, Statement) else None
        for drive in self.drives:
            for output, link in zip(self.outputs.values(), self._linked(drive), strict=True):
                output.links.append(link)
        for number, drive in enumerate(self.drives):
            self._find_signs(number, drive, times)
        for number, drive in enumerate(self.drives * (statement.start == "periodic")):
            self._take_steady_margins(number, drive)
        self.fields = self._begin(0.0 if isinstance(constant, Statement) else constant)
        self.fields[0] += 0 if steady is None else steady
        self._zero = Functional().forcing(statement, solves.system(self.shift).operator)

    def _pairings(self, estimator: Estimator) -> list[Pairing]:
        encloser, effort = Encloser(estimator), self._solves.effort
        return [encloser.pairing(output.goal, effort) for output in self.outputs.values()]

    def _steady(self, statement: Statement) -> Array:
        """Enclose the outputs of the state that the run starts from, and return that."""
        operator = self._solves.system(0).operator
        if place := operator.cells.locate((operator.bodies.number >= 0) & ~operator.cells.beyond):
            raise ValueError(
                f"initial is {statement.start!r}, but nothing holds or cools the body at {place}, "
                "so that does not tell its level. Give initial as a datum."
            )
        pairings = self._pairings(estimator := self._solves.solve(0, statement))
        for output, (found, *_) in zip(self.outputs.values(), pairings, strict=True):
            output.steady, output.base = [found], (found.value, found.half_width)
        return estimator.certificate(self._solves.effort).potential

    def _linked(self, drive: Drive) -> list[Link]:
        """Solve for a drive's root, and at first for each goal's. Return the links."""
        solves, outputs, is_first = self._solves, self.outputs.values(), "space" not in vars(self)
        encloser = Encloser(
            estimator := solves.solve(self.shift, drive.posed(self.shift)), both_loads
        )
        pairings = [encloser.pairing(own.goal, solves.effort, own.adjoint) for own in outputs]
        if is_first:
            self.estimator, self.operator = estimator, pairings[0].primal.operator
            self.space = Space(shifted(solves.statement, self.shift), self.operator, self.shift)
        start = drive.start and drive.start.projected(self.operator.cells, self.operator.degree)
        root, pairs = (
            self.space.add_root(pairings[0].primal, start),
            zip(outputs, pairings, strict=True),
        )
        links = []
        for output, pairing in pairs:
            if is_first and pairing.adjoint:
                self._take_adjoint(output, pairing.adjoint, pairing.functional)
            links.append(self._link(root, output, pairing, has_start=bool(start)))
        return links

    def _take_adjoint(self, output: Output, adjoint: Certificate, functional: Functional) -> None:
        cells, parts = self.operator.cells, functional.singular
        found = [part.negative(self.space.capacity, self.operator.degree) for part in parts]
        self._assumptions += [text for part in parts for text in part.assumptions()]
        output.root = self.space.add_root(
            adjoint, reduce(Projection.plus, found) if found else None
        )
        output.adjoint = adjoint
        output.relative = parallel.total(cells.comm, functional.relative + 0 * cells.volume)

    def _link(self, root: int, output: Output, pairing: Pairing, *, has_start: bool) -> Link:
        (interval, functional, *_, ramp, margin), cells = pairing, self.operator.cells
        if ramp and (place := cells.locate(ramp.facets & functional.flags(cells))):
            note = (
                f"{output.goal} cannot be followed in time, since the Dirichlet data jump on its "
                f"facets, as near {place}. Make them continuous."
            )
            interval = interval._replace(half_width=np.inf, notes=(*interval.notes, note))
        self.ramped |= ramp.cells if ramp else False
        return Link(
            primal=root,
            adjoint=output.root,
            interval=interval._replace(adjoint=None, potential=None),
            sign=functional.sign,
            margin=(margin, self.shift),
            reach=reach_of(pairing, self.space.capacity, has_start=has_start),
        )

    def _find_signs(self, number: int, drive: Drive, times: Array) -> None:
        """Fill each output's `below` for a drive."""
        changes, outputs = drive.course.changes, self.outputs.values()
        wanted = [bool(output.links[number].reach.monotone) for output in outputs]
        if not (any(wanted) and len(changes)) or has_constants(drive.statement):
            return
        found: list = []
        if isinstance(below := drive.below_zero(), int):
            found = [below] * len(wanted)
        # Only a search of the span between the times is worth further solves.
        elif ((times[0] * (1 - SAME) <= changes) & (changes < times[-1])).any():
            found = [link.is_monotone and link for link in self._linked(Drive(below, drive.course))]
        for output, is_wanted, own in zip(outputs, wanted, found, strict=False):
            output.below |= {number: own} if is_wanted and own else {}

    def _take_steady_margins(self, number: int, drive: Drive) -> None:
        """Give a periodic drive's links the margins that no time exceeds."""
        outputs = self.outputs.values()
        if any(output.links[number].margin[0] for output in outputs):
            pairings = self._pairings(self._solves.solve(0, drive.statement))
            for output, pairing in zip(outputs, pairings, strict=True):
                output.links[number] = replace(output.links[number], margin=(pairing.margin, 0.0))

    def _begin(self, level: float) -> list[Array]:
        """Find the outputs of the constant that u has lost and of p, and return both fields."""
        statement, operator, start = self._solves.statement, self.operator, self.drives[0].start
        unit = ones("initial", operator.cells).frozen(operator.cells)
        for output in self.outputs.values():
            if output.goal.sees_constants and (level or start):
                value, error = output.goal.of_datum(statement, operator, unit)
                output.unit = value, error
                output.base = level * value, abs(level) * (error + EPS * abs(value))
            if start:
                output.start = output.goal.of_datum(statement, operator, start.field)
        constant, zero = np.zeros((2, *self.space.potentials[0].shape))
        constant[:, 0] = level
        return [constant, start.projected(operator.cells, operator.degree).modes if start else zero]

    def add_member(self, shift: float, source: Array) -> None:
        """Solve for a source with some coordinates, and add the solution to the space."""
        forcing = replace(
            self._zero,
            adjoint_loads=lambda own: AdjointLoads(self.space.source(source, own.degree)),
        )
        member = self._solves.solve(shift, forcing).certificate(self._solves.effort)
        self.space.add(member, shift, source)
        size = parallel.norm(self.operator.cells.comm, member.error)
        self._notes += [*member.terms.findings.notes(), *out_of_range(member.reconstruction, size)]
        self._assumptions += member.terms.findings.assumptions()

    def findings(self, output: Output) -> tuple[tuple[str, ...], tuple[str, ...], Array]:
        """Return a goal's notes, its assumptions, and the flags of the unresolved cells."""
        used = [*output.steady, *(link.interval for link in output.links)]
        notes = [text for found in used for text in found.notes] or self._notes
        assumptions = [text for found in used for text in found.assumptions] or self._assumptions
        if self.space.is_sampled and not assumptions:
            assumptions = ["capacity or a material was sampled, so a narrow feature may be missed."]
        flags = np.any([found.unresolved for found in used], axis=0)
        return tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(assumptions)), flags
