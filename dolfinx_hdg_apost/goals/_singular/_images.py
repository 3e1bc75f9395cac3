"""The copies of a point that lies on periodic sides."""

import numpy as np

from ..._backend import parallel
from ..._simplex import Simplices, reference
from ...equation import Loads, Operator
from ._place import Place, place_of


def images_of(place: Place, operator: Operator, loads: Loads) -> tuple[list[Place], list[float]]:
    """Return a point and its copies, and by how much u is higher at each. Collective.

    One that is held comes first. If there are periodic sides, the place is in the plain cells.
    """
    cells, plain, places, rises = operator.cells.whole, operator.cells.plain, [place], [0.0]
    if cells is plain:
        return places, rises
    steps = loads.rise.steps if loads.rise else np.zeros(cells.facets.shape)
    numbers = parallel.global_indices(plain.entities(0)[1])[plain.entities(0)[0]]
    beyond = cells.across(numbers[:, reference.entities(cells.dim, cells.dim - 1)])
    known = [set().union(*cells.comm.allgather(numbers[place.on.cell][place.local > 0].tolist()))]
    for own, rise in zip(places, rises, strict=True):
        if cells.locate(operator.cells.cut & own.facets):
            raise ValueError(f"PointValue has the point {place}, on a contact. Move it aside.")
        on = Simplices.of_facets(plain, own.facets & plain.boundary & ~cells.boundary)
        local = own.local[np.searchsorted(own.on.cell, on.cell)[:, None], on.corners]
        for row in np.vstack(cells.comm.allgather(np.c_[beyond[on.index], local, steps[on.index]])):
            vertices, weights = row[:-1].reshape(2, -1)[:, row[cells.dim : -1] > 0]
            if (name := set(vertices.astype(int).tolist())) not in known:
                known.append(name)
                places.append(place_of(plain, vertices, weights))
                rises.append(rise - row[-1])
    order = np.argsort([not cells.locate(operator.fixed & one.facets) for one in places])
    return [places[i] for i in order], [rises[i] for i in order]
