"""The true error, from DOLFINx's public data and Basix's rules. It uses no code of the bound."""

from math import factorial

import basix
import numpy as np
from dolfinx import mesh

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import compat

_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def gauss_rule(dim, degree):
    return basix.make_quadrature(_TYPES[dim], degree, basix.QuadratureType.gauss_jacobi)


def graded_rule(power, count=24):
    """Return a rule on the triangle for a singularity at any vertex: the radius is t**power."""
    t, w = gauss_rule(1, 2 * count - 1)
    radius, angle = (grid.reshape(-1, 1) for grid in np.meshgrid(t**power, t, indexing="ij"))
    weights = np.outer(w * power * t[:, 0] ** (2 * power - 1), w).ravel() / 6
    corners, points = np.eye(3), []
    for i, j in np.argwhere(corners == 0):
        rim = (1 - angle) * (corners[i] + corners[j]) / 2 + angle / 3
        points.append((1 - radius) * corners[i] + radius * rim)
    return np.vstack(points), np.tile(weights, 6)


def _cut(simplices, level, tolerance):
    """Return simplices, (·, vertices, coordinates), cut where a linear `level` is 0."""
    pending, done = list(simplices), []
    while pending:
        corners = pending.pop()
        values = level(corners.T)
        low, high = values.argmin(), values.argmax()
        if min(-values[low], values[high]) < tolerance:
            done.append(corners)
            continue
        share = values[low] / (values[low] - values[high])
        for replaced in (low, high):
            pending.append(corners.copy())
            pending[-1][replaced] = corners[low] + share * (corners[high] - corners[low])
    return np.reshape(done, (-1, *simplices.shape[1:]))


def split_rule(msh, dim, entities, level):
    """Return x (3, n) and weights on the owned ones of some entities, cut where `level` is 0.

    That must be linear.
    """
    msh.topology.create_connectivity(dim, msh.topology.dim)
    owned = entities[entities < msh.topology.index_map(dim).size_local].astype(np.int32)
    pieces = _cut(msh.geometry.x[mesh.entities_to_geometry(msh, dim, owned)], level, 1e-12)
    (points, weights), edges = gauss_rule(dim, 40 if dim < 3 else 18), pieces[:, 1:] - pieces[:, :1]
    x, sizes = pieces[:, :1] + points @ edges, np.linalg.svd(edges, compute_uv=False).prod(axis=1)
    return x.reshape(-1, 3).T, np.outer(sizes, weights).ravel()


def split_sample(function, level):
    """Return what `sample` does for any scalar Function, on cells that are cut as above."""
    space, msh = function.function_space, function.function_space.mesh
    d, cells = msh.topology.dim, np.arange(msh.topology.index_map(msh.topology.dim).size_local)
    vertices = msh.geometry.x[compat.geometry_nodes(msh)[cells]]
    # A corner carries its reference coordinates and its cell along.
    local = np.broadcast_to(np.eye(d + 1)[:, 1:], (len(cells), d + 1, d))
    labelled = np.dstack([vertices, local, cells[:, None].repeat(d + 1, axis=1)])
    pieces = _cut(labelled, lambda corners: level(corners[:3]), 1e-12)
    (points, weights), edges = gauss_rule(d, 40 if d < 3 else 18), pieces[:, 1:] - pieces[:, :1]
    found, owner = pieces[:, :1] + points @ edges, np.rint(pieces[:, 0, -1]).astype(int)
    local, dofs = found[..., 3:-1].reshape(-1, d), function.x.array[space.dofmap.list[owner]]
    table = space.element.basix_element.tabulate(1, np.ascontiguousarray(local))
    table = table.reshape(d + 1, len(owner), len(points), dofs.shape[1])
    values, *slopes = np.einsum("inqm,nm->inq", table, dofs)
    jacobians = (vertices[:, 1:] - vertices[:, :1])[owner, :, :d]
    gradient = (np.linalg.inv(jacobians) @ np.stack(slopes, axis=1)).swapaxes(0, 1).reshape(d, -1)
    weights = np.outer(np.abs(np.linalg.det(edges[..., :d])), weights).ravel()
    return found[..., :3].reshape(-1, 3).T, weights, values.reshape(1, -1), gradient


def sample(function, rule, cells=None):
    """Return x (3, n q), weights (n q,), a DG Function's values and a scalar's gradient there.

    The rule's points are reference coordinates or barycentric ones. `cells` defaults to the
    owned ones. The gradient is None on a submesh of facets.
    """
    space, (points, weights) = function.function_space, rule
    msh, tdim = space.mesh, space.mesh.topology.dim
    if cells is None:
        cells = np.arange(msh.topology.index_map(tdim).size_local)
    if points.shape[1] == tdim:
        points = np.column_stack([1 - points.sum(axis=1), points])
    vertices = msh.geometry.x[compat.geometry_nodes(msh)[cells]]
    edges = (vertices[:, 1:] - vertices[:, :1])[:, :, : msh.geometry.dim]
    size = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
    table = space.element.basix_element.tabulate(1, np.ascontiguousarray(points[:, 1:]))[..., 0]
    dofs = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
    values = (table[0] @ (dofs - dofs[:, :1]) + dofs[:, :1]).reshape(-1, space.dofmap.bs).T
    gradient = None
    if tdim == msh.geometry.dim:
        slopes = np.einsum("iqm,nm->niq", table[1:], (dofs - dofs[:, :1])[..., 0])
        gradient = (np.linalg.inv(edges) @ slopes).transpose(1, 0, 2).reshape(tdim, -1)
    assert np.isclose(weights.sum() * factorial(tdim), 1)
    return (points @ vertices).reshape(-1, 3).T, np.outer(size, weights).ravel(), values, gradient


def true_error(solution, exact, rule=None):
    """Return the error in the norm of the bound.

    `exact` has the callables `gradient` (d, n) and, if needed, `coefficient` (d, d, n), `u`,
    `reaction`, and a dict `transfer` from each Robin tag to the callable c.
    """
    msh, degree = solution.problem.mesh, solution.scheme.degree
    dim = msh.topology.dim
    rule = rule or gauss_rule(dim, 2 * degree + (30 if dim == 2 else 13))
    mixed = isinstance(solution.scheme, hdg.Mixed)
    x, weights, values, gradient = sample(solution.flux if mixed else solution.u, rule)
    a = np.eye(dim)[None]
    if hasattr(exact, "coefficient"):
        a = np.moveaxis(exact.coefficient(x), -1, 0)
    if mixed:
        gradient = np.linalg.solve(a, values.T[..., None])[..., 0].T
    error = (exact.gradient(x) - gradient).T[..., None]
    square = weights @ (error * (a @ error)).sum(axis=(1, 2))
    if hasattr(exact, "reaction"):
        square += weights @ (exact.reaction(x) * (exact.u(x) - sample(solution.u, rule)[2][0]) ** 2)
    for tag, c in getattr(exact, "transfer", {}).items():
        facets = solution.problem.facet_tags.find(tag)
        facets = facets[facets < msh.topology.index_map(dim - 1).size_local]
        cells = solution.entity_map.sub_topology_to_topology(facets, True)
        x, weights, trace, _ = sample(solution.trace, gauss_rule(dim - 1, 2 * degree + 30), cells)
        square += weights @ (c(x) * (exact.u(x) - trace[0]) ** 2)
    return msh.comm.allreduce(square) ** 0.5


def error_between_planes(solution, exact):
    """Return the error for a σ along x₀ and a scalar a that are polynomials between some planes.

    `exact` has those `planes`, and the callables `flux` and `coefficient`, all in t = x₀ − `at`.
    """
    msh, square = solution.problem.mesh, 0.0
    dim, mixed = msh.topology.dim, isinstance(solution.scheme, hdg.Mixed)
    points, weights = gauss_rule(dim, 2 * solution.scheme.degree + 2)
    points = np.column_stack([1 - points.sum(axis=1), points])
    for cell in range(msh.topology.index_map(dim).size_local):
        t, pieces = (
            msh.geometry.x[compat.geometry_nodes(msh)[cell], 0] - exact.at,
            np.eye(dim + 1)[None],
        )
        for plane in exact.planes:
            pieces = _cut(pieces, (t - plane).dot, 1e-14 * np.ptp(t))
        local = (points @ pieces).reshape(-1, dim + 1)
        rule = local, np.outer(np.abs(np.linalg.det(pieces)), weights).ravel()
        _, dx, values, gradient = sample(solution.flux if mixed else solution.u, rule, [cell])
        a = exact.coefficient(local @ t)
        error = (values if mixed else a * gradient) - np.outer(
            np.eye(dim)[0], exact.flux(local @ t)
        )
        square += dx @ (np.square(error).sum(axis=0) / a)
    return msh.comm.allreduce(square) ** 0.5
