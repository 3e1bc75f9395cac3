"""The round-off in u*."""

import numpy as np

from ..._backend import Array
from ..._simplex import reference
from ...reconstruction import Reconstruction


def rounding(pair: Reconstruction, kappa_plus: Array) -> Array:
    """Return the largest energy of a polynomial whose nodal values are within `nodal_error`.

    For N values in [−1, 1], its square is at most N times the trace of the stiffness matrix. The
    round-off in any corrections is added.
    """
    data, d, p = pair.data, pair.data.cells.dim, pair.data.degree
    gradients = reference.lagrange_gradients(d, p)
    trace = data.metric.gradient_gram @ np.einsum("iam,jam->ij", gradients, gradients).ravel()
    inside = kappa_plus * gradients.shape[1] * data.cells.volume * trace
    mass = data.natural.onto_cells(data.natural.measure * np.abs(data.robin.mean))
    if data.reaction:
        mass += gradients.shape[1] * data.cells.volume * np.abs(data.reaction.mean)
    corrected = np.sqrt(kappa_plus) * pair.potential_error
    return (np.sqrt(inside) + np.sqrt(mass)) * pair.nodal_error + corrected
