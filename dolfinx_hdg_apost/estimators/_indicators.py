"""The terms of the bound, cell by cell. docs/bound.md derives each."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics import dense, parallel, reference
from .._numerics.parallel import Array
from ..schemes._schemes import Mixed
from ..solver._discretization import Discretization
from ..solver._state import State, gradient
from . import _natural as natural
from ._averaging import average, rounding_gain
from ._dirichlet import Boundary, dirichlet_boundary
from ._equilibration import Equilibrium, equilibrate, quadrature_term
from ._lifting import lift_flux, lift_potential
from ._norms import Norms, flux_norm, integrate_norms, times_coefficient
from ._routing import Network

# A cell's Dirichlet term within this factor of its rounding term is reported as rounding.
_MAGNIFIED = 100
_TERMS = (
    *("flux", "potential", "source", "dirichlet", "neumann", "robin"),
    *("coefficient", "algebraic", "rounding", "quadrature"),
)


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


class _Part(NamedTuple):
    """η_CF,K or η_NC,K, and the size over the whole mesh of the terms that only it has."""

    indicators: Array
    terms: dict[str, float]


def _norms_of(data: Discretization, **terms: Array) -> dict[str, float]:
    return {name: parallel.norm(data.cells.comm, term) for name, term in terms.items()}


def _root_sum(data: Discretization, values: Array) -> Array:
    """Return the Euclidean norm, for each cell, of values on the natural facets."""
    return np.sqrt(data.onto_cells(values**2))


def _source_remainder(data: Discretization) -> Array:
    """Return ‖f + div σ*‖. For the primal schemes the load has degree p, div σ* only p − 1."""
    cells, p = data.cells, data.scheme._recovery_degree
    beyond = data.source.modes[:, reference.size(cells.dim, p - 1) :]
    return np.hypot(data.source.oscillation, np.sqrt(cells.volume * dense.squares(beyond)))


def _conforming(
    data: Discretization, network: Network, balanced: Equilibrium, norms: Norms, diameter: Array
) -> _Part:
    """Return the bound on the residual. `diameter` is in the metric of ā⁻¹. Collective."""
    comm, diameter = data.cells.comm, diameter * np.sqrt(norms.softness)
    source = diameter / np.pi * _source_remainder(data)
    traced = data.onto_cells(natural.trace_constant(data, diameter) * balanced.oscillation)
    on_robin = _root_sum(data, balanced.leak + balanced.absorbed)
    indicators = np.hypot(norms.flux + source + traced, on_robin)

    drift = data.source.drift + data.onto_cells(balanced.drift)
    quadrature = quadrature_term(data, network, drift, diameter, norms.softness)
    if quadrature:
        # This term is not local. It is charged to the cells whose integrals are in doubt.
        excess = quadrature * (quadrature + 2 * parallel.norm(comm, indicators))
        indicators = np.sqrt(indicators**2 + excess * (drift / parallel.total(comm, drift)))
    neumann = np.hypot(traced, _root_sum(data, balanced.absorbed))
    terms = _norms_of(data, source=source, neumann=neumann)
    return _Part(indicators, terms | {"quadrature": quadrature})


def _nonconforming(
    state: State, potential: Array, nodal_error: Array, boundary: Boundary, norms: Norms
) -> _Part:
    """Return the distance to u*, once it is corrected to have the Dirichlet data. Collective."""
    data, stretch = state.data, np.sqrt(norms.hardness)
    inside, gap = stretch * boundary.extension, natural.robin_gap(state, potential)
    mass = data.onto_cells(data.natural.measure * np.abs(data.transfer.modes[:, 0]))
    gain = rounding_gain(data.cells, data.coefficient.mean, data.scheme._recovery_degree)
    rounding = (stretch * gain + np.sqrt(mass)) * nodal_error
    indicators = np.hypot(norms.potential + inside, _root_sum(data, gap + boundary.on_robin))
    dirichlet = np.hypot(inside, _root_sum(data, boundary.on_robin))
    # Differentiating g magnifies its round-off, and a jump of g is no round-off.
    noise = ~boundary.unresolved & (dirichlet <= _MAGNIFIED * rounding)
    moved = noise * dirichlet - boundary.unresolved * rounding
    terms = _norms_of(data, dirichlet=dirichlet - moved, robin=gap, rounding=rounding + moved)
    return _Part(indicators + rounding, terms)


def _unresolved(
    data: Discretization, balanced: Equilibrium, boundary: Boundary, norms: Norms
) -> dict[str, Array]:
    loads = data.natural_load.unresolved | (balanced.unresolved & ~data.transfer.unresolved)
    return {
        "source": data.source.unresolved,
        "coefficient": norms.unresolved,
        "dirichlet": boundary.unresolved,
        "natural": data.onto_cells(1.0 * loads) > 0,
        "transfer": data.onto_cells(1.0 * data.transfer.unresolved) > 0,
    }


def compute_indicators(state: State, weighted: bool) -> Indicators:
    """Return the indicators of a solution. Collective."""
    data, cells, whiten = state.data, state.data.cells, state.data.coefficient.whiten
    mixed = isinstance(data.scheme, Mixed)

    potential, nodal_error, boundary = _potential(state, weighted)
    slope = gradient(cells, potential)
    discrete = reference.resized(state.sigma, slope.shape[2]) if mixed else gradient(cells, state.u)
    flux = discrete if mixed else times_coefficient(data, discrete)
    potential_gap = flux_norm(data, flux - times_coefficient(data, slope))

    network, diameter = Network(data), cells.edge_lengths(whiten).max(axis=1)
    known = potential_gap + state.error_floor() + diameter / np.pi * _source_remainder(data)
    balanced = equilibrate(state, network, diameter, 1e-3 * parallel.norm(cells.comm, known))
    change, repair = lift_flux(
        cells, whiten, flux, balanced.moments, balanced.repair, data.source.modes
    )
    flux_gap, ones = flux_norm(data, change), np.ones(cells.count)
    norms = Norms(flux_gap, potential_gap, ones, ones, np.zeros(cells.count, bool))
    if data.fields.coefficient.degree:
        norms = integrate_norms(data, flux + change, slope, discrete, mixed)

    conforming = _conforming(data, network, balanced, norms, diameter)
    nonconforming = _nonconforming(state, potential, nodal_error, boundary, norms)
    terms = _norms_of(
        data,
        flux=flux_norm(data, change - repair),
        potential=potential_gap,
        coefficient=np.hypot(norms.flux - flux_gap, norms.potential - potential_gap),
        algebraic=np.hypot(flux_norm(data, repair), _root_sum(data, balanced.leak)),
    )
    terms |= conforming.terms | nonconforming.terms
    jump = (data.alpha * state.jumps()).sum(axis=1) * (cells.diameter if mixed else 1)
    return Indicators(
        conforming.indicators,
        nonconforming.indicators,
        np.sqrt(jump),
        {name: terms[name] for name in _TERMS},
        _unresolved(data, balanced, boundary, norms),
        flux + change,
        potential,
    )
