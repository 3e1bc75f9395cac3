"""The facets of `infinite`, and the rays along which the domain goes on from them."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..._backend import Array, compat, parallel
from ..._simplex import Cells, Glued, Points, Simplices, describe, reference, skewed

# Planes that differ by less, in angle and as a share of the drawing's size, are one.
_SAME = 1e-9
_MOST_PLANES = 200
_WAY_OUT = "Draw a box or a ball around the model, and cut it only by flat sides and layers."


class Rim(NamedTuple):
    """The facets, on all ranks and in an order that no partition changes.

    A *wall* is a ridge at which a side or an interface meets them. The walls part them into
    *patches*. Patches that touch, also across a seam, form an *end*.
    """

    x: Array  # The vertices, (v, 3).
    nodes: Array  # Their global numbers in the mesh.
    rays: Array  # The way of each vertex from the drawing's core, (v, 3).
    facets: Array  # Their vertices, in the order that makes the normal point out, (f, dim).
    walls: Array  # Their vertices, (w, dim − 1).
    is_free: Array  # Flags the vertices that may merge with others.
    parts: Array  # The patch of each facet, and then a further number for each chain of walls.
    places: Array  # The global position of each facet, and of one that meets each wall.
    ends: Array  # The end of each part.
    gap: float  # The least distance between parallel planes.


def rows_in(table: Array, rows: Array) -> Array:
    """Return a row of a table that has the same entries as each of some others, or −1."""
    numbers = np.unique(np.sort(np.vstack([table, rows])), axis=0, return_inverse=True)[1].ravel()
    found = np.full(len(numbers), -1)
    found[numbers[: len(table)]] = np.arange(len(table))
    return found[numbers[len(table) :]]


def ridges_of(facets: Array) -> Array:
    """Return the vertices of all ridges, facet by facet."""
    width = facets.shape[1]
    return facets[:, list(combinations(range(width), width - 1))].reshape(-1, width - 1)


def _components(count: int, item: Array, link: Array) -> Array:
    """Return a number for each of some items, which those with a common `link` share."""
    matrix = scipy.sparse.csr_array((link + 1, (item, link)), (count, link.max(initial=0) + 1))
    return scipy.sparse.csgraph.connected_components(matrix @ matrix.T)[1]


def nodes_of(cells: Cells) -> Array:
    """Return the global numbers of the owned cells' sorted vertices, as the geometry has them."""
    numbers = parallel.global_indices(cells.straight.geometry.index_map())
    local = compat.geometry_nodes(cells.straight)[: cells.count]
    return numbers[np.take_along_axis(local, cells.order, 1)]


def _gathered(on: Simplices, *more: Array) -> list[Array]:
    """Return all ranks' vertices, nodes, places and outward normals of some facets. Collective."""
    cells, corners = on.cells, (on.cell[:, None], on.corners)
    places = (cells.index_map.local_range[0] + on.cell) * (cells.dim + 1) + on.facet
    own = cells.x[corners], nodes_of(cells)[corners], places, -on.normals @ cells.frame.T, *more
    arrays = [np.concatenate(parts) for parts in zip(*cells.comm.allgather(own), strict=True)]
    order = np.lexsort([*arrays[3].T, *arrays[0].reshape(-1, 3 * cells.dim).T[::-1]])
    return [array[order] for array in arrays]


def _is_curved(on: Simplices) -> Array:
    cells = on.cells
    if cells.curving is None:
        return np.zeros(len(on), bool)
    moves = cells.curving.on(on.cell).at(Points(on, reference.nodes(on.dim, 3)).in_cell)
    heights = np.abs(np.einsum("niq,ni->nq", moves, on.normals)).max(axis=1)
    return heights > _SAME * cells.diameter[on.cell]


def _planes(x: Array, normals: Array, size: float) -> tuple[Array, Array, Array]:
    """Return the distinct planes through some points, and which of them each point has."""
    which, units, heights = np.full(len(x), -1), list[Array](), list[float]()
    while (which < 0).any() and len(units) < _MOST_PLANES:
        first = np.argmax(which < 0)
        unit = np.where(np.abs(normals[first]) > 1e-12, normals[first], 0)
        unit = next((u for u in units if np.abs(np.cross(u, unit)).max() < _SAME), unit)
        is_parallel = np.abs(np.cross(normals, unit := unit / np.linalg.norm(unit))).max(1) < _SAME
        which[is_parallel & (np.abs((x - x[first]) @ unit) < _SAME * size)] = len(units)
        units, heights = [*units, unit], [*heights, x[first] @ unit]
    return np.reshape(units, (-1, 3)), np.array(heights), which


def _rays(x: Array, units: Array, heights: Array, cells: Cells) -> tuple[Array | None, float]:
    """Return the ways to some points from a core that all planes touch, and the `gap`.

    The core is a point, but spans the planes that are parallel. There may be none.
    """
    centre, cosines = (cells.low + cells.high) / 2, np.abs(units @ units.T)
    is_parallel = np.linalg.norm(np.cross(units[:, None], units), axis=2) < _SAME
    is_single, gap = is_parallel.sum(axis=1) == 1, np.inf
    own, levels = units[is_single], heights[is_single]
    centre = centre + np.linalg.lstsq(own, levels - own @ centre, _SAME)[0]
    if (np.abs(own @ centre - levels) > _SAME * cells.extent).any():
        return None, gap
    rays = x - centre
    for first in np.unique(is_parallel[~is_single].argmax(axis=1)) if len(units) else ():
        unit, levels = units[first], np.sort(heights[is_parallel[first]])
        if (cosines[first, ~is_parallel[first]] > _SAME).any():
            return None, gap
        rays -= np.outer(rays @ unit, unit)
        rays += np.outer(x @ unit - (x @ unit).clip(levels[0], levels[-1]), unit)
        gap = min(gap, np.diff(levels).min())
    return rays, gap


def heights_of(x: Array, rays: Array, frame: Array) -> Array:
    """Return how far some rays, (f, ·, 3), rise above facets, (f, dim, 3), times a measure."""
    edges = (x[:, 1:] - x[:, :1]) @ frame
    normals = np.cross(edges[:, 0], edges[:, 1]) if x.shape[1] == 3 else edges[:, 0, ::-1] * [1, -1]
    return (rays @ frame @ normals[..., None])[..., 0]


def rim_of(cells: Cells, flags: Array, is_wall: Array) -> Rim:
    """Return the rim of some facets, which others that are sides or interfaces meet. Collective."""
    periods, (vertices, vertex_map) = np.zeros((*flags.shape, 3)), cells.entities(0)
    if isinstance(cells, Glued):
        periods = np.vstack([np.zeros(3), cells.periods])[np.abs(cells.seams)]
    d, on = cells.dim, Simplices.of_facets(cells := cells.plain, flags)
    glued = parallel.global_indices(vertex_map)[vertices[on.cell[:, None], on.corners]]
    corners, nodes, places, normals, glued = _gathered(on, glued)
    nodes, first, facets = np.unique(nodes, return_index=True, return_inverse=True)
    order = np.lexsort([first, *skewed(corners.reshape(-1, 3)[first]).T[::-1]])
    x, nodes, facets = corners.reshape(-1, 3)[first[order]], nodes[order], order.argsort()[facets]
    facets = facets.reshape(-1, d)
    is_turned = heights_of(corners, normals[:, None], cells.frame)[:, 0] < 0
    facets[is_turned] = facets[is_turned, ::-1]

    def refuse(vertices: Array, text: str) -> None:
        if vertices.size:
            place = describe(x[vertices[0]].reshape(-1, 3).mean(axis=0)[: cells.mesh.geometry.dim])
            raise ValueError(f"infinite cannot go on near {place}: {text}. {_WAY_OUT}")

    is_near = on.onto_vertices(1) > 0
    is_near = is_near.sum(axis=1, keepdims=True) - is_near >= d - 1
    beside = Simplices.of_facets(cells, is_wall & is_near & ~flags)
    traits = _is_curved(beside), periods[beside.index]
    _, others, origins, slopes, is_curved, periods = _gathered(beside, *traits)
    ridges, others = ridges_of(facets), rows_in(nodes[:, None], others.reshape(-1, 1))
    ridge, met = rows_in(ridges, ridges), rows_in(ridges, ridges_of(others.reshape(-1, d)))
    facet, met = np.flatnonzero(met >= 0) // d, met[met >= 0]
    refuse(ridges[met[is_curved[facet]]], "a curved side or interface meets it")
    units, heights, plane = _planes(x[ridges[met, 0]], slopes[facet], cells.extent)
    walls, first, which = np.unique(met, return_index=True, return_inverse=True)
    refuse(
        ridges[met[plane != plane[first][which]]],
        "two sides or interfaces meet on it, or it leaves out a conductor that ends there",
    )
    is_inner, walls, plane = ~np.isin(ridge, walls), ridges[walls], plane[first]
    periods, is_glued = periods[facet[first]], np.zeros(len(units) + 1, bool)
    is_glued[plane] = periods.any(axis=1)
    seams, own = units[is_glued[:-1]], ~is_glued[:-1]
    rays, gap = _rays(x, units[own], heights[own], cells) if (plane >= 0).all() else (None, 0)
    if rays is None:
        text = "the sides and interfaces that meet it must have a common point, or be parallel"
        refuse(walls, text + " and at right angles to the others")
    assert rays is not None
    # A side and its translate go on alike, and so with as many facets.
    periods = np.unique(periods[periods.any(axis=1)], axis=0)
    rays -= rays @ seams.T @ np.linalg.pinv(periods @ seams.T, _SAME) @ periods
    gap = np.linalg.norm(periods, axis=1).min(initial=gap)
    for number, unit in enumerate(units):
        own = np.unique(walls[plane == number])
        rays[own] -= np.outer(rays[own] @ unit, unit)
    sizes = heights_of(corners := x[facets], rays[facets], cells.frame)
    sizes /= np.abs(heights_of(corners, normals[:, None], cells.frame))
    refuse(facets[sizes.min(axis=1) < 1e-6 * cells.extent], "its facets there do not face outward")

    counts = np.bincount(walls.ravel(), minlength=len(x))
    refuse(np.flatnonzero(counts * (d == 3) == 1), "a sheet meets it, whose edge would go on")
    kinds = np.unique(np.c_[walls.ravel(), plane.repeat(d - 1)], axis=0)[:, 0]
    is_free = (counts == 0) | (counts == 2) & (np.bincount(kinds, minlength=len(x)) == 1)
    wall, corner = np.nonzero(is_free[walls])
    chains, owner = _components(len(walls), wall, walls[wall, corner]), np.arange(ridge.size) // d
    patches = _components(len(facets), owner[is_inner], ridge[is_inner])
    parts, ends = np.append(patches, patches.max() + 1 + chains), np.zeros(2 * ridge.size, int)
    joined, touching = (
        _components(len(facets), owner, rows_in(links, links))
        for links in (ridges_of(glued), glued.reshape(-1, 1))
    )
    refuse(facets[joined != touching], "two parts of it touch in a point")
    ends[parts] = joined[np.append(owner[::d], met[first] // d)]
    is_free[walls[is_glued[plane]]] = False
    places = np.append(places, origins[facet[first]])
    return Rim(x, nodes, rays, facets, walls, is_free, parts, places, ends[: parts.max() + 1], gap)
