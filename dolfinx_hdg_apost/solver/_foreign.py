"""Solutions that other code computed: from its Functions to a state."""

from typing import Any

import numpy as np
from dolfinx import fem, mesh

from .._numerics import compat, dense, functions, parallel, reference
from .._numerics.parallel import Array, collective
from .._numerics.points import Points, Simplices
from ..schemes._schemes import Mixed
from . import _iteration as iteration
from ._condensation import Condensed
from ._discretization import Discretization
from ._skeleton import owned_facets
from ._state import State, gradient


def _check(name: str, function: Any, shape: tuple[int, ...], degree: int) -> None:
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


def _modes(name: str, function: fem.Function, order: Array, degree: int) -> Array:
    modes = functions.to_modes(function, order)
    if parallel.anywhere(function.function_space.mesh.comm, ~np.isfinite(modes)):
        raise ValueError(f"{name} is not finite. Check that your solver converged.")
    return reference.resized(modes, reference.size(order.shape[1] - 1, degree))


def _cell_modes(data: Discretization, name: str, function: Any, shape: tuple[int, ...]) -> Array:
    _check(name, function, shape, data.scheme.degree)
    if function.function_space.mesh.ufl_domain() != data.cells.mesh.ufl_domain():
        raise ValueError(f"{name} is defined on another mesh. Give one on the problem's mesh.")
    return _modes(name, function, data.cells.order, data.scheme.degree)


def _trace_modes(data: Discretization, trace: Any, entity_map: Any) -> Array:
    cells, degree = data.cells, data.scheme._trace_degree
    _check("trace", trace, (), degree)
    if not isinstance(entity_map, mesh.EntityMap):
        raise TypeError(f"entity_map is a {type(entity_map).__name__}. Give create_submesh's.")
    submesh = trace.function_space.mesh
    if submesh.topology.dim != cells.dim - 1 or not compat.maps(entity_map, submesh, cells.mesh):
        raise ValueError(
            "entity_map does not lead from the mesh of trace to the facets of the problem's mesh. "
            "Give the map that create_submesh returned with it."
        )
    facets, order = owned_facets(submesh, entity_map)
    counted = np.column_stack([_modes("trace", trace, order, degree), np.ones(len(facets))])
    summed = parallel.assemble(cells.facet_map, facets, counted)[cells.facets]
    with collective(cells.comm):
        if (bare := (summed[..., -1] == 0).any(axis=1)).any():
            raise ValueError(
                f"trace is missing on a facet of the cell at {cells.locate(bare)}. "
                "Define it on the submesh of all facets."
            )
    return np.ascontiguousarray(summed[..., :-1])


def _numerical_flux(state: State) -> Array:
    """Return the moments of σ̂·n, with a and α as the user's forms see them. Collective."""
    data, cells, mixed = state.data, state.data.cells, isinstance(state.data.scheme, Mixed)
    d, exactness = cells.dim, 2 * data.scheme.degree + 4
    local = reference.rule(d - 1, exactness)[0]
    projector = reference.projector(d - 1, data.scheme._trace_degree, exactness)
    vector = state.sigma if mixed else gradient(state.u, cells.gradients[:, 1:].swapaxes(1, 2))
    jumps, result = state.jumps(), np.empty(state.trace.shape)
    with collective(cells.comm):
        for part in dense.batches(cells.count, (d + 1) * len(local), 1 << 16):
            cell, facet = np.divmod(np.arange(part.start * (d + 1), part.stop * (d + 1)), d + 1)
            on = Simplices(cells, cell, facet, reference.entities(d, d - 1)[facet])
            points = Points(on, local)
            sigma = reference.evaluate(vector[cell], points.in_cell)
            if not mixed:
                # Just inside the cell, for a coefficient that jumps at the facet.
                inside = Points(
                    Simplices(cells, cell), points.in_cell * (1 - 1e-9) + 1e-9 / (d + 1)
                )
                a = data.fields.coefficient_at(inside)
                sigma = a[:, None] * sigma if a.ndim == 2 else np.einsum("nqij,njq->niq", a, sigma)
            alpha = data.alpha[on.index][:, None]
            if data.stabilization is not None:
                alpha = data.stabilization.evaluate(points)
            outward = -d * cells.volume[cell, None] * cells.gradients[on.index]
            penalty = on.measure[:, None] * alpha * reference.evaluate(jumps[on.index], local)
            result[on.index] = (np.einsum("ni,niq->nq", outward, sigma) - penalty) @ projector
    return result


def read_state(data: Discretization, u: Any, trace: Any, entity_map: Any, flux: Any) -> State:
    """Return the state that the arguments of `Solution.from_functions` describe. Collective."""
    cells, modes = data.cells, _cell_modes(data, "u", u, ())
    state = State(data, _trace_modes(data, trace, entity_map), np.empty(0), modes)
    if isinstance(data.scheme, Mixed):
        if flux is None:
            raise TypeError("flux is None, but the Mixed schemes need it. Give σ_h ≈ a∇u.")
        axes = cells.frame[: cells.mesh.geometry.dim]
        sigma = _cell_modes(data, "flux", flux, (len(axes),))
        state.sigma = axes.T @ sigma
        if parallel.norm(cells.comm, sigma - axes @ state.sigma) > 1e-10 * parallel.norm(
            cells.comm, sigma
        ):
            raise ValueError("flux points out of the mesh's plane. Give one that is tangential.")
    state.numerical_flux = _numerical_flux(state)
    return state


def misfit(state: State) -> float:
    """Return the energy between a state and the one that its traces give. Collective."""
    data, cells, on = state.data, state.data.cells, state.data.dirichlet
    trace = state.trace.copy()
    # An interpolant of g is as good as its projection. Anything far from both is another problem.
    gap = parallel.total(
        cells.comm, on.measure * dense.squares(trace[on.index] - data.dirichlet_trace)
    )
    if gap > 400 * parallel.total(cells.comm, on.measure * data.dirichlet_remainder):
        trace[on.index] = data.dirichlet_trace
    condensed = Condensed(data)
    local = iteration.finished(iteration.recovered(data, condensed, trace), condensed)
    if isinstance(data.scheme, Mixed):
        change = dense.product(data.coefficient.whiten, local.sigma - state.sigma)
    else:
        change = gradient(local.u - state.u, data.coefficient.dual)
    return parallel.total(cells.comm, cells.volume * dense.squares(change)) ** 0.5
