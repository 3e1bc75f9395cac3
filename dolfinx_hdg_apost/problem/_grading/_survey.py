"""Gathers a small first mesh that may have needles, and shares out a graded one."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from itertools import combinations
from math import factorial

import numpy as np

from ..._backend import Array, Fetcher, collective, meshes, parallel, stage
from ..._simplex import Cells, Points, Simplices, reference
from ...data import Field
from .._mesh import Tags, held_facets, is_ghosted
from ._outline import NEEDLE, Grading, GradingError, Outline
from ._regrading import Regrading

# No mesh of more cells is gathered.
_MOST_CELLS = 20_000
# Below this sine between its shortest edges, a cell is not that of a stretched grid.
_SKEW = 0.98


def _needles(cells: Cells) -> Array:
    """Flag the long cells that are not right-angled."""
    d, slopes = cells.dim, np.linalg.norm(cells.gradients, axis=2).max(axis=1)
    flags = cells.diameter * slopes > NEEDLE
    ends, x = reference.entities(d, 1), cells.x[flags]
    lengths = np.linalg.norm(x[:, ends[:, 1]] - x[:, ends[:, 0]], axis=2)
    trees = [t for t in combinations(range(len(ends)), d) if len(np.unique(ends[list(t)])) > d]
    flags[flags] = factorial(d) * cells.volume[flags] < _SKEW * lengths[:, trees].prod(axis=2).min(
        axis=1
    )
    return flags


def may_gain(cells: Cells) -> bool:
    """Return whether a mesh is small, and has cells that may be needles. Collective."""
    is_small = cells.index_map.size_global <= _MOST_CELLS
    return is_small and parallel.anywhere(cells.comm, _needles(cells))


def jumps_of(cells: Cells, field: Field) -> Array:
    """Flag the facets across which a field of the cells jumps. Collective."""
    field, d = field.frozen(cells, traced=False).pulled_back(cells, "value"), cells.dim
    points = Points(
        Simplices.of_cells(cells), (1 - 1e-7) / d * (1 - np.eye(d + 1)) + 1e-7 * np.eye(d + 1)
    )

    def size(_: object, some: Points, values: Array) -> Array:
        return values.reshape(*some.shape, -1).sum(axis=2)

    with collective(cells.comm):
        own = field.evaluate(points, convert=size, singular=True)
    beyond = cells.across(own)
    return np.abs(own - beyond) > 1e-3 * (np.abs(own) + np.abs(beyond))


def _codes(tags: Tags) -> Array:
    more = [tags.entities] * tags.is_model + [mark.codes for mark in tags.marks.values()]
    return np.stack([tags.values, *more], axis=-1)


class Survey:
    """A mesh with its model, on rank 0 and in an order that no partition changes.

    All methods are collective.

    Attributes:
        digest: A hash of all that the graded mesh stands for.
    """

    def __init__(
        self, tags: tuple[Tags, Tags], fields: Sequence[Field], is_bent: Array, faces: Array
    ) -> None:
        """Take the data whose jumps are to stay on facets, and each facet's face in the drawing."""
        self._cells = cells = tags[0].cells
        materials, labels = _codes(tags[0]), _codes(tags[1])
        if parallel.anywhere(cells.comm, faces):
            labels = np.dstack([labels, faces + 1])
        own = np.stack([materials] * (cells.dim + 1), axis=1).astype(float)
        held = (
            held_facets(cells, tags)
            | (cells.across(own) != own).any(axis=2)
            | labels[..., 1:].any(axis=2)
        )
        is_single = np.zeros(held.shape, bool)
        for field in fields:
            if field.choice.ndim == 1:
                held |= jumps_of(cells, field)
            else:
                # A formula with branches may follow the edges of its facets.
                varies = [
                    not (part.formula and part.formula.degree < np.inf) for part in field.parts
                ]
                is_single |= np.array([*varies, False])[field.choice]
        arrays = (
            cells.x,
            materials,
            labels,
            held,
            is_single,
            is_bent,
            cells.diameter * _needles(cells),
        )
        parts, self.digest = cells.comm.gather(arrays), ""
        vertices = cells.entities(0)[1].size_global
        with collective(cells.comm):
            if parts:
                self._arrange(vertices, *map(np.concatenate, zip(*parts, strict=True)))
        self.digest = cells.comm.bcast(self.digest)

    def _arrange(self, vertices: int, x: Array, *arrays: Array) -> None:
        points, cells = np.unique(x.reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
        cells = cells.reshape(x.shape[:2])
        self._order = np.lexsort(cells.T[::-1])
        cells, materials, codes, held, is_single, is_bent, self._diameters = (
            a[self._order] for a in (cells, *arrays)
        )
        codes = np.dstack([codes, is_single * np.cumsum(is_single).reshape(held.shape)])
        labels = np.unique(codes.reshape(held.size, -1), axis=0, return_inverse=True)[1]
        model = points, cells, np.where(held, labels.reshape(held.shape), -1), is_bent
        self._outline = Outline(*model)
        # The two sides of a crack would be joined.
        self._diameters *= len(points) == vertices
        content = (np.ascontiguousarray(array) for array in (*model, materials, codes))
        self.digest = hashlib.sha256(b"".join(map(bytes, content))).hexdigest()

    @stage("refine")
    def graded(self) -> Grading | None:
        """Return a better mesh, with all its rows on rank 0, or None if none is needed or found."""
        cells, found = self._cells, None
        with collective(cells.comm), suppress(GradingError):
            if cells.comm.rank == 0 and find_spec("gmsh"):
                has_needles = self._outline.has_needles(self._diameters)
                found = self._outline.graded() if has_needles else None
        if not cells.comm.bcast(found is not None):
            return None
        none = (np.zeros((0, cells.dim + more), np.int64) for more in (1, 2))
        return found or Grading(np.zeros((0, 3)), *none)

    def transfer(self, grading: Grading) -> Regrading:
        """Return the way to a graded mesh, whose rows may lie on any ranks."""
        old, parts = self._cells, self._cells.comm.gather(grading.parents)
        x = np.ascontiguousarray(grading.points[:, : old.mesh.geometry.dim])
        msh = meshes.create_mesh(old.straight, x, grading.cells, ghosted=is_ghosted(old))
        parents = lumps = grading.parents[:0]
        if parts:
            parents, width = np.concatenate(parts), old.dim + 1
            cell, side = np.divmod(parents[:, 1:], width)
            facets = np.where(cell < 0, -1, self._order[cell] * width + side)
            parents = np.column_stack([self._order[parents[:, 0]], facets])
            lumps = self._outline.lumps[np.argsort(self._order)]
        rows = Fetcher(old.comm, len(parents), msh.topology.original_cell_index)
        own = Fetcher(old.comm, len(lumps), np.arange(*old.index_map.local_range))
        return Regrading(old, msh, rows.deliver(parents[rows.rows]), own.deliver(lumps[own.rows]))
