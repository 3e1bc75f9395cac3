"""The Robin facets on which σ*·n may change, as û* makes up for it. docs/sharp.md derives it."""

import numpy as np

from ..._backend import Array
from ..._simplex import EPS, dense, reference
from ...problem import DiscreteData

# Where c times the trace constant's square is below this, the facet acts as a Neumann one.
_WEAK = 1e-4
# How far c may vary on a facet. A stretched cell loses more by a fixed σ*·n.
_UNEVEN, _UNEVEN_IF_STRETCHED = 1.5, 10


class FreeFacets:
    """As û* gains δ, σ*·n loses δ times the `middle` c. Arrays have a row for each natural facet.

    Attributes:
        flags: The free ones.
        middle: The middle of c's range on those, and 1 on the others.
        least: Likewise, a number that c is at least.
    """

    def __init__(self, data: DiscreteData) -> None:
        """Collective."""
        self._on, metric, (least, most) = data.natural, data.metric, data.robin.extremes()
        ratio = np.where(metric.stretched[self._on.cell], _UNEVEN_IF_STRETCHED, _UNEVEN)
        self.flags = (most < ratio * least) & (least * metric.trace_constant(self._on) ** 2 > _WEAK)
        if (radii := data.cells.radii) is not None:
            # `vanish_on_axis` changes the normal component on a facet that ends there.
            self.flags &= (radii[:, reference.entities(2, 1)][self._on.index] > 0).all(axis=1)
        self.least, self.middle = np.where(self.flags, [least, (least + most) / 2], 1)

    def weighed(self, norms: Array) -> Array:
        """Return a bound on ‖c^(−1/2) z‖ on the free facets, from ‖z‖."""
        return self.flags * norms / np.sqrt(self.least)

    def norm(self, z: Array) -> Array:
        """Return the same for a polynomial z."""
        return self.weighed(np.sqrt(self._on.measure * dense.squares(z)))

    def residual(self, trace: Array, shift: Array) -> Array:
        """Return ‖c^(−1/2) r‖ for what a `shift` of û* leaves, as c varies and û* is rounded."""
        uneven = (self.middle - self.least) * self.norm(shift)
        return uneven + 2 * EPS * self.middle * self.norm(trace)
