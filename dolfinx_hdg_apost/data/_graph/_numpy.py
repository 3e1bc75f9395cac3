"""NumPy's functions, for traced arrays."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from ._array import (
    FUNCTIONS,
    Selection,
    Traced,
    common_type,
    each,
    holds_traced,
    refusals,
    refuse,
    traced,
)

POINTS = 7
"""How many points a trace has. No axis of a vector or a matrix is as long."""

_JOINING: set[Callable] = {np.stack, np.concatenate, np.vstack, np.hstack, np.column_stack}
_ARRANGING: set[Callable] = {np.reshape, np.transpose, np.ravel, np.squeeze, np.expand_dims}
_ARRANGING |= {np.tile, np.repeat, np.moveaxis, np.swapaxes, np.roll, np.flip, np.copy, np.take}
_ARRANGING |= {np.atleast_1d, np.atleast_2d, np.diagonal, np.broadcast_to}
_MULTIPLYING: set[Callable] = {np.matmul, np.dot, np.inner, np.outer}
_FILLS = {np.zeros: 0, np.empty: 0, np.ones: 1}
_CONVERSIONS = {np.array, np.asarray, np.asanyarray, np.ascontiguousarray}


def _join(function: Callable, arrays: Any, *args: Any, **kwargs: Any) -> Traced:
    rows = list(map(traced, arrays))
    return Traced(function([row.entries for row in rows], *args, **kwargs), common_type(*rows))


def _arrange(function: Callable, array: Any, *args: Any, **kwargs: Any) -> Traced:
    if holds_traced([*args, *kwargs.values()]):
        refuse("looks values up in a table")
    return Traced(function(array.entries, *args, **kwargs), array.dtype)


def _multiply(function: Callable, *arrays: Any) -> Traced:
    if (dtype := common_type(*arrays)) not in (np.float64, np.int64):
        refuse(f"computes with {dtype} values")
    return Traced(function(*(traced(array).entries for array in arrays)), dtype)


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Traced:
    value = traced(fill_value).astype(dtype or traced(fill_value).dtype)
    return Traced(np.broadcast_to(value.entries, shape).copy(), value.dtype)


def _full_like(array: Traced, fill_value: Any, dtype: Any = None, shape: Any = None) -> Traced:
    return _full(array.shape if shape is None else shape, fill_value, dtype or array.dtype)


def _where(condition: Any, *branches: Any) -> Any:
    mask = traced(condition).astype(bool)
    if not branches:
        return (Selection(mask),)
    dtype = common_type(*branches)
    return each(np.where, dtype, mask, *(traced(branch).astype(dtype) for branch in branches))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _piecewise(x: Traced, condlist: Any, funclist: Any) -> Traced:
    conditions = [condlist] if type(condlist) is Traced and condlist.ndim == x.ndim else condlist
    values = [function(x) if callable(function) else function for function in funclist]
    result = _full_like(x, values[-1] if len(values) > len(conditions) else 0)
    for condition, value in zip(conditions, values, strict=False):
        result[condition] = value
    return result


def _clip(array: Any, a_min: Any = None, a_max: Any = None, **limits: Any) -> Any:
    a_min, a_max = limits.pop("min", a_min), limits.pop("max", a_max)
    array = array if a_min is None else np.maximum(array, a_min, **limits)
    return array if a_max is None else np.minimum(array, a_max, **limits)


def _reduce(ufunc: np.ufunc, array: Any, axis: Any = None, dtype: Any = None, **more: Any) -> Any:
    dtype = bool if ufunc in (np.logical_or, np.logical_and) else dtype or array.dtype
    return ufunc.reduce(array.astype(dtype), axis=axis, **more)


def _mean(array: Traced, axis: Any = None, **options: Any) -> Any:
    total = np.sum(array, axis, **options)
    return total / (array.size // total.size)


def _norm(x: Traced, ord: Any = None, axis: Any = None, **options: Any) -> Any:
    if ord in (None, 2) and np.ndim(axis) == 0:
        return np.sqrt(np.sum(x * x, axis, **options))
    if ord not in (1, np.inf) or np.ndim(axis):
        refuse(f"takes a norm of order {ord}")
    return _reduce(np.add if ord == 1 else np.maximum, abs(x), axis, **options)


def _polyval(coefficients: Any, x: Any) -> Any:
    result = 0 * x
    for coefficient in coefficients:
        result = result * x + coefficient
    return result


FUNCTIONS.update({function: partial(_join, function) for function in _JOINING})
FUNCTIONS.update({function: partial(_arrange, function) for function in _ARRANGING})
FUNCTIONS.update({function: partial(_multiply, function) for function in _MULTIPLYING})
FUNCTIONS.update({
    np.einsum: lambda rule, *arrays, optimize=False: _multiply(partial(np.einsum, rule), *arrays),
    np.tensordot: lambda a, b, axes=2: _multiply(partial(np.tensordot, axes=axes), a, b),
    np.shape: lambda a: a.shape, np.ndim: lambda a: a.ndim, np.real: lambda a: a,
    np.size: lambda a, axis=None: np.size(a.entries, axis), np.full_like: _full_like,
    np.zeros_like: lambda a, *args, **kwargs: _full_like(a, 0, *args, **kwargs),
    np.empty_like: np.zeros_like,
    np.ones_like: lambda a, *args, **kwargs: _full_like(a, 1, *args, **kwargs),
    np.where: _where, np.nonzero: _where, np.flatnonzero: lambda a: _where(a)[0],
    np.select: _select, np.piecewise: _piecewise, np.clip: _clip, np.polyval: _polyval,
    np.sum: partial(_reduce, np.add), np.prod: partial(_reduce, np.multiply),
    np.max: partial(_reduce, np.maximum), np.min: partial(_reduce, np.minimum),
    np.amax: np.max, np.amin: np.min, np.mean: _mean, np.linalg.norm: _norm,
    np.any: partial(_reduce, np.logical_or), np.all: partial(_reduce, np.logical_and),
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
    np.around: np.round,
})  # fmt: skip


class StandIn:
    """NumPy or one of its functions, as a callable sees it during a trace.

    NumPy would not tell a traced array of `np.zeros(n)` or `np.array([x[0], x[1]])`.
    """

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._real, name)
        is_code = isinstance(found, ModuleType) or (callable(found) and not isinstance(found, type))
        return StandIn(found) if is_code and not hasattr(found, "__getitem__") else found

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the function, with traced arrays for all that may come to hold nodes."""
        real = self._real
        if refusals.get(None) is None or real in _JOINING or real in (np.select, np.piecewise):
            return real(*args, **kwargs)
        args = tuple(traced(arg) if holds_traced(arg) else arg for arg in args)
        if args and real in _CONVERSIONS and type(args[0]) is Traced:
            dtype = args[1] if args[1:] else kwargs.pop("dtype", args[0].dtype)
            return args[0].astype(dtype, copy=real is np.array, **kwargs)
        if "shape" in kwargs and not args and (real in _FILLS or real is np.full):
            args = (kwargs.pop("shape"),)
        if args and (real in _FILLS or real is np.full) and POINTS in np.ravel(args[0]):
            if real is np.full:
                return _full(*args, **kwargs)
            return _full(args[0], float(_FILLS[real]), *args[1:], **kwargs)
        return real(*args, **kwargs)
