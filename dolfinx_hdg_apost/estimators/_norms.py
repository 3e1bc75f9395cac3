"""Energy norms of the two differences that the indicators measure, for the true coefficient."""

from typing import NamedTuple

import numpy as np

from .._numerics import adaptive, dense, projection, reference
from .._numerics.adaptive import Pieces, Sample
from .._numerics.parallel import Array
from .._numerics.points import Simplices
from ..schemes._kernels import rule_degree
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


def flux_norm(data: Discretization, modes: Array) -> Array:
    """Return ‖ā^(−1/2) σ‖ on each cell."""
    return np.sqrt(data.cells.volume * dense.squares(data.coefficient.whiten @ modes))


def times_coefficient(data: Discretization, modes: Array, *, inverse: bool = False) -> Array:
    """Return a_h v or a_h⁻¹ v, projected to the degree of the vector field v."""
    a, d = data.coefficient, data.cells.dim
    if not a.degree:
        return (a.whiten.transpose(0, 2, 1) @ a.whiten if inverse else a.mean) @ modes
    degree = reference.degree_of(d, modes.shape[2])
    # Only at the points of the kernels' own rule is a_h known to have an inverse.
    exactness = rule_degree(data.scheme.degree, a.degree) if inverse else 2 * degree + a.degree
    points = reference.rule(d, exactness)[0]
    projector = reference.projector(d, degree, exactness)
    result = np.empty(modes.shape)
    for part in dense.batches(len(modes), len(points) * d * d):
        matrices = np.moveaxis(reference.evaluate(a.modes[part], points), -1, 1)
        matrices = dense.invert(matrices)[0] if inverse else matrices
        values = np.einsum("nqij,njq->niq", matrices, reference.evaluate(modes[part], points))
        result[part] = reference.apply(values, projector)
    return result


def _relative(a: Array, whiten: Array) -> tuple[Array, Array, Array]:
    """Return B = W a Wᵀ and its inverse at each point, and upper bounds for their spectra."""
    if a.ndim == 2:
        b = a * np.square(whiten[:, :1, 0])
        return b, 1 / b, np.stack([b, 1 / b], axis=1)
    b = whiten[:, None] @ a @ whiten[:, None].swapaxes(-1, -2)
    inverse = dense.invert(b)[0]
    return b, inverse, np.stack([np.abs(m).sum(axis=-1).max(axis=-1) for m in (b, inverse)], axis=1)


def _times(matrix: Array, vector: Array) -> Array:
    if matrix.ndim == 2:
        return matrix[:, None] * vector
    return np.einsum("nqij,njq->niq", matrix, vector)


def integrate_norms(
    data: Discretization, star: Array, slope: Array, discrete: Array, mixed: bool
) -> Norms:
    """Return the norms for a coefficient that may vary inside the cells. Collective.

    Args:
        data: The discretized problem.
        star: σ*.
        slope: ∇u*, in modes of the same degree.
        discrete: σ_h if `mixed`, else ∇u_h, in modes of the same degree.
        mixed: Which of the two.
    """
    cells, whiten = data.cells, data.coefficient.whiten
    on = Simplices.of_cells(cells)
    rules = projection.rule_pair(on, data.scheme._recovery_degree)
    # In these variables ā is the identity.
    dual = whiten @ data.coefficient.mean
    fields = np.stack([whiten @ star, dual @ slope, (whiten if mixed else dual) @ discrete], axis=1)
    amplitude = 256 * reference.EPS * np.sqrt(dense.squares(fields))

    def measure(pieces: Pieces) -> Sample:
        points = pieces.points(rules.points)
        b, inverse, spectra = _relative(data.fields.coefficient_at(points), whiten[pieces.owner])
        sigma, gradient, tau = reference.evaluate(fields[pieces.owner], points.local).swapaxes(0, 1)
        tau = tau if mixed else _times(b, tau)
        gaps = sigma - tau, tau - _times(b, gradient)
        squares = [np.einsum("niq,niq->nq", gap, _times(inverse, gap)) for gap in gaps]
        square, highest = squares[0] + squares[1], spectra.max(axis=2)
        noise = amplitude[pieces.owner] * np.sqrt(highest.max(axis=1))
        noise *= 1 + pieces.blur / reference.EPS * np.log(highest.prod(axis=1)).clip(0, 1) / 256
        mass, error, rough = rules.compare(square, noise)
        for side in spectra.swapaxes(0, 1):
            hidden = rules.hidden(side, 1e-9 * side.max(axis=1)) > 0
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
