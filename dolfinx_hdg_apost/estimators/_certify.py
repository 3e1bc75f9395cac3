"""The bound on the error of any Function. docs/certify.md describes it."""

from contextlib import closing
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._backend import Array, parallel, stage
from .._simplex import reference
from ..equation import present_loads
from ..problem import Problem, statement_of
from ..reconstruction import Effort, Improver, reconstruct
from ..schemes import Mixed, State, discretize
from ..solver import CondensedSystem, read_function, smoothed
from ._bound import Bound, judge, sharpened
from ._estimate import Estimate, check_sharp

# A function is far off the Dirichlet data if it misses them by this share of the solution's range.
_FAR = 0.25
# The share of the bound that an inexact solve may have. It adds about half its square.
_ALGEBRAIC = 0.15


def _off_dirichlet(state: State, u: Array, bound: float) -> tuple[str, ...]:
    """Return a sentence if u misses the Dirichlet data by more than the bound suggests."""
    operator, on, comm = state.operator, state.operator.dirichlet, state.operator.cells.comm
    gaps = on.restrict(u)[:, 0] - state.loads.dirichlet_trace[:, 0]
    gaps -= operator.levels(gaps)
    gap = parallel.mean(comm, gaps**2, on.measure) ** 0.5
    # The energy of a correction which stays in the cells along the boundary.
    stiffness = operator.metric.normal[on.index] * on.measure**2 / operator.cells.volume[on.cell]
    energy = parallel.total(comm, stiffness * gaps**2) ** 0.5 / on.cells.dim
    levels = state.trace[..., 0]
    ends = parallel.reduced(comm, [(s * levels).max(initial=-np.inf) for s in (1, -1)], MPI.MAX)
    if gap <= 1e-10 * ends.max() or (energy <= bound and gap <= _FAR * ends.sum()):
        return ()
    return (
        f"u is far off the Dirichlet data, by {gap:.2g} in the root mean square. The bound holds, "
        "but its norm does not see an offset or a jump: check the boundary conditions.",
    )


def _judged(
    problem: Problem, degree: int, u: Array, error: Array, sharp: bool, is_drawn: bool
) -> tuple[State, Bound]:
    """Return the mixed solution of the degree of u, whose flux is more accurate, and the bound.

    If u `is_drawn`, and so has no values beyond the drawing, it takes that solution's there.
    """
    # On the simplices of other cells u has a higher degree, which the reconstructions must reach.
    scheme = Mixed(
        max(degree, reference.degree_of(statement_of(problem).cells.dim, u.shape[1]) - 1)
    )
    loads = present_loads(statement_of(problem), operator := discretize(problem, scheme))

    @stage("estimate")
    def bound(state: State) -> Bound:
        return judge(*reconstruct(replace(state, value_error=error), True, u, _ALGEBRAIC))[0]

    def solved() -> State:
        with closing(CondensedSystem(operator, {})) as system:
            return system.solve(operator, loads)

    if is_drawn:
        own, beyond = solved(), operator.cells.beyond
        u[beyond] = reference.resized(own.u, u.shape[1])[beyond]
        return own, bound(own)
    # A Galerkin solution differs from the mixed one by little but high frequencies.
    state = smoothed(operator, loads, u)
    if state and (quick := bound(state)).contributions["algebraic"] <= _ALGEBRAIC * quick.bound:
        if not sharp:
            return state, quick
        # A sharp bound must not exceed the default one, which that of a full solve can.
        state = solved()
        return state, min(bound(state), quick, key=lambda one: one.bound)
    state = solved()
    return state, bound(state)


def certify(problem: Problem, u: fem.Function, *, sharp: bool = False) -> Estimate:
    """Return a bound on the error of any scalar Function, whatever computed it. Collective.

    The error is in the energy norm of `estimate`, taken cell by cell. That norm sees neither jumps
    nor a constant offset, so the result has a note if u is far off the Dirichlet data. The
    indicators have a value for each cell of u's mesh, of whatever kind.

    Args:
        problem: The problem, as from `Problem.from_forms`.
        u: A Function on its mesh, of any element that is a polynomial on each cell.
        sharp: As for `estimate`. The result then has a `lower_bound` too.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> import dolfinx_hdg_apost as hdg
        >>> msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        >>> u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
        >>> u.interpolate(lambda x: x[0] ** 2)
        >>> problem = hdg.Problem(msh, source=-2.0, dirichlet=lambda x: x[0] ** 2)
        >>> 0.125 / 3**0.5 <= hdg.certify(problem, u).bound < 0.08
        True
    """
    statement = statement_of(problem)
    check_sharp(sharp)
    modes, error = read_function(statement, u)
    degree, is_own = u.ufl_element().embedded_superdegree, u.function_space.mesh is problem.mesh
    is_drawn = statement.outside is not None and not is_own
    state, found = _judged(problem, degree, modes, error, sharp, is_drawn)
    notes = _off_dirichlet(state, modes, found.bound)
    if sharp:
        with stage("sharpen"):
            state = replace(state, value_error=error)
            found = sharpened(found, Improver(state, True, modes, effort=Effort()))
        if is_drawn and found.lower_bound:
            found = found._replace(lower_bound=0.0)  # The error may be that beyond the drawing.
    splitting, transfers = statement.entry
    is_given = splitting and not (transfers or is_own)
    return Estimate(found._replace(notes=found.notes + notes), splitting if is_given else None)
