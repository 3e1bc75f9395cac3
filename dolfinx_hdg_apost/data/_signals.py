"""Loads that vary in time: sums of data, each times a schedule or a sine."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from .._backend import Array


class Term(NamedTuple):
    """A number, times some data, times a signal."""

    signal: "Signal | None"  # None is 1 at all times.
    scale: float
    factors: tuple = ()


def _terms(value: Any) -> tuple[Term, ...]:
    if isinstance(value, Varying):
        return value.terms
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, numbers.Real):
        return (Term(None, float(value)),)
    if not (callable(value) or hasattr(value, "ufl_shape")):
        raise TypeError(
            f"A Schedule or a Sine was combined with a {type(value).__name__}. Give a number, a "
            "Constant, a Function, a UFL expression or a callable."
        )
    return (Term(None, 1.0, (value,)),)


class Varying:
    """A sum of `terms`, as + − * / make it of signals and data."""

    # NumPy's numbers then leave their arithmetic to this class.
    __array_ufunc__ = None

    def __init__(self, terms: Iterable[Term]) -> None:
        self.terms = tuple(terms)
        if not all(math.isfinite(term.scale) for term in self.terms):
            raise ValueError("A Schedule or a Sine was combined with a number that is not finite.")

    def with_factors(self, change: Callable[[Any], Any]) -> "Varying":
        """Return the sum with each of its data changed."""
        return Varying(t._replace(factors=tuple(map(change, t.factors))) for t in self.terms)

    def __add__(self, other: Any) -> "Varying":
        return Varying(self.terms + _terms(other))

    def __radd__(self, other: Any) -> "Varying":
        return Varying(_terms(other) + self.terms)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Mapping):
            return {key: self * item for key, item in other.items()}
        pairs = [(a, b) for a in self.terms for b in _terms(other)]
        if any(a.signal and b.signal for a, b in pairs):
            raise TypeError(
                "Two factors of a load vary in time. Give their product as one Schedule, or as a "
                "sum of Sines."
            )
        return Varying(
            Term(a.signal or b.signal, a.scale * b.scale, a.factors + b.factors) for a, b in pairs
        )

    __rmul__ = __mul__

    def __truediv__(self, other: float) -> "Varying":
        if not isinstance(other, numbers.Real):
            return NotImplemented
        return Varying(term._replace(scale=term.scale / float(other)) for term in self.terms)

    def __neg__(self) -> "Varying":
        return self * -1

    def __sub__(self, other: Any) -> "Varying":
        return self + -Varying(_terms(other))

    def __rsub__(self, other: Any) -> "Varying":
        return other + -self


class Signal(Varying, ABC):
    """A number for each time. Signals with the same `numbers` are equal."""

    def __init__(self, *arrays: Array) -> None:
        super().__init__([Term(self, 1.0)])
        self.numbers = type(self).__name__, *((array + 0.0).tobytes() for array in arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signal) and self.numbers == other.numbers

    def __hash__(self) -> int:
        return hash(self.numbers)

    @abstractmethod
    def around_start(self) -> tuple[float, float]:
        """Return the values just before and just after t = 0."""


def finite_numbers(name: str, given: Any) -> Array:
    """Return a copy of some finite real numbers as a flat array, and refuse anything else."""
    array = np.array(given)
    if array.dtype.kind not in "fiub" or array.ndim != 1 or not len(array):
        raise TypeError(
            f"{name} is no list of numbers. Give one, with times in the problem's unit."
        )
    array = np.where(np.ma.getmaskarray(given), np.nan, array.astype(float))
    if len(rows := np.flatnonzero(~np.isfinite(array))):
        raise ValueError(f"{name} has {array[rows[0]]} at position {rows[0]}. Give finite numbers.")
    return array


class Schedule(Signal):
    """A factor for a load, which is linear between its rows and constant beyond them.

    Multiply it by any datum, and add further terms: `20 + 5 * Schedule(...)`.

    Args:
        times: They rise. A time that is given twice is a step.
        values: One for each time.
    """

    def __init__(self, times: npt.ArrayLike, values: npt.ArrayLike) -> None:
        self.times = finite_numbers("times of Schedule", times)
        self.values = finite_numbers("values of Schedule", values)
        if len(self.times) != len(self.values):
            raise ValueError(
                f"Schedule has {len(self.times)} times and {len(self.values)} values. Give a value "
                "for each time."
            )
        gaps = np.diff(self.times)
        if len(rows := np.flatnonzero((gaps < 0) | (gaps == 0) & (np.append(1, gaps[:-1]) == 0))):
            raise ValueError(
                f"times of Schedule has {self.times[rows[0] + 1]:g} after {self.times[rows[0]]:g}, "
                f"at position {rows[0] + 1}. Give times that rise, and a time twice for a step."
            )
        self.times.flags.writeable = self.values.flags.writeable = False
        super().__init__(self.times, self.values)

    def around_start(self) -> tuple[float, float]:
        own = self.values[self.times == 0]
        own = own if len(own) else [np.interp(0, self.times, self.values)]
        return float(own[0]), float(own[-1])

    def __repr__(self) -> str:
        if len(self.times) <= 6:
            rows = (", ".join(f"{x:.15g}" for x in row) for row in (self.times, self.values))
            return "Schedule([{}], [{}])".format(*rows)
        return (
            f"Schedule({len(self.times):,} rows from t = {self.times[0]:g} to {self.times[-1]:g}, "
            f"between {self.values.min():g} and {self.values.max():g})"
        )


class Sine(Signal):
    """The factor sin(2πt/period + phase) for a load. It combines with data as `Schedule` does.

    Args:
        period: A positive time.
        phase: In radians.
    """

    def __init__(self, period: float, phase: float = 0) -> None:
        if not all(isinstance(x, numbers.Real) and math.isfinite(x) for x in (period, phase)):
            raise ValueError(
                f"Sine has the period {period!r} and the phase {phase!r}. Give numbers."
            )
        if period <= 0:
            raise ValueError(f"period of Sine is {period!r}. Give a positive time.")
        self.period, self.phase = float(period), float(phase)
        super().__init__(np.array([self.period, self.phase]))

    def around_start(self) -> tuple[float, float]:
        return math.sin(self.phase), math.sin(self.phase)

    def __repr__(self) -> str:
        return f"Sine({self.period:.15g}{f', {self.phase:.15g}' * bool(self.phase)})"
