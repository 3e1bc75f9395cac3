"""The equilibrated flux σ* and the continuous potential u* of a solution."""

from dataclasses import dataclass

import numpy as np

from .._numerics import dense, parallel, reference
from .._numerics.numbering import Numbering, lagrange_layout
from .._numerics.parallel import Array
from ..schemes._schemes import Mixed
from ..solver._discretization import Discretization
from ..solver._state import State
from ._dirichlet import Boundary, dirichlet_boundary
from ._equilibration import Equilibrium, equilibrate
from ._lifting import lift_flux, lift_potential
from ._metric import Metric
from ._routing import Network

# The share of the bound that routing along the tree may cost before a better way is sought.
_NEGLIGIBLE = 3e-3


@dataclass(frozen=True)
class Reconstruction:
    """σ* and u*, with what is known of their defects. Fields are whitened, of degree p.

    Attributes:
        state: The solution.
        metric: That of its cells.
        network: Routes imbalances.
        discrete_flux: τ, or its projection where that is no polynomial.
        discrete_slope: a⁻¹τ, likewise. It is the same array if a is constant in each cell.
        penalties: α ‖P_M u_h − û‖² on each facet.
        potential: u*.
        slope: ∇u* plus the projection of ∇w, where w extends g − u*.
        nodal_error: The round-off in the nodal values of u*, on each cell.
        boundary: The Dirichlet terms.
        change: σ* less `discrete_flux`.
        repair: The part of that which is due to an inexact solve.
        balanced: The normal trace of σ* on the natural boundary.
    """

    state: State
    metric: Metric
    network: Network
    discrete_flux: Array
    discrete_slope: Array
    penalties: Array
    potential: Array
    slope: Array
    nodal_error: Array
    boundary: Boundary
    change: Array
    repair: Array
    balanced: Equilibrium

    @property
    def flux(self) -> Array:
        """σ*."""
        return self.discrete_flux + self.change

    @property
    def own_slope(self) -> Array:
        """∇u*."""
        extension = self.boundary.extension.projection
        return self.slope - extension if extension.size else self.slope


def source_remainder(data: Discretization) -> Array:
    """Return ‖f + div σ*‖. For the primal schemes the load has degree p, div σ* only p − 1."""
    beyond = data.source.modes[:, reference.size(data.cells.dim, data.degree - 1) :]
    return np.sqrt(data.source.oscillation**2 + data.cells.volume * dense.squares(beyond))


def _average(state: State, broken: Array, weighted: bool) -> tuple[Array, Array, Boundary]:
    """Return u*, the round-off in its nodal values, and the Dirichlet terms. Collective."""
    data, cells = state.data, state.data.cells
    numbering = Numbering(cells, lagrange_layout(cells.dim, data.degree))
    values = reference.evaluate(broken, reference.nodes(cells.dim, data.degree))
    sizes = dense.row_max(np.abs(values))
    level = parallel.largest(cells.comm, np.abs(state.u[:, 0]))
    boundary = dirichlet_boundary(data, numbering, level)
    weights = data.coefficient.size if weighted else np.ones(cells.count)
    weights = weights.repeat(values.shape[1]).reshape(values.shape)
    sums, totals = numbering.assemble(weights * values), numbering.assemble(weights)
    means = np.where(boundary.known, boundary.values, sums / np.where(totals > 0, totals, 1))
    potential = reference.from_nodes(means.take(numbering.index), cells.dim)
    return potential, reference.EPS * sizes + boundary.spread, boundary


def reconstruct(state: State, weighted: bool) -> Reconstruction:
    """Return the paper's reconstructions, of the degree that the state's data name. Collective."""
    data, cells, metric = state.data, state.data.cells, Metric(state.data)
    size = reference.size(cells.dim, data.degree)
    if isinstance(data.scheme, Mixed):
        flux = reference.resized(dense.product(data.coefficient.whiten, state.sigma), size)
        slope = metric.times_coefficient(flux, inverse=True)
        broken = lift_potential(metric, slope[..., : state.u.shape[1]], state.u[:, 0])
    else:
        broken = state.u
        slope = metric.gradient(reference.resized(broken, size))
        flux = metric.times_coefficient(slope)
    potential, nodal_error, boundary = _average(state, broken, weighted)
    smooth = metric.gradient(potential)
    if boundary.extension.projection.size:
        smooth += boundary.extension.projection

    network, penalties = Network(data, metric), state.penalties()
    known = metric.norm(slope - smooth) + state.error_floor(penalties)
    known += metric.diameter / np.pi * source_remainder(data)
    negligible = _NEGLIGIBLE * parallel.norm(cells.comm, known)
    balanced, moments, mended = equilibrate(state, network, metric.diameter, negligible)
    change, repair = lift_flux(cells, metric, flux, moments, mended, data.source.modes)
    return Reconstruction(
        state,
        metric,
        network,
        flux,
        slope,
        penalties,
        potential,
        smooth,
        nodal_error,
        boundary,
        change,
        repair,
        balanced,
    )
