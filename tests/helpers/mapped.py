"""Integrals over the true domain, from FFCx's values of what a problem and a solution offer."""

from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from true_error import gauss_rule, split_sample

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import compat


def evaluate(expression, msh, points, cells):
    compiled = fem.Expression(expression, np.ascontiguousarray(points), MPI.COMM_SELF)
    values = compiled.eval(msh, np.asarray(cells, np.int32))
    return values.reshape(len(cells), len(points), *expression.ufl_shape)


class TrueDomain:
    """Rules on the owned cells and on tagged boundary facets. Points are (3, n)."""

    def __init__(self, problem, axisymmetric=False, degree=None):
        self.problem, self.msh, self.axisymmetric = problem, problem.mesh, axisymmetric
        self.dim = self.msh.topology.dim
        self.degree = degree or {2: 40, 3: 22}[self.dim]
        self.owned = np.arange(self.msh.topology.index_map(self.dim).size_local)
        position = problem.coordinates
        jacobian = ufl.grad(position) * ufl.Jacobian(self.msh)
        self._both = ufl.as_matrix(
            [[position[i], *(jacobian[i, j] for j in range(self.dim))] for i in range(self.dim)]
        )

    def map(self, points, cells):
        """Return the true positions of some reference points, the Jacobians and the densities."""
        values = evaluate(self._both, self.msh, points, cells)
        x, jacobian = np.pad(values[..., 0], [(0, 0), (0, 0), (0, 3 - self.dim)]), values[..., 1:]
        density = np.abs(np.linalg.det(jacobian)) * (
            2 * np.pi * x[..., 0] if self.axisymmetric else 1
        )
        return x, jacobian, density

    @cached_property
    def rule(self):
        """The points and weights in the cells."""
        points, weights = gauss_rule(self.dim, self.degree)
        x, _, density = self.map(points, self.owned)
        return x.reshape(-1, 3).T, (density * weights).ravel()

    def values(self, expression):
        """Return those at the points of `rule`, (·, n)."""
        found = evaluate(expression, self.msh, gauss_rule(self.dim, self.degree)[0], self.owned)
        return found.reshape(len(self.rule[1]), max(expression.ufl_shape, default=1)).T

    def on_facets(self, tag, solution=None):
        """Return the points, weights and outward normals on some boundary facets, and û there.

        For a Function in place of a solution, that is its own value.
        """
        d, topology = self.dim, self.msh.topology
        links = topology.connectivity(d, d - 1).array.reshape(-1, d + 1)
        facets, is_hdg = self.problem.facet_tags.find(tag), isinstance(solution, hdg.Solution)
        trace = solution.trace if is_hdg else None
        cells, sides = np.nonzero(np.isin(links[self.owned], facets))
        points, weights = gauss_rule(d - 1, self.degree)
        points = np.column_stack([1 - points.sum(axis=1), points])
        corners = np.array(basix.topology(self.msh.basix_cell())[d - 1])
        local = points @ np.eye(d + 1)[corners]
        found = self.map(local.reshape(-1, d + 1)[:, 1:], cells)
        found = [*found, np.zeros(found[2].shape)]
        if isinstance(solution, fem.Function):
            found[3] = evaluate(solution, self.msh, local.reshape(-1, d + 1)[:, 1:], cells)
        x, jacobian, density, traces = (
            a.reshape(len(cells), d + 1, len(points), *a.shape[2:])[np.arange(len(cells)), sides]
            for a in found
        )
        inward = np.vstack([-np.ones(d), np.eye(d)])[sides]
        normals = -np.einsum("nqji,nj->nqi", np.linalg.inv(jacobian), inward)
        lengths = np.linalg.norm(normals, axis=2)
        for i, (cell, side) in enumerate(zip(cells, sides, strict=True) if is_hdg else ()):
            (own,) = solution.entity_map.sub_topology_to_topology(links[cell, [side]], True)
            space, nodes = (
                trace.function_space,
                compat.geometry_nodes(self.msh)[cell, corners[side]],
            )
            theirs = space.mesh.geometry.x[compat.geometry_nodes(space.mesh)[own, :d]]
            order = (
                np.square(theirs[:, None] - self.msh.geometry.x[nodes]).sum(axis=2).argmin(axis=1)
            )
            table = space.element.basix_element.tabulate(
                0, np.ascontiguousarray(points[:, order[1:]])
            )
            traces[i] = table[0, :, :, 0] @ trace.x.array[space.dofmap.list[own]]
        normals = (normals / lengths[..., None]).reshape(-1, d).T
        return x.reshape(-1, 3).T, (density * lengths * weights).ravel(), normals, traces.ravel()

    def total(self, terms):
        return self.msh.comm.allreduce(float(np.sum(terms)))

    def gradient(self, u):
        """Return the true one of a Function at the points of `rule`, (n, dim, 1)."""
        jacobian = self.map(gauss_rule(self.dim, self.degree)[0], self.owned)[1]
        along = self.values(ufl.dot(ufl.grad(u), ufl.Jacobian(self.msh)))
        return np.linalg.solve(jacobian.reshape(-1, self.dim, self.dim).mT, along.T[..., None])

    def error(self, solution, exact, kink=None):
        """Return that of a solution or a Function, in the norm of the bound.

        `exact` is as for `true_error`, with a `flux`. For a Function on straight cells, those are
        cut where a linear function `kink` is 0.
        """
        (x, weights), u = self.rule, getattr(solution, "u", solution)
        if kink is not None:
            x, weights, values, gradient = split_sample(u, kink)
        a, gap = np.moveaxis(exact.coefficient(x), -1, 0), exact.flux(x).T[..., None]
        if u is not solution:
            gap = gap - self.values(solution.flux).T[..., None]
        elif kink is not None:
            gap = gap - a @ gradient.T[..., None]
        elif u.ufl_element().embedded_superdegree:
            gap = gap - a @ self.gradient(u)
        square = weights @ (gap * np.linalg.solve(a, gap)).sum(axis=(1, 2))
        if hasattr(exact, "reaction"):
            values = self.values(u) if kink is None else values
            square += weights @ (exact.reaction(x) * (exact.u(x) - values[0]) ** 2)
        for tag, c in getattr(exact, "transfer", {}).items():
            x, weights, _, trace = self.on_facets(tag, solution)
            square += weights @ (c(x) * (exact.u(x) - trace) ** 2)
        return self.total(square) ** 0.5
