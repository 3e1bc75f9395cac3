"""The edges at which a shape or one of its tags ends, in 3D.

The map takes an edge straight out from the centre or the axis. That is the true border only if the
border runs straight along the shape, as a great circle does.
"""

from collections.abc import Sequence

import numpy as np

from .._backend import Array, parallel, warn
from .._simplex import EPS, Cells, Simplices, reference
from ._declared import Declared, facets_at, in_frame
from ._loci import unit

# A rim may miss its image by this share of the radius, as its vertices may miss the shape.
_OF_RADIUS = 1e-6
# A faceted curve turns by an angle between these two, at so many vertices or more.
_FLAT, _CORNER, _LEAST = 1e-4, np.radians(80), 3


def _rims(item: Declared, held: Array) -> Array:
    """Flag the edges of a shape at which other facets of the model start. Collective."""
    others = held.copy()
    others[item.facets.index] = False
    return item.entities(1) & (facets_at(Simplices.of_facets(item.facets.cells, others), 1) > 0)


def keeps_rims(cells: Cells, declared: Sequence[Declared], held: Array) -> bool:
    """Return whether none of the mesh's own curved facets is pulled sideways. Collective."""
    if cells.curving is None:
        return True
    ends = reference.entities(3, 1)
    for item in declared:
        cell, edge = np.nonzero(_rims(item, held))
        x = in_frame(cells, cells.x[cell[:, None], ends[edge]])
        sideways = unit(np.cross(x[:, 1] - x[:, 0], item.surface.arms(x.mean(axis=1))))
        own = cells.curving.on(cell).at(np.eye(4)[ends[edge]].mean(axis=1, keepdims=True))
        gaps = np.abs(np.einsum("ni,ni->n", sideways, own[..., 0]))
        is_off = gaps > _OF_RADIUS * item.surface.radius + 8 * EPS * cells.reach[cell]
        if parallel.anywhere(cells.comm, is_off):
            return False
    return True


def _gentle_turns(item: Declared, border: Array) -> int:
    """Count the vertices at which some edges turn a little within the shape. Collective."""
    cells, ends = item.facets.cells, reference.entities(3, 1)
    (edges, edge_map), (vertices, vertex_map) = cells.entities(1), cells.entities(0)
    cell, edge = np.nonzero(border)
    seen = parallel.assemble(edge_map, edges[cell, edge], np.ones(len(cell)))[edges[cell, edge]]
    x = in_frame(cells, cells.x[cell[:, None], ends[edge]])
    normals, along = unit(item.surface.arms(x)), x[:, ::-1] - x
    along = unit(along - normals * np.einsum("nei,nei->ne", normals, along)[..., None])
    terms = np.pad(along, [(0, 0), (0, 0), (0, 1)], constant_values=1) / seen[:, None, None]
    at = vertices[cell[:, None], ends[edge]].ravel()
    sums = parallel.assemble(vertex_map, at, terms.reshape(-1, 4))[: vertex_map.size_local]
    turns = 2 * np.arcsin((np.linalg.norm(sums[:, :3], axis=1) / 2).clip(0, 1))
    is_gentle = (sums[:, 3].round() == 2) & (turns > _FLAT) & (turns < _CORNER)
    return cells.comm.allreduce(int(is_gentle.sum()))


def warn_of_borders(declared: Sequence[Declared], held: Array, tags: Array) -> None:
    """Warn once if a tag's border within a shape looks like a faceted curve. Collective."""
    for item in (item for item in declared if item.is_round):
        cells, mine, rims = item.facets.cells, tags[item.facets.index], _rims(item, held)
        for tag in sorted(set().union(*cells.comm.allgather(np.unique(mine).tolist()))):
            border = (facets_at(item.facets[mine == tag], 1) == 1) & ~rims
            if _gentle_turns(item, border) >= _LEAST:
                warn(
                    f"A tag's border on {item.name} is a polygon, as near {cells.locate(border)}. "
                    "Bounds and intervals are for that border, not for a smooth one. To certify "
                    "that, leave shapes out, or use read_model."
                )
                return
