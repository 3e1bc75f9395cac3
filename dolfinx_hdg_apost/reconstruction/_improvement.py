"""Better reconstructions, of a higher degree. docs/sharp.md derives them."""

from dataclasses import replace

from .._backend import Array, parallel
from ..equation import Forcing, project_loads
from ..schemes import State
from ._corrections import Effort, Fluxes, Potentials
from ._reconstruction import Change, Reconstruction, reconstruct


class Improver:
    """Improves σ* and u* by corrections that keep them admissible. All methods are collective.

    Attributes:
        judged: The approximation for which σ* and u* are made, in the higher degree.
        potentials: The space of corrections to u*.
        fluxes: The space of corrections to σ*.
    """

    def __init__(
        self,
        state: State,
        weighted: bool = True,
        other: Array | None = None,
        *,
        effort: Effort,
        forcing: Forcing | None = None,
    ) -> None:
        """Start from `reconstruct` in a higher degree, for the state's own or another `forcing`."""
        # At a singularity the gain depends on the ratio of the degrees, not on their difference.
        p, self._given = state.operator.degrees.reconstruction, (state, weighted, other)
        self._more = effort.more or 2 + (p > 3 and not effort.quick)
        self._operator = operator = state.operator.with_degree(p + self._more)
        loads = project_loads(operator, forcing or state.loads.forcing)
        raised = replace(state, operator=operator, loads=loads)
        self._start, self.judged = reconstruct(raised, weighted, other, frees=True)
        self.potentials, self.fluxes = Potentials(operator, effort), Fluxes(self._start, effort)

    def raised(self) -> "Improver":
        """Return the improver of the next degree."""
        return Improver(*self._given, effort=Effort(more=self._more + 1))

    def _energy(self, change: Change) -> float:
        energy = self._operator.metric.inner(change.field, change.field)
        energy += sum(
            mass.distance(change.values[mass.name]) ** 2 for mass in self._operator.masses
        )
        return parallel.total(self._operator.cells.comm, energy)

    def _move_potential(self, old: Reconstruction, wanted: Change, other: float) -> Reconstruction:
        """Change u* by about what is `wanted`. The square of the bound's `other` half stays."""
        step = self.potentials.project(wanted, other + self._energy(wanted))
        return replace(
            old,
            potential=old.potential + step.values[self._operator.cell_mass.name],
            gradient=old.gradient + step.field,
            nodal_error=2 * old.nodal_error,  # The sum is rounded once more.
            potential_error=old.potential_error + step.error,
        )

    def _move_flux(self, old: Reconstruction, wanted: Change, other: float) -> Reconstruction:
        """Change σ* and the masses' values likewise."""
        step = self.fluxes.project(wanted, other + self._energy(wanted))
        residuals = (
            e if e.mass.is_zero else e.shifted(step.values[e.mass.name]) for e in old.residuals
        )
        return replace(
            old,
            flux=old.flux + step.field,
            residuals=tuple(residuals),
            flux_error=old.flux_error + step.error,
        )

    def approach_solution(self) -> Reconstruction:
        """Bring σ* and a∇u* close to the judged flux, which lowers the bound on its error."""
        start, wanted = self._start, self._start.flux_gap(self.judged)
        moved = self._move_potential(
            start, start.potential_gap(self.judged), self._energy(wanted) / 2
        )
        return self._move_flux(moved, wanted, self._energy(moved.potential_gap(self.judged)))

    def approach_each_other(self) -> Reconstruction:
        """Bring σ* and a∇u* close to each other, and so to the exact flux."""
        moved, operator = self._start, self._operator

        def gap(sign: int) -> Change:
            field = moved.flux - operator.coefficient.times(moved.gradient)
            own = operator.values_of(moved.potential)
            values = {name: sign * (value - own[name]) for name, value in moved.values.items()}
            return Change(sign * field, values)

        # For a constant a, the two kinds of correction are orthogonal.
        for _ in range(1 + operator.coefficient.varies):
            moved = self._move_potential(moved, gap(1), 0)
            moved = self._move_flux(moved, gap(-1), 0)
        return moved
