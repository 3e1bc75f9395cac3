"""The normal trace of σ*, and the residual that it leaves on the natural boundary."""

from typing import NamedTuple

import numpy as np

from .._numerics import dense, parallel, reference
from .._numerics.parallel import Array
from ..solver._discretization import Discretization
from ..solver._state import State
from . import _natural as natural
from ._routing import Network


class Equilibrium(NamedTuple):
    """The residual r = g − c û − σ*·n, on each natural facet.

    Attributes:
        oscillation: The norm of the part of r that is left to the trace inequality.
        absorbed: ‖c^(−1/2) r‖ on stiff Robin facets, less what `leak` carries.
        leak: ‖c^(−1/2) r‖ for the part of r that is due to an inexact solve.
        drift: The quadrature error in the integral of the first part.
        unresolved: Where g − c û could not be integrated.
    """

    oscillation: Array
    absorbed: Array
    leak: Array
    drift: Array
    unresolved: Array


def equilibrate(
    state: State, network: Network, diameter: Array, negligible: float
) -> tuple[Equilibrium, Array, Array]:
    """Find single-valued normal fluxes that balance the source in every cell. Collective.

    Args:
        state: The solution.
        network: Routes the imbalances.
        diameter: Of each cell, in the metric of ā⁻¹.
        negligible: An energy that the routing may spend without trying to do better.

    Returns:
        Their residual, their integrals against the facet basis of degree p, (n, dim + 1, ·), and
        the part of those that an exact solve would not need.
    """
    data, cells, on = state.data, state.data.cells, state.data.natural
    area, m = on.measure, state.trace.shape[2]
    load, inverse = natural.natural_flux(state), natural.inverse_transfer(data)
    # A Robin facet is stiff if the norm of c bounds σ̂'s residual better than the trace does.
    rest = (
        load.modes
        - reference.resized(state.numerical_flux[on.index], load.modes.shape[1]) / area[:, None]
    )
    constant = natural.trace_constant(data, diameter)
    absorbed = natural.absorbed_residual(state, (inverse > 0) & (inverse < constant**2))
    stiff = absorbed < constant * np.hypot(np.sqrt(area * dense.squares(rest)), load.oscillation)
    absorbed[~stiff] = 0

    # The cell that finds a flux dearer has more say in it.
    say = network.inner / (network.inner + cells.across(network.inner))
    single = state.numerical_flux * say.repeat(m).reshape(state.trace.shape)
    single -= cells.across(single)
    moments = reference.resized(single, load.modes.shape[1])
    moments[on[~stiff].index] = (area[:, None] * load.modes)[~stiff]
    imbalance = -cells.volume * data.source.modes[:, 0] - dense.row_sum(moments[:, :, 0])
    flows = network.balance(imbalance, negligible)
    moments[:, :, 0] += flows
    repair = moments - reference.resized(state.numerical_flux, moments.shape[2])
    repair[(*on.index, slice(m, None))] = 0

    leak, spread = natural.robin_leak(data, flows)
    # An exact solve leaves no residual of the trace's degree.
    unsolved = np.minimum(np.sqrt(area * inverse * dense.squares(rest[:, :m])), absorbed)
    residual = Equilibrium(
        ~stiff * load.oscillation + spread,
        absorbed - unsolved,
        leak + unsolved,
        ~stiff * load.drift,
        load.unresolved,
    )
    return residual, moments, repair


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
    leak, spread = natural.robin_leak(data, flows)
    inner = np.sqrt(softness) * dense.row_sum(np.abs(flows) * np.sqrt(network.inner))
    inner += data.onto_cells(natural.trace_constant(data, diameter) * spread)
    return float(np.hypot(parallel.norm(comm, inner), parallel.norm(comm, leak)))
