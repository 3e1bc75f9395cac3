"""Checks a scheme, chooses one for the user, and counts its unknowns."""

import math
from typing import Any

import numpy as np

from .._backend import compat, parallel
from .._simplex import Cells, reference
from ..problem import Problem, statement_of
from ._discretization import Discretization
from ._primal import Primal, least_gamma
from ._scheme import Scheme

# By dimension. Beyond, the kernels take hours or all memory to build.
_HIGHEST_DEGREE = {2: 40, 3: 15}
# By dimension, the highest degree that is chosen for the user.
_FASTEST_DEGREE = {2: 7, 3: 5}
# The degrees that the choice gains for each digit that the error must.
_PER_DIGIT = 1.3
# The chosen γ, over the least that is stable. The flux term of the bound grows with γ.
_GAMMA = 1.25
# Cells that are so many times as long as they are thick lie in a slab.
_SLAB = 1e3


def check_scheme(scheme: Any, dim: int) -> None:
    """Refuse anything but a scheme for cells of a dimension."""
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme is {scheme!r}. Give Primal(degree) or Mixed(degree).")
    if scheme.degree > _HIGHEST_DEGREE[dim]:
        raise ValueError(
            f"degree is {scheme.degree}, but the highest in {dim}D is {_HIGHEST_DEGREE[dim]}. "
            "Give a lower one and refine the mesh, as adapt does."
        )


def fastest_scheme(cells: Cells, degree: int) -> Scheme:
    """Return the scheme of a degree that soonest gives a small bound. Collective."""
    # In a slab that goes on, u* would pay dearly for the jumps that reduced traces do not see.
    slopes = np.abs(cells.gradients[cells.beyond]).max(axis=(1, 2))
    has_slab = parallel.anywhere(cells.comm, slopes * cells.diameter[cells.beyond] > _SLAB)
    gamma = _GAMMA * least_gamma(cells.dim, degree)
    return Primal(degree, reduced=not has_slab, stabilization=gamma)


def fastest_degree(dim: int, gain: float) -> int:
    """Return the degree that soonest lowers the energy error of degree 2 by some factor."""
    digits = math.log10(min(max(gain, 1), 1e9))
    return min(2 + round(_PER_DIGIT * digits), _FASTEST_DEGREE[dim])


def count_unknowns(problem: Problem, scheme: Scheme) -> tuple[int, int, int]:
    """Count all unknowns, the traces off the Dirichlet boundary, and all traces. Collective."""
    statement = statement_of(problem)
    cells = statement.cells
    facets, m = cells.facet_map.size_global, reference.size(cells.dim - 1, scheme.degrees.trace)
    fixed = (statement.fields["dirichlet"].choice >= 0) & (cells.boundary | cells.leads)
    free = m * (facets - cells.comm.allreduce(int(fixed.sum())))
    return free + cells.index_map.size_global * scheme.cell_size(cells.dim), free, m * facets


def discretize(
    problem: Problem, scheme: Scheme, like: Discretization | None = None
) -> Discretization:
    """Check the arguments, and return the operator. `like` is as for `Operator`. Collective."""
    compat.require_real_build()
    statement = statement_of(problem)
    check_scheme(scheme, statement.cells.dim)
    if statement.is_transient:
        raise ValueError(
            "problem has a capacity, so u varies in time. Give it to adapt, with a goal and times. "
            "For the steady state, take problem.replace(capacity=0) with loads that are constant."
        )
    return Discretization(statement, scheme, like)
