"""The corrections' preconditioner: an exact solve on stretched cells, and Jacobi's elsewhere.

On a stretched cell, a function that is constant along the strong direction has far less energy than
its parts. Where the mesh does not follow that direction, no set of lines holds such functions.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .._backend import Array, Scope, parallel, petsc
from .._simplex import Cells, Metric, Numbering, dense

# The bases are redundant, so the unit diagonal gains this much.
_SHIFT = 1e-12


def _assemble(
    scope: Scope,
    cells: Cells,
    numbering: Numbering,
    roots: Array,
    matrices: Callable[[Array], Array],
) -> PETSc.Mat:
    """Return the matrix of the unknowns whose `roots` are not 0, scaled by those. Collective."""
    comm, index, own = cells.comm, numbering.index, numbering.owned & (roots > 0)
    numbers, width = numbering.share(parallel.enumerated(comm, own) + 1) - 1, index.shape[1]
    lengths = numbering.assemble(np.full(index.shape, 1.0 * width))[own]
    matrix = petsc.create_square(scope, comm, lengths)
    touched = np.flatnonzero(roots[index].any(axis=1))
    for part in dense.batches(len(touched), width**2, 1 << 21):
        rows = index[touched[part]]
        blocks = matrices(touched[part]) * roots[rows][:, None] * roots[rows][:, :, None]
        petsc.add_blocks(matrix, numbers[rows], numbers[rows], blocks)
    matrix.assemble()
    matrix.shift(_SHIFT)
    return matrix


def _preconditioner(
    scope: Scope,
    cells: Cells,
    numbering: Numbering,
    scaling: Array,
    metric: Metric,
    matrices: Callable[[Array], Array],
) -> Callable[[Array], Array]:
    """Return a function of a shared residual. This and the function are collective.

    Args:
        scope: Owns the factors.
        cells: The mesh.
        numbering: The unknowns.
        scaling: The inverse of the matrix's diagonal, or 0 for an unknown that is held.
        metric: Says which cells are stretched.
        matrices: Returns the matrices of some cells.
    """
    comm = cells.comm
    if not petsc.direct_options(comm.size) or not parallel.anywhere(comm, metric.stretched):
        return scaling.__mul__
    index = numbering.index[metric.stretched]
    roots = np.sqrt(scaling) * (numbering.assemble(np.ones(index.shape), index) > 0)
    own = numbering.owned & (roots > 0)
    if not metric.is_worth_factoring(int(own.sum())):
        return scaling.__mul__
    solve = petsc.factored(scope, _assemble(scope, cells, numbering, roots, matrices))

    def apply(residual: Array) -> Array:
        result = np.zeros(len(residual))
        result[own] = solve((roots * residual)[own])
        if parallel.anywhere(comm, ~np.isfinite(result)):
            return scaling * residual
        return np.where(roots > 0, roots * numbering.share(result), scaling * residual)

    return apply


class Factors(Scope):
    """The preconditioners of one operator, which all its right-hand sides share."""

    def __init__(self, comm: MPI.Comm) -> None:
        super().__init__(comm)
        self._known: dict[tuple[str, int], Callable[[Array], Array]] = {}

    def preconditioner(self, space: tuple[str, int], *arguments: Any) -> Callable[[Array], Array]:
        """Return that of a space, which is made from the arguments at first. Collective."""
        if space not in self._known:
            self._known[space] = _preconditioner(self, *arguments)
        return self._known[space]
