"""The round-off in u*, in σ* and in the loads. docs/bound.md derives the terms."""

from functools import cache
from itertools import zip_longest

import numpy as np

from .._backend import Array
from .._simplex import EPS, Simplices, dense, reference
from ..reconstruction import Reconstruction, lifting_gain


@cache
def _lagrange_mass(dim: int, degree: int) -> float:
    """Return a bound on the mean square of a polynomial whose nodal values lie in [−1, 1]."""
    return reference.size(dim, degree) * float(np.square(reference.interpolator(dim, degree)).sum())


def value_rounding(reconstruction: Reconstruction, on: Simplices) -> Array:
    """Return the root mean square of the round-off in u*, on some cells or facets."""
    return (
        _lagrange_mass(on.dim, reconstruction.operator.degree) ** 0.5
        * reconstruction.nodal_error[on.cell]
    )


def potential_rounding(reconstruction: Reconstruction, kappa_plus: Array) -> Array:
    """Return the largest energy of a polynomial whose nodal values are within `nodal_error`.

    For N values in [−1, 1], its square is at most N times the trace of the stiffness matrix. The
    round-off in the metric and in any corrections is added.
    """
    cells = reconstruction.cells
    metric = reconstruction.operator.metric
    p = reconstruction.operator.degree
    gradients = reference.lagrange_gradients(cells.dim, p)
    trace = metric.gradient_gram @ np.einsum("iam,jam->ij", gradients, gradients).ravel()
    inside = kappa_plus * gradients.shape[1] * cells.volume * trace * metric.cancellation**2
    in_masses = sum(
        _lagrange_mass(mass.on.dim, p) * mass.on.onto_cells(mass.on.measure * np.abs(mass.mean))
        for mass in reconstruction.operator.nonzero_masses
    )
    rest = reconstruction.potential_error + metric.distortion * metric.norm(reconstruction.gradient)
    return (np.sqrt(inside) + np.sqrt(in_masses)) * reconstruction.nodal_error + np.sqrt(
        kappa_plus
    ) * rest


def relative_rounding(reconstruction: Reconstruction) -> Array:
    """Return the share by which each cell's part in a norm over the mesh may be too small.

    A sum of n squares errs by at most n ε/2 of itself, in whatever order it is taken.
    """
    squares = reconstruction.cells.index_map.size_global + np.prod(reconstruction.flux.shape[1:])
    return EPS * squares / 4 + reconstruction.operator.metric.distortion


def _level_noise(reconstruction: Reconstruction, noise: list[Array]) -> Array:
    """Return the round-off in the constant that f has lost on floating bodies. Collective.

    The constant follows the largest loads of a body, but also acts on its poorest conductors.
    """
    bodies, volume = reconstruction.operator.bodies, reconstruction.cells.volume
    loads, errors = np.zeros((2, len(volume)))
    for (on, found, *_), sizes in zip(reconstruction.loads.all, noise, strict=True):
        loads += on.onto_cells(on.measure * found.modes[:, 0])
        errors += on.onto_cells(on.measure * sizes)
    # The mismatch that is left is measured.
    left = np.abs(bodies.sum(loads)) + bodies.sum(errors)
    density = reconstruction.operator.density(reconstruction.loads.source.modes.shape[1]).modes
    return bodies.spread(left / bodies.sum(volume * density[:, 0])) * dense.norms(density)


def load_noise(reconstruction: Reconstruction) -> list[Array]:
    """Return the root mean square of the round-off in each of `Loads.all`. Collective.

    It is that of the data's formulas, and 4 ε of each term, with those that the masses take.
    """
    noise = [
        load.evaluation_error + 4 * EPS * dense.norms(load.modes)
        for load in reconstruction.loads.all
    ]
    for sizes, residual in zip(noise, reconstruction.residuals, strict=False):
        if not (mass := residual.mass).is_zero:
            sizes += (mass.evaluation_error + 4 * EPS * mass.size) * dense.norms(residual.value)
    if reconstruction.operator.bodies.count:
        noise[0] += _level_noise(reconstruction, noise)
    return noise


def net_load_rounding(reconstruction: Reconstruction, noise: list[Array]) -> Array:
    """Return the round-off in each cell's net load."""
    # A cell's balance takes dim + 3 operations, each of which errs by ε/2.
    result = (reconstruction.cells.dim + 3) / 2 * EPS * reconstruction.throughput
    for (on, *_), sizes in zip(reconstruction.loads.all, noise, strict=True):
        result += on.onto_cells(on.measure * sizes)
    return result


def flux_rounding(reconstruction: Reconstruction, kappa_minus: Array, noise: list[Array]) -> Array:
    """Return the energy by which σ* misses equilibrium through round-off, but for the net loads."""
    operator = reconstruction.operator
    metric = operator.metric
    root = np.sqrt(kappa_minus)
    gain = lifting_gain(operator.cells.dim, operator.degree) + operator.cells.dim
    result = (EPS * gain * metric.condition + metric.distortion) * reconstruction.flux_terms
    result = root * (result + reconstruction.flux_error)
    for (on, *_), sizes, mass in zip_longest(reconstruction.loads.all, noise, operator.masses):
        constant = root[on.cell] * metric.oscillation_constant(on)
        if mass and not mass.is_zero:
            # A contact's mass does not see an error that both its sides share.
            weighted = np.where(
                (mass.inverse_mean > 0) & ~mass.is_contact, mass.inverse_mean, np.inf
            )
            constant = np.minimum(constant, np.sqrt(weighted))
        result += on.onto_cells(constant * np.sqrt(on.measure) * sizes)
    return result
