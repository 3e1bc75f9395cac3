"""Finds finely faceted circles, spheres and cylinders for which no shape was declared."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np

from .._backend import Array, parallel, warn
from .._simplex import Cells, Simplices, reference
from ._declared import misses
from ._fit import Quadric, vertices_of
from ._shapes import Shape, shapes_for

# Neighbouring facets of a round surface turn by an angle between these two.
_FLAT, _CORNER = 1e-4, np.radians(41)
# By dimension, a surface has so many facets at least. So many facets are tried as its seed.
_LEAST, _MOST_SEEDS = {2: 8, 3: 20}, 6


def _gently_bent(on: Simplices) -> Simplices:
    """Return the facets that turn by a small angle into a neighbour. Collective."""
    cells, normals, d = on.cells, on.normals, on.cells.dim
    numbers, index_map = cells.entities(d - 2)
    in_facet = (reference.entities(d, d - 2) != on.index[1][:, None, None]).all(axis=2)
    ridges = numbers[on.cell][in_facet]
    # An interior facet is seen from both sides, and the product does not tell them apart.
    products = np.einsum("ni,nj->nij", normals, normals).repeat(d, axis=0)
    means = parallel.assemble(index_map, ridges, products)[ridges]
    means /= np.einsum("nii->n", means)[:, None, None]
    sines = np.sqrt(2 * (1 - np.einsum("nij,nij->n", means, products)).clip(0)).reshape(-1, d)
    return on[((np.sin(_FLAT) < sines) & (sines < np.sin(_CORNER))).any(axis=1)]


def _around_seed(on: Simplices, tags: Array) -> Array:
    """Flag the facets that are like the first one in space, and near it. Collective."""
    cells, middles, normals = on.cells, vertices_of(on).mean(axis=1), on.normals
    sizes = np.linalg.norm(vertices_of(on) - middles[:, None], axis=2).max(axis=1)
    # The seed lies in general position, so that it is seldom at a corner.
    keys = np.sin(middles @ np.array([37.1, 59.3, 83.7])[: cells.dim] / cells.extent)
    seed = keys == cells.comm.allreduce(keys.min(initial=2), MPI.MIN)
    middle, normal, size, tag = (cells.first(a, seed) for a in (middles, normals, sizes, tags))
    offsets = middles - middle
    near = (np.linalg.norm(offsets, axis=1) < 4.5 * size) & (tags == tag)
    # A facet of another layer lies across the seed's plane, and turns too little for its place.
    heights, sines = np.abs(offsets @ normal), np.sqrt(1 - np.square(normals @ normal).clip(0, 1))
    return (
        near
        & (sines < 0.9)
        & (
            heights
            <= (0.8 * sines + 0.01) * np.linalg.norm(offsets, axis=1) + 0.3 * size * (cells.dim - 2)
        )
    )


def _surface(on: Simplices, near: Array) -> tuple[Shape, Quadric, Array] | None:
    """Return the shape of some facets, and flag all that lie on it. Collective."""
    for kind in shapes_for(on.cells.dim):
        if (surface := kind().fit(on[near])) is not None:
            flags = misses(on, surface) == 0
            outward = surface.arms(vertices_of(on).mean(axis=1)) / surface.radius
            flags &= np.abs(np.einsum("ni,ni->n", outward, on.normals)) > 0.8
            sides = np.where(on.cells.boundary[on.index], 1, 0.5)
            if parallel.total(on.cells.comm, sides[flags]) >= _LEAST[on.cells.dim]:
                return kind(), surface, flags
    return None


def warn_of_facets(cells: Cells, flags: Array, tags: Array, keys: Mapping[int, str | None]) -> None:
    """Warn once if some of the flagged straight facets look like a shape. Collective.

    `keys` has the text for each tag that has a name, and None for the one that is no tag.
    """
    comm, on = cells.comm, Simplices.of_facets(cells, flags)
    waves = np.abs(on.normals @ np.array([0.31, 0.59, 0.74])[: cells.dim])
    if len(set().union(*comm.allgather(np.unique(waves.round(5))[:5].tolist()))) < 5:
        return
    on, found, untold = _gently_bent(on), dict[int, str](), ""
    for _ in range(_MOST_SEEDS):
        while comm.allreduce(len(on)) >= _LEAST[cells.dim] and len(found) < 12:
            near = _around_seed(on, mine := tags[on.index])
            if (shape := _surface(on, near)) is None:
                on = on[~near]
                break
            kind, surface, lying = shape
            untold = untold or kind.written(cells, surface)
            found |= dict.fromkeys(
                set().union(*comm.allgather(np.unique(mine[lying]).tolist())), type(kind).__name__
            )
            on = on[~(lying | near)]
    if not untold:
        return
    texts = {tag: keys.get(tag, str(tag)) for tag in sorted(found)}
    pairs = ", ".join(f"{text or 'tag'}: hdg.{found[tag]}()" for tag, text in texts.items())
    warn(
        f"mesh has flat facets that follow {untold}. Bounds and intervals are for that "
        f"{'polygon' if cells.dim == 2 else 'polyhedron'}, not for the round shape. To certify "
        f"that, {'tag its facets and ' * (None in texts.values())}pass shapes={{{pairs}}}. If the "
        "facets are meant, pass shapes={}."
    )
