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


def _labels(rim: Rim, layers: Layers) -> Array:
    """Return the parent, the `PART` and the `FAR` of each new cell, and then of its facets."""
    count, width = layers.cells.shape
    facets = ridges_of(layers.cells).reshape(count, width, -1)[:, ::-1].reshape(count * width, -1)
    side, far, inner = (rows_in(rows, facets) for rows in (layers.sides, layers.far, rim.facets))
    origin = np.where(side < 0, inner, len(rim.facets) + np.append(layers.walls, 0)[side])
    places, parts = np.append(rim.places, -1), rim.parts + 2
    kinds = (far >= 0) * (2 + (layers.openings[far] > 0))
    own = np.c_[places[layers.origins] // width, parts[layers.origins], np.zeros(count, int)]
    of_facets = np.c_[places[origin], (side >= 0) * parts[origin], kinds]
    return np.hstack([own[:, None], of_facets.reshape(count, width, 3)])


def _met(cells: Cells, rim: Rim) -> Array:
    """Return `MET` on the drawing. Collective."""
    d, first = cells.dim, cells.index_map.local_range[0] * (cells.dim + 1)
    nodes = nodes_of(cells)[:, reference.entities(d, d - 1)].reshape(-1, d)
    rows = np.flatnonzero(np.isin(nodes, rim.nodes).sum(axis=1) >= d - 1)
    is_shared = rows_in(rim.nodes[ridges_of(rim.facets)], ridges_of(nodes[rows])) >= 0
    row, met = rows_in(rim.places[:, None], first + rows[:, None]), np.zeros(cells.facets.shape)
    met.flat[rows] = np.where(row < 0, is_shared.reshape(-1, d).any(axis=1), rim.parts[row] + 2)
    return np.maximum(met, cells.across(met))


class Extension(Remeshing):
    """A transfer that keeps the drawing's cells. All methods are collective."""

    def __init__(self, old: Cells, rim: Rim, layers: Layers, curving: Curving | None) -> None:
        """Add some layers. The `curving` is the one that the mesh has without shapes."""
        comm, width, geometry = old.comm, old.dim + 1, old.straight.geometry
        self._curving, self._rim, self._layers = curving, rim, layers
        x, nodes = geometry.x[: geometry.index_map().size_local], nodes_of(old)
        table = np.zeros((old.count, width + 1, 3), np.int64)
        table[:, 0, 0] = np.arange(*old.index_map.local_range)
        table[:, 1:, 0] = width * table[:, :1, 0] + np.arange(width)
        if comm.rank == comm.size - 1:
            new = layers.x[len(rim.x) :]
            numbers = np.append(rim.nodes, geometry.index_map().size_global + np.arange(len(new)))
            x, nodes = np.vstack([x, new]), np.vstack([nodes, numbers[layers.cells]])
            table = np.vstack([table, _labels(rim, layers)])
        x = np.ascontiguousarray(x[:, : geometry.dim])
        msh = meshes.create_mesh(old.straight, x, nodes, ghosted=is_ghosted(old))
        rows = Fetcher(comm, len(nodes), msh.topology.original_cell_index)
        nodes, table = rows.deliver(nodes[rows.rows]), rows.deliver(table[rows.rows])
        now = msh.geometry.input_global_indices[compat.geometry_nodes(msh)]
        corners = 1.0 * (now[:, :, None] == nodes[:, None])
        self._plain = cells = Cells(msh, setting=old.setting._replace(box=(old.low, old.high)))
        turns = np.take_along_axis(corners.argmax(axis=2)[: cells.count], cells.order, 1)
        self._of_cells = table[: cells.count, 0]
        self._of_facets = np.take_along_axis(table[: cells.count, 1:], turns[..., None], 1)
        super().__init__(old, msh, table[:, 0, 0], self._of_facets[..., 0], corners)

    def outside(self, tags: tuple[Tags, Tags]) -> Outside:
        """Return what lies beyond the drawing, for some of the new `tags`."""
        openings = self._layers.openings
        return Outside(self._rim.ends, openings[openings > 0].min(initial=np.inf), tags)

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
            every = np.ones(cells.count, bool)
            turns = np.eye(cells.dim + 1)[cells.order].swapaxes(1, 2)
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
        result = super().tags(tags, cells)
        if tags.kind == "cell":
            return result.marking(PART, self._of_cells[:, 1])
        met = self.passed_on(_met(self.old, self._rim), cells) * ~cells.beyond[:, None]
        result = result.marking(MET, met).marking(PART, self._of_facets[..., 1])
        return result.marking(FAR, self._of_facets[..., 2])


@stage("refine")
def extension_of(
    cells: Cells, flags: Array, is_wall: Array, is_held: Array, curving: Curving | None
) -> Extension:
    """Return the way to a mesh that goes on from some facets. Collective.

    Sides and interfaces are walls, and some of those hold or cool u.
    """
    rim, cells = rim_of(cells, flags, is_wall), cells.plain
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
