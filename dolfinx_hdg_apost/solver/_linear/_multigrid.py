"""The default preconditioner: block Gauss-Seidel on the facets, around two corrections."""

from petsc4py import PETSc

from ..._backend import Scope
from ._block_matrix import BlockMatrix
from ._coarse import coarse_level
from ._lines import lines
from ._scaling import Scaled

# By dimension, the sweeps on each side and their relaxation. In 3D, functions that are continuous
# across an edge have little energy, and are not in the coarse level.
_SWEEPS = {2: (1, 1.0), 3: (3, 1.45)}


class Multigrid:
    """The context of a PETSc shell preconditioner. All methods are collective."""

    def __init__(self, scope: Scope, scaled: Scaled, matrix: BlockMatrix, is_whole: bool) -> None:
        """Build the corrections, if the cycle `is_whole`."""
        self._matrix, self._residual = matrix, scope.own(matrix.matrix.createVecLeft())
        self._sweeps = matrix.sweeps(
            *(_SWEEPS[scaled.operator.cells.dim] if is_whole else (1, 1.0))
        )
        found = [coarse_level(scope, scaled), lines(scope, scaled)] if is_whole else []
        self._corrections = [correct for correct in found if correct]

    def apply(self, method: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply one symmetric cycle to b."""
        self._matrix.presmooth(b, x, self._residual, self._sweeps)
        for correct in self._corrections:
            correct(self._residual.array_r, x.array_w)
        self._matrix.postsmooth(b, x, self._sweeps)
