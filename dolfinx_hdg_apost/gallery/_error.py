"""The true error, by rules that follow what is known about the exact solution.

A cell that touches the singular vertex or edge gets a rule graded geometrically towards it.
Any other cell is split until the solution is smooth on the scale of each piece.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from math import ceil

import numpy as np

from .._backend import Array, parallel
from .._simplex import Points, Simplices, dense, reference
from ..data import Pieces
from ..schemes import State

# Degrees beyond the square of the discrete flux that each rule integrates exactly.
_EXTRA_DEGREE = 8
# The largest diameter of a piece, in units of `Exact.scale` at its midpoint.
_WIDEST = 1.2
# The innermost layer of a graded rule holds 2^(−_BITS) of the cell's energy.
_BITS = 24


@dataclass(frozen=True)
class Exact:
    """An exact solution, for a coefficient that is a constant scalar on each cell.

    The functions take coordinates of shape (3, ...).
    """

    gradient: Callable[[Array], Array]  # ∇u, (dim, ...).
    # The length over which ∇u is smooth, (...). It is zero on the singular vertex or edge, which
    # the mesh must hold, and positive elsewhere.
    scale: Callable[[Array], Array]
    exponent: float = 1.0  # The γ of u ~ r^γ there.


@cache
def _graded_rule(singular: tuple[bool, ...], degree: int, layers: int) -> tuple[Array, Array]:
    """Return barycentric points, and weights that sum to 1, graded towards the flagged vertices.

    The simplex is swept by (1 − s) p + s q, with p among the flagged vertices and q among the
    others. Each layer in s is half as thick as the one before.
    """
    flags = np.array(singular)

    def on_face(vertices: Array, exactness: int) -> tuple[Array, Array]:
        corners = np.eye(len(flags))[vertices]
        if len(corners) == 1:
            return corners, np.ones(1)
        points, weights = reference.rule(len(corners) - 1, exactness)
        return points @ corners, weights

    (p, p_weights), (q, q_weights) = on_face(flags, degree), on_face(~flags, degree + 12)
    line, line_weights = reference.rule(1, degree)
    ends = np.append(0, 0.5 ** np.arange(layers, -1, -1))
    s = (np.column_stack([ends[:-1], ends[1:]]) @ line.T).ravel()
    s_weights = np.outer(np.diff(ends), line_weights).ravel()
    s_weights *= (1 - s) ** (flags.sum() - 1) * s ** ((~flags).sum() - 1)
    points = np.multiply.outer(1 - s, p)[:, :, None] + np.multiply.outer(s, q)[:, None]
    weights = np.einsum("s,p,q->spq", s_weights, p_weights, q_weights).ravel()
    return points.reshape(-1, len(flags)), weights / weights.sum()


def _smooth_pieces(on: Simplices, scale: Callable[[Array], Array]) -> Iterator[Pieces]:
    """Yield, level by level, pieces that tile the cells and are small against `scale`."""
    pieces = Pieces.whole(on)
    while len(pieces):
        diameter = on.cells.diameter[on.cell[pieces.owner]] * 0.5**pieces.level
        wide = diameter > _WIDEST * scale(pieces.points(reference.nodes(on.dim, 0)).x)[:, 0]
        yield pieces[~wide]
        pieces = pieces[wide].split()


def energy_error(state: State, exact: Exact) -> float:
    """Return ‖a^(1/2) ∇u − a^(−1/2) τ‖ for the discrete flux τ. Collective."""
    operator, cells = state.operator, state.operator.cells
    a, degree = operator.metric.size, 2 * operator.degrees.reconstruction - 2 + _EXTRA_DEGREE
    gradient = state.polynomial() / np.sqrt(a)[:, None, None]

    def integral(points: Points, weights: Array) -> float:
        cell = points.on.cell
        gap = reference.evaluate(gradient[cell], points.in_simplex)
        gap -= exact.gradient(points.x).swapaxes(0, 1)
        return float((a[cell] * cells.volume[cell]) @ np.square(gap).sum(axis=1) @ weights)

    total = 0.0
    singular = exact.scale(np.moveaxis(cells.x, -1, 0)) == 0
    touching = singular.any(axis=1)
    for flags in np.unique(singular[touching], axis=0):
        on = Simplices(cells, np.flatnonzero((singular == flags).all(axis=1)))
        codimension = cells.dim + 1 - flags.sum()
        layers = ceil(_BITS / (2 * exact.exponent - 2 + codimension))
        local, weights = _graded_rule(tuple(flags), degree, layers)
        for part in dense.batches(len(on), len(weights), 1 << 18):
            total += integral(Points(on[part], local), weights)

    local, weights = reference.rule(cells.dim, degree)
    away = Simplices(cells, np.flatnonzero(~touching))
    for level, pieces in enumerate(_smooth_pieces(away, exact.scale)):
        for part in dense.batches(len(pieces), len(weights), 1 << 15):
            total += integral(pieces[part].points(local), weights * 0.5 ** (cells.dim * level))
    return parallel.total(cells.comm, total) ** 0.5
