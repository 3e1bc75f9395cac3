"""Nonzero Dirichlet data: the boundary values of u*, and the extension w of g − u*."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, collective, parallel
from ..._simplex import Numbering, Points, Simplices, reference
from ...data import boundary
from ...problem import DiscreteData
from ._cones import Cones, Profiles, create_cones, measure_profiles
from ._continuity import Continuity

# Differences in g below this share of the solution's size are round-off, not jumps.
_NOISE = 1e-12


class Lifting(NamedTuple):
    """The extension w of g − u* from the Dirichlet boundary."""

    cones: Cones  # ∇w on each cell. Its projection is empty if w = 0.
    on_robin: Array  # ‖c^(1/2) w‖ on each natural facet.
    # How far u* may be from g at the nodes of each cell, by round-off or by a jump, (n,).
    disagreement: Array
    continuity: Continuity  # What is known of g on each Dirichlet facet.


def _edges(facets: Simplices) -> tuple[Simplices, Array]:
    """Return the three edges of each facet in 3D, and their numbers in the cell."""
    ends = reference.entities(3, 1)
    within = np.array([np.flatnonzero((ends != f).all(axis=1)) for f in range(4)])
    cell, facet = facets.index
    edge = within[facet].ravel()
    return Simplices(facets.cells, cell.repeat(3), facet.repeat(3), ends[edge]), edge


def _robin_trace(data: DiscreteData, edges: Profiles) -> Array:
    """Return ‖c^(1/2) w‖ on each natural facet, from the profiles of its edges, (·, 3, ...)."""
    along = np.einsum("neij,i,j->ne", edges.products, [1, -1], [1, -1]).clip(0) + 2 * edges.error
    squares = edges.square
    # e vanishes at both ends of an edge, so e² ≤ ‖e‖ ‖e'‖. The mean of t^(2m) is 1/(m + 1).
    height = np.sqrt(np.sqrt(squares) * np.sqrt(along))
    size = np.sqrt(data.natural.measure[:, None] * squares / (data.degree + 2))
    mass = np.abs(data.robin.mean[:, None]) * size + data.robin.deviation[:, None] * height
    return np.sqrt(mass * size).sum(axis=1)


def _add(total: Cones, cell: Array, cones: Cones, times: Array) -> None:
    np.add.at(total.projection, cell, times[:, None, None] * cones.projection)
    for target, energy in zip(total[1:], cones[1:], strict=True):
        np.add.at(target, cell, np.abs(times) * energy)


def _add_edges(data: DiscreteData, continuity: Continuity, total: Cones) -> Array:
    """Add the cones over edges to `total`, check g there, and return their Robin norm.

    Collective. The cone over a facet holds the extensions of its three edges. So an edge that
    lies in j Dirichlet facets of a cell needs its own extension 1 − j times.
    """
    cells = data.cells
    on, edge = _edges(data.dirichlet)
    numbers, edge_map = cells.entities(1)

    def shared(values: Array) -> Array:
        """Return the mean over the Dirichlet facets at each edge of the mesh."""
        sums = parallel.assemble(edge_map, numbers[on.cell, edge], values)
        return (sums.T / np.maximum(counts, 1)).T

    counts = parallel.assemble(edge_map, numbers[on.cell, edge], np.ones(len(on)))
    continuity.compare_on_edges(on, lambda values: shared(values)[numbers[on.cell, edge]])
    leaves = boundary.with_derivatives(data.fields.dirichlet, on, data.degree, data.hardness)
    continuity.examine(leaves)
    profiles = measure_profiles(data, leaves)[0]
    profiles = Profiles(*map(shared, profiles))
    beside, which = _edges(data.natural)
    around = numbers[beside.cell, which].reshape(-1, 3)
    on_robin = _robin_trace(data, Profiles(*(part[around] for part in profiles)))
    times = np.ones(numbers.shape)
    np.subtract.at(times, (on.cell, edge), 1)
    cell, edge = np.nonzero(times * counts[numbers])
    chosen = Profiles(*(part[numbers[cell, edge]] for part in profiles))
    cones = create_cones(data, cell, reference.entities(3, 1)[edge], chosen)
    _add(total, cell, cones, times[cell, edge])
    return on_robin


def impose_dirichlet(data: DiscreteData, numbering: Numbering, u: Array, size: float) -> Lifting:
    """Give the nodal values `u` those of g, and return the lifting of the rest. Collective.

    Round-off is judged against `size`, which the solution's values reach.
    """
    cells, on, field = data.cells, data.dirichlet, data.fields.dirichlet
    d, p = cells.dim, data.degree
    nodes = reference.nodes(d, p)
    on_facet = np.array([np.flatnonzero(nodes[:, f] == 0) for f in range(d + 1)])
    local = nodes[on_facet[:, :, None], reference.entities(d, d - 1)[:, None]]
    cell, facet = on.index
    with collective(cells.comm):
        values = field.evaluate(Points(on, local[facet]))
    index = numbering.index[cell[:, None], on_facet[facet]]
    counts = numbering.assemble(np.ones(index.shape), index)
    np.divide(numbering.assemble(values, index), counts, out=u, where=counts > 0)

    size = max(size, parallel.largest(cells.comm, np.abs(values)))
    level = parallel.mean(cells.comm, values[:, 0], on.measure)
    variation = parallel.largest(cells.comm, np.abs(values - level))
    noise = _NOISE * size + 32 * reference.EPS * variation * np.abs(cells.low).max() / cells.extent
    noise += 2 * max((part.rounding for part in field.parts), default=0)
    continuity, gaps = Continuity(data, noise), np.abs(values - u[index])
    continuity.compare(Points(on, local[facet]), gaps)
    errors = np.array([part.rounding for part in field.parts])[field.choice[on.index]]
    errors, on_robin = errors + gaps.max(axis=1), np.zeros(len(data.natural))
    modes = np.zeros((cells.count, d, len(nodes)) if field.degree > p else 0)
    extension = Cones(modes, *np.zeros((4, cells.count)))
    if field.degree > p:
        continuity.examine(leaves := boundary.with_derivatives(field, on, p, data.hardness))
        profiles, rounded = measure_profiles(data, leaves)
        cones = create_cones(data, cell, reference.entities(d, d - 1)[facet], profiles)
        _add(extension, cell, cones, np.ones(len(on)))
        errors += rounded
        if d == 3:
            on_robin = _add_edges(data, continuity, extension)
    disagreement = np.zeros(cells.count)
    np.maximum.at(disagreement, cell, errors)
    return Lifting(extension, on_robin, disagreement, continuity)
