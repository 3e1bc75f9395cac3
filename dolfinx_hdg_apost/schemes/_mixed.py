"""The mixed schemes of the paper's section 4."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Any

import numpy as np
from dolfinx import fem, mesh
from ufl import Form, div, dot, inv
from ufl.classes import Expr

from .._backend import Array
from .._simplex import Cells, Metric, Points, dense, functions, lanes, reference
from ..coefficient import flux_expression
from ..equation import Degrees, Operator
from ._scheme import Scheme, Unknowns, checked_degree


@cache
def _gradients(dim: int, degree: int) -> lanes.Span:
    """Return the reference gradients of the basis but for the constant."""
    gradients = reference.derivative(dim, degree)[:, 1:, : reference.size(dim, degree - 1)]
    return lanes.Span(np.ascontiguousarray(gradients.transpose(1, 0, 2)), 1)


@dataclass(frozen=True)
class Mixed(Scheme):
    """The mixed HDG method (LDG-H), whose flux is the unknown σ_h.

    Args:
        degree: The polynomial degree k ≥ 0 of σ_h, u_h and the trace.
        stabilization: "uniform" for α = (n·a n)/L on all facets, "single_facet" for that value
            on each cell's largest facet and 0 on the others, or a UFL expression for α. L is
            the power of ten nearest to the diagonal of the mesh's bounding box.
    """

    degree: int
    _: KW_ONLY
    stabilization: str | Expr = "uniform"

    flux_is_gradient, flux_unknowns, couples_jump, needs_large_alpha = False, 1, False, False

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", checked_degree(self.degree, 0, "Mixed"))
        choice = self.stabilization
        named = isinstance(choice, str)
        if not isinstance(choice, Expr) and not (named and choice in ("uniform", "single_facet")):
            raise (ValueError if named else TypeError)(
                f"stabilization is {choice!r}. "
                'Give "uniform", "single_facet" or a UFL expression for α.'
            )

    @property
    def degrees(self) -> Degrees:
        return Degrees(self.degree, self.degree, self.degree + 1)

    def form(self, trial: Unknowns, test: Unknowns, a: Expr, alpha: Expr, *where: Any) -> Form:
        """Return −(a⁻¹σ, τ) − (u, div τ) − (div σ, v) + <û, τ·n> + <σ·n, v̂> + <α j_u, j_v>.

        This is the paper's form with τ negated and (σ, ∇v) integrated by parts, which makes it
        symmetric. The unknown is σ/ω.
        """
        n, dx, ds, omega = where
        sigma, tau = omega * trial.flux, omega * test.flux
        return (
            -dot(inv(a) * trial.flux, tau) * dx
            - trial.u * div(tau) * dx
            - div(sigma) * test.u * dx
            + trial.trace * dot(tau, n) * ds
            + dot(sigma, n) * test.trace * ds
            + alpha * trial.jump * test.jump * ds
        )

    def more_spaces(self, msh: mesh.Mesh, skeleton: mesh.Mesh) -> dict[str, fem.FunctionSpace]:
        return {"flux": fem.functionspace(msh, ("DG", self.degrees.cell, (msh.geometry.dim,)))}

    def alpha(self, operator: Operator) -> Array:
        """Return α from n·ā n. Any positive α is stable, however a varies."""
        cells = operator.cells
        length = np.maximum(10.0 ** round(math.log10(cells.extent)), cells.beyond * cells.diameter)
        alpha = operator.metric.normal / length[:, None]
        if self.stabilization == "single_facet":
            # Vertices are sorted by position, so the first of equal facets is a geometric choice.
            area = cells.area * ~cells.axis
            largest = area >= (1 - 1e-9) * dense.row_max(area)[:, None]
            alpha *= np.arange(cells.dim + 1) == largest.argmax(axis=1)[:, None]
        return alpha

    def inadmissible(self, alpha: Array) -> tuple[Array, str]:
        flags = (alpha < 0).any(axis=1) | (alpha == 0).all(axis=1)
        return flags, "never negative, and positive on a facet of every cell"

    def polynomial(self, metric: Metric, u: Array, sigma: Array) -> Array:
        return dense.product(metric.whiten, sigma)

    def flux_at(self, operator: Operator, u: Array, sigma: Array, points: Points) -> Array:
        return reference.evaluate(sigma[points.on.cell], points.in_cell)

    def flux_expression(
        self, operator: Operator, u: fem.Function, sigma: Array, given: Any
    ) -> Expr:
        cells = operator.cells
        if given is not None:
            return given
        sigma = sigma / cells.circumference[:, None, None] if cells.is_section else sigma
        return flux_expression(cells, functions.from_modes(cells, sigma, "flux"))

    def read_flux(self, given: Any, read: Callable[[Any], Array]) -> Array:
        if given is None:
            raise TypeError("flux is None, but the Mixed schemes need it. Give σ_h ≈ a∇u.")
        return read(given)

    def local_potential(self, metric: Metric, u: Array, gradient: Array) -> Array:
        """Return the polynomial of degree k + 1 with u_h's mean that fits σ_h best in energy."""
        count, modes = u.shape
        span = _gradients(gradient.shape[1], self.degrees.reconstruction)
        result = np.empty((count, len(span.fields) + 1))
        result[:, 0] = u[:, 0]
        for part in lanes.batches(count, len(span.fields) ** 2 // 2):
            target = dense.product(metric.dual[part], gradient[part, :, :modes], transposed=True)
            result[part, 1:] = span.closest(metric.gradient_gram[part], [target])[..., 0]
        return result

    def jump_weight(self, cells: Cells) -> Array:
        return cells.diameter
