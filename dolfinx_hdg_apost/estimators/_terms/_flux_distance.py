"""The distances ‖a^(−1/2) (σ* − τ)‖_K and ‖a^(−1/2) (τ − a∇u* − aΠ∇w)‖_K.

They are the paper's two terms. One pass over the coefficient gives both, and its extremes.
"""

from ...coefficient import Distances
from ...problem import Approximation
from ...reconstruction import Reconstruction


def flux_and_potential_distances(pair: Reconstruction, judged: Approximation) -> Distances:
    """Return both distances. Collective."""
    exact = judged.gradient if judged.is_gradient else judged.flux
    return pair.data.coefficient.distances(pair.flux, pair.gradient, exact, judged.is_gradient)
