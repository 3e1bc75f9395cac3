"""The residuals of many steady solutions, as far as they are polynomials that can cancel."""

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense
from ..equation import Mass, Operator
from ..estimators import Certificate


class Residuals:
    """Each solution's Δ on the cells where all materials are constant. Methods are collective.

    Δ has two parts, whose sums of squares are norms: that in the steady energy, and that of the
    shift times u° − u* in m.

    Attributes:
        products: For each solution, those of both parts with the earlier ones', (2, ·).
        others: For each, a bound on the rest of its residual on each cell.
    """

    def __init__(self, operator: Operator, capacity: Mass, shift: float) -> None:
        """Take the operator at some shift."""
        self._operator, cells, self._facets = operator, operator.cells, operator.boundary_mass.on
        self._is_plain = operator.coefficient.is_constant & (cells.weights is None)
        for mass in (*operator.masses, capacity):
            self._is_plain[mass.on.cell[mass.least < mass.most]] = False
        steady = (operator.cell_mass.mean - shift * capacity.mean).clip(0)
        self._inside = np.sqrt(
            self._is_plain * cells.volume * [0 * steady + 1, steady, capacity.mean]
        )
        film = operator.boundary_mass.mean * self._is_plain[self._facets.cell]
        self._on_facets = np.sqrt(film * self._facets.measure)
        self._parts, self.products, self.others = list[list[Array]](), list[Array](), list[Array]()

    def add(self, one: Certificate, shift: float) -> None:
        """Take a solution at some shift."""
        found, comm = one.reconstruction, self._operator.cells.comm
        own = one.operator.values_of(found.potential)
        inside, on_facets = (found.values[w.name] - own[w.name] for w in self._operator.masses)
        flux, (volume, steady, heat) = found.flux - found.gradient, self._inside[..., None]
        parts = [volume[..., None] * flux, self._on_facets[:, None] * on_facets]
        parts += [steady * inside if steady.any() else inside[:, :0], shift * heat * inside]
        self._parts.append(parts)
        sums = np.array([list(map(np.vdot, parts, other)) for other in self._parts]).T
        self.products.append(parallel.reduced(comm, [sums[:-1].sum(axis=0), sums[-1]]))
        self.others.append(one.terms.with_load_error(one.gap * ~self._is_plain + one.defect))

    def squares(self, amounts: Array) -> Array:
        """Return each cell's square of a combination's first part. It does not communicate."""
        flux, on_facets, inside = (
            dense.squares(dense.combination(amounts, [parts[i] for parts in self._parts]))
            for i in range(3)
        )
        return flux + inside + self._facets.onto_cells(on_facets)
