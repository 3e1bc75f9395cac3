"""All bounds for one solution, from reconstructions that are made once."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel, stage
from .._simplex import dense
from ..problem import Approximation, DiscreteData, statement_of
from ..reconstruction import Reconstruction
from ..solver import Solution, solved_of
from ._contributions import contributions
from ._encloser import Encloser
from ._findings import out_of_range
from ._lower_bound import lower_bound
from ._sides import Sides
from ._theorem import Terms, indicators

# Functions whose misfit is above this share of the bound do not solve their scheme.
_MISFIT = 0.1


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


class Certifier:
    """Bounds the error and the outputs of one solution. All methods are collective."""

    def __init__(self, solution: Solution, weighted: bool = True) -> None:
        self._solved = solved_of(solution)
        self._statement, self._state = statement_of(solution.problem), self._solved.state
        self._sides = Sides(self._state, weighted)

    @cached_property
    def _changes(self) -> list[str]:
        return [
            f"{name} has changed since the solve. It cannot be traced, so the solution holds no "
            "copy of it: solve again, or restore it."
            for name in self._state.data.fields.changed()
        ]

    def _judge(self, pair: Reconstruction, judged: Approximation) -> tuple[Bound, Terms]:
        comm, (conforming, nonconforming, terms) = pair.data.cells.comm, indicators(pair, judged)
        cellwise = dense.hypot(conforming, nonconforming), conforming, nonconforming, judged.jump
        bound, sizes = parallel.norm(comm, cellwise[0]), contributions(pair, judged, terms)
        hdg_bound = math.hypot(bound, parallel.norm(comm, np.asarray(judged.jump)))
        notes = (*self._changes, *terms.findings.notes(), *out_of_range(pair, hdg_bound))
        guaranteed, assumptions = not notes, tuple(terms.findings.assumptions())
        if self._solved.misfit is not None:
            misfit = math.hypot(self._solved.misfit, sizes["algebraic"])
            if misfit > _MISFIT * bound + 1e3 * sizes["rounding"]:
                notes += (
                    f"The Functions do not solve {self._state.data.method.scheme} for this "
                    f"problem: they miss it by {misfit:.2g} in energy. The bound holds for them as "
                    "they are.",
                )
        energy = parallel.norm(comm, pair.data.metric.norm(pair.flux) / np.sqrt(terms.kappa_plus))
        energy = max(energy - parallel.norm(comm, terms.flux_distance) - bound, 0.0)
        found = cellwise, bound, hdg_bound, sizes, guaranteed, notes, assumptions
        unresolved = terms.findings.unresolved
        return Bound(pair.data, pair.flux, pair.potential, *found, unresolved, energy), terms

    @stage("estimate")
    def bound(self) -> Bound:
        """Return the default bound."""
        return self._judge(*self._sides.default)[0]

    @stage("sharpen")
    def sharpen(self, default: Bound) -> Bound:
        """Return the better of the default bound and an improved one, with a lower bound."""
        improver = self._sides.improver
        pair, judged = improver.approach_solution(), improver.solution
        improved, terms = self._judge(pair, judged)
        if default.guaranteed and improved.guaranteed:
            lower = lower_bound(pair, judged, terms, improver, improved.bound)
            better = improved if improved.bound <= default.bound else default
            assumptions = better.assumptions or improved.assumptions
            return better._replace(lower_bound=lower, assumptions=assumptions)
        # The higher degree samples the data elsewhere. What it finds there is not dropped.
        found = improved if default.guaranteed else default
        default = default._replace(notes=found.notes, unresolved=found.unresolved)
        return default._replace(lower_bound=0.0, guaranteed=False)

    @cached_property
    def encloser(self) -> Encloser:
        """What encloses its outputs."""
        return Encloser(self._statement, self._solved, self._sides, self._changes)
