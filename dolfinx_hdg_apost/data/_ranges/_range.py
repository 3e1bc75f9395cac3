"""Bounds on a function on each of many simplices. docs/proof.md has the derivations."""

from functools import cached_property
from typing import Any

import numpy as np

from ..._backend import Array
from ..._simplex import EPS

RADII = np.array([1.0, 3.0, 5.5, 10.0, 36.0, 250.0])[:, None]
"""The factors ρ by which a simplex is inflated into the complex plane."""

ACCURACY = 8 * EPS
"""The relative error that is allowed for in one operation."""

# The rows of `Range.table`. Those from DEGREE to SNAPPED pass from operands to results by their
# maximum, and are called marks.
LOW, HIGH, DEGREE, CAUSE, UNDEFINED, JUMPS, SNAPPED, NOISE, BLUR, SLACK, CENTRE = range(11)
REMAINDER = CENTRE + 1
MARKS = slice(DEGREE, NOISE)
_LINEAR = REMAINDER + len(RADII)


def _rows(index: int | slice) -> Any:
    return property(lambda self: self.table[index])


class Range:
    """An interval and a Taylor form for each simplex T, as the columns of one `table`.

    With c the centroid, y in T and complex |z| ≤ ρ, the function is holomorphic in z, and
    |f(c + z (y − c)) − centre − z linear(y)| ≤ remainder, unless that is infinite. Where `low` and
    `high` are equal, the function is that floating-point number. Across the edges of a table, the
    form is that of a smooth stand-in, and holds for the function itself only at z = 1.

    Attributes:
        low: The function is at least this on T.
        high: The function is at most this.
        centre: The form's constant part.
        linear: The function's linear part at the vertices of T, (vertices, m).
        remainder: One for each of the `RADII`, (radii, m).
        noise: A bound on the round-off in a value that is computed in T.
        blur: The noise if the point itself is only known to the round-off in its coordinates.
        slack: The noise, and how far the function is from its stand-in.
        errors: The last three together, (3, m).
        degree: The polynomial degree on T, or infinity.
        cause: The number of a switch that is undecided on T and that matters, or 0.
        undefined: 1 if the function may have no value somewhere, else 0.
        jumps: 1 if it may jump, else 0.
        snapped: For a switch, the share of T in which it was overruled, beside a face.
        marks: The last five.
    """

    low, high, centre, noise, blur, slack = map(_rows, (LOW, HIGH, CENTRE, NOISE, BLUR, SLACK))
    degree, cause, undefined, jumps, snapped = map(_rows, range(DEGREE, NOISE))
    marks, errors = _rows(MARKS), _rows(slice(NOISE, CENTRE))
    remainder, linear = _rows(slice(REMAINDER, _LINEAR)), _rows(slice(_LINEAR, None))

    def __init__(self, table: Array) -> None:
        self.table = table

    @classmethod
    def constant(cls, values: Any, vertices: int) -> "Range":
        """Return the range of one number for all simplices, or of one for each."""
        values = np.atleast_1d(values)
        table = np.zeros((_LINEAR + vertices, len(values)))
        table[LOW] = table[HIGH] = table[CENTRE] = values
        if (bad := np.isnan(values)).any():
            table[LOW, bad], table[UNDEFINED, bad] = -np.inf, 1
            table[np.ix_([HIGH, DEGREE, *range(REMAINDER, _LINEAR)], bad)] = np.inf
        return cls(table)

    @classmethod
    def of(cls, interval: tuple, form: tuple, errors: Any, marks: Any, accuracy: float) -> "Range":
        """Return the range for the results of one operation, and allow for its round-off.

        Args:
            interval: The ends of the interval. NaN stands for no bound.
            form: The centre, the linear part and the remainders.
            errors: The errors that the operands cause. The slack defaults to the noise.
            marks: As in the table.
            accuracy: The relative error of the operation. The interval must allow for it already.
        """
        (low, high), (centre, linear, remainder) = interval, form
        result = cls(table := np.empty((_LINEAR + len(linear), max(len(low), linear.shape[1]))))
        table[MARKS], table[CENTRE], table[_LINEAR:] = marks, centre, linear
        least, most = linear.min(axis=0), linear.max(axis=0)
        slack = 2 * accuracy * (np.abs(centre) + RADII * np.maximum(most, -least))
        np.fmin(remainder * (1 + 2 * accuracy) + slack, np.inf, out=result.remainder)
        np.fmax(np.fmax(low, centre + least - table[REMAINDER]), -np.inf, out=table[LOW])
        np.fmin(np.fmin(high, centre + most + table[REMAINDER]), np.inf, out=table[HIGH])
        errors = errors[[0, 1, 0]] if np.shape(errors)[:1] == (2,) else errors
        np.fmin(errors + accuracy * result.size, np.inf, out=result.errors)
        return result

    def where(self, flags: Array, other: "Range") -> "Range":
        """Return this range, but the `other` on the flagged simplices."""
        if not flags.any():
            return self
        return Range(np.where(flags, other.table, self.table))

    def narrow(self, low: Array, high: Array) -> None:
        """Clip the interval in place."""
        self.table[LOW : HIGH + 1] = self.table[LOW : HIGH + 1].clip(low, high)
        vars(self).pop("size", None)

    def loosened(self, remainder: Array, noise: Array | float) -> "Range":
        """Return the range with more remainder and more noise."""
        result = Range(self.table.copy())
        result.remainder[:] += remainder
        result.errors[:] += noise
        return result

    @property
    def is_constant(self) -> Array:
        """Flags the simplices on which the function has one value."""
        return self.table[LOW] == self.table[HIGH]

    @property
    def has_stand_in(self) -> Array:
        """Flags the simplices on which the form is not the function's own."""
        return self.slack > self.noise

    @cached_property
    def size(self) -> Array:
        """A bound on the absolute value."""
        return np.maximum(self.table[HIGH], -self.table[LOW])

    @cached_property
    def spread(self) -> Array:
        """The largest absolute value of the linear part."""
        return np.abs(self.linear).max(axis=0)

    @cached_property
    def radius(self) -> Array:
        """The radii of the discs about `centre` that hold the values, (radii, m)."""
        return RADII * self.spread + self.remainder

    def cauchy(self, degree: int) -> Array:
        """Return a bound on the distance from a polynomial of a degree of 1 or more.

        Along each ray from the centroid, Taylor's coefficient k ≥ 2 is at most remainder/ρᵏ.
        """
        tails = self.remainder[1:] * (RADII[1:] ** -float(degree) / (RADII[1:] - 1))
        return np.where(self.degree <= degree, 0, np.minimum(tails.min(axis=0), self.remainder[0]))

    def distance(self, degree: int) -> Array:
        """Return how far the function and its computed values are from a polynomial, at most.

        The values must be clipped to the interval.
        """
        half = np.where(self.is_constant & np.isinf(self.low), np.inf, (self.high - self.low) / 2)
        return np.fmin(half, self.cauchy(degree) + self.slack)


def outward(low: Array, high: Array, accuracy: float = ACCURACY) -> tuple[Array, Array]:
    """Return an interval widened by a relative error. Zeros and infinities stay."""
    down, up = 1 - accuracy, 1 + accuracy
    return np.minimum(low * down, low * up), np.maximum(high * down, high * up)


def merged(*operands: Range) -> Array:
    """Return the marks of a result that depends on all the operands."""
    marks = operands[0].marks.copy()
    for operand in operands[1:]:
        marks = np.maximum(marks, operand.marks)
    return marks
