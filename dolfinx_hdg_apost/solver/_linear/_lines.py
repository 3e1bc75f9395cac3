"""The preconditioner's correction on stretched cells: an exact solve along the strong direction.

Where the mesh follows that direction, the facets that cross it fall apart into lines or planes, and
their factors are sparse. Elsewhere they hang together, and all stretched cells are solved at once.
"""

from collections.abc import Callable

import numpy as np

from ..._backend import Array, Scope, parallel, petsc
from ..._simplex import dense
from ._scaling import Scaled

# A facet is weak if its stiffness is below this share of the largest in its cell.
_WEAK = 1e-2


def lines(scope: Scope, scaled: Scaled) -> Callable[[Array, Array], None] | None:
    """Return a function that adds the correction for a residual to x, or None. Collective."""
    data, cells, m = scaled.data, scaled.data.cells, scaled.lower.shape[1]
    stretched, options = data.metric.stretched, petsc.direct_options(cells.comm.size)
    if options is None or not parallel.anywhere(cells.comm, stretched):
        return None
    stiffness = data.metric.normal[stretched] * cells.area[stretched] ** 2
    weak = stiffness < _WEAK * dense.row_max(stiffness)[:, None]
    # Between two weak facets lies an edge, whose functions the coarse level lacks.
    weak &= weak.sum(axis=1, keepdims=True) == 1
    strong = 1.0 * (~weak & ~data.fixed[stretched])
    chosen = parallel.assemble(cells.facet_map, cells.facets[stretched], strong) > 0
    chosen = chosen[: cells.facet_map.size_local]
    if not data.metric.is_worth_factoring(m * int(chosen.sum())):
        return None
    matrix, rows = scaled.submatrix(scope, chosen), np.flatnonzero(chosen.repeat(m))
    solver = petsc.create_solver(scope, matrix, options)
    solver.setUp()
    load, solution = (scope.own(vector) for vector in matrix.createVecs())

    def correct(residual: Array, x: Array) -> None:
        load.array_w[:] = residual[rows]
        solver.solve(load, solution)
        x[rows] += solution.array_r

    return correct
