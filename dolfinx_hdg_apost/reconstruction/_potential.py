"""The continuous potential u*."""

import numpy as np

from .._backend import Array, parallel
from .._simplex import Numbering, dense, lagrange_layout, reference
from ..data import Polynomial, terminal
from ..equation import Approximation, Operator
from ..schemes import State
from ._lifting import Lifting, impose_dirichlet

# A distance to u* below this share of that to σ* does not show in the bound.
_NEGLIGIBLE = 0.05


Potential = tuple[Array, Array, Lifting, Array]
"""The `potential`, `gradient`, `lifting` and `nodal_error` of a `Reconstruction`."""


def _pulls(operator: Operator, numbering: Numbering, rows: Array, modes: Array) -> Array:
    """Return weighted sums of polynomials at the nodes of some stiff facets, and the weights.

    Collective. There a distance from û costs more than one from the cells' polynomials.
    """
    rows = rows & (operator.excess > 0)
    on, weights = operator.natural[rows], operator.excess[rows, None]
    columns, local = (t[on.facet] for t in reference.facet_nodes(on.dim + 1, operator.degree))
    values, index = reference.evaluate(modes[rows], local), numbering.index[on.cell]
    terms = np.dstack(np.broadcast_arrays(weights * values, weights))
    return numbering.assemble(terms, np.take_along_axis(index, columns, 1)).T


def _join(state: State, numbering: Numbering, means: Array, weights: Array, jumps: Array) -> None:
    """Give the nodes of stiff contacts about some half `jumps`, in place. Collective.

    The `weights` of the `means` are infinite at the nodes that are held.
    """
    operator, cells = state.operator, state.operator.cells
    sums, pulls = _pulls(operator, numbering, operator.boundary_mass.is_contact, jumps)
    offsets, shares = sums / pulls.clip(1e-300), pulls / (pulls + weights).clip(1e-300)
    says = (pulls > 0) * weights.clip(max=1e20 * parallel.largest(cells.comm, operator.metric.size))
    fused = Numbering(operator.fused, lagrange_layout(cells.dim, operator.degree))
    terms = np.c_[says * (means - offsets), says][numbering.index]
    middles, totals = np.moveaxis(fused.assemble(terms)[fused.index], 2, 0)
    wanted = numbering.assemble(np.dstack([middles, totals])).T
    means += shares * (wanted[0] / wanted[1].clip(1e-300) + offsets - means)


def _level_ends(operator: Operator, numbering: Numbering, means: Array, given: Array) -> None:
    """Bring nodal values to one level at each far end, in place: a `given` one, or their mean.

    They fall off over whole cells, which may be far longer than they are thick.
    """
    ends, on, p = operator.ends, operator.ends.on, operator.degree
    index = numbering.index[on.cell[:, None], reference.facet_nodes(on.dim + 1, p)[0][on.facet]]
    levels = np.where(np.isnan(given), ends.mean(means[index].mean(axis=1)), given)
    is_far, index = numbering.assemble(np.ones(index.shape), index) > 0, numbering.index[ends.last]
    kept = ~is_far[index[:, : on.dim + 2]] @ reference.nodes(on.dim + 1, p).T
    terms = np.dstack(np.broadcast_arrays(kept, ends.number[ends.last, None], 1))
    sums = numbering.assemble(terms, index)
    kept, number = (sums[rows := sums[:, 2] > 0, :2] / sums[rows, 2:]).T
    level = levels[number.astype(int)]
    means[rows] = level + kept * ~is_far[rows] * (means[rows] - level)


def average(state: State, broken: Array, weighted: bool, *, is_own: bool = True) -> Potential:
    """Return the mean of some polynomials at each node, or g at a Dirichlet node. Collective.

    If they are the state's own, its traces count in a `weighted` mean too.
    """
    operator, cells, p = state.operator, state.operator.cells, state.operator.degree
    numbering = Numbering(cells, lagrange_layout(cells.dim, p))
    values, trace = reference.evaluate(broken, reference.nodes(cells.dim, p)), state.trace
    g, on, plain = state.loads.forcing.dirichlet, operator.dirichlet, broken
    held = trace[on.index] if is_own else on.restrict(broken)
    levels = operator.levels(held[:, 0] - state.loads.dirichlet_trace[:, 0])
    if rise := state.loads.rise:
        # The mean is taken of what is periodic.
        linear = reference.from_nodes(rise.heights, cells.dim)
        values -= (heights := rise.heights @ reference.nodes(cells.dim, p).T)
        plain = broken - reference.resized(linear, broken.shape[1])
        trace = trace - reference.resized(reference.on_facets(linear, cells.dim, 1), trace.shape[2])
        g = g.changed(lambda value: value - terminal(Polynomial(linear), 1))
    weights = operator.metric.size if weighted else np.ones(cells.count)
    if weighted and not operator.cell_mass.is_zero:
        weights = weights + operator.cell_mass.mean * (cells.diameter / (4 * p)) ** 2
    weights = weights.repeat(values.shape[1]).reshape(values.shape)
    sums, totals = numbering.assemble(weights * values), numbering.assemble(weights)
    mass, traces = operator.boundary_mass, trace[operator.natural.index]
    if weighted and is_own and not mass.is_zero:
        sums, totals = np.add([sums, totals], _pulls(operator, numbering, ~mass.is_contact, traces))
    means = sums / np.where(totals > 0, totals, 1)
    height = parallel.largest(cells.comm, np.abs(broken[:, 0]))
    lifting = impose_dirichlet(operator, (g, levels), numbering, means, height)
    if operator.fused is not cells:
        nodes = numbering.index[on.cell[:, None], reference.facet_nodes(cells.dim, p)[0][on.facet]]
        totals[numbering.assemble(np.ones(nodes.shape), nodes) > 0] = np.inf
        jumps = mass.seen(traces if is_own else mass.on.restrict(plain))
        _join(state, numbering, means, totals, jumps)
    if far := state.loads.far:
        _level_ends(operator, numbering, means, far.values)
    nodal = means.take(numbering.index)
    size = dense.row_max(np.maximum(np.abs(values), np.abs(nodal)))
    if rise:
        nodal, size = nodal + heights, 2 * size + 6 * dense.row_max(np.abs(rise.heights))
    modes = reference.from_nodes(nodal, cells.dim)
    gradient = operator.metric.gradient(modes)
    if lifting.projection.size:
        gradient += lifting.projection
    size *= 1 + 2 * operator.ends.SAME * operator.ends.last
    return modes, gradient, lifting, reference.EPS * size + lifting.disagreement


def blend(state: State, solution: Approximation, judged: Approximation) -> Potential:
    """Return the u* closest to `judged` between its own average and the solution's. Collective."""
    operator, inside = state.operator, state.operator.cell_mass.name
    modes, gradient, _, error = own = average(state, judged.values[inside], True, is_own=False)

    def product(one: tuple[Array, Array], two: tuple[Array, Array]) -> float:
        """Return roughly the energy product of two gradients with their values."""
        result = operator.metric.inner(one[0], two[0]).sum()
        left, right = operator.values_of(one[1]), operator.values_of(two[1])
        for mass in operator.nonzero_masses:
            products = np.einsum("nm,nm->n", left[mass.name], right[mass.name])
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
