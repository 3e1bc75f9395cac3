"""Intervals for outputs, as users see them."""

import math
import numbers
import operator
from collections.abc import Callable, Mapping
from contextlib import closing
from fractions import Fraction
from functools import partialmethod
from typing import overload

import numpy as np
from dolfinx import fem

from .._backend import format_interval, stage
from .._simplex import functions
from ..estimators import Estimator, Rated, check_sharp, status_of
from ..goals import Goal, named_goals
from ..problem import statement_of
from ..reconstruction import Effort, Factors
from ..solver import Solution, solved_of
from ._encloser import Encloser, Interval


class Enclosure(Rated):
    """An interval that holds the exact value of an output, as `enclose` returns it.

    The numbers are the same on every rank. `x in enclosure` asks whether it holds a number. The
    operators + − * / take numbers and other enclosures, and round outward. Their result has the
    status of its weakest part.

    Attributes:
        lower: If `guaranteed`, the output is at least this.
        value: The midpoint, which is the best estimate.
        upper: If `guaranteed`, the output is at most this.
        half_width: The most by which `value` can be wrong.
        status: "proven", "estimated" or "NOT guaranteed". `proven` and `guaranteed` are true for
            the first alone.
        notes: Why it is not guaranteed, one sentence for each cause.
        assumptions: Why it is estimated: one sentence for each datum that was sampled.
        indicators: A DG0 Function for `mark`, whose squares sum to a finite `half_width`. The
            result of arithmetic has None.
        where: For `Maximum` and `Minimum`, a point whose value lies in the interval. Else None.
    """

    # NumPy's numbers then leave their arithmetic with an enclosure to it.
    __array_ufunc__ = None

    def __init__(
        self, lower: float, upper: float, notes: tuple[str, ...], assumptions: tuple[str, ...]
    ) -> None:
        self.lower: float = lower
        self.upper: float = upper
        is_finite = math.isfinite(upper - lower)
        self.value: float = lower / 2 + upper / 2 if is_finite else math.nan
        reach = max(upper - self.value, self.value - lower) if is_finite else math.inf
        self.half_width: float = math.nextafter(reach, math.inf) if reach else 0.0
        self.notes: tuple[str, ...] = notes
        self.assumptions: tuple[str, ...] = assumptions
        self.status = status_of(not notes, assumptions)
        self.indicators: fem.Function | None = None
        self.where: tuple[float, ...] | None = None

    def __str__(self) -> str:
        interval = format_interval(self.value, self.half_width)
        first = f"{interval} ({self._verdict()})"
        return "\n".join([first, *self.notes, *self.assumptions])

    def __repr__(self) -> str:
        return f"<Enclosure {str(self).splitlines()[0]}>"

    def __contains__(self, number: float) -> bool:
        return bool(self.lower <= number <= self.upper)

    def _combined(
        self, operation: Callable, other: object, *, swapped: bool = False
    ) -> "Enclosure":
        if isinstance(other, numbers.Real):
            if not math.isfinite(number := float(other)):
                raise ValueError(f"An Enclosure was combined with {other}. Give a finite number.")
            # An integer or a fraction may lie between two floats.
            ends = _around(number, number == other)
            other = Enclosure(ends[0], ends[1], (), ())
        if not isinstance(other, Enclosure):
            return NotImplemented
        one, two = (other, self) if swapped else (self, other)
        notes, ends = one.notes + two.notes, [-math.inf, math.inf]
        if operation is operator.truediv and 0 in two:
            notes += ("The interval of a divisor holds zero. Narrow it with a smaller tolerance.",)
        elif all(map(math.isfinite, (one.lower, one.upper, two.lower, two.upper))):
            pairs = ((a, b) for a in (one.lower, one.upper) for b in (two.lower, two.upper))
            results = [end for pair in pairs for end in _result(operation, *map(float, pair))]
            ends = [min(results), max(results)]
            notes += ("The interval overflows: rescale the data.",) * math.isinf(ends[1] - ends[0])
        assumptions = one.assumptions + two.assumptions
        return Enclosure(
            ends[0], ends[1], tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(assumptions))
        )

    __add__ = __radd__ = partialmethod(_combined, operator.add)
    __mul__ = __rmul__ = partialmethod(_combined, operator.mul)
    __sub__ = partialmethod(_combined, operator.sub)
    __rsub__ = partialmethod(_combined, operator.sub, swapped=True)
    __truediv__ = partialmethod(_combined, operator.truediv)
    __rtruediv__ = partialmethod(_combined, operator.truediv, swapped=True)

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.upper, -self.lower, self.notes, self.assumptions)


def _around(number: float, is_exact: bool) -> list[float]:
    """Return the ends of an interval that holds what was rounded to a float."""
    return [number if is_exact else math.nextafter(number, end) for end in (-math.inf, math.inf)]


def _result(operation: Callable, a: float, b: float) -> list[float]:
    """Return the ends of an interval that holds the exact result of an operation."""
    return _around(found := operation(a, b), found == operation(Fraction(a), Fraction(b)))


@stage("functions")
def enclosure_of(found: Interval) -> Enclosure:
    """Return an interval as users see it. Collective."""
    value, reach = found.value, found.half_width
    result = Enclosure(value - reach, value + reach, found.notes, found.assumptions)
    result.value, result.half_width, result.where = value, reach, found.where
    result.indicators = functions.from_modes(
        found.cells, np.sqrt(found.width.shares)[:, None], "indicators"
    )
    return result


@overload
def enclose(solution: Solution, goal: Goal, *, sharp: bool = False) -> Enclosure: ...
@overload
def enclose(
    solution: Solution, goal: Mapping[str, Goal], *, sharp: bool = False
) -> dict[str, Enclosure]: ...
def enclose(
    solution: Solution, goal: Goal | Mapping[str, Goal], *, sharp: bool = False
) -> Enclosure | dict:
    """Return an interval that holds the exact value of an output. Collective.

    Each goal takes one more solve, of its adjoint. That reuses the matrix and the preconditioner
    if the solution comes from a `Solver` that is still open, as in `adapt`. After a plain `solve`,
    which keeps no PETSc object, they are built again, once for all goals.

    Args:
        solution: From `solve`, a `Solver` or `Solution.from_functions`.
        goal: An output, such as `PointValue` or `BoundaryFlux`. For a dict of them by name, the
            result is such a dict.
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
    solved, statement = solved_of(solution), statement_of(solution.problem)
    check_sharp(sharp)
    goals, results = named_goals(goal, statement), {}
    for item in goals.values():
        item.check(statement)
    encloser = Encloser(Estimator(statement, solved))
    with encloser.solving(), closing(Factors(statement.cells.comm)) as factors:
        for name, item in goals.items():
            found = encloser.enclose(item)
            found = encloser.narrow(item, found, Effort(factors=factors)) if sharp else found
            results[name] = enclosure_of(found)
    return results.get(None, results)
