"""The terms of the bound, cell by cell. docs/bound.md derives each."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics import dense, parallel
from .._numerics.parallel import Array
from ..schemes._schemes import Mixed
from ..solver._discretization import Discretization
from . import _natural as natural
from ._equilibration import quadrature_term
from ._norms import Norms, integrate_norms
from ._reconstruction import Reconstruction, source_remainder

# A cell's Dirichlet term within this factor of its rounding term is reported as rounding.
_MAGNIFIED = 100


class Defects(NamedTuple):
    """By how much σ* misses equilibrium and u* the Dirichlet data, in energy, on each cell.

    Attributes:
        source: The oscillation of f.
        traced: The residual on natural facets that is left to the trace inequality.
        absorbed: That on stiff Robin facets.
        leak: That due to an inexact solve.
        drift: The quadrature error in the cell's net load, which is no energy.
        quadrature: The most energy that all of `drift` can cause, one number.
        rest: The part of ∇w beyond its projection, where w extends g − u*.
        doubt: The error in ∇w.
        on_robin: ‖c^(1/2) w‖.
        rounding: The round-off in u*.
    """

    source: Array
    traced: Array
    absorbed: Array
    leak: Array
    drift: Array
    quadrature: float
    rest: Array
    doubt: Array
    on_robin: Array
    rounding: Array

    @property
    def residual(self) -> Array:
        """What the residual has on each cell beyond (σ* − τ, ∇v), but for `quadrature`."""
        return _hypot(self.source + self.traced, self.absorbed + self.leak)

    @property
    def distance(self) -> Array:
        """The distance on each cell from u* and `slope` to a function with the Dirichlet data."""
        return _hypot(self.rest + self.doubt, self.on_robin) + self.rounding


@dataclass(frozen=True)
class Indicators:
    """The indicators of the owned cells, and what they were made of.

    Attributes:
        conforming: η_CF,K.
        nonconforming: η_NC,K.
        combined: η_K.
        jump: The root of the cell's term in η_HDG² − η².
        contributions: The norm of each term over the whole mesh.
        unresolved: For each datum, the cells on which it could not be integrated.
    """

    conforming: Array
    nonconforming: Array
    combined: Array
    jump: Array
    contributions: dict[str, float]
    unresolved: dict[str, Array]


def _hypot(a: Array, b: Array) -> Array:
    return np.sqrt(a * a + b * b)


def root_sum(data: Discretization, values: Array) -> Array:
    """Return the Euclidean norm, for each cell, of values on the natural facets."""
    return np.sqrt(data.onto_cells(values**2))


def measure_norms(fields: Reconstruction) -> Norms:
    """Return the distances from the discrete flux to σ* and to a∇u*. Collective."""
    data, metric = fields.state.data, fields.metric
    if not data.fields.coefficient.degree:
        ones, gap = np.ones(data.cells.count), metric.norm(fields.discrete_flux - fields.slope)
        return Norms(metric.norm(fields.change), gap, ones, ones, ones < 0)
    mixed = isinstance(data.scheme, Mixed)
    discrete = fields.discrete_flux if mixed else fields.discrete_slope
    return integrate_norms(data, fields.flux, fields.slope, discrete, mixed)


def measure_defects(fields: Reconstruction, norms: Norms) -> Defects:
    """Return the terms that stem from the data, the solver and round-off. Collective."""
    data, balanced, boundary = fields.state.data, fields.balanced, fields.boundary
    diameter, stretch = fields.metric.diameter * np.sqrt(norms.softness), np.sqrt(norms.hardness)
    drift = data.source.drift + data.onto_cells(balanced.drift)
    mass = data.onto_cells(data.natural.measure * np.abs(data.transfer.modes[:, 0]))
    gain = stretch * fields.metric.rounding_gain(data.degree) + np.sqrt(mass)
    return Defects(
        source=diameter / np.pi * source_remainder(data),
        traced=data.onto_cells(natural.trace_constant(data, diameter) * balanced.oscillation),
        absorbed=root_sum(data, balanced.absorbed),
        leak=root_sum(data, balanced.leak),
        drift=drift,
        quadrature=quadrature_term(data, fields.network, drift, diameter, norms.softness),
        rest=stretch * boundary.extension.rest,
        doubt=stretch * boundary.extension.doubt,
        on_robin=root_sum(data, boundary.on_robin),
        rounding=gain * fields.nodal_error,
    )


def find_unresolved(fields: Reconstruction, norms: Norms) -> dict[str, Array]:
    """Return, for each datum, the cells on which it could not be integrated."""
    data = fields.state.data
    loads = data.natural_load.unresolved | (fields.balanced.unresolved & ~data.transfer.unresolved)
    return {
        "source": data.source.unresolved,
        "coefficient": norms.unresolved,
        "dirichlet": fields.boundary.unresolved,
        "natural": data.onto_cells(1.0 * loads) > 0,
        "transfer": data.onto_cells(1.0 * natural.doubtful(data)) > 0,
    }


def _contributions(
    fields: Reconstruction, norms: Norms, defects: Defects, robin: Array
) -> dict[str, float]:
    data, metric = fields.state.data, fields.metric
    potential, coefficient = norms.potential, np.zeros(0)
    if data.fields.coefficient.degree:
        potential = metric.norm(fields.discrete_flux - metric.times_coefficient(fields.slope))
        coefficient = _hypot(norms.flux - metric.norm(fields.change), norms.potential - potential)
    extension = fields.boundary.extension
    inside = np.sqrt(norms.hardness) * extension.size + defects.doubt
    if extension.projection.size and data.fields.coefficient.degree:
        inside = defects.rest + defects.doubt
    elif extension.projection.size:
        potential = metric.norm(fields.discrete_flux - fields.own_slope)
    # Differentiating g magnifies its round-off, and a jump of g is no round-off.
    dirichlet, jumps = _hypot(inside, defects.on_robin), fields.boundary.unresolved
    noise = ~jumps & (dirichlet <= _MAGNIFIED * defects.rounding)
    moved = noise * dirichlet - jumps * defects.rounding
    terms = {
        "flux": metric.norm(fields.change - fields.repair),
        "potential": potential,
        "source": defects.source,
        "dirichlet": dirichlet - moved,
        "neumann": _hypot(defects.traced, defects.absorbed),
        "robin": robin,
        "coefficient": coefficient,
        "algebraic": _hypot(metric.norm(fields.repair), defects.leak),
        "rounding": defects.rounding + moved,
    }
    sizes = {name: parallel.norm(data.cells.comm, term) for name, term in terms.items()}
    return sizes | {"quadrature": defects.quadrature}


def compute_indicators(fields: Reconstruction, norms: Norms, defects: Defects) -> Indicators:
    """Return the indicators of a solution. Collective."""
    data, comm = fields.state.data, fields.state.data.cells.comm
    inside = norms.flux + defects.source + defects.traced
    conforming = _hypot(inside, defects.absorbed + defects.leak)
    if defects.quadrature:
        # This term is not local. It is charged to the cells whose integrals are in doubt.
        excess = defects.quadrature * (defects.quadrature + 2 * parallel.norm(comm, conforming))
        share = defects.drift / parallel.total(comm, defects.drift)
        conforming = np.sqrt(conforming**2 + excess * share)

    gap = natural.robin_norm(data, natural.trace_gap(fields.state, fields.potential))
    robin = root_sum(data, gap)
    # Where a is constant in the cells, the rest of ∇w is orthogonal to all polynomials.
    add = np.add if data.fields.coefficient.degree else _hypot
    inside = add(norms.potential, defects.rest) + defects.doubt
    nonconforming = _hypot(inside, robin + defects.on_robin) + defects.rounding

    length = data.cells.diameter if isinstance(data.scheme, Mixed) else 1
    return Indicators(
        conforming,
        nonconforming,
        _hypot(conforming, nonconforming),
        np.sqrt(dense.row_sum(fields.penalties) * length),
        _contributions(fields, norms, defects, robin),
        find_unresolved(fields, norms),
    )
