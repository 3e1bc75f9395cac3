"""Guaranteed intervals for outputs, as users see them."""

import math

import numpy as np
from dolfinx import fem

from .._backend import stage
from .._simplex import functions
from ..problem import Goal
from ..solver import Solution
from ._certifier import Certifier, Interval
from ._estimate import check_sharp, status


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
        proven: Whether it is guaranteed and no datum was merely sampled. It is then a theorem, up
            to round-off.
        assumptions: One sentence for each datum that was sampled, with its name and why.
        indicators: A DG0 Function for `mark`, whose squares sum to a finite `half_width`.
    """

    @stage("functions")
    def __init__(self, found: Interval) -> None:
        self.value: float = found.value
        self.half_width: float = found.half_width
        self.lower: float = self.value - self.half_width
        self.upper: float = self.value + self.half_width
        self.notes: tuple[str, ...] = found.notes
        self.guaranteed: bool = not self.notes
        self.assumptions: tuple[str, ...] = found.assumptions
        self.proven: bool = self.guaranteed and not self.assumptions
        cells, roots = found.adjoint.data.cells, np.sqrt(found.shares)[:, None]
        self.indicators: fem.Function = functions.from_modes(cells, roots, "indicators")

    def __str__(self) -> str:
        interval = format_interval(self.value, self.half_width)
        first = f"{interval} ({status(self.guaranteed, self.proven)})"
        return "\n".join([first, *self.notes, *self.assumptions])


def format_interval(value: float, half_width: float) -> str:
    """Return "value ± half-width", rounded so that it holds the whole interval."""
    if not 0 < half_width < math.inf:
        return f"{value:.15g} ± {half_width:g}"
    unit = math.floor(math.log10(half_width)) - 1
    rounded = round(value, -unit)
    widened = math.ceil((half_width + abs(rounded - value)) / 10.0**unit) * 10.0**unit
    digits = max(math.floor(math.log10(abs(rounded) or 10.0**unit)) - unit + 1, 1)
    return f"{rounded:#.{digits}g} ± {widened:.2g}"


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
    certifier = Certifier(solution)
    check_sharp(sharp)
    found = certifier.enclose(goal)
    return Enclosure(certifier.narrow(goal, found) if sharp else found)
