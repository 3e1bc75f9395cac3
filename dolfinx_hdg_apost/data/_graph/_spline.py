"""Tables and splines as one operation: a polynomial on each box of a grid."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..._backend import Array
from ..._simplex import EPS

# Polynomials meet if they differ by less than this share of their terms.
_MEETING = 256 * EPS


class Spline:
    """A piecewise polynomial of up to three arguments, smooth or not. It compares by content.

    Attributes:
        edges: For each argument, the n + 1 ends of its n intervals. An interval holds its lower
            end, and the last holds both. The value is NaN beyond them. For steps, that
            stands for an error, and a NaN that NumPy would go on with has an interval.
        origins: For each argument, the point of each interval about which it is expanded.
        coefficients: With an axis for each argument's intervals, then one for its powers.
        shape: The numbers of intervals.
        orders: The numbers of powers.
        digest: A hash of all these.
    """

    def __init__(
        self, edges: Sequence[Array], origins: Sequence[Array], coefficients: Array
    ) -> None:
        """Copy the arrays, without the edges that make no difference."""
        self.edges, self.origins, count = list[Array](), list[Array](), len(edges)
        for axis, ends in enumerate(edges):
            kept = np.flatnonzero(ends[:-1] < ends[1:])
            if max(coefficients.shape[count:]) == 1:
                rows = np.moveaxis(coefficients, axis, 0)[kept].reshape(len(kept), -1)
                kept = kept[np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]]
            self.edges.append(np.append(ends[kept], ends[-1]).astype(float))
            self.origins.append(origins[axis][kept].astype(float))
            coefficients = coefficients.take(kept, axis)
        self.coefficients = np.ascontiguousarray(coefficients, float)
        self.shape, self.orders = coefficients.shape[:count], coefficients.shape[count:]
        digest = hashlib.sha256(str(coefficients.shape).encode())
        for array in (*self.edges, *self.origins, self.coefficients):
            digest.update(array.data)
        self.digest, self._derivatives = digest.hexdigest(), dict[int, Spline]()

    @classmethod
    def steps(cls, edges: Sequence[Array], values: Array) -> "Spline":
        """Return the spline with a constant on each box."""
        origins = [np.zeros(len(ends) - 1) for ends in edges]
        return cls(edges, origins, values.reshape(values.shape + (1,) * len(edges)))

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Spline) and self.digest == other.digest

    @property
    def is_steps(self) -> bool:
        """Whether all its polynomials are constants."""
        return max(self.orders) == 1

    @property
    def has_gaps(self) -> bool:
        """Whether the spline has no value for some arguments."""
        ends = [edges[[0, -1]] for edges in self.edges]
        return bool(np.isfinite(ends).any() or np.isnan(self.coefficients).any())

    @property
    def blocks(self) -> Array:
        """The coefficients as for three arguments, of which the spline's own are the last."""
        missing = (1,) * (3 - len(self.shape))
        return self.coefficients.reshape(*missing, *self.shape, *missing, *self.orders)

    @cached_property
    def grid(self) -> Array:
        """The lower ends, upper ends and origins of the intervals of `blocks`, (3, 3, ·)."""
        grid = np.zeros((3, 3, max(self.shape)))
        for rows, ends, origins in zip(
            grid[::-1], self.edges[::-1], self.origins[::-1], strict=False
        ):
            rows[:, : len(origins)] = ends[:-1], ends[1:], origins
        return grid

    def interval(self, axis: int, t: Array, side: Any = "right") -> Array:
        """Return the interval that holds each value of an argument, or else the nearest."""
        return np.searchsorted(self.edges[axis][1:-1], t, side)

    def __call__(self, *arguments: Any) -> Array:
        """Return the values."""
        arrays = np.broadcast_arrays(*arguments)
        index = tuple(self.interval(axis, t) for axis, t in enumerate(arrays))
        count, is_inside = len(arrays), np.True_
        values = np.moveaxis(self.coefficients[index], range(-count, 0), range(count))
        for t, i, ends, origins in zip(arrays, index, self.edges, self.origins, strict=True):
            offset = np.nan_to_num(t - origins[i]) if len(values) > 1 else 0.0
            values = polyval(offset, values, tensor=False)
            is_inside = is_inside & (t >= ends[0]) & (t <= ends[-1])
        return np.where(is_inside, values, np.nan)

    def derivative(self, axis: int) -> "Spline":
        """Return the derivative of each polynomial by one argument."""
        if axis not in self._derivatives:
            slopes = np.polynomial.polynomial.polyder(
                self.coefficients, axis=len(self.shape) + axis
            )
            self._derivatives[axis] = Spline(self.edges, self.origins, slopes)
        return self._derivatives[axis]

    def trimmed(self) -> "Spline":
        """Return the spline without the outer intervals in which all polynomials are NaN."""
        if self.is_steps or (has_value := ~np.isnan(self.coefficients)).all():
            return self
        edges, origins, window = [], [], []
        for axis, count in enumerate(self.shape):
            rows = np.moveaxis(has_value, axis, 0).reshape(count, -1)
            first, last = np.flatnonzero(rows.any(axis=1))[[0, -1]]
            window.append(slice(first, last + 1))
            edges.append(self.edges[axis][first : last + 2])
            origins.append(self.origins[axis][window[-1]])
        return Spline(edges, origins, self.coefficients[*window])

    def padded(self, axis: int, below: float, above: float) -> "Spline":
        """Return the spline with a constant beyond each end of an argument's intervals."""
        count, edges, origins = len(self.shape), list(self.edges), list(self.origins)
        widths = [(int(i == axis),) * 2 for i in range(2 * count)]
        coefficients = np.pad(self.coefficients, widths)
        constants = coefficients.reshape(*coefficients.shape[:count], -1)[..., 0]
        np.moveaxis(constants, axis, 0)[0], np.moveaxis(constants, axis, 0)[-1] = below, above
        coefficients[np.isnan(constants)] = np.nan
        first, last = edges[axis][[0, -1]]
        edges[axis] = np.r_[-np.inf, edges[axis][:-1], np.nextafter(last, np.inf), np.inf]
        origins[axis] = np.r_[first, origins[axis], last]
        return Spline(edges, origins, coefficients)

    @cached_property
    @np.errstate(all="ignore")
    def jumps(self) -> list[Array]:
        """For each argument, at how many edges it jumps before each interval."""
        count, terms = len(self.shape), self.coefficients
        scaled_ends = []
        for axis, (ends, origins) in enumerate(zip(self.edges, self.origins, strict=True)):
            offsets = np.array([ends[:-1], ends[1:]]) - origins
            reach = np.nan_to_num(np.abs(offsets), posinf=0).max(axis=0).clip(1e-30)
            others = tuple(i for i in range(2 * count) if i % count != axis)
            terms = terms * np.expand_dims(reach[:, None] ** np.arange(self.orders[axis]), others)
            scaled_ends.append(offsets / reach)
        constants, found = np.abs(terms).reshape(*self.shape, -1)[..., 0], []
        powers = tuple(range(count - 1, 2 * count - 2))
        for axis, (left, right) in enumerate(scaled_ends):
            own = np.moveaxis(terms, (count + axis, axis), (0, -1))
            level = np.moveaxis(constants, axis, -1)
            sides = (left[1:], own[..., 1:]), (right[:-1], own[..., :-1])
            gaps = np.abs(np.subtract(*(polyval(t, c, False) for t, c in sides))).sum(axis=powers)
            size = np.add(*(polyval(np.abs(t), np.abs(c), False) for t, c in sides)).sum(powers)
            # A large constant hides no more than its own round-off.
            allowed = _MEETING * (size - (level[..., 1:] + level[..., :-1]) * 31 / 32)
            meets = gaps <= allowed * (not self.is_steps)
            found.append(np.r_[0, np.cumsum(~meets.all(axis=tuple(range(count - 1))))])
        return found

    @property
    def is_continuous(self) -> bool:
        """Whether its polynomials meet at all edges, but for round-off."""
        return not any(counts[-1] for counts in self.jumps)
