"""Better reconstructions, of a higher degree. docs/sharp.md derives them."""

from dataclasses import replace

from .._backend import Array, parallel
from ..schemes import State
from ._corrections import Fluxes, Potentials
from ._reconstruction import Reconstruction, reconstruct


class Improver:
    """Improves σ* and u* by corrections that keep them admissible. All methods are collective.

    Attributes:
        judged: The approximation that they are made for, in the higher degree.
        potentials: The corrections to u*.
        fluxes: Those to σ*.
    """

    def __init__(
        self,
        state: State,
        weighted: bool,
        other: Array | None = None,
        *,
        quick: bool = False,
        degree: int | None = None,
    ) -> None:
        """Start from what `reconstruct` gives in the higher degree.

        If `quick`, leave out the last gains, which refinement has for less.
        """
        # At a singularity the gain depends on the ratio of the degrees, not on their difference.
        p, self._given = state.data.degrees.reconstruction, (state, weighted, other)
        self._data = data = state.data.with_degree(degree or p + 2 + (p > 3 and not quick))
        self._start, self.judged = reconstruct(replace(state, data=data), weighted, other)
        self.potentials, self.fluxes = Potentials(data, quick), Fluxes(data, quick)

    def raised(self) -> "Improver":
        """Return the one of the next degree."""
        return Improver(*self._given, degree=self._data.degree + 1)

    def _energy(self, field: Array, value: Array) -> float:
        metric, reaction = self._data.metric, self._data.reaction
        energy = metric.inner(field, field) + (reaction.norm(value) ** 2 if reaction else 0)
        return parallel.total(self._data.cells.comm, energy)

    def _move_potential(
        self, pair: Reconstruction, wanted: Array, value: Array, other: float
    ) -> Reconstruction:
        """Change ∇u* by about what is `wanted`, and bring u* close to a `value`."""
        data, gap = self._data, pair.trace - self._data.natural.restrict(pair.potential)
        other += self._energy(wanted, value := value - pair.potential)
        other += parallel.total(data.cells.comm, data.robin.norm(gap) ** 2)
        step = self.potentials.project(wanted, gap, value, other)
        return replace(
            pair,
            potential=pair.potential + step.values,
            gradient=pair.gradient + step.field,
            nodal_error=2 * pair.nodal_error,  # The sum is rounded once more.
            potential_error=pair.potential_error + step.error,
        )

    def _move_flux(
        self, pair: Reconstruction, wanted: Array, value: Array, other: float
    ) -> Reconstruction:
        """Likewise for σ* and u°."""
        other += self._energy(wanted, value := value - pair.value)
        step, change, error = self.fluxes.project(wanted, value, other)
        if self._data.reaction:
            residual = pair.cell_residual.with_uptake(self._data, change)
            pair = replace(pair, value=pair.value + change, cell_residual=residual)
        return replace(pair, flux=pair.flux + step, flux_error=pair.flux_error + error)

    def approach_solution(self) -> Reconstruction:
        """Bring σ* and a∇u* close to the judged flux, which lowers the bound on its error."""
        pair, gradient, value = self._start, self.judged.gradient, self.judged.value
        other = 0.5 * self._energy(wanted := self.judged.flux - pair.flux, value - pair.value)
        pair = self._move_potential(pair, gradient - pair.gradient, value, other)
        other = self._energy(gradient - pair.gradient, value - pair.potential)
        return self._move_flux(pair, wanted, value, other)

    def approach_each_other(self) -> Reconstruction:
        """Bring σ* and a∇u* close to each other, and so to the exact flux."""
        pair, times = self._start, self._data.coefficient.times
        # For a constant a, the two kinds of correction are orthogonal.
        for _ in range(1 + self._data.coefficient.varies):
            pair = self._move_potential(pair, pair.flux - times(pair.gradient), pair.value, 0)
            pair = self._move_flux(pair, times(pair.gradient) - pair.flux, pair.potential, 0)
        return pair
