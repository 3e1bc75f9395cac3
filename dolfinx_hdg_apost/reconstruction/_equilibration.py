"""The normal trace of σ*, and the residual that it leaves on the natural boundary."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend import Array
from .._simplex import dense, reference
from ..data import Projection
from ..schemes import State
from ._loads import FreeFacets, natural_flux
from ._routing import Network


class Residual(NamedTuple):
    """The residual r = g − c û* − σ*·n, on each natural facet."""

    oscillation: Array  # The norm of the part of r that is left to the trace inequality.
    robin: Array  # ‖c^(−1/2) r‖ on stiff Robin facets, less `imbalance`.
    imbalance: Array  # ‖c^(−1/2) r‖ for the part of r that is due to an inexact solve.
    load_error: Array  # The quadrature error in the integral of the first part.
    sampled: Array  # Where g − c û could only be sampled.
    unresolved: Array  # Where it does not seem to be square integrable.
    throughput: Array  # The size of the flows that were balanced in each cell, (n,).
    shift: Array | float = 0.0  # û* − û.
    uneven: Array | float = 0.0  # ‖c^(−1/2) r‖ for the part of r that this leaves.
    shifted_imbalance: Array | float = 0.0  # The imbalance that it has taken up, on each cell.
    # Given free facets: the stiff ones that are not free, and the projection of r on those.
    fixed: tuple[Array, Projection] | None = None


def equilibrate(
    state: State,
    source: Array,
    network: Network,
    is_negligible: Callable[[float], bool],
    free: FreeFacets | None,
) -> tuple[Residual, Array, Array, Array]:
    """Find single-valued normal fluxes that balance the source in every cell. Collective.

    Args:
        state: The solution.
        source: The mean of f − r u_h in each cell.
        network: Routes the imbalances.
        is_negligible: Whether the routing may spend an energy without trying to do better.
        free: The facets on which û* takes up the polynomial part of the residual, if any.

    Returns:
        Their residual, their integrals against the facet basis of degree p, (n, dim + 1, ·), the
        part of those that an exact solve would not need, and the loads that are left to a reaction.
    """
    data, cells, on = state.data, state.data.cells, state.data.natural
    if data.sheets:
        # Each cell's own load on a facet is taken off its flux here, and put back below.
        sheets = data.sheet_moments(data.natural_load.modes.shape[1])
        state = replace(
            state, numerical_flux=state.numerical_flux - sheets[..., : state.trace.shape[2]]
        )
    area, m, (load, robin) = on.measure, state.trace.shape[2], natural_flux(state)
    # A Robin facet is stiff if the norm of c bounds σ̂'s residual better than the trace does.
    size, constant = load.modes.shape[1], data.metric.trace_constant(on)
    inverse = data.robin.inverse_mean
    rest = load.modes - reference.resized(state.numerical_flux[on.index], size) / area[:, None]
    stiff = robin < constant * np.hypot(np.sqrt(area * dense.squares(rest)), load.oscillation)
    stiff &= (inverse > 0) & (inverse < constant**2)
    robin[~stiff] = 0

    # The cell that finds a flux dearer has more say in it.
    say = network.inner / (network.inner + cells.across(network.inner))
    single = state.numerical_flux * say.repeat(m).reshape(state.trace.shape)
    single -= cells.across(single)
    single[data.dirichlet.index] = state.numerical_flux[data.dirichlet.index]
    moments = reference.resized(single, size)
    moments[on[~stiff].index] = (area[:, None] * load.modes)[~stiff]
    imbalance = -cells.volume * source - dense.row_sum(moments[:, :, 0])
    if data.sheets:
        imbalance -= dense.row_sum(sheets[:, :, 0])
    flows, absorbed = network.balance(imbalance, is_negligible)
    throughput = dense.row_sum(np.abs(moments[:, :, 0]) + np.abs(flows))
    moments[:, :, 0] += flows
    repair = moments - reference.resized(state.numerical_flux, size)
    repair[(*on.index, slice(m, None))] = 0

    outflow, oscillation = data.robin.outflow(flows)
    # An exact solve leaves no residual of the trace's degree.
    unsolved = np.minimum(np.sqrt(area * inverse * dense.squares(rest[:, :m])), robin)
    parts = ~stiff * load.oscillation + oscillation, robin - unsolved, outflow + unsolved
    errors = ~stiff * load.integral_error, load.sampled, load.unresolved
    residual = Residual(*parts, *errors, throughput)
    if free:
        left = load.modes - moments[on.index] / area[:, None]
        shift, fixed = free.flags[:, None] * left / free.middle[:, None], stiff & ~free.flags
        residual = residual._replace(
            oscillation=~stiff * load.oscillation + ~free.flags * oscillation,
            robin=~free.flags * residual.robin + stiff * free.weighed(load.oscillation),
            imbalance=~free.flags * residual.imbalance,
            shift=shift,
            uneven=free.residual(state.trace[on.index], shift),
            shifted_imbalance=on.norm_by_cell(free.flags * residual.imbalance),
            fixed=(fixed, load._replace(modes=left).times(fixed)),
        )
    if data.sheets:
        moments += sheets
    return residual, moments, repair, absorbed
