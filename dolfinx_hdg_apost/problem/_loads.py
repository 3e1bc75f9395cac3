"""Loads beyond a source and natural data: on any facets, and against the gradient."""

from typing import Any, NamedTuple

import numpy as np

from .._backend import Array
from .._simplex import Cells, Simplices, reference
from ..data import Projection


class Sheet(NamedTuple):
    """A load <ψ, v> on some facets. An interior one carries the sum of its two cells' loads."""

    on: Simplices
    load: Projection

    @classmethod
    def shared(cls, on: Simplices, load: Projection) -> "Sheet":
        """Return the load that was projected from both sides of each interior facet."""
        return cls(on, load.times(np.where(on.cells.boundary[on.index], 1, 0.5)))


class Loads(NamedTuple):
    """The further loads of an adjoint problem: (w, v) + Σ <ψ, v> + (φ − φ_h, ∇v).

    A polynomial φ_h is integrated by parts, and so is in w and ψ. The arrays are about the rest
    of φ and of those. They are in the metric of ā, and have an entry for each cell.
    """

    source: Projection | None = None  # w, of degree p.
    sheets: tuple[Sheet, ...] = ()
    defect: Array | float = (
        0.0  # The norm of what w and ψ leave out, on the functions with energy 1.
    )
    remainder: Array | float = 0.0  # ‖(φ − φ_h)/ω‖.
    error: Array | float = 0.0  # That of its projection to the degree of φ_h/ω.
    notes: tuple[str, ...] = ()  # Why they do not stand for their goal.
    assumptions: tuple[str, ...] = ()  # On what was sampled for them.

    def plus(self, other: "Loads") -> "Loads":
        """Return the sum of two, of which this one has a source."""
        assert self.source is not None
        source = self.source.plus(other.source) if other.source else self.source
        pairs: Any = zip(self[1:], other[1:], strict=True)
        return Loads(source, *(a + b for a, b in pairs))

    @classmethod
    def of_field(cls, cells: Cells, cell: Array, field: Array) -> "Loads":
        """Return (φ_h, ∇v), for the modes of φ_h on some cells, (m, dim, modes)."""
        d, p = cells.dim, reference.degree_of(cells.dim, field.shape[2])
        gradients, source = cells.gradients[cell], np.zeros((cells.count, field.shape[2]))
        along = np.einsum("nfi,nim->nfm", gradients, field)
        source[cell] = -np.tensordot(along[:, 1:], reference.derivative(d, p), 2)
        flags = np.zeros(cells.facets.shape, bool)
        flags[cell] = True
        normal = np.einsum("nfm,fmk->nfk", along, reference.trace(d, p, p), optimize=True)
        normal /= -np.linalg.norm(gradients, axis=2, keepdims=True)
        load = Projection.exact(normal.reshape(-1, normal.shape[2]))
        return cls(Projection.exact(source), (Sheet(Simplices.of_facets(cells, flags), load),))
