"""A number that the error is at least. docs/sharp.md derives it."""

import numpy as np

from .._backend import Array, parallel
from ..problem import Approximation
from ..reconstruction import Improver, Reconstruction
from ._terms import robin_distance
from ._theorem import Terms


def lower_bound(
    pair: Reconstruction, judged: Approximation, t: Terms, spaces: Improver, bound: float
) -> float:
    """Test the error with one field of each half, from an improver's `spaces`. Collective."""
    data, metric, comm = pair.data, pair.data.metric, pair.data.cells.comm
    # One of τ and a⁻¹τ is a polynomial. The other is this far from the one that stands for it.
    inexact = data.coefficient.distances(judged.flux, judged.gradient, judged.flux, False).potential

    def quotient(product: Array, sizes: Array, error: Array) -> float:
        size = parallel.norm(comm, sizes)
        return parallel.total(comm, product - sizes * error) / size if size else 0.0

    gap = pair.flux - judged.flux
    v = spaces.potentials.project(gap, None, 1.5 * bound**2)
    gradient, on_robin = metric.gradient(v), robin_distance(data, data.natural.restrict(v), 0.0)
    sizes = np.hypot(np.sqrt(t.kappa_plus) * metric.norm(gradient), on_robin)
    error = t.equilibrium_defect + t.trace_distance + judged.is_gradient * inexact
    residual = quotient(metric.inner(gap, gradient), sizes, error) - t.load_error.energy

    gap = pair.gradient - judged.gradient
    rho = spaces.fluxes.project(gap, 1.5 * bound**2)
    # ρ is a polynomial, so it does not see the remainder of ∇w.
    error = t.lifting.error + t.rounding + (not judged.is_gradient) * inexact
    distance = quotient(metric.inner(gap, rho), np.sqrt(t.kappa_minus) * metric.norm(rho), error)
    lower = np.hypot(max(residual, 0), max(distance, 0)) - parallel.norm(comm, t.rounding)
    return float(max(lower, 0))
