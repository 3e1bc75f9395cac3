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
from ._roots import Name, Output, Roots
from ._shares import shares_of
from ._solves import Haste, Solves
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
        (problem, scheme, times), self._allowance = task, allowance
        self._comm = problem.mesh.comm
        with closing(Solves(statement_of(problem), scheme, options, haste)) as solves:
            self.roots = roots = Roots(solves, goals, times)
            self._courses = courses = [drive.course for drive in roots.drives]
            knots = np.unique(np.concatenate([own.knots for own in courses]))
            self._times = times = snapped(times, knots)
            fastest = max(roots.shift, *(own.fastest(times) for own in courses))
            self._contour = Contour(roots.shift / _BELOW, _ABOVE * fastest)
            self._sizes = self._contour.radii[self._contour.radii >= roots.shift]
            points = [self._sizes * np.exp(1j * ANGLE), *(own.points for own in courses)]
            self._nodes = Panels.at(np.concatenate(points))
            self._reduced = Reduced(roots.space.gram())
            ages = times - knots[(np.searchsorted(knots, times) - 1).clip(0)]
            chosen = np.linspace(0, len(times) - 1, _FEW, dtype=int), np.argsort(ages)[: _FEW // 4]
            self._few = times[np.unique(np.concatenate(chosen))]
            self._follow(solves)
        links, self.iterations = next(iter(roots.outputs.values())).links, solves.iterations
        own = [(link.primal, course) for link, course in zip(links, courses, strict=True)]
        self.evolution = Evolution(task, roots.fields + roots.space.potentials, self._reduced, own)

    def _follow(self, solves: Solves) -> None:
        """Grow the space until the mesh is what limits each goal, or its allowance is met."""
        floor, space = 1 / _USUAL_SUM, self.roots.space
        errors = self._grow(solves, floor)
        while True:
            self.results = {
                name: self._result(name, own) for name, own in self.roots.outputs.items()
            }
            excess, count = (
                np.array([own.excess for own in self.results.values()]),
                len(space.potentials),
            )
            # Under a long table, a half-width is far more than any of its errors.
            is_short = (excess > 1) & (excess < np.inf) & (errors < 4 * floor) & (errors > 0)
            if not self._comm.bcast(is_short.any()):
                return
            floor = min(floor, (errors / excess.clip(1))[is_short].min()) / 2
            errors = self._grow(solves, floor)
            if len(space.potentials) == count:
                return

    def _values(self, output: Output, times: Array) -> Array:
        """Return the middle of a goal's band."""
        values = output.base[0] + 0 * times
        for link, course in zip(output.links, self._courses, strict=True):
            transfer = link.transfer(self._reduced)
            values += transfer.of(course.responder(transfer.rates)(times, times))
        return values

    def _pairs(self, times: Array, allowed: Mapping[Name, Array]) -> list[Pair]:
        """Return the pairs of roots for some goals, with their weights for some times."""
        pairs, first = [], len(self._sizes)
        # An arc keeps the contour away from each s that is small for its time.
        is_felt = np.minimum(4 * np.outer(times, self._sizes), 1) ** 2
        for number, course in enumerate(self._courses):
            spectrum = np.zeros((len(times), len(self._nodes.low)))
            spectrum[:, : len(self._sizes)] = course.spectrum(times, self._sizes) * is_felt
            spectrum[:, first : (first := first + len(course.points))] = 1
            for goal, (name, own) in enumerate(allowed.items()):
                link = self.roots.outputs[name].links[number]
                if link.adjoint is not None and link.interval.half_width < np.inf:
                    weights = (spectrum / np.where(own > 0, own, 1e-100)[:, None]).max(axis=0)
                    pairs.append(Pair(link.primal, link.adjoint, goal, weights))
        return pairs

    @stage("shifts")
    def _grow(self, solves: Solves, floor: float) -> Array:
        """Add members. Return each goal's largest error at the nodes, per unit of its allowance."""
        roots, times, pairs = self.roots, self._few, list[Pair]()
        while True:
            needs = Needs(self._reduced, pairs, self._nodes, floor, len(roots.outputs))
            step = self._comm.bcast(needs.next(solves.shift))
            if step is None or step[0] != solves.shift:
                # The allowances follow the values, which have become better.
                sizes = {n: np.abs(self._values(own, times)) for n, own in roots.outputs.items()}
                pairs = self._pairs(times, {n: self._allowance(n, v) for n, v in sizes.items()})
                needs = Needs(self._reduced, pairs, self._nodes, floor, len(roots.outputs))
                step = self._comm.bcast(needs.next(solves.shift))
            if step is None or len(roots.space.potentials) >= _MOST_MEMBERS:
                return needs.errors
            roots.add_member(*step)
            self._reduced = Reduced(roots.space.gram())

    def _channel(self, number: int, output: Output) -> Channel:
        """Return the channel from a drive to a goal, with its closure."""
        link, below, relative = output.links[number], output.below.get(number), output.relative
        channel, sizes = link.channel(self._reduced, self._contour, self._courses[number])
        if link.adjoint is None or not len(channel.course.changes):
            return channel
        closure = by_weight(link, channel, sizes, relative)
        if below is not None:
            other: Any = below
            if not isinstance(below, int):
                other = below.rise(
                    below.channel(self._reduced, self._contour, UNIT_STEP)[0], relative
                )
            start, rise = self.roots.drives[number].start, link.rise(channel, relative)
            low, high = by_signs(link, rise, other, start, sum(output.unit))
            closure = np.array([np.maximum(closure[0], low), np.minimum(closure[1], high)])
        return replace(channel, closure=np.column_stack([closure, [-np.inf, np.inf]]))

    @stage("curves")
    def _result(self, name: Name, output: Output) -> Followed:
        channels = [self._channel(number, output) for number in range(len(self._courses))]
        band = Band(
            base=output.base, start=output.start, relative=output.relative, channels=channels
        )
        band, (notes, assumptions, unresolved) = self._comm.bcast(band), self.roots.findings(output)
        if band.jumps(self._times).all():
            notes += ("The output may jump at each of the times.",)
        # While a few of the times miss their allowance, the others need not be tried.
        for times in (self._few, self._times)[len(self._few) == len(self._times) :]:
            times = times[~band.jumps(times) | band.jumps(times).all()]
            low, high = band.at(times)
            widths, values = (high / 2 - low / 2) * (1 + 4 * EPS), self._values(output, times)
            values = np.add(low / 2, high / 2, out=values, where=widths < np.inf)
            wanted = self._allowance(name, np.abs(values))
            allowed = self._allowance(name, (np.abs(values) - widths).clip(0))
            ratios = widths / np.where(allowed > 0, allowed, 1e-100)
            worst, excess = int(ratios.argmax()), ratios.max() if allowed.all() else np.inf
            if excess > 1 and widths[worst] < np.inf:
                break
        shares, rounding, dual, balance, _ = self._width(name, times, wanted + (wanted == 0))
        scale = np.nan_to_num(widths[worst], posinf=1) / (parallel.total(self._comm, shares) or 1)
        interval = Interval(
            cells=self.roots.operator.cells,
            value=float(values[worst]),
            half_width=float(widths[worst]),
            width=Width(scale * shares, scale * rounding, scale * dual, balance),
            notes=notes,
            assumptions=assumptions,
            unresolved=unresolved,
        )
        return Followed(band, interval, float(excess))

    def _width(self, name: Name, times: Array, allowed: Array) -> Width:
        """Return each cell's part of a goal's half-widths, per unit of their allowance."""
        roots, output, pairs = (
            self.roots,
            self.roots.outputs[name],
            self._pairs(times, {name: allowed}),
        )
        shares, rounding, dual, balance, _ = shares_of(
            roots.space, self._reduced, pairs, self._nodes, roots.ramped
        )
        steady = [(own, 1 / allowed.min()) for own in output.steady]
        for link, course in zip(output.links, self._courses, strict=True):
            steady.append((link.interval, (course.peak(times) / allowed).max()))
        for found, factor in steady:
            shares, dual = shares + factor * found.width.shares, dual + factor * found.width.dual
            rounding += factor * found.width.rounding
        if len(roots.space.potentials) >= _MOST_MEMBERS:
            rounding = parallel.total(self._comm, shares)
        floor = 16 * EPS * abs(output.base[0]) / allowed.min()
        shares = shares + floor / roots.operator.cells.index_map.size_global
        return Width(shares, rounding + floor, dual, balance)
