"""A private copy of a callable, in which NumPy, SciPy and arrays know of traced values.

NumPy would not tell a traced array of `np.zeros(n)` or `table[i]`. So the user's functions run with
globals of their own, which are filled on first use. What they assign stays in the copy.
"""

import builtins
import dis
import inspect
import sys
from abc import ABC
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, Generic

import numpy as np
from scipy import interpolate

from ._array import FUNCTIONS, Selection, Stored, Traced, holds_traced, traced
from ._interpolants import interpolated, is_interpolant
from ._numpy import UNDISPATCHED
from ._recording import or_refuse

_NUMERIC = {"numpy", "scipy"}
_LIBRARIES = {*_NUMERIC, "numba", "dolfinx", "ufl", "basix", *sys.stdlib_module_names}
_PLAIN_BASES = object, ABC, Generic, SimpleNamespace
# These do not ask a traced array how to look its values up.
_TABLES = np.take, interpolate.splev, interpolate.interpn
# The entries of their lists may differ in shape.
_ON_LISTS = np.select, np.piecewise, np.concatenate, np.vstack, np.hstack, np.column_stack
# The special methods that the copy of an object does not take over.
_KEPT_OUT = "new init del getattr getattribute setattr delattr"


def _package(item: Any) -> str:
    name = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", None)
    return str(name).partition(".")[0]


def _catches(code: CodeType) -> bool:
    """Return whether some code has an `except` or a `finally` clause, or calls `suppress`."""
    names = pairwise(instruction.opname for instruction in dis.get_instructions(code))
    inner = (item for item in code.co_consts if isinstance(item, CodeType))
    is_own = any(a == "PUSH_EXC_INFO" and b != "WITH_EXCEPT_START" for a, b in names)
    return is_own or "suppress" in code.co_names or any(map(_catches, inner))


class _StandIn:
    """A module, a class, an interpolant or a library's function, as the copy sees it."""

    def __init__(self, real: Any, copier: "Copier") -> None:
        self.__wrapped__, self._copier = real, copier

    def __getattr__(self, name: str) -> Any:
        return self._copier(getattr(self.__wrapped__, name))

    def __getitem__(self, key: Any) -> Any:
        if self.__wrapped__ is not np.c_:
            raise TypeError("Only np.c_ has a stand-in for its items.")
        return np.column_stack(key) if type(key) is tuple and holds_traced(key) else np.c_[key]

    def __instancecheck__(self, item: Any) -> bool:
        return isinstance(_real(item), self.__wrapped__)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        real, args = self.__wrapped__, tuple(map(_real, args))
        if is_interpolant(type(real)):
            result = or_refuse(interpolated, real, *args, **kwargs)
        elif real in UNDISPATCHED:
            result = or_refuse(UNDISPATCHED[real], *args, **kwargs)
        elif real in _TABLES and holds_traced([*args, *kwargs.values()]):
            result = or_refuse(FUNCTIONS[real], *args, **kwargs)
        elif hasattr(real, "cache_info") or isinstance(real, type):
            return self._copier(real(*args, **kwargs))
        elif real in _ON_LISTS:
            result = real(*args, **kwargs)
        else:
            result = real(*(traced(arg) if holds_traced(arg) else arg for arg in args), **kwargs)
        if type(result) is np.ndarray:
            return result.view(Stored)
        return self._copier(result) if is_interpolant(type(result)) else result


def _real(item: Any) -> Any:
    return item.__wrapped__ if type(item) is _StandIn else item


def _length(item: Any) -> Any:
    return item.shape[0] if type(item) in (Traced, Selection) else len(item)


class _Globals(dict):
    def __init__(self, real: dict, copier: "Copier") -> None:
        self._real, self._copier = real, copier
        super().__init__({name: real.get(name) for name in ("__name__", "__package__", "__spec__")})
        self["__builtins__"] = copier.builtins

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._copier(self._real[name]))


class Copier:
    """Makes the private copies of objects, one for each.

    Attributes:
        builtins: The builtins of the copied functions.
        codes: The code of the copied functions.
    """

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._home = ""
        self.codes: list[CodeType] = []
        self.builtins = vars(builtins) | {"len": _length, "super": self._super}
        self.builtins["__import__"] = lambda *args, **kwargs: self(__import__(*args, **kwargs))

    @property
    def catches(self) -> bool:
        """Whether a copied function may catch an exception."""
        return any(map(_catches, self.codes))

    def _is_users(self, item: Any) -> bool:
        """Return whether code is in the callable's own package, or in none that is installed."""
        if (package := _package(item)) in _LIBRARIES:
            return False
        self._home = self._home or package
        path = str(getattr(sys.modules.get(package), "__file__", ""))
        return package == self._home or not ("site-packages" in path or "dist-packages" in path)

    def _is_users_class(self, kind: type) -> bool:
        bases = (base for base in kind.__mro__ if base not in _PLAIN_BASES)
        return kind is not object and all(map(self._is_users, bases))

    def _super(self, *args: Any) -> Any:
        if not args and (frame := inspect.currentframe()) and (frame := frame.f_back):
            args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        parent = super(*map(_real, args))
        return type(
            "super", (), {"__getattribute__": lambda _, name: self(getattr(parent, name))}
        )()

    def __call__(self, item: Any) -> Any:
        """Return the copy of an object, which is the object itself if no copy is needed."""
        if type(item) in (float, int, str, Traced, _StandIn):
            return item
        if id(item) not in self._copies:
            self._keep(item, self._copy(item))
        return self._copies[id(item)][1]

    def _keep(self, item: Any, copy: Any) -> Any:
        self._copies[id(item)] = self._copies[id(copy)] = item, copy
        return copy

    def _copy(self, item: Any) -> Any:
        kind = type(item)
        if kind in (np.ndarray, np.memmap):
            (view := item.view(Stored)).flags.writeable = False
            return view
        if item is np.c_:
            return _StandIn(item, self)
        if kind is list:
            self._keep(item, entries := list[Any]()).extend(map(self, item))
            return entries
        if kind is dict:
            self._keep(item, values := dict[Any, Any]()).update(
                (key, self(v)) for key, v in list(item.items())
            )
            return values
        if kind is tuple or (isinstance(item, tuple) and hasattr(item, "_fields")):
            return tuple.__new__(kind, map(self, item))
        if kind is partial:
            return partial(self(item.func), *self(item.args), **self(item.keywords))
        if kind is MethodType and self._is_users(item.__func__):
            return MethodType(self(item.__func__), self(item.__self__))
        if kind is FunctionType and self._is_users(item):
            return self._function(item)
        if isinstance(item, type):
            is_known = is_interpolant(item) or self._is_users_class(item)
        elif kind is ModuleType:
            is_known = _package(item) in _NUMERIC or self._is_users(item)
        elif inspect.isroutine(item):
            is_method = isinstance(getattr(item, "__self__", None), np.ufunc)
            is_known = is_method or _package(item) in _NUMERIC or hasattr(item, "cache_info")
        elif self._is_users_class(kind):
            return self._instance(item)
        else:
            is_known = kind is np.ufunc or is_interpolant(kind)
        return _StandIn(item, self) if is_known else item

    def _function(self, real: FunctionType) -> FunctionType:
        # Under their own id, the globals would be taken for the copy of a plain dict.
        if (key := -id(real.__globals__)) not in self._copies:
            self._copies[key] = real.__globals__, _Globals(real.__globals__, self)
        cells = real.__closure__ or ()
        new = [
            (cell, self._keep(cell, CellType())) for cell in cells if id(cell) not in self._copies
        ]
        closure = tuple(self._copies[id(cell)][1] for cell in cells)
        copy = FunctionType(real.__code__, self._copies[key][1], real.__name__, None, closure)
        self._keep(real, copy)
        self.codes.append(real.__code__)
        for cell, own in new:
            with suppress(ValueError):  # The cell is empty.
                own.cell_contents = self(cell.cell_contents)
        copy.__defaults__, copy.__kwdefaults__ = self(real.__defaults__), self(real.__kwdefaults__)
        vars(copy).update(self(vars(real)))
        return copy

    def _instance(self, real: Any) -> Any:
        """Return an object that reads copies of another's attributes, and keeps new ones."""

        def read(copy: Any, name: str) -> Any:
            found = inspect.getattr_static(real, name, None)
            is_property = isinstance(found, property)
            return self(found.fget)(copy) if is_property else self(getattr(real, name))

        def write(copy: Any, name: str, value: Any) -> None:
            if isinstance(found := inspect.getattr_static(real, name, None), property):
                self(found.fset)(copy, value)
            else:
                object.__setattr__(copy, name, value)

        members: dict[str, Callable] = {
            "__hash__": lambda _: hash(real),
            "__eq__": lambda copy, other: self(other) is copy,
        }
        for base in type(real).__mro__[::-1]:
            for name, member in vars(base).items():
                is_special = name.startswith("__") and name.strip("_") not in _KEPT_OUT.split()
                if is_special and isinstance(member, FunctionType):
                    members[name] = self._on_first_use(member)
        hooks = {"__getattr__": read, "__setattr__": write, "__class__": type(real)}
        return type(type(real).__name__, (), members | hooks)()

    def _on_first_use(self, function: Callable) -> Callable:
        return lambda *args, **kwargs: self(function)(*args, **kwargs)
