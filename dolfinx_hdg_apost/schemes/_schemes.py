"""The schemes as users name them, and their stabilization parameters."""

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from ufl.classes import Expr

from .._numerics import dense, reference
from .._numerics.cells import Cells
from .._numerics.parallel import Array
from ..problem import Problem


def _checked_degree(degree: Any, lowest: int, name: str) -> int:
    message = f"degree is {degree!r}, but {name} needs an integer degree of {lowest} or more."
    if isinstance(degree, bool) or not isinstance(degree, numbers.Integral):
        raise TypeError(message)
    if int(degree) < lowest:
        raise ValueError(message)
    return int(degree)


@dataclass(frozen=True)
class Primal:
    """The hybridized symmetric interior penalty method.

    Args:
        degree: The polynomial degree k ≥ 1 of u_h.
        reduced: Use traces of degree k − 1, with the projection P_M in the penalty.
        stabilization: None for α = (γ/|F|) Σ_F' (n·a n) |F'|²/|K| with γ = 2k(k + d − 1)/d, a
            number for another γ above k(k + d − 1)/d, or a UFL expression for α itself.
    """

    degree: int
    _: KW_ONLY
    reduced: bool = False
    stabilization: float | Expr | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", _checked_degree(self.degree, 1, "Primal"))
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
    def _trace_degree(self) -> int:
        return self.degree - int(self.reduced)

    @property
    def _recovery_degree(self) -> int:
        """Degree of the equilibrated flux and of the continuous potential."""
        return self.degree

    def _cell_size(self, dim: int) -> int:
        return reference.size(dim, self.degree)

    def _alpha(self, cells: Cells, normal: Array, variation: Array) -> Array:
        """Return Lemma 1's α from n·a n on each facet, and the factor for a varying a."""
        k, d = self.degree, cells.dim
        limit = k * (k + d - 1) / d
        gamma = 2 * limit if self.stabilization is None else float(self.stabilization)
        if gamma <= limit:
            raise ValueError(
                f"stabilization is γ = {gamma:g}, but degree {k} in {d}D is stable only for "
                f"γ > {limit:g}. Give a larger γ, or None for {2 * limit:g}."
            )
        stiffness = dense.row_sum(normal * cells.area**2) / cells.volume
        return (gamma * variation * stiffness)[:, None] / cells.area


@dataclass(frozen=True)
class Mixed:
    """The mixed HDG method (LDG-H).

    Args:
        degree: The polynomial degree k ≥ 0 of σ_h, u_h and the trace.
        stabilization: "uniform" for α = (n·a n)/L on all facets, "single_facet" for that value
            on each cell's largest facet and 0 on the others, or a UFL expression for α. L is
            the power of ten nearest to the diagonal of the mesh's bounding box.
    """

    degree: int
    _: KW_ONLY
    stabilization: str | Expr = "uniform"

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", _checked_degree(self.degree, 0, "Mixed"))
        choice = self.stabilization
        named = isinstance(choice, str)
        if not isinstance(choice, Expr) and not (named and choice in ("uniform", "single_facet")):
            raise (ValueError if named else TypeError)(
                f"stabilization is {choice!r}. "
                'Give "uniform", "single_facet" or a UFL expression for α.'
            )

    @property
    def _trace_degree(self) -> int:
        return self.degree

    @property
    def _recovery_degree(self) -> int:
        """Degree of the equilibrated flux and of the continuous potential."""
        return self.degree + 1

    def _cell_size(self, dim: int) -> int:
        return (dim + 1) * reference.size(dim, self.degree)

    def _alpha(self, cells: Cells, normal: Array, variation: Array) -> Array:
        """Return α from n·a n on each facet. Any positive α is stable, however a varies."""
        alpha = normal / 10.0 ** round(math.log10(cells.extent))
        if self.stabilization == "single_facet":
            # Vertices are sorted by position, so the first of equal facets is a geometric choice.
            largest = cells.area >= (1 - 1e-9) * dense.row_max(cells.area)[:, None]
            alpha *= np.arange(cells.dim + 1) == largest.argmax(axis=1)[:, None]
        return alpha


Scheme = Primal | Mixed


def check_arguments(problem: Any, scheme: Any) -> None:
    """Refuse anything but a problem and a scheme."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is a {type(problem).__name__}. Give a Problem.")
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme is {scheme!r}. Give Primal(degree) or Mixed(degree).")


def count_unknowns(problem: Problem, scheme: Scheme) -> tuple[int, int]:
    """Return the number of all unknowns, and of the traces off the Dirichlet boundary.

    Collective.
    """
    cells = problem._cells
    fixed = cells.comm.allreduce(int((problem._fields.dirichlet.choice >= 0).sum()))
    free = cells.facet_map.size_global - fixed
    traces = free * reference.size(cells.dim - 1, scheme._trace_degree)
    return traces + cells.index_map.size_global * scheme._cell_size(cells.dim), traces
