"""The fundamental solution at a point, cut off near it, as graphs. docs/points.md derives it."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import EPS, Points, Simplices, dense, reference
from ..coefficient import coefficient_at
from ..data import Map, Node, Polynomial, Table, apply, dot, number, radial, terminal
from ..problem import DiscreteData
from ._place import Place, jacobians, sector_angles

# The cut-off falls from 1 to 0 between these shares of its radius.
_PLATEAU, _RIM = 0.5, 0.99
# It stays out of materials that conduct so many times better than those at the point.
_BETTER = 4
# Matrices that differ by less than this share are equal.
_SAME = 1e-13


class Graphs(NamedTuple):
    """What is the same for all materials, on one kind of cell. Vectors are true ones."""

    mapping: Map
    cutoff: Node  # χ.
    fundamental: Node  # Γ.
    value: Node  # G = χ Γ.
    offset: list[Node]  # x − x₀.
    decay: Node  # A∇Γ over that.
    extra: list[Node]  # Σ/s − A∇Γ, which only a ring has.


class Green:
    """G, and the flux Σ that balances the point load. Making one is collective.

    Attributes:
        place: The point.
        coefficient: a, at its true values.
        matrix: A, with the determinant 1.
        is_similar: Whether a is a multiple of it in all touching cells. If not, the rest is unset.
        is_spatial: Whether Γ is like 1/R, or else like −log R.
        ring: The radius of a point off the axis of a body of revolution, or else 0.
        radius: That at which Γ is zero.
        strength: The factor κ of Γ.
        support: Flags the cells on which G is not zero.
        scale: s on each cell, or 0 outside the support.
        is_exact: Flags the cells on which Σ = a∇G.
    """

    def __init__(self, data: DiscreteData, place: Place) -> None:
        self._data, self.place, cells = data, place, data.cells
        self.coefficient = data.fields.coefficient.pulled_back(cells, "value")
        self._known: dict[int, Graphs] = {}
        # The limit of a at the point, by extrapolation from inside each cell.
        limits = np.tensordot(self._beside(place.on, place.local), [2, -1], (1, 0))
        first = cells.first(limits, place.on.cell >= 0)
        first = first if self.coefficient.has_matrices else np.eye(cells.dim)
        self.matrix = first / np.linalg.det(first) ** (1 / cells.dim)
        self._root, self._whiten = dense.cholesky(self.matrix)
        # Only a jump inside a cell spoils the extrapolation, and `Core` reports that.
        scales, is_multiple = self._scales(limits)
        scales = np.abs(scales) + np.finfo(float).tiny
        on_axis = cells.radii is not None and parallel.anywhere(
            cells.comm, (cells.radii[place.on.cell] * place.local).sum(axis=1) == 0
        )
        is_tilted = on_axis and abs(self.matrix[0, 1]) > _SAME * self.matrix.max()
        self.is_similar = not (parallel.anywhere(cells.comm, ~is_multiple) or is_tilted)
        if not self.is_similar:
            return
        self.is_spatial = cells.dim == 3 or on_axis
        is_ring = cells.radii is not None and not on_axis
        self.ring = is_ring * float(place.straight[0] + cells.frame[0] @ place.move)
        angles = self._cones() if on_axis else sector_angles(place, self._root)
        girth = 2 * np.pi * self.ring if is_ring else 1
        self.strength = 1 / (girth * parallel.total(cells.comm, scales * angles))
        self._cut_off(distances := self.distances(cells.x))
        on = Simplices(cells, np.flatnonzero(self.support))
        nearest = np.eye(cells.dim + 1)[distances[on.cell].argmin(axis=1)]
        self.scale, self.is_exact = np.zeros(cells.count), np.zeros(cells.count, bool)
        self.scale[on.cell], self.is_exact[on.cell] = self._scales(self._beside(on, nearest)[:, 0])
        self.scale[place.on.cell] = scales
        self.is_exact &= self._is_constant() & (self._hats == 1).all(axis=1) & (not is_ring)

    def _beside(self, on: Simplices, local: Array) -> Array:
        """Return a one and two tiny steps inward from a point of each cell. Collective."""
        cells, d = on.cells, on.dim
        step = (4e3 * EPS * cells.reach / cells.diameter)[on.cell].clip(2.0**-27, 0.1)
        inward = step[:, None, None] * [[1], [2]] * (1 / (d + 1) - local[:, None])
        with collective(cells.comm):
            values = coefficient_at(self.coefficient, Points(on, local[:, None] + inward))
        return values if values.ndim > 2 else values[..., None, None] * np.eye(d)

    def _scales(self, limits: Array) -> tuple[Array, Array]:
        """Return the s for which s A is closest to some matrices, and whether it equals them."""
        if not self.coefficient.has_matrices:
            return limits[:, 0, 0], np.ones(len(limits), bool)
        scales = np.einsum("ij,nij->n", self.matrix, limits) / np.vdot(self.matrix, self.matrix)
        gaps = np.abs(limits - scales[:, None, None] * self.matrix).max(axis=(1, 2))
        return scales, gaps <= _SAME * np.abs(limits).max(axis=(1, 2))

    def _is_constant(self) -> Array:
        flags = np.array([part.degree == 0 for part in self.coefficient.plain])
        return flags[self.coefficient.origin] | self._data.coefficient.is_constant

    def _cones(self) -> Array:
        """Return the flux of A∇(1/R) through each touching cell, for a point on the axis."""
        place, cells = self.place, self.place.on.cells
        edges = (cells.x[place.on.cell] - place.straight) @ cells.frame
        edges = edges @ (self._whiten @ jacobians(place.points)).swapaxes(1, 2)
        lengths = np.where(place.local == 1, np.nan, np.linalg.norm(edges, axis=2))
        cosines = edges @ np.array([-cells.frame[0, 1], cells.frame[0, 0]]) / lengths
        spans = np.fmax.reduce(cosines, axis=1) - np.fmin.reduce(cosines, axis=1)
        return 2 * np.pi * spans * (cells.frame[0] @ self.matrix @ cells.frame[0]) ** 0.5

    def distances(self, x: Array) -> Array:
        """Return R for some points of the straight mesh, (..., 3), as if that were the true one."""
        return np.linalg.norm(self.offsets(x), axis=-1)

    def offsets(self, x: Array) -> Array:
        """Return the way to those points, in axes in which R is its length."""
        return (x - self.place.straight) @ (self.place.on.cells.frame @ self._whiten.T)

    def _cut_off(self, distances: Array) -> None:
        """Choose χ, which is 1 at the point and 0 on the Dirichlet facets."""
        data, cells, place = self._data, self._data.cells, self.place
        (vertices, vertex_map), on = cells.entities(0), data.dirichlet

        def reached(chosen: Array) -> Array:
            return (parallel.assemble(vertex_map, chosen, np.ones(chosen.shape)) > 0)[vertices]

        fixed = reached(vertices[on.cell[:, None], on.corners])
        sizes = data.metric.size / cells.girth
        better = sizes > _BETTER * parallel.largest(cells.comm, sizes[place.on.cell])
        limits = [distances[fixed | better[:, None]].min(initial=np.inf), self.ring or np.inf]
        middles = cells.x[on.cell[:, None], on.corners].mean(axis=1)
        limits += [self.distances(middles).min(initial=np.inf)]
        limits += [parallel.largest(cells.comm, distances) / 2]
        radius = cells.comm.allreduce(min(limits), MPI.MIN)
        self.radius = max(radius, parallel.largest(cells.comm, distances[place.on.cell]))
        ramp = ((_RIM - distances / radius) / (_RIM - _PLATEAU)).clip(0, 1)
        self._hats = np.where(reached(vertices[place.on.cell]), 1, ramp) * ~fixed
        self.support = self._hats.any(axis=1)
        self.support[place.on.cell] = True
        self._linear = Polynomial(reference.from_nodes(self._hats, cells.dim))
        self._bubble = self._create_bubble()

    def _create_bubble(self) -> Polynomial | None:
        """Return what makes up χ to 1 at a point between Dirichlet vertices."""
        cells, (on, local, *_) = self._data.cells, self.place
        missing = ((1 - self._hats[on.cell]) * local).sum(axis=1)
        if not parallel.anywhere(cells.comm, missing > 0):
            return None
        degree = int(parallel.largest(cells.comm, (local > 0).sum(axis=1)))
        nodes = reference.nodes(cells.dim, degree)
        ratios = np.where(local[:, None] > 0, nodes / np.where(local > 0, local, 1)[:, None], 1)
        row = np.full(cells.count, -1)
        row[on.cell] = np.arange(len(on))
        values = missing[:, None] * ratios.prod(axis=2)
        return Polynomial(reference.from_nodes(values, cells.dim), row=row)

    def kinds(self, on: Simplices) -> Array:
        """Return the argument of `graphs` for the cell of each simplex."""
        has_bubble = np.isin(on.cell, self.place.on.cell) & (self._bubble is not None)
        return 2 * on.cells.kinds[on.cell] + has_bubble

    def graphs(self, kind: int) -> Graphs:
        """Return those for one of the `kinds`. It does not communicate."""
        if kind not in self._known:
            self._known[kind] = self._graphs(kind)
        return self._known[kind]

    def _graphs(self, kind: int) -> Graphs:
        cells, place, mapping = self._data.cells, self.place, Map(self._data.cells, kind // 2)
        cutoff = terminal(self._linear, 1)
        if kind % 2 and self._bubble:
            degree = reference.degree_of(cells.dim, self._bubble.modes.shape[1])
            cutoff += terminal(self._bubble, degree)
        offset = mapping.offset(place.straight, place.move)
        whitened = [dot(row, offset) for row in self._whiten]
        order, level = (1, 1 / self.radius) if self.is_spatial else (0, -np.log(self.radius))
        fundamental = self.strength * (apply(radial, order, *whitened) - level)
        decay = -self.strength * apply(radial, order + 2, *whitened)
        extra = [number(0)] * cells.dim
        if self.ring:
            growth, outward = dot(cells.frame[0], offset) * decay, self.matrix @ cells.frame[0]
            extra = [
                (growth * a - fundamental * (2 * b)) / self.ring
                for a, b in zip(offset, outward, strict=True)
            ]
        return Graphs(mapping, cutoff, fundamental, cutoff * fundamental, offset, decay, extra)

    def field(self, graphs: Graphs, a: Sequence[Node]) -> list[Node]:
        """Return φ = Σ − a∇G, for the entries of a, written so that its ranges show it small."""
        d, scale = len(self.matrix), terminal(Table(self.scale))
        entries = a if a[1:] else [a[0] if one else number(0) for one in np.eye(d).flat]
        rows = [entries[i : i + d] for i in range(0, d * d, d)]
        along = [dot(row, graphs.offset) for row in np.linalg.inv(self.matrix)]
        rise, result = graphs.mapping.gradient(graphs.cutoff), []
        for row, frozen, extra in zip(rows, self.matrix, graphs.extra, strict=True):
            gaps = [
                dot([scale, u], [entry, -graphs.cutoff])
                for u, entry in zip(row, frozen, strict=True)
            ]
            factors = graphs.decay, -graphs.fundamental, scale
            result.append(dot(factors, [dot(gaps, along), dot(row, rise), extra]))
        return result
