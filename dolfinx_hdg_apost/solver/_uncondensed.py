"""A scheme's whole system as UFL forms, for DOLFINx's own assemblers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from .._backend import Array, parallel
from .._simplex import Cells, Simplices, create_skeleton, functions, on_skeleton, reference
from ..coefficient import chart_jacobian, coefficient_function, straight_position
from ..equation import present_loads
from ..problem import Problem, statement_of
from ..schemes import Discretization, Scheme, create_measure, discretize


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


def _condition(
    entity_map: mesh.EntityMap, operator: Discretization, g: fem.Function
) -> fem.DirichletBC:
    cells, on = operator.cells, operator.dirichlet
    fixed = parallel.assemble(cells.facet_map, cells.facets[on.index], np.ones(len(on)))
    facets = np.flatnonzero(fixed).astype(np.int32)
    facets = entity_map.sub_topology_to_topology(facets, True)
    return fem.dirichletbc(g, np.sort(g.function_space.dofmap.list[facets], axis=None))


def _from_straight(cells: Cells) -> tuple[Any, Any, Any]:
    """Return the Piola map from the straight cells, and their volume and area per the mesh's."""
    if cells.curving is None or cells.straight is cells.mesh:
        return 1 if cells.curving is None else ufl.Identity(cells.mesh.geometry.dim), 1, 1
    jacobian = chart_jacobian(cells, straight_position(cells))
    carry = ufl.cofac(jacobian).T
    conormal = carry.T * ufl.FacetNormal(cells.mesh)
    return carry, ufl.det(jacobian), ufl.sqrt(ufl.dot(conormal, conormal))


def check_one_trace(name: str, operator: Discretization) -> None:
    """Refuse a problem whose unknowns are not those of the mesh's facets."""
    if operator.cells.plain is not operator.cells or operator.conductors.count:
        raise ValueError(
            f"{name} has one trace for each facet, so it takes no problem with contact, "
            "periodic or Floating. Use solve, or certify a Function."
        )


def create_forms(problem: Problem, scheme: Scheme) -> Forms:
    """Return the system that `solve` condenses, with the data as it projects them. Collective.

    The matrix is singular if a body floats, so that u is known up to a constant only.
    """
    operator, msh = discretize(problem, scheme), problem.mesh
    check_one_trace("create_forms", operator)
    loads = present_loads(statement_of(problem), operator)
    cells, skeleton = operator.cells, create_skeleton(operator.cells)

    def on_facets(on: Simplices, modes: Array) -> fem.Function:
        values = np.zeros((*operator.fixed.shape, modes.shape[1]))
        values[on.index] = modes
        return on_skeleton(cells, skeleton, values, "data")

    values = on_facets(operator.dirichlet, loads.dirichlet_trace)
    spaces = {"u": fem.functionspace(msh, ("DG", scheme.degree)), "trace": values.function_space}
    spaces |= scheme.more_spaces(msh, skeleton[0])
    space = ufl.MixedFunctionSpace(*spaces.values())
    degree = operator.degrees.rule(operator.coefficient.degree + (cells.radii is not None))
    d = cells.dim
    sides = np.argwhere(np.ones(cells.facets.shape)).astype(np.int32).ravel()
    dx, ds = create_measure("dx", msh, d, degree), create_measure("ds", msh, d - 1, degree)
    ds = ds.reconstruct(subdomain_id=1, subdomain_data=[(1, sides)])
    a_h = coefficient_function(cells, operator.diffusivity, operator.coefficient.modes)
    carry, volume, area = _from_straight(cells)
    alpha, exact = functions.by_facet(cells, operator.alpha) * area, ds.reconstruct(metadata={})
    omega = (
        1
        if cells.weights is None
        else functions.from_nodes(msh, cells.weights, "omega", cells.order)
    )
    if cells.curving is not None:
        a_h = carry * a_h * carry.T / volume
        exact = ds.reconstruct(metadata={"quadrature_degree": 4 * operator.degree})
    trial, test, a = scheme.unknowns(
        cells, ufl.TrialFunctions(space), ufl.TestFunctions(space), ds, area
    )
    if trial.flux is not None:
        scale = (
            functions.from_modes(cells, cells.circumference[:, None], "circumference")
            if cells.is_section
            else 1
        )
        trial, test = (w._replace(flux=carry * w.flux * scale) for w in (trial, test))
    a += scheme.form(trial, test, a_h, alpha, ufl.FacetNormal(msh), dx, ds, omega)

    def weight(on: Simplices, modes: Array, degree: int) -> Any:
        modes = reference.resized(modes, reference.size(on.dim, degree))
        if on.facet is None:
            return volume * functions.from_modes(cells, modes, "data")
        return area * on_facets(on, modes)

    # The Dirichlet condition needs a block for the trace, even one of zeros.
    for mass in (mass for mass in operator.masses if not mass.is_zero or mass.unknown == "trace"):
        w = weight(mass.on, mass.in_modes(mass.modes.shape[1]), 2 * scheme.degree)
        measure = exact if mass.on.dim < d else create_measure("dx", msh, d, 4 * scheme.degree)
        a += mass.form(w, getattr(trial, mass.unknown), getattr(test, mass.unknown), measure)
    f, *g = (weight(load.on, load.modes, scheme.degree) for load in loads.all)
    L = f * test.u * (ufl.dx(msh) if cells.curving is None else dx) + sum(g) * test.trace * exact
    bcs = [_condition(skeleton[1], operator, values)]
    return Forms(a=a, L=L, spaces=spaces, bcs=bcs, entity_map=skeleton[1])
