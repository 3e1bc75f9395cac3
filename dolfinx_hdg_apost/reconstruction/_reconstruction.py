"""The equilibrated flux σ* and the continuous potential u*."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import Cells, Simplices, dense, reference
from ..equation import Approximation, Loads, Operator
from ..schemes import State
from ._balances import BoundaryBalance, CellBalance
from ._flux import lift_flux, vanish_on_axis
from ._lifting import Lifting
from ._potential import average, blend
from ._residual import Residual

_NEGLIGIBLE = 3e-3


class Change(NamedTuple):
    """An element of the space on which the energy norm acts."""

    field: Array  # Whitened.
    values: dict[str, Array]  # Polynomials on the simplices of each mass, by the mass's name.
    # For a correction, the energy in ā by which round-off takes it out of its space, on each cell.
    error: Array | float = 0.0


@dataclass(frozen=True, kw_only=True)
class Reconstruction:
    """σ* and u* of degree p, and by how much they miss the equation. Fields are whitened."""

    operator: Operator
    loads: Loads
    flux: Array  # σ*.
    residuals: tuple[Residual, ...]  # One for each mass.
    sheet_residual: Array  # The residual of the sheets and a goal's loads, as an energy in ā.
    repair: Array  # The part of σ* that makes up for an inexact solve.
    throughput: Array  # The size of the flows that were balanced in each cell.
    flux_terms: Array  # The energy in ā of the fields from which σ* was summed, on each cell.
    potential: Array  # u*.
    gradient: Array  # ∇u* plus the projection of ∇w.
    lifting: Lifting  # w, which extends g − u*.
    nodal_error: Array  # The round-off in the nodal values of u*, on each cell.
    # The energies in ā of further round-off in u* and in σ*, as from corrections, on each cell.
    potential_error: Array | float = 0.0
    flux_error: Array | float = 0.0

    @property
    def cells(self) -> Cells:
        """The mesh."""
        return self.operator.cells

    @property
    def values(self) -> dict[str, Array]:
        """The values for which σ* is balanced, by the name of their mass."""
        return {residual.mass.name: residual.value for residual in self.residuals}

    @property
    def unlifted_gradient(self) -> Array:
        """∇u*."""
        projected = self.lifting.projection
        return self.gradient - projected if projected.size else self.gradient

    def flux_gap(self, judged: Approximation) -> Change:
        """Return the change from σ* and its `values` to an approximation."""
        values = {name: judged.values[name] - value for name, value in self.values.items()}
        return Change(judged.flux - self.flux, values)

    def potential_gap(self, judged: Approximation) -> Change:
        """Return the change from u* to an approximation."""
        own = self.operator.values_of(self.potential)
        values = {name: judged.values[name] - value for name, value in own.items()}
        return Change(judged.gradient - self.gradient, values)


def equilibrate(
    state: State,
    in_cells: CellBalance,
    solution: Approximation,
    is_negligible: Callable[[float], bool],
    frees: bool,
) -> tuple[Array, Array, Array, tuple[Residual, ...]]:
    """Find single-valued normal fluxes that balance the net source in every cell. Collective.

    Returns:
        The integrals of σ*·n against the facet basis of degree p, (n, dim + 1, ·), the part of them
        that an exact solve would not need, the size of each cell's flows, and the residuals.
    """
    operator = state.operator
    loads = state.loads
    cells = operator.cells.whole
    m = state.trace.shape[2]
    size, network = loads.natural.modes.shape[1], operator.network
    # Each cell's own load on a facet is taken off its flux here, and put back below.
    sheets = loads.sheet_moments(size) if loads.sheets else np.zeros((1, 1, 1))
    numerical = state.numerical_flux - sheets[..., :m] if loads.sheets else state.numerical_flux

    # The cell that finds a flux dearer has more say in it.
    say = network.inner / (network.inner + cells.across(network.inner))
    single = numerical * say.repeat(m).reshape(numerical.shape)
    single -= cells.across(single)
    single[operator.dirichlet.index] = numerical[operator.dirichlet.index]
    on_boundary = BoundaryBalance(state, single)
    on_boundary.impose(moments := reference.resized(single, size))
    moments[:, :, 0] += network.closing(moments[:, :, 0])
    imbalance = -cells.volume * in_cells.divergence[:, 0] - dense.row_sum(moments[:, :, 0])
    flows = network.balance(imbalance - dense.row_sum(sheets[:, :, 0]), is_negligible)
    throughput = dense.row_sum(np.abs(moments[:, :, 0]) + np.abs(flows[:, :-1]))
    moments[:, :, 0] += flows[:, :-1]
    repair = moments - reference.resized(numerical, size)
    repair[(*operator.natural.index, slice(m, None))] = 0
    residuals = (
        in_cells.residual(solution.values[operator.cell_mass.name], flows, frees),
        on_boundary.residual(solution.values[operator.boundary_mass.name], flows, frees, moments),
    )
    return moments + sheets if loads.sheets else moments, repair, throughput, residuals


def _sheet_residual(operator: Operator, loads: Loads, changes: Array) -> Array:
    """Return Σ_F C_F ‖e‖_F, for the sheets' oscillations and the `changes` beside the axis."""
    result = np.zeros(operator.cells.count) + loads.adjoint_loads.defect
    if not loads.sheets:
        return result
    cells, metric = operator.cells, operator.metric
    norms, errors = np.zeros((2, *changes.shape)) + changes * ~cells.boundary
    for on, found, *_ in loads.sheets:
        norms[on.index] += found.oscillation
        errors[on.index] += found.error
        if operator.conductors.count:
            # On a floating conductor, v sees only the mean of the residual.
            rows = operator.conductors.flags[on.index]
            means = found.integral_error[rows] / np.sqrt(on.measure[rows])
            result += on[rows].onto_cells(metric.trace_constant(on[rows]) * means)
    on = Simplices.of_facets(cells, (norms > 0) & ~operator.fixed)
    norms, errors, plain = norms[on.index], errors[on.index], metric.trace_constant(on)
    # All but the errors is orthogonal to polynomials.
    fine = metric.fine_trace_constant(on, operator.degree) * norms + plain * errors
    return result + on.onto_cells(np.minimum(plain * norms, fine))


def reconstruct(
    state: State,
    weighted: bool,
    other: Array | None = None,
    share: float = _NEGLIGIBLE,
    *,
    frees: bool = False,
) -> tuple[Reconstruction, Approximation]:
    """Return the paper's reconstructions of a solution, and the approximation to judge. Collective.

    Args:
        state: The solution.
        weighted: Whether the nodal average is weighted by the coefficient.
        other: Polynomials to judge in the solution's place. σ* and u* are brought close to them.
        share: The share of the bound that routing along the tree may cost.
        frees: Whether to prepare for corrections, by letting the masses' values change.
    """
    operator, comm, metric = state.operator, state.operator.cells.comm, state.operator.metric
    judged = solution = state.approximation(penalties := state.penalties())
    if other is None:
        u = average(state, state.local_potential(solution.gradient), weighted)
    else:
        u = blend(state, solution, judged := operator.approximation_of(other))
    potential, gradient, lifting, nodal_error = u

    in_cells = CellBalance(state)
    floor = state.error_floor(penalties) + metric.poincare_constant * in_cells.oscillation

    def is_negligible(energy: float) -> bool:
        if energy <= share * parallel.norm(comm, floor):
            return True
        gap = metric.norm((gradient if other is None else solution.gradient) - judged.gradient)
        return energy <= share * parallel.norm(comm, floor + gap)

    *normal, throughput, residuals = equilibrate(state, in_cells, solution, is_negligible, frees)
    flux, repair = lift_flux(operator.cells, metric, in_cells.divergence, judged.flux, *normal)
    changes = vanish_on_axis(operator.cells, metric, flux, bool(state.loads.sheets))
    for residual in (residual for residual in residuals if residual.mass.on.facet is not None):
        residual.oscillation[:] += changes[residual.mass.on.index]
    return Reconstruction(
        operator=operator,
        loads=state.loads,
        flux=flux,
        residuals=residuals,
        sheet_residual=_sheet_residual(operator, state.loads, changes),
        repair=repair,
        throughput=throughput,
        flux_terms=metric.norm(flux) + metric.norm(judged.flux),
        potential=potential,
        gradient=gradient,
        lifting=lifting,
        nodal_error=nodal_error + state.value_error,
        potential_error=state.flux_error,
    ), judged
