"""The intervals for the goals of one solution."""

from collections.abc import Mapping
from contextlib import closing
from typing import overload

import numpy as np

from .._backend import stage
from .._simplex import functions
from ..estimators import Estimator, check_sharp
from ..goals import Goal, named_goals
from ..problem import statement_of
from ..reconstruction import Effort, Factors
from ..solver import Solution, solved_of
from ._encloser import Encloser, Interval
from ._enclosure import Enclosure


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
