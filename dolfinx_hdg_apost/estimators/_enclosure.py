"""Guaranteed intervals for outputs, as users see them."""

import math

import numpy as np
from dolfinx import fem

from .._numerics import functions, parallel
from .._numerics.parallel import Array
from .._numerics.stages import stage
from ..problem._goals import BoundaryFlux, Goal, adjoint_fields, goal_facets
from ..solver import Solution
from ..solver._solution import check_solution
from ..solver._solver import solve_alike
from ..solver._state import State
from ._estimate import check_sharp
from ._notes import explain, out_of_range
from ._output import Side, find_interval
from ._reconstruction import reconstruct
from ._sharp import Sharpener


class Enclosure:
    """An interval that holds the exact value of an output, as `enclose` returns it.

    The numbers are the same on every rank.

    Attributes:
        lower: If `guaranteed`, the output is at least this.
        value: The midpoint, which is the best estimate.
        upper: If `guaranteed`, the output is at most this.
        half_width: The most by which `value` can be wrong.
        guaranteed: Whether all data were resolved and the interval is finite.
        notes: Why not, one sentence for each cause.
        indicators: A DG0 Function for `mark`, whose squares sum to a finite `half_width`.
    """

    def __init__(self, solution: Solution, goal: Goal, adjoint: State, sharp: bool) -> None:
        state, flags = solution._state, goal_facets(solution.problem, goal)
        cells, self._adjoint = state.data.cells, adjoint
        primal, dual = (
            Side(Sharpener(side, True).approach_each_other() if sharp else reconstruct(side, True))
            for side in (state, adjoint)
        )
        self._guess = dual.fields.potential
        centre, shares, self._rounding = find_interval(primal, dual, flags)
        self.value: float = -centre if isinstance(goal, BoundaryFlux) else centre
        self.half_width: float = parallel.total(cells.comm, shares)
        touching = dual.unresolved.pop("dirichlet")
        notes: list[str] = []
        for side in (primal, dual):
            notes += explain(side.fields.state.data, side.unresolved)
            notes += out_of_range(
                side.fields.state, parallel.norm(cells.comm, side.gap + side.defect)
            )
        self.notes: tuple[str, ...] = tuple(dict.fromkeys(notes))
        self._unresolved = np.any([*primal.unresolved.values(), *dual.unresolved.values()], axis=0)

        if place := next(
            filter(None, cells.comm.allgather(touching.any() and cells.locate(touching))), None
        ):
            self.value = parallel.total(cells.comm, state.numerical_flux[flags][:, 0])
            self.half_width = math.inf
            self.notes += (
                f"{goal} is not bounded in the energy norm: its facets touch the rest of the "
                f"Dirichlet boundary, as near {place}. Ask for a whole connected part of that "
                "boundary, or put a Neumann or Robin strip between the two.",
            )
        elif not math.isfinite(self.value + self.half_width):
            self.half_width = math.inf
            self.notes += ("The interval overflows: rescale the data.",)
        self.guaranteed: bool = not self.notes
        self.lower: float = self.value - self.half_width
        self.upper: float = self.value + self.half_width
        roots = np.sqrt(shares)[:, None]
        self.indicators: fem.Function = functions.from_modes(cells, roots, "indicators")

    def __str__(self) -> str:
        status = "guaranteed" if self.guaranteed else "NOT guaranteed"
        return "\n".join(
            [f"{format_interval(self.value, self.half_width)} ({status})", *self.notes]
        )


def format_interval(value: float, half_width: float) -> str:
    """Return "value ± half-width", rounded so that it holds the whole interval."""
    if not 0 < half_width < math.inf:
        return f"{value:.15g} ± {half_width:g}"
    unit = math.floor(math.log10(half_width)) - 1
    rounded = round(value, -unit)
    widened = math.ceil((half_width + abs(rounded - value)) / 10.0**unit) * 10.0**unit
    digits = max(math.floor(math.log10(abs(rounded) or 10.0**unit)) - unit + 1, 1)
    return f"{rounded:#.{digits}g} ± {widened:.2g}"


@stage("enclose")
def enclose_from(solution: Solution, goal: Goal, guess: Array | None) -> Enclosure:
    """Solve the adjoint problem, starting from a guess in modes, and return the enclosure."""
    data = solution._state.data
    adjoint = data.with_loads(adjoint_fields(solution.problem, goal, data.fields))
    return Enclosure(solution, goal, solve_alike(solution, adjoint, guess), False)


@stage("sharpen")
def narrow(solution: Solution, goal: Goal, default: Enclosure) -> Enclosure:
    """Return the narrower of the default enclosure and one from improved reconstructions."""
    if not default.guaranteed:
        return default
    improved = Enclosure(solution, goal, default._adjoint, True)
    return default if improved.guaranteed and improved.half_width > default.half_width else improved


def enclose(solution: Solution, goal: Goal, *, sharp: bool = False) -> Enclosure:
    """Return an interval that holds the exact value of an output. Collective.

    It takes one more solve, of the adjoint problem. That reuses the matrix and the preconditioner
    if the solution comes from a `Solver` that is still open, as in `adapt`. After a plain `solve`,
    which keeps no PETSc object, they are built again.

    Args:
        solution: From `solve`, a `Solver` or `Solution.from_functions`.
        goal: `Integral(weight)` or `BoundaryFlux(tag)`.
        sharp: Improve the reconstructions of both problems in spaces of a higher degree.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> import dolfinx_hdg_apost as hdg
        >>> problem = hdg.Problem(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), source=1.0)
        >>> torsion = hdg.enclose(hdg.solve(problem, hdg.Primal(3)), hdg.Integral())
        >>> 0.03514 < torsion.lower < 0.0351442537 < torsion.upper < 0.03515
        True
    """
    check_solution(solution)
    check_sharp(sharp)
    result = enclose_from(solution, goal, None)
    return narrow(solution, goal, result) if sharp else result
