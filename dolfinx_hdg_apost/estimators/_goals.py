"""The centre and the half-width of an output's interval. docs/outputs.md derives them."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import Simplices, dense, reference
from ..data import Need, projection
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
        if pair.data.bodies.count:
            self.potential[:, 0] -= pair.data.floating_mean(pair.potential)
        self.terms = t = Terms(pair, Approximation(pair.flux, pair.flux, False, pair.trace))
        self.gap = np.hypot(t.potential_distance, t.robin_distance)
        lifting = dense.hypot(t.lifting.remainder + t.lifting.error, t.lifting.on_robin)
        self.defect = t.equilibrium_defect + lifting + t.rounding

    def energy(self, gradient: Array) -> Array:
        """Return a bound on the energy of a whitened gradient, on each cell."""
        return np.sqrt(self.terms.kappa_plus) * self.data.metric.norm(gradient)


class _Part(NamedTuple):
    """Integrals over cells or facets, with their quadrature error and the size of their terms."""

    on: Simplices
    value: Array
    error: Array
    size: Array


def _size(modes: Array) -> Array:
    return np.sqrt(dense.squares(modes))


def _source_part(loaded: Side, tested: Side) -> _Part:
    """Return (f, t) or (w, u*)."""
    on, source = Simplices.of_cells(loaded.data.cells), loaded.data.source
    size = on.measure * _size(source.modes) * _size(tested.potential)
    return _Part(on, *source.integral(on, tested.potential), size)


def _energy_part(primal: Side, adjoint: Side) -> _Part:
    """Return (d, d_z)/2 + (d_z, Π∇w) − (a∇u*, ∇t), inside the cells."""
    one, two, data, unlifted = primal.pair, adjoint.pair, primal.data, primal.pair.unlifted_gradient
    value, error = data.coefficient.products((one.flux, one.gradient), (two.flux, two.gradient))
    value += data.metric.inner(one.gradient - unlifted, two.flux)
    size = data.metric.norm(unlifted) * data.metric.norm(two.gradient)
    return _Part(Simplices.of_cells(data.cells), value, error, size)


def _natural_part(primal: Side, adjoint: Side, flags: Array) -> _Part:
    """Return <g − c u*, t − χ> + <c (û − u*), ẑ − t>/2, where χ flags the facets of a flux."""
    data, on, p = primal.data, primal.data.natural, primal.data.degree
    s, t = on.restrict(primal.potential), on.restrict(adjoint.potential)
    size = _size(data.natural_load.modes) + _size(data.robin.modes) * _size(s)
    size *= on.measure * (_size(t) + flags[on.index])
    gaps, points = (primal.pair.trace - s, adjoint.pair.trace - t), reference.rule(on.dim, 4 * p)[0]
    t[:, 0] -= flags[on.index]
    gap, gap_z, potential, test = (reference.evaluate(modes, points) for modes in (*gaps, s, t))
    weighed = (gap * gap_z / 2 - potential * test) @ reference.projector(on.dim, 2 * p, 4 * p)
    parts = data.natural_load.integral(on, t), data.robin.projection.integral(on, weighed)
    value, error = np.sum(parts, axis=0)
    return _Part(on, value, error, size)


def _dirichlet_part(primal: Side, adjoint: Side) -> _Part:
    """Return −<σ*_z·n, g − u*>."""
    data, cells, on, p = primal.data, primal.data.cells, primal.data.dirichlet, primal.data.degree
    field, potential = data.fields.dirichlet, on.restrict(primal.potential)
    difference = projection.project(on, field, field.evaluate, Need(p, p))
    primal.terms.findings.add_sampled("dirichlet", on[difference.sampled])
    difference.modes[:] -= potential
    inward = cells.gradients[on.index]
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    flux = dense.product(data.metric.root[on.cell], adjoint.pair.flux[on.cell])
    normal = np.einsum("ni,nim,nmk->nk", inward, flux, reference.trace(cells.dim, p, p)[on.facet])
    value, error = difference.integral(on, normal)
    # The quadrature error in the adjoint's load drains through this boundary, where w is not zero.
    if drained := parallel.total(cells.comm, adjoint.terms.load_error.integrals):
        means = np.abs(difference.modes[:, 0]) + difference.integral_error / on.measure
        error += (
            drained * parallel.largest(cells.comm, means) / (cells.comm.allreduce(len(on)) or 1)
        )
    return _Part(on, value, error, on.measure * _size(flux) * _size(primal.potential[on.cell]))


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
    # A jump of g is no round-off.
    rounding[primal.terms.findings.jumps] = 0
    return parallel.total(comm, values), shares, parallel.total(comm, rounding)
