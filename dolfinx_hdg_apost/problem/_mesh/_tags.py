"""Mesh tags as arrays on the owned cells, and the entities that keys name."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx import mesh

from ..._backend import Array, collective, compat, parallel
from ..._simplex import Cells
from ._keys import check_key, is_marker, label, marked, members

UNTAGGED = np.iinfo(np.int64).min


def _listed(values: list, most: int = 12) -> str:
    words = [str(value) for value in values[:most]] + ["more"] * (len(values) > most)
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


class Tags:
    """The tag of each owned cell, (n,), or of each of its facets, (n, dim + 1).

    Attributes:
        kind: "cell" or "facet".
        given: The user's tags, or None.
        values: The tags, with `UNTAGGED` where there is none.
        names: The tag of each named group.
        marks: The flags of each marker, which were taken on the mesh for which it was given.
    """

    def __init__(self, kind: str, given: mesh.MeshTags | None, cells: Cells) -> None:
        """Check the tags and share them between ranks. Collective."""
        self.kind, self.given, self._cells = kind, given, cells
        self.names: dict[str, int] = {}
        self.marks: dict[Callable, Array] = {}
        on_cells = kind == "cell"
        entities = np.arange(cells.count) if on_cells else cells.facets
        self.values = np.full(entities.shape, UNTAGGED)
        self._present: list[int] = []
        if given is None:
            return
        index_map = cells.index_map if on_cells else cells.facet_map
        with collective(cells.comm):
            self._check(given, cells, cells.dim - (not on_cells), parallel.local_size(index_map))
        # Any rank that knows an entity may tag it. As in DOLFINx's measures, the owner prevails.
        owned, ones = given.indices < index_map.size_local, np.ones(len(given.values))
        heard = (
            owned | (parallel.assemble(index_map, given.indices, owned * ones) == 0)[given.indices]
        )
        indices, values = given.indices[heard], given.values[heard]
        counted = np.column_stack([values, ones[heard]])
        sums, counts = parallel.assemble(index_map, indices, counted).T
        means = sums / np.maximum(counts, 1)
        with collective(cells.comm):
            if (clash := means[indices] != values).any():
                raise ValueError(
                    f"{kind}_tags gives one {kind} the tag {values[clash][0]} and another "
                    f"tag as well. Give each {kind} one tag."
                )
        tagged = counts[entities] > 0
        self.values[tagged] = means[entities][tagged]
        mine = np.unique(values).astype(np.int64).tolist()
        self._present = sorted(set().union(*cells.comm.allgather(mine)))

    def _check(self, given: Any, cells: Cells, dim: int, count: int) -> None:
        name = f"{self.kind}_tags"
        if not isinstance(given, mesh.MeshTags):
            raise TypeError(f"{name} is a {type(given).__name__}. Give dolfinx.mesh.MeshTags.")
        if not compat.tags_belong(given, cells.mesh):
            raise ValueError(f"{name} belongs to another mesh. Make it on the problem's mesh.")
        if given.dim != dim:
            raise ValueError(
                f"{name} marks entities of dimension {given.dim}. Give tags of dimension {dim}."
            )
        if (given.values != np.rint(given.values)).any():
            raise ValueError(f"{name} holds values that are not whole numbers. Use integers.")
        if ((given.indices < 0) | (given.indices >= count)).any():
            raise ValueError(f"{name} marks a {self.kind} that does not exist. Use local indices.")

    def _tag(self, name: str, key: Any) -> int:
        """Return the tag for a tag or a name, if the mesh has it."""
        if isinstance(key, str):
            if key not in self.names:
                known = _listed([repr(known) for known in sorted(self.names)], 40)
                raise ValueError(
                    f"{name} names {key!r}, but the groups of {self.kind}s are {known}."
                    if self.names
                    else f"{name} names {key!r}, but no group of {self.kind}s has a name. Give "
                    "Problem the whole MeshData from Gmsh, with named physical groups, or use tags."
                )
            key = self.names[key]
        if self.given is None:
            raise ValueError(
                f"{name} names {self.kind} tag {key}, but {self.kind}_tags is None. "
                f"Pass {self.kind}_tags to Problem."
            )
        if key not in self._present:
            held = f"only {_listed(self._present)}" if self._present else "no tags"
            raise ValueError(
                f"{name} names {self.kind} tag {key}, but {self.kind}_tags holds {held}."
            )
        return int(key)

    def _marked(self, name: str, marker: Callable) -> Array:
        known = self.marks.get(marker)
        return marked(name, marker, self.kind, self._cells) if known is None else known

    def select(self, name: str, key: Any) -> Array:
        """Flag the entities that a key of some argument names. Collective."""
        check_key(name, key)
        flags = np.zeros(self.values.shape, bool)
        for item in members(key):
            flags |= (
                self._marked(name, item)
                if is_marker(item)
                else self.values == self._tag(name, item)
            )
        return flags

    def choose(self, name: str, keys: Iterable) -> Array:
        """Return the position of each entity's key among `keys`, or −1. Collective."""
        wanted, choice = list(keys), np.full(self.values.shape, -1, np.int32)
        for position, key in enumerate(wanted):
            flags = self.select(name, key)
            if place := self._cells.locate(twice := flags & (choice >= 0)):
                other = wanted[self._cells.first(choice, twice)]
                raise ValueError(
                    f"{name} has the keys {label(other)} and {label(key)}, which both name a "
                    f"{self.kind} near {place}. Give each {self.kind} one value."
                )
            choice[flags] = position
        return choice

    def pinned(self, name: str, keys: Iterable) -> "Tags":
        """Return tags that keep what the markers among some keys mark now. Collective."""
        new = [item for key in keys for item in members(key) if is_marker(item)]
        if not (new := [marker for marker in new if marker not in self.marks]):
            return self
        other = copy.copy(self)
        other.marks = self.marks | {marker: self._marked(name, marker) for marker in new}
        return other

    def describe(self, flags: Array) -> str:
        """Return the first flagged entity's tag for a message, or its place. Collective."""
        tag = self._cells.first(self.values, flags)
        if tag == UNTAGGED:
            return f"the {self.kind} near {self._cells.locate(flags)}"
        named = [f" ({name!r})" for name, value in self.names.items() if value == tag]
        return f"{self.kind} tag {tag}{''.join(named)}"

    @property
    def groups(self) -> Array:
        """`values`, but with a number of its own for the entities of each marker."""
        result = self.values.copy()
        for number, flags in enumerate(self.marks.values(), 1):
            result[flags] = -(2**40) - number
        return result


def tags_on(cells: Cells, *given: mesh.MeshTags | None) -> tuple[Tags, Tags]:
    """Return the cell tags and the facet tags, checked. Collective."""
    return Tags("cell", given[0], cells), Tags("facet", given[1], cells)
