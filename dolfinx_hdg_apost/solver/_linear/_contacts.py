"""The second trace on a contact facet, which its cell eliminates. docs/joints.md derives it."""

import numpy as np

from ..._backend import Array
from ..._simplex import lanes
from ...schemes import Discretization


class Contacts:
    """The cells whose own traces differ from those of the system. No method communicates.

    Attributes:
        schur: The trace matrix of each cell, with its contacts.
    """

    def __init__(self, operator: Discretization, schur: lanes.Stack, on_boundary: Array) -> None:
        """`Condensed` describes the arrays."""
        cells, on, m = operator.cells, operator.natural, on_boundary.shape[1]
        flags = operator.boundary_mass.is_contact & ~cells.leads[on.index]
        self._rows, row = np.unique(on.cell[flags], return_inverse=True)
        self._own, self.schur = schur.take(self._rows), schur
        columns, size = m * on.index[1][flags, None] + np.arange(m), self._own.shape[1]
        is_own = np.zeros((len(self._rows), size))
        is_own[row[:, None], columns] = 1
        matrices = (both := is_own[:, None] * is_own[..., None]) * self._own
        matrices[row[:, None, None], columns[..., None], columns[:, None]] += on_boundary[flags] / 2
        # A cell may have contacts alone, which conduct nothing.
        matrices += (1 - is_own + 1e-15)[:, None] * np.eye(size) * self._own
        self._inverse = both * np.linalg.inv(matrices)
        if len(self._rows):
            self.schur = schur.replaced(
                self._rows, self._own - self._own @ self._inverse @ self._own
            )

    def _of_cells(self, values: Array) -> Array:
        return values[self._rows].reshape(*self._own.shape[:2], 1)

    def reduced(self, residual: Array) -> tuple[Array, float]:
        """Return the system's residual, and this rank's squared energy of what it leaves out."""
        if not len(self._rows):
            return residual, 0.0
        result, jumps = residual.copy(), self._inverse @ self._of_cells(residual)
        result[self._rows] -= (self._own @ jumps).reshape(-1, *residual.shape[1:])
        return result, float(np.vdot(jumps, self._of_cells(residual)))

    def expanded(self, traces: Array, residual: Array) -> Array:
        """Give each cell its own traces, in place."""
        jumps = self._inverse @ (self._of_cells(residual) - self._own @ self._of_cells(traces))
        traces[self._rows] += jumps.reshape(-1, *traces.shape[1:])
        return traces
