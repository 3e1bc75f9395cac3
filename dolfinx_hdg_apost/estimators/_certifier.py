"""All bounds for one solution, from reconstructions that are made once."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel, stage
from .._simplex import dense
from ..problem import Approximation, DiscreteData, Goal, adjoint_fields, functional_of, statement_of
from ..reconstruction import Improver, Reconstruction, reconstruct
from ..schemes import State
from ..solver import Solution, solved_of
from ._contributions import contributions
from ._findings import out_of_range
from ._goals import Side, enclose_functional
from ._lower_bound import lower_bound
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
    lower_bound: float | None = None


class Interval(NamedTuple):
    """The content of an `Enclosure`.

    Attributes:
        adjoint: The solution of the adjoint problem.
        potential: Its z*.
        shares: Each cell's part of the half-width.
        rounding: The part of the half-width that is round-off.
        unresolved: The cells of unresolved data.
    """

    adjoint: State
    potential: Array
    value: float
    half_width: float
    shares: Array
    rounding: float
    notes: tuple[str, ...]
    assumptions: tuple[str, ...]
    unresolved: Array


class Certifier:
    """Bounds the error and the outputs of one solution. All methods are collective."""

    def __init__(self, solution: Solution, weighted: bool = True) -> None:
        self._solved, self._weighted = solved_of(solution), weighted
        self._statement, self._state = statement_of(solution.problem), self._solved.state

    @cached_property
    def _changes(self) -> list[str]:
        return [
            f"{name} has changed since the solve. It cannot be traced, so the solution holds no "
            "copy of it: solve again, or restore it."
            for name in self._state.data.fields.changed()
        ]

    @cached_property
    def _default(self) -> tuple[Reconstruction, Approximation]:
        return reconstruct(self._state, self._weighted)

    @cached_property
    def _improver(self) -> Improver:
        return Improver(self._state, self._weighted)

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
        found = cellwise, bound, hdg_bound, sizes, guaranteed, notes, assumptions
        return Bound(pair.data, pair.flux, pair.potential, *found, terms.findings.unresolved), terms

    @stage("estimate")
    def bound(self) -> Bound:
        """Return the default bound."""
        return self._judge(*self._default)[0]

    @stage("sharpen")
    def sharpen(self, default: Bound) -> Bound:
        """Return the better of the default bound and an improved one, with a lower bound."""
        pair, judged = self._improver.approach_solution(), self._improver.solution
        improved, terms = self._judge(pair, judged)
        if default.guaranteed and improved.guaranteed:
            lower = lower_bound(pair, judged, terms, self._improver, improved.bound)
            better = improved if improved.bound <= default.bound else default
            assumptions = better.assumptions or improved.assumptions
            return better._replace(lower_bound=lower, assumptions=assumptions)
        # The higher degree samples the data elsewhere. What it finds there is not dropped.
        found = improved if default.guaranteed else default
        default = default._replace(notes=found.notes, unresolved=found.unresolved)
        return default._replace(lower_bound=0.0, guaranteed=False)

    def _interval(self, goal: Goal, adjoint: State, *pairs: Reconstruction) -> Interval:
        cells, (primal, dual) = adjoint.data.cells, map(Side, pairs)
        _, flags, sign = functional_of(self._statement, goal)
        centre, shares, rounding = enclose_functional(primal, dual, flags)
        value, half_width = sign * centre, parallel.total(cells.comm, shares)
        notes, assumptions = list(self._changes), list[str]()
        for side in (primal, dual):
            notes += side.terms.findings.notes(but_jumps=side is dual)
            assumptions += side.terms.findings.assumptions()
            notes += out_of_range(side.pair, parallel.norm(cells.comm, side.gap + side.defect))
        if place := cells.locate(dual.terms.findings.jumps):
            value = parallel.total(cells.comm, self._state.numerical_flux[flags][:, 0])
            half_width = math.inf
            notes.append(
                f"{goal} is not bounded in the energy norm: its facets touch the rest of the "
                f"Dirichlet boundary, as near {place}. Ask for a whole connected part of that "
                "boundary, or put a Neumann or Robin strip between the two."
            )
        elif not math.isfinite(value + half_width):
            half_width = math.inf
            notes.append("The interval overflows: rescale the data.")
        unresolved = primal.terms.findings.unresolved | dual.terms.findings.unresolved
        sentences = tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(assumptions))
        found = value, half_width, shares, rounding, *sentences, unresolved
        return Interval(adjoint, dual.pair.potential, *found)

    @stage("enclose")
    def enclose(self, goal: Goal, guess: Array | None = None) -> Interval:
        """Solve the adjoint problem, starting from a guess in modes, and return the interval."""
        data, functional = self._state.data, functional_of(self._statement, goal)
        data = data.with_loads(adjoint_fields(self._statement, functional, data.fields))
        adjoint = self._solved.solve_alike(data, guess)
        return self._interval(goal, adjoint, self._default[0], reconstruct(adjoint, True)[0])

    @stage("sharpen")
    def narrow(self, goal: Goal, default: Interval) -> Interval:
        """Return the narrower of the default interval and one from improved reconstructions."""
        if default.notes:
            return default
        primal = self._improver.approach_each_other()
        dual = Improver(default.adjoint, True).approach_each_other()
        improved = self._interval(goal, default.adjoint, primal, dual)
        is_wider = not improved.notes and improved.half_width > default.half_width
        return default if is_wider else improved
