"""The primal schemes of the paper's section 3."""

import math
import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import Form, Measure, dot, grad
from ufl.classes import Expr

from .._backend import Array
from .._simplex import Cells, Metric, Points, Simplices, dense, functions, reference
from ..coefficient import coefficient_expression, true_gradient, true_position
from ..equation import Degrees, Operator
from ._scheme import Scheme, Unknowns, checked_degree


def _one_side(both: Expr, side: Expr) -> Expr:
    return ufl.as_vector([(1 - side) * both[i] + side * both[i + 2] for i in range(2)])


def least_gamma(dim: int, degree: int) -> float:
    """Return Lemma 1's limit, above which γ is stable on any mesh."""
    return degree * (degree + dim - 1) / dim


@dataclass(frozen=True)
class Primal(Scheme):
    """The hybridized symmetric interior penalty method, whose flux is a∇u_h.

    Args:
        degree: The polynomial degree k ≥ 1 of u_h.
        reduced: Use traces of degree k − 1, with the projection P_M in the penalty.
        stabilization: None for `α = (γ/|F|) Σ_F' (n·a n) |F'|²/|K|` with γ = 2k(k + d − 1)/d, a
            number for another γ above k(k + d − 1)/d, or a UFL expression for α itself.
    """

    degree: int
    _: KW_ONLY
    reduced: bool = False
    stabilization: float | Expr | None = None

    flux_is_gradient, flux_unknowns, couples_jump, needs_large_alpha = True, 0, True, True

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", checked_degree(self.degree, 1, "Primal"))
        if not isinstance(self.reduced, bool | np.bool_):
            raise TypeError(f"reduced is {self.reduced!r}. Give True or False.")
        gamma = self.stabilization
        if gamma is None or isinstance(gamma, Expr):
            return
        if isinstance(gamma, bool) or not isinstance(gamma, numbers.Real):
            raise TypeError(
                f"stabilization is {gamma!r}. Give None, a number γ or a UFL expression for α."
            )
        if not 0 < float(gamma) < math.inf:
            raise ValueError(
                f"stabilization is {gamma}. Give a finite γ above k(k + d − 1)/d, or None."
            )

    @property
    def degrees(self) -> Degrees:
        return Degrees(self.degree, self.degree - int(self.reduced), self.degree)

    def form(self, trial: Unknowns, test: Unknowns, a: Expr, alpha: Expr, *where: Any) -> Form:
        """Return (a∇u, ∇v) − <a∇u·n, j_v> − <a∇v·n, j_u> + <α j_u, j_v>.

        For constant a, a∇u·n lies in the trace space, so this is the paper's form, which has v − v̂
        in place of j_v. For varying a, the projection keeps the reduced scheme stable.
        """
        n, dx, ds, omega = where
        sigma, tau = omega * a * grad(trial.u), omega * a * grad(test.u)
        return (
            dot(sigma, grad(test.u)) * dx
            - dot(sigma, n) * test.jump * ds
            - dot(tau, n) * trial.jump * ds
            + alpha * trial.jump * test.jump * ds
        )

    def more_spaces(self, msh: mesh.Mesh, skeleton: mesh.Mesh) -> dict[str, fem.FunctionSpace]:
        element = "DG", self.degrees.trace, (4,)
        return {"jump": fem.functionspace(skeleton, element)} if self.reduced else {}

    def unknowns(self, cells: Cells, trials: tuple, tests: tuple, ds: Measure, area: Any) -> tuple:
        """UFL has no P_M, so a reduced j is an unknown with a multiplier, on either side."""
        trial, test, constraint = super().unknowns(cells, trials[:2], tests[:2], ds, area)
        if not self.reduced:
            return trial, test, constraint
        side = functions.by_facet(cells, cells.leads)
        (j, multiplier), (i, tester) = (_one_side(parts[2], side) for parts in (trials, tests))
        constraint = (multiplier * (i - test.jump) + tester * (j - trial.jump)) * area * ds
        # A boundary facet has no second side.
        absent = (_one_side(parts[2], 1 - side) for parts in (trials, tests))
        constraint += functions.by_facet(cells, cells.boundary) * dot(*absent) * ds
        return trial._replace(jump=j), test._replace(jump=i), constraint

    def alpha(self, operator: Operator) -> Array:
        """Return Lemma 1's α, with a factor for a varying a."""
        k, d, given = self.degrees.cell, operator.cells.dim, self.stabilization
        limit = least_gamma(d, k)
        gamma = 2 * limit if given is None else float(given)
        if gamma <= limit:
            raise ValueError(
                f"stabilization is γ = {gamma:g}, but degree {k} in {d}D is stable only for "
                f"γ > {limit:g}. Give a larger γ, or None for {2 * limit:g}."
            )
        scale = gamma * operator.coefficient.variation * operator.metric.stiffness
        if (weights := operator.cells.weights) is not None:
            # The inverse trace inequality with an affine weight is that of one more dimension.
            low, high = weights.min(axis=1), weights.max(axis=1)
            scale *= high / np.maximum(low / high, (k + 1) / (k + 2))
        return scale[:, None] / operator.cells.area

    def inadmissible(self, alpha: Array) -> tuple[Array, str]:
        return (alpha <= 0).any(axis=1), "positive"

    def polynomial(self, metric: Metric, u: Array, sigma: Array) -> Array:
        return metric.gradient(u)

    def flux_at(self, operator: Operator, u: Array, sigma: Array, points: Points) -> Array:
        cells, cell = points.on.cells, points.on.cell
        modes = reference.gradient(u[cell], cells.gradients[cell, 1:].swapaxes(1, 2))
        # Just inside the cell, for a coefficient that jumps at the facet.
        inside = points.in_cell * (1 - 1e-9) + 1e-9 / (cells.dim + 1)
        a = operator.coefficient.at(Points(Simplices(cells, cell), inside))
        return dense.pointwise(a, reference.evaluate(modes, points.in_cell))

    def flux_expression(
        self, operator: Operator, u: fem.Function, sigma: Array, given: Any
    ) -> Expr:
        x, degree = true_position(cells := operator.cells), self.degree + 2
        a = coefficient_expression(cells, operator.diffusivity, operator.coefficient, x, degree)
        return a * true_gradient(cells, u, x)

    def read_flux(self, given: Any, read: Callable[[Any], Array]) -> Array:
        return np.empty(0)

    def local_potential(self, metric: Metric, u: Array, gradient: Array) -> Array:
        return u

    def jump_weight(self, cells: Cells) -> float:
        return 1
