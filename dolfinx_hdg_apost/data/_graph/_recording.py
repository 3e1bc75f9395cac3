"""One call of a callable with symbolic points: its entries, and what else it relies on."""

from collections.abc import Callable, Iterable, Set
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._backend import Array
from ._nodes import Node, literal, number

Limit = tuple[Node, float, float, str]
"""A node, the interval that it must lie in if the trace is to be what NumPy computes, and the end
of the sentence "It ..." for when it does not."""


@dataclass
class Recording:
    """One call of a callable, along one way through its guards."""

    points: list[object]  # One for each column of x.
    denied: Set[Node] | None  # The masks that are said to hold at no point, or None for all.
    outputs: tuple[Node, ...] | None = None  # The result, or None if the callable raised.
    refusals: list[str] = field(default_factory=list)  # The callable may catch their errors.
    guards: list[Node] = field(default_factory=list)  # The masks that the callable asked about.
    limits: dict[Limit, None] = field(default_factory=dict)
    # Entries that NumPy may or may not share with another array, by their order in memory.
    ambiguous: list[Array] = field(default_factory=list)

    @property
    def reason(self) -> str:
        """The first refusal, or ""."""
        return self.refusals[0] if self.refusals else ""

    def denies(self, guard: Node) -> bool:
        """Return whether a mask is said to hold at no point."""
        return self.denied is None or guard in self.denied


recording: ContextVar[Recording] = ContextVar("recording")


def refuse(action: str) -> NoReturn:
    """End a trace. `action` completes the sentence "It ..."."""
    if current := recording.get(None):
        current.refusals.append(action)
    raise TypeError(f"A traced array cannot serve a callable that {action}.")


def or_refuse(function: Callable, *args: Any, **kwargs: Any) -> Any:
    """Call what stands in for NumPy. An error ends the trace, since NumPy may not raise it."""
    try:
        return function(*args, **kwargs)
    except Exception as error:
        refuse(f"raises {type(error).__name__} for symbolic points")


class Selected(NamedTuple):
    """A point in an array that holds it only if a mask does."""

    point: Any
    mask: Node


class Entry:
    """A node, and the point that it depends on, if any."""

    __slots__ = ("node", "point")

    def __init__(self, node: Node, point: Any = None) -> None:
        self.node, self.point = node, point

    def __add__(self, other: Any) -> "Entry":
        return combine(np.add, self, other)

    def __mul__(self, other: Any) -> "Entry":
        return combine(np.multiply, self, other)

    def __bool__(self) -> NoReturn:
        refuse("branches on a value in Python")

    __radd__, __rmul__ = __add__, __mul__


def entry(value: Any) -> Entry:
    """Return an entry or a number as an entry."""
    return value if isinstance(value, Entry) else Entry(number(value))


def shared_point(*points: Any) -> Any:
    """Return the one point of some entries, or None."""
    if len(found := set(points) - {None}) > 1:
        refuse("combines the values of different points")
    return found.pop() if found else None


def combine(function: Callable, *values: Any) -> Entry:
    """Return a function of entries or numbers."""
    entries = list(map(entry, values))
    point = shared_point(*(item.point for item in entries))
    return Entry(literal(function, *(item.node for item in entries)), point)


def holds_anywhere(truths: Iterable[Entry]) -> bool:
    """Answer a guard such as `mask.any()`, which must ask the same of all points."""
    current, asked = recording.get(), dict[Any, dict[Node, None]]()
    for item in truths:
        node, point = item.node, item.point
        while isinstance(point, Selected):
            node = point.mask if node.equals(1) else literal(np.logical_and, point.mask, node)
            point = point.point
        asked.setdefault(point, {})[node] = None
    if asked.keys() != set(current.points) or len(set(map(tuple, asked.values()))) > 1:
        refuse("combines the values of different points")
    guard = reduce(lambda a, b: literal(np.logical_or, a, b), asked[current.points[0]])
    if guard.is_number:
        return not guard.equals(0)
    current.guards.append(guard)
    return not current.denies(guard)
