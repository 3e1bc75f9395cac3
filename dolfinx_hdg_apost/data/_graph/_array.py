"""An array of nodes that stands in for a NumPy array, and records what is done to it.

It has a column for each of a few points, so shapes, views and broadcasting are NumPy's own. Each
entry knows its point, and entries of different points do not combine.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._backend import Array
from ._lookup import is_lookup, looked_up, mapped
from ._nodes import is_supported, literal
from ._recording import (
    Entry,
    Selected,
    combine,
    entry,
    holds_anywhere,
    or_refuse,
    recording,
    refuse,
    shared_point,
)

FUNCTIONS: dict[Callable, Callable] = {}
"""The stand-in for each NumPy function that is no ufunc."""

_ON_TRUTHS = {
    np.add: np.logical_or, np.maximum: np.logical_or, np.bitwise_or: np.logical_or,
    np.multiply: np.logical_and, np.minimum: np.logical_and, np.bitwise_and: np.logical_and,
    np.bitwise_xor: np.logical_xor, np.invert: np.logical_not,
}  # fmt: skip
_LOGIC = set(_ON_TRUTHS.values())
_METHODS = "all any clip copy dot max mean min nonzero prod ravel repeat round squeeze sum take"
_METHODS += " searchsorted swapaxes"
_WEAK = bool, int, float
# Doubles hold all whole numbers up to this one.
_WHOLE = 2.0**53


def each(function: Callable, dtype: Any, *arrays: "Traced") -> "Traced":
    """Return a function of nodes, applied entry by entry."""
    return entrywise(partial(combine, function), dtype, *arrays)


def entrywise(function: Callable, dtype: Any, *arrays: "Traced") -> "Traced":
    """Return a function of entries or numbers, applied entry by entry."""
    return Traced(np.frompyfunc(function, len(arrays), 1)(*(a.entries for a in arrays)), dtype)


def holds_traced(value: Any) -> bool:
    """Return whether a value is a traced array, or a list with one at any depth."""
    return type(value) is Traced or (type(value) in (list, tuple) and any(map(holds_traced, value)))


def traced(value: Any) -> "Traced":
    """Return a number, an array or a list as a traced array."""
    if type(value) is Traced:
        return value
    if holds_traced(value):
        rows = list(map(traced, value))
        return Traced(np.stack([row.entries for row in rows]), np.result_type(*map(_type, rows)))
    is_foreign = type(value) not in (np.ndarray, Stored) and hasattr(value, "__array_wrap__")
    if is_foreign and np.ndim(value):
        refuse(f"uses a {type(value).__name__}")
    return Traced((array := np.asarray(value)).astype(object), array.dtype)


def _type(value: Any) -> Any:
    return value if type(value) in _WEAK else traced(value).dtype


def common_type(*values: Any) -> np.dtype:
    """Return the type to which NumPy promotes some values."""
    return np.result_type(*map(_type, values))


def without_overflow(array: "Traced") -> "Traced":
    """Return a computed array. The trace then relies on any integers to fit their type."""
    if array.dtype.kind in "iu":
        limits = np.iinfo(array.dtype)
        array.require(
            max(limits.min, -_WHOLE),
            min(limits.max, _WHOLE),
            f"may overflow {array.dtype}, or make NaN an integer",
        )
        return each(np.add, array.dtype, array, traced(0))  # An integer is never −0.
    return array


class Length:
    """The number of points that a mask selects. It serves in a shape, or to ask if there is one."""

    def __init__(self, points: list) -> None:
        self.points = points

    def __bool__(self) -> bool:
        return holds_anywhere(Entry(entry(1).node, point) for point in self.points)

    def __gt__(self, other: Any) -> bool:
        return bool(self) if type(other) is int and other == 0 else self.__index__()

    def __eq__(self, other: Any) -> bool:
        return self.points == other.points if isinstance(other, Length) else not self > other

    def __index__(self, *args: Any, **kwargs: Any) -> NoReturn:
        refuse("counts the points that a mask selects")

    __array__ = __add__ = __radd__ = __mul__ = __rmul__ = __rtruediv__ = __index__


class Selection:
    """The indices at which a mask is set, which can only serve as an index."""

    def __init__(self, mask: "Traced") -> None:
        self.mask = mask.astype(bool)
        self.shape, self.size = (chosen := self.mask[self.mask]).shape, chosen.size


class Traced(NDArrayOperatorsMixin):
    """An array of `entries`, whose values would have a `dtype`."""

    __slots__ = ("_dtype", "entries")

    def __init__(self, entries: Any, dtype: Any) -> None:
        self.entries: Array = np.asarray(entries, object)
        self._dtype = np.dtype(dtype)
        if self.dtype.kind not in "biuf" or self.dtype.itemsize > 8:
            refuse(f"computes with {self.dtype} values")

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """A callable that asks whether it has an array must go the same way as with one."""
        return np.ndarray if self.ndim else self.dtype.type

    @property
    def dtype(self) -> np.dtype:
        """The type of its values."""
        return self._dtype

    @property
    def ndim(self) -> int:
        """The number of its axes."""
        return self.entries.ndim

    @property
    def shape(self) -> tuple:
        """The shape, with a `Length` for the axis along which a mask has selected."""
        if not any(isinstance(getattr(item, "point", 0), Selected) for item in self.entries.flat):
            return self.entries.shape
        lines = (np.moveaxis(self.entries, axis, -1) for axis in range(self.ndim))
        points = ([entry(item).point for item in line[(0,) * (self.ndim - 1)]] for line in lines)
        return tuple(Length(line) if len(set(line)) > 1 else len(line) for line in points)

    @property
    def size(self) -> Any:
        """The number of its values."""
        is_selected = any(isinstance(length, Length) for length in self.shape)
        return Length([item.point for item in self.items()]) if is_selected else self.entries.size

    @property
    def is_constant(self) -> bool:
        """Whether no entry belongs to a point."""
        return all(getattr(item, "point", None) is None for item in self.entries.flat)

    def items(self) -> list[Entry]:
        """Return all entries."""
        return list(map(entry, self.entries.flat))

    def values(self) -> Array:
        """Return a copy of a constant array's values."""
        if not self.is_constant or not all(item.node.is_number for item in self.items()):
            refuse("needs the points as plain numbers")
        numbers = [
            item.node.terminal if type(item) is Entry else item for item in self.entries.flat
        ]
        return np.array(numbers, self.dtype).reshape(self.entries.shape)

    def require(self, low: float, high: float, otherwise: str) -> None:
        """Note that the trace is faithful only while the values stay in an interval."""
        limits = ((item.node, low, high, otherwise) for item in self.items())
        recording.get().limits.update(dict.fromkeys(limits))

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        """Convert as NumPy does."""
        if (dtype := np.dtype(dtype)) == self.dtype:
            return Traced(self.entries.copy(), dtype) if copy else self
        if self.is_constant:
            return traced(self.values().astype(dtype))
        if (found := _on_tables(lambda values: values.astype(dtype), self)) is not None:
            return found
        if dtype.kind == "b":
            return each(np.not_equal, dtype, self, traced(0))
        if self.dtype.kind == "b" or dtype == np.float64:
            return Traced(self.entries.copy(), dtype)
        if dtype.kind not in "iu":
            refuse(f"rounds values to {dtype}")
        is_cut = self.dtype.kind == "f"
        return without_overflow(each(np.trunc if is_cut else np.positive, dtype, self))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        out, where = options.pop("out", [None])[0], options.pop("where", True)
        if method == "reduce" and out is None and where is True:
            return or_refuse(self._reduce, ufunc, **options)
        is_plain = where is True if out is None else type(out) is Traced
        if method != "__call__" or options or not is_plain:
            refuse(f"calls {ufunc.__name__} in a way that has no range")
        result = or_refuse(FUNCTIONS.get(ufunc, partial(_call, ufunc)), *inputs)
        if out is None:
            return result
        if not np.can_cast(result.dtype, out.dtype, "same_kind"):
            refuse(f"writes {result.dtype} values to an array of {out.dtype}")
        out[...] = result if where is True else np.where(where, result.astype(out.dtype), out)
        return out

    def _reduce(self, ufunc: Any, axis: Any = 0, dtype: Any = None, keepdims: bool = False) -> Any:
        dtype = ufunc.reduce(np.ones(2, self.dtype), dtype=dtype).dtype
        axes = tuple(range(self.ndim) if axis is None else np.atleast_1d(axis))
        rows = np.moveaxis(self.astype(dtype).entries, axes, range(len(axes)))
        terms = Traced(rows.reshape(-1, *rows.shape[len(axes) :]), dtype)
        if terms.ndim == 1 and not keepdims and len({item.point for item in terms.items()}) > 1:
            if ufunc is np.logical_or:
                return np.bool_(holds_anywhere(terms.items()))
            if ufunc is np.logical_and:
                return np.bool_(not holds_anywhere((~terms).items()))
            if ufunc is np.add and self.dtype == bool:
                return self[self].size
        result = reduce(ufunc, (Traced(row, dtype) for row in terms.entries))
        return np.expand_dims(result, axes) if keepdims else result.unwrapped()

    def __array_function__(self, function: Callable, types: Any, args: tuple, kwargs: dict) -> Any:
        if function in FUNCTIONS:
            return or_refuse(FUNCTIONS[function], *args, **kwargs)
        arrays = [arg for arg in args if type(arg) is Traced]
        if not arrays or not all(array.is_constant for array in arrays):
            refuse(f"calls numpy's {function.__name__}")
        return function(
            *(np.asarray(arg) if type(arg) is Traced else arg for arg in args), **kwargs
        )

    def unwrapped(self) -> Any:
        """Return the array, or NumPy's scalar if it is one number."""
        return self.values()[()] if self.ndim == 0 and self.is_constant else self

    def _unmasked(self, parts: list) -> tuple[tuple, Array | None]:
        """Return an index that takes all points in place of a mask, and the mask of each."""
        if not (places := [i for i, part in enumerate(parts) if type(part) is Traced]):
            return tuple(parts), None
        mask, others = parts[place := places[0]], parts[: places[0]] + parts[places[0] + 1 :]
        is_basic = (
            type(p) in (int, slice) or p is ... or isinstance(p, np.integer) for p in others
        )
        if mask.dtype != bool or not mask.ndim or not all(is_basic):
            refuse("indexes the points by their values")
        from_end = any(part is Ellipsis for part in parts[:place])
        after = len(parts) - place - 1 if from_end else self.ndim - place - mask.ndim
        key = *parts[:place], np.ones(mask.entries.shape, bool), *parts[place + 1 :]
        return key, np.broadcast_to(mask.entries[(..., *[None] * after)], self.entries.shape)[key]

    def __getitem__(self, key: Any) -> Any:
        if _is_lookup(parts := _parts(key)) and self.is_constant:
            return or_refuse(look_up, self.values(), parts)
        key, mask = self._unmasked(parts)
        found = Traced(or_refuse(self.entries.__getitem__, key), self.dtype)
        if mask is None:
            return found.unwrapped()
        return entrywise(_selected, self.dtype, found, Traced(mask, bool))

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self.ndim or any(np.may_share_memory(self.entries, a) for a in _ambiguous()):
            refuse("writes to an array that may or may not be a view")
        key, mask = self._unmasked(_parts(key))
        new, old = traced(value).astype(self.dtype), Traced(self.entries[key], self.dtype)
        if mask is not None:
            new = entrywise(_assigned, self.dtype, Traced(mask, bool), new, old)
        elif any(isinstance(item.point, Selected) for item in old.items()):
            new = entrywise(_placed, self.dtype, new, old)
        or_refuse(self.entries.__setitem__, key, new.entries[()])

    def __len__(self) -> int:
        return self.shape[0].__index__()

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))

    def __getattr__(self, name: str) -> Any:
        if name in ("T", "real"):
            return Traced(self.entries.T if name == "T" else self.entries, self.dtype)
        if name in ("reshape", "transpose"):
            return lambda *a, **k: getattr(np, name)(self, a[0] if len(a) == 1 else a or None, **k)
        if name == "flatten":
            return lambda: Traced(self.entries.flatten(), self.dtype)
        if name in _METHODS.split():
            return partial(getattr(np, name), self)
        if name == "fill":
            return partial(self.__setitem__, ...)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        refuse(f"uses an array's {name}")

    def __copy__(self, memo: Any = None) -> "Traced":
        return self.astype(self.dtype)

    __deepcopy__ = __copy__

    def __bool__(self) -> bool:
        return bool(self.values()) if self.is_constant else refuse("branches on a value in Python")

    def __array__(self, *args: Any, **kwargs: Any) -> Array:
        values = self.values()
        values.flags.writeable = False
        _ambiguous().append(self.entries)
        return values

    def __float__(self, *args: Any) -> NoReturn:
        refuse("needs the points as plain numbers")

    __int__ = __reduce_ex__ = __float__


class Stored(np.ndarray):
    """A view of a plain array, in which traced indices can look values up."""

    def __getitem__(self, key: Any) -> Any:
        if not holds_traced(parts := _parts(key)):
            return super().__getitem__(tuple(parts) if type(key) is tuple else parts[0])
        if _is_lookup(parts):
            return or_refuse(look_up, np.asarray(self), parts)
        return traced(self)[key]

    def __array_wrap__(self, array: Any, *args: Any) -> Any:
        return array.view(Stored) if array.ndim else array[()]

    def take(self, *args: Any, **kwargs: Any) -> Any:
        """Take as `np.take` does."""
        return self._either(np.take, *args, **kwargs)

    def searchsorted(self, *args: Any, **kwargs: Any) -> Any:
        """Search as `np.searchsorted` does."""
        return self._either(np.searchsorted, *args, **kwargs)

    def _either(self, function: Callable, *args: Any, **kwargs: Any) -> Any:
        function = partial(or_refuse, FUNCTIONS[function]) if holds_traced(args) else function
        return function(np.asarray(self), *args, **kwargs)


def _ambiguous() -> list[Array]:
    return recording.get().ambiguous


def _parts(key: Any) -> list:
    """Return the parts of an index, of which those that are traced depend on the points."""
    parts = (p.mask if type(p) is Selection else p for p in (key if type(key) is tuple else [key]))
    return [p.values() if type(p) is Traced and p.is_constant else p for p in parts]


def _is_lookup(parts: list) -> bool:
    kinds = {part.dtype.kind for part in parts if type(part) is Traced}
    return bool(kinds) and kinds <= set("iu")


def _selected(value: Any, mask: Any) -> Entry:
    value, mask = entry(value), entry(mask)
    if mask.point is None:
        refuse("combines the values of different points")
    return Entry(value.node, Selected(shared_point(value.point, mask.point), mask.node))


def _assigned(mask: Any, new: Any, old: Any) -> Entry:
    place = _selected(old, mask).point
    shared_point(entry(new).point, place)
    return Entry(literal(np.where, place.mask, entry(new).node, entry(old).node), place.point)


def _placed(new: Any, old: Any) -> Entry:
    return Entry(entry(new).node, shared_point(entry(new).point, entry(old).point))


def look_up(table: Array, parts: list) -> Traced:
    """Return `table[parts]`, where some parts are traced integers."""
    if any(part is None or (type(part) is not Traced and _is_mask(part)) for part in parts):
        refuse("looks values up with a mask or a new axis")
    dots = next((i for i, part in enumerate(parts) if part is ...), len(parts))
    places = [i for i, part in enumerate(parts) if type(part) is Traced]
    axes = [i if i < dots else table.ndim - len(parts) + i for i in places]
    indices = np.broadcast_arrays(*(parts[i].entries for i in places))
    count, rest = indices[0].size, [1 if i in axes else n for i, n in enumerate(table.shape)]
    # NumPy lays out a code for each result, which tells its indices and its slice of the table.
    codes = np.arange(np.prod(rest) * count).reshape(*rest, count).swapaxes(axes[0], -1)[..., 0]
    key = [0 if type(part) is Traced else part for part in parts]
    key[places[0]] = np.arange(count).reshape(indices[0].shape)
    slices = np.moveaxis(table, axes, range(-len(axes), 0))
    slices = slices.reshape(-1, *slices.shape[-len(axes) :])
    look = cache(lambda row, *nodes: looked_up(slices[row], nodes))

    def read(code: int) -> Entry:
        entries = [entry(index.flat[code % count]) for index in indices]
        node = look(code // count, *(item.node for item in entries))
        return Entry(node, shared_point(*(item.point for item in entries)))

    return Traced(np.frompyfunc(read, 1, 1)(codes[tuple(key)]), table.dtype)


def _is_mask(part: Any) -> bool:
    return np.asarray(part).dtype == bool


def _on_tables(function: Callable, *inputs: Any) -> Traced | None:
    """Apply a function of numbers and of values that one index looked up to the tables instead."""
    places = [i for i, value in enumerate(inputs) if type(value) is Traced or np.ndim(value)]
    arrays = [inputs[i] for i in places]
    if not all(type(a) is Traced and all(is_lookup(e.node) for e in a.items()) for a in arrays):
        return None
    columns = np.broadcast_arrays(*(array.entries for array in arrays))
    rows = zip(*(column.flat for column in columns), strict=True)
    if any(len({item.node.operands for item in row}) > 1 for row in rows):
        return None

    def change(*values: Array) -> Array:
        own = iter(values)
        return function(*(next(own) if i in places else value for i, value in enumerate(inputs)))

    def visit(*items: Entry) -> Entry:
        point = shared_point(*(item.point for item in items))
        return Entry(table(*(item.node for item in items)), point)

    dtypes = [array.dtype for array in arrays]
    table = cache(partial(mapped, change, dtypes))
    dtype = change(*(np.ones(1, d) for d in dtypes)).dtype
    return entrywise(visit, dtype, *arrays) if dtype.kind in "biuf" else None


def _call(ufunc: np.ufunc, *inputs: Any) -> Traced:
    if all(type(value) in _WEAK or traced(value).is_constant for value in inputs):
        return traced(ufunc(*(v if type(v) in _WEAK else traced(v).values() for v in inputs)))
    if (found := _on_tables(ufunc, *inputs)) is not None:
        return found
    samples = (v if type(v) in _WEAK else np.ones(1, traced(v).dtype) for v in inputs)
    dtype, operands = np.result_type(ufunc(*samples)), list(map(traced, inputs))
    if dtype.kind == "b" and (ufunc := _ON_TRUTHS.get(ufunc, ufunc)) in _LOGIC:
        operands = [operand.astype(bool) for operand in operands]
    if not is_supported(ufunc) or (ufunc is np.reciprocal and dtype.kind != "f"):
        refuse(f"calls {ufunc.__name__}")
    for kind in (dtype, common_type(*inputs)):
        if kind.kind == "f" and kind != np.float64:
            refuse(f"computes with {kind} values")
    if ufunc in (np.sign, np.heaviside):
        # Both functions are written in comparisons, which lose a NaN.
        operands[0].require(-np.inf, np.inf, f"may call {ufunc.__name__} with NaN")
    return without_overflow(each(ufunc, dtype, *operands))
