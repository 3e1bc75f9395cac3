"""The bands of some goals on one mesh."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, parallel, stage
from .._simplex import EPS
from ..goals import Goal
from ..intervals import Interval, Width
from ..problem import Problem, statement_of
from ..schemes import Scheme
from ._band import Band, Channel
from ._contour import ANGLE, Contour
from ._drives import UNIT_STEP
from ._evolution import Evolution
from ._growth import Needs, Pair
from ._links import by_signs, by_weight
from ._reduced import Panels, Reduced
from ._roots import Haste, Name, Roots, Solves
from ._shares import shares_of
from ._times import snapped

# No space gets more members.
_MOST_MEMBERS = 300
# The contour reaches from the lowest shift over the first number to the second over the shortest
# time since a knot.
_BELOW, _ABOVE = 64, 128
# A half-width is about so many times the largest of its errors at the nodes.
_USUAL_SUM = 8.0
# The members are chosen for about so many of the times.
_FEW = 100

Allowance = Callable[[Name, Array], Array]
"""From a goal's sizes at some times to the half-widths that suffice, or to zeros for none."""


class Followed(NamedTuple):
    """The result for one goal."""

    band: Band
    interval: Interval  # That at the time which is furthest from its allowance.
    excess: float  # By what factor that is.


class Follower:
    """Solves a transient problem on one mesh. Making one is collective.

    Attributes:
        roots: The steady problems with the user's loads and goals.
        iterations: Those of all linear solves.
        results: For each goal.
        evolution: The field.
    """

    def __init__(
        self,
        task: tuple[Problem, Scheme, Array],
        goals: Mapping[Name, Goal],
        allowance: Allowance,
        options: Mapping[str, Any],
        haste: Haste,
    ) -> None:
        """The `task` has the times too."""
        (problem, scheme, times), self._allowance, self._names = task, allowance, list(goals)
        statement, self._times, self._comm = statement_of(problem), times, problem.mesh.comm
        with closing(Solves(statement, scheme, options, haste)) as solves:
            self.roots = roots = Roots(solves, goals, times)
            self._courses = courses = [drive.course for drive in roots.drives]
            self._knots = np.unique(np.concatenate([[0.0], *(own.knots for own in courses)]))
            fastest = max(own.fastest(snapped(times, self._knots)) for own in courses)
            self._contour = Contour(roots.shift / _BELOW, _ABOVE * max(fastest, roots.shift))
            self._sizes = self._contour.radii[self._contour.radii >= roots.shift]
            points = [self._sizes * np.exp(1j * ANGLE), *(own.points for own in courses)]
            self._nodes = Panels.at(np.concatenate(points))
            self._follow(solves)
            self.iterations = solves.iterations
        own = [
            (links[self._names[0]].primal, c) for links, c in zip(roots.links, courses, strict=True)
        ]
        self.evolution = Evolution(task, roots.fields + roots.space.potentials, self._reduced, own)

    def _follow(self, solves: Solves) -> None:
        """Grow the space until the mesh is what limits each goal, or its allowance is met."""
        times, floor = snapped(self._times, self._knots), 1 / _USUAL_SUM
        ages = times - self._knots[(np.searchsorted(self._knots, times) - 1).clip(0)]
        chosen = np.linspace(0, len(times) - 1, _FEW, dtype=int), np.argsort(ages)[: _FEW // 4]
        few, self._reduced = (
            times[np.unique(np.concatenate(chosen))],
            Reduced(self.roots.space.gram()),
        )
        while True:
            count, errors = self._grow(solves, few, floor)
            self.results = {name: self._result(name) for name in self._names}
            excess = np.array([found.excess for found in self.results.values()])
            # Under a long table, a half-width is far more than any of its errors.
            is_short = (excess > 1) & (excess < np.inf) & (errors < 4 * floor) & (errors > 0)
            if not self._comm.bcast(is_short.any() and (count > 0 or floor == 1 / _USUAL_SUM)):
                return
            floor = min(floor / 2, (errors / excess.clip(1))[is_short].min() / 2)

    def _values(self, name: Name, times: Array) -> Array:
        """Return the middle of a goal's band."""
        values = self.roots.bases[name][0] + 0 * times
        for links, course in zip(self.roots.links, self._courses, strict=True):
            transfer = links[name].transfer(self._reduced)
            values += transfer.of(course.responder(transfer.rates)(times, times))
        return values

    def _pairs(self, times: Array, allowed: Mapping[Name, Array]) -> list[Pair]:
        """Return the pairs of roots, with their weights for some times."""
        pairs, first = [], len(self._sizes)
        for links, course in zip(self.roots.links, self._courses, strict=True):
            spectrum = np.zeros((len(times), len(self._nodes.low)))
            # An arc keeps the contour away from each s that is small for its time.
            is_felt = np.minimum(4 * np.outer(times, self._sizes), 1) ** 2
            spectrum[:, : len(self._sizes)] = course.spectrum(times, self._sizes) * is_felt
            spectrum[:, first : (first := first + len(course.points))] = 1
            for goal, (name, own) in enumerate(allowed.items()):
                if (link := links[name]).adjoint is not None and link.interval.half_width < np.inf:
                    weights = (spectrum / np.where(own > 0, own, 1e-100)[:, None]).max(axis=0)
                    pairs.append(Pair(link.primal, link.adjoint, goal, weights))
        return pairs

    @stage("shifts")
    def _grow(self, solves: Solves, times: Array, floor: float) -> tuple[int, Array]:
        """Add members. Return their number, and each goal's largest error at the nodes."""
        space, pairs, first = self.roots.space, list[Pair](), len(self.roots.space.potentials)
        while True:
            step = Needs(self._reduced, pairs, self._nodes, floor, len(self._names)).next(
                solves.shift
            )
            if self._comm.bcast(step is None or step[0] != solves.shift):
                values = {name: np.abs(self._values(name, times)) for name in self._names}
                pairs = self._pairs(times, {n: self._allowance(n, v) for n, v in values.items()})
                needs = Needs(self._reduced, pairs, self._nodes, floor, len(self._names))
                step = needs.next(solves.shift)
            if not (step := self._comm.bcast(step)) or len(space.potentials) >= _MOST_MEMBERS:
                return len(space.potentials) - first, needs.errors
            self.roots.add_member(*step)
            self._reduced = Reduced(space.gram())

    def _channel(self, number: int, name: Name) -> Channel:
        """Return the channel from a drive to a goal, with its closure."""
        roots, reduced, contour = self.roots, self._reduced, self._contour
        link, relative = roots.links[number][name], roots.relative[name]
        channel, sizes = link.channel(reduced, contour, self._courses[number])
        if link.adjoint is None or not channel.course.steps.any():
            return channel
        closure = by_weight(link, channel, sizes, relative)
        if link.reach.monotone and (below := roots.below[number].get(name)) is not None:
            other: Any = below
            if not isinstance(below, int):
                other = below.rise(below.channel(reduced, contour, UNIT_STEP)[0], relative)
            start, unit = roots.drives[number].start, sum(roots.units[name])
            low, high = by_signs(link, link.rise(channel, relative), other, start, unit)
            closure = np.array([np.maximum(closure[0], low), np.minimum(closure[1], high)])
        return replace(channel, closure=np.column_stack([closure, [-np.inf, np.inf]]))

    @stage("curves")
    def _result(self, name: Name) -> Followed:
        roots, times, comm = self.roots, snapped(self._times, self._knots), self._comm
        band = Band(
            base=roots.bases[name],
            start=roots.starts[name],
            relative=roots.relative[name],
            channels=[self._channel(number, name) for number in range(len(self._courses))],
        )
        band = comm.bcast(band)
        notes, assumptions, unresolved = roots.findings(name)
        if not len(times := times[~band.jumps(times)]):
            times, notes = self._times, (*notes, "The output may jump at each of the times.")
        low, high = band.at(times)
        widths = (high / 2 - low / 2) * (1 + 4 * EPS)
        values = low / 2 + high / 2 if np.isfinite(widths).all() else self._values(name, times)
        allowed = self._allowance(name, (np.abs(values) - widths).clip(0))
        ratios = widths / np.where(allowed > 0, allowed, 1e-100)
        worst, excess = int(ratios.argmax()), ratios.max() if allowed.all() else np.inf
        # The marking follows what the allowance will be.
        allowed = self._allowance(name, np.abs(values))
        width = self._width(name, times, np.where(allowed > 0, allowed, 1), worst)
        scale = np.nan_to_num(widths[worst], posinf=1) / (parallel.total(comm, width.shares) or 1)
        interval = Interval(
            cells=roots.operator.cells,
            value=float(values[worst]),
            half_width=float(widths[worst]),
            width=Width(
                scale * width.shares, scale * width.rounding, scale * width.dual, width.balance
            ),
            notes=notes,
            assumptions=assumptions,
            unresolved=unresolved,
        )
        return Followed(band, interval, float(excess))

    def _width(self, name: Name, times: Array, allowed: Array, worst: int) -> Width:
        """Return each cell's part of the half-widths, per unit of their allowance."""
        roots = self.roots
        pairs = self._pairs(times, {name: allowed})
        shares, rounding, dual, balance, _ = shares_of(
            roots.space, self._reduced, pairs, self._nodes, roots.ramped
        )
        steady = [(own, 1 / allowed.min()) for own in roots.steady.get(name, ())]
        for links, course in zip(roots.links, self._courses, strict=True):
            found, factor = links[name].interval, (course.peak(times) / allowed).max()
            share = (
                links[name].constant(self._reduced) / found.half_width
                if 0 < found.half_width < np.inf
                else 1
            )
            steady.append((found, factor * share))
        for found, factor in steady:
            shares, dual = shares + factor * found.width.shares, dual + factor * found.width.dual
            rounding += factor * found.width.rounding
        floor = 16 * EPS * abs(roots.bases[name][0]) / allowed[worst]
        if len(roots.space.potentials) >= _MOST_MEMBERS:
            rounding = parallel.total(self._comm, shares)
        shares = shares + floor / roots.operator.cells.index_map.size_global
        return Width(shares, rounding + floor, dual, balance)
