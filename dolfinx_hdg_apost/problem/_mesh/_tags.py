"""Mesh tags as arrays on the owned cells, and the checks on the tags that data name."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import mesh

from ..._backend import Array, collective, compat, parallel
from ..._simplex import Cells

UNTAGGED = np.iinfo(np.int64).min


def _listed(values: list[int]) -> str:
    words = [str(value) for value in values[:12]] + ["more"] * (len(values) > 12)
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


class Tags:
    """The tag of each owned cell, (n,), or of each of its facets, (n, dim + 1).

    Attributes:
        kind: "cell" or "facet".
        given: The user's tags, or None.
        values: The tags, with `UNTAGGED` where there is none.
    """

    def __init__(self, kind: str, given: mesh.MeshTags | None, cells: Cells) -> None:
        """Check the tags and share them between ranks. Collective."""
        self.kind, self.given = kind, given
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
        sums, counts = parallel.assemble(
            index_map, indices, np.column_stack([values, ones[heard]])
        ).T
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

    def require_boundary(self, name: str, tags: Iterable, cells: Cells, advice: str) -> Array:
        """Flag the facets with any of the tags, and refuse interior ones. Collective."""
        flags = self.choose(name, tags) >= 0
        if place := cells.locate(inner := flags & ~cells.boundary):
            tag = cells.first(self.values, inner)
            raise ValueError(
                f"{name} names facet tag {tag}, which marks interior facets, as near "
                f"{place}. {advice}"
            )
        return flags

    def choose(self, name: str, tags: Iterable) -> Array:
        """Return the position of each entity's tag among `tags`, or −1."""
        wanted = list(tags)
        for tag in wanted:
            if not isinstance(tag, numbers.Integral):
                raise TypeError(
                    f"{name} has the key {tag!r}. Use integer {self.kind} tags as keys."
                )
            if self.given is None:
                raise ValueError(
                    f"{name} names {self.kind} tag {tag}, but {self.kind}_tags is None. "
                    f"Pass {self.kind}_tags to Problem."
                )
            if tag not in self._present:
                held = f"only {_listed(self._present)}" if self._present else "no tags"
                raise ValueError(
                    f"{name} names {self.kind} tag {tag}, but {self.kind}_tags holds {held}."
                )
        if not wanted:
            return np.full(self.values.shape, -1)
        keys = np.array(wanted, dtype=np.int64)
        order = np.argsort(keys)
        nearest = order[np.searchsorted(keys[order], self.values).clip(max=len(keys) - 1)]
        return np.where(keys[nearest] == self.values, nearest, -1)


def tags_on(cells: Cells, *given: mesh.MeshTags | None) -> tuple[Tags, Tags]:
    """Return the cell tags and the facet tags, checked. Collective."""
    return Tags("cell", given[0], cells), Tags("facet", given[1], cells)
