"""An output at all times, from the small system. Nothing communicates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._backend import Array
from .._simplex import EPS, dense
from ._contour import Errors
from ._courses import Course, Response, ramped, ranges, stepped, times_error
from ._reduced import Transfer
from ._times import snapped

# A search ends on a stretch of time whose interval is at most so much wider than that at its end.
_SETTLED = 1.1
# It divides each other stretch into so many, and gives up beyond the second number of them.
_PARTS, _MOST_PARTS = 8, 1_000_000


@dataclass(frozen=True, kw_only=True)
class Channel:
    """The way from one load's course to the output.

    Attributes:
        course: φ.
        transfer: The small system's function.
        errors: The bounds on its error, but for the `constant` part.
        at_points: Those at the course's points.
        constant: The error that is the same for all s.
        margin: The error for Dirichlet data that jump, per unit of φ, and its rate of growth.
        closure: For each bin, ends that hold the response to a unit step up to its last time.
        may_jump: Whether the output may jump with the load.
    """

    course: Course
    transfer: Transfer
    errors: Errors
    at_points: Array
    constant: float
    margin: tuple[float, float]
    closure: Array
    may_jump: bool

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "_prepared"}

    @cached_property
    def _prepared(self) -> tuple[Callable, Callable, Array]:
        course, errors = self.course, self.errors
        bound = course.bounder(errors, self.at_points)
        return course.responder(self.transfer.rates), bound, ranges(errors.of_power(1))

    def _response(self, times: Array, late: Array, taken: list[tuple[Array, Array]]) -> Response:
        """Return that to φ less a step and a ramp, each of which has a time and an amount."""
        rates, found = self.transfer.rates, self._prepared[0](times, late)
        for power, (time, amount) in enumerate(taken):
            if len(rows := np.flatnonzero(amount)):
                ages, size = (times - time)[rows], amount[rows, None]
                found.value[rows] -= amount[rows] * ages**power
                found.slope[rows] -= amount[rows] * power
                found.modes[rows] -= size * (stepped, ramped)[power](rates, ages)
                found.bends[rows] -= size * (-rates) ** (1 - power) * np.exp(-np.outer(ages, rates))
        return found

    def _closed(self, time: Array, amount: Array, late: Array) -> tuple[Array, Array]:
        """Return the middle and the half-width for the response to some steps so far."""
        low, high = self.closure[:, self.errors.contour.bins(late - time)]
        middle = np.add(low, high, out=np.zeros(len(low)), where=np.isfinite(high - low)) / 2
        return amount * middle, times_error(np.abs(amount), (high - low) / 2)

    def between(self, early: Array, late: Array) -> tuple[Array, Array]:
        """Return values at both times, (2, ·), and how far the output may be from their chord."""
        (_, bound, of_step), course = self._prepared, self.course
        direct, inertia, weights, rates, sizes = self.transfer
        step, kink = (course.recent(events, late) for events in (course.steps, course.kinks))
        bins = tuple(self.errors.contour.bins(own - step[0]) for own in (early, late))
        # The whole response to the last step or kink may be known better than its error is.
        (level, closed), (slope, more) = self._closed(*step, late), self._closed(*kink, late)
        own, (whole, rest) = times_error(np.abs(step[1]), of_step[bins]), bound(early, late)
        rest += times_error(late - kink[0], more)
        is_step, is_kink = closed < own, rest < whole
        taken = [(step[0], step[1] * is_step), (kink[0], kink[1] * is_kink)]
        level, slope, times = level * is_step, slope * is_kink, (early, late)[early is late :]
        ends = [self._response(own, late, taken) for own in times]
        pairs = zip(ends, times, strict=True)
        values = [self.transfer.of(end) + level + slope * (t - kink[0]) for end, t in pairs]
        peak = course.peak(late) + np.abs(taken[0][1]) + np.abs(taken[1][1]) * (late - kink[0])
        growth = np.exp((self.margin[1] * late).clip(max=700))
        error = np.minimum(own, closed) + np.minimum(whole, rest)
        error += peak * (self.constant + self.margin[0] * growth)
        span = (late + np.sum(1 / np.abs(course.points)))[:, None]
        terms = peak * (sizes[0] + (2 * span / (1 + span * rates)) @ np.abs(weights))
        terms += (np.abs(ends[0].slope) + np.abs(taken[1][1])) * sizes[1] + np.abs(values[-1])
        error += (course.rounding(late) + EPS * len(rates)) * terms
        if early is not late:
            bulge, (second, third, each) = (late - early) ** 2 / 8, ends[0].waves
            reach = np.minimum(bulge[:, None], rates.clip(1e-100) ** -2)
            error += (np.abs(ends[0].bends) * reach) @ np.abs(weights)
            waves = abs(direct) * second + abs(inertia) * third + np.sum(np.abs(weights) * each)
            error += bulge * waves
        return np.array([values[0], values[-1]]), error


@dataclass(frozen=True, kw_only=True)
class Band:
    """Intervals that hold an output at all times from 0 on.

    Attributes:
        base: The part that is constant in time, and its error.
        start: What the initial datum adds to that at t = 0, and its error.
        relative: The error in a factor of all channels.
        channels: One for each load.
    """

    base: tuple[float, float]
    start: tuple[float, float]
    relative: float
    channels: Sequence[Channel]

    @cached_property
    def knots(self) -> Array:
        """The times at which some load is not smooth."""
        return np.unique(np.concatenate([[0.0], *(own.course.knots for own in self.channels)]))

    def jumps(self, times: Array) -> Array:
        """Flag the times at which the output may jump."""
        courses = (own.course for own in self.channels if own.may_jump)
        steps = np.concatenate(
            [[], *(course.knots[course.steps.amounts != 0] for course in courses)]
        )
        return np.isin(times := self.snapped(times), steps) | (times == 0) & np.isinf(self.start[1])

    def snapped(self, times: Array) -> Array:
        """Return some times, with those that are within round-off of a knot moved there."""
        return snapped(times, self.knots)

    def between(self, early: Array, late: Array) -> Array:
        """Return the ends from after `early` up to `late`, with no knot between, (2, ·)."""
        result = np.empty((2, len(late)))
        for part in dense.batches(len(late), 16):
            last = late[part]
            first, values, error = (
                last if early is late else early[part],
                np.zeros((2, 1)),
                0 * last,
            )
            for channel in self.channels:
                own, more = channel.between(first, last)
                values, error = values + own, error + more
            error += self.relative and self.relative * (np.abs(values).max(axis=0) + error)
            values = values + self.base[0] + np.where(last == 0, self.start[0], 0)
            error += self.base[1] + np.where(last == 0, self.start[1], 0)
            error += EPS * (np.abs(values).max(axis=0) + abs(self.base[0]) * len(self.channels))
            result[:, part] = values.min(axis=0) - error, values.max(axis=0) + error
        return np.where(np.isfinite(result).all(axis=0), result, [[-np.inf], [np.inf]])

    def at(self, times: Array) -> Array:
        """Return the ends at some times, which are infinite where the output may jump."""
        times = self.snapped(times)
        return np.where(self.jumps(times), [[-np.inf], [np.inf]], self.between(times, times))

    def search(self, first: float, last: float, matters: Callable[..., Array]) -> Array:
        """Return stretches that tile a span in order, as six rows.

        They are both times, the ends on the stretch, and those at its last time. The first is a
        single time, unless the output may jump there. `matters` takes such rows, and flags the
        stretches that are worth dividing.
        """
        first, last = self.snapped(np.array([first, last]))
        times = np.unique(np.append([first, last], self.knots.clip(first, last)))
        early, late, rows = np.append(first, times[:-1]), times, np.zeros((6, 0))
        if self.jumps(times[:1])[0]:
            if first == last:
                return np.c_[[first, last, *[-np.inf, np.inf] * 2]]
            early, late = early[1:], late[1:]
        while len(late):
            found = np.vstack([early, late, self.between(early, late), self.between(late, late)])
            rows = np.hstack([rows, found])
            early, late, low, high, below, above = rows = rows[:, np.lexsort(rows[1::-1])]
            is_open = (high - low > _SETTLED * (above - below)) & (late - early > 1e-13 * last)
            is_open &= matters(rows) & (_PARTS * len(late) < _MOST_PARTS)
            times = np.linspace(early[is_open], late[is_open], _PARTS + 1)
            early, late, rows = times[:-1].ravel(), times[1:].ravel(), rows[:, ~is_open]
        return rows
