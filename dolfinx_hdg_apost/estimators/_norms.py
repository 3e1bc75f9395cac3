"""Energy norms of the two differences that the indicators measure, for the true coefficient."""

from typing import NamedTuple

import numpy as np

from .._numerics import adaptive, dense, projection, reference
from .._numerics.adaptive import Pieces, Sample
from .._numerics.parallel import Array
from .._numerics.points import Simplices
from ..solver._discretization import Discretization


class Norms(NamedTuple):
    """With τ the discrete flux, on each cell.

    Attributes:
        flux: ‖a^(−1/2) (σ* − τ)‖.
        potential: ‖a^(−1/2) (τ − a∇u*)‖.
        softness: The least κ with a⁻¹ ≤ κ ā⁻¹.
        hardness: The least κ with a ≤ κ ā.
        unresolved: Where a could not be integrated.
    """

    flux: Array
    potential: Array
    softness: Array
    hardness: Array
    unresolved: Array


def relative(a: Array, whiten: Array) -> tuple[Array, Array, Array]:
    """Return B = W a Wᵀ and its inverse at each point, and upper bounds for their spectra."""
    if a.ndim == 2:
        b = a * np.square(whiten[:, :1, 0])
        return b, 1 / b, np.stack([b, 1 / b], axis=1)
    b = whiten[:, None] @ a @ whiten[:, None].swapaxes(-1, -2)
    inverse = dense.invert(b)[0]
    return b, inverse, np.stack([np.abs(m).sum(axis=-1).max(axis=-1) for m in (b, inverse)], axis=1)


def times(matrix: Array, vector: Array) -> Array:
    """Return the product of a matrix from `relative` and a field, (n, dim, q), at each point."""
    if matrix.ndim == 2:
        return matrix[:, None] * vector
    return np.einsum("nqij,njq->niq", matrix, vector)


def integrate_norms(
    data: Discretization, star: Array, slope: Array, discrete: Array, mixed: bool
) -> Norms:
    """Return the norms for a coefficient that may vary inside the cells. Collective.

    Args:
        data: The discretized problem.
        star: σ*, whitened.
        slope: ∇u*, whitened, in modes of the same degree.
        discrete: σ_h if `mixed`, else ∇u_h, likewise.
        mixed: Which of the two.
    """
    cells, whiten = data.cells, data.coefficient.whiten
    on = Simplices.of_cells(cells)
    rules = projection.rule_pair(on, data.degree)
    fields = np.stack([star, slope, discrete], axis=1)
    amplitude = 256 * reference.EPS * np.sqrt(dense.squares(fields))

    def measure(pieces: Pieces) -> Sample:
        points = pieces.points(rules.points)
        b, inverse, spectra = relative(data.fields.coefficient_at(points), whiten[pieces.owner])
        sigma, gradient, tau = reference.evaluate(fields[pieces.owner], points.local).swapaxes(0, 1)
        tau = tau if mixed else times(b, tau)
        gaps = sigma - tau, tau - times(b, gradient)
        squares = [np.einsum("niq,niq->nq", gap, times(inverse, gap)) for gap in gaps]
        square, highest = squares[0] + squares[1], spectra.max(axis=2)
        noise = amplitude[pieces.owner] * np.sqrt(highest.max(axis=1))
        noise *= 1 + pieces.blur / reference.EPS * np.log(highest.prod(axis=1)).clip(0, 1) / 256
        mass, error, rough = rules.compare(square, noise)
        for side in spectra.swapaxes(0, 1):
            hidden = rules.hidden(rules.distance(side), 1e-9 * side.max(axis=1)) > 0
            error = np.maximum(error, (hidden & ~rough) * rules.blind * square.max(axis=1))
        # The extremes on one rule fall short of those on all points; continue by as much again.
        sparse = spectra[:, :, rules.coarse > 0].max(axis=2)
        peaks = np.column_stack([square.max(axis=1), 2 * highest - sparse])
        means = np.column_stack([part @ rules.fine for part in squares])
        return Sample(mass, error, 0 * mass, noise, means, peaks)

    totals, unresolved = adaptive.integrate(on, measure, 2 * len(rules.points))
    # The error is that of the sum of both squares, and may lie in either.
    flux, potential = np.sqrt(cells.volume * (totals.means.T.clip(0) + totals.error))
    return Norms(flux, potential, totals.peaks[:, 2], totals.peaks[:, 1], unresolved)
