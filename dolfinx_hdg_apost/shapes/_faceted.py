"""Finds the shapes that the facets of a mesh follow. Nothing here communicates."""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._backend import Array
from .._simplex import EPS, reference
from ._fit import Cloud
from ._loci import lengths, unit
from ._shapes import SHAPES, Circle, Cone, Fitted, Shape, Sphere

FLAT = 1e-4
"""Facets that turn by less than this angle are in one plane."""

# Facets of a round surface turn by less than the first angle, which is more than a heptagon's. From
# the second on, which is less than that of twelve sides, they may be meant as a polygon too.
_CORNER, _COARSE = np.radians(55), np.radians(29)
# The facets of one drawn face may be a round one's up to this angle, which is over a pentagon's.
_DRAWN_CORNER = np.radians(73)
# The points that a fit needs beyond the shape's degrees of freedom, by dimension.
_SPARE = {2: 2, 3: 4}
# The search ends after so many seeds have failed in one piece of surface, or in all.
_MOST_FAILURES = 12, 60


class Facets(NamedTuple):
    """Some facets, in the coordinates of a frame."""

    vertices: Array  # Their numbers, (n, dim).
    x: Array  # The vertices, and then any further nodes of the mesh, (n, ·, dim).
    is_curved: Array  # Flags those that the mesh curves.
    curves: Array  # The number of the drawing's curve or surface, or −1 if that is not known.
    noise: float  # The round-off in a position.
    is_side: Array  # Flags those of straight sides, which only tell how an arc ends.


class Patch(NamedTuple):
    """Facets that lie on a shape."""

    fitted: Fitted
    rows: Array
    is_plain: bool  # Whether they can mean nothing else.


def graph_of(pairs: Array, count: int) -> scipy.sparse.csr_array:
    """Return the graph that joins some pairs of nodes."""
    links = np.ones(2 * len(pairs)), tuple(np.vstack([pairs, pairs[:, ::-1]]).T)
    return scipy.sparse.csr_array(links, shape=(count, count))


class Search:
    """The patches among some facets.

    Attributes:
        patches: Those that were found.
    """

    def __init__(self, facets: Facets) -> None:
        self._facets, (count, d) = facets, facets.vertices.shape
        x, self._dim, self.patches = facets.x[:, :d], d, list[Patch]()
        ways = x[:, 1:] - x[:, :1]
        self._normals = unit(
            np.cross(ways[:, 0], ways[:, 1]) if d == 3 else ways[:, 0] @ [[0, 1], [-1, 0]]
        )
        self._size, self._is_free = lengths(ways).max(axis=1), ~facets.is_side
        # The way from each ridge into its facet.
        ends = reference.entities(2, 1) if d == 3 else np.array([[1], [0]])
        inward, along = x - x[:, ends[:, 0]], unit(x[:, ends[:, -1]] - x[:, ends[:, 0]])
        inward = unit(inward - along * (inward * along).sum(axis=2, keepdims=True)).reshape(-1, d)
        ridges = np.sort(facets.vertices[:, ends], axis=2).reshape(count * d, d - 1)
        ridges = np.unique(ridges, axis=0, return_inverse=True)[1]
        at = scipy.sparse.csr_array((np.ones(len(ridges)), (np.arange(len(ridges)), ridges)))
        sides = np.transpose(scipy.sparse.triu(at @ at.T, 1).nonzero())
        self._pairs = sides // d
        self._turns = 2 * np.arcsin((lengths(inward[sides].sum(axis=1)) / 2).clip(max=1))
        is_curved = facets.is_curved[self._pairs].all(axis=1)
        self._is_smooth = self._turns < _CORNER * (1 + is_curved)
        self._is_gentle = self._is_smooth & (self._turns > FLAT)
        self._all, self._failures = graph_of(self._pairs, count), 0
        for number in np.unique(facets.curves[facets.curves >= 0]):
            self._try(np.flatnonzero((facets.curves == number) & self._is_free))
        for rows in self._pieces():
            self._cover(rows)
        if d == 2:
            self._find_fillets()

    def _open(self, flags: Array) -> Array:
        """Flag the pairs among some whose facets are both in no patch."""
        return flags & self._is_free[self._pairs].all(axis=1)

    def _pieces(self) -> Iterator[Array]:
        """Yield the rows of each smooth piece that is not flat."""
        piece = connected_components(
            graph_of(self._pairs[self._open(self._is_smooth)], len(self._size))
        )[1]
        bent = np.append(
            self._pairs[self._open(self._is_gentle)],
            np.flatnonzero(self._facets.is_curved & self._is_free),
        )
        yield from (np.flatnonzero(piece == number) for number in np.unique(piece[bent]))

    def _cover(self, rows: Array) -> None:
        """Find the patches of one piece, as a whole or from seeds."""
        if self._failures >= _MOST_FAILURES[1] or self._try(rows := rows[self._is_free[rows]]):
            return
        is_tried, failures = np.zeros(len(self._size), bool), 0
        # The seeds are scattered, so that they seldom lie at a border.
        for seed in rows[np.argsort(np.sin(1e3 * np.arange(len(rows)) + 1))]:
            if failures >= _MOST_FAILURES[0]:
                break
            if self._is_free[seed] and not is_tried[seed]:
                graph = graph_of(self._pairs[self._open(self._is_smooth)], len(self._size))
                near = breadth_first_order(graph, seed, return_predecessors=False)
                if not any(
                    self._try(near[:count]) for count in ((3, 4, 7), (8, 20))[self._dim - 2]
                ):
                    is_tried[near[: self._dim]], failures = True, failures + 1
        self._failures += failures

    def _points(self, rows: Array) -> Cloud:
        x, normals = self._facets.x[rows], self._normals[rows]
        return Cloud(MPI.COMM_SELF, x.reshape(-1, self._dim), normals.repeat(x.shape[1], axis=0))

    def _spare(self, kind: type[Shape], rows: Array) -> int:
        """Count the points of some facets beyond those that determine a shape."""
        facets = self._facets
        more = facets.is_curved[rows].sum() * (facets.x.shape[1] - self._dim) // (self._dim - 1)
        return len(np.unique(facets.vertices[rows])) + more - sum(kind.freedom.values())

    def _fit(self, kind: type[Shape], rows: Array) -> Fitted | None:
        """Return a shape that holds some facets far more closely than chance would."""
        if not (fitted := kind().fit(self._points(rows), np.zeros(3), np.eye(3, self._dim))):
            return None
        cosines = self._normals[rows] @ self._normals[rows[0]]
        span = (
            np.sqrt(1 - np.square(cosines).min().clip(max=1))
            + 0.1 * self._facets.is_curved[rows[0]]
        )
        return fitted if self._holds(fitted, rows, min(1e-6, 1e-5 * span**3)).all() else None

    def _holds(self, fitted: Fitted, rows: Array, share: float = 1e-6) -> Array:
        """Flag the facets that lie on a shape to a share of its size, and along it."""
        x, size = self._facets.x[rows], self._size[rows]
        allowed = np.minimum(share * np.minimum(fitted.size, 30 * size), 1e-3 * size)
        is_on = np.abs(fitted.distance(x)).max(axis=1) <= allowed + self._facets.noise
        middles = x[:, : self._dim].mean(axis=1) @ np.eye(self._dim, 3)
        outward = unit(fitted.equation(np.eye(3, self._dim)).equation(middles)[1])[:, : self._dim]
        is_along = np.abs((outward * self._normals[rows]).sum(axis=1)) > 0.7
        return is_on & (is_along | (self._facets.curves[rows] >= 0))

    def _grown(self, fitted: Fitted, rows: Array) -> Array:
        """Return the free facets on a shape that some are joined to."""
        flags, front = np.isin(np.arange(len(self._size)), rows), rows
        while len(front):
            front = np.unique(self._all[front].indices)
            front = front[self._is_free[front] & ~flags[front]]
            flags[front := front[self._holds(fitted, front)]] = True
        return np.flatnonzero(flags)

    def _try(self, rows: Array) -> bool:
        """Add the patch that holds some facets. Return whether there is one."""
        for kind in SHAPES[self._dim] if len(rows) else ():
            if self._spare(kind, rows) < _SPARE[self._dim] - 1 or not (
                fitted := self._fit(kind, rows)
            ):
                continue
            grown = rows
            while fitted and len(more := self._grown(fitted, grown)) > len(grown):
                fitted, grown = self._fit(kind, more), more
            # Two circles around one axis lie on a sphere, but flat facets between them are a cone.
            fitted = (kind is Sphere and fitted and self._fit(Cone, grown)) or fitted
            if fitted and self._add(fitted, grown):
                return True
        return False

    def _add(self, fitted: Fitted, rows: Array) -> bool:
        """Add a patch, unless chance or a symmetry may explain it. Return whether it was added."""
        facets, inside = self._facets, np.isin(self._pairs, rows).all(axis=1)
        turns = self._turns[inside & (self._turns > FLAT)]
        is_curved, is_drawn = facets.is_curved[rows].all(), (facets.curves[rows] >= 0).all()
        normals = self._normals[rows] @ np.sqrt([2, 3, 7])[: self._dim]
        ways = len(np.unique(np.abs(normals).round(4))) * (1 + (len(turns) >= len(rows)))
        is_sure = self._spare(fitted.kind, rows) >= _SPARE[self._dim] and (is_curved or ways > 3)
        turn = np.median(turns) if len(turns) else 0.0
        is_one = is_drawn and not np.ptp(facets.curves[rows])
        if not is_curved and (ways < 3 or turn > (_DRAWN_CORNER if is_one else _CORNER)):
            return False
        if not is_sure and (
            is_drawn or (self._dim == 2 and np.ptp(self._size[rows]) > 0.01 * self._size[rows[0]])
        ):
            return False
        is_plain = is_curved or turn < (_CORNER if is_drawn else _COARSE)
        self.patches.append(Patch(fitted, rows, is_sure and is_plain))
        self._is_free[rows] = False
        return True

    def _find_fillets(self) -> None:
        """Add the arcs of two or three equal facets that run smoothly into both neighbours."""
        pairs, turns, size = self._pairs, self._turns, self._size
        is_equal = np.ptp(size[pairs], axis=1) < 1e-6 * size[pairs[:, 0]]
        inner = pairs[
            self._open(self._is_gentle) & is_equal & ~self._facets.is_curved[pairs].any(axis=1)
        ]
        piece = connected_components(graph_of(inner, len(size)))[1]
        for number in np.unique(piece[inner]):
            count = np.isin(pairs, rows := np.flatnonzero(piece == number)).sum(axis=1)
            own, outer = turns[count == 2], turns[(count == 1) & self._is_smooth]
            is_tangent = len(outer) == 2 and np.abs(np.append(own, 2 * outer) - own[0]).max() < 1e-6
            if is_tangent and (fitted := self._fit(Circle, rows)):
                self.patches.append(Patch(fitted, rows, bool(self._facets.curves[rows].min() >= 0)))
                self._is_free[rows] = False

    def left(self) -> tuple[Array, Array]:
        """Return the facets in no patch that bend in a face, and that seem round in none."""
        facets, pairs = self._facets, self._pairs
        is_inside = (facets.curves[pairs] == facets.curves[pairs[:, :1]]).all(axis=1)
        bent = np.append(
            pairs[self._open(self._is_gentle) & is_inside],
            np.flatnonzero(facets.is_curved & self._is_free),
        )
        fine = pairs[
            self._open(self._is_gentle)
            & (self._turns < _COARSE)
            & ~facets.is_curved[pairs].any(axis=1)
        ]
        fine = fine[(facets.curves[fine] < 0).all(axis=1)].ravel()
        is_enough = len(fine) >= 4 * self._dim**2
        return bent, fine if is_enough else fine[:0]


def noise_of(x: Array, reach: float) -> float:
    """Return the round-off in some positions, whose true coordinates have a size."""
    return 16 * EPS * (np.abs(x).max(initial=0) + reach)
