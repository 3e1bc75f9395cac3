"""Better reconstructions, of a higher degree. docs/sharp.md derives them."""

from dataclasses import replace

from .._backend import Array, parallel
from ..schemes import State
from ._corrections import Fluxes, Potentials
from ._loads import FreeFacets
from ._reconstruction import Change, Reconstruction, reconstruct


class Improver:
    """Improves σ* and u* by corrections that keep them admissible. All methods are collective.

    Attributes:
        judged: The approximation that they are made for, in the higher degree.
        potentials: The corrections to u*.
        fluxes: Those to σ*.
        free: The Robin facets through which those may flow.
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
        self.free = free = FreeFacets(data)
        self._start, self.judged = reconstruct(
            replace(state, data=data), weighted, other, free=free
        )
        self.potentials, self.fluxes = Potentials(data, quick), Fluxes(data, free, quick)

    def raised(self) -> "Improver":
        """Return the one of the next degree."""
        return Improver(*self._given, degree=self._data.degree + 1)

    def _energy(self, field: Array, trace: Array, value: Array) -> float:
        data, reaction = self._data, self._data.reaction
        energy = data.metric.inner(field, field) + (reaction.norm(value) ** 2 if reaction else 0)
        energy += data.natural.onto_cells(data.robin.norm(trace) ** 2)
        return parallel.total(data.cells.comm, energy)

    def _move_potential(self, pair: Reconstruction, wanted: Change, other: float) -> Reconstruction:
        """Change u* by about what is `wanted`. The square of the bound's `other` half stays."""
        step = self.potentials.project(*wanted, other + self._energy(*wanted))
        return replace(
            pair,
            potential=pair.potential + step.values,
            gradient=pair.gradient + step.field,
            nodal_error=2 * pair.nodal_error,  # The sum is rounded once more.
            potential_error=pair.potential_error + step.error,
        )

    def _move_flux(self, pair: Reconstruction, wanted: Change, other: float) -> Reconstruction:
        """Likewise for σ*, û* and u°."""
        step = self.fluxes.project(*wanted, other + self._energy(*wanted))
        if self._data.reaction:
            residual = pair.cell_residual.with_uptake(self._data, step.values)
            pair = replace(pair, value=pair.value + step.values, cell_residual=residual)
        trace, shift = pair.trace + step.trace, pair.residual.shift + step.trace
        return replace(
            pair,
            flux=pair.flux + step.field,
            trace=trace,
            residual=pair.residual._replace(shift=shift, uneven=self.free.residual(trace, shift)),
            flux_error=pair.flux_error + step.error,
        )

    def approach_solution(self) -> Reconstruction:
        """Bring σ* and a∇u* close to the judged flux, which lowers the bound on its error."""
        pair, wanted = self._start, self._start.flux_gap(self.judged)
        other = 0.5 * self._energy(*wanted)
        pair = self._move_potential(pair, pair.potential_gap(self.judged), other)
        return self._move_flux(pair, wanted, self._energy(*pair.potential_gap(self.judged)))

    def approach_each_other(self) -> Reconstruction:
        """Bring σ* and a∇u* close to each other, and so to the exact flux."""
        pair, data = self._start, self._data

        def gap(pair: Reconstruction) -> Change:
            field = pair.flux - data.coefficient.times(pair.gradient)
            trace = pair.trace - data.natural.restrict(pair.potential)
            return Change(field, trace, pair.value - pair.potential)

        # For a constant a, the two kinds of correction are orthogonal.
        for _ in range(1 + data.coefficient.varies):
            pair = self._move_potential(pair, gap(pair), 0)
            pair = self._move_flux(pair, Change(*(-part for part in gap(pair))), 0)
        return pair
