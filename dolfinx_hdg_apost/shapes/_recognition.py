"""The drawing that a mesh stands for, as far as its facets tell."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._backend import Array, collective, parallel, warn
from .._simplex import Cells, Points, Simplices, describe, reference
from ._declared import Drawing, Face, facets_at, in_frame, parts_of
from ._faceted import FLAT, Facets, Search, graph_of, noise_of
from ._junctions import Junction, flat_facets, junctions_of
from ._loci import Intersection, Locus, plane
from ._shapes import Shape


class Hints(NamedTuple):
    """The words for some facets in messages, and what a mesh file tells besides its faces."""

    key: Callable[[Array], str]  # Takes flags, and returns a key for those facets. Collective.
    of_face: Callable[[int], str]  # Takes the number of a curve or a surface, or −1.
    corners: Array | None = None  # The ends of all curves, if they are known.


class Recognized(NamedTuple):
    """The shapes that some facets follow."""

    shapes: list[Shape]
    texts: list[str]  # Each as users would write it.
    choice: Array  # The shape of each facet, or −1, (n, dim + 1).
    unclear: list[int]  # The shapes that may be meant as polygons too.
    free_form: list[int]  # The drawn faces that are curved, and follow no shape.
    place: str  # Where other facets look like those of a smooth surface, or "".


def _flat_vertices(on: Simplices) -> Array:
    """Count each facet's vertices that have several facets in one plane around them. Collective."""
    (numbers, index_map), (rows, local, shares) = on.cells.entities(0), parts_of(on, 0)
    # An interior facet is seen from both sides, and the product does not tell them apart.
    products, index = (
        np.einsum("ni,nj->nij", on.normals, on.normals)[rows],
        numbers[on.cell[rows], local],
    )
    means = parallel.assemble(index_map, index, products)[index]
    squared_cosines = np.einsum("nij,nij->n", means, products) / np.einsum("nii->n", means)
    # A curve or a surface may end, as it does on the axis.
    is_inner = parallel.assemble(index_map, index, shares)[index] >= on.cells.dim
    flags = is_inner & (1 - squared_cosines < FLAT**2 / 32)
    return flags.reshape(len(on), on.dim + 1).sum(axis=1)


def _is_in_lattice(on: Simplices) -> Array:
    """Flag the interior facets that branch at all their ridges, as for DG0 data. Collective."""
    rows, local, _ = parts_of(on, on.dim - 1)
    branches = facets_at(on, on.dim - 1)[on.cell[rows], local] > 2
    return branches.reshape(len(on), on.dim + 1).all(axis=1) & ~on.cells.boundary[on.index]


def _candidates(on: Simplices, curves: Array) -> tuple[Simplices, Array]:
    """Return one side of each facet that may lie on a curved surface, and `is_side`. Collective."""
    cells, own = on.cells, curves[on.index]
    is_curved = ~flat_facets(on)
    waves = np.abs(on.normals @ np.array([0.31, 0.59, 0.74])[: cells.dim]).round(5)
    few = set().union(*cells.comm.allgather(np.unique(waves)[: cells.dim + 1].tolist()))
    if len(few) <= cells.dim and not parallel.anywhere(cells.comm, is_curved):
        return on[:0], is_curved[:0]
    count = int(parallel.largest(cells.comm, own + 1))
    least, most = np.ones(count + 1), np.zeros(count + 1)
    np.minimum.at(least, own, waves)
    np.maximum.at(most, own, waves)
    is_bent = (
        parallel.reduced(cells.comm, most, MPI.MAX)
        > parallel.reduced(cells.comm, least, MPI.MIN) + 2e-5
    )
    is_kept = ~_is_in_lattice(on) | (own >= 0)
    on, own, is_curved = on[is_kept], own[is_kept], is_curved[is_kept]
    flat = _flat_vertices(on)
    may_bend = is_curved | is_bent[own] & (flat == 0)
    flags = (may_bend | (flat < 2) & (cells.dim == 2)) & (cells.boundary | cells.leads)[on.index]
    return on[flags], ~may_bend[flags]


def _gathered(
    on: Simplices, is_side: Array, curves: Array, order: int
) -> tuple[Facets, Array] | None:
    """Return the facets of all ranks on rank 0, and the row of each rank's own. Collective."""
    cells, (numbers, vertex_map), d = on.cells, on.cells.entities(0), on.cells.dim
    assert on.corners is not None
    shares = np.arange(1, order)[:, None, None] / order
    ends = np.eye(d)[reference.entities(d - 1, 1)]
    local = np.vstack([np.eye(d), *((1 - shares) * ends[:, 0] + shares * ends[:, 1])])
    x = in_frame(cells, Points(on, local).x.transpose(1, 2, 0))
    vertices = parallel.global_indices(vertex_map)[numbers[on.cell[:, None], on.corners]]
    if not (parts := cells.comm.gather((vertices, x, ~flat_facets(on), curves[on.index], is_side))):
        return None
    arrays = [np.concatenate(part) for part in zip(*parts, strict=True)]
    rows = np.lexsort(arrays[1][:, :d].reshape(-1, d * d).T)
    vertices, x, is_curved, own, is_side = (array[rows] for array in arrays)
    noise = noise_of(x, np.abs(cells.low).max())
    return Facets(vertices, x, is_curved, own, noise, is_side), np.argsort(rows)


def recognize(cells: Cells, flags: Array, curves: Array, order: int) -> Recognized:
    """Return the shapes of the flagged facets, in a mesh of some order. Collective.

    `curves` has the number of each facet's curve or surface in the drawing, or −1.
    """
    comm, (on, is_side) = cells.comm, _candidates(Simplices.of_facets(cells, flags), curves)
    choice, starts = np.full(flags.shape, -1), np.cumsum(comm.allgather(len(on)))
    found, shares = Recognized([], [], np.zeros(0), [], [], ""), None
    if not starts[-1]:
        return found._replace(choice=choice)
    gathered = _gathered(on, is_side, curves, order)
    with collective(comm):
        if gathered:
            (facets, rows), gdim = gathered, cells.mesh.geometry.dim
            patches, numbers = (search := Search(facets)).patches, np.full(len(rows), -1)
            for number, patch in enumerate(patches):
                numbers[patch.rows] = number
            bent, bare = search.left()
            places = cells.low + facets.x[bare[:1], 0] @ cells.frame.T
            found, shares = (
                Recognized(
                    shapes=[patch.fitted.shape(cells.low, cells.frame) for patch in patches],
                    texts=[patch.fitted.written(cells.low, cells.frame, gdim) for patch in patches],
                    choice=found.choice,
                    unclear=[number for number, patch in enumerate(patches) if not patch.is_plain],
                    free_form=np.setdiff1d(facets.curves[bent], -1).tolist(),
                    place="".join(describe(place[:gdim]) for place in places),
                ),
                np.split(numbers[rows], starts[:-1]),
            )
    choice[on.index] = comm.scatter(shares)
    choice = np.maximum(choice, cells.across(choice + 1).astype(int) - 1)
    return comm.bcast(found)._replace(choice=choice)


def _chains(vertices: Array, is_cut: Array) -> Array:
    """Number the edges that are joined, but not at the flagged ones among their ends."""
    own = np.where(is_cut, -1 - np.arange(vertices.size).reshape(-1, 2), vertices)
    pairs = np.unique(own, return_inverse=True)[1]
    return connected_components(graph_of(pairs, int(pairs.max()) + 1))[1][pairs[:, 0]]


def _border_curves(
    junction: Junction, origin: Array, corners: Array | None, is_face: bool
) -> Iterator[Locus | str]:
    """Yield the circles and ellipses that some edges follow, and the places of other curves.

    `corners` are the ends of the drawing's curves, and `is_face` is whether they bound its face.
    """
    vertices, ends = junction.vertices, junction.ends
    chain, curves = _chains(vertices, vertices < 0), np.full(len(ends), -1)
    is_line = curves > 0
    if corners is not None:
        near = 1e-3 * np.linalg.norm(np.diff(ends, axis=1), axis=2)
        at_corner = KDTree(corners - origin).query(ends)[0] < near
        curves, is_line = _chains(vertices, at_corner), at_corner.all(axis=1)
    for rows in (np.flatnonzero(chain == number) for number in np.unique(chain)):
        x = ends[rows] - (middle := ends[rows].mean(axis=(0, 1)))
        _, sizes, axes = np.linalg.svd(np.vstack([*x, np.zeros(3)]), full_matrices=False)
        if sizes[1] < FLAT * sizes[0]:
            continue
        if sizes[2] < 1e-6 * sizes[0]:
            noise, flat = noise_of(x, np.abs(origin + middle).max()), x @ axes[:2].T
            search = Search(
                Facets(vertices[rows], flat, rows < 0, curves[rows], noise, is_line[rows])
            )
            for fitted, _, is_plain in search.patches:
                if not is_plain:
                    raise _unclear(
                        "a tag whose border follows", fitted.written(origin + middle, axes[:2].T, 3)
                    )
                oval = fitted.equation(axes[:2].T)
                yield Intersection(plane(np.zeros(3), axes[2]), oval).shifted(origin + middle)
            if not len(search.left()[not is_face]):
                continue
        yield describe(origin + ends[rows[0], 0])


def _unclear(what: str, text: str, way: str = "read the drawing by read_model") -> ValueError:
    return ValueError(
        f"mesh has {what} {text}, but so coarsely that a polygon may be meant. Pass shapes={{}} if "
        f"it is, and otherwise {way}."
    )


def _warn_of_polygon(place: str) -> None:
    warn(
        f"mesh seems to follow a smooth curve or surface near {place}, which is no known shape. "
        "Bounds and intervals are for its flat facets. To certify the drawing, give that itself "
        "to read_model. If the facets are meant, pass shapes={}."
    )


def _with_borders(
    cells: Cells, drawing: dict[int, Face], faces: Array, table: Array, hints: Hints
) -> None:
    """Add the curves between faces that lie on one surface. Collective.

    The `table` has the shape, the label and the number in the drawing of each face.
    """
    every = dict.fromkeys(range(len(table)), Face(""))
    for junction in junctions_of(cells, faces, every, cells.low):
        shapes, _, curves = table[list(junction.faces)].T
        if np.ptp(shapes) or (shapes[0] < 0 and not junction.is_level.any()):
            continue
        rows, is_drawn = junction.is_level | (shapes[0] >= 0), bool((curves >= 0).any())
        some = Junction(junction.faces, *(array[rows] for array in junction[1:]))
        for found in _border_curves(some, cells.low, hints.corners, is_drawn):
            if isinstance(found, str) and not is_drawn:
                _warn_of_polygon(found)
                continue
            for number in junction.faces:
                face = drawing.get(number, Face(hints.of_face(curves.max())))
                drawing[number] = (
                    face._replace(doubt=f"has a border near {found} that is no circle or ellipse")
                    if isinstance(found, str)
                    else face._replace(curves=(*face.curves, found))
                )


def drawing_of(
    cells: Cells, held: Array, labels: Array, curves: Array, order: int, hints: Hints
) -> tuple[Drawing, Array]:
    """Return the drawing that a mesh follows, and the number of each facet's face. Collective.

    Args:
        cells: The mesh.
        held: Flags the facets that are part of the model.
        labels: Whole numbers, which differ where the facets' tags do, and are 0 without one.
        curves: As for `recognize`.
        order: That of the user's mesh.
        hints: For messages and borders.
    """
    found = recognize(cells, held & ~cells.axis, curves, order)
    for number in found.unclear:
        key, kind = hints.key(found.choice == number), type(found.shapes[number]).__name__
        raise _unclear(
            "flat facets that follow", found.texts[number], f"shapes={{{key}: hdg.{kind}()}}"
        )
    if found.place:
        _warn_of_polygon(found.place)
    has_borders = cells.dim == 3 and parallel.anywhere(cells.comm, labels * held)
    faces, drawing = held - 1, dict[int, Face]()
    if not (found.shapes or found.free_form or has_borders):
        return drawing, faces
    rows, faces[held] = parallel.shared_rows(
        cells.comm, np.c_[found.choice[held], labels[held], curves[held]]
    )
    for number, (shape, _, curve) in enumerate(rows):
        if shape >= 0:
            drawing[number] = Face(
                hints.of_face(curve) or f"Shape {shape + 1}", found.shapes[shape]
            )
        elif curve in found.free_form:
            drawing[number] = Face(
                hints.of_face(curve), doubt="follows no known shape, and the file has only its mesh"
            )
    if has_borders and (order == 1 or parallel.anywhere(cells.comm, curves >= 0)):
        _with_borders(cells, drawing, faces, np.array(rows), hints)
    return drawing, faces


def warn_of_shapes(cells: Cells, flags: Array, hints: Hints) -> None:
    """Warn once if some of the flagged facets are flat, and follow a shape. Collective."""
    flags = flags.copy()
    flags[flags] = flat_facets(Simplices.of_facets(cells, flags))
    found = recognize(cells, flags, np.full(flags.shape, -1), 1)
    pairs = [
        f"{hints.key(found.choice == number)}: hdg.{type(shape).__name__}()"
        for number, shape in enumerate(found.shapes[:12])
    ]
    if pairs:
        warn(
            f"mesh has flat facets that follow {found.texts[0]}. Bounds and intervals are for "
            f"those, not for the round shape. To certify that, add {', '.join(pairs)} to shapes, "
            "or leave shapes out."
        )
