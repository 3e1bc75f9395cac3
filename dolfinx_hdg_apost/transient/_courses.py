"""The course of a load in time: how modes follow it, and how errors add up under it.

Methods take the times `late`, and some `early` ones with no knot between. At a knot they give the
limit from before. Nothing communicates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, kernel
from .._simplex import EPS
from ..data import Schedule, Signal, Sine
from ._contour import Errors
from ._times import SAME

# How many knots back the recent part of a table may reach.
_BACK = np.r_[0, 1, 2, 4 ** np.arange(1, 12)]
_SERIES = [(-1) ** n / math.factorial(n + 2) for n in range(16)][::-1]


class Response(NamedTuple):
    """φ and the solutions of x' + λx = φ, with a row for each time."""

    value: Array
    slope: Array
    modes: Array  # x.
    # The x'' that decays at the rate λ, and a bound on the rest of φ'', φ''' and x'' in turn.
    bends: Array
    waves: tuple[float, float, Array | float] = (0.0, 0.0, 0.0)


def stepped(rates: Array, ages: Array) -> Array:
    """Return x after a unit step, (times, rates)."""
    z = np.outer(ages, rates).clip(1e-300)
    return ages[:, None] * (-np.expm1(-z) / z)


def ramped(rates: Array, ages: Array) -> Array:
    """Return x under a unit ramp, likewise."""
    z = np.outer(ages, rates)
    result, is_small = (1 + np.expm1(-z) / z.clip(0.5)) / z.clip(0.5), z < 0.5
    result[is_small] = np.polyval(_SERIES, z[is_small])
    return ages[:, None] ** 2 * result


@kernel
def _scan(decay: Array, gain: Array) -> None:
    for k in range(1, len(gain)):
        for i in range(gain.shape[1]):
            gain[k, i] += decay[k - 1, i] * gain[k - 1, i]


def ranges(values: Array) -> Array:
    """Return the largest of some values between any two positions."""
    return np.maximum.accumulate(np.triu(np.tile(values, (len(values), 1))), axis=1)


def times_error(amount: Array, error: Array) -> Array:
    """Return a product in which nothing times an infinite error is nothing."""
    return amount * np.where(amount > 0, error, 0)


class Events:
    """An amount at each knot of a course, of which most may be zero.

    Attributes:
        amounts: The amounts.
        last: For each knot, the last one up to it that has any, or else 0.
    """

    def __init__(self, amounts: Array) -> None:
        self.amounts = amounts
        self.last = np.maximum.accumulate(np.arange(len(amounts)) * (amounts != 0))
        self._sums = np.append(0, np.cumsum(np.abs(amounts)))

    def total(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """Return a bound on the sum of their sizes on a range of knots, and the last with any."""
        last = self.last[(stop - 1).clip(0)]
        is_any = (start <= last) & (last < stop) & (self.amounts[last] != 0)
        return (self._sums[stop] * (1 + EPS * (stop + 8)) - self._sums[start]) * is_any, last


class Course(ABC):
    """A factor φ of a load.

    Attributes:
        knots: The times from 0 on at which it is not smooth.
        steps: Its jump at each.
        kinks: That of its slope, unless it is smooth from t = 0 on.
        points: The imaginary s at which its transform has poles.
    """

    knots = np.zeros(1)
    steps = kinks = Events(knots)
    points = np.zeros(0, complex)

    @abstractmethod
    def responder(self, rates: Array) -> Callable[[Array, Array], Response]:
        """Return the function for the response at some times, on the pieces before others."""

    @abstractmethod
    def bounder(self, errors: Errors, at_points: Array) -> Callable[[Array, Array], Array]:
        """Return the function that bounds the output's error for φ less its last step.

        A second row has that for φ less its last kink too.
        """

    @abstractmethod
    def peak(self, late: Array) -> Array:
        """Return the largest |φ| so far."""

    @abstractmethod
    def rounding(self, late: Array) -> Array:
        """Return the round-off in a response, as a share of its terms' sizes."""

    @abstractmethod
    def spectrum(self, times: Array, sizes: Array) -> Array:
        """Return roughly how much an error at each |s| on the ray counts at each time."""

    @abstractmethod
    def fastest(self, times: Array) -> float:
        """Return the inverse of the shortest time that the output at some times feels."""

    @property
    def changes(self) -> Array:
        """The times of its steps and kinks."""
        return self.knots[(self.steps.amounts != 0) | (self.kinks.amounts != 0)]

    def piece(self, late: Array) -> Array:
        """Return the last knot before each time, or 0."""
        return (np.searchsorted(self.knots, late) - 1).clip(0)

    def recent(self, events: Events, late: Array) -> tuple[Array, Array]:
        """Return the time and the amount of the last event before each time."""
        last = events.last[self.piece(late)]
        return self.knots[last], events.amounts[last] * (late > 0)


class Table(Course):
    """A schedule less some level, from t = 0 on."""

    def __init__(self, times: Array, values: Array, start: float, level: float) -> None:
        """Take the rows, and the value just after t = 0."""
        self.knots = np.unique(np.append(0.0, times[times > 0]))
        first, last = (np.searchsorted(times, self.knots[1:], side) for side in ("left", "right"))
        self._before = np.append(level, values[first]) - level
        self._values, self._gaps = np.append(start, values[last - 1]) - level, np.diff(self.knots)
        # Each piece's rise belongs to the knot at its end.
        self._rises = Events(self._before - np.append(0, self._values[:-1]))
        self._slopes = np.append(self._rises.amounts[1:] / self._gaps, 0)
        self.steps = Events(self._values - self._before)
        self.kinks = Events(np.diff(self._slopes, prepend=0))
        self._peaks = np.maximum.accumulate(np.maximum(np.abs(self._before), np.abs(self._values)))

    def _accumulated(self, rates: Array, gain: Array) -> Array:
        _scan(np.exp(-np.outer(self._gaps, rates)), gain)
        return gain

    def responder(self, rates: Array) -> Callable[[Array, Array], Response]:
        def gained(piece: Array, ages: Array) -> Array:
            value, slope = self._values[piece, None], self._slopes[piece, None]
            return value * stepped(rates, ages) + slope * ramped(rates, ages)

        gains = gained(np.arange(len(self._gaps)), self._gaps)
        at_knots = self._accumulated(rates, np.vstack([0 * rates, gains]))

        def respond(times: Array, late: Array) -> Response:
            piece, is_on = self.piece(late), late > 0
            ages, slope = times - self.knots[piece], self._slopes[piece] * is_on
            value = self._values[piece] * is_on + slope * ages
            modes = at_knots[piece] * np.exp(-np.outer(ages, rates)) + gained(piece, ages)
            return Response(
                value, slope, modes, slope[:, None] - rates * (value[:, None] - rates * modes)
            )

        return respond

    def bounder(self, errors: Errors, at_points: Array) -> Callable[[Array, Array], Array]:
        contour, knots = errors.contour, self.knots
        impulse, step, ramp = map(errors.of_power, range(3))
        # The integral of the impulse's error from each bin to each later one.
        widths = np.tile(impulse * np.diff(contour.edges, prepend=0, append=np.inf), (len(ramp), 1))
        past, step, ramp = np.cumsum(np.triu(widths), axis=1), ranges(step), ranges(ramp)

        def bound(early: Array, late: Array) -> Array:
            piece, ends = self.piece(late)[:, None], (early[:, None], late[:, None])
            # The recent part begins just before some knot, and the older one ends there.
            split = (piece - _BACK[: 1 + np.searchsorted(_BACK, len(knots) - 1)]).clip(0)

            def error(table: Array, amount: Array, latest: Array, earliest: Array = split) -> Array:
                """Return that for some amounts at knots between two."""
                ages = (
                    contour.bins(ends[0] - knots[latest]),
                    contour.bins(ends[1] - knots[earliest]),
                )
                return times_error(np.abs(amount), table[ages])

            def but_last(table: Array, events: Events) -> Array:
                # A last event that is older must be taken out of that part.
                last = events.last[piece]
                older = error(table, events.amounts[last] * (last < split), last, last)
                return older + error(table, *events.total(split, last))

            is_old = split > 0
            shared = but_last(step, self.steps) + error(step, self._before[split], split)
            shared += error(past, self._peaks[split] * is_old, split, 0 * split)
            bent = error(ramp, self._slopes[split - 1] * is_old, split)
            by_kinks = bent + error(ramp, *self.kinks.total(split, piece + 1))
            # The two kinks of a short ramp nearly cancel, and its rise is like a step.
            by_rises = error(step, *self._rises.total(split + 1, piece + 1))
            by_rises += error(ramp, self._slopes[piece], piece, piece)
            both = np.minimum(by_kinks, by_rises), bent + but_last(ramp, self.kinks)
            return (shared + both).min(axis=2) * (late > 0)

        return bound

    def peak(self, late: Array) -> Array:
        piece = self.piece(late)
        now = self._values[piece] + self._slopes[piece] * (late - self.knots[piece])
        return np.maximum(self._peaks[piece], np.abs(now)) * (late > 0)

    def rounding(self, late: Array) -> Array:
        return 16 * EPS * (self.piece(late) + 2)

    def spectrum(self, times: Array, sizes: Array) -> Array:
        amounts = np.abs(self.steps.amounts)[:, None] + np.abs(self.kinks.amounts)[:, None] / sizes
        piece = self.piece(times)
        decay = np.exp(-np.outer(times - self.knots[piece], sizes) / 2)
        return np.minimum(
            self._accumulated(sizes / 2, amounts)[piece] * decay, 2 * self.peak(times)[:, None]
        )

    def fastest(self, times: Array) -> float:
        times = times[times > 0]
        latest = np.maximum(self.recent(self.steps, times)[0], self.recent(self.kinks, times)[0])
        return float(np.max(1 / (times - latest)))


class Wave(Course):
    """A sine at all times, or from t = 0 on less its value there."""

    def __init__(self, sine: Sine, is_periodic: bool) -> None:
        self._frequency, self._phase = 2 * np.pi / sine.period, sine.phase
        self.points, self._is_started = np.array([1j * self._frequency]), not is_periodic
        self._level = sine.around_start()[1] * self._is_started

    def responder(self, rates: Array) -> Callable[[Array, Array], Response]:
        omega, level, gains = self._frequency, self._level, 1 / (rates + self.points)
        start = (np.exp(1j * self._phase) * gains).imag * self._is_started
        waves = omega**2, omega**3, omega**2 * np.abs(gains)

        def respond(times: Array, late: Array) -> Response:
            turns, decay = (
                np.exp(1j * (omega * times + self._phase)),
                np.exp(-np.outer(times, rates)),
            )
            modes = np.outer(turns, gains).imag - start * decay - level * stepped(rates, times)
            is_on = (late > 0) | (not self._is_started)
            value, slope = (turns.imag - level) * is_on, omega * turns.real * is_on
            bends = rates * (level - rates * start) * decay
            return Response(value, slope, modes * is_on[:, None], bends, waves)

        return respond

    def bounder(self, errors: Errors, at_points: Array) -> Callable[[Array, Array], Array]:
        if not self._is_started:
            return lambda early, late: at_points + np.zeros((2, len(late)))
        contour, omega = errors.contour, self._frequency
        (_, _, low, high, _), top = contour.panels, contour.radii[-1]
        # On the ray, |s² + ω²| is at least √3/2 of the larger square.
        apart = np.where(low < high, 0.86 * np.maximum(low, omega) ** 2, np.abs(low**2 - omega**2))
        kernel = (omega + omega**2 * abs(self._level) / low) / apart.clip(1e-30 * omega**2)
        found = errors.integrals(kernel, (omega + omega**2 / top) / (0.86 * top**2))
        first = (omega + omega**2 / top) * errors.of_power(2)[0]
        table = ranges(
            np.r_[first, (found + at_points * (contour.radii < omega)).min(axis=1), np.inf]
        )
        return lambda early, late: (
            table[contour.bins(early), contour.bins(late)] * [late > 0, late > 0]
        )

    def peak(self, late: Array) -> Array:
        return (1 + abs(self._level)) * ((late > 0) | (not self._is_started))

    def rounding(self, late: Array) -> Array:
        return 16 * EPS * (2 + self._frequency * late + abs(self._phase))

    def spectrum(self, times: Array, sizes: Array) -> Array:
        shares = np.minimum(self._frequency / sizes, abs(self._level) + sizes / self._frequency)
        return np.outer(self.peak(times) * self._is_started, shares) * np.exp(
            -np.outer(times, sizes) / 2
        )

    def fastest(self, times: Array) -> float:
        return max(self._frequency, self._is_started / times[times > 0][0])


def _moved(schedule: Schedule, knots: Array) -> Array:
    """Return the knot of each row, and refuse rows that round-off does not explain."""
    times, values = schedule.times, schedule.values
    own = knots[(np.searchsorted(knots, times, "right") - 1).clip(0)]
    first, last = (np.searchsorted(own, own, side) for side in ("left", "right"))
    is_peak = np.sign(values - values[first]) * np.sign(values - values[last - 1]) > 0
    if len(rows := np.flatnonzero((own > 0) & (is_peak | (times - own > SAME * times)))):
        raise ValueError(
            f"{schedule!r} has rows near t = {times[rows[0]]:.15g} that lie within {SAME:g} of "
            "their times, too close to tell apart. Count the time from there, or widen the pulse."
        )
    return own


def courses_of(signals: Sequence[Signal], start: str | None) -> dict[Signal, tuple[Course, float]]:
    """Return the course of each signal, and the level that it leaves to the constant loads."""
    tables = [signal for signal in signals if isinstance(signal, Schedule)]
    times = np.unique(np.concatenate([[0.0], *(table.times.clip(0) for table in tables)]))
    # Rows that are at the same time but for round-off go to the first of them.
    knots = times[np.append(True, np.diff(times) > SAME * times[1:])]
    found = dict[Signal, tuple[Course, float]]()
    for signal in signals:
        before, after = signal.around_start()
        level = {None: after, "steady": before, "periodic": 0.0}[start]
        if isinstance(signal, Sine):
            found[signal] = Wave(signal, start == "periodic"), level
        elif isinstance(signal, Schedule):
            found[signal] = Table(_moved(signal, knots), signal.values, after, level), level
    return found
