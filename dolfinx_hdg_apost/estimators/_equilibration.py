"""The normal trace of σ*, and the terms that the natural boundary leaves over."""

from typing import NamedTuple

import numpy as np

from .._numerics import dense, parallel, projection, reference
from .._numerics.parallel import Array
from .._numerics.points import Points
from ..solver._discretization import Discretization
from ..solver._state import State
from ._routing import Network


class Equilibrium(NamedTuple):
    """Single-valued normal fluxes that balance the source in every cell.

    Attributes:
        moments: The integrals of σ*·n against the facet basis of degree p, (n, dim + 1, ·).
        repair: The part of them that an exact solve would not need.
        oscillation: ‖g − c û − σ*·n‖, less what `leak` carries, on each natural facet.
        leak: ‖c^(−1/2) ρ‖ on each natural facet, for the imbalance ρ that leaves through it.
        unresolved: Where c û could not be integrated, on each natural facet.
    """

    moments: Array
    repair: Array
    oscillation: Array
    leak: Array
    unresolved: Array


def _transfer_spread(data: Discretization) -> Array:
    """Return ‖c/c̄ − 1‖ on each natural facet, or 0 where c = 0."""
    c = data.transfer
    spread = np.hypot(np.sqrt(data.natural.measure * dense.squares(c.modes[:, 1:])), c.oscillation)
    return spread / np.where(c.modes[:, 0] > 0, c.modes[:, 0], np.inf)


def robin_flux(state: State) -> projection.Projection:
    """Return the projection of c û on the natural facets. Collective."""
    data, fields = state.data, state.data.fields

    def sample(points: Points) -> Array:
        trace = reference.evaluate(state.trace[points.on.index], points.local)
        return fields.transfer_at(points) * trace

    degree = fields.transfer.degree + data.scheme._trace_degree
    return projection.project(data.natural, sample, data.scheme._recovery_degree, degree)


def equilibrate(
    state: State, network: Network, robin: projection.Projection, negligible: float
) -> Equilibrium:
    """Return the normal trace of σ*. Collective.

    Args:
        state: The solution.
        network: Routes the imbalances.
        robin: The projection of c û.
        negligible: An energy that the routing may spend without trying to do better.
    """
    data, cells, natural = state.data, state.data.cells, state.data.natural
    area, m = natural.measure, state.trace.shape[2]
    # The cell that finds a flux dearer has more say in it.
    weight = network.inner[..., None]
    weighted = weight * state.numerical_flux
    single = (weighted - cells.across(weighted)) / (weight + cells.across(weight))
    moments = reference.resized(single, robin.modes.shape[1])
    moments[natural.index] = area[:, None] * (data.natural_load.modes - robin.modes)
    imbalance = -cells.volume * data.source.modes[:, 0] - moments[:, :, 0].sum(axis=1)
    flows = network.balance(imbalance, negligible)
    moments[:, :, 0] += flows
    repair = reference.resized(moments[..., :m] - state.numerical_flux, moments.shape[2])
    leak, spread = robin_leak(data, flows)
    oscillation = data.natural_load.oscillation + robin.oscillation + spread
    return Equilibrium(moments, repair, oscillation, leak, robin.unresolved)


def robin_leak(data: Discretization, flows: Array) -> tuple[Array, Array]:
    """Return what flows through Robin facets cost: their dual norm, and an oscillation.

    A flow leaves with the profile of c. Its difference from the constant σ*·n has mean zero.
    """
    out, area, mean = (
        np.abs(flows[data.natural.index]),
        data.natural.measure,
        data.transfer.modes[:, 0],
    )
    leak = out / np.sqrt(area * np.where(mean > 0, mean, np.inf))
    return leak, out / area * _transfer_spread(data)


def trace_constant(data: Discretization, diameter: Array) -> Array:
    """Return C with ‖v − v̄_K‖_F ≤ C ‖a^(1/2) ∇v‖_K on each natural facet.

    `diameter` is that of each cell in the metric of a⁻¹.
    """
    cells, on = data.cells, data.natural
    factor = 1 / np.pi**2 + 2 / (cells.dim * np.pi)
    return diameter[on.cell] * np.sqrt(factor * on.measure / cells.volume[on.cell])


def quadrature_term(
    data: Discretization, network: Network, drift: Array, diameter: Array, softness: Array
) -> float:
    """Return the most energy that errors `drift` in the cells' net loads can cause. Collective.

    Whatever their signs, the flows that drain them are no larger than those that drain their
    absolute values. `softness` is the factor by which a⁻¹ can exceed ā⁻¹ on each cell.
    """
    comm = data.cells.comm
    if not parallel.anywhere(comm, drift > 0):
        return 0.0
    flows = network.drain(drift)
    leak, spread = robin_leak(data, flows)
    inner = np.sqrt(softness) * (np.abs(flows) * np.sqrt(network.inner)).sum(axis=1)
    inner += data.onto_cells(trace_constant(data, diameter) * spread)
    return float(np.hypot(parallel.norm(comm, inner), parallel.norm(comm, leak)))
