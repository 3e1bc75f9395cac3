"""The wedges around a point in 2D, and the cells that lie in each."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array
from ..._simplex import EPS, dense
from ._place import Place
from ._singularity import SAME

# A vertex is moved onto a ray by at most this angle, and a cell is distorted by at most this share.
_MOST_TURN, _MOST_STRAIN = 0.01, 0.25

# The neighbours at the end of a wedge, besides a Dirichlet facet with the value 0 or 1.
CELL, NATURAL = -1, -2


class Wedge(NamedTuple):
    """Touching cells with one matrix, counterclockwise from one edge to another."""

    start: Array
    end: Array
    matrix: Array
    before: int  # The kind of neighbour beyond `start`, and in `after` beyond `end`.
    after: int

    @property
    def whiten(self) -> Array:
        """W with det W = 1, which makes the matrix a multiple of I and the bisector the x axis."""
        whiten = dense.cholesky(self.matrix / self.weight)[1]
        middle = _angle(whiten @ self.start) + _turn(whiten @ self.start, whiten @ self.end) / 2
        return (
            np.array([[np.cos(middle), np.sin(middle)], [-np.sin(middle), np.cos(middle)]]) @ whiten
        )

    @property
    def weight(self) -> float:
        """The multiple of I that `whiten` leaves of the matrix."""
        return np.linalg.det(self.matrix) ** 0.5

    @property
    def polar(self) -> Array:
        """The logarithm of the length, and the angle, of both edges under W, (2, 2)."""
        edges = np.array([self.start, self.end]) @ self.whiten.T
        return np.array([np.log(np.linalg.norm(edges, axis=1)), _angle(edges)])


def _angle(vectors: Array) -> Array:
    return np.arctan2(vectors[..., 1], vectors[..., 0])


def _turn(one: Array, other: Array) -> float:
    return float((_angle(other) - _angle(one)) % (2 * np.pi))


def fans_of(wedges: list[Wedge]) -> list[list[Wedge]]:
    """Return the runs of wedges that adjoin, with the wedges of one matrix joined."""
    wedges = sorted(wedges, key=lambda wedge: float(_angle(wedge.start)))
    first = next((i for i, wedge in enumerate(wedges) if wedge.before != CELL), 0)
    fans: list[list[Wedge]] = []
    for wedge in wedges[first:] + wedges[:first]:
        if not fans or wedge.before != CELL:
            fans.append([wedge])
            continue
        last = fans[-1][-1]
        is_alike = np.abs(wedge.matrix - last.matrix).max() <= SAME * np.abs(last.matrix).max()
        # The cut of its angle must stay well outside a wedge.
        if is_alike and np.ptp(last.polar[1]) + np.ptp(wedge.polar[1]) < 1.6 * np.pi:
            fans[-1][-1] = last._replace(end=wedge.end, after=wedge.after)
        else:
            fans[-1].append(wedge)
    return fans


def lay_out(wedges: list[Wedge], place: Place, x: Array) -> tuple[Array, ...]:
    """Place the cells in wedges, from the offsets x of their vertices from the point. Collective.

    A vertex that misses a wedge's edge by round-off is moved onto it, unless its cell touches the
    point.

    Returns:
        The wedge of each cell or −1, the flags of the wedge's edges that each vertex is on,
        (n, 3, 2), the vertices' moves, (n, 3, 2), and the Jacobians of that map, (n, 2, 2).
    """
    cells, lengths = place.on.cells, np.linalg.norm(x, axis=2, keepdims=True)
    touches, noise = np.isin(np.arange(cells.count), place.on.cell), 64 * EPS * lengths
    is_free = cells.at_vertices(touches[:, None] + np.zeros(3))[..., None] == 0
    blur = 1e-13 * cells.extent + 8 * EPS * (lengths + np.linalg.norm(place.straight))
    found, on_ray, moves = np.full(cells.count, -1), np.zeros(x.shape, bool), np.zeros(x.shape)
    for index, wedge in enumerate(wedges):
        edges = np.array([wedge.start, wedge.end])
        sizes = np.linalg.norm(edges, axis=1)
        normals = edges[:, ::-1] * [-1, 1] / sizes[:, None]
        # The direction of a short edge is known less well.
        slack = np.minimum(blur * (1 + lengths / sizes), _MOST_TURN * lengths)
        gaps = x @ normals.T
        lies = (np.abs(gaps) <= noise + is_free * slack) & (x @ edges.T >= 0)
        move = -(gaps * (lies & (np.abs(gaps) > noise))) @ normals
        y, half = (x + move) @ wedge.whiten.T, wedge.polar[1, 1]
        middle = _angle(y.mean(axis=1))
        angles = np.where(lengths[..., 0] > 0, _angle(y), middle[:, None])
        holds = ((np.abs(angles) < half) | lies.any(axis=2)).all(axis=1) & (np.abs(middle) < half)
        holds &= np.ptp(angles, axis=1) < np.pi * (1 + np.where(touches, 1e-9, -1e-9))
        # Only the point is on both edges, unless the wedge is as thin as round-off.
        holds &= (lies.all(axis=2) == (lengths[..., 0] == 0)).all(axis=1)
        found[holds], on_ray[holds], moves[holds] = index, lies[holds], move[holds]
    # The map must be continuous.
    counts = cells.at_vertices((found >= 0)[:, None] + np.zeros(3)).clip(1)
    is_torn = np.abs(cells.at_vertices(moves) / counts[..., None] - moves) > noise
    strains = moves.transpose(0, 2, 1) @ cells.gradients
    is_lost = is_torn.any(axis=(1, 2)) | (np.linalg.norm(strains, axis=(1, 2)) > _MOST_STRAIN)
    found[is_lost], strains[is_lost] = -1, 0
    return found, on_ray, moves, np.eye(2) + strains
