"""Keys, by which users name some cells or facets: tags, names, markers and tuples of these."""

import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from ..._backend import Array, collective, compat, parallel
from ..._simplex import Cells, reference

Key = int | str | Callable[[Array], Array] | tuple
"""A tag, a group's name, a marker function as for `locate_entities`, or a tuple of these."""


@dataclass(frozen=True, eq=False)
class Region:
    """A marker of the package's own, which holds its flags on the mesh for which it is given."""

    name: str
    flags: Array


PINNED: Mapping = MappingProxyType({})
"""The argument `dirichlet` if it holds no facet, but one node that fixes the constant."""


def is_marker(key: Any) -> bool:
    """Return whether a member of a key is a marker function or a `Region`."""
    return callable(key) or isinstance(key, Region)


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
    if not found or not all(isinstance(k, numbers.Integral | str) or is_marker(k) for k in found):
        raise TypeError(
            f"{name} has the key {key!r}. Give an integer tag, a group's name, a marker function "
            "or a tuple of these."
        )


def label(key: Key | Region) -> str:
    """Return a key as it appears in messages, which is the same on all ranks."""
    if isinstance(key, tuple):
        return f"({', '.join(map(label, key))})"
    if isinstance(key, Region):
        return key.name
    if callable(key):
        return getattr(key, "__name__", type(key).__name__)
    return repr(key) if isinstance(key, str) else str(key)


def marked(name: str, marker: Callable | Region, kind: str, cells: Cells) -> Array:
    """Flag the cells or the facets at all of whose vertices a marker holds. Collective.

    A marker of some boundary facets takes no interior one, such as one that cuts a corner.
    """
    if isinstance(marker, Region):
        return marker.flags
    nodes = np.take_along_axis(compat.geometry_nodes(cells.mesh)[: cells.count], cells.order, 1)
    x = cells.mesh.geometry.x
    with collective(cells.comm):
        flags = np.asarray(marker(x.T.copy()) if len(x) else np.zeros(0, bool))
        if flags.shape != (len(x),) or flags.dtype != bool:
            raise ValueError(
                f"The marker {label(marker)} of {name} returned {flags.dtype} values of shape "
                f"{flags.shape} for {len(x)} points. Return True or False for each column of x."
            )
    flags = parallel.synchronize(cells.mesh.geometry.index_map(), 1.0 * flags, add=False)[nodes] > 0
    if kind == "cell":
        flags = flags.all(axis=1)
    else:
        flags = flags[:, reference.entities(cells.dim, cells.dim - 1)].all(axis=2)
        flags &= cells.boundary | (not parallel.anywhere(cells.comm, flags & cells.boundary))
    if not parallel.anywhere(cells.comm, flags):
        raise ValueError(
            f"The marker {label(marker)} of {name} marks no {kind}. It must hold at all vertices "
            "of one: compare coordinates by np.isclose, or leave a margin."
        )
    return flags
