"""The default preconditioner: block Gauss-Seidel on the facets, around two corrections.

One is the coarse level. The other is an exact solve along the strong direction of stretched cells.
If the mesh follows that direction, the facets that cross it fall apart into lines or planes, whose
factors are sparse. Otherwise all facets of the stretched cells are solved for at once.
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ..._backend import Array, Scope, parallel, petsc
from ._block_matrix import BlockMatrix
from ._coarse import coarse_level
from ._scaling import Scaled

# By dimension, the sweeps on each side and their relaxation. In 3D, functions that are continuous
# across an edge have little energy, and are not in the coarse level.
_SWEEPS = {2: (1, 1.0), 3: (3, 1.45)}
# In 2D factors are cheap, and pay from this stretch on.
_PLANE_STRETCH = 12
# A facet is weak if the cell's height over it is this share of its diameter, in the metric ā⁻¹.
_WEAK = 0.2


def lines(scope: Scope, scaled: Scaled) -> Callable[[Array, Array], None] | None:
    """Return a function that adds the correction for a residual to x, or None. Collective."""
    operator, cells, m = scaled.operator, scaled.cells, scaled.width
    stretched = (
        operator.metric.stretch > _PLANE_STRETCH if cells.dim == 2 else operator.metric.stretched
    )
    if not petsc.direct_options(cells.comm.size) or not parallel.anywhere(cells.comm, stretched):
        return None
    heights = cells.dim * cells.volume[:, None] / cells.area / np.sqrt(operator.metric.normal)
    weak = (heights > _WEAK * operator.metric.diameter[:, None])[stretched]
    # The coarse level joins the lines only if no cell crosses them, or has two weak facets.
    weak &= not parallel.anywhere(cells.comm, weak.sum(axis=1) != 1)
    strong = 1.0 * (~weak & ~operator.fixed[stretched])
    chosen = parallel.assemble(cells.facet_map, cells.facets[stretched], strong) > 0
    chosen = chosen[: cells.facet_map.size_local]
    if not operator.metric.is_worth_factoring(m * int(chosen.sum())):
        return None
    solve = petsc.factored(scope, scaled.submatrix(scope, chosen))
    rows = np.flatnonzero(chosen.repeat(m))

    def correct(residual: Array, x: Array) -> None:
        x[rows] += solve(residual[rows])

    return correct


class Multigrid:
    """The context of a PETSc shell preconditioner. All methods are collective."""

    def __init__(self, scope: Scope, scaled: Scaled, matrix: BlockMatrix, is_whole: bool) -> None:
        """Build the corrections, if the cycle `is_whole`."""
        self._matrix, self._residual = matrix, scope.own(matrix.matrix.createVecLeft())
        self._sweeps = matrix.sweeps(*(_SWEEPS[scaled.cells.dim] if is_whole else (1, 1.0)))
        found = [coarse_level(scope, scaled), lines(scope, scaled)] if is_whole else []
        self._corrections = [correct for correct in found if correct]

    def apply(self, method: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply one symmetric cycle to b."""
        self._matrix.presmooth(b, x, self._residual, self._sweeps)
        for correct in self._corrections:
            correct(self._residual.array_r, x.array_w)
        self._matrix.postsmooth(b, x, self._sweeps)
