"""Puts vertices of a mesh of triangles on the knots of its splines."""

from typing import NamedTuple

import numpy as np

from .._backend import Array
from ..shapes import Parametric

# A vertex moves to a knot that is within this share of its edges. Others split their edge.
_NEAR = 0.3


class Triangles(NamedTuple):
    """A mesh with the entity of each cell, and the edges of its curves with theirs."""

    x: Array
    cells: Array  # Three vertices and an entity, (n, 4).
    edges: Array  # Two vertices and an entity, (m, 3).


def _moved(mesh: Triangles, tag: int, curve: Parametric) -> None:
    """Move the vertices inside a curve to knots nearby, in place."""
    edges, knots = mesh.edges[mesh.edges[:, 2] == tag, :2], curve.breaks[0]
    ends = curve.ends(mesh.x[edges])
    room, own = np.full(len(mesh.x), np.inf), np.zeros(len(mesh.x))
    np.minimum.at(room, edges, _NEAR * np.ptp(ends, axis=1)[:, None])
    own[edges] = ends
    inner = np.flatnonzero(np.bincount(edges.ravel(), minlength=len(own)) == 2)
    inner = np.setdiff1d(inner, mesh.edges[mesh.edges[:, 2] != tag, :2])
    nearest = knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, own[inner])]
    is_near = np.abs(nearest - own[inner]) < room[inner]
    mesh.x[inner[is_near]] = curve.at(nearest[is_near, None])


def _split(mesh: Triangles, tag: int, curve: Parametric) -> Triangles | None:
    """Return the mesh with some edges split at a knot, or None if none crosses one."""
    rows, knots = np.flatnonzero(mesh.edges[:, 2] == tag), curve.breaks[0]
    low, high = np.sort(curve.ends(mesh.x[mesh.edges[rows, :2]])).T
    margin = 1e-10 * (high - low)
    first, last = np.searchsorted(knots, low + margin), np.searchsorted(knots, high - margin)
    if not len(rows := rows[crosses := first < last]):
        return None
    keys, (x, cells, edges) = np.sort(mesh.edges[rows, :2]) @ [len(mesh.x), 1], mesh
    sides = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]]) @ [len(x), 1]
    # A cell takes one split at a time.
    cell, side = np.nonzero(np.isin(sides, keys))
    is_kept = ~np.isin(keys, sides[cell, side][1:][np.diff(cell) == 0])
    is_kept[np.argmax(is_kept)] = True
    rows, keys, middle = rows[is_kept], keys[is_kept], ((first + last) // 2)[crosses][is_kept]
    cell, side = np.nonzero(np.isin(sides, keys))
    new = len(x) + np.argsort(keys)[np.searchsorted(np.sort(keys), sides[cell, side])]
    twins, halves = cells[cell], edges[rows]
    cells[cell, (side + 1) % 3] = twins[np.arange(len(cell)), (side + 2) % 3] = new
    edges[rows, 0] = halves[:, 1] = len(x) + np.arange(len(rows))
    return Triangles(
        *map(np.vstack, zip(mesh, (curve.at(knots[middle, None]), twins, halves), strict=True))
    )


def on_knots(mesh: Triangles, curves: dict[int, Parametric]) -> Triangles:
    """Return a mesh none of whose edges crosses a knot of its curve."""
    for tag, curve in curves.items():
        _moved(mesh, tag, curve)
        while finer := _split(mesh, tag, curve):
            mesh = finer
    return mesh
