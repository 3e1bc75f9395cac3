"""The continuous potential u*."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import Numbering, dense, lagrange_layout, reference
from ..problem import Approximation, DiscreteData
from ..schemes import State
from ._lifting import Lifting, impose_dirichlet

# A distance to u* below this share of that to σ* does not show in the bound.
_NEGLIGIBLE = 0.05


class Potential(NamedTuple):
    """The last four attributes of a `Reconstruction`."""

    modes: Array
    gradient: Array
    lifting: Lifting
    nodal_error: Array


def average(data: DiscreteData, broken: Array, weighted: bool) -> Potential:
    """Return the mean of some polynomials at each node, or g at a Dirichlet node. Collective."""
    cells = data.cells
    numbering = Numbering(cells, lagrange_layout(cells.dim, data.degree))
    values = reference.evaluate(broken, reference.nodes(cells.dim, data.degree))
    weights = data.metric.size if weighted else np.ones(cells.count)
    if weighted and data.reaction:
        weights = weights + data.reaction.mean * (cells.diameter / (4 * data.degree)) ** 2
    weights = weights.repeat(values.shape[1]).reshape(values.shape)
    sums, totals = numbering.assemble(weights * values), numbering.assemble(weights)
    means, level = sums / np.where(totals > 0, totals, 1), np.abs(broken[:, 0])
    lifting = impose_dirichlet(data, numbering, means, parallel.largest(cells.comm, level))
    modes = reference.from_nodes(nodal := means.take(numbering.index), cells.dim)
    gradient = data.metric.gradient(modes)
    if lifting.cones.projection.size:
        gradient += lifting.cones.projection
    size = dense.row_max(np.maximum(np.abs(values), np.abs(nodal)))
    return Potential(modes, gradient, lifting, reference.EPS * size + lifting.disagreement)


def blend(state: State, solution: Approximation, judged: Approximation) -> Potential:
    """Return the u* closest to `judged` between its own average and the solution's. Collective."""
    data, own = state.data, average(state.data, judged.value, True)
    on = data.natural

    def product(one: tuple[Array, Array], two: tuple[Array, Array]) -> float:
        """Return roughly the energy product of two gradients with their values."""
        result = data.metric.inner(one[0], two[0])
        if data.reaction:
            result += data.reaction.mean * data.cells.volume * np.einsum("nm,nm->n", one[1], two[1])
        traces = np.einsum("nm,nm->n", on.restrict(one[1]), on.restrict(two[1]))
        return parallel.total(data.cells.comm, result.sum() + data.robin.mean * on.measure @ traces)

    gap = judged.gradient - own.gradient, judged.value - own.modes
    error = judged.gradient - solution.gradient, judged.value - solution.value
    if product(gap, gap) <= _NEGLIGIBLE**2 * product(error, error):
        return own
    other = average(data, data.method.local_potential(state, solution.gradient), True)
    step = other.gradient - own.gradient, other.modes - own.modes
    share = float(np.clip(product(gap, step) / (product(step, step) or 1), 0, 1))
    modes, gradient = own.modes + share * step[1], own.gradient + share * step[0]
    return Potential(modes, gradient, other.lifting, 2 * (own.nodal_error + other.nodal_error))
