"""Arrays with twice the digits of a float, for tables that are to be right to the last bit.

`np.longdouble` would not do, since on some platforms it is a plain float.
"""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from .._backend import Array


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the rounded sum and its exact error, by Knuth's formula."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _halves(a: Array) -> tuple[Array, Array]:
    """Split numbers into two of 26 bits, whose products are exact."""
    scaled = a * (2.0**27 + 1)
    head = scaled - (scaled - a)
    return head, a - head


def _split(a: Array, axis: int, bits: int) -> tuple[Array, Array]:
    """Split numbers into their bits that are among the leading ones along an axis, and the rest."""
    largest = np.abs(a).max(axis=axis, keepdims=True, initial=0)
    shift = np.ldexp(1.5, np.frexp(largest)[1] + 52 - bits)
    head = (a + shift) - shift
    return head, a - head


class Doubled:
    """The numbers `high + low`, where `high` is their nearest float."""

    # NumPy's arrays then leave their arithmetic with these to this class.
    __array_ufunc__ = None

    def __init__(self, high: Any, low: Array | None = None) -> None:
        """Take floats, or their sum with far smaller ones."""
        if low is None:
            self.high, self.low = np.asarray(high, float), np.zeros(np.shape(high))
        else:
            self.high = high + low
            self.low = low - (self.high - high)

    def moved(self, rearrange: Callable[[Array], Array]) -> "Doubled":
        """Return the entries as a function rearranges them."""
        return Doubled(rearrange(self.high), rearrange(self.low))

    def __getitem__(self, index: Any) -> "Doubled":
        return Doubled(self.high[index], self.low[index])

    def __add__(self, other: Any) -> "Doubled":
        other = _doubled(other)
        total, error = _two_sum(self.high, other.high)
        return Doubled(total, error + (self.low + other.low))

    def __sub__(self, other: Any) -> "Doubled":
        return self + _doubled(other).moved(np.negative)

    def __mul__(self, other: Any) -> "Doubled":
        other = _doubled(other)
        (a, b), (c, d), product = _halves(self.high), _halves(other.high), self.high * other.high
        error = (((a * c - product) + a * d) + b * c) + b * d
        return Doubled(product, error + (self.high * other.low + self.low * other.high))

    def __truediv__(self, other: Any) -> "Doubled":
        other = _doubled(other)
        quotient = self.high / other.high
        return Doubled(quotient, (self - other * quotient).high / other.high)

    def __matmul__(self, other: Any) -> "Doubled":
        """Return the product, to some 90 bits of the largest entries in a row and a column."""
        other, bits = _doubled(other), (53 - self.high.shape[-1].bit_length()) // 2
        (a, a_rest), (b, b_rest) = _split(self.high, -1, bits), _split(other.high, -2, bits)
        (c, c_rest), (d, d_rest) = _split(a_rest, -1, bits), _split(b_rest, -2, bits)
        small = a @ d_rest + c_rest @ b + a_rest @ b_rest
        small += self.high @ other.low + self.low @ other.high
        # The slices are so short that their products are exact, in any order of summation.
        return Doubled(a @ b) + a @ d + c @ b + small

    def sqrt(self) -> "Doubled":
        """Return the roots of positive numbers."""
        root = np.sqrt(self.high)
        return Doubled(root, (self - Doubled(root) * root).high / (2 * root))

    def inverse(self) -> "Doubled":
        """Return the inverse, for a condition number below 1e9, by Newton's method."""
        result, unit = Doubled(np.linalg.inv(self.high)), np.eye(len(self.high))
        for _ in range(2):
            result -= result.high @ (self @ result - unit).high
        return result


def _doubled(value: Any) -> Doubled:
    return value if isinstance(value, Doubled) else Doubled(value)


def stack(items: list[Doubled], axis: int = 0) -> Doubled:
    """Join arrays of one shape along a new axis."""
    return Doubled(np.stack([a.high for a in items], axis), np.stack([a.low for a in items], axis))


def accurate_total(comm: MPI.Comm, values: Array) -> float:
    """Return the sum over all ranks, with an error that does not grow with n. Collective."""
    with np.errstate(over="ignore", invalid="ignore"):
        # The leading bits have an exact sum.
        parts = _split(values, 0, 52 - len(values).bit_length())
        sums = np.concatenate(comm.allgather([part.sum() for part in parts]))
        return math.fsum(sums) if np.isfinite(np.abs(sums).sum()) else float(sums.sum())
