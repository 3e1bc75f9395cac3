"""An operator together with a scheme, and the discrete solution as arrays of modes."""

from dataclasses import dataclass, field

import numpy as np
from ufl.classes import Expr

from .._backend import Array, collective, stage
from .._simplex import Points, Simplices, dense, reference
from ..data import Field, scalar_datum
from ..equation import Approximation, Loads, Operator
from ..problem import Statement
from ._scheme import Scheme


class Discretization(Operator):
    """An operator with a scheme and its stabilization. All methods are collective.

    Attributes:
        scheme: The scheme.
        stabilization: α as a frozen field, if it was given as an expression.
        alpha: α on each facet of each cell, (n, dim + 1).
    """

    @stage("discretize")
    def __init__(self, statement: Statement, scheme: Scheme, like: Operator | None = None) -> None:
        super().__init__(statement, scheme.degrees, like)
        self.scheme, cells, given = scheme, self.cells, scheme.stabilization
        self.stabilization: Field | None = None
        self.alpha = (
            self._given_alpha(given, statement) if isinstance(given, Expr) else scheme.alpha(self)
        )
        if cells.radii is not None:
            # Nothing else ties û to u_h on the axis.
            self.alpha = np.where(cells.axis, self.alpha.max(axis=1, keepdims=True), self.alpha)

    def _given_alpha(self, given: Expr, statement: Statement) -> Array:
        cells, options = self.cells, {"on_facets": True, "ancestors": statement.ancestors}
        part, choice = scalar_datum("stabilization", given, cells, **options), 0 * cells.facets
        self.stabilization = Field(part.name, [part], choice).frozen(cells)
        facets = Simplices.of_facets(cells, choice == 0)
        with collective(cells.comm):
            values = self.stabilization.evaluate(Points(facets, reference.nodes(facets.dim, 0)))
        flags, quality = self.scheme.inadmissible(alpha := values.reshape(choice.shape))
        if place := cells.locate(flags):
            raise ValueError(
                f"stabilization is {cells.first(alpha, flags).tolist()} on the facets of the "
                f"cell at {place}. Give one that is {quality}."
            )
        return alpha * cells.circumference[:, None]

    def arrays(self) -> dict[str, Array]:
        """Return all that the matrix depends on, by the name under which users know it."""
        arrays = {"coefficient": self.coefficient.modes, "Dirichlet boundary": self.fixed}
        arrays["list of floating conductors"] = self.conductors.number
        arrays |= {mass.title: mass.in_modes(mass.modes.shape[1]) for mass in self.masses}
        return arrays | {"stabilization": self.alpha}

    def may_be_outdated(self) -> bool:
        """Return whether the data behind the `arrays` may have changed since they were frozen."""
        self.cells.check_unmoved()
        return any(f and f.may_have_changed(self.cells) for f in (*self.fields, self.stabilization))


@dataclass
class State:
    """The unknowns on the owned cells, for an operator and its loads."""

    operator: Discretization
    loads: Loads
    trace: Array  # û on each facet, (n, dim + 1, m).
    numerical_flux: Array  # The integrals of σ̂·n against the facet basis, (n, dim + 1, m).
    u: Array  # u_h, (n, modes).
    # σ_h, (n, dim, modes), if the scheme has such unknowns.
    sigma: Array = field(default_factory=lambda: np.empty(0))
    # If Functions were read: the round-off in their values, and the energy of that in σ_h, (n,).
    value_error: Array | float = 0.0
    flux_error: Array | float = 0.0

    def jumps(self) -> Array:
        """Return P_M u_h − û, shaped like `trace`."""
        jumps = reference.on_facets(self.u, self.operator.cells.dim, self.operator.degrees.trace)
        jumps -= self.trace
        return jumps

    def penalties(self) -> Array:
        """Return α ‖P_M u_h − û‖² on each facet, (n, dim + 1)."""
        squares = dense.squares(self.jumps().reshape(-1, self.trace.shape[2]))
        return (
            self.operator.alpha * self.operator.cells.area * squares.reshape(self.trace.shape[:2])
        )

    def error_floor(self, penalties: Array) -> Array:
        """Return a cheap lower bound, on each cell, for the distance from σ* to the flux.

        The two differ by α j in the normal component, which the inverse trace inequality
        turns into a distance.
        """
        operator, cells = self.operator, self.operator.cells
        p, d = operator.degrees.reconstruction, cells.dim
        worst = dense.row_max(operator.alpha * penalties / (cells.area * operator.metric.normal))
        return np.sqrt(worst * cells.volume * (d / ((p + 1) * (p + d))))

    def resolution(self) -> Array:
        """Return the energy of one rounding of u_h's values, on each cell."""
        stiffness = self.operator.metric.stiffness
        return reference.EPS * np.sqrt(stiffness * dense.squares(self.u)) / self.operator.cells.dim

    def _jump(self, penalties: Array) -> Array:
        """Return a bound on the root of each cell's term in the HDG norm.

        The values of u_h, of û and of their difference are each rounded, and α magnifies that.
        """
        operator, cells = self.operator, self.operator.cells
        size = dense.row_max(np.abs(reference.to_nodes(self.u, cells.dim)))
        noise = 3 * reference.EPS * size + self.value_error
        noise *= reference.lebesgue_constant(cells.dim - 1, operator.degrees.cell)
        noise *= np.sqrt(dense.row_sum(operator.alpha * cells.area))
        return (np.sqrt(dense.row_sum(penalties)) + noise) * np.sqrt(
            operator.scheme.jump_weight(cells)
        )

    def polynomial(self) -> Array:
        """Return the polynomial τ/ω or a⁻¹τ, whitened, in modes of the degree of u_h."""
        return self.operator.scheme.polynomial(self.operator.metric, self.u, self.sigma)

    def local_potential(self, gradient: Array) -> Array:
        """Return the polynomials that u* averages. `gradient` stands for a⁻¹τ."""
        return self.operator.scheme.local_potential(self.operator.metric, self.u, gradient)

    def approximation(self, penalties: Array) -> Approximation:
        """Return this solution in the form that a bound judges. Collective."""
        operator, scheme, d = self.operator, self.operator.scheme, self.operator.cells.dim
        exact, size = self.polynomial(), reference.size(d, operator.degree)
        exact = exact if exact.shape[2] == size else reference.resized(exact, size)
        exact = exact if scheme.flux_is_gradient else operator.metric.weighed(exact)
        other = operator.coefficient.times(exact, inverse=not scheme.flux_is_gradient)
        flux, gradient = (other, exact) if scheme.flux_is_gradient else (exact, other)
        trace = operator.boundary_mass.seen(self.trace[operator.natural.index])
        trace = reference.resized(trace, reference.size(d - 1, operator.degree))
        value = self.u if self.u.shape[1] == size else reference.resized(self.u, size)
        values = {mass.name: {"u": value, "trace": trace}[mass.unknown] for mass in operator.masses}
        return Approximation(flux, gradient, scheme.flux_is_gradient, values, self._jump(penalties))

    def integrate_numerical_flux(self) -> None:
        """Set `numerical_flux` to σ̂·n = τ·n − α j, with a and α as forms see them. Collective."""
        operator = self.operator
        cells = operator.cells
        exactness = 2 * operator.degrees.cell + 4
        d, facets = cells.dim, Simplices.of_facets(cells, cells.facets >= 0)
        local = reference.rule(d - 1, exactness)[0]
        projector = reference.projector(d - 1, operator.degrees.trace, exactness)
        jumps = self.jumps()
        circumference = cells.circumference
        self.numerical_flux = np.empty(self.trace.shape)
        with collective(cells.comm):
            for part in dense.batches(len(facets), len(local), 1 << 16):
                points = Points(on := facets[part], local)
                alpha = operator.alpha[on.index][:, None]
                if operator.stabilization is not None:
                    alpha = operator.stabilization.evaluate(points) * circumference[on.cell, None]
                outward = -d * cells.volume[on.cell, None] * cells.gradients[on.index]
                flux = operator.scheme.flux_at(operator, self.u, self.sigma, points)
                values = np.einsum("ni,niq->nq", outward, flux)
                if cells.weights is not None:
                    values *= np.einsum("ni,nqi->nq", cells.weights[on.cell], points.in_cell)
                values -= on.measure[:, None] * alpha * reference.evaluate(jumps[on.index], local)
                self.numerical_flux[on.index] = values @ projector
