"""The bound on the error of any approximation, with all that is reported of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense
from ..problem import Approximation, DiscreteData
from ..reconstruction import Improver, Reconstruction
from ._contributions import contributions
from ._lower_bound import lower_bound
from ._terms import out_of_range
from ._theorem import Terms, indicators


class Bound(NamedTuple):
    """The content of an `Estimate`."""

    data: DiscreteData
    flux: Array  # σ*, whitened
    potential: Array  # u*
    cellwise: tuple  # η_K, η_CF,K, η_NC,K and the root of the jump term
    bound: float
    hdg_bound: float
    contributions: dict[str, float]
    guaranteed: bool
    notes: tuple[str, ...]
    assumptions: tuple[str, ...]
    unresolved: Array  # The cells on which some datum could not be integrated
    energy: float  # A number that the energy norm of u is at least
    lower_bound: float | None = None


def _energy(pair: Reconstruction, judged: Approximation, terms: Terms) -> float:
    """Return a number that the energy norm of `judged` is at least, but for its Robin part."""
    data, comm = pair.data, pair.data.cells.comm
    energy = parallel.norm(comm, data.metric.norm(pair.flux) / np.sqrt(terms.kappa_plus))
    energy = max(energy - parallel.norm(comm, terms.flux_distance), 0.0)
    if data.reaction is None:
        return energy
    mass = data.reaction.least * data.cells.volume * dense.squares(judged.value)
    return math.hypot(energy, parallel.total(comm, mass) ** 0.5)


def judge(
    pair: Reconstruction, judged: Approximation, notes: Sequence[str] = (), sharp: bool = False
) -> tuple[Bound, Terms]:
    """Return the bound and its terms. Any `notes` withhold the guarantee. Collective."""
    comm, (conforming, nonconforming, terms) = pair.data.cells.comm, indicators(pair, judged, sharp)
    jump = judged.jump * (1 + terms.relative_rounding)
    cellwise = dense.hypot(conforming, nonconforming), conforming, nonconforming, jump
    bound, sizes = parallel.norm(comm, cellwise[0]), contributions(pair, judged, terms)
    hdg_bound = math.hypot(bound, parallel.norm(comm, jump))
    notes = (*notes, *terms.findings.notes(), *out_of_range(pair, hdg_bound))
    status = not notes, notes, tuple(terms.findings.assumptions()), terms.findings.unresolved
    energy = max(_energy(pair, judged, terms) - bound, 0.0)
    found = cellwise, bound, hdg_bound, sizes, *status, energy
    return Bound(pair.data, pair.flux, pair.potential, *found), terms


def _wants_degree(found: Bound, terms: Terms) -> bool:
    """Return whether the data's terms are large on stretched cells, as their constants are poor."""
    comm, stretched = found.data.cells.comm, found.data.metric.stretched
    if not found.guaranteed or not parallel.anywhere(comm, stretched):
        return False
    oscillation = (terms.source_oscillation + terms.neumann_oscillation)[stretched]
    is_steep = found.contributions["dirichlet"] > found.bound / 2
    return is_steep or parallel.norm(comm, oscillation) > found.bound / 3


def sharpened(default: Bound, improver: Improver, raises: int = 2) -> Bound:
    """Return the better of a bound and an improved one, with a lower bound. Collective.

    The improver's degree may be raised so many times.
    """
    pair, judged = improver.approach_solution(), improver.judged
    improved, terms = judge(pair, judged, sharp=True)
    if raises and default.guaranteed and _wants_degree(improved, terms):
        better = min(improved, default, key=lambda one: one.bound)
        return sharpened(better, improver.raised(), raises - 1)
    if default.guaranteed and improved.guaranteed:
        lower = lower_bound(pair, judged, terms, improver, improved.bound)
        better = improved if improved.bound <= default.bound else default
        assumptions = better.assumptions or improved.assumptions
        return better._replace(lower_bound=lower, assumptions=assumptions)
    # The higher degree samples the data elsewhere. What it finds there is not dropped.
    found = improved if default.guaranteed else default
    default = default._replace(notes=found.notes, unresolved=found.unresolved)
    return default._replace(lower_bound=0.0, guaranteed=False)
