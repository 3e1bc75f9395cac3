"""The edges at which a shape or one of its tags ends, in 3D.

The map takes an edge straight out from the centre or the axis. That is the true border only if the
border runs straight along the shape, as a great circle does.
"""

from collections.abc import Sequence

import numpy as np

from .._backend import Array, parallel, warn
from .._simplex import EPS, Cells, Simplices, reference
from ._declared import Declared, facets_at
from ._fit import in_frame

# A rim may miss its image by this share of the radius, as its vertices may miss the shape.
_OF_RADIUS = 1e-6
# A faceted curve turns by an angle between these two, at so many vertices or more.
_FLAT, _CORNER, _LEAST = 1e-4, np.radians(80), 3


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _rims(item: Declared, held: Array) -> Array:
    """Flag the edges of a shape at which other facets of the model start. Collective."""
    others = held.copy()
    others[item.facets.index] = False
    return item.entities(1) & (facets_at(Simplices.of_facets(item.facets.cells, others), 1) > 0)


def check_rims(cells: Cells, declared: Sequence[Declared], held: Array) -> None:
    """Refuse to pull the mesh's own curved facets sideways along a shape. Collective."""
    if cells.curving is None:
        return
    ends = reference.entities(3, 1)
    for item in declared:
        cell, edge = np.nonzero(_rims(item, held))
        x = in_frame(cells, cells.x[cell[:, None], ends[edge]])
        sideways = _unit(np.cross(x[:, 1] - x[:, 0], item.surface.arms(x.mean(axis=1))))
        own = cells.curving.on(cell).at(np.eye(4)[ends[edge]].mean(axis=1, keepdims=True))
        gaps = np.abs(np.einsum("ni,ni->n", sideways, own[..., 0]))
        is_off = gaps > _OF_RADIUS * item.surface.radius + 8 * EPS * cells.reach[cell]
        if place := cells.locate(np.bincount(cell, is_off, cells.count) > 0):
            raise ValueError(
                f"{item.name} would deform the curved facets beside it near {place}. A sphere may "
                "end only on great circles, and a cylinder along or across its axis. Leave the "
                "shape out, so that the mesh's own cells are certified."
            )


def _gentle_turns(item: Declared, border: Array) -> int:
    """Count the vertices at which some edges turn a little within the shape. Collective."""
    cells, ends = item.facets.cells, reference.entities(3, 1)
    (edges, edge_map), (vertices, vertex_map) = cells.entities(1), cells.entities(0)
    cell, edge = np.nonzero(border)
    seen = parallel.assemble(edge_map, edges[cell, edge], np.ones(len(cell)))[edges[cell, edge]]
    x = in_frame(cells, cells.x[cell[:, None], ends[edge]])
    normals, along = _unit(item.surface.arms(x)), x[:, ::-1] - x
    along = _unit(along - normals * np.einsum("nei,nei->ne", normals, along)[..., None])
    terms = np.pad(along, [(0, 0), (0, 0), (0, 1)], constant_values=1) / seen[:, None, None]
    at = vertices[cell[:, None], ends[edge]].ravel()
    sums = parallel.assemble(vertex_map, at, terms.reshape(-1, 4))[: vertex_map.size_local]
    turns = 2 * np.arcsin((np.linalg.norm(sums[:, :3], axis=1) / 2).clip(0, 1))
    is_gentle = (sums[:, 3].round() == 2) & (turns > _FLAT) & (turns < _CORNER)
    return cells.comm.allreduce(int(is_gentle.sum()))


def warn_of_borders(declared: Sequence[Declared], held: Array, tags: Array) -> None:
    """Warn once if a tag's border within a shape looks like a faceted curve. Collective."""
    for item in declared:
        cells, mine, rims = item.facets.cells, tags[item.facets.index], _rims(item, held)
        for tag in sorted(set().union(*cells.comm.allgather(np.unique(mine).tolist()))):
            border = (facets_at(item.facets[mine == tag], 1) == 1) & ~rims
            if _gentle_turns(item, border) >= _LEAST:
                warn(
                    f"A tag's border on {item.name} is a polygon, as near {cells.locate(border)}. "
                    "Bounds and intervals are for that border, not for a smooth one. To certify "
                    "that, use axisymmetric=True, or a mesh of order 2 or 3 without this shape."
                )
                return
