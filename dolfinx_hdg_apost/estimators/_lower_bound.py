"""A lower bound on the error. docs/sharp.md derives it."""

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense
from ..equation import Approximation
from ..reconstruction import Improver, Reconstruction
from ._theorem import Terms


def lower_bound(
    reconstruction: Reconstruction, judged: Approximation, t: Terms, spaces: Improver, bound: float
) -> float:
    """Test the error with one field of each half, from an improver's `spaces`. Collective."""
    coefficient = reconstruction.operator.coefficient
    metric = reconstruction.operator.metric
    comm = reconstruction.cells.comm
    residuals = [residual for residual in reconstruction.residuals if not residual.mass.is_zero]
    # One of τ and a⁻¹τ is a polynomial. The other is this far from the one that stands for it.
    pair = judged.flux, judged.gradient
    inexact = coefficient.distances(*pair, judged.flux, False, 0.03 * bound).potential

    def quotient(product: Array, sizes: Array, error: Array, stray: Array) -> float:
        """A test function's `stray` part, outside its space, meets at most twice the bound."""
        size, outside = parallel.norm(comm, sizes), parallel.norm(comm, stray)
        least = parallel.total(comm, product - sizes * error) - 2 * bound * outside
        return least / (size + outside) if size else 0.0

    # The test fields follow the gaps, which are the error's two halves with the other sign. Where a
    # mass's value cannot take up the residual, v follows that too, and their product is computed.
    one = reconstruction.flux_gap(judged)
    two = reconstruction.potential_gap(judged)
    rest = 1.5 * bound**2
    fixed = [(residual.mass, residual.fixed[1]) for residual in residuals if residual.fixed]
    wanted = {m.name: one.values[m.name] - m.inverse_mean[:, None] * e.modes for m, e in fixed}
    v = spaces.potentials.project(one._replace(values=one.values | wanted), rest)
    rho = spaces.fluxes.project(two, rest)
    found = coefficient.distances(rho.field, v.field, 0 * rho.field, True)
    v_size, v_product = found.potential, metric.inner(one.field, v.field)
    rho_size, rho_product = found.flux, metric.inner(two.field, rho.field)
    for residual in residuals:
        mass, on, name, free = residual.mass, residual.mass.on, residual.mass.name, residual.free
        v_size = np.hypot(v_size, mass.distance(v.values[name]))
        v_product += on.onto_cells(np.subtract(*mass.product((one.values[name], v.values[name]))))
        taken = np.where(free, mass.middle, 0)[:, None] * rho.values[name]
        squares = on.measure * dense.squares(taken) / np.where(free, mass.least, 1)
        rho_size = np.hypot(rho_size, np.sqrt(on.onto_cells(squares)))
        rho_product += on.onto_cells(on.measure * np.einsum("nm,nm->n", two.values[name], taken))
    for mass, left in fixed:
        v_product -= mass.on.onto_cells(np.add(*left.integral(mass.on, v.values[mass.name])))

    error = t.equilibrium_defect(but_fixed=True) + judged.is_gradient * inexact
    conforming = quotient(v_product, v_size, error, np.sqrt(t.kappa_plus) * v.error)
    conforming -= t.load_energy + t.slab_energy
    # ρ is a polynomial, so it does not see the remainder of ∇w.
    error = sum(reconstruction.lifting.in_masses.values(), t.lifting_error + t.rounding)
    error += (not judged.is_gradient) * inexact
    nonconforming = quotient(rho_product, rho_size, error, np.sqrt(t.kappa_minus) * rho.error)
    # A product is rounded as the bound's square is, and a norm as the bound.
    rounding = 3 * bound * parallel.largest(comm, t.relative_rounding)
    rounding += parallel.norm(comm, t.rounding)
    return float(max(np.hypot(max(conforming, 0), max(nonconforming, 0)) - rounding, 0))
