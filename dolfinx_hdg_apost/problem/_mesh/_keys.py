"""Keys, by which users name some cells or facets: tags, names, markers and tuples of these."""

import enum
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Final

from ..._backend import Array
from ...data import Datum, Node


class Sentinel(enum.Enum):
    """Values that stand for no tag and no datum."""

    REST = "REST"
    UNSET = "<unset>"

    def __repr__(self) -> str:
        return self.value

    __str__ = __repr__


REST: Final = Sentinel.REST
"""The key of the boundary facets, or the cells, that no other key names."""
UNSET: Any = Sentinel.UNSET
"""The argument `dirichlet` if it was left out."""

Key = int | str | Callable[[Array], Array] | tuple | Sentinel
"""A tag, a group's name, a marker function as for `locate_entities`, a tuple of these, or REST."""


@dataclass(frozen=True, eq=False)
class Region:
    """A marker of the package's own, which holds its flags on the mesh for which it is given."""

    name: str
    flags: Array
    pair: tuple = ()  # The keys of the cells on its two sides, if it is a joint.

    @property
    def meaning(self) -> Any:
        """As for a `Marker`."""
        return self


@dataclass(frozen=True, eq=False)
class Marker:
    """A marker function as it was at one moment. Its `part` has a formula if it can be traced."""

    name: str
    part: Datum

    def __call__(self, x: Array) -> Array:
        """Call the function itself."""
        return self.part.value(x)

    @property
    def meaning(self) -> Any:
        """An object that markers share only if they are known to hold at the same points."""
        return self if self.part.formula is None else self.part.formula.outputs


PINNED: Mapping = MappingProxyType({})
"""The argument `dirichlet` if it holds no facet, but one node that fixes the constant."""


class Balanced(dict):
    """The argument `dirichlet` if it holds no facet, and a multiplier gives u the mean zero.

    Attributes:
        means: The Constants that would give it another mean.
    """

    def __init__(self, means: list) -> None:
        self.means = means


def is_marker(key: Any) -> bool:
    """Return whether a member of a key is a marker function or a `Region`."""
    return callable(key) or isinstance(key, Region)


def is_meaning(key: Any) -> bool:
    """Return whether something is the `meaning` of a marker function."""
    return isinstance(key, Marker) or (isinstance(key, tuple) and isinstance(key[0], Node))


def members(key: Any) -> Iterator[Any]:
    """Yield the tags, names and markers in a key."""
    if isinstance(key, tuple):
        for item in key:
            yield from members(item)
    else:
        yield key


def check_key(name: str, key: Any) -> None:
    """Refuse anything but a key."""
    found = list(members(key))
    if key is REST:
        return
    if not found or not all(isinstance(k, numbers.Integral | str) or is_marker(k) for k in found):
        raise TypeError(
            f"{name} has the key {label(key)}. Give an integer tag, a group's name, a marker "
            "function, a tuple of these, or REST."
        )


def label(key: Key | Region) -> str:
    """Return a key as it appears in messages, which is the same on all ranks."""
    if isinstance(key, tuple):
        return f"({', '.join(map(label, key))})"
    if isinstance(key, Region | Marker):
        return key.name
    if callable(key):
        return getattr(key, "__name__", type(key).__name__)
    return repr(key) if isinstance(key, str) else str(key)
