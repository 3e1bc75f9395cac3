"""The centre and the half-width of an output's interval. docs/outputs.md derives them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import Points, Simplices, dense, reference
from ..data import Sampler, projection
from ..problem import Approximation
from ..reconstruction import Reconstruction
from ._theorem import Terms


class Side:
    """The reconstruction of the problem or of its adjoint, with the sizes that the interval needs.

    Attributes:
        pair: The reconstruction.
        data: Its problem.
        terms: Those of the bound on the error of σ* itself.
        potential: u*, with the mean zero on each floating body.
        gap: The energy of d = (σ* − a∇u*, û − u*) on each cell.
        defect: By how much d may miss the true residual, on each cell, but for the load error.
    """

    def __init__(self, pair: Reconstruction) -> None:
        """Collective."""
        self.pair, self.data, self.potential = pair, pair.data, pair.potential.copy()
        if (bodies := pair.data.bodies).count:
            self.potential[:, 0] -= bodies.mean(pair.potential[:, 0], pair.data.cells.volume)
        self.terms = t = Terms(pair, Approximation(pair.flux, pair.flux, False, pair.trace))
        self.gap = np.hypot(t.potential_distance, t.robin_distance)
        lifting = dense.hypot(t.lifting.remainder + t.lifting.error, t.lifting.on_robin)
        self.defect = t.equilibrium_defect + lifting + t.rounding

    def energy(self, gradient: Array) -> Array:
        """Return a bound on the energy of a whitened gradient, on each cell."""
        return np.sqrt(self.terms.kappa_plus) * self.data.metric.norm(gradient)

    def at(self, points: Points) -> Array:
        """Return the values of `potential`."""
        return reference.evaluate(self.potential[points.on.cell], points.in_cell)


class _Part(NamedTuple):
    """Integrals over cells or facets, with their quadrature error and the size of their terms."""

    on: Simplices
    value: Array
    error: Array
    size: Array


def _integrate(on: Simplices, sample: Sampler, degree: int, exact: Array, size: Array) -> _Part:
    return _Part(on, *projection.integral(on, sample, degree, exact, size), on.measure * size)


def _fit(p: int) -> int:
    """Return a degree for which an adaptive integral's error falls faster than h^(2p)."""
    return max(p, 2 * p - 3)


def _source_part(loaded: Side, tested: Side) -> _Part:
    """Return (f, t) or (w, u*)."""
    data = loaded.data
    on, field, p = Simplices.of_cells(data.cells), data.fields.source, data.degree

    def sample(points: Points) -> Array:
        return field.evaluate(points, singular=True) * tested.at(points)

    size = np.sqrt(dense.squares(data.source.modes) * dense.squares(tested.potential))
    return _integrate(on, sample, _fit(p), field.degrees(on) + p, size)


def _energy_part(primal: Side, adjoint: Side) -> _Part:
    """Return (d, d_z)/2 + (d_z, Π∇w) − (a∇u*, ∇t), inside the cells."""

    def integrand(a: Callable, inverse: Callable, *fields: Array) -> Array:
        flux, gradient, unlifted, flux_z, gradient_z = fields
        driven = a(gradient_z)
        return ((inverse(flux) + gradient) / 2 - unlifted) * (flux_z - driven) - unlifted * driven

    one, two, data, volume = primal.pair, adjoint.pair, primal.data, primal.data.cells.volume
    fields = [one.flux, one.gradient, one.unlifted_gradient, two.flux, two.gradient]
    on, size = Simplices.of_cells(data.cells), primal.energy(fields[2]) * adjoint.energy(fields[4])
    value, error = data.coefficient.integral(integrand, fields, _fit(data.degree), size / volume)
    return _Part(on, value, error, size)


def _natural_part(primal: Side, adjoint: Side, flags: Array) -> _Part:
    """Return <g − c u*, t − χ> + <c (û − u*), ẑ − t>/2, where χ flags the facets of a flux."""
    data, on, fields, p = primal.data, primal.data.natural, primal.data.fields, primal.data.degree
    traces, row = np.stack([primal.pair.trace, adjoint.pair.trace], axis=1), 0 * data.cells.facets
    row[on.index] = np.arange(len(on))

    def sample(points: Points) -> Array:
        c, s, t = data.robin.at(points), primal.at(points), adjoint.at(points)
        u_hat, z_hat = reference.evaluate(traces[row[points.on.index]], points.local).swapaxes(0, 1)
        load = fields.natural.evaluate(points, singular=True) - c * s
        return load * (t - flags[points.on.index][:, None]) + c * (u_hat - s) * (z_hat - t) / 2

    potentials = on.restrict(primal.potential), on.restrict(adjoint.potential)
    factors = data.natural_load.modes, data.robin.modes, *potentials
    g, c, s, t = (np.sqrt(dense.squares(modes)) for modes in factors)
    degrees = np.maximum(fields.natural.degrees(on), fields.robin_coefficient.degrees(on) + p) + p
    return _integrate(on, sample, 2 * p, degrees, (g + c * s) * (t + flags[on.index]))


def _dirichlet_part(primal: Side, adjoint: Side) -> _Part:
    """Return −<σ*_z·n, g − u*>."""
    data, cells, on, p = primal.data, primal.data.cells, primal.data.dirichlet, primal.data.degree
    field, flux = data.fields.dirichlet, dense.product(data.metric.root, adjoint.pair.flux)

    def difference(points: Points) -> Array:
        return field.evaluate(points) - primal.at(points)

    def sample(points: Points) -> Array:
        inward = cells.gradients[points.on.index]
        inward /= np.linalg.norm(inward, axis=1, keepdims=True)
        normal = np.einsum("ni,nim->nm", inward, flux[points.on.cell])
        return reference.evaluate(normal, points.in_cell) * difference(points)

    level, degrees = np.sqrt(dense.squares(primal.potential[on.cell])), field.degrees(on) + p
    part = _integrate(on, sample, 2 * p, degrees, np.sqrt(dense.squares(flux[on.cell])) * level)
    # The quadrature error in the adjoint's load drains through this boundary, where w is not zero.
    if drained := parallel.total(cells.comm, adjoint.terms.load_error.integrals):
        mean, error = projection.integral(on, difference, p, np.maximum(degrees - p, p), level)
        worst = parallel.largest(cells.comm, (np.abs(mean) + error) / on.measure)
        part.error[:] += drained * worst / (cells.comm.allreduce(len(on)) or 1)
    return part


def enclose_functional(primal: Side, adjoint: Side, flags: Array) -> tuple[float, Array, float]:
    """Enclose ∫ w u − ∫ σ·n over the flagged facets. Collective.

    Returns:
        The centre, each cell's part of the half-width, and the part of that which is round-off.
    """
    data, comm, unlifted = primal.data, primal.data.cells.comm, primal.pair.unlifted_gradient
    parts = [_source_part(primal, adjoint), _source_part(adjoint, primal)]
    parts += [_energy_part(primal, adjoint), _natural_part(primal, adjoint, flags)]
    if data.fields.dirichlet.degree > data.degree:
        parts.append(_dirichlet_part(primal, adjoint))
    values, errors, sizes = np.sum([on.onto_cells(np.array(rest).T) for on, *rest in parts], 0).T
    rounding = 16 * reference.EPS * sizes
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
    shares = product * (share + share_z) / 2 + errors + rounding
    return parallel.total(comm, values), shares, parallel.total(comm, rounding)
