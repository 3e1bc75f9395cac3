"""The transfer of tags to another mesh of the same model."""

from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from ..._backend import Array
from ..._simplex import Cells
from .._mesh import Remeshing, Tags


class Regrading(Remeshing):
    """A transfer to straight cells, which carries no Function."""

    def __init__(self, old: Cells, msh: Mesh, parents: Array, lumps: Array) -> None:
        """Take `Grading.parents` for the owned and ghost cells, as global positions.

        `Outline.lumps` are given for the owned old ones.
        """
        self._cells, self._lumps = Cells(msh), lumps
        if old.radii is not None:
            self._cells.revolve()
        super().__init__(old, msh, parents[:, 0], parents[: self._cells.count, 1:], np.empty(0))

    @cached_property
    def mesh(self) -> Mesh:
        return self._straight

    def cells(self) -> Cells:
        return self._cells

    def tags(self, tags: Tags, cells: Cells) -> Tags:
        result = super().tags(tags, cells)
        result.lumps = self._lumps[:, 0] if tags.kind == "cell" else self._lumps[:, 1:]
        return result
