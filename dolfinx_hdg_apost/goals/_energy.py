"""The energy of u."""

from dataclasses import dataclass

import numpy as np

from .._backend import parallel
from .._simplex import dense, reference
from ..equation import AdjointLoads, Loads, Operator
from ..estimators import Certificate
from ..problem import Statement
from ._goal import Functional, Goal


@dataclass(frozen=True)
class Energy(Goal):
    """The output ∫ a∇u·∇u, which is twice the stored energy, or the power that is dissipated."""

    sees_constants, needs_finite_energy = False, True

    def functional(
        self, statement: Statement, operator: Operator, loads: Loads, primal: Certificate | None
    ) -> Functional:
        """Return ‖σ‖² = 2 (σ*, ∇u) − ‖σ*‖² + ‖σ* − σ‖², with norms in a⁻¹."""
        if primal is None:
            return Functional()
        cells = operator.cells
        flux = primal.reconstruction.flux
        pair = flux, primal.reconstruction.gradient
        # The value is ‖σ* − a v‖²/2 − (a v, v), and ‖σ*‖² = ‖σ* − a v‖² + 2 (σ*, v) − (a v, v).
        value, error = operator.coefficient.products(pair, pair)
        value = primal.error**2 / 2 - primal.gap**2 / 4 - 2 * operator.metric.inner(*pair) - value
        error += primal.error**2 / 2 + primal.gap**2 / 4
        if operator.ends.count:
            # The energy beyond the layers is that of σ* there, and of an error.
            tail = primal.terms.mass_distances[operator.boundary_mass.name] * operator.ends.last
            size, whole = (parallel.norm(cells.comm, part) for part in (tail, primal.error))
            error += tail**2 * (1 + 2 * whole / (size or 1))

        def adjoint_loads(adjoint: Operator) -> AdjointLoads:
            field = 2 * dense.product(operator.metric.root, flux)
            field = reference.resized(field, reference.size(cells.dim, adjoint.degree))
            return AdjointLoads.of_field(cells, np.arange(cells.count), field)

        # The load 2 σ* is integrated by parts, which magnifies round-off as a gradient does.
        rounding = 2 * primal.terms.rounding * primal.energy(flux)
        return Functional(loads=adjoint_loads, offset=np.array([value, error]), rounding=rounding)
