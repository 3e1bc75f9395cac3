"""The way from a drawing to the mesh that has layers beyond its facets of `infinite`."""

from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from ..._backend import Array, Fetcher, compat, meshes, parallel, stage
from ..._simplex import Bends, Cells, Curving, Numbering, bent_mesh, lagrange_layout, reference
from .._mesh import Remeshing, Tags, is_ghosted
from ._layers import Layers, layers_of
from ._outside import FAR, MET, PART, Outside
from ._rim import Rim, nodes_of, ridges_of, rim_of, rows_in

# How many times as far as the rim the layers reach: in the plane, and in space if a side holds u or
# none does. Cells between parallel planes get no longer than so many times their thickness.
_PLANAR, _HELD, _FREE, _SLENDER = 2.0**18, 2.0**10, 2.0**32, 1e5


class Extension(Remeshing):
    """A transfer that keeps the drawing's cells. All methods are collective."""

    def __init__(self, old: Cells, rim: Rim, layers: Layers, curving: Curving | None) -> None:
        """Add some layers. The `curving` is the one that the mesh has without shapes."""
        comm, d, geometry = old.comm, old.dim, old.straight.geometry
        self._curving, self._rim, index_map = curving, rim, geometry.index_map()
        numbers = np.append(
            rim.nodes, index_map.size_global + np.arange(len(layers.x) - len(rim.x))
        )
        facets = ridges_of(layers.cells).reshape(-1, d + 1, d)[:, ::-1].reshape(-1, d)
        side, far, inner = (
            rows_in(rows, facets) for rows in (layers.sides, layers.far, rim.facets)
        )
        origin = np.where(side < 0, inner, len(rim.facets) + np.append(layers.walls, 0)[side])
        kinds = np.where(far < 0, 0, 2 + (layers.openings[far] > 0))
        marks = np.c_[
            np.where(origin < 0, -1, rim.places[origin]),
            (side >= 0) * (rim.parts[origin] + 2),
            kinds,
        ]
        cells = np.c_[
            rim.places[layers.origins] // (d + 1), rim.parts[layers.origins] + 2, 0 * layers.origins
        ]
        added = np.hstack([cells[:, None], marks.reshape(-1, d + 1, 3)])
        # Each cell and its facets have a parent, the number of a part, and their kind of far end.
        table, own = (
            np.zeros((old.count, d + 2, 3), np.int64),
            np.arange(*old.index_map.local_range),
        )
        table[..., 0] = np.c_[own, (d + 1) * own[:, None] + np.arange(d + 1)]
        parts = (
            (geometry.x[: index_map.size_local], nodes_of(old), table),
            (layers.x[len(rim.x) :], numbers[layers.cells], added),
        )
        x, nodes, table = map(
            np.concatenate, zip(*parts[: 1 + (comm.rank == comm.size - 1)], strict=True)
        )
        x = np.ascontiguousarray(x[:, : geometry.dim])
        msh = meshes.create_mesh(old.straight, x, nodes, ghosted=is_ghosted(old))
        rows = Fetcher(comm, len(nodes), msh.topology.original_cell_index)
        nodes, table = rows.deliver(nodes[rows.rows]), rows.deliver(table[rows.rows])
        now = msh.geometry.input_global_indices[compat.geometry_nodes(msh)]
        corners = 1.0 * (now[:, :, None] == nodes[:, None])
        self._plain = Cells(msh, setting=old.setting._replace(box=(old.low, old.high)))
        turns = np.take_along_axis(
            corners.argmax(axis=2)[: self._plain.count], self._plain.order, 1
        )
        owned = table[: self._plain.count]
        self._of_cells, self._of_facets = (
            owned[:, 0],
            np.take_along_axis(owned[:, 1:], turns[..., None], 1),
        )
        super().__init__(old, msh, table[:, 0, 0], self._of_facets[..., 0], corners)
        self.outside = Outside(rim.ends, layers.openings[layers.openings > 0].min(initial=np.inf))

    def _offsets(self, curving: Curving) -> Array:
        """Return the drawing's displacement, which ends within the first layer, in modes."""
        cells, d, is_drawn = self._plain, self._plain.dim, self._of_cells[:, 1] == 0
        offset = self.inherit(curving.on(np.arange(self.old.count)).offset)[: cells.count]
        offset = cells.frame.T @ self.old.frame @ offset
        degree = reference.degree_of(d, offset.shape[2])
        numbering = Numbering(cells, lagrange_layout(d, degree))
        values = reference.evaluate(offset, reference.nodes(d, degree)).swapaxes(1, 2)
        sums = numbering.assemble(
            np.dstack([values, np.ones(values.shape[:2])]) * is_drawn[:, None, None]
        )
        values = (sums[:, :d] / sums[:, d:].clip(1))[numbering.index].swapaxes(1, 2)
        return np.where(is_drawn[:, None, None], offset, reference.from_nodes(values, d))

    @cached_property
    def _cells(self) -> Cells:
        cells, degree = self._plain, compat.geometry_degree(self.old.mesh)
        if degree > 1:
            every, turns = (
                np.ones(cells.count, bool),
                np.eye(cells.dim + 1)[cells.order].swapaxes(1, 2),
            )
            zero = np.zeros((cells.count, cells.dim, 1))
            bends = Bends.of_offset(self._offsets(self._curving) if self._curving else zero)
            msh = bent_mesh(
                self._straight, degree, cells.frame, every, lambda at: bends.at(at @ turns)
            )
            cells = Cells(msh, self._straight, cells.setting)
            cells.curving = self._curving and Curving(every, bends, False)
        cells.depth, cells.beyond = self.old.depth, self._of_cells[:, 1] > 0
        if self.old.radii is not None:
            cells.revolve()
        return cells

    @cached_property
    def mesh(self) -> Mesh:
        return self._cells.mesh

    def cells(self) -> Cells:
        return self._cells

    def tags(self, tags: Tags, cells: Cells) -> Tags:
        result, rim, d = super().tags(tags, cells), self._rim, cells.dim
        if tags.kind == "cell":
            return result.marking(PART, self._of_cells[:, 1])
        # The drawing's facets from which data go on, and with a 1 all others that touch the rim.
        nodes = nodes_of(self.old)[:, reference.entities(d, d - 1)].reshape(-1, d)
        met, rows = np.zeros(len(nodes), int), np.isin(nodes, rim.nodes).sum(axis=1) >= d - 1
        ridges = ridges_of(nodes[rows])
        met[rows] = (
            (rows_in(rim.nodes[ridges_of(rim.facets)], ridges) >= 0).reshape(-1, d).any(axis=1)
        )
        found = self.old.index_map.local_range[0] * (d + 1) + np.arange(len(met))
        met[rows] = (
            np.append(rim.parts + 2, 0)[row := rows_in(rim.places[:, None], found[rows, None])]
            + (row < 0) * met[rows]
        )
        both = np.maximum(own := met.reshape(-1, d + 1), self.old.across(own))
        met = self.passed_on(both, cells) * ~cells.beyond[:, None]
        return (
            result.marking(MET, met)
            .marking(PART, self._of_facets[..., 1])
            .marking(FAR, self._of_facets[..., 2])
        )


@stage("refine")
def extension_of(
    cells: Cells, flags: Array, is_wall: Array, is_held: Array, curving: Curving | None
) -> Extension:
    """Return the way to a mesh that goes on from some facets. Collective.

    Sides and interfaces are walls, and some of those hold or cool u.
    """
    cells, is_seam = cells.plain, cells.plain.boundary & ~cells.boundary
    rim = rim_of(cells, flags, is_wall, is_seam)
    own = cells.index_map.local_range[0] * (cells.dim + 1) + np.flatnonzero(is_held)
    is_free = not parallel.anywhere(cells.comm, np.isin(own, rim.places))
    reach = _PLANAR if cells.dim == 2 and cells.radii is None else _FREE if is_free else _HELD
    reach = min(reach, max(_SLENDER * rim.gap / np.linalg.norm(rim.rays, axis=1).max(), 64))
    layers = layers_of(rim, cells.frame, reach, cells.radii is not None)
    if cells.radii is not None and layers.x[:, 0].min() < -1e-12 * cells.extent:
        raise ValueError(
            "infinite would go on across the axis. Let the drawing reach the axis, or a side that "
            "is parallel to it."
        )
    return Extension(cells, rim, layers, curving)
