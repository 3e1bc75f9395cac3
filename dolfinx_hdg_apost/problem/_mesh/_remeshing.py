"""The transfer of tags to a mesh whose cells need not lie in their parents."""

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from ..._backend import Array, Fetcher, parallel
from ..._simplex import Cells
from ._tags import UNTAGGED, Tags
from ._transfer import Transfer


class Remeshing(Transfer):
    """A transfer in which a parent may only stand for its material, and facets have their own."""

    keeps_shapes = False

    def __init__(
        self, old: Cells, msh: Mesh, parents: Array, facets: Array, corners: Array
    ) -> None:
        """Take global positions for the owned and ghost cells, and for the owned ones' facets.

        A facet with no parent has −1.
        """
        fetcher = Fetcher(old.comm, old.count, parents)
        super().__init__(old, msh, fetcher, fetcher.rows, corners)
        self._is_held = facets >= 0
        self._to_facets = Fetcher(old.comm, old.facets.size, facets[self._is_held])

    def passed_on(self, values: Array, cells: Cells) -> Array:
        if values.ndim == 1:
            return super().passed_on(values, cells)
        result = np.zeros(self._is_held.shape, np.int64)
        answers = values.astype(np.int64).ravel()[self._to_facets.rows]
        result[self._is_held] = self._to_facets.deliver(answers)
        return result

    def _mesh_tags(self, tags: Tags) -> MeshTags | None:
        if tags.given is None or tags.kind == "cell":
            return super()._mesh_tags(tags)
        values = self.passed_on(tags.values, cells := self.cells())
        flags = self._is_held & (values != UNTAGGED)
        terms = np.column_stack([values[flags], np.ones(flags.sum())])
        sums, counts = parallel.assemble(cells.facet_map, cells.facets[flags], terms).T
        facets = np.flatnonzero(counts).astype(np.int32)
        self.mesh.topology.create_connectivity(cells.dim - 1, cells.dim)
        kept = (sums[facets] / counts[facets]).astype(tags.given.values.dtype)
        result = meshtags(self.mesh, cells.dim - 1, facets, kept)
        result.name = tags.given.name
        return result
