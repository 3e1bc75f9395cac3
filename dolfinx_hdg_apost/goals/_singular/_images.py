"""The copies of a point that lies on periodic sides."""

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Cells, Simplices, reference
from ._place import Place, place_of


def images_of(place: Place, cells: Cells, steps: Array) -> tuple[list[Place], list[float]]:
    """Return a point with its copies, and by how much u is higher at each. Collective.

    The place is in the plain cells, and the `steps` are those of a `Rise` on the glued ones.
    """
    plain, corners = cells.plain, reference.entities(cells.dim, cells.dim - 1)
    numbers = parallel.global_indices(plain.entities(0)[1])[plain.entities(0)[0]]
    beyond = cells.across(numbers[:, corners]).astype(np.int64)
    places, rises = [place], [0.0]
    known = [_names(numbers[place.on.cell], place.local, plain)]
    for own, rise in zip(places, rises, strict=True):
        on = Simplices.of_facets(plain, own.facets & plain.boundary & ~cells.boundary)
        local = own.local[np.searchsorted(own.on.cell, on.cell)[:, None], on.corners]
        found = cells.comm.allgather(np.c_[beyond[on.index], local, steps[on.index]])
        for row in np.vstack(found):
            vertices, weights = row[:-1].reshape(2, -1)[:, row[cells.dim : -1] > 0]
            if (name := set(vertices.astype(int).tolist())) not in known:
                known.append(name)
                places.append(place_of(plain, vertices, weights))
                rises.append(rise - row[-1])
    return places, rises


def _names(numbers: Array, local: Array, cells: Cells) -> set[int]:
    return set().union(*cells.comm.allgather(numbers[local > 0].tolist()))
