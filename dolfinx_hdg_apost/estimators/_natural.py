"""The Neumann and Robin facets: their constants, and the terms that involve c.

All results have one row for each natural facet. docs/bound.md derives the terms.
"""

import numpy as np

from .._numerics import dense, parallel, projection, reference
from .._numerics.parallel import Array
from .._numerics.points import Points
from ..solver._discretization import Discretization
from ..solver._state import State


def trace_constant(data: Discretization, diameter: Array) -> Array:
    """Return C with ‖v − v̄_K‖_F ≤ C ‖a^(1/2) ∇v‖_K.

    `diameter` is that of each cell in the metric of a⁻¹.
    """
    cells, on = data.cells, data.natural
    factor = 1 / np.pi**2 + 2 / (cells.dim * np.pi)
    return diameter[on.cell] * np.sqrt(factor * on.measure / cells.volume[on.cell])


def transfer_spread(data: Discretization) -> Array:
    """Return ‖c − c̄‖."""
    c = data.transfer
    return np.hypot(np.sqrt(data.natural.measure * dense.squares(c.modes[:, 1:])), c.oscillation)


def inverse_transfer(data: Discretization) -> Array:
    """Return 1/c̄ for the least c̄ that its quadrature error allows, or 0 where c = 0.

    That holds unless the facet is `doubtful`.
    """
    mean = data.transfer.modes[:, 0]
    least = np.maximum(mean - data.transfer.drift / data.natural.measure, mean / 2)
    return 1 / np.where(mean > 0, least, np.inf)


def doubtful(data: Discretization) -> Array:
    """Flag the facets on which c could not be integrated, or its mean not to within a half."""
    mass = data.natural.measure * data.transfer.modes[:, 0]
    return data.transfer.unresolved | ((mass > 0) & (data.transfer.drift > mass / 2))


def _load_at(state: State, points: Points) -> tuple[Array, Array]:
    """Return g − c û, and c."""
    fields = state.data.fields
    c = fields.transfer_at(points)
    trace = reference.evaluate(state.trace[points.on.index], points.local)
    return fields.natural.evaluate(points, singular=True) - c * trace, c


def _load_degree(data: Discretization) -> float:
    return max(data.fields.natural.degree, data.fields.transfer.degree + data.scheme._trace_degree)


def natural_flux(state: State) -> projection.Projection:
    """Return the projection of g − c û, whose terms nearly cancel where c is large. Collective."""
    data, load = state.data, state.data.natural_load
    robin = data.fields.transfer.choice[data.natural.index] >= 0
    if not data.fields.transfer.pieces:
        return load
    scale = parallel.largest(data.cells.comm, np.abs(load.modes[robin]))
    projected = projection.project(
        data.natural[robin],
        lambda points: _load_at(state, points)[0],
        data.degree,
        _load_degree(data),
        scale,
    )
    result = projection.Projection(*map(np.copy, load))
    for target, source in zip(result, projected, strict=True):
        target[robin] = source
    return result


def absorbed_residual(state: State, wanted: Array) -> Array:
    """Return ‖c^(−1/2) (g − c û − σ̂·n)‖ on the `wanted` facets, else infinity. Collective."""
    data, result = state.data, np.full(len(wanted), np.inf)
    if not parallel.anywhere(data.cells.comm, wanted):
        return result
    mean = np.zeros(data.fixed.shape)
    mean[data.natural.index] = data.transfer.modes[:, 0]

    def sample(points: Points) -> Array:
        load, c = _load_at(state, points)
        flux = state.numerical_flux[points.on.index] / points.on.measure[:, None]
        # Where c vanishes the norm comes out too large to be used.
        c = np.maximum(c, 1e-60 * mean[points.on.index][:, None])
        return (load - reference.evaluate(flux, points.local)) / np.sqrt(c)

    sizes = np.abs(data.natural_load.modes[:, 0]) * np.sqrt(inverse_transfer(data))
    scale = parallel.largest(data.cells.comm, sizes[wanted])
    degree = np.inf if data.fields.transfer.degree else _load_degree(data)
    p = data.degree
    result[wanted] = projection.norm(data.natural[wanted], sample, p + 1, degree, scale)
    return result


def robin_leak(data: Discretization, flows: Array) -> tuple[Array, Array]:
    """Return what flows out of Robin facets cost: their dual norm, and an oscillation.

    A flow leaves with the profile of c. Its difference from the constant σ*·n has mean zero.
    """
    out, area, inverse = (
        np.abs(flows[data.natural.index]),
        data.natural.measure,
        inverse_transfer(data),
    )
    return out * np.sqrt(inverse / area), out / area * inverse * transfer_spread(data)


def on_facets(data: Discretization, modes: Array) -> Array:
    """Return the restriction of a polynomial of degree p."""
    on, restrict = data.natural, reference.trace(data.cells.dim, data.degree, data.degree)
    return (modes[on.cell, None] @ restrict[on.facet])[:, 0]


def trace_gap(state: State, potential: Array) -> Array:
    """Return û − u*, in modes of degree p."""
    restricted = on_facets(state.data, potential)
    return (
        reference.resized(state.trace[state.data.natural.index], restricted.shape[1]) - restricted
    )


def robin_norm(data: Discretization, gap: Array) -> Array:
    """Return ‖c^(1/2) z‖ for a polynomial z of degree p.

    The square has degree 2p, so c may be replaced by its projection of that degree. Where that
    comes from an adaptive rule, Cauchy-Schwarz covers whatever the rule got wrong.
    """
    on, p = data.natural, data.degree
    points, weights = reference.rule(on.dim, 4 * p)
    square = np.square(reference.evaluate(gap, points))
    mass = on.measure * ((reference.evaluate(data.transfer.modes, points) * square) @ weights)
    if not np.isfinite(data.fields.transfer.degree):
        mass += (
            data.transfer.oscillation
            * np.sqrt(on.measure)
            * np.hypot.reduce(square * np.sqrt(weights), axis=1)
        )
    return np.sqrt(mass.clip(0))
