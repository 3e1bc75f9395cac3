"""The curves in which the faces of a solid meet, and the locus of each edge."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._backend import Array, parallel
from .._simplex import EPS, Cells, Points, Simplices, reference
from ._declared import Drawing, Face, parts_of
from ._loci import Algebraic, Intersection, Locus, cylinder, lengths, line, plane, unit

# Two surfaces define their curve well if the sine of their angle is above this.
_CROSSING = 0.05
# An edge lies on no curve from which its ends are further than this share of its length.
_NEAR = 1e-3
# A facet is flat if it leaves its plane by less than this share of its cell.
_FLAT = 1e-9
_ALONG = np.array([[1, 0], [0, 1], [0.5, 0.5], [0.8, 0.2], [0.2, 0.8]])


class Junction(NamedTuple):
    """The edges of all ranks at which the same faces meet."""

    faces: tuple[int, ...]
    edges: Array  # Their global numbers.
    vertices: Array  # Those of their ends, (n, 2).
    ends: Array  # Their true ends, from an origin, (n, 2, 3).
    normals: Array  # That of a flat facet at each, or zero, (n, 3).
    is_level: Array  # Flags those at which all facets lie in one plane.


def flat_facets(on: Simplices) -> Array:
    """Flag the facets that the map leaves in their planes."""
    if on.cells.curving is None:
        return np.ones(len(on), bool)
    moves = on.cells.curving.on(on.cell).at(Points(on, reference.rule(on.dim, 4)[0]).in_cell)
    heights = np.ptp(np.einsum("ni,niq->nq", on.normals, moves), axis=1)
    return heights <= _FLAT * on.cells.diameter[on.cell] + 8 * EPS * on.cells.reach[on.cell]


def junctions_of(cells: Cells, faces: Array, drawing: Drawing, origin: Array) -> list[Junction]:
    """Return the junctions of the drawing's faces. Collective.

    `faces` has the number of each facet's face, or −1 if it is no part of the model.
    """
    on, (numbers, edge_map) = Simplices.of_facets(cells, faces >= 0), cells.entities(1)
    (rows, local, shares), face = parts_of(on, 1), faces[on.index]
    edges, is_drawn = numbers[on.cell[rows], local], np.isin(face, list(drawing))
    terms = np.c_[np.ones(len(on)), face, face**2, is_drawn][rows] * shares[:, None]
    count, first, second, drawn = parallel.assemble(edge_map, edges, terms)[edges].T
    kept = (drawn > 0) & ((count < 2) | (count * second != first**2))
    is_plain = ~np.isin(face, [number for number, item in drawing.items() if item.locus])
    normals = on.normals * (is_plain & flat_facets(on))[:, None]
    rows, corners = rows[kept], reference.entities(3, 1)[local[kept]]
    x = Points(Simplices(cells, on.cell[rows]), np.eye(4)[corners]).x.transpose(1, 2, 0) - origin
    vertices, vertex_map = cells.entities(0)
    ends = parallel.global_indices(vertex_map)[vertices[on.cell[rows, None], corners]]
    own = parallel.global_indices(edge_map)[edges[kept]], ends, x, normals[rows], face[rows]
    names, ends, x, normals, face = (np.concatenate(cells.comm.allgather(array)) for array in own)
    # In the order of their places, which no partition changes, and with a flat facet last.
    order = np.lexsort([*np.abs(normals).T, *x.reshape(-1, 6).astype(np.float32).T])
    meeting, groups = dict[int, list[int]](), dict[tuple[int, ...], list[int]]()
    for row in order.tolist():
        meeting.setdefault(names[row], []).append(row)
    is_level = np.zeros(len(names), bool)
    for at in meeting.values():
        groups.setdefault(tuple(sorted({*face[at].tolist()})), []).append(at[-1])
        is_level[at[-1]] = np.abs(normals[at] @ normals[at[-1]]).min() > 1 - 1e-9
    arrays = names, ends, x, normals, is_level
    return [Junction(key, *(array[at] for array in arrays)) for key, at in sorted(groups.items())]


def _surfaces(junction: Junction, drawing: Drawing) -> list[Locus]:
    found = (drawing[number].locus for number in junction.faces if number in drawing)
    return list(dict.fromkeys(filter(None, found)))


def _choice(junction: Junction, drawing: Drawing) -> tuple[list[Locus], Array]:
    """Return the curves that all faces share, and that of each edge or −1."""
    first, *others = (drawing.get(number, Face("")) for number in junction.faces)
    curves = [curve for curve in first.curves if all(curve in own.curves for own in others)]
    size = lengths(np.diff(junction.ends, axis=1))[:, 0]
    gaps = np.nan_to_num([c.distance(junction.ends).max(axis=1) / size for c in curves], nan=1)
    gaps = np.vstack([gaps.reshape(-1, len(size)), np.full(len(size), _NEAR)])
    # Both ends of an edge may also lie on a curve that is continued beyond its own.
    ways, known = np.full(gaps.shape, 1e300), dict(zip(first.curves, first.middles, strict=False))
    for row, curve in enumerate(curves):
        if curve in known:
            ways[row] = KDTree(known[curve]).query(junction.ends.mean(axis=1))[0]
    holds = gaps <= np.minimum(10 * gaps.min(axis=0) + 1e-9, _NEAR)
    best = np.where(holds, ways, np.inf).argmin(axis=0)
    return curves, np.where(best < len(curves), best, -1)


def _candidates(surfaces: Sequence[Algebraic], a: Array, b: Array) -> Iterator[Intersection]:
    """Yield curves for an edge. Surfaces that touch do so along a line, a circle or an ellipse."""
    yield line(a, b)
    for surface in surfaces:
        if (axis := surface.axis) is not None:
            arm = np.cross(a - surface.centre, axis)
            yield Intersection(plane(a, axis), cylinder(surface.centre, axis, float(lengths(arm))))
            yield Intersection(plane(a, arm), surface)
    pairs = [Intersection(*pair) for pair in combinations(surfaces, 2)]
    for pair in pairs:
        if pair.sines(np.array([a, b])).min() < _CROSSING:
            yield Intersection(plane(a, np.cross(b - a, pair.project((a + b) / 2) - a)), pair.one)
    yield from pairs


def _curves(junction: Junction, surfaces: list[Algebraic], rows: Array) -> Iterator[Locus]:
    """Yield curves that hold some edges of a junction."""
    ends, normals = junction.ends, junction.normals
    rows = rows if surfaces[1:] else rows[normals[rows].any(axis=1)]
    allowed = 10 * max(surface.distance(ends).max() for surface in surfaces)
    allowed += 1e-11 * np.abs(ends).max()
    sides = [unit(surface.equation(ends)[1]) for surface in surfaces] + [normals[:, None]]
    # The curve of an edge at which the surfaces touch may serve the others too.
    rows = rows[
        np.argsort(lengths(np.cross(sides[0], sides[1])).min(axis=1)[rows].round(3), kind="stable")
    ]
    while len(rows):
        (a, b), normal = ends[rows[0]], normals[rows[0]]
        for curve in _candidates(surfaces + [plane(a, normal)] * int(normal.any()), a, b):
            x = curve.project(_ALONG @ ends[rows])
            gaps = [surface.distance(x) for surface in surfaces]
            gaps.append(np.abs(np.einsum("nqi,ni->nq", x - ends[rows, :1], normals[rows])))
            holds = (np.max(gaps, axis=0) <= allowed) & (curve.sines(x) > _CROSSING)
            holds = holds.all(axis=1) & (lengths(x[:, :2] - ends[rows]) <= allowed).all(axis=1)
            if holds[0]:
                break
        holds[0] = True
        yield curve
        rows = rows[~holds]


@np.errstate(all="ignore")
def with_curves(drawing: Drawing, junctions: Sequence[Junction]) -> Drawing:
    """Return a drawing that has a curve for each edge at which exact surfaces meet."""
    result = dict(drawing)
    for junction in junctions:
        surfaces = _surfaces(junction, drawing)
        exact = [surface for surface in surfaces if isinstance(surface, Algebraic)]
        if surfaces and exact == surfaces:
            rows = np.flatnonzero(_choice(junction, drawing)[1] < 0)
            curves = tuple(_curves(junction, exact, rows)) if len(rows) else ()
            for number in junction.faces:
                face = result.get(number, Face(""))
                result[number] = face._replace(curves=face.curves + curves)
    return result


class Loci(NamedTuple):
    """What each edge and facet of the owned cells lies on."""

    items: list[Locus]
    names: list[str]  # That of a face of each.
    rows: Mapping[int, Array]  # By dimension, the position among the items for each entity, or −1.
    on_curves: Array  # Flags the edges that lie on a curve between faces.
    held: Array  # Flags the facets that are part of the model.


def loci_of(cells: Cells, faces: Array, drawing: Drawing, junctions: Sequence[Junction]) -> Loci:
    """Return the loci, for a drawing with a `locus` on each curved face. Collective."""
    known: dict[Locus, tuple[int, str]] = {}

    def row(locus: Locus, name: str) -> int:
        return known.setdefault(locus, (len(known), name))[0]

    table = np.full(max([faces.max(initial=0), *drawing]) + 2, -1)
    for number, face in drawing.items():
        table[number] = row(face.locus, face.name) if face.locus else -1
    on, (numbers, edge_map) = Simplices.of_facets(cells, table[faces] >= 0), cells.entities(1)
    rows, local, _ = parts_of(on, 1)
    terms = np.c_[table[faces][on.index], np.ones(len(on))][rows]
    sums, counts = parallel.assemble(edge_map, numbers[on.cell[rows], local], terms).T
    of_edge, on_curves = np.where(counts, sums // counts.clip(1), -1).astype(int), counts < 0
    names = parallel.global_indices(edge_map)
    order = np.argsort(names)
    for junction in junctions:
        (curves, choice), surfaces = _choice(junction, drawing), _surfaces(junction, drawing)
        title = min((drawing[n] for n in junction.faces if n in drawing), key=lambda f: not f.locus)
        other = row(surfaces[0], title.name) if surfaces else -1
        values = np.array(
            [other if c.is_straight else row(c, title.name) for c in curves] + [other]
        )
        first, last = (
            np.searchsorted(names, junction.edges, side, order) for side in ("left", "right")
        )
        at = order[first[mine := first < last]]
        of_edge[at], on_curves[at] = values[choice[mine]], choice[mine] >= 0
    by_dim = {1: of_edge[numbers]} | ({2: table[faces]} if cells.dim == 3 else {})
    return Loci(
        list(known), [name for _, name in known.values()], by_dim, on_curves[numbers], faces >= 0
    )
