"""A graph's values in 50 digits, at real and complex points, as an independent check of ranges."""

import operator

import mpmath
import numpy as np
from scipy import special

from dolfinx_hdg_apost.data import _graph

MP = mpmath.mp.clone()
MP.dps = 50

SMOOTH = {
    np.add: operator.add, np.subtract: operator.sub, np.negative: operator.neg,
    np.multiply: operator.mul, np.divide: operator.truediv, np.square: lambda u: u * u,
    np.power: MP.power, np.sqrt: MP.sqrt, np.exp: MP.exp, np.expm1: MP.expm1, np.log: MP.log,
    np.log1p: MP.log1p, np.sin: MP.sin, np.cos: MP.cos, np.sinh: MP.sinh, np.cosh: MP.cosh,
    np.tanh: MP.tanh, np.arcsin: MP.asin, np.arccos: MP.acos, np.arctan: MP.atan,
    np.arcsinh: MP.asinh, np.arccosh: MP.acosh, np.arctanh: MP.atanh, special.erf: MP.erf,
    special.erfc: MP.erfc, special.expit: lambda u: 1 / (1 + MP.exp(-u)), special.jv: MP.besselj,
    special.yv: MP.bessely, special.iv: MP.besseli, special.kv: MP.besselk,
    _graph.chain: operator.mul, _graph.direction: operator.truediv, _graph.sech: MP.sech,
}  # fmt: skip
BRANCHING = {
    np.where: lambda holds, a, b: a if holds else b,
    _graph.quotient: lambda whole, a, b: whole,
    _graph.absolute: lambda is_negative, u: -u if is_negative else u,
    _graph.maximum: lambda is_less, a, b: b if is_less else a,
    _graph.minimum: lambda is_greater, a, b: b if is_greater else a,
}


def _step(operation, u, threshold=None):
    if operation is np.floor:
        return float(MP.floor(u))
    return float(_graph.COMPARISONS[operation][(u >= threshold) + (u > threshold)])


def _operate(node, operands, base):
    operation = node.operation
    if all(isinstance(operand, float) for operand in operands):
        with np.errstate(all="ignore"):
            return float(operation(*map(np.float64, operands)))
    if operation in BRANCHING:
        return BRANCHING[operation](*operands)
    if operation is _graph.radial:
        # Relative to its value at the base, y·y stays off the negative axis.
        order, square = operands[0], sum(v * v for v in operands[1:])
        real = sum(base[item] ** 2 for item in node.operands[1:]) if base else square
        logarithm = MP.log(real) + MP.log(square / real)
        return MP.exp(-order / 2 * logarithm) if order else -logarithm / 2
    if operation is _graph.angle and base is None:
        return MP.atan2(*operands[1:])
    if operation is _graph.angle:
        (y0, x0), (y, x) = (base[item] for item in node.operands[1:]), operands[1:]
        return base[node] + MP.atan((y * x0 - x * y0) / (x * x0 + y * y0))
    if operation not in SMOOTH:
        return base[node] if base else _step(operation, *operands)
    if operation in (np.multiply, _graph.chain) and any(
        v == 0 and type(v) is float for v in operands
    ):
        return 0.0
    value = SMOOTH[operation](*operands)
    return value if base else MP.re(value) if MP.im(value) == 0 else MP.nan


def values(formula, x, base=None):
    """Return each node's value at a point, or None where it has none.

    What does not vary is a float, and is computed as one. At a complex point, the branches are
    those of the values `base` at a real one.
    """
    found = {}
    for node in formula.nodes:
        item, operands = node.terminal, [found[operand] for operand in node.operands]
        if node.operation is None:
            value = item if node.is_number else x[item.axis] - MP.mpf(item.shift)
        elif node.operation is np.where and operands[0] is not None:
            value = BRANCHING[np.where](*operands)
        else:
            try:
                value = None if None in operands else _operate(node, operands, base)
            except (ZeroDivisionError, OverflowError, ValueError):
                value = None
        found[node] = value if value is not None and abs(value) < 1e300 else None
    return found
