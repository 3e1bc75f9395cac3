"""An output at all times, from the small system. Nothing communicates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._backend import Array
from .._simplex import EPS, dense
from ._contour import Errors
from ._courses import Course, Response, ranges, stepped, times_error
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

    def _without_step(self, found: Response, ages: Array, height: Array) -> Response:
        rates, height = self.transfer.rates, height[:, None]
        return found._replace(
            value=found.value - height[:, 0],
            modes=found.modes - height * stepped(rates, ages),
            bends=found.bends + height * rates * np.exp(-np.outer(ages, rates)),
        )

    def between(self, early: Array, late: Array) -> tuple[Array, Array]:
        """Return values at both times, (2, ·), and how far the output may be from their chord."""
        (respond, bound, step), course = self._prepared, self.course
        direct, inertia, weights, rates, sizes = self.transfer
        time, height = course.last_step(late)
        first, last = (self.errors.contour.bins(own - time) for own in (early, late))
        (low, high), error = self.closure[:, last], times_error(np.abs(height), step[first, last])
        closed = times_error(np.abs(height), (high - low) / 2)
        # The last step's whole response may be known better than its error is.
        height = height * (closed < error)
        level = height * (np.where(height != 0, low, 0) + np.where(height != 0, high, 0)) / 2
        ends = [respond(own, late) for own in ((late,) if early is late else (early, late))]
        if height.any():
            pairs = zip(ends, (early, late), strict=False)
            ends = [self._without_step(end, own - time, height) for end, own in pairs]
        values = [level + self.transfer.of(end) for end in ends]
        peak = course.peak(late) + np.abs(height)
        growth = np.exp((self.margin[1] * late).clip(max=700))
        error = np.minimum(error, closed) + bound(early, late)
        error += peak * (self.constant + self.margin[0] * growth)
        span = (late + np.sum(1 / np.abs(course.points)))[:, None]
        terms = peak * (sizes[0] + (2 * span / (1 + span * rates)) @ np.abs(weights))
        terms += np.abs(ends[0].slope) * sizes[1] + np.abs(level)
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
        steps = np.concatenate([[], *(course.knots[course.steps != 0] for course in courses)])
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
        single time. `matters` takes such rows, and flags the stretches that are worth dividing.
        """
        first, last = self.snapped(np.array([first, last]))
        times = np.unique(np.append([first, last], self.knots.clip(first, last)))
        early, late, rows = np.append(first, times[:-1]), times, np.zeros((6, 0))
        while len(late):
            found = np.vstack([early, late, self.between(early, late), self.between(late, late)])
            rows = np.hstack([rows, found])
            early, late, low, high, below, above = rows = rows[:, np.lexsort(rows[1::-1])]
            is_open = (high - low > _SETTLED * (above - below)) & (late - early > 1e-13 * last)
            is_open &= matters(rows) & (_PARTS * len(late) < _MOST_PARTS)
            times = np.linspace(early[is_open], late[is_open], _PARTS + 1)
            early, late, rows = times[:-1].ravel(), times[1:].ravel(), rows[:, ~is_open]
        return rows
