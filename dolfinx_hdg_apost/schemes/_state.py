"""The discrete solution as arrays of modes."""

from dataclasses import dataclass, field

import numpy as np

from .._backend import Array, collective
from .._simplex import Points, Simplices, dense, reference
from ..problem import Approximation
from ._discretization import Discretization


@dataclass
class State:
    """The unknowns on the owned cells."""

    data: Discretization  # The discretized problem.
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
        jumps = reference.on_facets(self.u, self.data.cells.dim, self.data.degrees.trace)
        jumps -= self.trace
        return jumps

    def penalties(self) -> Array:
        """Return α ‖P_M u_h − û‖² on each facet, (n, dim + 1)."""
        squares = dense.squares(self.jumps().reshape(-1, self.trace.shape[2]))
        return self.data.alpha * self.data.cells.area * squares.reshape(self.trace.shape[:2])

    def error_floor(self, penalties: Array) -> Array:
        """Return a cheap lower bound, on each cell, for the distance from σ* to the flux.

        The two differ by α j in the normal component, which the inverse trace inequality
        turns into a distance.
        """
        data, cells = self.data, self.data.cells
        p, d = data.degrees.reconstruction, cells.dim
        worst = dense.row_max(data.alpha * penalties / (cells.area * data.metric.normal))
        return np.sqrt(worst * cells.volume * (d / ((p + 1) * (p + d))))

    def resolution(self) -> Array:
        """Return the energy of one rounding of u_h's values, on each cell."""
        stiffness = self.data.metric.stiffness
        return reference.EPS * np.sqrt(stiffness * dense.squares(self.u)) / self.data.cells.dim

    def _jump(self, penalties: Array) -> Array:
        """Return a bound on the root of each cell's term in the HDG norm.

        The values of u_h, of û and of their difference are each rounded, and α magnifies that.
        """
        data, cells = self.data, self.data.cells
        size = dense.row_max(np.abs(reference.to_nodes(self.u, cells.dim)))
        noise = 3 * reference.EPS * size + self.value_error
        noise *= reference.lebesgue_constant(cells.dim - 1, data.degrees.cell)
        noise *= np.sqrt(dense.row_sum(data.alpha * cells.area))
        return (np.sqrt(dense.row_sum(penalties)) + noise) * np.sqrt(data.method.jump_weight(cells))

    def approximation(self, penalties: Array) -> Approximation:
        """Return what a bound is to judge of this solution. Collective."""
        data, method, d = self.data, self.data.method, self.data.cells.dim
        exact, size = method.polynomial(self), reference.size(d, data.degree)
        exact = exact if exact.shape[2] == size else reference.resized(exact, size)
        exact = exact if method.flux_is_gradient else data.metric.weighed(exact)
        other = data.coefficient.times(exact, inverse=not method.flux_is_gradient)
        flux, gradient = (other, exact) if method.flux_is_gradient else (exact, other)
        trace = self.trace[data.natural.index]
        trace = reference.resized(trace, reference.size(d - 1, data.degree))
        value = self.u if self.u.shape[1] == size else reference.resized(self.u, size)
        jump = self._jump(penalties)
        return Approximation(flux, gradient, method.flux_is_gradient, trace, value, jump)

    def integrate_numerical_flux(self) -> None:
        """Set `numerical_flux` to σ̂·n = τ·n − α j, with a and α as forms see them. Collective."""
        data, cells, exactness = self.data, self.data.cells, 2 * self.data.degrees.cell + 4
        d, facets = cells.dim, Simplices.of_facets(cells, cells.facets >= 0)
        local = reference.rule(d - 1, exactness)[0]
        projector = reference.projector(d - 1, data.degrees.trace, exactness)
        jumps, girth, self.numerical_flux = self.jumps(), cells.girth, np.empty(self.trace.shape)
        with collective(cells.comm):
            for part in dense.batches(len(facets), len(local), 1 << 16):
                points = Points(on := facets[part], local)
                alpha = data.alpha[on.index][:, None]
                if data.stabilization is not None:
                    alpha = data.stabilization.evaluate(points) * girth[on.cell, None]
                outward = -d * cells.volume[on.cell, None] * cells.gradients[on.index]
                values = np.einsum("ni,niq->nq", outward, data.method.flux_at(self, points))
                if cells.weights is not None:
                    values *= np.einsum("ni,nqi->nq", cells.weights[on.cell], points.in_cell)
                values -= on.measure[:, None] * alpha * reference.evaluate(jumps[on.index], local)
                self.numerical_flux[on.index] = values @ projector
