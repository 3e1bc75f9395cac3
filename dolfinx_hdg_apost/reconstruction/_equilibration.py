"""The normal trace of σ*, and the residual that it leaves on the natural boundary."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import Points, dense, reference
from ..data import projection
from ..schemes import State
from ._routing import Network


class Residual(NamedTuple):
    """The residual r = g − c û − σ*·n, on each natural facet."""

    oscillation: Array  # The norm of the part of r that is left to the trace inequality.
    robin: Array  # ‖c^(−1/2) r‖ on stiff Robin facets, less `imbalance`.
    imbalance: Array  # ‖c^(−1/2) r‖ for the part of r that is due to an inexact solve.
    load_error: Array  # The quadrature error in the integral of the first part.
    unresolved: Array  # Where g − c û could not be integrated.


def _load_at(state: State, points: Points) -> tuple[Array, Array]:
    """Return g − c û, and c."""
    c, g = state.data.robin.at(points), state.data.fields.natural.evaluate(points, singular=True)
    return g - c * reference.evaluate(state.trace[points.on.index], points.local), c


def _natural_flux(state: State) -> projection.Projection:
    """Return the projection of g − c û, whose terms nearly cancel where c is large. Collective."""
    data, g, c = state.data, state.data.fields.natural, state.data.fields.robin_coefficient
    if not c.pieces:
        return data.natural_load
    result = projection.Projection(*map(np.copy, data.natural_load))
    robin = c.choice[data.natural.index] >= 0
    on, scale = data.natural[robin], parallel.largest(data.cells.comm, np.abs(result.modes[robin]))
    degrees = np.maximum(g.degrees(on), c.degrees(on) + data.degrees.trace)
    projected = projection.project(on, lambda x: _load_at(state, x)[0], data.degree, degrees, scale)
    for target, source in zip(result, projected, strict=True):
        target[robin] = source
    return result


def _robin_residual(state: State, wanted: Array) -> Array:
    """Return ‖c^(−1/2) (g − c û − σ̂·n)‖ on the `wanted` facets, else infinity. Collective."""
    data, fields, result = state.data, state.data.fields, np.full(len(wanted), np.inf)
    varies = fields.robin_coefficient.degree > 0
    if not parallel.anywhere(data.cells.comm, wanted):
        return result
    mean = np.zeros(data.fixed.shape)
    mean[data.natural.index] = data.robin.mean

    def sample(points: Points) -> Array:
        load, c = _load_at(state, points)
        flux = state.numerical_flux[points.on.index] / points.on.measure[:, None]
        # Where c vanishes the norm comes out too large to be used.
        c = np.maximum(c, 1e-60 * mean[points.on.index][:, None])
        return (load - reference.evaluate(flux, points.local)) / np.sqrt(c)

    sizes = np.abs(data.natural_load.modes[:, 0]) * np.sqrt(data.robin.inverse_mean)
    scale = parallel.largest(data.cells.comm, sizes[wanted])
    degree = max(fields.natural.degree, np.inf if varies else data.degrees.trace)
    result[wanted] = projection.norm(data.natural[wanted], sample, data.degree + 1, degree, scale)
    return result


def equilibrate(
    state: State, network: Network, is_negligible: Callable[[float], bool]
) -> tuple[Residual, Array, Array]:
    """Find single-valued normal fluxes that balance the source in every cell. Collective.

    Args:
        state: The solution.
        network: Routes the imbalances.
        is_negligible: Whether the routing may spend an energy without trying to do better.

    Returns:
        Their residual, their integrals against the facet basis of degree p, (n, dim + 1, ·), and
        the part of those that an exact solve would not need.
    """
    data, cells, on = state.data, state.data.cells, state.data.natural
    area, m, load = on.measure, state.trace.shape[2], _natural_flux(state)
    # A Robin facet is stiff if the norm of c bounds σ̂'s residual better than the trace does.
    size, constant = load.modes.shape[1], data.metric.trace_constant(on)
    inverse = data.robin.inverse_mean
    rest = load.modes - reference.resized(state.numerical_flux[on.index], size) / area[:, None]
    robin = _robin_residual(state, (inverse > 0) & (inverse < constant**2))
    stiff = robin < constant * np.hypot(np.sqrt(area * dense.squares(rest)), load.oscillation)
    robin[~stiff] = 0

    # The cell that finds a flux dearer has more say in it.
    say = network.inner / (network.inner + cells.across(network.inner))
    single = state.numerical_flux * say.repeat(m).reshape(state.trace.shape)
    single -= cells.across(single)
    moments = reference.resized(single, size)
    moments[on[~stiff].index] = (area[:, None] * load.modes)[~stiff]
    imbalance = -cells.volume * data.source.modes[:, 0] - dense.row_sum(moments[:, :, 0])
    flows = network.balance(imbalance, is_negligible)
    moments[:, :, 0] += flows
    repair = moments - reference.resized(state.numerical_flux, size)
    repair[(*on.index, slice(m, None))] = 0

    outflow, oscillation = data.robin.outflow(flows)
    # An exact solve leaves no residual of the trace's degree.
    unsolved = np.minimum(np.sqrt(area * inverse * dense.squares(rest[:, :m])), robin)
    parts = ~stiff * load.oscillation + oscillation, robin - unsolved, outflow + unsolved
    return Residual(*parts, ~stiff * load.integral_error, load.unresolved), moments, repair
