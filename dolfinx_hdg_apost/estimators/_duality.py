"""The centre and the half-width of an output's interval. docs/intervals.md derives them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS, Simplices, accurate_total, dense, reference
from ..data import Field, Need, evaluation_error, projection
from ..problem import Reaction
from ._sides import Side
from ._terms import value_rounding

# The round-off in an integral over a cell or a facet, as a share of the size of its terms.
ROUND_OFF = 16 * EPS


class _Part(NamedTuple):
    """Integrals over cells or facets, with their quadrature error and their round-off."""

    on: Simplices
    value: Array
    error: Array
    rounding: Array


class Width(NamedTuple):
    """The half-width of an interval."""

    shares: Array  # Each cell's part of it.
    rounding: float  # The part of their sum that is round-off.
    dual: Array  # The part of each that follows the adjoint's error.
    balance: float  # The problem's error over the adjoint's.


def _size(modes: Array) -> Array:
    return np.sqrt(dense.squares(modes))


def _noise(field: Field, on: Simplices, modes: Array) -> Array:
    """Return the round-off in the mean product of a datum with a function of the size 1."""
    return ROUND_OFF * _size(modes) + evaluation_error(field, on)


def _source_part(loaded: Side, tested: Side) -> _Part:
    """Return (f, t) or (w, u*)."""
    on, source = Simplices.of_cells(loaded.data.cells), loaded.data.source
    noise = _noise(loaded.data.fields.source, on, source.modes) * _size(tested.potential)
    noise += _size(source.modes) * value_rounding(tested.pair, on)
    return _Part(on, *source.integral(on, tested.potential), on.measure * noise)


def _sheet_parts(loaded: Side, tested: Side, flags: Array) -> Iterator[_Part]:
    """Yield <ψ, t − χ> or <ψ, u*> for each sheet."""
    for on, load in loaded.data.sheets:
        values = on.restrict(tested.potential)
        values[:, 0] -= flags[on.index]
        noise = _noise(loaded.data.fields.sheet, on, load.modes)
        noise *= np.maximum(_size(values), _size(tested.potential[on.cell]))
        noise += _size(load.modes) * value_rounding(tested.pair, on)
        yield _Part(on, *load.integral(on, values), on.measure * noise)


def _field_part(primal: Side, adjoint: Side) -> _Part:
    """Return the error in (φ, ∇u*) that φ_h leaves. It sees ω∇u* up to the degree of φ_h/ω."""
    data, more, field = primal.data, adjoint.data.more, primal.pair.unlifted_gradient
    zeros = high = np.zeros(data.cells.count)
    if (weights := data.cells.weights) is not None:
        low = reference.size(2, data.degree - 1)
        high = data.metric.norm(reference.weighed(field[..., :low], weights)[..., low:])
        field = field * weights.max(axis=1)[:, None, None]
    error = more.error * data.metric.norm(field) + more.remainder * high
    return _Part(Simplices.of_cells(data.cells), zeros, error, zeros)


def _energy_part(primal: Side, adjoint: Side) -> _Part:
    """Return (d, d_z)/2 + (d_z, Π∇w) − (a∇u*, ∇t), inside the cells."""
    one, two, data, unlifted = primal.pair, adjoint.pair, primal.data, primal.pair.unlifted_gradient
    value, error = data.coefficient.products((one.flux, one.gradient), (two.flux, two.gradient))
    value += data.metric.inner(one.gradient - unlifted, two.flux)
    size = data.metric.norm(unlifted) * data.metric.norm(two.gradient)
    return _Part(Simplices.of_cells(data.cells), value, error, ROUND_OFF * size)


def _natural_part(primal: Side, adjoint: Side, flags: Array) -> _Part:
    """Return <g − c u*, t − χ> + <c (û − u*), ẑ − t>/2, where χ flags the facets of a flux."""
    data, on, p = primal.data, primal.data.natural, primal.data.degree
    s, t = on.restrict(primal.potential), on.restrict(adjoint.potential)
    noise = _noise(data.fields.natural, on, data.natural_load.modes)
    noise += _noise(data.fields.robin_coefficient, on, data.robin.modes) * _size(s)
    g, c = _size(data.natural_load.modes), _size(data.robin.modes)
    noise = (noise + c * value_rounding(primal.pair, on)) * (_size(t) + flags[on.index])
    noise += (g + c * _size(s)) * value_rounding(adjoint.pair, on)
    gaps, points = (primal.pair.trace - s, adjoint.pair.trace - t), reference.rule(on.dim, 4 * p)[0]
    t[:, 0] -= flags[on.index]
    gap, gap_z, potential, test = (reference.evaluate(modes, points) for modes in (*gaps, s, t))
    weighed = (gap * gap_z / 2 - potential * test) @ reference.projector(on.dim, 2 * p, 4 * p)
    parts = data.natural_load.integral(on, t), data.robin.projection.integral(on, weighed)
    value, error = np.sum(parts, axis=0)
    return _Part(on, value, error, on.measure * noise)


def _reaction_part(primal: Side, adjoint: Side, reaction: Reaction) -> _Part:
    """Return (r (u° − u*), z° − t)/2 − (r u*, t)."""
    s, t, on = primal.potential, adjoint.potential, Simplices.of_cells(primal.data.cells)
    gaps = reaction.product(primal.pair.value - s, adjoint.pair.value - t)
    whole = reaction.product(s, t)
    noise = (ROUND_OFF * _size(s) + value_rounding(primal.pair, on)) * _size(t)
    noise += _size(s) * value_rounding(adjoint.pair, on)
    noise *= np.abs(reaction.mean) * on.measure
    return _Part(on, gaps[0] / 2 - whole[0], gaps[1] / 2 + whole[1], noise)


def _dirichlet_part(primal: Side, adjoint: Side) -> _Part:
    """Return <ψ − σ*_z·n, g − u*>."""
    data, cells, on, p = primal.data, primal.data.cells, primal.data.dirichlet, primal.data.degree
    field, potential = data.fields.dirichlet, on.restrict(primal.potential)
    difference = projection.project(on, field, field.evaluate, Need(p, p))
    primal.terms.findings.add_sampled("dirichlet", on[difference.sampled])
    difference.modes[:] -= potential
    flux = dense.product(data.metric.root[on.cell], adjoint.pair.flux[on.cell])
    traces = reference.trace(cells.dim, p, p)[on.facet]
    normal = np.einsum("ni,nim,nmk->nk", on.normals, flux, traces)
    rest = np.zeros(data.fixed.shape)
    for sheet, load in adjoint.data.sheets:
        rest[sheet.index] += load.oscillation
    if adjoint.data.sheets:
        normal += adjoint.data.sheet_moments(normal.shape[1])[on.index] / on.measure[:, None]
    value, error = difference.integral(on, normal)
    error += rest[on.index] * difference.distance(on, 0 * potential)
    # The quadrature error in the adjoint's load drains through this boundary, where w is not zero.
    if drained := parallel.total(cells.comm, adjoint.terms.load_error.integrals):
        means = np.abs(difference.modes[:, 0]) + difference.integral_error / on.measure
        error += (
            drained * parallel.largest(cells.comm, means) / (cells.comm.allreduce(len(on)) or 1)
        )
    size = on.measure * _size(flux) * _size(primal.potential[on.cell])
    return _Part(on, value, error, ROUND_OFF * size)


def enclose_functional(primal: Side, adjoint: Side, flags: Array) -> tuple[float, Width]:
    """Return the interval for the adjoint's load at u, less ∫ σ·n over some facets. Collective."""
    data, comm, unlifted = primal.data, primal.data.cells.comm, primal.pair.unlifted_gradient
    parts = [_source_part(primal, adjoint), _source_part(adjoint, primal)]
    parts += [_energy_part(primal, adjoint), _natural_part(primal, adjoint, flags)]
    parts += [*_sheet_parts(primal, adjoint, flags), *_sheet_parts(adjoint, primal, flags & False)]
    if data.reaction:
        parts.append(_reaction_part(primal, adjoint, data.reaction))
    if np.ndim(adjoint.data.more.error):
        parts.append(_field_part(primal, adjoint))
    if data.fields.dirichlet.degree > data.degree:
        parts.append(_dirichlet_part(primal, adjoint))
    values, errors, rounding = np.sum([on.onto_cells(np.array(a).T) for on, *a in parts], 0).T
    rounding += primal.terms.rounding * adjoint.energy(adjoint.pair.gradient)
    rounding += adjoint.terms.rounding * primal.energy(unlifted)

    def measured(side: Side) -> tuple[float, float, Array]:
        """Return the defect, the norm of it and d together, and each cell's share of that."""
        both = side.terms.load_error.added_to(comm, side.gap + side.defect)
        defect, whole = parallel.norm(comm, side.defect), parallel.norm(comm, both)
        return defect + side.terms.load_error.energy, whole, both**2 / (whole**2 or 1)

    (defect, whole, share), (defect_z, whole_z, share_z) = map(measured, (primal, adjoint))
    lifting = parallel.norm(comm, primal.energy(primal.pair.gradient - unlifted))
    gap = parallel.norm(comm, primal.gap)
    product = (whole + defect) * whole_z / 2 + defect_z * (gap / 2 + lifting)
    # The error at a ramp does not fall with its cells, so the adjoint must make up for it.
    share_z *= 1 + parallel.total(comm, share * primal.ramp)
    shares = product * (share * ~primal.ramp + share_z) / 2 + errors + rounding
    # A jump of g is no round-off.
    rounding[primal.terms.findings.jumps] = 0
    balance = whole / whole_z if 0 < whole * whole_z < np.inf else 1.0
    width = Width(shares, parallel.total(comm, rounding), product * share_z / 2, balance)
    return accurate_total(comm, values), width
