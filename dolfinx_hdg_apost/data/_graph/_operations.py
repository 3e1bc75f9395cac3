"""The few operations that all others are written in, on arrays.

Truth values are the numbers 0 and 1. Whatever has two branches takes the comparison that chooses
between them as its first argument.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._backend import Array


def absolute(is_negative: Array, u: Array) -> Array:
    """Return |u|."""
    return np.abs(u)


def maximum(is_less: Array, a: Array, b: Array) -> Array:
    """Return max(a, b)."""
    return np.maximum(a, b)


def minimum(is_greater: Array, a: Array, b: Array) -> Array:
    """Return min(a, b)."""
    return np.minimum(a, b)


def angle(is_below: Array, y: Array, x: Array) -> Array:
    """Return the polar angle of (x, y), which jumps where y changes its sign and x < 0."""
    return np.arctan2(y, x)


def quotient(whole: Array, a: Array, b: Array) -> Array:
    """Return a // b. It is the `whole` part of a/b, unless rounding makes a/b an integer."""
    return np.floor_divide(a, b)


@dataclass(frozen=True)
class Verbatim:
    """A NumPy function with its own round-off. Its first operand is the function, rewritten."""

    function: Callable

    def __call__(self, rewritten: Array, *arguments: Array) -> Array:
        """Return NumPy's values."""
        return self.function(*arguments)


def sech(u: Array) -> Array:
    """Return 1/cosh(u), whose own ranges are far narrower than those of a quotient."""
    return 1 / np.cosh(u)


def chain(outer: Array, inner: Array) -> Array:
    """Return the product of two derivatives. It is 0 where `inner` is, whatever `outer` is."""
    return np.where(inner == 0, 0.0, outer * inner)


def direction(component: Array, length: Array) -> Array:
    """Return a component of a vector over its length, which is known to lie in [−1, 1]."""
    return np.where(length > 0, component / length, 0.0)


def radial(order: Array, *vector: Array) -> Array:
    """Return |y|^−order for a whole order above 0, and −log|y| for the order 0.

    Its own ranges need far fewer pieces than those of a power of a sum of squares.
    """
    square = sum(entry * entry for entry in vector)
    return square ** (-order / 2) if np.all(order) else np.log(square) / -2


COMPARISONS: dict[Callable, tuple[int, int, int]] = {
    np.less: (1, 0, 0), np.less_equal: (1, 1, 0), np.equal: (0, 1, 0),
    np.greater: (0, 0, 1), np.greater_equal: (0, 1, 1), np.not_equal: (1, 0, 1),
}  # fmt: skip
"""The value of each comparison below, at and above its threshold."""

SLOPES: dict[Callable, Callable] = {
    np.exp: np.exp, np.expm1: np.exp, np.log: lambda u: 1 / u, np.log1p: lambda u: 1 / (1 + u),
    np.sin: np.cos, np.cos: lambda u: -np.sin(u), np.sinh: np.cosh, np.cosh: np.sinh,
    np.sqrt: lambda u: 0.5 / np.sqrt(u), sech: lambda u: -sech(u) * np.tanh(u),
    np.tanh: lambda u: np.square(sech(u)),
    special.expit: lambda u: special.expit(u) * special.expit(-u),
    np.arcsin: lambda u: 1 / np.sqrt((1 - u) * (1 + u)),
    np.arccos: lambda u: -1 / np.sqrt((1 - u) * (1 + u)),
    np.arctan: lambda u: 1 / (1 + u * u),
    np.arcsinh: lambda u: 1 / np.sqrt(1 + u * u),
    np.arccosh: lambda u: 1 / np.sqrt((u - 1) * (u + 1)),
    np.arctanh: lambda u: 1 / ((1 - u) * (1 + u)),
    special.erf: lambda u: 2 / math.sqrt(math.pi) * np.exp(-(u * u)),
    special.erfc: lambda u: -2 / math.sqrt(math.pi) * np.exp(-(u * u)),
    special.jv: lambda n, u: (special.jv(n - 1, u) - special.jv(n + 1, u)) / 2,
    special.yv: lambda n, u: (special.yv(n - 1, u) - special.yv(n + 1, u)) / 2,
    special.iv: lambda n, u: (special.iv(n - 1, u) + special.iv(n + 1, u)) / 2,
    special.kv: lambda n, u: (special.kv(n - 1, u) + special.kv(n + 1, u)) / -2,
}  # fmt: skip
"""The smooth functions, and their derivatives by the last argument, for arrays or nodes."""

PLAIN = {np.add, np.subtract, np.negative, np.multiply, np.square, np.divide, np.power, np.where}
PLAIN |= {np.floor, quotient, absolute, maximum, minimum, angle, chain, direction, radial}
PLAIN |= {*COMPARISONS, *SLOPES}
"""The operations that a node may hold."""


def degree_of(operation: Callable, degrees: list[float]) -> float:
    """Return the polynomial degree of a result from those of its operands, or infinity."""
    if operation in (np.multiply, chain, np.square):
        return degrees[0] + degrees[-1]
    if isinstance(operation, Verbatim):
        return degrees[0]
    keeps = (
        operation in (np.add, np.subtract, np.negative)
        or (operation is np.divide and degrees[1] == 0)
        or (operation is np.where and degrees[0] == 0)
    )
    return max(degrees) if keeps or not any(degrees) else math.inf
