"""A scheme's whole system as UFL forms, for DOLFINx's own assemblers."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.classes import Expr

from .._numerics import functions, parallel
from .._numerics.cells import Cells
from .._numerics.parallel import Array
from .._numerics.points import Simplices
from ..problem import Problem
from ..schemes import _forms as forms
from ..schemes._kernels import measure, rule_degree
from ..schemes._schemes import Mixed, Scheme, check_arguments
from ._coefficient_expression import tabulated
from ._discretization import Discretization
from ._skeleton import Skeleton


@dataclass(frozen=True, kw_only=True)
class Forms:
    """The uncondensed system, as `create_forms` returns it.

    Attributes:
        a: The bilinear form. `ufl.extract_blocks` gives a block for each pair of spaces.
        L: The linear form.
        spaces: In the order of the blocks: "u", "trace", and "flux" for `Mixed`. The reduced
            scheme has "jump" too: P_M u − û and its multiplier, from either side of each facet.
        bcs: The Dirichlet condition on the trace.
        entity_map: For `entity_maps`, and for `Solution.from_functions`.
    """

    a: ufl.Form
    L: ufl.Form
    spaces: dict[str, fem.FunctionSpace]
    bcs: list[fem.DirichletBC]
    entity_map: mesh.EntityMap


def _by_facet(cells: Cells, values: Array) -> Expr:
    """Return an expression that has a cell's own value, (n, dim + 1), on each of its facets."""
    unsorted = np.empty(values.shape)
    np.put_along_axis(unsorted, cells.order, values, axis=1)
    table = functions.from_modes(cells, unsorted[..., None], "by_facet")
    # Facet i > 0 of the reference cell has the normal −e_i.
    normal, result = ufl.classes.ReferenceNormal(cells.mesh), table[0]
    for i in range(cells.dim):
        result = ufl.conditional(ufl.lt(normal[i], -0.5), table[i + 1], result)
    return result


def _one_side(both: Expr, side: Expr) -> Expr:
    return ufl.as_vector([(1 - side) * both[i] + side * both[i + 2] for i in range(2)])


def _on_skeleton(
    skeleton: Skeleton, data: Discretization, on: Simplices, modes: Array
) -> fem.Function:
    values = np.zeros((*data.fixed.shape, modes.shape[1]))
    values[on.index] = modes
    return skeleton.function(values, "data")


def _condition(skeleton: Skeleton, data: Discretization, g: fem.Function) -> fem.DirichletBC:
    cells, on = data.cells, data.dirichlet
    fixed = parallel.assemble(cells.facet_map, cells.facets[on.index], np.ones(len(on)))
    facets = skeleton.entity_map.sub_topology_to_topology(
        np.flatnonzero(fixed).astype(np.int32), True
    )
    return fem.dirichletbc(g, np.sort(g.function_space.dofmap.list[facets], axis=None))


def create_forms(problem: Problem, scheme: Scheme) -> Forms:
    """Return the system that `solve` condenses, with the data as it projects them. Collective.

    The matrix is singular if a body has neither a Dirichlet nor a Robin boundary.
    """
    check_arguments(problem, scheme)
    data, msh, k = Discretization(problem, scheme), problem.mesh, scheme.degree
    cells, skeleton, mixed = data.cells, Skeleton(data.cells), isinstance(scheme, Mixed)
    values = _on_skeleton(skeleton, data, data.dirichlet, data.dirichlet_trace)
    spaces = {"u": fem.functionspace(msh, ("DG", k)), "trace": values.function_space}
    if mixed:
        spaces["flux"] = fem.functionspace(msh, ("DG", k, (msh.geometry.dim,)))
    elif scheme._trace_degree < k:
        spaces["jump"] = fem.functionspace(skeleton.mesh, ("DG", k - 1, (4,)))
    space = ufl.MixedFunctionSpace(*spaces.values())
    trials, tests = ufl.TrialFunctions(space), ufl.TestFunctions(space)

    degree, d = rule_degree(k, data.coefficient.degree), cells.dim
    sides = np.argwhere(np.ones(cells.facets.shape)).astype(np.int32).ravel()
    dx = measure("dx", msh, d, degree)
    ds = measure("ds", msh, d - 1, degree).reconstruct(subdomain_id=1, subdomain_data=[(1, sides)])
    a_h, alpha = tabulated(data, data.coefficient.modes), _by_facet(cells, data.alpha)
    trial, test = (
        forms.Unknowns(u, trace, u - trace, *rest) for u, trace, *rest in (trials, tests)
    )
    a = 0
    if "jump" in spaces:
        side = _by_facet(cells, cells.leads)
        (j, multiplier), (i, tester) = (_one_side(parts[2], side) for parts in (trials, tests))
        a = (multiplier * (i - test.jump) + tester * (j - trial.jump)) * ds
        # A boundary facet has no second side.
        absent = (_one_side(parts[2], 1 - side) for parts in (trials, tests))
        a += _by_facet(cells, cells.boundary) * ufl.dot(*absent) * ds
        trial, test = trial._replace(jump=j), test._replace(jump=i)
    form = forms.mixed if mixed else forms.primal
    a += form(trial, test, a_h, alpha, ufl.FacetNormal(msh), dx, ds)
    c = _on_skeleton(skeleton, data, data.natural, data.transfer.modes)
    g = _on_skeleton(skeleton, data, data.natural, data.natural_load.modes)
    exact = ds.reconstruct(metadata={})
    a += forms.robin(trial.trace, test.trace, c, exact)
    load = functions.from_modes(cells, data.source.modes, "source") * test.u * ufl.dx(msh)
    return Forms(
        a=a,
        L=load + g * test.trace * exact,
        spaces=spaces,
        bcs=[_condition(skeleton, data, values)],
        entity_map=skeleton.entity_map,
    )
