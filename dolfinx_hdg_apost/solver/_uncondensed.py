"""A scheme's whole system as UFL forms, for DOLFINx's own assemblers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from .._backend import Array, parallel
from .._simplex import Cells, Simplices, Skeleton, functions, reference
from ..coefficient import Chart, coefficient_function, straight_position
from ..problem import Problem
from ..schemes import Discretization, Scheme, create_measure, discretize, robin_form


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


def _condition(skeleton: Skeleton, data: Discretization, g: fem.Function) -> fem.DirichletBC:
    cells, on = data.cells, data.dirichlet
    fixed = parallel.assemble(cells.facet_map, cells.facets[on.index], np.ones(len(on)))
    facets = np.flatnonzero(fixed).astype(np.int32)
    facets = skeleton.entity_map.sub_topology_to_topology(facets, True)
    return fem.dirichletbc(g, np.sort(g.function_space.dofmap.list[facets], axis=None))


def _from_straight(cells: Cells) -> tuple[Any, Any, Any]:
    """Return the Piola map from the straight cells, and their volume and area per the mesh's."""
    if cells.curving is None or cells.straight is cells.mesh:
        return 1 if cells.curving is None else ufl.Identity(cells.mesh.geometry.dim), 1, 1
    jacobian = Chart.of(cells, straight_position(cells)).jacobian
    carry = ufl.cofac(jacobian).T
    conormal = carry.T * ufl.FacetNormal(cells.mesh)
    return carry, ufl.det(jacobian), ufl.sqrt(ufl.dot(conormal, conormal))


def create_forms(problem: Problem, scheme: Scheme) -> Forms:
    """Return the system that `solve` condenses, with the data as it projects them. Collective.

    The matrix is singular if a body has no reaction, and no Dirichlet or Robin boundary.
    """
    data, msh = discretize(problem, scheme).with_present_loads(), problem.mesh
    cells, method, skeleton = data.cells, data.method, Skeleton(data.cells)

    def on_skeleton(on: Simplices, modes: Array) -> fem.Function:
        values = np.zeros((*data.fixed.shape, modes.shape[1]))
        values[on.index] = modes * np.where(cells.boundary[on.index], 1, 0.5)[:, None]
        return skeleton.function(values, "data")

    values = on_skeleton(data.dirichlet, data.dirichlet_trace)
    spaces = {"u": fem.functionspace(msh, ("DG", scheme.degree)), "trace": values.function_space}
    spaces |= method.more_spaces(msh, skeleton.mesh)
    space = ufl.MixedFunctionSpace(*spaces.values())
    degree, d = data.degrees.rule(data.coefficient.degree + (cells.radii is not None)), cells.dim
    sides = np.argwhere(np.ones(cells.facets.shape)).astype(np.int32).ravel()
    dx, ds = create_measure("dx", msh, d, degree), create_measure("ds", msh, d - 1, degree)
    ds = ds.reconstruct(subdomain_id=1, subdomain_data=[(1, sides)])
    a_h = coefficient_function(cells, data.fields.coefficient, data.coefficient.modes)
    carry, volume, area = _from_straight(cells)
    alpha, exact = functions.by_facet(cells, data.alpha) * area, ds.reconstruct(metadata={})
    omega = (
        1
        if cells.weights is None
        else functions.from_nodes(msh, cells.weights, "omega", cells.order)
    )
    if cells.curving is not None:
        a_h = carry * a_h * carry.T / volume
        exact = ds.reconstruct(metadata={"quadrature_degree": 4 * data.degree})
    trial, test, a = method.unknowns(
        cells, ufl.TrialFunctions(space), ufl.TestFunctions(space), ds, area
    )
    if trial.flux is not None:
        scale = (
            1 if cells.radii is None else functions.from_modes(cells, cells.girth[:, None], "girth")
        )
        trial, test = (w._replace(flux=carry * w.flux * scale) for w in (trial, test))
    a += method.form(trial, test, a_h, alpha, ufl.FacetNormal(msh), dx, ds, omega)
    c, g = (area * on_skeleton(data.natural, p.modes) for p in (data.robin, data.natural_load))
    g += sum(area * on_skeleton(on, load.modes) for on, load in data.sheets)
    a += robin_form(trial.trace, test.trace, c, exact)
    if data.reaction:
        r = data.reaction.in_modes(reference.size(d, 2 * scheme.degree))
        r = functions.from_modes(cells, r, "reaction") * volume
        a += r * trial.u * test.u * create_measure("dx", msh, d, 4 * scheme.degree)
    load = functions.from_modes(cells, data.cell_load, "source") * volume * test.u
    load *= ufl.dx(msh) if cells.curving is None else dx
    load, bcs = load + g * test.trace * exact, [_condition(skeleton, data, values)]
    return Forms(a=a, L=load, spaces=spaces, bcs=bcs, entity_map=skeleton.entity_map)
