"""The levels of floating conductors, by block elimination. docs/conductors.md derives it."""

import numpy as np

from .._backend import Array, parallel
from ..schemes import Discretization
from ._condensation import Condensed
from ._linear import TraceSystem


class Levels:
    """Solves for the traces and the levels together. Making one and solving are collective."""

    def __init__(self, operator: Discretization, condensed: Condensed, traces: TraceSystem) -> None:
        """Find the response to each conductor at 1, with all others at 0."""
        self._traces, self._conductors = traces, operator.conductors
        self._comm, is_free = operator.cells.comm, ~operator.fixed[..., None]
        count, shape = operator.conductors.count, (*operator.fixed.shape, traces.scaled.width)
        self._responses, matrix = np.zeros((count, *shape)), np.zeros((count, count))
        if not count:
            return
        for number, response in enumerate(self._responses):
            response[..., 0] = operator.conductors.number == number
            response -= traces.solve(condensed.image(operator, response) * is_free)[0]
            image = condensed.image(operator, response)
            cell, facet, springs = traces.scaled.springs
            image[cell, facet, 0] += springs * response[cell, facet, 0]
            matrix[number] = np.tensordot(self._responses, image, 3)
        matrix = parallel.reduced(self._comm, matrix + np.tril(matrix, -1).T)
        scales = np.outer(*[np.abs(matrix.diagonal()).clip(1e-300) ** -0.5] * 2)
        self._inverse = self._comm.bcast(scales * np.linalg.pinv(scales * matrix, 1e-15))

    def solve(
        self, residual: Array, tolerances: tuple[float, float] | None = None, *, again: bool = False
    ) -> tuple[Array, float]:
        """Do what `TraceSystem.solve` does, for a residual on the conductors too."""
        if not self._conductors.count:
            return self._traces.solve(residual, tolerances, again=again)
        held = residual * ~self._conductors.flags[..., None]
        correction, size = self._traces.solve(held, tolerances, again=again)
        loads = parallel.reduced(self._comm, np.tensordot(self._responses, residual, 3))
        levels = self._inverse @ loads
        correction += np.tensordot(levels, self._responses, 1)
        return correction, (size**2 + abs(levels @ loads)) ** 0.5
