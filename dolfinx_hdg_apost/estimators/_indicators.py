"""The terms of the bound, cell by cell. docs/bound.md derives each."""

from dataclasses import dataclass

import numpy as np

from .._numerics import dense, parallel, projection, reference
from .._numerics.parallel import Array
from .._numerics.points import Points
from ..schemes._schemes import Mixed
from ..solver._state import State, gradient
from . import _equilibration as equilibration
from ._averaging import average, rounding_gain
from ._dirichlet import Boundary, dirichlet_boundary
from ._lifting import lift_flux, lift_potential
from ._norms import Norms, flux_norm, integrate_norms, times_coefficient
from ._routing import Network


@dataclass(frozen=True)
class Indicators:
    """The indicators of the owned cells, and what they were made of.

    Attributes:
        conforming: η_CF,K.
        nonconforming: η_NC,K.
        jump: The root of the cell's term in η_HDG² − η².
        contributions: The norm of each term over the whole mesh.
        unresolved: For each datum, the cells on which it could not be integrated.
        flux: σ*, in modes.
        potential: u*, in modes.
    """

    conforming: Array
    nonconforming: Array
    jump: Array
    contributions: dict[str, float]
    unresolved: dict[str, Array]
    flux: Array
    potential: Array


def _potential(state: State, weighted: bool) -> tuple[Array, Array, Boundary]:
    """Return u* in modes, the round-off in its nodal values, and the Dirichlet terms."""
    data, cells, broken = state.data, state.data.cells, state.u
    if isinstance(data.scheme, Mixed):
        slope = times_coefficient(data, state.sigma, inverse=True)
        broken = lift_potential(cells, data.coefficient.mean, slope, state.u[:, 0])
    values = reference.evaluate(broken, reference.nodes(cells.dim, data.scheme._recovery_degree))
    sizes = np.abs(values).max(axis=1)
    boundary = dirichlet_boundary(data, parallel.largest(cells.comm, np.abs(state.u[:, 0])))
    weights = data.coefficient.size if weighted else np.ones(cells.count)
    means, _ = average(cells, values, np.broadcast_to(weights[:, None], values.shape))
    potential = reference.from_nodes(np.where(boundary.known, boundary.values, means), cells.dim)
    return potential, reference.EPS * sizes + boundary.spread, boundary


def _robin_gap(state: State, potential: Array) -> projection.Projection:
    """Return the projection to constants of c^(1/2) (û − u*), which holds its norm."""
    data, fields = state.data, state.data.fields

    def sample(points: Points) -> Array:
        gap = reference.evaluate(state.trace[points.on.index], points.local)
        gap -= reference.evaluate(potential[points.on.cell], points.in_cell)
        return np.sqrt(fields.transfer_at(points)) * gap

    p, comm = data.scheme._recovery_degree, data.cells.comm
    level = np.sqrt(np.abs(data.transfer.modes[:, 0])) * np.abs(potential[data.natural.cell, 0])
    degree = np.inf if fields.transfer.degree else p
    return projection.project(data.natural, sample, p, degree, parallel.largest(comm, level))


def compute_indicators(state: State, weighted: bool) -> Indicators:
    """Return the indicators of a solution. Collective."""
    data, cells, comm = state.data, state.data.cells, state.data.cells.comm
    a, natural, mixed = data.coefficient, data.natural, isinstance(data.scheme, Mixed)
    p = data.scheme._recovery_degree

    potential, nodal_error, boundary = _potential(state, weighted)
    slope = gradient(cells, potential)
    discrete = reference.resized(state.sigma, slope.shape[2]) if mixed else gradient(cells, state.u)
    flux = discrete if mixed else times_coefficient(data, discrete)
    potential_gap = flux_norm(data, flux - times_coefficient(data, slope))

    # For the primal schemes the load has degree p, but div σ* only p − 1.
    beyond = data.source.modes[:, reference.size(cells.dim, p - 1) :]
    remainder = np.hypot(data.source.oscillation, np.sqrt(cells.volume * dense.squares(beyond)))
    diameter = cells.edge_lengths(a.whiten).max(axis=1)
    known = potential_gap + state.error_floor() + diameter / np.pi * remainder
    network, robin = Network(data), equilibration.robin_flux(state)
    balanced = equilibration.equilibrate(state, network, robin, 1e-3 * parallel.norm(comm, known))
    change, repair = lift_flux(
        cells, a.whiten, flux, balanced.moments, balanced.repair, data.source.modes
    )
    flux_gap, ones = flux_norm(data, change), np.ones(cells.count)
    norms = Norms(flux_gap, potential_gap, ones, ones, np.zeros(cells.count, bool))
    if data.fields.coefficient.degree:
        norms = integrate_norms(data, flux + change, slope, discrete, mixed)

    diameter *= np.sqrt(norms.softness)
    oscillation = diameter / np.pi * remainder
    neumann = data.onto_cells(equilibration.trace_constant(data, diameter) * balanced.oscillation)
    leak = np.sqrt(data.onto_cells(balanced.leak**2))
    conforming = np.hypot(norms.flux + oscillation + neumann, leak)

    gap = _robin_gap(state, potential)
    robin_gap = np.sqrt(
        data.onto_cells(natural.measure * dense.squares(gap.modes) + gap.oscillation**2)
    )
    dirichlet = np.sqrt(norms.hardness) * boundary.extension
    robin_mass = data.onto_cells(natural.measure * np.abs(data.transfer.modes[:, 0]))
    gain = np.sqrt(norms.hardness) * rounding_gain(cells, a.mean, p) + np.sqrt(robin_mass)
    rounding = gain * nodal_error
    nonconforming = np.hypot(norms.potential + dirichlet, robin_gap) + rounding

    drift = data.source.drift + data.onto_cells(data.natural_load.drift + robin.drift)
    quadrature = equilibration.quadrature_term(data, network, drift, diameter, norms.softness)
    if quadrature:
        # This term is not local. It is charged to the cells whose integrals are in doubt.
        excess = quadrature * (quadrature + 2 * parallel.norm(comm, conforming))
        conforming = np.sqrt(conforming**2 + excess * (drift / parallel.total(comm, drift)))

    terms = {
        "flux": flux_norm(data, change - repair),
        "potential": potential_gap,
        "source": oscillation,
        "dirichlet": dirichlet,
        "neumann": neumann,
        "robin": robin_gap,
        "coefficient": np.hypot(norms.flux - flux_gap, norms.potential - potential_gap),
        "algebraic": np.hypot(flux_norm(data, repair), leak),
        "rounding": rounding,
    }
    contributions = {name: parallel.norm(comm, term) for name, term in terms.items()}
    failed = data.transfer.unresolved | robin.unresolved | gap.unresolved
    unresolved = {
        "source": data.source.unresolved,
        "coefficient": norms.unresolved,
        "dirichlet": boundary.unresolved,
        "natural": data.onto_cells(1.0 * data.natural_load.unresolved) > 0,
        "transfer": data.onto_cells(1.0 * failed) > 0,
    }
    jump = (data.alpha * state.jumps()).sum(axis=1) * (cells.diameter if mixed else 1)
    return Indicators(
        conforming,
        nonconforming,
        np.sqrt(jump),
        contributions | {"quadrature": quadrature},
        unresolved,
        flux + change,
        potential,
    )
