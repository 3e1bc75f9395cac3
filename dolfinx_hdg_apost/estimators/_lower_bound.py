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

    v = spaces.potentials.project(pair.flux - judged.flux, None, 1.5 * bound**2)
    gradient, on_robin = metric.gradient(v), robin_distance(data, data.natural.restrict(v), 0.0)
    rho = spaces.fluxes.project(pair.gradient - judged.gradient, 1.5 * bound**2)
    sizes = data.coefficient.distances(rho, gradient, 0 * rho, True)

    error = t.equilibrium_defect + t.trace_distance + judged.is_gradient * inexact
    product = metric.inner(pair.flux - judged.flux, gradient)
    residual = quotient(product, np.hypot(sizes.potential, on_robin), error) - t.load_error.energy
    # ρ is a polynomial, so it does not see the remainder of ∇w.
    error = t.lifting.error + t.rounding + (not judged.is_gradient) * inexact
    distance = quotient(metric.inner(pair.gradient - judged.gradient, rho), sizes.flux, error)
    lower = np.hypot(max(residual, 0), max(distance, 0)) - parallel.norm(comm, t.rounding)
    return float(max(lower, 0))
