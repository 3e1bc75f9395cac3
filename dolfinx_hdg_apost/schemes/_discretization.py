"""A problem's data together with a scheme and its stabilization."""

import numpy as np
from ufl.classes import Expr

from .._backend import Array, collective, stage
from .._simplex import Points, Simplices, reference
from ..data import Field, scalar_part
from ..problem import DiscreteData, Statement
from ._method import Method


class Discretization(DiscreteData):
    """Everything that a scheme needs to know about a problem. All methods are collective.

    Attributes:
        method: The scheme.
        stabilization: α as a frozen field, if it was given as an expression.
        alpha: Its value on each facet of each cell, (n, dim + 1).
    """

    @stage("discretize")
    def __init__(self, statement: Statement, method: Method) -> None:
        super().__init__(statement, method.degrees)
        self.method, cells, given = method, self.cells, method.scheme.stabilization
        self.stabilization: Field | None = None
        self.alpha = (
            self._given_alpha(given, statement) if isinstance(given, Expr) else method.alpha(self)
        )
        if cells.radii is not None:
            # Nothing else ties û to u_h on the axis.
            self.alpha = np.where(cells.axis, self.alpha.max(axis=1, keepdims=True), self.alpha)

    def _given_alpha(self, given: Expr, statement: Statement) -> Array:
        cells, options = self.cells, {"on_facets": True, "ancestors": statement.ancestors}
        part, choice = scalar_part("stabilization", given, cells, **options), 0 * cells.facets
        self.stabilization = Field(part.name, [part], choice).frozen(cells)
        facets = Simplices.of_facets(cells, choice == 0)
        with collective(cells.comm):
            values = self.stabilization.evaluate(Points(facets, reference.nodes(facets.dim, 0)))
        flags, quality = self.method.inadmissible(alpha := values.reshape(choice.shape))
        if place := cells.locate(flags):
            raise ValueError(
                f"stabilization is {cells.first(alpha, flags).tolist()} on the facets of the "
                f"cell at {place}. Give one that is {quality}."
            )
        return alpha * cells.girth[:, None]

    def operator(self) -> dict[str, Array]:
        """Return all that the matrix depends on, by the name under which users know it."""
        size = reference.size(self.cells.dim, 2 * self.degrees.cell)
        return {
            "coefficient": self.coefficient.modes,
            "Dirichlet boundary": self.fixed,
            "Robin coefficient": self.robin.modes,
            "reaction": self.reaction.in_modes(size) if self.reaction else np.zeros(0),
            "stabilization": self.alpha,
        }

    def may_be_outdated(self) -> bool:
        """Return whether the data behind the `operator` may have changed since it was made."""
        self.cells.check_unmoved()
        own = self.fields
        fields = own.coefficient, own.robin_coefficient, own.reaction, self.stabilization
        return any(field and field.may_have_changed(self.cells) for field in fields)
