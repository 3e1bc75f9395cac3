"""The closed form for circles, spheres and cylinders. docs/geometry.md derives it."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS, Bends, Cells, Points, Simplices, reference
from ._borders import keeps_rims
from ._declared import Declared, Quadric, in_frame, vertices_of

# A point within this share of the radius lies on a shape.
_ON_SHAPE = 1e-12
# Vertices at which shapes meet are projected onto each in turn, so many times at most.
_MOST_PROJECTIONS = 200


def _tolerance(cells: Cells, surface: Quadric) -> float:
    return _ON_SHAPE * surface.radius + 8 * EPS * cells.extent


def _vertex_moves(cells: Cells, declared: Sequence[Declared]) -> Array:
    """Return the moves that take the vertices onto their shapes, (n, dim + 1, dim). Collective."""
    moves, flags = np.zeros(cells.gradients.shape), [item.entities(0) for item in declared]
    for _ in range(_MOST_PROJECTIONS):
        has_moved = False
        for surface, on in zip((item.surface for item in declared), flags, strict=True):
            x = in_frame(cells, cells.x[on]) + moves[on]
            distance = surface.distance(x)
            distance *= np.abs(distance) > _tolerance(cells, surface) / 2
            moves[on] -= surface.arms(x) * (distance / (distance + surface.radius))[:, None]
            has_moved |= bool(distance.any())
        if cells.radii is not None:
            moves -= np.multiply.outer(moves @ cells.frame[0] * (cells.radii == 0), cells.frame[0])
        if not parallel.anywhere(cells.comm, has_moved):
            break
    return moves


def _own_offset(cells: Cells, edges: Array, facets: Array) -> Array:
    """Return the mesh's own displacement, without the part of some edges and facets."""
    d = cells.dim
    if cells.curving is None:
        return np.zeros((cells.count, d, d + 1))
    offset = cells.curving.on(np.arange(cells.count)).offset
    rows = np.flatnonzero(edges.any(axis=1))
    powers, table = reference.bernstein(d, reference.degree_of(d, offset.shape[2]))
    dropped = np.zeros((len(rows), len(powers)), bool)
    for dim, flags in ((1, edges), (d - 1, facets)):
        within = powers[:, reference.entities(d, dim)].sum(axis=2) == powers.sum(
            axis=1, keepdims=True
        )
        dropped |= flags[rows] @ within.T
    coefficients = offset[rows] @ table
    dropped = dropped[:, None] | (
        np.abs(coefficients) < _ON_SHAPE * cells.diameter[rows, None, None]
    )
    offset[rows] = (coefficients * ~dropped) @ np.linalg.inv(table)
    return offset


def _slots(cells: Cells, declared: Sequence[Declared], edges: list[Array]) -> list[tuple]:
    """Return each surface with its edges and the sign of its displacement. Collective."""
    slots = [(item, flags, 1) for item, flags in zip(declared, edges, strict=True)]
    if parallel.anywhere(cells.comm, np.sum(edges, axis=0) > 1):
        for (one, first, _), (two, second, _) in combinations(slots[:], 2):
            if parallel.anywhere(cells.comm, first & second):
                # Both shapes move their common rim, so one of the moves is taken back.
                slots.append((one if one.surface.axis.any() else two, first & second, -1))
    return slots


def _is_on_shapes(cells: Cells, declared: Sequence[Declared], bends: Bends) -> bool:
    """Return whether no shape's facets are moved off it by another. Collective."""
    local, misses = reference.rule(cells.dim - 1, 4)[0], False
    for on, surface in ((item.facets, item.surface) for item in declared):
        moves = bends.take(on.cell).at(Points(on, local).in_cell).swapaxes(1, 2)
        distance = np.abs(surface.distance(local @ vertices_of(on) + moves))
        misses |= bool((distance > 10 * _tolerance(cells, surface)).any())
    return not parallel.anywhere(cells.comm, misses)


def _keeps_planes(cells: Cells, bends: Bends, on: Simplices, slack: float) -> bool:
    """Return whether the flat ones among some facets stay flat. Collective."""
    on = on[bends.gaps[on.cell].any(axis=(1, 2))]
    local = Points(on, reference.rule(cells.dim - 1, 4)[0]).in_cell

    def leaves_plane(some: Bends) -> Array:
        heights = np.abs(np.einsum("ni,niq->nq", on.normals, some.at(local))).max(axis=1)
        return heights > slack + 1e-11 * cells.diameter[on.cell] + 8 * EPS * cells.reach[on.cell]

    bent = leaves_plane(bends.take(on.cell)._replace(offset=0 * bends.offset[on.cell]))
    if cells.curving is not None:
        bent &= ~leaves_plane(cells.curving.on(on.cell))
    return not parallel.anywhere(cells.comm, bent)


def bend(cells: Cells, declared: Sequence[Declared], held: Array) -> Bends | None:
    """Return the displacement of all owned cells, or None if some junction has none. Collective.

    The `held` facets, (n, dim + 1), keep their geometry unless they lie on a shape.
    """
    d, ends = cells.dim, reference.entities(cells.dim, 1)
    edges, facets = [item.entities(1) for item in declared], np.zeros(held.shape, bool)
    for item in declared:
        facets[item.facets.index] = True
    offset = _own_offset(cells, np.any(edges, axis=0), facets)
    moves = _vertex_moves(cells, declared)
    offset[..., : d + 1] += reference.from_nodes(moves.swapaxes(1, 2), d)
    slots, used = _slots(cells, declared, edges), np.zeros(cells.count, np.int64)
    most = int(parallel.largest(cells.comm, sum(flags.any(axis=1) for _, flags, _ in slots)))
    arms = np.zeros((cells.count, most, d, d + 1))
    gaps = np.zeros((cells.count, most, reference.size(d, 2)))
    for item, flags, sign in slots:
        name, surface, rows = item.name, item.surface, np.flatnonzero(flags.any(axis=1))
        y = surface.arms(in_frame(cells, cells.x[rows]) + moves[rows])
        middles = (
            np.square(y[:, ends[:, 1]] - y[:, ends[:, 0]]).sum(axis=2) / (2 * surface.radius) ** 2
        )
        middles *= flags[rows] & (middles > EPS)
        modes = reference.from_nodes(np.pad(middles, [(0, 0), (d + 1, 0)]), d)
        too_long = (
            np.bincount(
                rows,
                reference.evaluate(modes, reference.nodes(d, 6)).max(axis=1) > 0.9,
                cells.count,
            )
            > 0
        )
        if place := cells.locate(too_long):
            raise ValueError(
                f"The mesh is too coarse for {name} near {place}, where a cell spans nearly "
                "half of it. Use smaller cells there."
            )
        rows, y, modes = (array[middles.any(axis=1)] for array in (rows, y, modes))
        arms[rows, used[rows]] = sign * reference.from_nodes(y.swapaxes(1, 2), d)
        gaps[rows, used[rows]] = modes
        used[rows] += 1
    serves = _is_on_shapes(cells, declared, bends := Bends(offset, arms, gaps))
    if serves and d == 3:
        slack, others = 10 * parallel.largest(cells.comm, np.abs(moves)), held & ~facets
        serves = _keeps_planes(cells, bends, Simplices.of_facets(cells, others), slack)
        serves &= keeps_rims(cells, declared, held)
    return bends if serves else None
