"""The transfer of tags to another mesh of the same model."""

from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from ..._backend import Array, Fetcher, parallel
from ..._simplex import Cells
from .._mesh import UNTAGGED, Tags, Transfer


class Regrading(Transfer):
    """A transfer in which a parent only stands for its material, so that it carries no Function.

    The new cells are straight.
    """

    def __init__(self, old: Cells, msh: Mesh, parents: Array, lumps: Array) -> None:
        """Take `Grading.parents` for the owned and ghost cells, as global positions.

        `Outline.lumps` are given for the owned old ones.
        """
        fetcher = Fetcher(old.comm, old.count, parents[:, 0])
        super().__init__(old, msh, fetcher, fetcher.rows, np.empty(0))
        self._cells, self._lumps = Cells(msh), lumps
        if old.radii is not None:
            self._cells.revolve()
        facets = parents[: self._cells.count, 1:]
        self._is_held = facets >= 0
        self._of_facets = Fetcher(old.comm, old.facets.size, facets[self._is_held])

    @cached_property
    def mesh(self) -> Mesh:
        return self._straight

    def cells(self) -> Cells:
        return self._cells

    def passed_on(self, values: Array, cells: Cells) -> Array:
        if values.ndim == 1:
            return super().passed_on(values, cells)
        result = np.zeros(self._is_held.shape, np.int64)
        answers = values.astype(np.int64).ravel()[self._of_facets.rows]
        result[self._is_held] = self._of_facets.deliver(answers)
        return result

    def tags(self, tags: Tags, cells: Cells) -> Tags:
        result = super().tags(tags, cells)
        result.lumps = self._lumps[:, 0] if tags.kind == "cell" else self._lumps[:, 1:]
        return result

    def _mesh_tags(self, tags: Tags) -> MeshTags | None:
        if tags.given is None or tags.kind == "cell":
            return super()._mesh_tags(tags)
        cells, values = self._cells, self.passed_on(tags.values, self._cells)
        flags = self._is_held & (values != UNTAGGED)
        terms = np.column_stack([values[flags], np.ones(flags.sum())])
        sums, counts = parallel.assemble(cells.facet_map, cells.facets[flags], terms).T
        facets = np.flatnonzero(counts).astype(np.int32)
        self.mesh.topology.create_connectivity(cells.dim - 1, cells.dim)
        kept = (sums[facets] / counts[facets]).astype(tags.given.values.dtype)
        result = meshtags(self.mesh, cells.dim - 1, facets, kept)
        result.name = tags.given.name
        return result
