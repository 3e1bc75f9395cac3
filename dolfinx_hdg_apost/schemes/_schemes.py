"""The list of schemes, and their sizes on a mesh."""

import math
from collections.abc import Callable
from typing import Any

from .._backend import compat
from .._simplex import reference
from ..problem import Problem, statement_of
from ._discretization import Discretization
from ._method import Method
from ._mixed import Mixed, MixedMethod
from ._primal import Primal, PrimalMethod, least_gamma

Scheme = Primal | Mixed
_METHODS: dict[type, Callable[[Any], Method]] = {Primal: PrimalMethod, Mixed: MixedMethod}
# By dimension. Beyond, the kernels take hours or all memory to build.
_HIGHEST_DEGREE = {2: 40, 3: 15}
# Likewise, the highest that is chosen for the user.
_FASTEST_DEGREE = {2: 7, 3: 5}
# The degrees that it gains for each digit that the error must.
_PER_DIGIT = 1.3
# Its γ, over the least that is stable. The flux term of the bound grows with γ.
_GAMMA = 1.25


def method_of(scheme: Any, dim: int) -> Method:
    """Return the inside of a scheme for cells of a dimension, and refuse anything else."""
    create = next((make for kind, make in _METHODS.items() if isinstance(scheme, kind)), None)
    if create is None:
        raise TypeError(f"scheme is {scheme!r}. Give Primal(degree) or Mixed(degree).")
    if scheme.degree > _HIGHEST_DEGREE[dim]:
        raise ValueError(
            f"degree is {scheme.degree}, but the highest in {dim}D is {_HIGHEST_DEGREE[dim]}. "
            "Give a lower one and refine the mesh, as adapt does."
        )
    return create(scheme)


def fastest_scheme(dim: int, degree: int) -> Scheme:
    """Return the scheme of a degree that soonest gives a small bound."""
    return Primal(degree, reduced=True, stabilization=_GAMMA * least_gamma(dim, degree))


def fastest_degree(dim: int, gain: float) -> int:
    """Return the degree that soonest lowers the energy error of degree 2 by some factor."""
    digits = math.log10(min(max(gain, 1), 1e9))
    return min(2 + round(_PER_DIGIT * digits), _FASTEST_DEGREE[dim])


def count_unknowns(problem: Problem, scheme: Scheme) -> tuple[int, int, int]:
    """Count all unknowns, the traces off the Dirichlet boundary, and all traces. Collective."""
    statement = statement_of(problem)
    cells, method = statement.cells, method_of(scheme, statement.cells.dim)
    facets, m = cells.facet_map.size_global, reference.size(cells.dim - 1, method.degrees.trace)
    fixed = (statement.fields.dirichlet.choice >= 0) & (cells.boundary | cells.leads)
    free = m * (facets - cells.comm.allreduce(int(fixed.sum())))
    return free + cells.index_map.size_global * method.cell_size(cells.dim), free, m * facets


def discretize(problem: Problem, scheme: Scheme) -> Discretization:
    """Check both arguments, and return what the matrix depends on. Collective."""
    compat.require_real_build()
    statement = statement_of(problem)
    return Discretization(statement, method_of(scheme, statement.cells.dim))
