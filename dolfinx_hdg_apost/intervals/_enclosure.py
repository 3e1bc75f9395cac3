"""Intervals for outputs, as users see them."""

import math
import numbers
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import partialmethod
from typing import Any

import numpy as np
from dolfinx import fem

from .._backend import format_as, format_interval, format_lower
from .._simplex import EPS
from ..estimators import Rated, status_of


class Enclosure(Rated):
    """An interval that holds the exact value of an output, as `enclose` returns it.

    The numbers are the same on every rank. `x in enclosure` asks whether it holds a number. The
    operators + − * / ** and `abs` take numbers and other enclosures, and round outward. Their
    result has the status of its weakest part. <, <=, > and >= are true if they hold for the whole
    interval. A format such as ".3f" is rounded outward too. `pickle` keeps all but `indicators`.

    Attributes:
        lower: If `guaranteed`, the output is at least this.
        value: The midpoint, which is the best estimate.
        upper: If `guaranteed`, the output is at most this.
        half_width: The most by which `value` can be wrong.
        status: "proven", "estimated" or "NOT guaranteed". `proven` and `guaranteed` are true for
            the first alone.
        notes: Why it is not guaranteed, one sentence for each cause.
        assumptions: Why it is estimated: one sentence for each datum that was sampled.
        indicators: A DG0 Function for `mark`, whose squares sum to a finite `half_width`. The
            result of arithmetic has None.
        where: For `Maximum` and `Minimum`, a point whose value lies in the interval. Else None.
    """

    # NumPy's numbers then leave their arithmetic with an enclosure to it.
    __array_ufunc__ = None

    def __init__(
        self, lower: float, upper: float, notes: tuple[str, ...], assumptions: tuple[str, ...]
    ) -> None:
        self.lower: float = lower
        self.upper: float = upper
        is_finite = math.isfinite(upper - lower)
        self.value: float = lower / 2 + upper / 2 if is_finite else math.nan
        reach = max(upper - self.value, self.value - lower) if is_finite else math.inf
        self.half_width: float = math.nextafter(reach, math.inf) if reach else 0.0
        self.notes: tuple[str, ...] = notes
        self.assumptions: tuple[str, ...] = assumptions
        self.status = status_of(not notes, assumptions)
        self.indicators: fem.Function | None = None
        self.where: tuple[float, ...] | None = None

    def __str__(self) -> str:
        interval = format_interval(self.value, self.half_width)
        if self.upper == math.inf and self.lower > -math.inf:
            interval += f", at least {format_lower(self.lower, 6)}"
        first = f"{interval} ({self._verdict()})"
        return "\n".join([first, *self.notes, *self.assumptions])

    def __repr__(self) -> str:
        return f"<Enclosure {str(self).splitlines()[0]}>"

    def __format__(self, spec: str) -> str:
        doubt = "" if self.proven else f" ({self.status})"
        return format_as(self.value, self.half_width, spec, doubt) if spec else str(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"indicators": None}

    def __contains__(self, number: float) -> bool:
        return bool(self.lower <= number <= self.upper)

    def _compared(self, relation: Callable, other: Any) -> bool:
        if not isinstance(other, numbers.Real | Enclosure):
            return NotImplemented
        ends = (other.lower, other.upper) if isinstance(other, Enclosure) else (_plain(other),)
        return all(relation(float(a), b) for a in (self.lower, self.upper) for b in ends)

    __lt__ = partialmethod(_compared, operator.lt)
    __le__ = partialmethod(_compared, operator.le)
    __gt__ = partialmethod(_compared, operator.gt)
    __ge__ = partialmethod(_compared, operator.ge)

    def _combined(
        self, operation: Callable, other: object, *, swapped: bool = False
    ) -> "Enclosure":
        if isinstance(other, numbers.Real):
            if not math.isfinite(number := float(other)):
                raise ValueError(f"An Enclosure was combined with {other}. Give a finite number.")
            # An integer or a fraction may lie between two floats.
            ends = _around(number, number == _plain(other))
            other = Enclosure(ends[0], ends[1], (), ())
        if not isinstance(other, Enclosure):
            return NotImplemented
        one, two = (other, self) if swapped else (self, other)
        notes, ends = one.notes + two.notes, [-math.inf, math.inf]
        if operation is operator.pow and two.lower == two.upper and two.lower % 2 == 0:
            one = abs(one)
        if obstacle := _obstacle(operation, one, two):
            notes += (f"The interval of {obstacle}. Narrow it with a smaller tolerance.",)
        elif all(map(math.isfinite, (one.lower, one.upper, two.lower, two.upper))):
            pairs = ((a, b) for a in (one.lower, one.upper) for b in (two.lower, two.upper))
            results = [end for pair in pairs for end in _result(operation, *map(float, pair))]
            ends = [min(results), max(results)]
            is_finite = math.isfinite(ends[1] - ends[0])
            notes += ("The interval overflows: rescale the data.",) * (not is_finite)
        assumptions = one.assumptions + two.assumptions
        return Enclosure(
            ends[0], ends[1], tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(assumptions))
        )

    __add__ = __radd__ = partialmethod(_combined, operator.add)
    __mul__ = __rmul__ = partialmethod(_combined, operator.mul)
    __sub__ = partialmethod(_combined, operator.sub)
    __rsub__ = partialmethod(_combined, operator.sub, swapped=True)
    __truediv__ = partialmethod(_combined, operator.truediv)
    __rtruediv__ = partialmethod(_combined, operator.truediv, swapped=True)
    __pow__ = partialmethod(_combined, operator.pow)
    __rpow__ = partialmethod(_combined, operator.pow, swapped=True)

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.upper, -self.lower, self.notes, self.assumptions)

    def __abs__(self) -> "Enclosure":
        ends = max(0.0, self.lower, -self.upper), max(self.upper, -self.lower)
        return Enclosure(*ends, self.notes, self.assumptions)


def _plain(number: Any) -> Any:
    """Return Python's own number, as NumPy's round one side of a comparison."""
    return number.item() if isinstance(number, np.generic) else number


def _obstacle(operation: Callable, one: Enclosure, two: Enclosure) -> str:
    """Return why an operation has no value somewhere in two intervals, if it has none."""
    if operation is operator.pow:
        if one.lower < 0 and not (two.lower == two.upper and two.lower % 1 == 0):
            return "a base reaches below zero, and its exponent is no whole number"
        return "a divisor holds zero" * (0 in one and two.lower < 0)
    return "a divisor holds zero" * (operation is operator.truediv and 0 in two)


def _around(number: float, is_exact: bool) -> list[float]:
    """Return the ends of an interval that holds what was rounded to a float."""
    return [number if is_exact else math.nextafter(number, end) for end in (-math.inf, math.inf)]


def _result(operation: Callable, a: float, b: float) -> list[float]:
    """Return the ends of an interval that holds the exact result of an operation."""
    if operation is not operator.pow:
        return _around(found := operation(a, b), found == operation(Fraction(a), Fraction(b)))
    with np.errstate(over="ignore", under="ignore"):
        found = float(np.power(a, b))
    # The maths library errs by at most 8 ε. A positive base keeps a power from below 0.
    ends = [end for sign in (-1, 1) for end in _around(found * (1 + sign * 8 * EPS), a == 0)]
    return [max(end, 0.0) if a > 0 else end for end in ends]
