"""The flux through Dirichlet facets that touch others in 2D, whose adjoint jumps there."""

import functools
from dataclasses import replace

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Points
from ..data import Node, Table, dot, terminal
from ..problem import DiscreteData, Loads
from ._functional import Functional, Known
from ._singular import Parts, Sectors, place_of

# Each junction has a singular function of its own, so their number is limited.
_MOST = 64


def _junctions(data: DiscreteData, flags: Array) -> Array:
    """Return the global numbers of the vertices with Dirichlet facets of both kinds. Collective."""
    cells, on = data.cells, data.dirichlet
    vertices, vertex_map = cells.entities(0)
    kinds = np.eye(2)[flags[on.index].astype(int), None].repeat(cells.dim, axis=1)
    counts = parallel.assemble(vertex_map, vertices[on.cell[:, None], on.corners], kinds)
    mine = np.flatnonzero(counts[: vertex_map.size_local].all(axis=1))[: _MOST + 1]
    return np.concatenate(cells.comm.allgather(mine + vertex_map.local_range[0]))


def _level(data: DiscreteData, singular: Sectors) -> float:
    """Return g at the junction. Collective."""
    cells, place = data.cells, singular.place
    on = data.dirichlet[place.facets[data.dirichlet.index]]
    local = place.local[np.searchsorted(place.on.cell, on.cell)[:, None], on.corners]
    with collective(cells.comm):
        values = data.fields.dirichlet.evaluate(Points(on, local[:, None]))[:, 0]
    return float(np.concatenate(cells.comm.allgather(values)).min())


def with_junctions(plain: Functional, known: Known) -> Functional:
    """Take an angle function out of the adjoint of a flux, at each junction. Collective."""
    data, cells, flags = known.data, known.data.cells, plain.flags(known.data)
    numbers = _junctions(data, flags) if cells.dim == 2 else np.zeros(0)
    if not 0 < len(numbers) <= _MOST:
        return plain
    singulars = [
        Sectors(data, place_of(cells, number[None], np.ones(1)), flags) for number in numbers
    ]
    if not all(singular.is_found for singular in singulars):
        return plain
    parts = [Parts(singular, data, known.accuracy) for singular in singulars]
    offset = np.zeros((2, cells.count)) if plain.offset is None else plain.offset.copy()
    for singular, part in zip(singulars, parts, strict=True):
        level, touching = _level(data, singular), singular.place.on.cell
        offset += part.crossing(singular.crossing, singular.offset, level) + part.offset() * [
            [-1],
            [1],
        ]
        offset[0, touching] -= level * singular.escape / cells.comm.allreduce(len(touching))

    def loads(adjoint: DiscreteData) -> Loads:
        own = [plain.loads(adjoint)] if plain.loads else []
        return functools.reduce(Loads.plus, [part.loads(adjoint) for part in parts] + own)

    def boundary(z: Node) -> Node:
        traces = [terminal(Table(singular.trace)) for singular in singulars]
        return z - dot(traces, [terminal(singular.linear, 1) for singular in singulars])

    return replace(
        plain,
        loads=loads,
        boundary=boundary,
        junctions=np.any([singular.place.facets for singular in singulars], axis=0),
        offset=offset,
        assumptions=(*plain.assumptions, *(text for part in parts for text in part.assumptions())),
    )
