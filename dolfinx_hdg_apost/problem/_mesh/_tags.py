"""Mesh tags as arrays on the owned cells, and the entities that keys name."""

import copy
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import mesh

from ..._backend import Array, Fetcher, collective, meshes, parallel
from ..._simplex import Cells
from ...drawings import Groups
from ._keys import Marker, Region, check_key, is_marker, is_meaning, label, members
from ._lines import check_lines
from ._markers import Mark, mark_of, marker_of

UNTAGGED = np.iinfo(np.int64).min


def _listed(values: list, most: int = 12) -> str:
    words = [str(value) for value in values[:most]] + ["more"] * (len(values) > most)
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _check(kind: str, given: Any, msh: mesh.Mesh, dim: int) -> None:
    name = f"{kind}_tags"
    if not isinstance(given, mesh.MeshTags):
        raise TypeError(f"{name} is a {type(given).__name__}. Give dolfinx.mesh.MeshTags.")
    if not meshes.tags_belong(given, msh):
        raise ValueError(f"{name} belongs to another mesh. Make it on the problem's mesh.")
    if given.dim != dim:
        raise ValueError(
            f"{name} marks entities of dimension {given.dim}. Give tags of dimension {dim}."
        )
    if (given.values != np.rint(given.values)).any():
        raise ValueError(f"{name} holds values that are not whole numbers. Use integers.")
    count = parallel.local_size(msh.topology.index_map(dim))
    if ((given.indices < 0) | (given.indices >= count)).any():
        raise ValueError(f"{name} marks a {kind} that does not exist. Use local indices.")


def shared_tags(kind: str, given: Any, msh: mesh.Mesh) -> Array:
    """Return the tag of each owned and ghost cell or facet, or `UNTAGGED`. Collective."""
    msh.topology.create_entities(dim := msh.topology.dim - (kind != "cell"))
    with collective(msh.comm):
        _check(kind, given, msh, dim)
    # Any rank that knows an entity may tag it. As in DOLFINx's measures, the owner prevails.
    index_map, ones = msh.topology.index_map(dim), np.ones(len(given.values))
    owned = given.indices < index_map.size_local
    heard = owned | (parallel.assemble(index_map, given.indices, owned * ones) == 0)[given.indices]
    indices, values = given.indices[heard], given.values[heard]
    sums, counts = parallel.assemble(index_map, indices, np.column_stack([values, ones[heard]])).T
    means = sums / np.maximum(counts, 1)
    with collective(msh.comm):
        if (clash := means[indices] != values).any():
            raise ValueError(
                f"{kind}_tags gives one {kind} the tag {values[clash][0]} and another "
                f"tag as well. Give each {kind} one tag."
            )
    return np.where(counts > 0, means.astype(np.int64), UNTAGGED)


class Tags:
    """The tag of each owned cell, (n,), or of each of its facets, (n, dim + 1).

    Attributes:
        kind: "cell" or "facet".
        given: The user's tags, or None.
        values: The tags, with `UNTAGGED` where there is none.
        names: The tag of each named group.
        present: The tags that some rank has.
        is_model: Whether they come from `read_model`.
        members: For a model, the entities of each group by its tag and its name. They may overlap.
        entities: For a model, the tag of Gmsh's entity that holds each cell or facet, or else 0.
        marks: The `Mark` of each of the problem's markers, by their `meaning`.
        cells: The mesh.
        first: The mesh that was refined into it, or None.
        lumps: If that was meshed anew, a number for each of its entities. Those that share one
            were replaced together, and facets with −1 are gone.
        origin: The global position of the entity of that which holds each one here, or −1.
    """

    def __init__(self, kind: str, given: mesh.MeshTags | None, cells: Cells) -> None:
        """Check the tags and share them between ranks. Collective."""
        self.kind, self.given, self.cells = kind, given, cells
        self.names: dict[str, int] = {}
        self.members: dict[int | str, list[int]] = {}
        self.marks: dict[Any, Mark] = {}
        self.is_model, self._stray = False, frozenset[int]()
        self.first: Cells | None = None
        self.lumps: Array | None = None
        on_cells = kind == "cell"
        entities = np.arange(cells.count) if on_cells else cells.facets
        self.values = np.full(entities.shape, UNTAGGED)
        self.entities: Array = np.zeros(entities.shape, np.int8)
        self.origin = self._positions()
        self.present: list[int] = []
        if given is not None:
            self.values = shared_tags(kind, given, cells.mesh)[entities]
            mine = np.unique(self.values[self.values != UNTAGGED]).tolist()
            self.present = sorted(set().union(*cells.comm.allgather(mine)))

    def take_entities(self, entities: Array, groups: Groups | None) -> None:
        """Take a model's entities, and the groups of those that its own tags stand for."""
        self.entities, groups = entities, groups or Groups({}, {})
        self.members = dict([*groups.by_tag.items(), *groups.by_name.items()])
        self._stray = groups.stray
        self.is_model, self.present = True, sorted({*self.present, *groups.by_tag})
        tags = {tuple(members): tag for tag, members in groups.by_tag.items()}
        self.names = {name: tags.get(tuple(own), UNTAGGED) for name, own in groups.by_name.items()}

    def has(self, key: Any) -> bool:
        """Return whether something is one of the tags or names."""
        return isinstance(key, numbers.Integral | str) and (
            key in self.names or key in self.present
        )

    def marking(self, key: Any, flags: Array) -> "Tags":
        """Return tags in which a key that is no marker names some cells or facets."""
        other = copy.copy(self)
        other.marks = self.marks | {key: Mark(flags)}
        return other

    def name_of_entity(self, entity: int) -> str:
        """Return one of Gmsh's curves or surfaces as it appears in messages. −1 is none."""
        named = {key: members for key, members in self.members.items() if isinstance(key, str)}
        return Groups({}, named).name_of(self.cells.dim - 1, entity) if entity > 0 else ""

    def _positions(self) -> Array:
        start = self.cells.index_map.local_range[0] * math.prod(self.values.shape[1:])
        return start + np.arange(self.values.size).reshape(self.values.shape)

    def renewed(self) -> "Tags":
        """Return tags for which this is the first mesh, and whose markers are yet to be read."""
        other = copy.copy(self)
        other.first, other.lumps, other.origin = None, None, self._positions()
        other.marks = {key: mark for key, mark in self.marks.items() if not is_meaning(key)}
        return other

    def _group(self, name: str, key: Any) -> Array:
        """Flag what a tag or a name stands for, if the mesh has it. Collective."""
        if isinstance(key, str) and key not in self.names:
            known = _listed([repr(known) for known in sorted(self.names)], 40)
            raise ValueError(
                f"{name} names {key!r}, but the groups of {self.kind}s are {known}."
                if self.names
                else f"{name} names {key!r}, but no group of {self.kind}s has a name. Give "
                "Problem the whole model from read_model, with named physical groups, or use tags."
            )
        if stray := self._stray.intersection(self.members.get(key, ())):
            part = self.name_of_entity(min(stray))
            raise ValueError(
                f"{name} names {key!r}, but no cells touch all of {part}. Join the parts by "
                "fragment, and put all cells of a .msh file into groups."
            )
        if key in self.members:
            return np.isin(self.entities, self.members[key])
        key = self.names.get(key, key)
        if self.given is None:
            raise ValueError(
                f"{name} names {self.kind} tag {key}, but {self.kind}_tags is None. "
                f"Pass {self.kind}_tags to Problem."
            )
        if key not in self.present:
            held = f"only {_listed(self.present)}" if self.present else "no tags"
            raise ValueError(
                f"{name} names {self.kind} tag {key}, but {self.kind}_tags holds {held}."
            )
        return self.values == key

    def read(self, name: str, key: Any) -> Any:
        """Return a key whose marker functions are fixed as they are now. Collective."""
        check_key(name, key)
        if isinstance(key, tuple):
            return tuple(self.read(name, item) for item in key)
        is_new = callable(key) and not isinstance(key, Marker)
        return marker_of(name, key, self.kind, self.cells) if is_new else key

    def _is_parted(self, codes: Array) -> Array:
        """Flag the first mesh's entities in the `lumps` that a marker takes in part. Collective."""
        if self.lumps is None:
            return np.zeros(codes.shape, bool)
        pairs = np.unique(np.column_stack([self.lumps.ravel(), codes.ravel()]), axis=0)
        pairs = np.unique(np.vstack([*self.cells.comm.allgather(pairs), [-1, 0]]), axis=0)
        lumps, counts = np.unique(pairs[:, 0], return_counts=True)
        return np.isin(self.lumps, lumps[counts > 1])

    def _inherited(self, marker: Marker) -> Mark | None:
        """Return a marker's `Mark` from the first mesh, unless this mesh follows it better.

        Refinement puts vertices on the chords of a polygon, where a curve's marker does not hold.
        """
        if self.first is None:
            return None
        try:
            comm, (codes, conditions) = self.cells.comm, mark_of(marker, self.kind, self.first)
        except ValueError:
            return None
        is_lost = parallel.anywhere(comm, is_parted := self._is_parted(codes))
        codes = np.where(is_parted, 2, codes)
        is_old, fetcher = self.origin >= 0, Fetcher(comm, codes.size, self.origin.clip(0).ravel())
        codes = fetcher.deliver(codes.ravel()[fetcher.rows]).reshape(is_old.shape) * is_old
        is_inner = self.kind == "facet" and parallel.anywhere(comm, codes * ~self.cells.boundary)
        is_found = parallel.anywhere(comm, codes)
        if is_found and not (conditions or is_inner or is_lost):
            return Mark(codes)
        anew = mark_of(marker, self.kind, self.cells)
        differs = parallel.anywhere(comm, is_old & (codes < 2) & (anew.codes != codes))
        if is_lost and (differs or not conditions):
            raise ValueError(
                f"The marker {label(marker)} follows {self.kind}s of your mesh that are gone, "
                "since adapt has replaced its needles. Give adapt this goal too, or tag the place."
            )
        return Mark(codes, conditions) if is_found and differs else anew

    def _mark(self, name: str, item: Any) -> Mark:
        """Return the `Mark` of a member of a key."""
        if not is_marker(item):
            found = self.marks.get(item) or Mark(self._group(name, item))
            # Only a material may lie outside the domain.
            is_needed = self.kind == "facet" or name in ("dirichlet", "goal", "weight")
            if is_needed and not parallel.anywhere(self.cells.comm, found.codes):
                raise ValueError(f"{name} names {item!r}, which has no {self.kind} in the domain.")
            return found
        if (known := self.marks.get(item.meaning)) is not None:
            return known
        if isinstance(item, Region):
            return Mark(item.flags)
        found = self._inherited(item) or mark_of(item, self.kind, self.cells)
        if not parallel.anywhere(self.cells.comm, found.codes):
            hint = "holds in no cell" if self.kind == "cell" else "holds along no facet of the mesh"
            raise ValueError(
                f"The marker {label(item)} of {name} marks no {self.kind}: it {hint}. Check its "
                "numbers, and compare coordinates by np.isclose."
            )
        if self.kind == "facet":
            check_lines(item.part, found, self.cells)
        return found

    def marks_of(self, name: str, key: Any) -> list[Mark]:
        """Return the `Mark` of each member of an argument's key. Collective."""
        return [self._mark(name, item) for item in members(self.read(name, key))]

    def pinned(self, name: str, keys: Iterable) -> "Tags":
        """Return tags that keep what the markers among some keys name. Collective."""
        items = (item for key in keys for item in members(self.read(name, key)) if is_marker(item))
        if not (new := {item.meaning: item for item in items if item.meaning not in self.marks}):
            return self
        other = copy.copy(self)
        other.marks = self.marks | {key: self._mark(name, item) for key, item in new.items()}
        return other

    def describe(self, flags: Array) -> str:
        """Return the first flagged entity's tag for a message, or its place. Collective."""
        tag = self.cells.first(self.values, flags)
        if tag == UNTAGGED:
            return f"the {self.kind} near {self.cells.locate(flags)}"
        named = [f" ({name!r})" for name, value in self.names.items() if value == tag]
        return f"{self.kind} tag {tag}{''.join(named)}"

    @property
    def groups(self) -> Array:
        """`values`, but with a number of its own for the entities of each marker."""
        result = self.values.copy()
        for number, mark in enumerate(self.marks.values(), 1):
            result[mark.codes == 1] = -(2**40) - number
        return result
