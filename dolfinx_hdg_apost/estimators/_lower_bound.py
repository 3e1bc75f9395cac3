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

    # The test fields follow the gaps, which are the error's two halves with the other sign.
    one, two, rest = pair.flux_gap(judged), pair.potential_gap(judged), 1.5 * bound**2
    # Where û* cannot take up the Robin residual, v follows it too, and their product is computed.
    assert pair.residual.fixed is not None
    fixed, left = pair.residual.fixed
    wanted = one._replace(trace=one.trace - data.robin.inverse_mean[:, None] * left.modes)
    gradient, v_trace, v, v_error = spaces.potentials.project(*wanted, rest)
    rho, shift, y, rho_error = spaces.fluxes.project(*two, rest)
    on, inflow = data.natural, spaces.free.middle[:, None] * shift
    found = data.coefficient.distances(rho, gradient, 0 * rho, True)
    sizes = [
        np.hypot(found.potential, robin_distance(data, v_trace, 0.0)),
        np.hypot(found.flux, on.norm_by_cell(spaces.free.norm(inflow))),
    ]
    products = [metric.inner(one.field, gradient), metric.inner(two.field, rho)]
    products[0] += on.onto_cells(np.subtract(*data.robin.product(one.trace, v_trace)))
    products[0] -= on.onto_cells(np.add(*left.integral(on, v_trace)))
    products[1] += on.onto_cells(on.measure * np.einsum("nm,nm->n", two.trace, inflow))
    if reaction := data.reaction:
        divergence, volume = reaction.middle[:, None] * y, data.cells.volume
        products[0] += np.subtract(*reaction.product(one.value, v))
        products[1] += volume * np.einsum("nm,nm->n", two.value, divergence)
        square = volume * dense.squares(divergence) / np.where(y.any(axis=1), reaction.least, 1)
        sizes = [np.hypot(sizes[0], reaction.norm(v)), np.hypot(sizes[1], np.sqrt(square))]

    error = t.equilibrium_defect(~fixed) + judged.is_gradient * inexact
    residual = quotient(products[0], sizes[0], error, np.sqrt(t.kappa_plus) * v_error)
    residual -= t.load_error.energy + t.slab.energy
    # ρ is a polynomial, so it does not see the remainder of ∇w.
    error = t.lifting.error + t.lifting.on_robin + t.lifting.in_cell + t.rounding
    error += (not judged.is_gradient) * inexact
    distance = quotient(products[1], sizes[1], error, np.sqrt(t.kappa_minus) * rho_error)
    # A product is rounded as the bound's square is, and a norm as the bound.
    rounding = 3 * bound * parallel.largest(comm, t.relative_rounding)
    rounding += parallel.norm(comm, t.rounding)
    lower = np.hypot(max(residual, 0), max(distance, 0)) - rounding
    return float(max(lower, 0))
