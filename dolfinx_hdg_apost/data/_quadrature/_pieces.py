"""Pieces of simplices, and the two ways to divide them."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import EPS, Points, Simplices, reference

# By dimension of the simplices, how many pieces cover a whole set before samples are trusted.
_COVER = {1: 512, 2: 2048, 3: 2048}
# An interface that is snapped by less than this share of the mesh's size lies on the face.
_ON_FACE = 1e-12

_CHILDREN = {
    1: ["00 01", "01 11"],
    2: ["00 01 02", "01 11 12", "02 12 22", "01 02 12"],
    3: [
        *["00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"],
        *["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"],
    ],
}


@cache
def _children(dim: int) -> Array:
    """Return the corners of the pieces of one regular split: "ij" is the midpoint of i and j."""
    ends = [[[int(i) for i in pair] for pair in child.split()] for child in _CHILDREN[dim]]
    return np.eye(dim + 1)[np.array(ends)].mean(axis=2)


@dataclass(frozen=True)
class Pieces:
    """Pieces of simplices."""

    of: Simplices  # The whole set of simplices.
    owner: Array  # The simplex of each piece, (m,).
    level: Array  # The number of regular splits that made each piece, (m,).
    share: Array  # Each piece's part of the owner's measure, (m,).
    blind: Array  # Flags the pieces to sample without a try at their ranges, (m,).
    # Each piece's vertices in the barycentric coordinates of the owner, (m, dim + 1, dim + 1).
    corners: Array

    @classmethod
    def whole(cls, on: Simplices) -> "Pieces":
        """Return each simplex as one piece."""
        corners = np.broadcast_to(np.eye(on.dim + 1), (len(on), on.dim + 1, on.dim + 1))
        zeros = np.zeros(len(on), np.int64)
        return cls(on, np.arange(len(on)), zeros, np.ones(len(on)), zeros > 0, corners)

    @classmethod
    def cover(cls, on: Simplices, blind: Array) -> "Pieces":
        """Return pieces that are small enough to sample where `blind` is set. Collective."""
        share = blind * on.measure / (parallel.total(on.cells.comm, on.measure) or 1)
        levels = np.log2((share * _COVER[on.dim]).clip(min=1)) / on.dim + 0.55
        pieces = replace(cls.whole(on), blind=blind)
        while (coarse := pieces.level + 1 <= levels[pieces.owner]).any():
            pieces = pieces[~coarse] + pieces[coarse].split()
        return pieces

    def __len__(self) -> int:
        return len(self.owner)

    def _arrays(self) -> tuple[Array, ...]:
        return self.owner, self.level, self.share, self.blind, self.corners

    def __getitem__(self, rows: Array | slice) -> "Pieces":
        return Pieces(self.of, *(array[rows] for array in self._arrays()))

    def __add__(self, other: "Pieces") -> "Pieces":
        if not len(other):
            return self
        pairs = zip(self._arrays(), other._arrays(), strict=True)
        return Pieces(self.of, *map(np.concatenate, pairs))

    @cached_property
    def are_whole(self) -> bool:
        """Whether no simplex is divided."""
        return bool((self.share == 1).all() and (np.einsum("nii->ni", self.corners) == 1).all())

    @cached_property
    def extent(self) -> Array:
        """Each piece's size, relative to its owner."""
        return np.abs(self.corners[:, 1:] - self.corners[:, :1]).max(axis=(1, 2))

    @property
    def blur(self) -> Array:
        """The round-off in a position, relative to the size of each piece."""
        cells, cell = self.of.cells, self.of.cell[self.owner]
        return EPS * cells.reach[cell] / cells.diameter[cell] / self.extent

    def have_slivers(self, snapped: Array) -> Array:
        """Flag the pieces in which moving an interface across a share is more than round-off."""
        cells, cell = self.of.cells, self.of.cell[self.owner]
        face = cells.area[cell].max(axis=1) * self.extent ** (self.of.dim - 1)
        return snapped * self.share * cells.volume[cell] > _ON_FACE * cells.extent * face

    def split(self) -> "Pieces":
        """Return the first child of each piece, then the second, so that like pieces adjoin."""
        children = _children(self.of.dim)
        corners = (children[:, None] @ self.corners).reshape(-1, *children.shape[1:])
        arrays = self.owner, self.level + 1, self.share / len(children), self.blind
        owner, level, share, blind = (np.tile(array, len(children)) for array in arrays)
        return Pieces(self.of, owner, level, share, blind, corners)

    def cut(self, levels: Array) -> tuple["Pieces", Array, Array]:
        """Cut along the zeros of an affine function, given at the vertices, (m, dim + 1).

        Returns:
            The parts, the piece that each comes from, and its vertices in that one's coordinates.
        """
        origin, share = np.arange(len(self)), self.share.copy()
        within, levels = np.tile(np.eye(self.of.dim + 1), (len(self), 1, 1)), levels.copy()
        for i, j in reference.entities(self.of.dim, 1):
            rows = np.flatnonzero(np.sign(levels[:, i]) * levels[:, j] < 0)
            ends = np.abs([levels[rows, i], levels[rows, j]])
            near, far = ends / ends.sum(axis=0)
            crossing = far[:, None] * within[rows, i] + near[:, None] * within[rows, j]
            twins = np.arange(len(origin), len(origin) + len(rows))
            origin = np.concatenate([origin, origin[rows]])
            share, within, levels = (np.concatenate([a, a[rows]]) for a in (share, within, levels))
            for half, moved, ratio in ((rows, j, near), (twins, i, far)):
                within[half, moved], levels[half, moved] = crossing, 0
                share[half] *= ratio
        parts = replace(self[origin], share=share, corners=within @ self.corners[origin])
        return parts, origin, within

    def points(self, local: Array) -> Points:
        """Return the same barycentric points on every piece."""
        return Points(self.of[self.owner], local, None if self.are_whole else self.corners)

    def restrict(self, modes: Array) -> Array:
        """Return polynomials of the owners, (m, ..., modes), in each piece's own modes."""
        if self.are_whole or modes.shape[-1] == 1:
            return modes
        dim, varying = self.of.dim, modes.copy()
        varying[..., 0] = 0
        nodes = reference.nodes(dim, reference.degree_of(dim, modes.shape[-1])) @ self.corners
        result = reference.from_nodes(reference.evaluate(varying, nodes), dim)
        result[..., 0] += modes[..., 0]
        return result

    def moments(self, modes: Array) -> Array:
        """Return the owners' modes of polynomials on the pieces, (m, ..., modes)."""
        if self.are_whole:
            return modes
        dim, degree = self.of.dim, reference.degree_of(self.of.dim, modes.shape[-1])
        weights = reference.apply(modes, reference.interpolator(dim, degree).T)
        result = reference.tested(weights, reference.nodes(dim, degree) @ self.corners, degree)
        result[..., 0] = modes[..., 0]
        return (self.share * result.T).T
