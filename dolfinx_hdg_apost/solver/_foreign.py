"""Solutions that other code computed: from its Functions to modes, and to a state."""

from typing import Any

import numpy as np
from dolfinx import fem, mesh

from .._backend import Array, meshes, parallel
from .._simplex import dense, functions, owned_facets, reference
from ..data import round_off
from ..equation import Loads
from ..problem import Statement
from ..schemes import Discretization, State
from ._condensation import Condensed

Read = tuple[Array, Array]
"""The modes of a Function, and the round-off in each of its components on each cell."""


def _check(name: str, function: Any, shape: tuple[int, ...], degree: float) -> None:
    if not isinstance(function, fem.Function):
        raise TypeError(f"{name} is a {type(function).__name__}. Give a dolfinx.fem.Function.")
    if function.ufl_shape != shape:
        raise ValueError(f"{name} has the shape {function.ufl_shape}. Give one of shape {shape}.")
    element = function.ufl_element()
    functions.check_polynomial(name, function)
    if (dtype := function.x.array.dtype) != np.float64:
        raise ValueError(f"{name} holds {dtype} values. Give a float64 Function.")
    if element.embedded_superdegree > degree:
        raise ValueError(
            f"{name} has degree {element.embedded_superdegree}, but the scheme gives it degree "
            f"{degree}. State the scheme that it was computed with."
        )


def _modes(name: str, function: fem.Function, order: Array, degree: int) -> Read:
    modes, dim = functions.to_modes(function, order), order.shape[1] - 1
    if parallel.anywhere(function.function_space.mesh.comm, ~np.isfinite(modes)):
        raise ValueError(f"{name} is not finite. Check that your solver converged.")
    error = round_off(function, modes, dim)
    return reference.resized(modes, reference.size(dim, degree)), error


def _cell_modes(operator: Discretization, name: str, function: Any, shape: tuple[int, ...]) -> Read:
    _check(name, function, shape, operator.degrees.cell)
    if not meshes.is_same_mesh(function.function_space.mesh, operator.cells.mesh):
        raise ValueError(f"{name} is defined on another mesh. Give one on the problem's mesh.")
    return _modes(name, function, operator.cells.order, operator.degrees.cell)


def _trace_modes(operator: Discretization, trace: Any, entity_map: Any) -> Read:
    cells, degree = operator.cells, operator.degrees.trace
    _check("trace", trace, (), degree)
    if not isinstance(entity_map, mesh.EntityMap):
        raise TypeError(f"entity_map is a {type(entity_map).__name__}. Give create_submesh's.")
    submesh = trace.function_space.mesh
    if submesh.topology.dim != cells.dim - 1 or not meshes.maps(entity_map, submesh, cells.mesh):
        raise ValueError(
            "entity_map does not lead from the mesh of trace to the facets of the problem's mesh. "
            "Give the map that create_submesh returned with it."
        )
    facets, order = owned_facets(cells, submesh, entity_map)
    counted = np.column_stack([*_modes("trace", trace, order, degree), np.ones(len(facets))])
    summed = parallel.assemble(cells.facet_map, facets, counted)[cells.facets]
    if place := cells.locate(summed[..., -1] == 0):
        raise ValueError(
            f"trace is missing on a facet of the cell at {place}. "
            "Define it on the submesh of all facets."
        )
    return np.ascontiguousarray(summed[..., :-2]), dense.row_max(summed[..., -2])


def _flux_modes(operator: Discretization, flux: Any) -> Read:
    """Return σ_h, and the energy of its round-off."""
    if operator.cells.curving is not None:
        raise ValueError(
            "flux cannot be read on curved cells, where that of Mixed is a polynomial only under "
            "the Piola map. Give the solution of a Primal scheme."
        )
    axes, comm = operator.cells.frame[: operator.cells.mesh.geometry.dim], operator.cells.comm
    given, error = _cell_modes(operator, "flux", flux, (len(axes),))
    sigma = axes.T @ given
    if parallel.norm(comm, given - axes @ sigma) > 1e-10 * parallel.norm(comm, given):
        raise ValueError("flux points out of the mesh's plane. Give one that is tangential.")
    circumference = operator.cells.circumference
    sizes = np.abs(operator.metric.whiten @ axes.T) @ error[..., None]
    return sigma * circumference[:, None, None], circumference * operator.metric.norm(sizes)


def read_function(statement: Statement, u: Any) -> Read:
    """Return a scalar Function on a problem's mesh. Collective."""
    _check("u", u, (), np.inf)
    own, cells = statement.entry.datum(u, "u"), statement.cells
    if not meshes.is_same_mesh(own.function_space.mesh, cells.mesh):
        raise ValueError("u is defined on another mesh. Give one on the problem's mesh.")
    return _modes("u", own, cells.order, own.ufl_element().embedded_superdegree)


def read_state(
    operator: Discretization, loads: Loads, u: Any, trace: Any, entity_map: Any, flux: Any
) -> State:
    """Return the state that the arguments of `Solution.from_functions` describe. Collective."""
    modes, error = _cell_modes(operator, "u", u, ())
    traces, trace_error = _trace_modes(operator, trace, entity_map)
    state = State(operator, loads, traces, np.empty(0), modes, value_error=error + trace_error)

    def read(flux: Any) -> Array:
        modes, state.flux_error = _flux_modes(operator, flux)
        return modes

    state.sigma = operator.scheme.read_flux(flux, read)
    state.integrate_numerical_flux()
    return state


def misfit(state: State) -> float:
    """Return the energy between a state and the one that its traces give. Collective."""
    operator, cells, on = state.operator, state.operator.cells, state.operator.dirichlet
    trace, loads = state.trace.copy(), state.loads
    # An interpolant of g is as good as its projection. Anything far from both is another problem.
    gap = dense.squares(trace[on.index] - loads.dirichlet_trace)
    if parallel.total(cells.comm, on.measure * (gap - 400 * loads.dirichlet_remainder)) > 0:
        trace[on.index] = loads.dirichlet_trace
    condensed = Condensed(operator)
    change = (
        condensed.finish(condensed.recover(operator, loads, trace)).polynomial()
        - state.polynomial()
    )
    return parallel.norm(cells.comm, operator.metric.norm(change))
