"""The Robin boundary's part of the energy norm."""

from ..._backend import Array
from ...problem import DiscreteData


def robin_distance(data: DiscreteData, one: Array, other: Array | float) -> Array:
    """Return ‖c^(1/2) (one − other)‖_∂K, for polynomials on the natural facets."""
    return data.natural.norm_by_cell(data.robin.norm(one - other))
