"""The continuous potential u*."""

import numpy as np

from .._backend import Array, parallel
from .._simplex import Numbering, dense, lagrange_layout, reference
from ..equation import Approximation
from ..schemes import State
from ._lifting import Lifting, impose_dirichlet

# A distance to u* below this share of that to σ* does not show in the bound.
_NEGLIGIBLE = 0.05


Potential = tuple[Array, Array, Lifting, Array]
"""The `potential`, `gradient`, `lifting` and `nodal_error` of a `Reconstruction`."""


def _pulls(state: State, numbering: Numbering) -> tuple[Array, Array]:
    """Return the weighted sums of û at the nodes of stiff facets, and the weights. Collective.

    There a distance from û costs more than one from the cells' polynomials.
    """
    operator, mass = state.operator, state.operator.boundary_mass
    d, p, on = operator.cells.dim, operator.degree, mass.on
    heights = d * operator.cells.volume[on.cell] / on.measure
    weights = mass.mean * heights / (4 * p) - operator.metric.size[on.cell]
    on, weights = on[weights > 0], weights[weights > 0, None]
    columns, local = (table[on.facet] for table in reference.facet_nodes(d, p))
    values, index = reference.evaluate(state.trace[on.index], local), numbering.index[on.cell]
    index = np.take_along_axis(index, columns, 1)
    sums = numbering.assemble(weights * values, index)
    return sums, numbering.assemble(np.broadcast_to(weights, index.shape), index)


def average(state: State, broken: Array, weighted: bool, *, is_own: bool = True) -> Potential:
    """Return the mean of some polynomials at each node, or g at a Dirichlet node. Collective.

    If they are the state's own, its traces count in a `weighted` mean too.
    """
    operator, cells, p = state.operator, state.operator.cells, state.operator.degree
    numbering = Numbering(cells, lagrange_layout(cells.dim, p))
    values = reference.evaluate(broken, reference.nodes(cells.dim, p))
    weights = operator.metric.size if weighted else np.ones(cells.count)
    if weighted and not operator.cell_mass.is_zero:
        weights = weights + operator.cell_mass.mean * (cells.diameter / (4 * p)) ** 2
    weights = weights.repeat(values.shape[1]).reshape(values.shape)
    sums, totals = numbering.assemble(weights * values), numbering.assemble(weights)
    if weighted and is_own and not operator.boundary_mass.is_zero:
        sums, totals = map(np.add, (sums, totals), _pulls(state, numbering))
    means, level = sums / np.where(totals > 0, totals, 1), np.abs(broken[:, 0])
    g, height = state.loads.forcing.dirichlet, parallel.largest(cells.comm, level)
    lifting = impose_dirichlet(operator, g, numbering, means, height)
    modes = reference.from_nodes(nodal := means.take(numbering.index), cells.dim)
    gradient = operator.metric.gradient(modes)
    if lifting.projection.size:
        gradient += lifting.projection
    size = dense.row_max(np.maximum(np.abs(values), np.abs(nodal)))
    return modes, gradient, lifting, reference.EPS * size + lifting.disagreement


def blend(state: State, solution: Approximation, judged: Approximation) -> Potential:
    """Return the u* closest to `judged` between its own average and the solution's. Collective."""
    operator, inside = state.operator, state.operator.cell_mass.name
    modes, gradient, _, error = own = average(state, judged.values[inside], True, is_own=False)

    def product(one: tuple[Array, Array], two: tuple[Array, Array]) -> float:
        """Return roughly the energy product of two gradients with their values."""
        result = operator.metric.inner(one[0], two[0]).sum()
        for mass in operator.nonzero_masses:
            products = np.einsum("nm,nm->n", mass.on.restrict(one[1]), mass.on.restrict(two[1]))
            result += mass.mean * mass.on.measure @ products
        return parallel.total(operator.cells.comm, result)

    gap = judged.gradient - gradient, judged.values[inside] - modes
    miss = judged.gradient - solution.gradient, judged.values[inside] - solution.values[inside]
    if product(gap, gap) <= _NEGLIGIBLE**2 * product(miss, miss):
        return own
    other, other_gradient, lifting, more = average(
        state, state.local_potential(solution.gradient), True
    )
    step = other_gradient - gradient, other - modes
    share = float(np.clip(product(gap, step) / (product(step, step) or 1), 0, 1))
    return modes + share * step[1], gradient + share * step[0], lifting, 2 * (error + more)
