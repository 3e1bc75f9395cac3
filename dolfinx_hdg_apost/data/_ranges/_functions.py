"""The ranges of the smooth functions: their intervals, and bounds on |φ''| over complex discs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._backend import Array
from ..._simplex import EPS
from .._graph import SLOPES, sech
from ._arithmetic import clearance, compose, multiply
from ._range import ACCURACY, HIGH, LOW, UNDEFINED, Range, merged, outward

# The relative error that is allowed for in SciPy's erfc and Bessel functions.
_SPECIAL = 2.0**16 * EPS


def _growth(c: Array, m: Array) -> Array:
    return np.exp(c + m)


def _near_ones(power: float, c: Array, m: Array) -> Array:
    """Bound |z|/|1 − z²|^power."""
    size = np.abs(c)
    return (size + m) / (clearance(np.abs(1 - size), m) * clearance(1 + size, m)) ** power


def _near_i(power: float, c: Array, m: Array) -> Array:
    """Bound |z|/|1 + z²|^power."""
    return (np.abs(c) + m) / clearance(np.hypot(1, c), m) ** (2 * power)


def _of_cosh(c: Array, m: Array) -> Array:
    return np.cosh(np.abs(c) + m)


def _sech_size(c: Array, m: Array) -> Array:
    """Bound |sech z|, by |cosh(x + iy)|² = sinh² x + cos² y."""
    return 1 / np.hypot(np.sinh(clearance(np.abs(c), m)), np.cos(np.fmin(m, 1.5)) * (m < 1.5))


def _of_sech(c: Array, m: Array) -> Array:
    return (s := _sech_size(c, m)) * (1 + 2 * s * s)


def _of_tanh(c: Array, m: Array) -> Array:
    return 2 * (s := _sech_size(c, m)) * s * np.sqrt(1 + s * s)


def _of_erf(c: Array, m: Array) -> Array:
    return 2.26 * (np.abs(c) + m) * np.exp(m * m - clearance(np.abs(c), m) ** 2)


class _Monotone(NamedTuple):
    curvature: Callable[[Array, Array], Array]
    domain: tuple[float, float] = (-np.inf, np.inf)
    image: tuple[float, float] = (-np.inf, np.inf)
    widest: float = np.inf
    accuracy: float = ACCURACY


_POSITIVE, _UNIT = (0.0, np.inf), (-1.0, 1.0)
_MONOTONE: dict[Callable, _Monotone] = {
    np.exp: _Monotone(_growth, widest=1),
    np.expm1: _Monotone(_growth, image=(-1, np.inf), widest=1),
    np.log: _Monotone(lambda c, m: clearance(c, m) ** -2, _POSITIVE),
    np.log1p: _Monotone(lambda c, m: clearance(1 + c, m) ** -2, (-1, np.inf)),
    np.sqrt: _Monotone(lambda c, m: 0.25 / (d := clearance(c, m)) / np.sqrt(d), _POSITIVE),
    np.sinh: _Monotone(_of_cosh, widest=1),
    np.tanh: _Monotone(_of_tanh, image=_UNIT),
    special.expit: _Monotone(lambda c, m: _of_tanh(c / 2, m / 2) / 8, image=(0, 1)),
    np.arcsin: _Monotone(partial(_near_ones, 1.5), _UNIT),
    np.arccos: _Monotone(partial(_near_ones, 1.5), _UNIT),
    np.arccosh: _Monotone(partial(_near_ones, 1.5), (1, np.inf)),
    np.arctanh: _Monotone(lambda c, m: 2 * _near_ones(2, c, m), _UNIT),
    np.arctan: _Monotone(lambda c, m: 2 * _near_i(2, c, m)),
    np.arcsinh: _Monotone(partial(_near_i, 1.5)),
    special.erf: _Monotone(_of_erf, image=_UNIT),
    special.erfc: _Monotone(_of_erf, image=(0, 2), accuracy=_SPECIAL),
}


def _within(result: Range, u: Range, domain: tuple) -> Range:
    """Note where the argument may leave the domain, and drop the interval where it does."""
    first, last = domain
    result.table[UNDEFINED] = np.maximum(result.undefined, (u.low < first) | (u.high > last))
    outside = (u.high < first) | (u.low > last)
    return result.where(outside, Range.constant(np.nan, len(u.linear)))


def _between(ends: Array, accuracy: float) -> tuple[Array, Array]:
    return outward(ends.min(axis=0), ends.max(axis=0), accuracy)


def _monotone(function: Callable, u: Range) -> Range:
    curvature, domain, image, widest, accuracy = _MONOTONE[function]
    ends = function(u.table[LOW : HIGH + 1].clip(*domain))
    low, high = np.clip(_between(ends, accuracy), *image)
    tangent = function(u.centre), SLOPES[function](u.centre)
    result = compose(u, (low, high), tangent, curvature, accuracy, widest)
    return result if np.isinf(domain[0]) else _within(result, u, domain)


def _even(function: Callable, curvature: Callable, widest: float, u: Range) -> Range:
    """Return the range of a function that is monotone in |u|."""
    ends = function(np.array([np.maximum(np.maximum(u.low, -u.high), 0), u.size]))
    tangent = function(u.centre), SLOPES[function](u.centre)
    return compose(u, _between(ends, ACCURACY), tangent, curvature, widest=widest)


def _wave(function: Callable, crest: float, u: Range) -> Range:
    """Return the range of sin or cos, which has a maximum at `crest` turns."""
    low, high = _between(function(u.table[LOW : HIGH + 1]), ACCURACY)
    margin = ACCURACY * (1 + u.size)
    first, last = u.low / (2 * np.pi) - crest - margin, u.high / (2 * np.pi) - crest + margin
    high = np.where(np.floor(last) < first, np.minimum(high, 1), 1)
    low = np.where(np.floor(last + 0.5) < first + 0.5, np.maximum(low, -1), -1)
    tangent = function(u.centre), SLOPES[function](u.centre)
    return compose(u, (low, high), tangent, lambda c, m: np.cosh(m), widest=1.5)


def _unknown(*operands: Range) -> Range:
    marks = merged(*operands)
    result = Range.constant(np.full(marks.shape[1], np.nan), len(operands[0].linear))
    result.marks[:] = np.maximum(result.marks, marks)
    return result


def _power(u: Range, exponent: Range) -> Range:
    a = exponent.centre
    whole = a == np.rint(a)

    def curvature(c: Array, m: Array) -> Array:
        least = clearance(np.where(whole, np.abs(c), c), m)
        sizes = np.maximum(least ** (a - 2), (np.abs(c) + m) ** (a - 2))
        return np.where((least > 0) | (whole & (a >= 2)), np.abs(a * (a - 1)) * sizes, np.inf)

    first = np.where(whole, -np.inf, 0)
    low, high = np.maximum(u.table[LOW : HIGH + 1], first)
    # The extremes are at the ends, or at zero from either side.
    ends = np.array([low, high, np.clip(0.0, low, high), np.clip(-1e-320, low, high)]) ** a
    tangent = u.centre**a, a * u.centre ** (a - 1)
    # a − 1 is rounded, and the logarithm of any float is below 745.
    loose = u.loosened(745 * EPS * u.radius, 0)
    fixed = _within(
        compose(loose, _between(ends, ACCURACY), tangent, curvature), u, (first, np.inf)
    )
    fixed.marks[1:] = np.maximum(fixed.marks, exponent.marks)[1:]
    if exponent.is_constant.all():
        return fixed
    general = _monotone(np.exp, multiply(exponent, _monotone(np.log, u)))
    # A negative number has whole powers, which the logarithm misses.
    return general.where(u.low < 0, _unknown(u, exponent)).where(exponent.is_constant, fixed)


def _bessel(function: Callable, order: Range, u: Range) -> Range:
    n, value = order.centre, function(order.centre, u.centre)
    slope = SLOPES[function](n, u.centre)
    is_entire = (n == np.rint(n)) & (function in (special.jv, special.iv))

    def curvature(c: Array, m: Array) -> Array:
        """Apply Grönwall's lemma to Bessel's equation, for the pair (φ, φ'/s)."""
        near = 1 / clearance(c, m)
        s = np.hypot(1, n * near)
        found = (
            s * (s + near) * np.maximum(np.abs(value), np.abs(slope) / s) * np.exp((s + near) * m)
        )
        entire = np.exp(m + np.abs(c) * (function is special.iv))
        return np.fmin(found * (1 + _SPECIAL), np.where(is_entire, entire, np.inf))

    ends = u.table[LOW : HIGH + 1].clip(0)
    low, high = _between(function(n, ends), _SPECIAL)
    if function is special.jv:
        # |J_n(x)| ≤ min(1, I_n(|x|)) for n ≥ 0.
        high = np.minimum(special.iv(n, u.size) * (1 + _SPECIAL), 1)
        low = -high
    known = (function is special.kv) | ((function is not special.yv) & (n >= 0))
    known &= (u.low >= 0) | ~is_entire | (function is special.jv)
    interval = np.where(known, low, np.nan), np.where(known, high, np.nan)
    # Near a zero, the error is relative to the height of the waves.
    shift = _SPECIAL * np.minimum(np.abs(u.centre), 1)
    result = compose(u.loosened(shift, shift), interval, (value, slope), curvature, _SPECIAL)
    result = _within(result, u, (np.where(is_entire, -np.inf, 0), np.inf))
    result.marks[1:] = np.maximum(result.marks, order.marks)[1:]
    return result.where(~order.is_constant, _unknown(order, u))


RULES: dict[Callable, Callable[..., Range]] = {
    np.power: _power,
    np.cosh: partial(_even, np.cosh, _of_cosh, 1),
    sech: partial(_even, sech, _of_sech, np.inf),
    np.sin: partial(_wave, np.sin, 0.25),
    np.cos: partial(_wave, np.cos, 0.0),
    **{function: partial(_monotone, function) for function in _MONOTONE},
    **{f: partial(_bessel, f) for f in (special.jv, special.yv, special.iv, special.kv)},
}
"""For each function, what takes the ranges of its arguments to its own."""
