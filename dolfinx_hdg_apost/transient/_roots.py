"""The steady solves of a transient problem on one mesh."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Literal

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS, reference
from ..data import Datum, Field, Projection
from ..equation import AdjointLoads, Forcing, present_loads, project_loads
from ..estimators import Certificate, Estimator, out_of_range
from ..goals import Functional, Goal
from ..intervals import Encloser, Interval, Pairing
from ..problem import Statement, shifted
from ..reconstruction import Effort, Factors
from ..schemes import Discretization, Scheme
from ..solver import CondensedSystem, Solved
from ._drives import Drive, drives_of, has_constants
from ._links import Link, reach_of
from ._space import Space
from ._times import lowest_shift

# About so many solves share a matrix.
_SOLVES = 8

Name = str | None
Haste = Literal["plain", "sharp", "quick"]
"""Whether to sharpen each reconstruction. If "quick", that is done where it saves time."""


class Solves:
    """One matrix at a time, for any shift. All methods are collective.

    Attributes:
        statement: The problem.
        effort: How to sharpen each reconstruction, if at all.
        shift: That of the open matrix.
        iterations: Those of all solves so far.
    """

    def __init__(
        self, statement: Statement, scheme: Scheme, options: Mapping, haste: Haste
    ) -> None:
        self.statement, self._scheme, self._options, self._haste = statement, scheme, options, haste
        self.effort: Effort | None = None
        self._system: CondensedSystem | None = None
        self.shift, self.iterations = np.nan, 0

    def close(self) -> None:
        """Release the matrix."""
        if self._system:
            self._system.close()
        if self.effort and self.effort.factors:
            self.effort.factors.close()

    def operator(self, shift: float) -> Discretization:
        """Open the matrix for some shift, and return its operator."""
        if not self._system or shift != self.shift:
            self.close()
            like = self._system.operator if self._system else None
            statement = shifted(self.statement, shift) if shift else self.statement
            operator = Discretization(statement, self._scheme, like)
            self._system, self.shift = CondensedSystem(operator, self._options, _SOLVES), shift
            comm = operator.cells.comm
            pays = operator.cells.dim == 3 or parallel.anywhere(
                comm, operator.metric.stretched & ~operator.cells.beyond
            )
            if self._haste == "sharp" or (self._haste == "quick" and pays):
                self.effort = Effort(self._haste == "quick", factors=Factors(comm))
        return self._system.operator

    def solve(self, shift: float, loads: Statement | Forcing) -> Estimator:
        """Return the solution for a problem's loads, or for others."""
        operator, system = self.operator(shift), self._system
        assert system is not None
        if isinstance(loads, Statement):
            statement, state = loads, system.solve(operator, present_loads(loads, operator))
        else:
            statement, state = (
                self.statement,
                system.solve(operator, project_loads(operator, loads)),
            )
        self.iterations += system.traces.iterations
        return Estimator(statement, Solved(state, system))


class Roots:
    """The problems with the user's own loads and goals, and their space. Methods are collective.

    Dicts have an entry for each goal.

    Attributes:
        shift: The lowest one.
        drives: The drives, of which there is at least one.
        estimator: That of the first drive.
        operator: The one of its certificate.
        space: The space.
        links: For each drive, its links.
        below: For each drive, the sign of its loads or the links for their negative part, where a
            closure needs them.
        steady: The interval of the steady state that the run starts from, if any.
        bases: The output's part that is constant in time, and its error.
        starts: What the initial datum adds to that at t = 0, and its error.
        units: The output for u = 1, and its error.
        relative: The error in a factor of the output.
        fields: The part of u that is constant in time, and what the initial datum adds.
        ramped: Flags the cells at which Dirichlet data jump.
    """

    def __init__(self, solves: Solves, goals: Mapping[Name, Goal], times: Array) -> None:
        statement, self._solves, self._goals = solves.statement, solves, goals
        self.shift, (constant, self.drives) = lowest_shift(statement, times), drives_of(statement)
        self.steady, self._sentences = dict[Name, list[Interval]](), (list[str](), list[str]())
        self.fields = [self._steady(constant)] if isinstance(constant, Statement) else []
        self._adjoints, self.relative = dict[Name, int | None](), dict[Name, float]()
        self._certificates: dict[Name, Certificate | None] = {}
        self.ramped = np.zeros(statement.cells.count, bool)
        self.links = [self._linked(drive, is_first=not i) for i, drive in enumerate(self.drives)]
        self.below = [
            self._below(*pair, times) for pair in zip(self.drives, self.links, strict=True)
        ]
        self._begin(0.0 if isinstance(constant, Statement) else constant)
        if statement.start == "periodic":
            self.links = [
                self._for_ever(*pair) for pair in zip(self.drives, self.links, strict=True)
            ]
        self._zero = Functional().forcing(statement, solves.operator(self.shift))

    def _pairings(self, estimator: Estimator, known: Mapping[Name, Any]) -> dict[Name, Pairing]:
        """Return each goal's pairing. Those with a `known` certificate need no solve."""
        encloser, effort = Encloser(estimator), self._solves.effort
        return {n: encloser.pairing(goal, effort, known.get(n)) for n, goal in self._goals.items()}

    def _steady(self, statement: Statement) -> Array:
        """Enclose the outputs of the state that the run starts from, and return that."""
        operator = self._solves.operator(0)
        if place := operator.cells.locate((operator.bodies.number >= 0) & ~operator.cells.beyond):
            raise ValueError(
                f"initial is {statement.start!r}, but nothing holds or cools the body at {place}, "
                "so that does not tell its level. Give initial as a datum."
            )
        estimator = self._solves.solve(0, statement)
        self.steady = {n: [own.interval] for n, own in self._pairings(estimator, {}).items()}
        return estimator.certificate(self._solves.effort).potential

    def _linked(self, drive: Drive, *, is_first: bool = False) -> dict[Name, Link]:
        """Solve for a drive's root, and at first for each goal's."""
        estimator = self._solves.solve(self.shift, drive.posed(self.shift))
        pairings = self._pairings(estimator, self._certificates)
        primal, links = next(iter(pairings.values())).primal, {}
        if is_first:
            self.estimator, self.operator = estimator, primal.operator
            self.space = Space(
                shifted(self._solves.statement, self.shift), self.operator, self.shift
            )
        cells, degree = self.operator.cells, self.operator.degree
        root = self.space.add_root(primal, drive.start and drive.start.projected(cells, degree))
        for name, pairing in pairings.items():
            functional, interval, ramp = pairing.functional, pairing.interval, pairing.ramp
            if name not in self._adjoints:
                self._adjoints[name], self._certificates[name] = (
                    self._adjoint(pairing),
                    pairing.adjoint,
                )
                self.relative[name] = parallel.total(
                    cells.comm, functional.relative + 0 * cells.volume
                )
            if ramp and (place := cells.locate(ramp.facets & functional.flags(cells))):
                note = (
                    f"{self._goals[name]} cannot be followed in time: the Dirichlet data jump "
                    f"on its facets, as near {place}. Make them continuous."
                )
                interval = interval._replace(half_width=np.inf, notes=(*interval.notes, note))
            self.ramped |= ramp.cells if ramp else False
            links[name] = Link(
                primal=root,
                adjoint=self._adjoints[name],
                interval=interval._replace(adjoint=None, potential=None),
                sign=functional.sign,
                margin=(pairing.margin, self.shift),
                reach=reach_of(pairing, self.space.capacity, has_start=bool(drive.start)),
            )
        return links

    def _adjoint(self, pairing: Pairing) -> int | None:
        if pairing.adjoint is None:
            return None
        parts = pairing.functional.singular
        found = [part.negative(self.space.capacity, self.operator.degree) for part in parts]
        self._sentences[1].extend(text for part in parts for text in part.assumptions())
        return self.space.add_root(
            pairing.adjoint, reduce(Projection.plus, found) if found else None
        )

    def _ones(self) -> Field:
        cells = self.operator.cells
        return Field("initial", [Datum("initial", 1)], np.zeros(cells.count, int)).frozen(cells)

    def _below(self, drive: Drive, links: dict[Name, Link], times: Array) -> dict[Name, int | Link]:
        steps = drive.course.knots[drive.course.steps != 0]
        names = [name for name, link in links.items() if link.reach.monotone]
        if not (names and len(steps)) or has_constants(drive.statement):
            return {}
        if isinstance(below := drive.below_zero(), int):
            return dict.fromkeys(names, below)
        # Only a search of the span between the times is worth further solves.
        if not ((times[0] * (1 - 1e-9) <= steps) & (steps < times[-1])).any():
            return {}
        found = self._linked(Drive(below, drive.course)).items()
        return {n: own for n, own in found if not (own.interval.notes or own.interval.assumptions)}

    def _for_ever(self, drive: Drive, links: dict[Name, Link]) -> dict[Name, Link]:
        """Return links whose margins are those of the steady state, which no time exceeds."""
        if not any(link.margin[0] for link in links.values()):
            return links
        pairings = self._pairings(self._solves.solve(0, drive.statement), {})
        return {n: replace(link, margin=(pairings[n].margin, 0.0)) for n, link in links.items()}

    def _begin(self, level: float) -> None:
        """Find what does not depend on time, for the constant that was taken off u."""
        statement, operator, start = self._solves.statement, self.operator, self.drives[0].start
        self.units, self.bases, self.starts = (
            {n: (0.0, 0.0) for n in self._goals} for _ in range(3)
        )
        for name, goal in self._goals.items():
            if goal.sees_constants and (level or start):
                self.units[name] = value, error = goal.of_datum(statement, operator, self._ones())
                self.bases[name] = level * value, abs(level) * (error + EPS * abs(value))
            for found in self.steady.get(name, ()):
                self.bases[name] = found.value, found.half_width
            if start:
                self.starts[name] = goal.of_datum(statement, operator, start.field)
        zero = np.zeros((operator.cells.count, reference.size(operator.cells.dim, operator.degree)))
        self.fields = self.fields or [zero + level * np.eye(1, zero.shape[1])]
        self.fields.append(
            start.projected(operator.cells, operator.degree).modes if start else zero
        )

    def _loads(self, source: Array, operator: Discretization) -> AdjointLoads:
        return AdjointLoads(self.space.source(source, operator.degree))

    def add_member(self, shift: float, source: Array) -> None:
        """Solve for a source with some coordinates, and add the solution to the space."""
        forcing = replace(self._zero, adjoint_loads=partial(self._loads, source))
        member = self._solves.solve(shift, forcing).certificate(self._solves.effort)
        self.space.add(member, shift, source)
        size, findings = (
            parallel.norm(self.operator.cells.comm, member.error),
            member.terms.findings,
        )
        self._sentences[0].extend([*findings.notes(), *out_of_range(member.reconstruction, size)])
        self._sentences[1].extend(findings.assumptions())

    def findings(self, name: Name) -> tuple[tuple[str, ...], tuple[str, ...], Array]:
        """Return a goal's notes, its assumptions, and the flags of the unresolved cells."""
        used = [*self.steady.get(name, ()), *(links[name].interval for links in self.links)]
        notes = [text for found in used for text in found.notes] or self._sentences[0]
        assumptions = [text for found in used for text in found.assumptions] or self._sentences[1]
        if self.space.is_sampled and not assumptions:
            assumptions = ["capacity or a material was sampled, so a narrow feature may be missed."]
        flags = np.any([found.unresolved for found in used], axis=0)
        return tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(assumptions)), flags
