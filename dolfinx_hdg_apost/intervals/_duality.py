"""The centre and the half-width of an output's interval. docs/intervals.md derives them.

u* and σ* belong to the problem, and z* and σ*_z to its adjoint. χ is 1 on the facets of a flux.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS, Simplices, accurate_total, dense, reference
from ..data import Moments, projection
from ..equation import Load, Mass
from ..estimators import Certificate, value_rounding

# The round-off in an integral over a cell or a facet, as a share of the size of its terms.
ROUND_OFF = 16 * EPS

Integrals = tuple[Simplices, Array, Array, Array]
"""Some cells or facets, an integral over each, its quadrature error and its round-off."""


class Width(NamedTuple):
    """The half-width of an interval."""

    shares: Array  # Each cell's part of the half-width.
    rounding: float  # The part of the half-width that is round-off.
    dual: Array | float = 0.0  # The part of each share that follows the adjoint's error.
    balance: float = 1.0  # The problem's error over the adjoint's.
    order: int = 2  # The power of the energy errors to which it is proportional.


def _tested(tested: Certificate, on: Simplices, flags: Array | None) -> tuple[Array, Array]:
    """Return z* − χ or u* on some simplices, and the size of its terms."""
    size = dense.norms(values := on.restrict(tested.potential))
    if on.facet is None or flags is None:
        return values, size
    values[:, 0] -= flags[on.index]
    return values, size + flags[on.index]


def _load_integrals(load: Load, tested: Certificate, flags: Array | None = None) -> Integrals:
    """Return (f, z* − χ) for a load of the problem, or (w, u*) for one of the adjoint."""
    on, own = load.on, dense.norms(load.modes)
    values, size = _tested(tested, on, flags)
    if on.facet is not None:
        # A value on a facet is summed from the modes of its cell.
        size = np.maximum(size, dense.norms(tested.potential[on.cell]))
    noise = (ROUND_OFF * own + load.evaluation_error) * size + own * value_rounding(
        tested.reconstruction, on
    )
    return on, *load.projection.integral(on, values), on.measure * noise


def _mass_integrals(
    mass: Mass, primal: Certificate, adjoint: Certificate, flags: Array
) -> Integrals:
    """Return (w (y − u*), y_z − z*)/2 − (w u*, z* − χ), for a mass's balanced values y and y_z."""
    on, weight = mass.on, mass.size
    (u, u_size), (test, z_size) = _tested(primal, on, None), _tested(adjoint, on, flags)
    blur, blur_z = (value_rounding(side.reconstruction, on) for side in (primal, adjoint))
    # A jump is far less than its terms, whose round-off it keeps.
    for error, size, values in (
        (blur, u_size, u := mass.seen(u)),
        (blur_z, z_size, test := mass.seen(test)),
    ):
        error[:] = (error + mass.opposite(error)) / 2 + mass.is_contact * ROUND_OFF * size
        size[mass.is_contact] = (dense.norms(values) + error)[mass.is_contact]
    gap = primal.reconstruction.values[mass.name] - u
    gap_z = adjoint.reconstruction.values[mass.name] - mass.seen(on.restrict(adjoint.potential))
    noise = (ROUND_OFF * weight + mass.evaluation_error) * u_size * z_size
    noise += weight * (blur * z_size + u_size * blur_z)
    return on, *mass.product((gap, gap_z / 2), (-u, test)), on.measure * noise


def _diffusion_integrals(primal: Certificate, adjoint: Certificate) -> Integrals:
    """Return (d, d_z)/2 − (a∇u*, ∇z*) and the terms of Π∇w and Π∇w_z, inside the cells."""
    one, two, operator = primal.reconstruction, adjoint.reconstruction, primal.operator
    value, error = operator.coefficient.products((one.flux, one.gradient), (two.flux, two.gradient))
    for lifted, other in ((one, two), (two, one)):
        if lifted.lifting.projection.size:
            value += operator.metric.inner(lifted.lifting.projection, other.flux)
    size = operator.metric.norm(one.unlifted_gradient) * operator.metric.norm(two.gradient)
    return operator.cell_mass.on, value, error, ROUND_OFF * size


def _field_integrals(primal: Certificate, adjoint: Certificate) -> Integrals:
    """Return the error that φ_h leaves in (φ, ∇u*), which sees ω∇u* up to the degree of φ_h/ω."""
    operator = primal.operator
    loads = adjoint.loads.adjoint_loads
    field = primal.reconstruction.unlifted_gradient
    zeros = high = np.zeros(operator.cells.count)
    if (weights := operator.cells.weights) is not None:
        low = reference.size(2, operator.degree - 1)
        high = operator.metric.norm(reference.weighed(field[..., :low], weights)[..., low:])
        field = field * weights.max(axis=1)[:, None, None]
    error = loads.error * operator.metric.norm(field) + loads.remainder * high
    return operator.cell_mass.on, zeros, error, zeros


def _dirichlet_integrals(primal: Certificate, adjoint: Certificate) -> Integrals:
    """Return <ψ − σ*_z·n, g − u*>, which holds with the two exchanged as well. Collective."""
    operator, g = primal.operator, primal.loads.forcing.dirichlet
    comm, on, p = operator.cells.comm, operator.dirichlet, operator.degree
    potential = on.restrict(primal.potential)
    accuracy = np.clip(np.sqrt(primal.accuracy * adjoint.accuracy), 1e-7, 0.1)
    difference = projection.project(on, g, g.evaluate, Moments(p, p, accuracy=accuracy))
    primal.terms.findings.add_sampled_dirichlet(on[difference.sampled])
    given = difference.modes[:, 0].copy()
    difference.modes[:] -= potential
    # The net flux of a floating conductor is balanced, so any level serves.
    difference.modes[:, 0] -= operator.levels(difference.modes[:, 0])
    flux = dense.product(operator.metric.root[on.cell], adjoint.reconstruction.flux[on.cell])
    traces = reference.trace(on.cells.dim, p, p)[on.facet]
    normal = np.einsum("ni,nim,nmk->nk", on.normals, flux, traces)
    rest = np.zeros(operator.fixed.shape)
    for sheet in adjoint.loads.sheets:
        rest[sheet.on.index] += sheet.projection.oscillation
    if adjoint.loads.sheets:
        normal += adjoint.loads.sheet_moments(normal.shape[1])[on.index] / on.measure[:, None]
    charges = np.zeros(len(on))
    if (fluxes := adjoint.loads.forcing.charges) is not None and len(fluxes):
        load = Load.of_charges(operator, fluxes)
        charges[operator.conductors.flags[on.index]] = load.on.measure * load.modes[:, 0]
    value, error = difference.integral(on, normal)
    # A charge meets the conductor's level, and not g.
    value -= charges * given
    error += np.abs(charges) * (difference.integral_error / on.measure + ROUND_OFF * np.abs(given))
    error += rest[on.index] * difference.distance(on, 0 * potential)
    # The quadrature error in the adjoint's load drains through this boundary, where w is not zero.
    if drained := parallel.total(comm, adjoint.terms.load_errors):
        means = np.abs(difference.modes[:, 0]) + difference.integral_error / on.measure
        drained *= 1 + 2 * operator.conductors.count
        error += drained * parallel.largest(comm, means) / (comm.allreduce(len(on)) or 1)
    size = on.measure * dense.norms(flux) * dense.norms(primal.potential[on.cell])
    return on, value, error, ROUND_OFF * size


def _own_loads(primal: Certificate, test: Certificate, flags: Array | None) -> Iterator[Integrals]:
    for load in primal.loads.all:
        # The sheets of an impressed flux are no part of σ·n.
        is_impressed = any(load is sheet for sheet in primal.loads.adjoint_loads.sheets)
        yield _load_integrals(load, test, None if is_impressed else flags)


def _further_loads(primal: Certificate, test: Certificate) -> Iterator[Integrals]:
    """Yield the terms of a load with ∇v, and of Dirichlet data that u* misses. Collective."""
    if np.ndim(primal.loads.adjoint_loads.error):
        yield _field_integrals(test, primal)
    if primal.loads.forcing.dirichlet.degree > primal.operator.degree:
        yield _dirichlet_integrals(primal, test)


def _integrals(primal: Certificate, adjoint: Certificate, flags: Array) -> Iterator[Integrals]:
    """Yield the terms of the interval's centre. Collective."""
    yield from _own_loads(primal, adjoint, flags)
    # χ stands for the adjoint's natural load.
    yield from (
        _load_integrals(load, primal) for load in (adjoint.loads.source, *adjoint.loads.sheets)
    )
    yield _diffusion_integrals(primal, adjoint)
    for mass in primal.operator.nonzero_masses:
        yield _mass_integrals(mass, primal, adjoint, flags)
    yield from _further_loads(primal, adjoint)
    yield from _further_loads(adjoint, primal)


def loads_at(primal: Certificate, test: Certificate, flags: Array | None = None) -> Array:
    """Return a problem's loads at another's potential, less χ for any `flags`. Collective.

    The rows have each cell's integral, its error and its round-off. The lifting w enters by the
    other's flux, as −<σ*·n, w>.
    """
    found = [*_own_loads(primal, test, flags), *_further_loads(primal, test)]
    return np.sum([on.onto_cells(np.array(arrays).T) for on, *arrays in found], axis=0).T


def both_loads(
    primal: Certificate, adjoint: Certificate, flags: Array, ramp: Array
) -> tuple[float, Width]:
    """Return the terms of the centre that are linear in u* or in z*, with their errors alone.

    The arguments are those of `centre_and_width`. Collective.
    """
    values, errors, rounding = loads_at(primal, adjoint, flags) + loads_at(adjoint, primal)
    comm, blur = primal.operator.cells.comm, adjoint.loads.adjoint_loads.blur
    stays = parallel.total(comm, rounding + blur * np.abs(primal.potential[:, 0]))
    return accurate_total(comm, values), Width(errors + rounding, stays)


def centre_and_width(
    primal: Certificate, adjoint: Certificate, flags: Array, ramp: Array
) -> tuple[float, Width]:
    """Return the interval for the adjoint's load at u, less ∫ σ·n over some facets. Collective.

    `ramp` flags the cells at which a ramp stands for a jump of the Dirichlet data.
    """
    comm, unlifted = primal.operator.cells.comm, primal.reconstruction.unlifted_gradient
    terms = (
        on.onto_cells(np.array(arrays).T) for on, *arrays in _integrals(primal, adjoint, flags)
    )
    values, errors, rounding = np.sum(list(terms), axis=0).T
    rounding += primal.terms.rounding * adjoint.energy(adjoint.reconstruction.gradient)
    rounding += adjoint.terms.rounding * primal.energy(unlifted)

    def measured(side: Certificate) -> tuple[float, float, Array]:
        """Return the defect, the norm of the error, and each cell's share of its square."""
        defect, whole = parallel.norm(comm, side.defect), parallel.norm(comm, side.error)
        return defect + side.terms.load_energy, whole, side.error**2 / (whole**2 or 1)

    (defect, whole, share), (defect_z, whole_z, share_z) = map(measured, (primal, adjoint))
    lifting, lifting_z = (parallel.norm(comm, side.lifting) for side in (primal, adjoint))
    gap = parallel.norm(comm, primal.gap)
    product = (whole + defect) * whole_z / 2 + defect_z * (gap / 2 + lifting) + defect * lifting_z
    # The error at a ramp does not fall with its cells, so the adjoint must make up for it.
    share_z *= 1 + parallel.total(comm, share * ramp)
    shares = product * (share * ~ramp + share_z) / 2 + errors + rounding
    # A jump of g is no round-off.
    rounding[primal.terms.findings.jumps] = 0
    rounding += adjoint.loads.adjoint_loads.blur * np.abs(primal.potential[:, 0])
    balance = whole / whole_z if 0 < whole * whole_z < np.inf else 1.0
    width = Width(shares, parallel.total(comm, rounding), product * share_z / 2, balance)
    return accurate_total(comm, values), width
