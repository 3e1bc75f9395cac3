"""Callables as graphs, by one call with a symbolic x."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ._array import Entry, Traced, refusals, refuse, traced
from ._formula import Formula
from ._nodes import coordinate
from ._numpy import POINTS, StandIn

_LIBRARIES = {"builtins", "numpy", "scipy", "numba", "dolfinx", "ufl", "basix"}
_CREATING = np, np.zeros, np.ones, np.empty, np.full, np.array, np.asarray


def _namespaces(function: Callable) -> list[dict[str, Any]]:
    """Return the globals of a callable, and of the user's functions and objects that it names."""
    found, seen, pending = {}, set(), list[Any]([function])
    while pending:
        if id(item := pending.pop()) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, partial):
            pending += [item.func, *item.args, *item.keywords.values()]
        elif isinstance(item, MethodType):
            pending += [item.__func__, item.__self__]
        elif isinstance(item, FunctionType):
            if str(item.__module__).partition(".")[0] not in _LIBRARIES:
                found[id(item.__globals__)] = item.__globals__
                pending += map(item.__globals__.get, item.__code__.co_names)
                pending += [cell.cell_contents for cell in item.__closure__ or ()]
        else:
            module = (
                item if isinstance(item, ModuleType) else sys.modules.get(type(item).__module__)
            )
            if module and module.__name__.partition(".")[0] not in _LIBRARIES:
                found[id(vars(module))] = vars(module)
    return list(found.values())


@contextmanager
def _standing_in(function: Callable) -> Iterator[None]:
    """Give a callable stand-ins for NumPy and its ways to create an array, for a while."""
    held = [
        (namespace, name, value)
        for namespace in _namespaces(function)
        for name, value in list(namespace.items())
        if any(value is real for real in _CREATING)
    ]
    try:
        for namespace, name, value in held:
            namespace[name] = StandIn(value)
        yield
    finally:
        for namespace, name, value in held:
            namespace[name] = value


def _outputs(result: Traced, width: int) -> Formula:
    if result.ndim == 0 and width == 1:
        result = Traced(np.broadcast_to(result.entries, POINTS), result.dtype)
    if result.size != width * POINTS or result.shape[-1] != POINTS:
        refuse("does not return one value for each point")
    nodes = result.nodes()
    for i, (node, point) in enumerate(nodes):
        if node is not nodes[i - i % POINTS][0] or point not in (None, i % POINTS):
            refuse("returns values that do not depend on their point alone")
    return Formula(node for node, _ in nodes[::POINTS])


def trace(function: Callable, width: int) -> Formula | str:
    """Return the formula of a callable with `width` values at a point, or why it has none.

    The reason completes the sentence "It ...".
    """
    x = Traced([[Entry(coordinate(axis), j) for j in range(POINTS)] for axis in range(3)], float)
    reasons: list[str] = []
    token = refusals.set(reasons)
    try:
        with _standing_in(function), np.errstate(all="ignore"):
            result = function(x)
        formula = _outputs(traced(result), width)
    except Exception as error:
        reasons.append(f"raises a {type(error).__name__} for symbolic points")
    finally:
        refusals.reset(token)
    return reasons[0] if reasons else formula
