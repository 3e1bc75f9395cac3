"""Unknowns that neighbouring cells share, as on the nodes of a continuous function."""

from collections.abc import Sequence

import numpy as np

from .._backend import Array, parallel
from . import reference
from .cells import Cells


def lagrange_layout(dim: int, degree: int) -> tuple[int, ...]:
    """Return the number of Lagrange nodes inside one entity of each dimension."""
    return tuple(counts[0] for counts in reference.lagrange(dim, degree).num_entity_dofs)


class Numbering:
    """Local numbers for unknowns on vertices, edges, facets and cells. All methods are collective.

    A cell lists its unknowns by dimension and then by entity, as Basix does. The sorted vertices
    make all cells list those of a shared entity in the same order.

    Attributes:
        index: The unknowns of each owned cell, (n, ·).
        size: The length of a vector, with its copies of other ranks' unknowns.
    """

    def __init__(self, cells: Cells, layout: Sequence[int]) -> None:
        """Number `layout[i]` unknowns on each entity of dimension i."""
        self._comm, self._blocks, self.size = cells.comm, [], 0
        columns = [np.empty((cells.count, 0), np.int64)]
        for dim, count in enumerate(layout):
            if not count:
                continue
            if dim < cells.dim:
                entities, index_map = cells.entities(dim)
                stop = self.size + count * parallel.local_size(index_map)
                self._blocks.append((index_map, self.size, stop, count))
            else:
                entities, stop = np.arange(cells.count)[:, None], self.size + count * cells.count
            within = np.tile(self.size + np.arange(count), entities.shape[1])
            columns.append((count * entities).repeat(count, axis=1) + within)
            self.size = stop
        self.index = np.hstack(columns)

    @property
    def owned(self) -> Array:
        """Flags the unknowns that are no copies of another rank's."""
        flags = np.ones(self.size, bool)
        for index_map, start, stop, count in self._blocks:
            flags[start + count * index_map.size_local : stop] = False
        return flags

    def share(self, vector: Array) -> Array:
        """Give each copy of an unknown the sum over all copies, in place."""
        for index_map, start, stop, count in self._blocks:
            rows = vector[start:stop].reshape(-1, count, *vector.shape[1:])
            parallel.synchronize(index_map, rows)
        return vector

    def assemble(self, values: Array, index: Array | None = None) -> Array:
        """Return the sums of `values` over all ranks. They lie at `index`, or on all cells."""
        where = self.index if index is None else index
        return self.share(parallel.add_rows(where, values, self.size))

    def dot(self, a: Array, b: Array) -> float:
        """Return the dot product of two shared vectors."""
        total = float(a @ b)
        for index_map, start, stop, count in self._blocks:
            ghosts = slice(start + count * index_map.size_local, stop)
            total -= float(a[ghosts] @ b[ghosts])
        return self._comm.allreduce(total)
