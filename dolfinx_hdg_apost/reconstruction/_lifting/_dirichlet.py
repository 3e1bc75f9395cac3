"""Nonzero Dirichlet data: the boundary values of u*, and the extension w of g − u*."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, collective, parallel
from ..._simplex import Numbering, Points, Simplices, reference
from ...data import Field, boundary
from ...equation import Mass, Operator
from ._cones import Profiles, create_cones, measure_profiles
from ._continuity import Continuity

# Differences in g below this share of the solution's size are round-off, not jumps.
_NOISE = 1e-12


class Lifting(NamedTuple):
    """The extension w of g − u* from the Dirichlet boundary. Energies are in the metric of ā."""

    projection: Array  # Π∇w, whitened, (n, dim, modes). It is empty if w = 0.
    remainder: Array  # The energy of ∇w − Π∇w, (n,).
    energy: Array  # The energy of ∇w, (n,).
    error: Array  # The energy of the error of differentiating and integrating g, (n,).
    in_masses: dict[str, Array | float]  # The norm of w in each mass, on each cell.
    # How far u* may be from g at the nodes of each cell, by round-off or by a jump, (n,).
    disagreement: Array
    continuity: Continuity  # The findings on g on each Dirichlet facet.


def _edges(facets: Simplices) -> tuple[Simplices, Array]:
    """Return the three edges of each facet in 3D, and their numbers in the cell."""
    ends = reference.entities(3, 1)
    within = np.array([np.flatnonzero((ends != f).all(axis=1)) for f in range(4)])
    cell, facet = facets.index
    edge = within[facet].ravel()
    return Simplices(facets.cells, cell.repeat(3), facet.repeat(3), ends[edge]), edge


def _norm_in(mass: Mass, sizes: Array, profiles: Profiles | None, p: int) -> Array | float:
    """Return the norm of w in a mass, on each cell.

    `sizes` are the L² norms of w in the cells. w reaches other facets only by the cones over edges,
    whose `profiles` have a row for each edge of the mesh.
    """
    if mass.on.facet is None and not mass.is_zero:
        return np.sqrt(mass.most) * sizes
    if mass.is_zero or profiles is None:
        return 0.0
    beside, which = _edges(mass.on)
    around = mass.on.cells.entities(1)[0][beside.cell, which].reshape(-1, 3)
    edges = Profiles(*(part[around] for part in profiles))
    along = np.einsum("neij,i,j->ne", edges.products, [1, -1], [1, -1]).clip(0) + 2 * edges.error
    squares = edges.square
    # e vanishes at both ends of an edge, so e² ≤ ‖e‖ ‖e'‖. The mean of t^(2m) is 1/(m + 1).
    height = np.sqrt(np.sqrt(squares) * np.sqrt(along))
    size = np.sqrt(mass.on.measure[:, None] * squares / (p + 2))
    weighed = np.abs(mass.mean[:, None]) * size + mass.deviation[:, None] * height
    norms = np.sqrt(weighed * size).sum(axis=1)
    return mass.on.norm_by_cell((norms + mass.opposite(norms)) / 2)


def _add(total: list[Array], cell: Array, cones: tuple, times: Array) -> None:
    np.add.at(total[0], cell, times[:, None, None] * cones[0])
    for target, energy in zip(total[1:], cones[1:], strict=True):
        np.add.at(target, cell, np.abs(times) * energy)


def _add_edges(
    operator: Operator, g: Field, continuity: Continuity, total: list[Array]
) -> Profiles:
    """Add the cones over edges to `total`, check g there, and return the edges' profiles.

    Collective. The cone over a facet holds the extensions of its three edges. So an edge that
    lies in j Dirichlet facets of a cell needs its own extension 1 − j times.
    """
    cells = operator.cells
    on, edge = _edges(operator.dirichlet)
    numbers, edge_map = cells.entities(1)

    def shared(values: Array) -> Array:
        """Return the mean over the Dirichlet facets at each edge of the mesh."""
        sums = parallel.assemble(edge_map, numbers[on.cell, edge], values)
        return (sums.T / np.maximum(counts, 1)).T

    counts = parallel.assemble(edge_map, numbers[on.cell, edge], np.ones(len(on)))
    continuity.compare_on_edges(on, lambda values: shared(values)[numbers[on.cell, edge]])
    leaves = boundary.with_derivatives(g, on, operator.degree, operator.hardness)
    continuity.examine(leaves)
    profiles = Profiles(*map(shared, measure_profiles(g, leaves, operator.degree)[0]))
    times = np.ones(numbers.shape)
    np.subtract.at(times, (on.cell, edge), 1)
    cell, edge = np.nonzero(times * counts[numbers])
    chosen = Profiles(*(part[numbers[cell, edge]] for part in profiles))
    cones = create_cones(cells, operator.metric, cell, reference.entities(3, 1)[edge], chosen)
    _add(total, cell, cones, times[cell, edge])
    return profiles


def impose_dirichlet(
    operator: Operator, data: tuple[Field, Array], numbering: Numbering, u: Array, size: float
) -> Lifting:
    """Give `u` the values of g at Dirichlet nodes, and return the rest's lifting. Collective.

    The `data` are g and a constant on each facet, which is added. Round-off is judged against
    `size`, which the solution's values reach.
    """
    cells, on, d, p = operator.cells, operator.dirichlet, operator.cells.dim, operator.degree
    on_facet, local = reference.facet_nodes(d, p)
    (cell, facet), (g, levels) = on.index, data
    with collective(cells.comm):
        values = g.evaluate(Points(on, local[facet])) + levels[:, None]
    index = numbering.index[cell[:, None], on_facet[facet]]
    counts = numbering.assemble(np.ones(index.shape), index)
    np.divide(numbering.assemble(values, index), counts, out=u, where=counts > 0)

    size = max(size, parallel.largest(cells.comm, np.abs(values)))
    level = parallel.mean(cells.comm, values[:, 0], on.measure)
    variation = parallel.largest(cells.comm, np.abs(values - level))
    noise = _NOISE * size + 32 * reference.EPS * variation * np.abs(cells.low).max() / cells.extent
    noise += 2 * max((part.rounding for part in g.parts), default=0)
    continuity, gaps = Continuity(cells, g, noise), np.abs(values - u[index])
    continuity.compare(Points(on, local[facet]), gaps)
    errors = np.array([part.rounding for part in g.parts])[g.choice[on.index]]
    errors, edges = errors + gaps.max(axis=1), None
    modes = np.zeros((cells.count, d, reference.size(d, p)) if g.degree > p else 0)
    extension = [modes, *np.zeros((4, cells.count))]
    if g.degree > p:
        continuity.examine(leaves := boundary.with_derivatives(g, on, p, operator.hardness))
        profiles, rounded = measure_profiles(g, leaves, p)
        cones = create_cones(
            cells, operator.metric, cell, reference.entities(d, d - 1)[facet], profiles
        )
        _add(extension, cell, cones, np.ones(len(on)))
        errors += rounded
        if d == 3:
            edges = _add_edges(operator, g, continuity, extension)
    disagreement = np.zeros(cells.count)
    np.maximum.at(disagreement, cell, errors)
    projected, remainder, energy, error, sizes = extension
    in_masses = {mass.name: _norm_in(mass, sizes, edges, p) for mass in operator.masses}
    return Lifting(projected, remainder, energy, error, in_masses, disagreement, continuity)
