"""A number that the error is at least. docs/sharp.md derives it."""

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense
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

    def quotient(product: Array, sizes: Array, error: Array, stray: Array) -> float:
        """A test function's `stray` part, outside its space, meets at most twice the bound."""
        size, outside = parallel.norm(comm, sizes), parallel.norm(comm, stray)
        least = parallel.total(comm, product - sizes * error) - 2 * bound * outside
        return least / (size + outside) if size else 0.0

    gaps, rest = (pair.value - judged.value, pair.potential - judged.value), 1.5 * bound**2
    gradient, v, v_error = spaces.potentials.project(pair.flux - judged.flux, None, gaps[0], rest)
    on_robin = robin_distance(data, data.natural.restrict(v), 0.0)
    rho, y, rho_error = spaces.fluxes.project(pair.gradient - judged.gradient, gaps[1], rest)
    found = data.coefficient.distances(rho, gradient, 0 * rho, True)
    sizes = [np.hypot(found.potential, on_robin), found.flux]
    products = [
        metric.inner(pair.flux - judged.flux, gradient),
        metric.inner(pair.gradient - judged.gradient, rho),
    ]
    if reaction := data.reaction:
        divergence, volume = reaction.middle[:, None] * y, data.cells.volume
        products[0] += np.subtract(*reaction.product(gaps[0], v))
        products[1] += volume * np.einsum("nm,nm->n", gaps[1], divergence)
        square = volume * dense.squares(divergence) / np.where(y.any(axis=1), reaction.least, 1)
        sizes = [np.hypot(sizes[0], reaction.norm(v)), np.hypot(sizes[1], np.sqrt(square))]

    error = t.equilibrium_defect + t.trace_distance + judged.is_gradient * inexact
    residual = quotient(products[0], sizes[0], error, np.sqrt(t.kappa_plus) * v_error)
    residual -= t.load_error.energy + t.slab.energy
    # ρ is a polynomial, so it does not see the remainder of ∇w.
    error = t.lifting.error + t.lifting.in_cell + t.rounding + (not judged.is_gradient) * inexact
    distance = quotient(products[1], sizes[1], error, np.sqrt(t.kappa_minus) * rho_error)
    lower = np.hypot(max(residual, 0), max(distance, 0)) - parallel.norm(comm, t.rounding)
    return float(max(lower, 0))
