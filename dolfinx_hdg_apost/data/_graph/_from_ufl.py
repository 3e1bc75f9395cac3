"""UFL expressions as graphs.

FFCx compiles an expression for one fixed set of reference points, whereas adaptive quadrature
needs different points in every cell, and ranges.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
import ufl.classes as uc
from scipy import special
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ..._backend import expressions
from ._formula import Formula
from ._nodes import Node, apply, coordinate, number

OPERATIONS: dict[type, Callable] = {
    uc.Sum: np.add, uc.Product: np.multiply, uc.Division: np.divide, uc.Power: np.power,
    uc.Abs: np.abs, uc.MinValue: np.minimum, uc.MaxValue: np.maximum, uc.Conditional: np.where,
    uc.Sqrt: np.sqrt, uc.Exp: np.exp, uc.Ln: np.log, uc.Erf: special.erf,
    uc.Cos: np.cos, uc.Sin: np.sin, uc.Tan: np.tan,
    uc.Cosh: np.cosh, uc.Sinh: np.sinh, uc.Tanh: np.tanh,
    uc.Acos: np.arccos, uc.Asin: np.arcsin, uc.Atan: np.arctan, uc.Atan2: np.arctan2,
    uc.BesselJ: special.jv, uc.BesselY: special.yv, uc.BesselI: special.iv, uc.BesselK: special.kv,
    uc.EQ: np.equal, uc.LE: np.less_equal, uc.GE: np.greater_equal,
    uc.NE: np.not_equal, uc.LT: np.less, uc.GT: np.greater,
    uc.AndCondition: np.logical_and, uc.OrCondition: np.logical_or, uc.NotCondition: np.logical_not,
}  # fmt: skip


Reader = Callable[[uc.Terminal, tuple, tuple], Node | None]
"""Takes a terminal, its component and the axes of its derivatives. None refuses them."""


class _Lowering:
    def __init__(self, name: str, read: Reader) -> None:
        self._name, self._read = name, read
        self._seen: dict[tuple, Node] = {}

    def scalar(self, e: uc.Expr, component: tuple[int, ...], bound: dict[int, int]) -> Node:
        """Return one component, for given values of the free indices."""
        key = (id(e), component, tuple(bound[i] for i in e.ufl_free_indices))
        if key not in self._seen:
            leaf = isinstance(e, uc.Terminal | uc.Grad)
            self._seen[key] = self._leaf(e, component) if leaf else self._node(e, component, bound)
        return self._seen[key]

    def _node(self, e: uc.Expr, component: tuple[int, ...], bound: dict[int, int]) -> Node:
        first, *rest = e.ufl_operands
        if isinstance(e, uc.Indexed):
            index = (int(i) if isinstance(i, uc.FixedIndex) else bound[i.count()] for i in rest[0])
            return self.scalar(first, tuple(index), bound)
        if isinstance(e, uc.ComponentTensor):
            values = {i.count(): value for i, value in zip(rest[0], component, strict=True)}
            return self.scalar(first, (), bound | values)
        if isinstance(e, uc.ListTensor):
            return self.scalar(e.ufl_operands[component[0]], component[1:], bound)
        if isinstance(e, uc.Variable):
            return self.scalar(first, component, bound)
        if isinstance(e, uc.IndexSum):
            count, size = e.index().count(), e.dimension()
            terms = [self.scalar(first, component, bound | {count: i}) for i in range(size)]
            return reduce(Node.__add__, terms)
        if type(e) not in OPERATIONS:
            raise self._unsupported(e)
        operands = []
        for o in e.ufl_operands:
            scalar = isinstance(o, uc.Condition) or not o.ufl_shape
            operands.append(self.scalar(o, () if scalar else component, bound))
        return apply(OPERATIONS[type(e)], *operands)

    def _leaf(self, e: uc.Expr, component: tuple[int, ...]) -> Node:
        axes: tuple[int, ...] = ()
        while isinstance(e, uc.Grad):
            e, component, axes = e.ufl_operands[0], component[:-1], (component[-1], *axes)
        if isinstance(e, uc.ComplexValue):
            raise TypeError(f"{self._name} is complex, but the problem is real. Give real data.")
        if isinstance(e, uc.ConstantValue) and not axes:
            return number(e.evaluate((), {}, component, {}))
        if isinstance(e, uc.SpatialCoordinate) and not axes:
            return coordinate(component[0])
        if (node := self._read(e, component, axes)) is None:
            raise self._unsupported(e)
        return node

    def _unsupported(self, e: uc.Expr) -> Exception:
        return ValueError(
            f"{self._name} holds a {type(e).__name__}, which has no value at a point. "
            "Interpolate it into a Function first."
        )


def _without_algebra(name: str, e: uc.Expr) -> uc.Expr:
    try:
        return remove_complex_nodes(apply_derivatives(apply_algebra_lowering(e)))
    except ValueError as error:
        raise ValueError(f"{name} is no real UFL expression: {error}") from error


def from_ufl(name: str, expression: uc.Expr, read: Reader) -> tuple[Formula, tuple[int, ...]]:
    """Return the formula with an output for each component of an expression, and its shape."""
    try:
        with expressions.deep_recursion():
            if expression.ufl_free_indices:
                raise ValueError(f"{name} has free indices. Close them with ufl.as_tensor.")
            shape, lowering = expression.ufl_shape, _Lowering(name, read)
            if not isinstance(expression, uc.Terminal):
                expression = _without_algebra(name, expression)
            return Formula(lowering.scalar(expression, i, {}) for i in np.ndindex(*shape)), shape
    except RecursionError:
        raise ValueError(
            f"{name} is nested too deeply for UFL, as a sum of over 900 terms can be. Give a "
            "callable, or add the terms in groups."
        ) from None
