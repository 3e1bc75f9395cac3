"""The oscillation of f, by Payne and Weinberger's inequality in the metric of a."""

import numpy as np

from ..._backend import Array
from ...reconstruction import Reconstruction


def source_oscillation(pair: Reconstruction, kappa_minus: Array) -> Array:
    """Return (H/π) ‖f − r u° + div σ*‖_K, for the diameter H. That residual has mean zero."""
    constant = np.sqrt(kappa_minus) * pair.data.metric.poincare_constant
    return constant * pair.cell_residual.oscillation
