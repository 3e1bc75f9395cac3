"""The course of a load in time: how modes follow it, and how errors add up under it.

Methods take the times `late`, and some `early` ones with no knot between. At a knot they give the
limit from before. Nothing communicates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, kernel
from .._simplex import EPS
from ..data import Schedule, Signal, Sine
from ._contour import Errors

# How many knots back the recent part of a table may reach.
_BACK = np.r_[0, 2 ** np.arange(16)]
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


def _ramped(rates: Array, ages: Array) -> Array:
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


def _nearest(times: Array, amounts: Array) -> Array:
    """Return the time of the last knot, up to each, that has any amount."""
    return np.maximum.accumulate(np.where(amounts != 0, times, 0))


class Course(ABC):
    """A factor φ of a load.

    Attributes:
        knots: The times from 0 on at which it is not smooth.
        steps: Its jump at each.
        points: The imaginary s at which its transform has poles.
    """

    knots = steps = np.zeros(1)
    points = np.zeros(0, complex)

    @abstractmethod
    def responder(self, rates: Array) -> Callable[[Array, Array], Response]:
        """Return the function for the response at some times, on the pieces before others."""

    @abstractmethod
    def bounder(self, errors: Errors, at_points: Array) -> Callable[[Array, Array], Array]:
        """Return the function that bounds the output's error, but for that of the last step."""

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

    def last_step(self, late: Array) -> tuple[Array, Array]:
        """Return the time and the height of the last step before each time."""
        piece = np.searchsorted(self.knots, late) - 1
        time = _nearest(self.knots, self.steps)[piece.clip(0)]
        return time, self.steps[np.searchsorted(self.knots, time)] * (piece >= 0)


class Table(Course):
    """A schedule less some level, from t = 0 on."""

    def __init__(self, schedule: Schedule, level: float) -> None:
        times, values = schedule.times, schedule.values
        self.knots = np.unique(np.append(0.0, times[times > 0]))
        first, last = (np.searchsorted(times, self.knots[1:], side) for side in ("left", "right"))
        before = np.append(level, values[first]) - level
        self._values = np.append(schedule.around_start()[1], values[last - 1]) - level
        self._gaps, self.steps = np.diff(self.knots), self._values - before
        self._slopes = np.append((before[1:] - self._values[:-1]) / self._gaps, 0)
        self._kinks = np.abs(np.diff(self._slopes, prepend=0))
        self._kinks += (self._kinks > 0) * 4 * EPS * np.abs(self._slopes)
        self._peaks = np.maximum.accumulate(np.maximum(np.abs(before), np.abs(self._values)))

    def _piece(self, late: Array) -> Array:
        return (np.searchsorted(self.knots, late) - 1).clip(0)

    def _accumulated(self, rates: Array, gain: Array) -> Array:
        _scan(np.exp(-np.outer(self._gaps, rates)), gain)
        return gain

    def responder(self, rates: Array) -> Callable[[Array, Array], Response]:
        def gained(piece: Array, ages: Array) -> Array:
            value, slope = self._values[piece, None], self._slopes[piece, None]
            return value * stepped(rates, ages) + slope * _ramped(rates, ages)

        gains = gained(np.arange(len(self._gaps)), self._gaps)
        at_knots = self._accumulated(rates, np.vstack([0 * rates, gains]))

        def respond(times: Array, late: Array) -> Response:
            piece, is_on = self._piece(late), late > 0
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
        steps, kinks = (np.append(0, np.cumsum(np.abs(own))) for own in (self.steps, self._kinks))
        last_step, last_kink = _nearest(knots, self.steps), _nearest(knots, self._kinks)
        jumps, bends = (
            np.append(0, np.cumsum(self.steps != 0)),
            np.append(0, np.cumsum(self._kinks != 0)),
        )

        def bound(early: Array, late: Array) -> Array:
            piece, early, late = self._piece(late)[:, None], early[:, None], late[:, None]
            own = np.searchsorted(knots, last_step[piece])
            # The recent part begins just before some knot, and the older one ends there.
            split = (piece - _BACK[: 2 + int(np.log2(len(knots)))]).clip(0)
            first, last = (contour.bins(time - knots[split]) for time in (early, late))
            others = (steps[own] - steps[split] + EPS * own * steps[own]) * (
                jumps[own] > jumps[split]
            )
            found = times_error(
                others, step[contour.bins(early - last_step[(own - 1).clip(0)]), last]
            )
            amount = kinks[piece + 1] * (1 + EPS * piece) - kinks[split]
            amount *= bends[piece + 1] > bends[split]
            found += times_error(amount, ramp[contour.bins(early - last_kink[piece]), last])
            is_old, before = split > 0, np.abs(self._values - self.steps)[split]
            found += times_error(before * is_old, step[first, last])
            found += times_error(np.abs(self._slopes[split - 1]) * is_old, ramp[first, last])
            found += times_error(self._peaks[split] * is_old, past[first, contour.bins(late)])
            # A last step that is older must first be taken out of that part.
            ages = tuple(contour.bins(time - knots[own]) for time in (early, late))
            found += times_error((own < split) * np.abs(self.steps[own]), step[ages])
            return found.min(axis=1) * (late[:, 0] > 0)

        return bound

    def peak(self, late: Array) -> Array:
        piece = self._piece(late)
        now = self._values[piece] + self._slopes[piece] * (late - self.knots[piece])
        return np.maximum(self._peaks[piece], np.abs(now)) * (late > 0)

    def rounding(self, late: Array) -> Array:
        return 16 * EPS * (self._piece(late) + 2)

    def spectrum(self, times: Array, sizes: Array) -> Array:
        amounts = np.abs(self.steps)[:, None] + self._kinks[:, None] / sizes
        piece = self._piece(times)
        decay = np.exp(-np.outer(times - self.knots[piece], sizes) / 2)
        return np.minimum(
            self._accumulated(sizes / 2, amounts)[piece] * decay, 2 * self.peak(times)[:, None]
        )

    def fastest(self, times: Array) -> float:
        times, amounts = times[times > 0], np.abs(self.steps) + self._kinks
        return float(np.max(1 / (times - _nearest(self.knots, amounts)[self._piece(times)])))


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
            return lambda early, late: at_points + 0 * late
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
        return lambda early, late: table[contour.bins(early), contour.bins(late)] * (late > 0)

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


def course_of(signal: Signal, start: str | None) -> tuple[Course, float]:
    """Return the course of a signal, and the level that it leaves to the constant loads."""
    before, after = signal.around_start()
    if isinstance(signal, Sine):
        return Wave(signal, start == "periodic"), after * (start != "periodic")
    assert isinstance(signal, Schedule)
    level = before if start else after
    return Table(signal, level), level
