"""The interface of an HDG scheme.

All forms are written with the jump j = P_M u − û, a function on the facets of one cell that lies
in the trace space. Static condensation substitutes that definition. `dx` runs over the cell and
`ds` over all of its facets. The masses add their own forms, and the load is (f, v) + <g, v̂>.
"""

import dataclasses
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

from dolfinx import fem, mesh
from ufl import Form, Measure
from ufl.classes import Expr

from .._backend import Array
from .._simplex import Cells, Metric, Points, reference
from ..equation import Degrees, Operator


class Unknowns(NamedTuple):
    """The trial or the test functions on one cell."""

    u: Expr
    trace: Expr
    jump: Expr
    flux: Expr | None = None


def checked_degree(degree: Any, lowest: int, name: str) -> int:
    """Return the argument `degree` of a scheme."""
    message = f"degree is {degree!r}, but {name} needs an integer degree of {lowest} or more."
    if isinstance(degree, bool) or not isinstance(degree, numbers.Integral):
        raise TypeError(message)
    if int(degree) < lowest:
        raise ValueError(message)
    return int(degree)


class Scheme(ABC):
    """An HDG scheme. Its arguments are public, and its methods are the package's own.

    Attributes:
        flux_is_gradient: Whether the flux τ is a times a polynomial, or else a polynomial.
        flux_unknowns: The fields of unknowns that a cell has for each axis, besides u.
        couples_jump: Whether the form couples the cell's unknowns to j, or else to û.
        needs_large_alpha: Whether the form is coercive only if α is large enough.
    """

    degree: int
    stabilization: Any
    flux_is_gradient: ClassVar[bool]
    flux_unknowns: ClassVar[int]
    couples_jump: ClassVar[bool]
    needs_large_alpha: ClassVar[bool]

    @property
    @abstractmethod
    def degrees(self) -> Degrees:
        """The degrees of the unknowns and of the reconstructions."""

    @property
    def identity(self) -> tuple[str, int, int]:
        """The name and the degrees that decide the kernels. Checkpoints store them."""
        return type(self).__name__, self.degrees.cell, self.degrees.trace

    def with_stabilization(self, stabilization: Any) -> Self:
        """Return the scheme with another stabilization."""
        return dataclasses.replace(self, stabilization=stabilization)  # type: ignore[type-var]

    def cell_size(self, dim: int) -> int:
        """Return the number of unknowns in a cell."""
        return (1 + dim * self.flux_unknowns) * reference.size(dim, self.degrees.cell)

    @abstractmethod
    def form(self, trial: Unknowns, test: Unknowns, a: Expr, alpha: Expr, *where: Any) -> Form:
        """Return the bilinear form of the diffusion, from which its kernels are compiled.

        `where` is n, dx, ds and the weight ω, which is 1 but on a body of revolution.
        """

    @abstractmethod
    def more_spaces(self, msh: mesh.Mesh, skeleton: mesh.Mesh) -> dict[str, fem.FunctionSpace]:
        """Return the spaces that the uncondensed system has besides those of u and û."""

    def unknowns(self, cells: Cells, trials: tuple, tests: tuple, ds: Measure, area: Any) -> tuple:
        """Return both `Unknowns` of the uncondensed system, and the form of any constraint.

        `area` is that of the straight facets, per that of the mesh's own.
        """
        return *(Unknowns(u, trace, u - trace, *rest) for u, trace, *rest in (trials, tests)), 0

    @abstractmethod
    def alpha(self, operator: Operator) -> Array:
        """Return the built-in stabilization on each facet of each cell, (n, dim + 1)."""

    @abstractmethod
    def inadmissible(self, alpha: Array) -> tuple[Array, str]:
        """Flag the cells on which a user's α cannot serve, and say what it must be."""

    @abstractmethod
    def polynomial(self, metric: Metric, u: Array, sigma: Array) -> Array:
        """Return the polynomial τ/ω or a⁻¹τ, whitened, in modes of the degree of u_h."""

    @abstractmethod
    def flux_at(self, operator: Operator, u: Array, sigma: Array, points: Points) -> Array:
        """Return τ/ω at points on facets, (n, dim, q)."""

    @abstractmethod
    def flux_expression(
        self, operator: Operator, u: fem.Function, sigma: Array, given: Any
    ) -> Expr:
        """Return `Solution.flux`, for the Functions that the user has or will get. Collective."""

    @abstractmethod
    def read_flux(self, given: Any, read: Callable[[Any], Array]) -> Array:
        """Return `State.sigma` for the argument `flux` of `Solution.from_functions`."""

    @abstractmethod
    def local_potential(self, metric: Metric, u: Array, gradient: Array) -> Array:
        """Return the polynomials of degree p that u* averages. `gradient` stands for a⁻¹τ."""

    @abstractmethod
    def jump_weight(self, cells: Cells) -> Array | float:
        """Return the factor of α ‖j‖² in the HDG norm."""
