"""Singular functions in 2D, for sectors of any matrices around a point of the straight mesh."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Simplices, reference
from ...data import Map, Node, Polynomial, Table, apply, dot, number, radial, terminal
from ...equation import Operator
from ._place import Place
from ._singularity import Bounds, Graphs, Near, Singularity
from ._wedges import CELL, NATURAL, Wedge, fans_of, lay_out


def _tables(rows: Array) -> Array:
    """Return nodes for numbers that are given for each cell, in the shape of one's."""
    flat = rows.reshape(len(rows), math.prod(rows.shape[1:])).T
    return np.reshape([terminal(Table(row.copy())) for row in flat], rows.shape[1:])


class Sectors(Singularity):
    """Γ = α log R + β θ + γ in each wedge, in its own polar coordinates, and Σ is its flux.

    Without `values`, Σ balances a point load. With them, Γ takes those on the Dirichlet facets that
    meet at the point.

    Attributes:
        trace: Γ on the Dirichlet facets on which χ may be other than 0, (n, 3).
        crossing: Σ·n times the distance from the point, on the Dirichlet facets that hold it.
        escape: The flux of Σ out of its support, through all other facets.
    """

    bears_rest = False

    def __init__(self, operator: Operator, place: Place, values: Array | None = None) -> None:
        super().__init__(operator, place)
        cells, self.is_exact = operator.cells, np.zeros(operator.cells.count, bool)
        # Σ does not vanish on the axis.
        barred = np.zeros(operator.fixed.shape, bool)
        barred[:] = cells.radii is not None and (cells.radii == 0).any(axis=1, keepdims=True)
        # Nor is Γ continuous across a contact.
        barred |= Simplices.of_facets(cells, cells.cut).onto_vertices(1) > 0
        is_seam = place.facets & cells.plain.boundary & ~cells.boundary
        self.is_found = not parallel.anywhere(
            cells.comm, barred[place.on.cell] | is_seam[place.on.cell]
        )
        if not self.is_found:
            return
        # The rounded position of a point on an edge misses that edge.
        x = (cells.x - place.straight) @ cells.frame
        self._slip = cells.first(
            np.einsum("nv,nvi->ni", place.local, x[place.on.cell]), place.on.cell >= 0
        )
        x -= self._slip
        kinds = np.where(operator.fixed, 0 if values is None else values, NATURAL)
        fans = fans_of(self._gather(x[place.on.cell], kinds))
        self._wedges, self.escape = [wedge for fan in fans for wedge in fan], 0.0
        self._constants = np.concatenate([self._solve(fan, values is None) for fan in fans])
        self._wedge, on_ray, self._moves, self._jacobians = lay_out(self._wedges, place, x)
        self.is_found = not parallel.anywhere(cells.comm, self._wedge[place.on.cell] < 0)
        if not self.is_found:
            return
        index, ends = self._wedge[:, None], np.array([wedge[3:] for wedge in self._wedges])
        # A facet on an edge of its wedge has beyond it what the wedge has there.
        along = on_ray[:, reference.entities(2, 1)].all(axis=2)
        beyond = np.select(
            list(np.moveaxis(along, 2, 0)), list(np.moveaxis(ends[index], 2, 0)), CELL
        )
        is_ray = operator.given & (beyond >= 0)
        is_cut = (beyond != CELL) & ~cells.boundary & ~operator.fixed
        self._cut_off((operator.fixed & ~is_ray) | is_cut, barred | (index < 0))
        inside = cells.per_facet(self.support)
        self.rim = 1.0 * (
            inside
            & (~(cells.across(inside) > 0) | cells.plain.boundary | operator.fixed | is_cut)
            & ~place.facets
        )
        self.trace = np.where(is_ray & inside, beyond, 0.0)
        streams = self._constants[:, 1] * [wedge.weight for wedge in self._wedges]
        self.crossing = (
            (place.facets & operator.fixed) * streams[index] * np.where(along[..., 0], -1, 1)
        )

    def _gather(self, edges: Array, beyond: Array) -> list[Wedge]:
        """Return the wedge of each touching cell on all ranks, from the ways to its vertices."""
        operator, cells, (on, local, *_) = self._operator, self._operator.cells, self.place
        beyond = np.where(operator.fixed | cells.boundary, beyond, CELL)
        matrices = self._limit(operator.diffusivity)
        if cells.weights is not None:
            matrices *= (cells.weights[on.cell] * local).sum(axis=1)[:, None, None]
        wedges = []
        for row, cell in enumerate(on.cell):
            ends = np.flatnonzero(local[row] == 0)
            sides = ends[::-1] if len(ends) == 2 else ends.repeat(2)
            if len(ends) == 2:
                is_turned = np.linalg.det(edges[row, ends]) < 0
            else:
                ends = np.flatnonzero(local[row])
                is_turned = np.linalg.det(edges[row, [ends[0], sides[0]]]) < 0
            step = -1 if is_turned else 1
            start, end = edges[row, ends[::step]]
            before, after = beyond[cell, sides[::step]].tolist()
            wedges.append(Wedge(start, end, matrices[row], int(before), int(after)))
        return [wedge for mine in cells.comm.allgather(wedges) for wedge in mine]

    def _solve(self, fan: list[Wedge], is_load: bool) -> Array:
        """Return α, β and γ for each wedge, so that Γ and its flux are continuous."""
        polar, weights = np.array([wedge.polar for wedge in fan]), np.array([w.weight for w in fan])
        (stretch, _), turns = np.diff(polar).sum(axis=0)[:, 0], np.diff(polar)[:, 1, 0]
        first, last, resistance = fan[0].before, fan[-1].after, (turns / weights).sum()
        if is_load:
            share = -stretch / resistance * (first == CELL)
            alpha, level = -1 / (weights @ turns - share * stretch), 0.0
            stream = share * alpha
        else:
            alpha, level = 0.0, max(first, last, 0) if first < 0 else first
            stream = (last - first) / resistance if min(first, last) >= 0 else 0.0
            self.escape -= stream * stretch
        values = alpha * polar[:, 0] + (stream / weights)[:, None] * polar[:, 1]
        levels = level + np.cumsum([0, *np.diff(values)[:-1, 0]]) - values[:, 0]
        return np.column_stack(
            [np.full(len(fan), alpha), stream / weights, levels + alpha * polar[0, 0, 0]]
        )

    @property
    def offset(self) -> list[Node]:
        """X − x₀ on the straight cells."""
        return Map(self._operator.cells, 0).offset(self.place.straight, self._slip)

    @cached_property
    def _nodes(self) -> tuple[Node, list[Node], Array]:
        """Γ, its gradient and the wedge's matrix, all pulled back from the layout's cells."""
        whiten = np.array([wedge.whiten for wedge in self._wedges])[self._wedge]
        matrix = np.array([wedge.matrix for wedge in self._wedges])[self._wedge]
        inverse, areas = np.linalg.inv(self._jacobians), np.linalg.det(self._jacobians)
        matrix = inverse @ matrix @ inverse.transpose(0, 2, 1) * areas[:, None, None]
        offset = self.offset
        if self._moves.any():
            moves = (reference.from_nodes(self._moves[..., axis], 2) for axis in range(2))
            offset = [u + terminal(Polynomial(v), 1) for u, v in zip(offset, moves, strict=True)]
        y = [dot(row, offset) for row in _tables(whiten)]
        columns = _tables(whiten @ self._jacobians).T
        alpha, beta, gamma = _tables(self._constants[self._wedge])
        has_log, has_angle, _ = self._constants.any(axis=0)
        alpha, beta = (
            node if has else number(0) for node, has in ((alpha, has_log), (beta, has_angle))
        )
        logarithm = -apply(radial, 0, *y) - np.log(self.radius)
        turned = dot([alpha, beta], [y[0], -y[1]]), dot([alpha, beta], [y[1], y[0]])
        gradient = [apply(radial, 2, *y) * dot(column, turned) for column in columns]
        value = gamma + dot([alpha, beta], [logarithm, apply(np.arctan2, y[1], y[0])])
        return value, gradient, _tables(matrix)

    def _fundamental(self, mapping: Map) -> Node:
        return self._nodes[0]

    @cached_property
    def _omega(self) -> Node:
        weights = self._operator.cells.weights
        return (
            number(1)
            if weights is None
            else terminal(Polynomial(reference.from_nodes(weights, 2)), 1)
        )

    def field(self, graphs: Graphs, a: Sequence[Node]) -> list[Node]:
        (value, gradient, matrix), entries = self._nodes, self.entries(graphs, a)
        rise, result = graphs.mapping.slopes([graphs.cutoff]), []
        for frozen, row in zip(matrix, (entries[:2], entries[2:]), strict=True):
            gaps = [entry - graphs.cutoff * u for entry, u in zip(frozen, row, strict=True)]
            result.append((dot(gaps, gradient) - value * dot(row, rise)) / self._omega)
        return result

    def outflow(self, graphs: Graphs) -> Node:
        _, gradient, matrix = self._nodes
        return dot([dot(row, gradient) for row in matrix], Map(self._operator.cells, 0).normal)

    def entries(self, graphs: Graphs, a: Sequence[Node]) -> Sequence[Node]:
        pulled = graphs.mapping.scaled(a, "tensor").outputs
        pulled = pulled if pulled[1:] else (pulled[0], number(0), number(0), pulled[0])
        return [entry * self._omega for entry in pulled]

    def limits(self, cell: Array) -> Array:
        return np.array([wedge.matrix.ravel() for wedge in self._wedges])[self._wedge[cell]]

    def bounds(self, near: Near) -> Bounds:
        weights, wedge = self._operator.cells.weights, self._wedge[near.cell]
        alpha, beta, gamma = np.abs(self._constants[wedge]).T
        stretch = np.linalg.norm([w.whiten for w in self._wedges], 2, axis=(1, 2))[wedge]
        logs = 1.5 + np.abs(np.log(near.radius / self.radius)) + np.log(stretch)
        value, bend = alpha * logs + np.pi * beta + gamma, near.coefficient * near.cutoff_slope
        field = (near.coefficient_slope + bend) * (alpha + beta) * stretch**2 + bend * value
        field /= 1 if weights is None else weights[near.cell].min(axis=1)
        return Bounds(value, field, (alpha + beta) * stretch**2 / near.least)
