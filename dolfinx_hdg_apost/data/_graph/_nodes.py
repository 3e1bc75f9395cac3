"""The nodes of an expression graph, and how NumPy's functions are written in them.

Equal nodes are one object. A comparison always has a number on its right.
"""

import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._backend import Array
from ..._simplex import Simplices
from ._operations import (
    COMPARISONS,
    PLAIN,
    absolute,
    angle,
    degree_of,
    maximum,
    minimum,
    quotient,
    sech,
)


class Coordinate(NamedTuple):
    """x[axis] − shift, which is taken at the vertices, so that a far origin costs no digits."""

    axis: int
    shift: float = 0.0


class Edge(NamedTuple):
    """The derivative of a coordinate along the edge of a facet from its vertex 0 to another."""

    axis: int
    end: int

    def on(self, on: Simplices) -> Array:
        """Return the derivative on each simplex."""
        vertices = on.vertices(self.axis)
        return vertices[:, self.end] - vertices[:, 0]


class Node:
    """A number, a terminal, or an operation on other nodes.

    Attributes:
        operation: The function that gives its values, or None.
        operands: The arguments of that function.
        terminal: If there is no operation: a float, a `Coordinate`, or an object of the caller's.
        degree: The polynomial degree inside a cell, or infinity.
    """

    __slots__ = ("__weakref__", "degree", "operands", "operation", "terminal")

    def __init__(self, operation: Any, operands: tuple, terminal: Any, degree: float) -> None:
        self.operation, self.terminal, self.degree = operation, terminal, degree
        self.operands: tuple[Node, ...] = operands

    @property
    def is_number(self) -> bool:
        """Whether `terminal` is the node's value."""
        return isinstance(self.terminal, float)

    def equals(self, value: float) -> bool:
        """Return whether the node is this number."""
        return self.is_number and self.terminal == value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> "Node":
        return apply(ufunc, *operands)

    def __neg__(self) -> "Node":
        return apply(np.negative, self)

    def __add__(self, other: Any) -> "Node":
        return apply(np.add, self, other)

    def __sub__(self, other: Any) -> "Node":
        return apply(np.subtract, self, other)

    def __rsub__(self, other: Any) -> "Node":
        return apply(np.subtract, other, self)

    def __mul__(self, other: Any) -> "Node":
        return apply(np.multiply, self, other)

    def __truediv__(self, other: Any) -> "Node":
        return apply(np.divide, self, other)

    def __rtruediv__(self, other: Any) -> "Node":
        return apply(np.divide, other, self)

    __radd__, __rmul__ = __add__, __mul__


_known: weakref.WeakValueDictionary[tuple, Node] = weakref.WeakValueDictionary()


def terminal(value: Any, degree: float = 0) -> Node:
    """Return the node for a terminal, which must be hashable."""
    key = type(value), value.hex() if isinstance(value, float) else value
    return _known.get(key) or _known.setdefault(key, Node(None, (), value, degree))


def number(value: Any) -> Node:
    """Return the node for a number."""
    return terminal(float(value))


def coordinate(axis: int, shift: float = 0.0) -> Node:
    """Return the node for a `Coordinate`."""
    return terminal(Coordinate(axis, shift), 1)


def _make(operation: Callable, *operands: Node) -> Node:
    if (node := _known.get(key := (operation, operands))) is None:
        degree = degree_of(operation, [operand.degree for operand in operands])
        node = _known[key] = Node(operation, operands, None, degree)
    return node


def _is_coordinate(node: Node) -> bool:
    return isinstance(node.terminal, Coordinate) and node.terminal.shift == 0


def _add(a: Node, b: Node) -> Node:
    a, b = (b, a) if a.is_number else (a, b)
    if b.is_number and _is_coordinate(a) and math.isfinite(b.terminal):
        return coordinate(a.terminal.axis, 0.0 - b.terminal)
    return a if b.equals(0) else _make(np.add, a, b)


def _subtract(a: Node, b: Node) -> Node:
    if b.is_number:
        return a + -b.terminal
    if a.is_number and _is_coordinate(b):
        a, b = number(0), b - a
    return _make(np.subtract, a, b)


def _multiply(a: Node, b: Node) -> Node:
    a, b = (b, a) if a.is_number else (a, b)
    if a is b:
        return _make(np.square, a)
    return a if b.equals(1) else _make(np.multiply, a, b)


def _steep_inverse(b: Node) -> Node | None:
    """Return 1/b without a quotient, if b has a factor cosh(u), 1 + cosh(u) or 1 + exp(u)."""
    operation, operands = b.operation, b.operands
    if operation is np.cosh:
        return _make(sech, *operands)
    if operation is np.add and operands[1].equals(1):
        if operands[0].operation is np.exp:
            return apply(special.expit, -operands[0].operands[0])
        if operands[0].operation is np.cosh:
            return apply(np.square, _make(sech, operands[0].operands[0] / 2)) / 2
    if operation in (np.multiply, np.square) and any(found := list(map(_steep_inverse, operands))):
        return (found[0] or 1 / operands[0]) * (found[-1] or 1 / operands[-1])
    return None


def _times_logistic(a: Node, factor: Node) -> Node | None:
    """Return a times expit(−u), if a is linear in exp(u), without that overflowing factor."""
    if a.operation is np.exp and -a.operands[0] is factor.operands[0]:
        return apply(special.expit, *a.operands)
    if a.operation not in (np.multiply, np.add, np.subtract):
        return None
    (left, right), (first, second) = a.operands, (_times_logistic(u, factor) for u in a.operands)
    if a.operation is np.multiply:
        return first * right if first else second and left * second
    if not (first or second):
        return None
    return apply(a.operation, first or left * factor, second or right * factor)


def _divide(a: Node, b: Node) -> Node:
    if inverse := _steep_inverse(b):
        return (inverse.operation is special.expit and _times_logistic(a, inverse)) or a * inverse
    return a if b.equals(1) else _make(np.divide, a, b)


def _sqrt(u: Node) -> Node:
    return apply(np.absolute, *u.operands) if u.operation is np.square else _make(np.sqrt, u)


def _power(base: Node, exponent: Node) -> Node:
    if exponent.equals(0.5):
        return _sqrt(base)
    if not (exponent.is_number and exponent.terminal.is_integer() and abs(exponent.terminal) <= 16):
        return _make(np.power, base, exponent)
    result = number(1)
    for bit in f"{abs(int(exponent.terminal)):b}":
        result = result * result * (base if bit == "1" else 1)
    return result if exponent.terminal >= 0 else 1 / result


def _where(condition: Node, a: Node, b: Node) -> Node:
    if condition.is_number or a is b:
        return b if condition.equals(0) else a
    return _make(np.where, condition, a, b)


def _compare(operation: Callable, a: Node, b: Node) -> Node:
    if a.is_number:
        mirrored = COMPARISONS[operation][::-1]
        return _compare(next(f for f, row in COMPARISONS.items() if row == mirrored), b, a)
    if not b.is_number or (_is_coordinate(a) and math.isfinite(b.terminal)):
        a, b = a - b, number(0)
    return _make(operation, a, b)


def _not(a: Node) -> Node:
    return apply(np.where, a, 0, 1)


def _truncate(u: Node) -> Node:
    return apply(np.where, apply(np.less, u, 0), apply(np.ceil, u), apply(np.floor, u))


def _round(u: Node) -> Node:
    """Round to the nearest integer, and from a tie to the even one."""
    nearest = apply(np.floor, u + 0.5)
    even = 2 * apply(np.floor, nearest / 2)
    return apply(np.where, apply(np.equal, nearest - u, 0.5), even, nearest)


def _step(u: Node, at_zero: Node) -> Node:
    return apply(np.where, apply(np.equal, u, 0), at_zero, apply(np.greater, u, 0))


_REWRITTEN: dict[Callable, Callable] = {
    np.add: _add, np.subtract: _subtract, np.multiply: _multiply, np.divide: _divide,
    np.power: _power, np.float_power: _power, np.sqrt: _sqrt, np.where: _where,
    np.positive: lambda u: u, np.conjugate: lambda u: u, np.reciprocal: lambda u: 1 / u,
    np.absolute: lambda u: _make(absolute, np.less(u, 0), u), np.fabs: np.absolute,
    np.maximum: lambda a, b: _make(maximum, np.less(a, b), a, b),
    np.minimum: lambda a, b: _make(minimum, np.greater(a, b), a, b),
    np.arctan2: lambda y, x: _make(angle, np.less(y, 0), y, x),
    np.logical_and: lambda a, b: apply(np.where, a, b, 0),
    np.logical_or: lambda a, b: apply(np.where, a, 1, b),
    np.logical_xor: lambda a, b: apply(np.where, a, _not(b), b), np.logical_not: _not,
    np.ceil: lambda u: -np.floor(-u), np.trunc: _truncate, np.rint: _round,
    np.floor_divide: lambda a, b: _make(quotient, np.floor(a / b), a, b),
    np.remainder: lambda a, b: a - b * np.floor_divide(a, b),
    np.fmod: lambda a, b: np.sign(a) * np.remainder(np.abs(a), np.abs(b)),
    np.sign: lambda u: np.greater(u, 0) - np.less(u, 0), np.heaviside: _step,
    np.hypot: lambda a, b: np.sqrt(a * a + b * b), np.tan: lambda u: np.sin(u) / np.cos(u),
    np.cbrt: lambda u: np.sign(u) * np.power(np.abs(u), 1 / 3),
    np.exp2: lambda u: np.exp(u * math.log(2)), np.log2: lambda u: np.log(u) / math.log(2),
    np.log10: lambda u: np.log(u) / math.log(10),
    np.deg2rad: lambda u: u * (math.pi / 180), np.radians: np.deg2rad,
    np.rad2deg: lambda u: u * (180 / math.pi), np.degrees: np.rad2deg,
    special.j0: lambda u: special.jv(0, u), special.j1: lambda u: special.jv(1, u),
    special.y0: lambda u: special.yv(0, u), special.y1: lambda u: special.yv(1, u),
    special.i0: lambda u: special.iv(0, u), special.i1: lambda u: special.iv(1, u),
    special.k0: lambda u: special.kv(0, u), special.k1: lambda u: special.kv(1, u),
}  # fmt: skip


def is_supported(function: Callable) -> bool:
    """Return whether `apply` takes a function."""
    return function in PLAIN or function in _REWRITTEN


def apply(function: Callable, *arguments: Any) -> Node:
    """Return the node for a NumPy function of nodes and numbers. Logic takes truth values only."""
    operands = [item if isinstance(item, Node) else number(item) for item in arguments]
    if all(operand.is_number for operand in operands):
        with np.errstate(all="ignore"):
            return number(function(*(np.float64(operand.terminal) for operand in operands)))
    if function in COMPARISONS:
        return _compare(function, *operands)
    if function in _REWRITTEN:
        return _REWRITTEN[function](*operands)
    return _make(function, *operands)


def literal(function: Callable, *operands: Node) -> Node:
    """Return the node for a function as it was called, which `lowered` has yet to rewrite."""
    if function is np.where or all(operand.is_number for operand in operands):
        return apply(function, *operands)
    return _make(function, *operands)
