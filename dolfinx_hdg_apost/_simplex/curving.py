"""The map F from the straight cells onto the true ones. docs/geometry.md derives it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx import mesh
from numpy.polynomial.polynomial import polyval

from .._backend import Array, compat, parallel
from . import dense, reference


def summed_jacobian(plain: Array, arms: Array, dyads: Array, gaps: Array) -> Array:
    """Return ∇F = plain + Σ (s − 1) arms + s³ dyads, with s = (1 − gaps)^(−1/2), (n, q, dim, dim).

    The sum is over the shapes, which are the second axis of the last three arrays. `arms` is the
    gradient of each arm, and `dyads` is arm ⊗ ∇gap/2.
    """
    stretch = (1 - gaps[..., None, None]) ** -0.5
    return plain + ((stretch - 1) * arms + stretch**3 * dyads).sum(axis=1)


def _size(modes: Array, gradients: Array) -> Array:
    """Bound the norms of some vectors, (n, k, ..., modes), by their Bernstein coefficients."""
    d = gradients.shape[2]
    values = reference.apply(
        modes, reference.bernstein(d, reference.degree_of(d, modes.shape[-1]))[1]
    )
    return np.sqrt(np.square(values).sum(axis=tuple(range(2, modes.ndim - 1))).max(axis=2))


def _slope(modes: Array, gradients: Array) -> Array:
    """Bound the norms of their gradients, on cells with these barycentric `gradients`."""
    d = gradients.shape[2]
    table = reference.derivative(d, reference.degree_of(d, modes.shape[-1]))
    slopes = np.einsum("nskim,nij->nskjm", np.tensordot(modes, table, (3, 1)), gradients[:, 1:])
    return _size(slopes, gradients)


class Bends(NamedTuple):
    """The displacement F(x) − x = offset + Σ arm ((1 − gap)^(−1/2) − 1) on some cells.

    The arrays hold modes, and vectors are in the axes of the frame. A cell's shapes come first, and
    the rest of its rows are zero.
    """

    offset: Array  # (n, dim, modes).
    arms: Array  # The way from each shape's centre or axis, (n, shapes, dim, modes of degree 1).
    gaps: Array  # 1 − |arm|²/R² on the shape, (n, shapes, modes of degree 2).

    @classmethod
    def of_offset(cls, offset: Array) -> "Bends":
        """Return a polynomial displacement."""
        n, d, _ = offset.shape
        return cls(offset, np.zeros((n, 0, d, d + 1)), np.zeros((n, 0, reference.size(d, 2))))

    @property
    def slope_degree(self) -> int:
        """The highest degree of the polynomials in ∇F, but at least 1."""
        degree = reference.degree_of(*self.offset.shape[1:])
        return max(degree - 1, 1 + (self.gaps.size > 0))

    def take(self, rows: Array | slice) -> "Bends":
        """Return the displacement on some of the cells."""
        return Bends(*(array[rows] for array in self))

    def at(self, local: Array) -> Array:
        """Return the displacement at barycentric points, (n, dim, q)."""
        offset, arms, gaps = (reference.evaluate(array, local) for array in self)
        return offset + np.einsum("nsiq,nsq->niq", arms, (1 - gaps) ** -0.5 - 1)

    def steepness(self, gradients: Array) -> Array:
        """Return a rough bound on ‖∇F − I‖, or NaN, on cells with these barycentric `gradients`."""
        result = np.zeros(len(gradients))
        rows = np.flatnonzero(self.offset.any(axis=(1, 2)) | self.gaps.any(axis=(1, 2)))
        (offset, arms, gaps), gradients = self.take(rows), gradients[rows]
        with np.errstate(invalid="ignore", divide="ignore"):
            stretch = (1 - _size(gaps := gaps[:, :, None], gradients)) ** -0.5
        terms = (stretch - 1) * _slope(arms, gradients)
        terms += stretch**3 / 2 * _size(arms, gradients) * _slope(gaps, gradients)
        result[rows] = _slope(offset[:, None], gradients)[:, 0] + terms.sum(axis=1)
        return result

    def series(self, corners: Array, local: Array, gradients: Array, order: int) -> tuple:
        """Return `at` on the facet with some `corners`, with a series of an order for each root.

        With it comes a bound on the gradient of what the series leaves out.
        """
        offset, arms, gaps = (reference.evaluate(array, local @ corners) for array in self)
        samples = reference.evaluate(self.gaps, reference.grid(len(corners) - 1, 4) @ corners)
        left = 1 - (samples.max(axis=2) + samples.min(axis=2)) / 2
        most = (np.ptp(samples, axis=2) / 2 / left / np.cos(np.pi / 8) ** 2).clip(max=0.999)
        factors = np.cumprod([1, *(1 - 0.5 / np.arange(1, order + 2))])
        roots = polyval((gaps - 1) / left[..., None] + 1, factors[:-1]) / np.sqrt(left[..., None])
        steepest = _slope(self.gaps[:, :, None], gradients) / left / (1 - most)
        rest = most * _slope(self.arms, gradients)
        rest += (order + 1) * _size(self.arms, gradients) * steepest
        rest *= factors[-1] * most**order / (1 - most) / np.sqrt(left)
        return offset + np.einsum("nsiq,nsq->niq", arms, roots - 1), rest.sum(axis=1)

    def terms(self, local: Array, gradients: Array) -> tuple[Array, Array, Array, Array]:
        """Return the polynomials in ∇F at points, on cells with these barycentric `gradients`."""
        n, _, d = gradients.shape

        def slopes(modes: Array) -> Array:
            """Return the gradient of each component, (n, ..., q, dim)."""
            table = reference.derivative(d, reference.degree_of(d, modes.shape[-1]))
            along = np.stack([reference.apply(modes, matrix) for matrix in table], axis=1)
            flat = along.reshape(n, d, math.prod(modes.shape[1:]))
            along = dense.product(gradients[:, 1:], flat, transposed=True).reshape(along.shape)
            return np.moveaxis(reference.evaluate(along, local), 1, -1)

        arms, gaps = (reference.evaluate(modes, local) for modes in self[1:])
        dyads = arms.swapaxes(2, 3)[..., None] * slopes(self.gaps)[..., None, :] / 2
        plain = np.eye(d) + slopes(self.offset).swapaxes(1, 2)
        return plain, slopes(self.arms).swapaxes(2, 3), dyads, gaps

    def jacobian(self, local: Array, gradients: Array) -> Array:
        """Return ∇F, (n, q, dim, dim). `terms` describes the arguments."""
        return summed_jacobian(*self.terms(local, gradients))


def straightened(msh: mesh.Mesh) -> mesh.Mesh:
    """Return the mesh of the same vertices with straight cells. Collective."""
    if compat.geometry_degree(msh) == 1:
        return msh
    straight = compat.with_degree(msh, 1)
    vertices = compat.geometry_nodes(msh)[:, : msh.topology.dim + 1]
    straight.geometry.x[compat.geometry_nodes(straight)] = msh.geometry.x[vertices]
    # Interpolated nodes differ between ranks by round-off, which would change the vertices' order.
    parallel.synchronize(straight.geometry.index_map(), straight.geometry.x, add=False)
    return straight


def bent_mesh(
    straight: mesh.Mesh, degree: int, frame: Array, flags: Array, displace: Callable[[Array], Array]
) -> mesh.Mesh:
    """Return a mesh with the same topology, whose nodes are displaced. Collective.

    Args:
        straight: The mesh of straight cells.
        degree: The degree of the new geometry.
        frame: The axes of the displacement.
        flags: The cells that move, among the owned ones or among all.
        displace: Takes barycentric points, and returns their displacement on the flagged cells.
    """
    msh = compat.with_degree(straight, degree)
    local, x, nodes = compat.geometry_points(msh), msh.geometry.x, compat.geometry_nodes(msh)
    sums = np.zeros((len(x), 4))
    sums[:, 3] = np.bincount(nodes[: len(flags)].ravel(), minlength=len(x))
    np.add.at(sums[:, :3], nodes[np.flatnonzero(flags)], displace(local).swapaxes(1, 2) @ frame.T)
    parallel.synchronize(msh.geometry.index_map(), sums)
    x += sums[:, :3] / sums[:, 3:].clip(1)
    parallel.synchronize(msh.geometry.index_map(), x, add=False)
    return msh


class Curving:
    """The displacement of all owned cells, which is stored for the curved ones alone.

    Attributes:
        kinds: For each cell, twice the number of its shapes, plus 1 if it has an offset.
        row: Each cell's row in `bends`, or −1 if it is straight.
        bends: The displacement of the curved cells.
        has_shapes: Whether the displacement is other than the mesh's own, on any rank.
        rest: If F is only close to the displacement, on any rank, bounds on the difference and on
            its slope along the edges of each curved cell, (·, 2). Otherwise None.
        is_blurred: Whether the rest holds round-off in the shapes, which no refinement lowers.
    """

    is_blurred = False

    def __init__(
        self, flags: Array, bends: Bends, has_shapes: bool, rest: Array | None = None
    ) -> None:
        """Take the displacement of the flagged cells. It may be zero on some."""
        has_offset = dense.squares(bends.offset) + (0 if rest is None else rest[:, 0]) > 0
        kinds = 2 * bends.gaps.any(axis=2).sum(axis=1) + has_offset
        self.kinds, self.row = np.zeros(len(flags), np.int64), np.full(len(flags), -1)
        self.kinds[flags], self.bends, self.has_shapes = kinds, bends.take(kinds > 0), has_shapes
        self.row[self.kinds > 0] = np.arange(len(self.bends.offset))
        self.rest = None if rest is None else rest[kinds > 0]

    def rest_on(self, cell: Array, gradients: Array) -> Array:
        """Return bounds on the `rest` and on its gradient, (2, n), given the cells' `gradients`."""
        result, row = np.zeros((2, len(cell))), self.row[cell]
        if self.rest is not None:
            result[:, row >= 0] = self.rest[row[row >= 0]].T
            result[1] *= np.linalg.norm(gradients, axis=2).sum(axis=1) / 2
        return result

    def on(self, cell: Array) -> Bends:
        """Return the displacement of any cells."""
        row = self.row[cell]
        result = Bends(*(np.zeros((len(row), *array.shape[1:])) for array in self.bends))
        for target, source in zip(result, self.bends, strict=True):
            target[row >= 0] = source[row[row >= 0]]
        return result


def bulges(msh: mesh.Mesh, count: int) -> Array:
    """Return the ways of some cells' nodes from their straight places, (n, nodes, 3)."""
    offsets = msh.geometry.x[compat.geometry_nodes(msh)[:count]]
    offsets -= offsets[:, :1].copy()
    return offsets - compat.geometry_points(msh)[:, 1:] @ offsets[:, 1 : msh.topology.dim + 1]


def curving_of(
    msh: mesh.Mesh, offsets: Array, order: Array, frame: Array, slack: Array | float
) -> Curving | None:
    """Return the displacement by some `bulges`, or None if all cells are straight. Collective.

    `order` and `frame` are those of `Cells`. A straight cell's nodes may be off by its `slack`.
    """
    degree, local, dim = compat.geometry_degree(msh), compat.geometry_points(msh), frame.shape[1]
    flags = np.abs(offsets).max(axis=(1, 2), initial=0) > slack
    if not parallel.anywhere(msh.comm, flags):
        return None
    bends = np.empty((flags.sum(), dim, len(local)))
    orders, which = np.unique(order[flags], axis=0, return_inverse=True)
    offsets = (offsets[flags] @ frame).swapaxes(1, 2)
    for index, turn in enumerate(orders):
        table = np.linalg.inv(reference.basis(degree, local[:, turn]).T)
        bends[which == index] = offsets[which == index] @ table
    return Curving(flags, Bends.of_offset(bends), False)
