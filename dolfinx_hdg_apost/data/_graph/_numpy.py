"""NumPy's functions, for traced arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ._array import (
    FUNCTIONS,
    Length,
    Selection,
    Traced,
    common_type,
    each,
    holds_traced,
    look_up,
    traced,
    without_overflow,
)
from ._nodes import number, terminal
from ._recording import Entry, recording, refuse

UNSET = terminal("unset")
"""The entry of `np.empty`, unless its type can hold NaN."""

_JOINING: set[Callable] = {np.stack, np.concatenate, np.vstack, np.hstack, np.column_stack}
_ARRANGING: set[Callable] = {np.transpose, np.squeeze, np.expand_dims, np.tile, np.repeat, np.roll}
_ARRANGING |= {np.moveaxis, np.swapaxes, np.flip, np.copy, np.atleast_1d, np.atleast_2d}
_ARRANGING |= {np.diagonal, np.broadcast_to}
_MULTIPLYING: set[Callable] = {np.matmul, np.dot, np.inner, np.outer}
_FILLS: dict[Callable, Any] = {np.zeros: 0.0, np.ones: 1.0, np.empty: None}
_CREATING: set[Callable] = {*_FILLS, np.full}


def _join(function: Callable, arrays: Any, *axis: int, **options: Any) -> Traced:
    if axis[1:] or options.keys() - {"axis"}:
        refuse(f"calls {function.__name__} in a way that has no range")
    rows = list(map(traced, arrays))
    return Traced(function([row.entries for row in rows], *axis, **options), common_type(*rows))


def _arrange(function: Callable, array: Traced, *args: Any, **kwargs: Any) -> Traced:
    if holds_traced([*args, *kwargs.values()]):
        refuse("indexes the points by their values")
    return Traced(function(array.entries, *args, **kwargs), array.dtype)


def _maybe_a_view(array: Traced, entries: Any) -> Traced:
    """Return an array that NumPy may or may not copy, depending on its order in memory."""
    if sum(length > 1 for length in array.entries.shape) > 1:
        recording.get().ambiguous.extend([array.entries, entries])
    return Traced(entries, array.dtype)


def _reshape(array: Traced, shape: Any) -> Traced:
    lengths = shape if isinstance(shape, tuple | list) else np.atleast_1d(shape)
    lengths = [len(n.points) if isinstance(n, Length) else n for n in lengths]
    return _maybe_a_view(array, array.entries.reshape(lengths))


def _take(a: Any, indices: Any, axis: int | None = None, mode: str = "raise") -> Any:
    if not holds_traced(indices):
        return _arrange(np.take, a, indices, axis, mode=mode).unwrapped()
    table, index = np.asarray(a), traced(indices)
    table, axis = (table.ravel(), 0) if axis is None else (table, axis % table.ndim)
    index = index.astype(np.intp) if index.dtype == bool else index
    if mode != "raise":
        length = table.shape[axis]
        index = {"clip": lambda: np.clip(index, 0, length - 1), "wrap": lambda: index % length}[
            mode
        ]()
    return look_up(table, [slice(None)] * axis + [index])


def _multiply(function: Callable, *arrays: Any) -> Traced:
    if (dtype := common_type(*map(traced, arrays))) not in (np.float64, np.int64):
        refuse(f"computes with {dtype} values")
    factors = (traced(array).astype(dtype, copy=False).entries for array in arrays)
    return without_overflow(Traced(function(*factors), dtype))


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Traced:
    """Return a new array, which is not initialized if the value is None."""
    if fill_value is None:
        value = Traced(Entry(number(np.nan) if np.dtype(dtype).kind == "f" else UNSET), dtype)
    else:
        value = traced(fill_value).astype(traced(fill_value).dtype if dtype is None else dtype)
    lengths = list(shape) if isinstance(shape, tuple | list) else [shape]
    sizes = [len(n.points) if isinstance(n, Length) else n for n in lengths]
    result = Traced(np.broadcast_to(value.entries, sizes).copy(), value.dtype)
    for axis, length in enumerate(lengths):
        if isinstance(length, Length):
            places = Traced([Entry(number(1), point) for point in length.points], bool)
            places = places[(..., *[None] * (len(lengths) - axis - 1))]
            result = each(np.where, result.dtype, places, result, result)
    return result


def _full_like(a: Traced, fill_value: Any, dtype: Any = None, shape: Any = None) -> Traced:
    return _full(
        a.shape if shape is None else shape, fill_value, a.dtype if dtype is None else dtype
    )


def _where(condition: Any, *branches: Any) -> Any:
    mask = traced(condition).astype(bool)
    if not branches:
        if mask.is_constant:
            return np.nonzero(mask.values())
        return (
            (Selection(mask),) if mask.ndim == 1 else refuse("indexes the points by their values")
        )
    dtype = common_type(*branches)
    return each(np.where, dtype, mask, *(traced(branch).astype(dtype) for branch in branches))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    dtype = common_type(*choicelist, default)
    result = traced(default).astype(dtype)
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = _where(condition, traced(choice).astype(dtype), result)
    return result


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **kwargs: Any) -> Traced:
    x, masks = traced(x), traced(condlist).astype(bool)
    masks = masks[None] if masks.ndim == 1 else masks
    conditions, result = list(masks), _full_like(x, 0)
    conditions += [~np.any(masks, axis=0)] * (len(funclist) > len(conditions))
    for mask, value in zip(conditions, funclist, strict=True):
        result[mask] = value(x[mask], *args, **kwargs) if callable(value) else value
    return result


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **limits: Any) -> Any:
    a_min, a_max, a = limits.pop("min", a_min), limits.pop("max", a_max), traced(a)
    given = [limit for limit in (a_min, a_max) if limit is not None]
    a = a.astype(common_type(a, *given), **limits)
    a = a if a_min is None else np.maximum(a, a_min)
    a = a if a_max is None else np.minimum(a, a_max)
    return a if out is None else np.positive(a, out=out)


def _reduce(ufunc: np.ufunc, a: Any, axis: Any = None, dtype: Any = None, **more: Any) -> Any:
    return ufunc.reduce(a, axis=axis, dtype=dtype, **more)


def _mean(a: Any, axis: Any = None, keepdims: Any = False) -> Any:
    total = np.sum(a, axis, None if a.dtype.kind == "f" else float, keepdims=keepdims)
    return total / (a.entries.size // traced(total).entries.size)


def _norm(x: Traced, ord: Any = None, axis: Any = None, keepdims: Any = False) -> Any:
    x = x if x.dtype.kind == "f" else x.astype(float)
    is_vector = x.ndim == 1 if axis is None else np.ndim(axis) == 0
    if ord is None or (ord == 2 and is_vector):
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    if ord not in (1, np.inf) or not is_vector:
        refuse(f"takes a norm of order {ord}")
    return _reduce(np.add if ord == 1 else np.maximum, abs(x), axis, keepdims=keepdims)


def _polyval(p: Any, x: Any) -> Any:
    result = 0 * x
    for coefficient in p if type(p) is Traced else np.asarray(p):
        result = result * x + coefficient
    return result


def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    if not holds_traced(b) and not np.isfinite(b).all():
        refuse("calls isclose with a value that is not finite")
    a, b = (traced(v) if isinstance(v, list | tuple) else v for v in (a, b))
    b = b if common_type(b).kind == "f" else b + 0.0
    return abs(a - b) <= atol + rtol * abs(b)


def _round(a: Traced, decimals: int = 0) -> Any:
    if a.dtype.kind != "f":
        refuse("rounds integers")
    if decimals < 0:
        return np.rint(a / 10.0**-decimals) * 10.0**-decimals
    return np.rint(a * 10.0**decimals) / 10.0**decimals if decimals else np.rint(a)


FUNCTIONS.update({function: partial(_join, function) for function in _JOINING})
FUNCTIONS.update({function: partial(_arrange, function) for function in _ARRANGING})
FUNCTIONS.update({function: partial(_multiply, function) for function in _MULTIPLYING})
FUNCTIONS.update({
    np.einsum: lambda rule, *arrays, optimize=False: _multiply(partial(np.einsum, rule), *arrays),
    np.tensordot: lambda a, b, axes=2: _multiply(partial(np.tensordot, axes=axes), a, b),
    np.shape: lambda a: a.shape, np.ndim: lambda a: a.ndim, np.real: lambda a: a,
    np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
    np.reshape: _reshape, np.take: _take, np.full_like: _full_like,
    np.ravel: lambda a: _maybe_a_view(a, a.entries.ravel()),
    np.zeros_like: lambda a, dtype=None, shape=None: _full_like(a, 0, dtype, shape),
    np.ones_like: lambda a, dtype=None, shape=None: _full_like(a, 1, dtype, shape),
    np.empty_like: lambda a, dtype=None, shape=None: _full_like(a, None, dtype, shape),
    np.where: _where, np.nonzero: _where, np.flatnonzero: lambda a: _where(np.ravel(a))[0],
    np.select: _select, np.piecewise: _piecewise, np.clip: _clip, np.polyval: _polyval,
    np.sum: partial(_reduce, np.add), np.prod: partial(_reduce, np.multiply),
    np.max: partial(_reduce, np.maximum), np.min: partial(_reduce, np.minimum),
    np.amax: np.max, np.amin: np.min, np.mean: _mean, np.linalg.norm: _norm,
    np.any: partial(_reduce, np.logical_or), np.all: partial(_reduce, np.logical_and),
    np.count_nonzero: lambda a, axis=None: np.sum(a.astype(bool), axis),
    np.isclose: _isclose, np.round: _round, np.around: _round,
})  # fmt: skip


def _create(function: Callable, shape: Any, *args: Any, **kwargs: Any) -> Any:
    """Return a new array, which is traced if it may come to hold a value for each point."""
    lengths, count = shape if isinstance(shape, tuple | list) else [shape], recording.get().points
    if not any(isinstance(n, Length) or np.any(n == len(count)) for n in lengths):
        return function(shape, *args, **kwargs)
    return _full(shape, *([_FILLS[function]] if function in _FILLS else []), *args, **kwargs)


def _convert(function: Callable, a: Any, *args: Any, **kwargs: Any) -> Any:
    if not holds_traced(a):
        return function(a, *args, **kwargs)
    array, dtype = traced(a), args[0] if len(args) == 1 else kwargs.pop("dtype", None)
    copy = kwargs.pop("copy", function is np.array)
    if args[1:] or kwargs or (function is np.ascontiguousarray and not array.ndim):
        refuse(f"calls {function.__name__} in a way that has no range")
    array = array.astype(array.dtype if dtype is None else dtype, copy=bool(copy))
    if function is np.ascontiguousarray:
        return _maybe_a_view(array, np.ascontiguousarray(array.entries))
    return array


UNDISPATCHED: dict[Callable, Callable] = {f: partial(_create, f) for f in _CREATING}
"""The stand-ins for the functions of which NumPy does not tell a traced array."""
UNDISPATCHED |= {
    f: partial(_convert, f) for f in (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
}
