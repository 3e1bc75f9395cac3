"""Evaluation of UFL expressions at arbitrary points.

FFCx compiles an expression for one fixed set of reference points, whereas adaptive quadrature
needs different points in every cell. So an expression is flattened once into a list of scalar
NumPy operations.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
import ufl.classes as uc
from dolfinx import fem
from scipy import special
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from .._backend import Array, compat
from .._simplex import Points, functions
from ._terminals import FACET_QUANTITIES, GEOMETRY, Inputs

_OPERATIONS: dict[type, Callable] = {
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


def _degree(operation: Callable, degrees: list[float]) -> float:
    """Return the polynomial degree of a result inside a cell, or infinity."""
    if operation is np.multiply:
        return sum(degrees)
    keeps = (
        operation is np.add
        or (operation is np.divide and degrees[1] == 0)
        or (operation is np.where and degrees[0] == 0)
    )
    return max(degrees) if keeps or not any(degrees) else np.inf


class Formula:
    """A UFL expression as a list of scalar operations.

    Attributes:
        shape: The expression's shape.
        degree: Its polynomial degree inside a cell, or infinity.
    """

    def __init__(self, name: str, expression: uc.Expr, *, on_facets: bool) -> None:
        self._name, self._on_facets = name, on_facets
        # A step is a function and either earlier steps, or the arguments of a terminal.
        self._steps: dict[tuple[Callable, tuple, bool], int] = {}
        self._degrees: list[float] = []
        self._seen: dict[tuple, int] = {}
        try:
            with compat.deep_recursion():
                if expression.ufl_free_indices:
                    raise ValueError(f"{name} has free indices. Close them with ufl.as_tensor.")
                self.shape, is_terminal = expression.ufl_shape, isinstance(expression, uc.Terminal)
                lowered = expression if is_terminal else self._lowered(expression)
                self._outputs = [self._scalar(lowered, i, {}) for i in np.ndindex(*self.shape)]
        except RecursionError:
            raise ValueError(
                f"{name} is nested too deeply for UFL, as a sum of over 900 terms can be. Give a "
                "callable, or add the terms in groups."
            ) from None
        self.degree = max(self._degrees[step] for step in self._outputs)
        self._seen.clear()
        # The step that last reads each value. Arrays are dropped then, which keeps them in cache.
        self._last_use = {
            operand: step
            for (_, operands, terminal), step in self._steps.items()
            if not terminal
            for operand in operands
            if operand not in self._outputs
        }

    def _lowered(self, e: uc.Expr) -> uc.Expr:
        try:
            return remove_complex_nodes(apply_derivatives(apply_algebra_lowering(e)))
        except ValueError as error:
            raise ValueError(f"{self._name} is no real UFL expression: {error}") from error

    def _add(self, step: tuple[Callable, tuple, bool], degree: float) -> int:
        if step not in self._steps:
            self._steps[step] = len(self._degrees)
            self._degrees.append(degree)
        return self._steps[step]

    def _terminal(self, read: Callable, *arguments: Any, degree: float = 0) -> int:
        return self._add((read, arguments, True), degree)

    def _operation(self, operation: Callable, *operands: int) -> int:
        degree = _degree(operation, [self._degrees[step] for step in operands])
        return self._add((operation, operands, False), degree)

    def _scalar(self, e: uc.Expr, component: tuple[int, ...], bound: dict[int, int]) -> int:
        """Return the step that computes one component, for given values of the free indices."""
        key = (id(e), component, tuple(bound[i] for i in e.ufl_free_indices))
        if key not in self._seen:
            leaf = isinstance(e, uc.Terminal | uc.Grad)
            self._seen[key] = self._leaf(e, component) if leaf else self._node(e, component, bound)
        return self._seen[key]

    def _node(self, e: uc.Expr, component: tuple[int, ...], bound: dict[int, int]) -> int:
        first, *rest = e.ufl_operands
        if isinstance(e, uc.Indexed):
            index = (int(i) if isinstance(i, uc.FixedIndex) else bound[i.count()] for i in rest[0])
            return self._scalar(first, tuple(index), bound)
        if isinstance(e, uc.ComponentTensor):
            values = {i.count(): value for i, value in zip(rest[0], component, strict=True)}
            return self._scalar(first, (), bound | values)
        if isinstance(e, uc.ListTensor):
            return self._scalar(e.ufl_operands[component[0]], component[1:], bound)
        if isinstance(e, uc.Variable):
            return self._scalar(first, component, bound)
        if isinstance(e, uc.IndexSum):
            count, size = e.index().count(), e.dimension()
            terms = [self._scalar(first, component, bound | {count: i}) for i in range(size)]
            return self._fold(np.add, terms)
        if isinstance(e, uc.Power) and isinstance(rest[0], uc.ScalarValue):
            exponent = float(rest[0])
            if exponent in range(1, 17):
                return self._fold(np.multiply, [self._scalar(first, (), bound)] * int(exponent))
        if type(e) not in _OPERATIONS:
            raise self._unsupported(e)
        operands = []
        for o in e.ufl_operands:
            scalar = isinstance(o, uc.Condition) or not o.ufl_shape
            operands.append(self._scalar(o, () if scalar else component, bound))
        return self._operation(_OPERATIONS[type(e)], *operands)

    def _fold(self, operation: Callable, steps: list[int]) -> int:
        result = steps[0]
        for step in steps[1:]:
            result = self._operation(operation, result, step)
        return result

    def _leaf(self, e: uc.Expr, component: tuple[int, ...]) -> int:
        axes: tuple[int, ...] = ()
        while isinstance(e, uc.Grad):
            e, component, axes = e.ufl_operands[0], component[:-1], (component[-1], *axes)
        if isinstance(e, fem.Function):
            functions.check_polynomial(self._name, e, component)
            degree = max(e.ufl_element().embedded_superdegree - len(axes), 0)
            return self._terminal(Inputs.function, e, component, axes, degree=degree)
        if axes:
            raise self._unsupported(e)
        if isinstance(e, fem.Constant):
            return self._terminal(Inputs.constant, e, component)
        if isinstance(e, uc.ComplexValue):
            raise TypeError(f"{self._name} is complex, but the problem is real. Give real data.")
        if isinstance(e, uc.ConstantValue):
            return self._terminal(Inputs.number, float(e.evaluate((), {}, component, {})))
        if isinstance(e, uc.SpatialCoordinate):
            return self._terminal(Inputs.coordinate, component[0], degree=1)
        if type(e) in FACET_QUANTITIES and not self._on_facets:
            raise ValueError(
                f"{self._name} uses {type(e).__name__}, which has no value inside a cell. "
                "Use it in boundary data or the stabilization only."
            )
        if type(e) not in GEOMETRY:
            raise self._unsupported(e)
        return self._terminal(Inputs.geometry, type(e), component)

    def _unsupported(self, e: uc.Expr) -> Exception:
        return ValueError(
            f"{self._name} holds a {type(e).__name__}, which has no value at a point. "
            "Interpolate it into a Function first."
        )

    def evaluate(self, points: Points, inputs: Inputs) -> Array:
        """Return the values, (n, q, *shape)."""
        values: dict[int, Any] = {}
        for (function, arguments, terminal), step in self._steps.items():
            if terminal:
                values[step] = function(inputs, points, *arguments)
                continue
            values[step] = function(*(values[operand] for operand in arguments))
            for operand in arguments:
                if self._last_use.get(operand) == step:
                    values.pop(operand, None)
        result = np.empty((*points.shape, len(self._outputs)))
        for i, step in enumerate(self._outputs):
            result[..., i] = values[step]
        return result.reshape(*points.shape, *self.shape)


def terminals(expression: uc.Expr) -> list[uc.Terminal]:
    """Return the distinct terminals of an expression, in an order that may differ between ranks."""
    return list(ufl.corealg.traversal.traverse_unique_terminals(expression))
