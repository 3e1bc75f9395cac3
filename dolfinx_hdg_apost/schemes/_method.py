"""What the rest of the package may ask of a scheme.

All forms are written with the jump j = P_M u − û, a function on the facets of one cell that lies
in the trace space. Static condensation substitutes that definition. `dx` runs over the cell and
`ds` over all of its facets. The load is (f, v) + <g, v̂>.
"""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from dolfinx import fem, mesh
from ufl import Form, Measure
from ufl.classes import Expr

from .._backend import Array
from .._simplex import Cells, Points, reference
from ..problem import Degrees, DiscreteData

if TYPE_CHECKING:
    from ._state import State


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


def robin_form(trace: Expr, test: Expr, c: Expr, ds: Measure) -> Form:
    """Return <c û, v̂>, which every scheme gains on the Robin boundary."""
    return c * trace * test * ds


class Method(ABC):
    """The inside of one scheme.

    Attributes:
        scheme: The user's description of it.
        degrees: Those of its unknowns and reconstructions.
        flux_is_gradient: Whether its flux τ is a times a polynomial, or else a polynomial.
        flux_unknowns: How many fields of unknowns a cell has for each axis, besides u.
        couples_jump: Whether the form couples the cell's unknowns to j, or else to û.
        needs_large_alpha: Whether the form is coercive only if α is large enough.
    """

    flux_is_gradient: bool
    flux_unknowns: int
    couples_jump: bool
    needs_large_alpha: bool

    def __init__(self, scheme: Any, degrees: Degrees) -> None:
        self.scheme, self.degrees = scheme, degrees

    @property
    def identity(self) -> tuple[str, int, int]:
        """What decides the kernels. Checkpoints store it."""
        return type(self.scheme).__name__, self.degrees.cell, self.degrees.trace

    def cell_size(self, dim: int) -> int:
        """Return the number of unknowns in a cell."""
        return (1 + dim * self.flux_unknowns) * reference.size(dim, self.degrees.cell)

    @abstractmethod
    def form(self, trial: Unknowns, test: Unknowns, a: Expr, alpha: Expr, *where: Any) -> Form:
        """Return the bilinear form, from which all kernels come.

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
    def alpha(self, data: DiscreteData) -> Array:
        """Return the built-in stabilization on each facet of each cell, (n, dim + 1)."""

    @abstractmethod
    def inadmissible(self, alpha: Array) -> tuple[Array, str]:
        """Flag the cells on which a user's α cannot serve, and say what it must be."""

    @abstractmethod
    def polynomial(self, state: "State") -> Array:
        """Return the polynomial τ/ω or a⁻¹τ, whitened, in modes of the degree of u_h."""

    @abstractmethod
    def flux_at(self, state: "State", points: Points) -> Array:
        """Return τ/ω at points on facets, (n, dim, q)."""

    @abstractmethod
    def flux_expression(self, state: "State", u: fem.Function, given: Any) -> Expr:
        """Return `Solution.flux`, for the Functions that the user has or will get. Collective."""

    @abstractmethod
    def read_flux(self, given: Any, read: Callable[[Any], Array]) -> Array:
        """Return `State.sigma` for the argument `flux` of `Solution.from_functions`."""

    @abstractmethod
    def local_potential(self, state: "State", gradient: Array) -> Array:
        """Return the polynomials of degree p that u* averages. `gradient` stands for a⁻¹τ."""

    @abstractmethod
    def jump_weight(self, cells: Cells) -> Array | float:
        """Return the factor of α ‖j‖² in the HDG norm."""
