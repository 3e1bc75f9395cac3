"""The reaction's part of the energy norm."""

import numpy as np

from ..._backend import Array
from ...problem import DiscreteData
from ...reconstruction import Reconstruction


def reaction_distance(data: DiscreteData, one: Array, other: Array) -> Array | float:
    """Return ‖r^(1/2) (one − other)‖_K, for two polynomials."""
    return data.reaction.norm(one - other) if data.reaction else 0.0


def reaction_residual(pair: Reconstruction, value: Array) -> Array | float:
    """Return ‖r^(1/2) (u° − value) + r^(−1/2) e‖_K, for the residual e on stiff cells."""
    distance, residual = reaction_distance(pair.data, pair.value, value), pair.cell_residual
    return np.sqrt(distance * (distance + 2 * residual.overlap) + residual.stiff**2)
