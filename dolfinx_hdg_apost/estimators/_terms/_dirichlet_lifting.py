"""The energy of w, which extends g − u* from the Dirichlet boundary."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array
from ..._simplex import dense
from ...reconstruction import Reconstruction


class DirichletLifting(NamedTuple):
    """The energy of w beyond Π∇w, which the potential distance holds."""

    remainder: Array  # That of ∇w − Π∇w.
    error: Array  # That of the error in ∇w.
    on_robin: Array  # ‖c^(1/2) w‖_∂K.
    in_cell: Array | float  # ‖r^(1/2) w‖_K.
    is_orthogonal: bool  # Whether the remainder is orthogonal to polynomials in the metric of a.

    def added_to(self, distance: Array) -> Array:
        """Return a bound on ‖a^(−1/2) (τ − a∇u* − a∇w)‖_K, from the potential distance."""
        add = dense.hypot if self.is_orthogonal else np.add
        return add(distance, self.remainder) + self.error


def dirichlet_lifting(pair: Reconstruction, kappa_plus: Array) -> DirichletLifting:
    """Return the lifting's energies in the metric of a."""
    data, cones, stretch = pair.data, pair.lifting.cones, np.sqrt(kappa_plus)
    on_robin = data.natural.norm_by_cell(pair.lifting.on_robin)
    in_cell = np.sqrt(data.reaction.most) * cones.size if data.reaction else 0.0
    energies = stretch * cones.remainder, stretch * cones.error, on_robin, in_cell
    return DirichletLifting(*energies, not data.coefficient.varies)
