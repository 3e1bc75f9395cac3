"""The coefficient on the whole mesh, as groups of cells."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._backend import Array, parallel
from .._simplex import Cells, Metric, Points, Simplices, dense, reference
from ._field import Field, Piece
from ._groups import CellGroup, ConstantCells, Distances, Integrand, VaryingCells


def coefficient_at(field: Field, points: Points) -> Array:
    """Return checked values of a in the axes of the mesh's frame: (n, q) if all of it is scalar."""
    cells, matrices = points.on.cells, field.has_matrices

    def convert(piece: Piece, part: Points, values: Array) -> Array:
        if not piece.shape:
            piece.require(values > 0, part, values, "positive")
            return values[..., None, None] * np.eye(cells.dim) if matrices else values
        if piece.shape[0] != cells.dim:
            values = cells.frame.T @ values @ cells.frame
        mirror = values.swapaxes(-1, -2)
        scale = np.abs(np.einsum("nqii->nq", values))[..., None, None]
        symmetric = (np.abs(values - mirror) <= 1e-12 * scale).all(axis=(-1, -2))
        piece.require(symmetric, part, values, "symmetric")
        definite = np.isfinite(dense.cholesky(values)[1][..., -1, -1])
        piece.require(definite, part, values, "positive definite")
        return (values + mirror) / 2

    return field.evaluate(points, (cells.dim,) * 2 if matrices else (), convert)


class Coefficient:
    """Does on all owned cells what a `CellGroup` does on its own. All methods are collective.

    Attributes:
        at: Returns the values at points. It does not communicate.
        groups: Those that have a cell on any rank.
        varies: Whether a may vary inside any cell of the mesh.
        degree: The highest of a_h.
        modes: a_h, (n, dim, dim, modes).
        variation: That of each cell in its group.
        metric: That of the cell means ā.
    """

    def __init__(self, cells: Cells, field: Field, degree: int, rule_degree: int) -> None:
        """Sort the cells into groups. The degrees are those of `VaryingCells`."""
        self.at = partial(coefficient_at, field)
        flags = field.degrees(Simplices.of_cells(cells)) > 0
        self._count, self.varies = cells.count, parallel.anywhere(cells.comm, flags)
        self.groups: list[CellGroup] = []
        if parallel.anywhere(cells.comm, ~flags):
            self.groups.append(ConstantCells(cells, ~flags, self.at))
        if self.varies:
            self.groups.append(VaryingCells(cells, flags, self.at, degree, rule_degree))
        self.degree, size = self.groups[-1].degree, self.groups[-1].modes.shape[-1]
        *padded, last = (group.modes for group in self.groups)
        self.modes = self.join([*(reference.resized(modes, size) for modes in padded), last])
        self.variation = self.join([group.variation for group in self.groups])
        self.metric = Metric(cells, self.modes[..., 0])

    def join(self, parts: Sequence[Array]) -> Array:
        """Return one array for all cells, from one for each group. It does not communicate."""
        if len(parts) == 1:
            return parts[0]
        result = np.empty((self._count, *parts[0].shape[1:]), parts[0].dtype)
        for group, part in zip(self.groups, parts, strict=True):
            result[group.rows] = part
        return result

    def times(self, field: Array, *, inverse: bool = False) -> Array:
        """Return a whitened a v or a⁻¹v, nearly projected to the degree of v."""
        return self.join([group.times(field[group.rows], inverse) for group in self.groups])

    def distances(self, sigma: Array, gradient: Array, tau: Array, is_gradient: bool) -> Distances:
        """Return the distances of τ from σ and a∇s. If `is_gradient`, `tau` is a⁻¹τ."""
        parts: list[Distances] = []
        for group in self.groups:
            elsewhere = sum(d.flux @ d.flux + d.potential @ d.potential for d in parts)
            fields = [field[group.rows] for field in (sigma, gradient, tau)]
            parts.append(group.distances(fields, is_gradient, elsewhere))
        return Distances._make(map(self.join, zip(*parts, strict=True)))

    def integral(self, integrand: Integrand, fields: list, degree: int, size: Array) -> tuple:
        """Return the integral over each cell, and its error."""
        parts = [
            group.integral(integrand, [v[group.rows] for v in fields], degree, size[group.rows])
            for group in self.groups
        ]
        return tuple(map(self.join, zip(*parts, strict=True)))
