"""Better reconstructions, of a higher degree. docs/sharp.md derives them."""

from dataclasses import replace

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense, reference
from ..schemes import State
from ._corrections import Potentials, Solenoidal
from ._reconstruction import Reconstruction, reconstruct


class Improver:
    """Improves σ* and u* by corrections that keep them admissible. All methods are collective.

    Attributes:
        solution: The one that they are made from, in the higher degree.
        potentials: The corrections to u*.
        fluxes: Those to σ*.
    """

    def __init__(self, state: State, weighted: bool) -> None:
        """Start from the paper's reconstructions, in the higher degree."""
        # At a singularity the gain depends on the ratio of the degrees, not on their difference.
        p = state.data.degree
        self._data = data = state.data.with_degree(p + 2 + (p > 3))
        self._start, self.solution = reconstruct(replace(state, data=data), weighted)
        self.potentials, self.fluxes = Potentials(data), Solenoidal(data)

    def _energy(self, field: Array) -> float:
        return parallel.total(self._data.cells.comm, self._data.metric.inner(field, field))

    def _move_potential(self, pair: Reconstruction, wanted: Array, other: float) -> Reconstruction:
        data, gap = self._data, pair.trace - self._data.natural.restrict(pair.potential)
        other += self._energy(wanted) + parallel.total(data.cells.comm, data.robin.norm(gap) ** 2)
        step = self.potentials.project(wanted, gap, other)
        # The sum is rounded once more, and the step is continuous up to its own round-off.
        sizes = dense.row_max(np.abs(reference.to_nodes(step, data.cells.dim)))
        error = 2 * pair.nodal_error + 1e3 * reference.EPS * sizes
        gradient = pair.gradient + data.metric.gradient(step)
        return replace(pair, potential=pair.potential + step, gradient=gradient, nodal_error=error)

    def _move_flux(self, pair: Reconstruction, wanted: Array, other: float) -> Reconstruction:
        step = self.fluxes.project(wanted, other + self._energy(wanted))
        return replace(pair, flux=pair.flux + step)

    def approach_solution(self) -> Reconstruction:
        """Bring σ* and a∇u* close to the solution's flux, which lowers the bound on its error."""
        pair, gradient = self._start, self.solution.gradient
        wanted = self.solution.flux - pair.flux
        pair = self._move_potential(pair, gradient - pair.gradient, 0.5 * self._energy(wanted))
        return self._move_flux(pair, wanted, self._energy(gradient - pair.gradient))

    def approach_each_other(self) -> Reconstruction:
        """Bring σ* and a∇u* close to each other, and so to the exact flux."""
        pair, times = self._start, self._data.coefficient.times
        for _ in range(2):
            pair = self._move_potential(pair, pair.flux - times(pair.gradient), 0)
            pair = self._move_flux(pair, times(pair.gradient) - pair.flux, 0)
        return pair
