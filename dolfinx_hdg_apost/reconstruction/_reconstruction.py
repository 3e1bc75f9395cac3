"""The equilibrated flux σ* and the continuous potential u*."""

from dataclasses import dataclass

import numpy as np

from .._backend import Array, parallel
from .._simplex import Numbering, Simplices, dense, lagrange_layout, reference
from ..problem import Approximation, DiscreteData
from ..schemes import State
from ._axis import vanish_on_axis
from ._equilibration import Residual, equilibrate
from ._flux import lift_flux
from ._lifting import Lifting, impose_dirichlet
from ._routing import Network

# The share of the bound that routing along the tree may cost before a better way is sought.
_NEGLIGIBLE = 3e-3


@dataclass(frozen=True)
class Reconstruction:
    """σ* and u* of degree p, and by how much they miss a problem's data. Fields are whitened."""

    data: DiscreteData  # The problem.
    flux: Array  # σ*.
    trace: Array  # The û for which σ* is balanced on the natural facets.
    source_residual: Array  # ‖f + div σ*‖ on each cell.
    residual: Residual  # What σ* leaves on the natural facets.
    # What it leaves of the sheets and of any further loads on each cell, as an energy in ā.
    sheet_residual: Array
    repair: Array  # The part of σ* that makes up for an inexact solve.
    network: Network  # Routes imbalances of the cells to the boundary.
    potential: Array  # u*.
    gradient: Array  # ∇u* plus the projection of ∇w.
    lifting: Lifting  # w, which extends g − u*.
    nodal_error: Array  # The round-off in the nodal values of u*, on each cell.

    @property
    def unlifted_gradient(self) -> Array:
        """∇u*."""
        projected = self.lifting.cones.projection
        return self.gradient - projected if projected.size else self.gradient


def _average(state: State, broken: Array, weighted: bool) -> tuple[Array, Array, Lifting]:
    """Return u*, the round-off in its nodal values, and the lifting. Collective."""
    data, cells = state.data, state.data.cells
    numbering = Numbering(cells, lagrange_layout(cells.dim, data.degree))
    values = reference.evaluate(broken, reference.nodes(cells.dim, data.degree))
    weights = data.metric.size if weighted else np.ones(cells.count)
    weights = weights.repeat(values.shape[1]).reshape(values.shape)
    sums, totals = numbering.assemble(weights * values), numbering.assemble(weights)
    means, level = sums / np.where(totals > 0, totals, 1), np.abs(state.u[:, 0])
    lifting = impose_dirichlet(data, numbering, means, parallel.largest(cells.comm, level))
    potential = reference.from_nodes(means.take(numbering.index), cells.dim)
    return potential, reference.EPS * dense.row_max(np.abs(values)) + lifting.disagreement, lifting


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


def reconstruct(state: State, weighted: bool) -> tuple[Reconstruction, Approximation]:
    """Return the paper's reconstructions of a solution, and that as a bound sees it. Collective."""
    data, cells, metric = state.data, state.data.cells, state.data.metric
    solution = state.approximation(penalties := state.penalties())
    broken = data.method.local_potential(state, solution.gradient)
    potential, nodal_error, lifting = _average(state, broken, weighted)
    gradient = metric.gradient(potential)
    if lifting.cones.projection.size:
        gradient += lifting.cones.projection

    balanced = data.source.modes[:, : reference.size(cells.dim, data.degree - 1)]
    unbalanced = data.source.distance(Simplices.of_cells(cells), balanced)
    floor = state.error_floor(penalties) + metric.poincare_constant * unbalanced

    def is_negligible(energy: float) -> bool:
        if energy <= _NEGLIGIBLE * parallel.norm(cells.comm, floor):
            return True
        gap = metric.norm(solution.gradient - gradient)
        return energy <= _NEGLIGIBLE * parallel.norm(cells.comm, floor + gap)

    network = Network(data)
    residual, moments, mended = equilibrate(state, network, is_negligible)
    flux, repair = lift_flux(data, solution.flux, moments, mended)
    changes = vanish_on_axis(data, flux)
    residual.oscillation[:] += changes[data.natural.index]
    on_sheets = _sheet_residual(data, changes)
    equilibrated = flux, solution.trace, unbalanced, residual, on_sheets, repair, network
    return Reconstruction(data, *equilibrated, potential, gradient, lifting, nodal_error), solution
