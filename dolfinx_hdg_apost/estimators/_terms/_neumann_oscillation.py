"""The oscillation of the natural data, by a trace inequality."""

import numpy as np

from ..._backend import Array
from ...problem import DiscreteData


def neumann_oscillation(data: DiscreteData, norms: Array, kappa_minus: Array) -> Array:
    """Return Σ_F C_F ‖r‖_F, from the `norms` of a residual with mean zero on each natural facet."""
    on = data.natural
    return np.sqrt(kappa_minus) * on.onto_cells(data.metric.trace_constant(on) * norms)
