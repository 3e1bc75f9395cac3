"""A polynomial map that comes close to any curves and surfaces, with a bound on the rest.

docs/geometry.md derives it.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS, Cells, dense, describe, reference
from ._junctions import Loci
from ._loci import Locus, Patches, lengths

# By dimension, the highest degree of the map.
_HIGHEST = {2: 16, 3: 8}
# The bounds hold while the rest has a slope below this.
_STEEPEST = 0.01
# A point within this share of its cell from a locus lies on it.
_ON_LOCUS = 1e-11
_MOST_PROJECTIONS = 200
# Loci touch if the square of half their angle is below this.
_TOUCHING = 1e-7


@cache
def _restriction(dim: int, entity_dim: int, degree: int, own: int) -> Array:
    """Return the matrices from a cell's modes to values at each entity's `own` nodes."""
    corners = np.eye(dim + 1)[reference.entities(dim, entity_dim)]
    return reference.basis(degree, reference.nodes(entity_dim, own) @ corners).swapaxes(1, 2)


@cache
def _extension(dim: int, entity_dim: int, degree: int) -> Array:
    """Return the matrices from values at each entity's nodes to modes on the cell.

    Only the Bernstein coefficients inside the entity are not zero.
    """
    (powers, table), (own, own_table) = (reference.bernstein(d, degree) for d in (dim, entity_dim))
    inner = reference.nodes(entity_dim, degree).all(axis=1)[:, None]
    coefficients = inner * reference.interpolator(entity_dim, degree) @ own_table * own.all(axis=1)
    spread = own @ np.eye(dim + 1, dtype=int)[reference.entities(dim, entity_dim)]
    return coefficients @ (spread[:, :, None] == powers).all(axis=3) @ np.linalg.inv(table)


class Blend:
    """The displacement of the owned cells, as it is put onto some loci. Methods are collective.

    Attributes:
        offset: Its modes, in the axes of the frame, (n, dim, modes).
    """

    def __init__(self, cells: Cells, loci: Loci, origin: Array, offset: Array, blur: float) -> None:
        """Take loci that are given from an origin, and the displacement to begin with.

        The true loci are within `blur` of those. If that is 0, round-off does not count.
        """
        self._cells, self._loci, self._origin, self.offset = cells, loci, origin, offset
        self._blur, self._noise = blur, 64 * EPS * (cells.extent + cells.reach / 8 * (not blur))
        self._ignored = (self._noise + _ON_LOCUS * cells.diameter) * (not blur)

    def _groups(self, dim: int, size: int = 4096) -> Iterator[tuple[int, Locus, Array, Array]]:
        """Yield each locus with the cells and the local numbers of its entities of a dimension."""
        cell, local = np.nonzero(self._loci.rows[dim] >= 0)
        rows = self._loci.rows[dim][cell, local]
        for row in np.unique(rows):
            mine = np.flatnonzero(rows == row)
            for part in dense.batches(len(mine), 1, size):
                yield row, self._loci.items[row], cell[mine[part]], local[mine[part]]

    def _nodes(self, dim: int, cell: Array, local: Array, degree: int) -> Array:
        """Return the true positions of the Lagrange nodes of some entities, (m, q, 3)."""
        cells, own = self._cells, reference.degree_of(*self.offset.shape[1:])
        corners = cells.x[cell[:, None], reference.entities(cells.dim, dim)[local]] - self._origin
        x = corners[:, :1] + reference.nodes(dim, degree) @ (corners - corners[:, :1])
        for entity, table in enumerate(_restriction(cells.dim, dim, own, degree)):
            moves = reference.apply(self.offset[cell[local == entity]], table)
            x[local == entity] += moves.swapaxes(1, 2) @ cells.frame.T
        return x

    def _move_vertices(self) -> None:
        """Put each vertex on the loci of its edges, of which the curves count far more."""
        cells, (numbers, vertex_map) = self._cells, self._cells.entities(0)
        size = np.inf
        for _ in range(_MOST_PROJECTIONS):
            sums = np.zeros((parallel.local_size(vertex_map), 2, 4))
            for _, locus, cell, local in self._groups(1):
                moves = locus.project(x := self._nodes(1, cell, local, 1)) - x
                moves *= lengths(moves)[..., None] > self._noise[cell, None, None] / 4
                ends = numbers[cell[:, None], reference.entities(cells.dim, 1)[local]]
                terms = np.pad(moves, [(0, 0), (0, 0), (0, 1)], constant_values=1)
                np.add.at(sums, (ends, 1 * self._loci.on_curves[cell, local, None]), terms)
            sums = parallel.synchronize(vertex_map, sums)[numbers]
            sums = np.where(sums[:, :, 1, 3:] > 0, sums[:, :, 1], sums[:, :, 0])
            moves = sums[..., :3] / sums[..., 3:].clip(1)
            if cells.radii is not None:
                moves[..., 0] *= cells.radii > 0
            before, size = size, self._shift(moves)
            # Loci that touch and miss each other pull a vertex along for ever.
            if not 0.25 < size < 0.98 * before:
                break
        # Where they cross at a small angle, Newton's method does better.
        for _ in range(3 * (size > 0.25)):
            moves = self._meetings()[0]
            self._shift(moves * (lengths(moves) < _STEEPEST * cells.diameter[:, None])[..., None])

    def _shift(self, moves: Array) -> float:
        """Move the cells' vertices, and return the longest move in units of round-off."""
        cells = self._cells
        modes = reference.from_nodes((moves @ cells.frame).swapaxes(1, 2), cells.dim)
        self.offset[..., : cells.dim + 1] += modes
        return parallel.largest(cells.comm, lengths(moves) / self._noise[:, None])

    def _meetings(self) -> tuple[Array, Array]:
        """Return the way from each cell's vertices to where their loci meet, and a bound on it."""
        cells, (numbers, vertex_map) = self._cells, self._cells.entities(0)
        sums = np.zeros((parallel.local_size(vertex_map), 13))
        for _, locus, cell, local in self._groups(1):
            moves = locus.project(x := self._nodes(1, cell, local, 1)) - x
            moves *= lengths(moves)[..., None] > self._ignored[cell, None, None]
            terms = np.dstack([moves, (lengths(moves) + self._blur) ** 2])
            ends = numbers[cell[:, None], reference.entities(cells.dim, 1)[local]]
            np.add.at(sums[:, :4], ends, terms)
        found = parallel.synchronize(vertex_map, sums[:, :4].copy())
        for _, locus, cell, local in self._groups(1):
            ends = numbers[cell[:, None], reference.entities(cells.dim, 1)[local]]
            if (off := np.nonzero(found[ends, 3]))[0].size:
                x, steps = self._nodes(1, cell, local, 1)[off], 1e-4 * cells.diameter[cell[off[0]]]
                np.add.at(sums[:, 4:], ends[off], locus.across(x, steps).reshape(-1, 9))
        matrices = parallel.synchronize(vertex_map, sums[:, 4:].copy()).reshape(-1, 3, 3)
        if cells.radii is not None:
            matrices[numbers[cells.radii == 0], 0, 0] += 1
        rows, (ways, bounds) = np.flatnonzero(found[:, 3]), np.zeros((2, len(found), 3))
        sizes, axes = np.linalg.eigh(matrices[rows])
        inverses = 1 / np.where(sizes > _TOUCHING * sizes[:, -1:], sizes, np.inf)
        ways[rows] = np.einsum("nik,nk,njk,nj->ni", axes, inverses, axes, found[rows, :3])
        bounds[rows] = np.sqrt(found[rows, 3:] * inverses)
        return ways[numbers], bounds.max(axis=1)[numbers]

    def _step(self, degree: int) -> bool:
        """Put the nodes of a degree on their loci, unless they are. Return whether they were."""
        cells, before, size = self._cells, self.offset, reference.size(self._cells.dim, degree)
        self.offset, worst = reference.resized(before, max(size, before.shape[2])), 0.0
        for dim in self._loci.rows:
            change, nodes = np.zeros((cells.count, cells.dim, size)), reference.nodes(dim, degree)
            for _, locus, cell, local in self._groups(dim):
                moves = locus.place(x := self._nodes(dim, cell, local, degree), nodes) - x
                moves *= nodes.all(axis=1)[:, None]
                sizes = lengths(moves).max(axis=1) / self._noise[cell]
                worst, moves = max(worst, sizes.max()), (moves @ cells.frame).swapaxes(1, 2)
                for entity, table in enumerate(_extension(cells.dim, dim, degree)):
                    rows = (local == entity) & (sizes > 1 / 16)
                    change[cell[rows]] += reference.apply(moves[rows], table)
            self.offset[..., :size] += change
        if is_there := not parallel.anywhere(cells.comm, worst > 0.25):
            self.offset = before
        return is_there

    def approach(self) -> None:
        """Raise the degree until the rest is round-off or the degree too high."""
        self._move_vertices()
        for degree in range(2, _HIGHEST[self._cells.dim] + 1, 2):
            # A cubic may pass through the middle of its chord.
            if self._step(degree) and degree > 2:
                break

    def _misfits(self, dim: int, shifts: Array, doubts: dict[int, list[float]]) -> Array:
        """Return the `Locus.misfit` of all entities, or an estimate for the loci in `doubts`.

        It holds after the `shifts` of the cells too.
        """
        degree = reference.degree_of(*self.offset.shape[1:])
        result, samples = np.zeros((*self._loci.rows[dim].shape, 3)), reference.rule(dim, 12)[0]
        for row, locus, cell, local in self._groups(dim, 4096 // 64 ** (dim - 1)):
            modes = reference.from_nodes(self._nodes(dim, cell, local, degree).swapaxes(1, 2), dim)
            found = locus.misfit(patches := Patches(modes, dim, self._ignored[cell]))
            if (unproven := ~(found[:, 1] <= _STEEPEST * self._cells.diameter[cell])).any():
                gaps = locus.distance(patches.at(samples)[unproven]).max(axis=1)
                found[unproven] = np.outer(gaps, [1, 1, 0])
                places = (self._origin + patches.modes[unproven, :, 0]).round(12).tolist()
                doubts[row] = min(*places, doubts.get(row, places[0]))
            result[cell, local] = np.nan_to_num(found) + np.pad(shifts[cell], [(0, 0), (0, 1)])
        return result

    def rest(self) -> tuple[Array, dict[str, str]]:
        """Return bounds on the rest of the map and its slope along each cell's edges, (n, 2).

        With them come the names of the faces for which they are mere estimates, with a place.
        """
        cells, doubts, held = self._cells, dict[int, list[float]](), self._loci.held
        shifts = np.outer(self._meetings()[1].max(axis=1), [1, 2])
        way, slope, turn = np.moveaxis(self._misfits(1, shifts, doubts), 2, 0)
        cones = np.dstack([way, way + slope + 3 * turn * way])
        if cells.dim == 3:
            has_edge = (reference.entities(3, 1) != np.arange(4)[:, None, None]).all(axis=2)
            # A surface's own edges are put on it with its facets.
            is_rim = self._loci.on_curves[:, None] | (self._loci.rows[2] < 0)[..., None]
            rims = (has_edge & is_rim & held[..., None]) @ cones / (1 - _STEEPEST)
            way, slope, turn = np.moveaxis(self._misfits(2, shifts, doubts), 2, 0)
            way = way + rims[..., 0]
            facets = np.dstack([way, way + slope + rims[..., 1] + 3 * turn * way])
            cones = np.hstack([facets, cones * np.abs(1 - 1 * held @ has_edge)[..., None]])
        bounds, spread = shifts + cones.sum(axis=1), lengths(cells.gradients).sum(axis=1) / 2
        for cell in np.flatnonzero(~(bounds[:, 1] * spread <= _STEEPEST))[:1]:
            doubts.setdefault(self._loci.rows[1][cell].max(initial=0), cells.x[cell, 0].tolist())
        found = sorted((x, row) for own in cells.comm.allgather(doubts) for row, x in own.items())
        names, gdim = self._loci.names, cells.mesh.geometry.dim
        places = {names[row]: describe(np.array(x[:gdim])) for x, row in found[::-1]}
        return bounds.clip(max=_STEEPEST / spread[:, None]) if found else bounds, places
