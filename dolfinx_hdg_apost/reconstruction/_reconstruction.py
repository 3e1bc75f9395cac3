"""The equilibrated flux σ* and the continuous potential u*."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import Simplices
from ..problem import Approximation, DiscreteData
from ..schemes import State
from ._axis import vanish_on_axis
from ._equilibration import Residual, equilibrate
from ._flux import lift_flux
from ._lifting import Lifting
from ._loads import CellResidual, CellSource, FreeFacets
from ._potential import average, blend
from ._routing import Network

_NEGLIGIBLE = 3e-3


class Change(NamedTuple):
    """One of the three parts on which the energy norm acts."""

    field: Array  # Whitened.
    trace: Array  # On the natural facets.
    value: Array  # In the cells.


@dataclass(frozen=True)
class Reconstruction:
    """σ* and u* of degree p, and by how much they miss a problem's data. Fields are whitened."""

    data: DiscreteData  # The problem.
    flux: Array  # σ*.
    trace: Array  # The û* for which σ* is balanced on the natural facets.
    value: Array  # The u° for which it is balanced in the cells, if there is a reaction.
    cell_residual: CellResidual  # What σ* leaves in the cells.
    residual: Residual  # What σ* leaves on the natural facets.
    # What it leaves of the sheets and of any further loads on each cell, as an energy in ā.
    sheet_residual: Array
    repair: Array  # The part of σ* that makes up for an inexact solve.
    network: Network  # Routes imbalances of the cells to the boundary.
    flux_terms: Array  # The energy in ā of the fields from which σ* was summed, on each cell.
    potential: Array  # u*.
    gradient: Array  # ∇u* plus the projection of ∇w.
    lifting: Lifting  # w, which extends g − u*.
    nodal_error: Array  # The round-off in the nodal values of u*, on each cell.
    # The energies in ā of further round-off in u* and in σ*, as from corrections, on each cell.
    potential_error: Array | float = 0.0
    flux_error: Array | float = 0.0

    @property
    def unlifted_gradient(self) -> Array:
        """∇u*."""
        projected = self.lifting.cones.projection
        return self.gradient - projected if projected.size else self.gradient

    def flux_gap(self, judged: Approximation) -> Change:
        """Return what takes σ*, û* and u° to an approximation."""
        return Change(judged.flux - self.flux, judged.trace - self.trace, judged.value - self.value)

    def potential_gap(self, judged: Approximation) -> Change:
        """Return what takes u* there."""
        trace = judged.trace - self.data.natural.restrict(self.potential)
        return Change(judged.gradient - self.gradient, trace, judged.value - self.potential)


def _sheet_residual(data: DiscreteData, changes: Array) -> Array:
    """Return Σ_F C_F ‖r‖_F, for the sheets' oscillations and the changes beside the axis."""
    result = np.zeros(data.cells.count) + data.more.defect
    if data.sheets:
        norms = changes * ~data.cells.boundary
        for on, load in data.sheets:
            norms[on.index] += load.oscillation
        on = Simplices.of_facets(data.cells, (norms > 0) & ~data.fixed)
        result += on.onto_cells(data.metric.trace_constant(on) * norms[on.index])
    return result


def reconstruct(
    state: State,
    weighted: bool,
    other: Array | None = None,
    share: float = _NEGLIGIBLE,
    free: FreeFacets | None = None,
) -> tuple[Reconstruction, Approximation]:
    """Return the paper's reconstructions of a solution, and that as a bound sees it. Collective.

    If some `other` polynomials are to be judged in its place, σ* and u* are brought close to those.
    Routing along the tree may cost a `share` of the bound before a better way is sought.
    On any `free` facets, û* differs from û.
    """
    data, cells, metric = state.data, state.data.cells, state.data.metric
    judged = solution = state.approximation(penalties := state.penalties())
    if other is None:
        u = average(data, data.method.local_potential(state, solution.gradient), weighted)
    else:
        u = blend(state, solution, judged := data.approximation_of(other))

    source = CellSource(state)
    floor = state.error_floor(penalties) + metric.poincare_constant * source.oscillation

    def is_negligible(energy: float) -> bool:
        if energy <= share * parallel.norm(cells.comm, floor):
            return True
        gap = metric.norm((u.gradient if other is None else solution.gradient) - judged.gradient)
        return energy <= share * parallel.norm(cells.comm, floor + gap)

    network = Network(data)
    means = source.balanced[:, 0]
    residual, *normal, absorbed = equilibrate(state, means, network, is_negligible, free)
    flux, repair = lift_flux(data, source.balanced, judged.flux, *normal)
    in_cells = source.residual(solution.value, absorbed)
    changes = vanish_on_axis(data, flux)
    residual.oscillation[:] += changes[data.natural.index]
    on_sheets = _sheet_residual(data, changes)
    trace = solution.trace + residual.shift
    terms = metric.norm(flux) + metric.norm(judged.flux)
    equilibrated = flux, trace, *in_cells, residual, on_sheets, repair, network, terms
    u = u._replace(nodal_error=u.nodal_error + state.value_error)
    return Reconstruction(data, *equilibrated, *u, potential_error=state.flux_error), judged
