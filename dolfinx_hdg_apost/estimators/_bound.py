"""The bound on the error of any approximation, with all that is reported of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense
from ..equation import Approximation, Forcing, Operator
from ..reconstruction import Improver, Reconstruction
from ._findings import out_of_range
from ._lower_bound import lower_bound
from ._theorem import Terms

# A cell's Dirichlet term within this factor of its rounding term is reported as rounding.
_MAGNIFIED = 100


class Bound(NamedTuple):
    """The content of an `Estimate`."""

    operator: Operator
    forcing: Forcing
    flux: Array  # σ*, whitened.
    potential: Array  # u*.
    cellwise: dict[str, Array]  # η_K, η_CF,K, η_NC,K and the jump term, by their public names.
    bound: float
    hdg_bound: float
    contributions: dict[str, float]
    is_covered: bool  # Whether the theory covers the data.
    notes: tuple[str, ...]
    assumptions: tuple[str, ...]
    unresolved: Array  # Flags the cells on which some datum could not be integrated.
    energy: float  # A lower bound on the energy norm of u.
    lower_bound: float | None = None


def _contributions(
    reconstruction: Reconstruction, judged: Approximation, t: Terms
) -> dict[str, float]:
    """Return the norm of each term over the mesh, by the name that users know. Collective."""
    operator = reconstruction.operator
    metric = operator.metric
    w = reconstruction.lifting
    change = reconstruction.flux - judged.flux
    potential, coefficient, lifting = t.potential_distance, np.zeros(0), w.energy
    if operator.coefficient.varies:
        potential = metric.norm(judged.flux - operator.coefficient.times(reconstruction.gradient))
        excess = t.flux_distance - metric.norm(change), t.potential_distance - potential
        coefficient, lifting = dense.hypot(*excess), t.lifting_remainder
    elif w.projection.size:
        potential = metric.norm(judged.flux - reconstruction.unlifted_gradient)
    change -= reconstruction.repair
    terms = {"flux": metric.norm(change), "potential": potential}
    for residual in reconstruction.residuals:
        mass, name = residual.mass, residual.mass.name
        oscillation = t.oscillations[name] + t.sheets * (mass is operator.boundary_mass)
        distances = t.balanced_distances[name], t.mass_distances[name]
        terms |= mass.contributions(
            oscillation, residual.own_norm(), t.mass_residuals[name], distances
        )
    # Differentiating g magnifies its round-off, and a jump of g is no round-off.
    dirichlet = dense.hypot(lifting + t.lifting_error, *w.in_masses.values())
    jumps = t.findings.jumps | dense.row_max(w.continuity.unresolved)
    moved = (~jumps & (dirichlet <= _MAGNIFIED * t.rounding)) * dirichlet - jumps * t.rounding
    imbalances = (residual.algebraic_norm() for residual in reconstruction.residuals)
    terms |= {
        "dirichlet": dirichlet - moved,
        "coefficient": coefficient,
        "algebraic": dense.hypot(metric.norm(reconstruction.repair), *imbalances),
        "rounding": t.rounding + t.flux_rounding + moved,
    }
    sizes = {name: parallel.norm(operator.cells.comm, term) for name, term in terms.items()}
    sizes["source"] += t.slab_energy
    sizes["rounding"] += t.load_rounding
    return sizes | {"quadrature": t.load_energy - t.load_rounding}


def _energy(reconstruction: Reconstruction, judged: Approximation, terms: Terms) -> float:
    """Return a lower bound on the energy norm of `judged` inside the cells. Collective."""
    comm, mass = reconstruction.cells.comm, reconstruction.operator.cell_mass
    energy = parallel.norm(
        comm, reconstruction.operator.metric.norm(reconstruction.flux) / np.sqrt(terms.kappa_plus)
    )
    energy = max(energy - parallel.norm(comm, terms.flux_distance), 0.0)
    squares = mass.least * mass.on.measure * dense.squares(judged.values[mass.name])
    return math.hypot(energy, parallel.total(comm, squares) ** 0.5)


def judge(
    reconstruction: Reconstruction,
    judged: Approximation,
    notes: Sequence[str] = (),
    sharp: bool = False,
) -> tuple[Bound, Terms]:
    """Return the bound and its terms. Any `notes` withhold the guarantee. Collective."""
    comm, terms = reconstruction.cells.comm, Terms(reconstruction, judged, sharp)
    halves = {"conforming": terms.conforming(), "nonconforming": terms.nonconforming()}
    indicators, jump = dense.hypot(*halves.values()), judged.jump * (1 + terms.relative_rounding)
    bound = parallel.norm(comm, indicators)
    hdg_bound = math.hypot(bound, parallel.norm(comm, jump))
    notes = (*notes, *terms.findings.notes(), *out_of_range(reconstruction, hdg_bound))
    return Bound(
        operator=reconstruction.operator,
        forcing=reconstruction.loads.forcing,
        flux=reconstruction.loads.less_impressed(reconstruction.operator, reconstruction.flux),
        potential=reconstruction.potential,
        cellwise={"indicators": indicators, **halves, "jump": jump},
        bound=bound,
        hdg_bound=hdg_bound,
        contributions=_contributions(reconstruction, judged, terms),
        is_covered=not notes,
        notes=notes,
        assumptions=tuple(terms.findings.assumptions()),
        unresolved=terms.findings.unresolved,
        energy=max(_energy(reconstruction, judged, terms) - bound, 0.0),
    ), terms


def _wants_degree(found: Bound, terms: Terms) -> bool:
    """Return whether the data's terms are large on stretched cells, as their constants are poor."""
    comm, stretched = found.operator.cells.comm, found.operator.metric.stretched
    if not found.is_covered or not parallel.anywhere(comm, stretched):
        return False
    oscillation = terms.oscillation[stretched]
    is_steep = found.contributions["dirichlet"] > found.bound / 2
    return is_steep or parallel.norm(comm, oscillation) > found.bound / 3


def sharpened(default: Bound, improver: Improver, raises: int = 2) -> Bound:
    """Return the better of a bound and an improved one, with a lower bound. Collective.

    The improver's degree may be raised so many times.
    """
    reconstruction, judged = improver.approach_solution(), improver.judged
    improved, terms = judge(reconstruction, judged, sharp=True)
    if raises and default.is_covered and _wants_degree(improved, terms):
        better = min(improved, default, key=lambda one: one.bound)
        return sharpened(better, improver.raised(), raises - 1)
    if default.is_covered and improved.is_covered:
        lower = lower_bound(reconstruction, judged, terms, improver, improved.bound)
        better = improved if improved.bound <= default.bound else default
        assumptions = better.assumptions or improved.assumptions
        return better._replace(lower_bound=lower, assumptions=assumptions)
    # The higher degree samples the data elsewhere. Its findings there are not dropped.
    found = improved if default.is_covered else default
    default = default._replace(notes=found.notes, unresolved=found.unresolved)
    return default._replace(lower_bound=0.0, is_covered=False)
