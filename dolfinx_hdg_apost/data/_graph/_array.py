"""An array of nodes that stands in for a NumPy array, and records what is done to it.

It has a column for each of a few points, so shapes, views and broadcasting are NumPy's own. Each
entry knows its point, and entries of different points do not combine.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._backend import Array
from ._nodes import Node, apply, is_supported, number

refusals: ContextVar[list[str]] = ContextVar("refusals")
"""All that was refused during a trace, since the callable may catch the exceptions."""

FUNCTIONS: dict[Callable, Callable] = {}
"""What stands in for each NumPy function that is no ufunc."""

_ON_TRUTHS = {
    np.add: np.logical_or, np.maximum: np.logical_or, np.bitwise_or: np.logical_or,
    np.multiply: np.logical_and, np.minimum: np.logical_and, np.bitwise_and: np.logical_and,
    np.bitwise_xor: np.logical_xor, np.invert: np.logical_not,
}  # fmt: skip
_LOGIC = set(_ON_TRUTHS.values())
_METHODS = "all any clip copy dot max mean min prod ravel repeat round squeeze sum swapaxes take"


def refuse(action: str) -> NoReturn:
    """End a trace. `action` completes the sentence "It ..."."""
    refusals.get([]).append(action)
    raise TypeError(f"A traced array cannot serve a callable that {action}.")


class Entry:
    """A node, and the column of the point that it depends on, if any."""

    __slots__ = ("node", "point")

    def __init__(self, node: Node, point: int | None = None) -> None:
        self.node, self.point = node, point

    def __add__(self, other: Any) -> "Entry":
        return _combine(np.add, self, other)

    def __sub__(self, other: Any) -> "Entry":
        return _combine(np.subtract, self, other)

    def __mul__(self, other: Any) -> "Entry":
        return _combine(np.multiply, self, other)

    __radd__, __rmul__ = __add__, __mul__


def _entry(value: Any) -> Entry:
    return value if isinstance(value, Entry) else Entry(number(value))


def _combine(function: Callable, *values: Any) -> Entry:
    entries = list(map(_entry, values))
    if len(points := {entry.point for entry in entries} - {None}) > 1:
        refuse("combines the values of different points")
    return Entry(apply(function, *(entry.node for entry in entries)), *points)


def each(function: Callable, dtype: Any, *arrays: "Traced") -> "Traced":
    """Return a function of nodes, applied entry by entry."""
    combine = np.frompyfunc(partial(_combine, function), len(arrays), 1)
    return Traced(combine(*(array.entries for array in arrays)), dtype)


def holds_traced(value: Any) -> bool:
    """Return whether a value is a traced array, or a list with one at any depth."""
    return type(value) is Traced or (type(value) in (list, tuple) and any(map(holds_traced, value)))


def traced(value: Any) -> "Traced":
    """Return a number, an array or a list as a traced array."""
    if type(value) is Traced:
        return value
    if holds_traced(value):
        rows = list(map(traced, value))
        return Traced(np.stack([row.entries for row in rows]), common_type(*rows))
    if type(value) is not np.ndarray and hasattr(value, "__array_wrap__") and np.ndim(value):
        refuse(f"uses a {type(value).__name__}")
    return Traced(np.asarray(value, object), np.asarray(value).dtype)


def common_type(*values: Any) -> np.dtype:
    """Return the type to which NumPy promotes some values."""
    plain = (v if type(v) in (bool, int, float) else traced(v).dtype for v in values)
    return np.result_type(*plain)


class Selection(NamedTuple):
    """The indices at which a mask is set, which can only serve as an index."""

    mask: "Traced"


class Traced(NDArrayOperatorsMixin):
    """An array of `entries`, whose values would have a `dtype`."""

    def __init__(self, entries: Any, dtype: Any) -> None:
        self.entries: Array = np.asarray(entries, object)
        self.dtype = np.dtype(dtype)
        self.shape, self.ndim, self.size = self.entries.shape, self.entries.ndim, self.entries.size
        if self.dtype.kind not in "biuf":
            refuse(f"computes with {self.dtype} values")

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """A callable that asks whether it has an array must go the same way as with one."""
        return np.ndarray

    def nodes(self) -> list[tuple[Node, int | None]]:
        """Return the node and the point of each entry."""
        return [(entry.node, entry.point) for entry in map(_entry, self.entries.flat)]

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        """Convert as NumPy does."""
        if (dtype := np.dtype(dtype)) == self.dtype:
            return Traced(self.entries.copy(), dtype) if copy else self
        if all(node.is_number for node, _ in self.nodes()):
            values = np.reshape([node.terminal for node, _ in self.nodes()], self.shape)
            return traced(values.astype(dtype))
        if dtype.kind == "b":
            return each(np.not_equal, dtype, self, traced(0))
        if self.dtype.kind != "b" and dtype not in (np.float64, np.int64, np.int32):
            refuse(f"rounds values to {dtype}")
        is_cut = dtype.kind == "i" and self.dtype.kind == "f"
        return each(np.trunc if is_cut else np.positive, dtype, self)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        out, where = options.pop("out", [None])[0], options.pop("where", True)
        if method == "reduce" and out is None and where is True:
            return self._reduce(ufunc, **options)
        if method != "__call__" or options or (out is not None and type(out) is not Traced):
            refuse(f"calls {ufunc.__name__} in a way that has no range")
        result = FUNCTIONS.get(ufunc, partial(_call, ufunc))(*inputs)
        if out is None:
            return result
        out[...] = np.where(where, result, out)
        return out

    def _reduce(self, ufunc: np.ufunc, axis: Any = 0, keepdims: bool = False) -> Any:
        axes = np.arange(self.ndim) if axis is None else np.atleast_1d(axis)
        rows = np.moveaxis(self.entries, tuple(axes), range(len(axes)))
        dtype = np.result_type(self.dtype, int) if ufunc in (np.add, np.multiply) else self.dtype
        result = reduce(ufunc, Traced(rows.reshape(-1, *rows.shape[len(axes) :]), dtype))
        return np.expand_dims(result, tuple(axes)) if keepdims else result

    def __array_function__(self, function: Callable, types: Any, args: tuple, kwargs: dict) -> Any:
        if function not in FUNCTIONS:
            refuse(f"calls numpy's {function.__name__}")
        return FUNCTIONS[function](*args, **kwargs)

    def _unmasked(self, key: Any) -> tuple[Any, "Traced | None"]:
        """Return an index that takes all points in place of a mask, and that mask."""
        parts = list(key) if type(key) is tuple else [key]
        parts = [part.mask if type(part) is Selection else part for part in parts]
        if not (places := [i for i, part in enumerate(parts) if type(part) is Traced]):
            return key, None
        mask = parts[place := places[0]]
        if mask.dtype != bool or places[1:] or any(part is None for part in parts):
            refuse("looks values up in a table")
        parts[place : place + 1] = [slice(None)] * mask.ndim
        from_end = any(part is Ellipsis for part in parts[:place])
        after = (len(parts) if from_end else self.ndim) - place - mask.ndim
        spread = np.broadcast_to(mask.entries[(..., *[None] * after)], self.shape)
        return tuple(parts), Traced(spread[tuple(parts)], bool)

    def __getitem__(self, key: Any) -> "Traced":
        key, mask = self._unmasked(key)
        return Traced(self.entries[key] if mask is None else self.entries[key].copy(), self.dtype)

    def __setitem__(self, key: Any, value: Any) -> None:
        (key, mask), value = self._unmasked(key), traced(value).astype(self.dtype)
        if mask is not None:
            value = each(np.where, self.dtype, mask, value, self[key])
        self.entries[key] = value.entries[()]

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))

    def __getattr__(self, name: str) -> Any:
        if name in ("T", "real"):
            return Traced(self.entries.T if name == "T" else self.entries, self.dtype)
        if name in ("reshape", "transpose", "flatten"):
            method = getattr(self.entries, name)
            return lambda *args, **kwargs: Traced(method(*args, **kwargs), self.dtype)
        if name in _METHODS.split():
            return partial(getattr(np, name), self)
        if name == "fill":
            return partial(self.__setitem__, ...)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        refuse(f"uses an array's {name}")

    def __bool__(self) -> NoReturn:
        refuse("branches on a value in Python")

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        refuse("needs the points as plain numbers, as a spline, a table or a plain array does")

    __float__ = __int__ = __index__ = __array__


def _call(ufunc: np.ufunc, *inputs: Any) -> Traced:
    samples = (v if type(v) in (bool, int, float) else np.ones(1, traced(v).dtype) for v in inputs)
    dtype, operands = np.result_type(ufunc(*samples)), list(map(traced, inputs))
    if dtype.kind == "b" and (ufunc := _ON_TRUTHS.get(ufunc, ufunc)) in _LOGIC:
        operands = [operand.astype(bool) for operand in operands]
    if not is_supported(ufunc):
        refuse(f"calls {ufunc.__name__}")
    if dtype not in (np.bool_, np.float64, np.int64, np.int32):
        refuse(f"computes with {dtype} values")
    return each(ufunc, dtype, *operands)
