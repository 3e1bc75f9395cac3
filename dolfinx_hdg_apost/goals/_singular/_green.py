"""The fundamental solution, where the materials at a point are multiples of one matrix."""

from collections.abc import Sequence

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import EPS, Simplices, dense
from ...data import Map, Node, Table, apply, dot, number, radial, terminal
from ...equation import Operator
from ._place import Place, clearance, jacobians, sector_angles
from ._singularity import SAME, Bounds, Graphs, Near, Singularity

# Closer to a Dirichlet facet than this share of its cell, round-off would spoil Γ as its datum.
_CLOSE = 1e-3


class Green(Singularity):
    """Γ is a function of R, and Σ = s A∇Γ with a number s for each cell and det A = 1."""

    share: float
    """The part of the point's flux that leaves from this image."""

    def __init__(self, operator: Operator, place: Place, images: Sequence[Place] = ()) -> None:
        super().__init__(operator, place, images)
        cells, limits = operator.cells, [self._limit(self.coefficient, p) for p in self.images]
        first = cells.first(limits[0], self.images[0].on.cell >= 0)
        first = first if self.coefficient.has_matrices else np.eye(cells.dim)
        self._matrix = first / np.linalg.det(first) ** (1 / cells.dim)
        root, self._whiten = dense.cholesky(self._matrix)
        on_axis, flux = self.is_spatial and cells.dim == 2, 0.0
        self.is_found = not (on_axis and abs(self._matrix[0, 1]) > SAME * self._matrix.max())
        for image, own in zip(self.images, limits, strict=True):
            # Only a jump inside a cell spoils the limits, and `Core` reports that.
            sizes, is_multiple = self._scales(own)
            self.is_found &= not parallel.anywhere(cells.comm, ~is_multiple)
            sizes = np.abs(sizes) + np.finfo(float).tiny
            angles = self._cones(image) if on_axis else sector_angles(image, root)
            flux += (part := parallel.total(cells.comm, sizes * angles))
            if image is place:
                scales, self.share = sizes, part
        if not self.is_found:
            return
        self.share /= flux
        # Under a tilted anisotropy, round-off leaves the determinant of W far more than ε from 1.
        self._strength = 1 / (self.girth * (flux / np.diagonal(self._whiten).prod()))
        is_near = clearance(place, operator.fixed) < _CLOSE
        self.is_local = bool(self.ring) or is_near or cells.whole is not cells.plain
        self._cut_off(operator.fixed)
        on = Simplices.flagged(cells, self.support)
        nearest = np.eye(cells.dim + 1)[self.distances(cells.x[on.cell]).argmin(axis=1)]
        self._scale, self.is_exact = np.zeros(cells.count), np.zeros(cells.count, bool)
        beside = self._beside(self.coefficient, on, nearest)[:, 0]
        self._scale[on.cell], self.is_exact[on.cell] = self._scales(beside)
        self._scale[place.on.cell] = scales
        self.is_exact &= self._is_constant() & (self.hats == 1).all(axis=1) & (not self.ring)
        # The side with the larger s takes the jump. It is zero on a flat facet through the point.
        own = cells.per_facet(self._scale)
        # u may rise across a periodic side, so there each takes its own.
        self.rim = (own - cells.across(own) * ~cells.plain.boundary).clip(0) * ~cells.axis
        self.rim *= ~place.facets | cells.per_facet(cells.kinds > 0) | bool(self.ring)
        if self.ring:
            radial_part = cells.frame[0] @ self._matrix @ cells.frame[0]
            self.source = -2 * self.girth * radial_part / self.ring**2 * self._scale

    def _scales(self, limits: Array) -> tuple[Array, Array]:
        """Return the s for which s A is closest to some matrices, and where the two are equal."""
        if not self.coefficient.has_matrices:
            return limits[:, 0, 0], np.ones(len(limits), bool)
        scales = np.einsum("ij,nij->n", self._matrix, limits) / np.vdot(self._matrix, self._matrix)
        gaps = np.abs(limits - scales[:, None, None] * self._matrix).max(axis=(1, 2))
        return scales, gaps <= SAME * np.abs(limits).max(axis=(1, 2))

    def _is_constant(self) -> Array:
        flags = np.array([part.degree == 0 for part in self.coefficient.plain])
        return flags[self.coefficient.origin] | self._operator.coefficient.is_constant

    def _cones(self, place: Place) -> Array:
        """Return the flux of A∇(1/R) through each touching cell, for a point on the axis."""
        cells = place.on.cells
        edges = (cells.x[place.on.cell] - place.straight) @ cells.frame
        edges = edges @ (self._whiten @ jacobians(place.points)).swapaxes(1, 2)
        lengths = np.where(place.local == 1, np.nan, np.linalg.norm(edges, axis=2))
        cosines = edges @ np.array([-cells.frame[0, 1], cells.frame[0, 0]]) / lengths
        spans = np.fmax.reduce(cosines, axis=1) - np.fmin.reduce(cosines, axis=1)
        return 2 * np.pi * spans * (cells.frame[0] @ self._matrix @ cells.frame[0]) ** 0.5

    def _offset(self, mapping: Map) -> list[Node]:
        return mapping.offset(self.place.straight, self.place.move)

    def _power(self, mapping: Map, more: int) -> Node:
        """Return κ R^−ν, for some `more` than the order of Γ."""
        whitened = [dot(row, self._offset(mapping)) for row in self._whiten]
        return self._strength * apply(radial, self.is_spatial + more, *whitened)

    def _fundamental(self, mapping: Map) -> Node:
        level = 1 / self.radius if self.is_spatial else -np.log(self.radius)
        return self._power(mapping, 0) - self._strength * level

    def primitive(self, graphs: Graphs) -> Node:
        rest = self._strength / (3 * self.radius if self.is_spatial else 2)
        height = dot(self._offset(graphs.mapping), graphs.mapping.normal)
        return height * ((graphs.fundamental + rest) / 2)

    def _flux(self, graphs: Graphs) -> tuple[list[Node], Node, list[Node]]:
        """Return x − x₀, A∇Γ over that, and Σ/s − A∇Γ, which only a ring has."""
        offset, decay = self._offset(graphs.mapping), -self._power(graphs.mapping, 2)
        if not self.ring:
            return offset, decay, [number(0)] * len(offset)
        outward = self._operator.cells.frame[0]
        growth = dot(outward, offset) * decay
        pairs = zip(offset, self._matrix @ outward, strict=True)
        return (
            offset,
            decay,
            [(growth * a - graphs.fundamental * (2 * b)) / self.ring for a, b in pairs],
        )

    def field(self, graphs: Graphs, a: Sequence[Node]) -> list[Node]:
        d = len(self._matrix)
        scale = terminal(Table(self._scale))
        offset, decay, extras = self._flux(graphs)
        entries = a if a[1:] else [a[0] if one else number(0) for one in np.eye(d).flat]
        along = [dot(row, offset) for row in np.linalg.inv(self._matrix)]
        rise, result = graphs.mapping.gradient(graphs.cutoff), []
        for i, extra in enumerate(extras):
            pairs = zip(row := entries[i * d : i * d + d], self._matrix[i], strict=True)
            gaps = [dot([scale, u], [entry, -graphs.cutoff]) for u, entry in pairs]
            factors = decay, -graphs.fundamental, scale
            result.append(dot(factors, [dot(gaps, along), dot(row, rise), extra]))
        return graphs.mapping.piola(result)

    def outflow(self, graphs: Graphs) -> Node:
        (offset, decay, extra), normal = self._flux(graphs), graphs.mapping.normal
        flux = decay * dot(offset, normal) + dot(extra, normal)
        return graphs.mapping.scaled([flux], "surface").outputs[0]

    def entries(self, graphs: Graphs, a: Sequence[Node]) -> Sequence[Node]:
        return a

    def limits(self, cell: Array) -> Array:
        return np.outer(self._scale[cell], self._matrix if self.coefficient.has_matrices else 1)

    def bounds(self, near: Near) -> Bounds:
        cells, (low, high) = self._operator.cells, np.linalg.eigvalsh(self._matrix)[[0, -1]] ** 0.5
        # R lies between these two times r.
        slow, fast, size = near.least / high, near.most / low, near.radius / self.radius
        logs = 2.5 + np.maximum(np.abs(np.log(slow * size)), np.abs(np.log(fast * size)))
        fundamental = self._strength * ((1 + fast * size) / slow if self.is_spatial else logs)
        bend = near.coefficient * near.cutoff_slope
        field = (near.coefficient_slope + bend) / (low * slow) + bend / near.least
        normal = near.hessian / (2 * slow**2)
        if self.ring:
            field += self._scale[near.cell] * high**2 * (high / low + 2) / self.ring
            normal = normal * (1 + near.most * near.radius / self.ring) + 2 * high**2 / self.ring
        field *= near.most ** (cells.dim - 1) * cells.circumference[near.cell] * near.widening
        # Beyond the radius `inner`, a shift of the point changes Σ by at most 4 shift/r of itself.
        shift = 8 * EPS * (cells.reach + cells.diameter)[near.cell] * (near.most + 1)
        shift += 2 * cells.rest(near.cell)[0]
        inner = near.radius / (4 * cells.dim * fast / slow)
        misplaced = 8 * np.pi * self._strength * shift / inner / slow ** (2 + self.is_spatial)
        slope = self._strength / (low * slow ** (1 + self.is_spatial))
        return Bounds(fundamental, fundamental * field, slope, fundamental * normal, misplaced)
