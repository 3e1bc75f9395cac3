"""Nonzero Dirichlet data: the boundary values of u*, and the energy that g − u* needs.

The error e = g − u* on a facet or an edge is extended into a cell as sᵐ e(μ), where s is the sum
of the barycentric coordinates λ of that facet or edge and μ = λ/s. docs/bound.md derives it.
"""

from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np

from .._numerics import adaptive, parallel, reference
from .._numerics.adaptive import Pieces, Sample
from .._numerics.parallel import Array, collective
from .._numerics.points import Points, Simplices
from ..solver._discretization import Discretization
from ._averaging import average
from ._natural import transfer_spread

# Differences in g below this share of the solution's size are round-off, not jumps.
_NOISE = 1e-12
# Where two facets are compared along their common edge, besides the nodes.
_EDGE_POINTS = np.array([[t, 1 - t] for t in (0.031, 0.173, 0.377, 0.541, 0.719, 0.947)])


class Boundary(NamedTuple):
    """What the Dirichlet data contribute, on each cell.

    Attributes:
        values: g at the Lagrange nodes, (n, nodes).
        known: Which nodes lie on the Dirichlet boundary, (n, nodes).
        spread: How far the facets around a node disagree on g, at most, (n,).
        extension: The energy of the extension of g − u*, for the coefficient ā, (n,).
        on_robin: ‖c^(1/2) w‖ for that extension w, on each natural facet.
        unresolved: Where g jumps or its derivative could not be integrated, (n,).
    """

    values: Array
    known: Array
    spread: Array
    extension: Array
    on_robin: Array
    unresolved: Array


@cache
def _stencil(dim: int, degree: int, rule_degree: int) -> Array:
    """Return the matrix from nodal values to the interpolant and its slopes at a rule's points."""
    table = reference.basis(degree, reference.rule(dim, rule_degree)[0]).T
    operators = np.concatenate([np.eye(len(table))[None], reference.derivative(dim, degree)])
    return np.hstack(list(reference.interpolator(dim, degree) @ operators @ table))


def _cone_means(data: Discretization, on: Simplices, noise: float) -> tuple[Array, Array, Array]:
    """Return the means of G_i G_j and of e², and where they failed. Collective.

    ∂(sᵐ e)/∂λ_i = sᵐ⁻¹ G_i, so that Σ μ_i G_i = m e.
    g is differentiated through its interpolants of two degrees on each piece.
    """
    g, dim, p = data.fields.dirichlet.evaluate, on.dim, data.scheme._recovery_degree
    low, high = p + 4, p + 6
    local, weights = reference.rule(dim, 2 * high)
    with collective(on.cells.comm):
        interpolant = reference.from_nodes(g(Points(on, reference.nodes(dim, p))), dim)

    def slopes(pieces: Pieces, degree: int) -> Array:
        points = pieces.points(reference.nodes(dim, degree))
        error = g(points) - reference.evaluate(interpolant[pieces.owner], points.local)
        fields = (error @ _stencil(dim, degree, 2 * high)).reshape(-1, dim + 1, len(weights))
        # Derivatives by the piece's barycentric coordinates, then by those of the simplex.
        by_piece = fields * (np.arange(dim + 1) > 0)[:, None]
        by_simplex = np.linalg.inv(pieces.corners) @ by_piece
        radial = ((local @ pieces.corners).transpose(0, 2, 1) * by_simplex).sum(axis=1)
        return by_simplex + ((p + 1) * fields[:, 0] - radial)[:, None]

    def measure(pieces: Pieces) -> Sample:
        best = slopes(pieces, high)
        square = np.square(best).sum(axis=1)
        mass = square @ weights
        gap = np.square(best - slopes(pieces, low)).sum(axis=1) @ weights
        error = gap + 2 * np.sqrt(gap * mass)
        blur = noise * high**2 * 2.0**pieces.level
        error = np.where(adaptive.is_rough(mass, error, blur), np.maximum(error, mass), error)
        products = ((best * weights) @ best.transpose(0, 2, 1)).reshape(-1, (dim + 1) ** 2)
        values = np.einsum("nqi,niq->nq", local @ pieces.corners, best) / (p + 1)
        means = np.column_stack([products, np.square(values) @ weights])
        return Sample(mass, error, 0 * mass, blur, means, square.max(axis=1, keepdims=True))

    totals, unresolved = adaptive.integrate(on, measure, len(weights))
    matrices = totals.means[:, :-1].reshape(-1, dim + 1, dim + 1)
    matrices = matrices + totals.error[:, None, None] * np.eye(dim + 1)
    return matrices, totals.means[:, -1] + totals.error / (p + 1) ** 2, unresolved


def _cone_energy(data: Discretization, cell: Array, corners: Array, matrices: Array) -> Array:
    """Return the energy norm of the extension from the given vertices of each cell."""
    cells, vertices = data.cells, corners.shape[1]
    slopes = cells.gradients[cell[:, None], corners]
    metric = slopes @ data.coefficient.mean[cell] @ slopes.transpose(0, 2, 1)
    # The mean of s^(2m − 2) with m = p + 1: s has a Beta distribution on the cell.
    power = 2 * data.scheme._recovery_degree
    decay = prod((vertices + i) / (cells.dim + 1 + i) for i in range(power))
    return np.sqrt(decay * cells.volume[cell] * np.einsum("nij,nij->n", metric, matrices).clip(0))


def _edges(facets: Simplices) -> tuple[Simplices, Array]:
    """Return the three edges of each facet in 3D, and their numbers in the cell."""
    ends = reference.entities(3, 1)
    within = np.array([np.flatnonzero((ends != f).all(axis=1)) for f in range(4)])
    cell, facet = facets.index
    edge = within[facet].ravel()
    return Simplices(facets.cells, cell.repeat(3), facet.repeat(3), ends[edge]), edge


def _robin_trace(data: Discretization, matrices: Array, squares: Array) -> Array:
    """Return ‖c^(1/2) w‖ on each natural facet, from `_cone_means` on its edges, (·, 3, ...)."""
    slopes = np.einsum("neij,i,j->ne", matrices, [1, -1], [1, -1]).clip(0)
    # e vanishes at both ends of an edge, so e² ≤ ‖e‖ ‖e'‖. The mean of s^(2m) is 1/(m + 1).
    height = np.sqrt(np.sqrt(squares) * np.sqrt(slopes))
    size = np.sqrt(data.natural.measure[:, None] * squares / (data.scheme._recovery_degree + 2))
    mass = np.abs(data.transfer.modes[:, :1]) * size + transfer_spread(data)[:, None] * height
    return np.sqrt(mass * size).sum(axis=1)


def _edge_terms(data: Discretization, noise: float) -> tuple[Array, Array, Array]:
    """Return the extensions from edges: their energy, their Robin norm, and where g fails.

    Collective. The cone over a facet holds the extensions of its three edges. So an edge that
    lies in j Dirichlet facets of a cell needs its own extension 1 − j times.
    """
    cells = data.cells
    on, edge = _edges(data.dirichlet)
    numbers, edge_map = cells.entities(1)

    def shared(values: Array) -> Array:
        """Return the mean over the Dirichlet facets at each edge of the mesh."""
        terms = np.column_stack([values, np.ones(len(values))])
        sums = parallel.assemble(edge_map, numbers[on.cell, edge], terms)
        return sums[:, :-1] / np.maximum(sums[:, -1:], 1)

    with collective(cells.comm):
        values = data.fields.dirichlet.evaluate(Points(on, _EDGE_POINTS))
    failed = (np.abs(values - shared(values)[numbers[on.cell, edge]]) > noise).any(axis=1)
    matrices, squares, unresolved = _cone_means(data, on, noise)
    failed |= unresolved
    matrices = shared(matrices.reshape(-1, 4)).reshape(-1, 2, 2)
    beside, which = _edges(data.natural)
    around = numbers[beside.cell, which].reshape(-1, 3)
    on_robin = _robin_trace(data, matrices[around], shared(squares)[around, 0])
    times = np.ones(numbers.shape)
    np.subtract.at(times, (on.cell, edge), 1)
    cell, edge = np.nonzero(times * matrices.any(axis=(1, 2))[numbers])
    corners = reference.entities(3, 1)[edge]
    parts = _cone_energy(data, cell, corners, matrices[numbers[cell, edge]])
    energy = parallel.add_rows(cell, np.abs(times[cell, edge]) * parts, cells.count)
    return energy, on_robin, np.bincount(on.cell[failed], minlength=cells.count) > 0


def dirichlet_boundary(data: Discretization, size: float) -> Boundary:
    """Return the Dirichlet terms, for a solution whose values reach `size`. Collective."""
    cells, on, field = data.cells, data.dirichlet, data.fields.dirichlet
    d, p = cells.dim, data.scheme._recovery_degree
    nodes = reference.nodes(d, p)
    on_facet = np.array([np.flatnonzero(nodes[:, f] == 0) for f in range(d + 1)])
    local = nodes[on_facet[:, :, None], reference.entities(d, d - 1)[:, None]]
    cell, facet = on.index
    with collective(cells.comm):
        values = field.evaluate(Points(on, local[facet]))
    index = cell[:, None], on_facet[facet]
    sums, counts = np.zeros((2, cells.count, len(nodes)))
    np.add.at(sums, index, values)
    np.add.at(counts, index, 1)
    means, known = average(cells, sums / np.maximum(counts, 1), counts)

    size = max(size, parallel.largest(cells.comm, np.abs(values)))
    noise = _NOISE * size + 16 * reference.EPS * size * np.abs(cells.low).max() / cells.extent
    spread = np.zeros(cells.count)
    np.maximum.at(spread, cell, np.abs(values - means[index]).max(axis=1))
    extension, unresolved = np.zeros(cells.count), spread > noise
    on_robin = np.zeros(len(data.natural))
    if field.degree > p:
        matrices, _, failed = _cone_means(data, on, noise)
        corners = reference.entities(d, d - 1)[facet]
        np.add.at(extension, cell, _cone_energy(data, cell, corners, matrices))
        unresolved[cell[failed]] = True
        if d == 3:
            energy, on_robin, failed = _edge_terms(data, noise)
            extension += energy
            unresolved |= failed
    return Boundary(means, known, spread, extension, on_robin, unresolved)
