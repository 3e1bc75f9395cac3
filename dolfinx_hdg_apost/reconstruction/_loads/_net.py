"""A load less what a varying coefficient takes of it: g − c û on facets, or f − r u_h in cells."""

from functools import partial

import numpy as np

from ..._backend import Array
from ..._simplex import Simplices, dense, reference
from ...data import Field, Need, Projection, Sampler, Sizes, Survey, projection, resolve, weighted
from ...problem import DiscreteData


def on_pieces(modes: Array, found: Survey, points: Array) -> Array:
    """Return the values of the simplices' polynomials at some points of each piece."""
    return reference.evaluate(found.pieces.restrict(modes[found.pieces.owner]), points)


class NetLoad:
    """g − c z, whose two terms may nearly cancel. All methods are collective.

    Attributes:
        leaves: The pieces on which g and c are resolved.
    """

    def __init__(
        self,
        on: Simplices,
        g: Field,
        c: tuple[Field, Sampler],
        z: Array,
        data: DiscreteData,
        uneven: float | None = None,
    ) -> None:
        """Resolve it for the degree of the `data`, and until c varies by at most `uneven`."""
        self._z, self._degree, k = z, data.degree, reference.degree_of(on.dim, z.shape[1])
        height = np.abs(z[:, 0]) + reference.height(on.dim, k) * np.sqrt(dense.squares(z[:, 1:]))
        self._weights = np.column_stack([np.ones(len(on)), height])

        def measure(found: Survey) -> Sizes:
            sizes = weighted(found, self._weights[found.pieces.owner])
            if uneven is None:
                return sizes
            low, high = found.low[:, 1], found.high[:, 1]
            return sizes._replace(coarse=(low > 0) & (high > uneven * low) & ~found.rough)

        signal = projection.signal_of(on, (g, partial(g.evaluate, singular=True)), c)
        need = Need(data.degree, data.degree, k, singular="integrable", impact=data.softness)
        self.leaves = resolve(signal, need, measure)

    def combine(self, found: Survey, points: Array, values: Array) -> tuple[Array, Array, Array]:
        """Return its values, `near` and `far` from those of g and c. It does not communicate."""
        weights = self._weights[found.pieces.owner]
        near, far = ((errors * weights).sum(axis=1) for errors in (found.near, found.far))
        return values[..., 0] - values[..., 1] * on_pieces(self._z, found, points), near, far

    def project(self) -> Projection:
        """Return its projection."""
        return projection.on_leaves(self.leaves, self._degree, self.combine)[0]
