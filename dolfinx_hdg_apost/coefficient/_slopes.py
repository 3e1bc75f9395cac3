"""The Jacobian of curved cells on their pieces, and energies with it at points.

With r = σ − b v, the integrand r·b⁻¹r is |P σ − w C v|²/(w det P).
"""

from typing import NamedTuple

import numpy as np

from .._backend import Array, constant, kernel
from .._simplex import EPS, dense, reference, summed_jacobian
from ..data import Pieces


@kernel
def _add_shapes(terms: Array, arms: Array) -> None:
    """Turn the plain part of the terms into P."""
    size = arms.shape[2]
    for c in range(len(terms)):
        for s in range(arms.shape[1]):
            start = size + s * (size + 1)
            stretch = terms[c, start + size]
            for q in range(len(stretch)):
                stretch[q] = 1 / np.sqrt(1 - stretch[q])
            for e in range(size):
                row, dyad, arm = terms[c, e], terms[c, start + e], arms[c, s, e]
                for q in range(len(row)):
                    row[q] += (stretch[q] - 1) * arm + stretch[q] ** 3 * dyad[q]


@kernel
def _vector(size: tuple, values: Array, row: int, q: int) -> tuple[float, float, float]:
    """Return the vector at a point that begins in a row, with three components."""
    return values[row, q], values[row + 1, q], values[row + 2, q] if len(size) == 3 else 0.0


@kernel
def _dot(a: tuple, b: tuple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _cross(a: tuple, b: tuple) -> tuple[float, float, float]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _times(rows: tuple, v: tuple, scale: float) -> tuple[float, float, float]:
    return scale * _dot(rows[0], v), scale * _dot(rows[1], v), scale * _dot(rows[2], v)


@kernel
def _sums(
    size: tuple, p: Array, w: Array, weights: Array, fields: Array, rows: tuple, result: Array
) -> None:
    d, (first, second, third, fourth) = len(size), rows
    for c in range(len(p)):
        m, f, own, other, mixed, energy = p[c], fields[c], 0.0, 0.0, 0.0, 0.0
        for q in range(m.shape[1]):
            x, y = _vector(size, m, 0, q), _vector(size, m, d, q)
            z = _vector(size, m, 6, q) if d == 3 else (0.0, 0.0, 1.0)
            cofactor = _cross(y, z), _cross(z, x), _cross(x, y)
            share = weights[c, q] / (w[c, q] * _dot(x, cofactor[0]))
            s = _times((x, y, z), _vector(size, f, first, q), 1.0)
            u = _times(cofactor, _vector(size, f, second, q), w[c, q])
            t = _times((x, y, z), _vector(size, f, third, q), 1.0)
            v = _times(cofactor, _vector(size, f, fourth, q), w[c, q])
            s, t = (s[0] - u[0], s[1] - u[1], s[2] - u[2]), (t[0] - v[0], t[1] - v[1], t[2] - v[2])
            own += share * _dot(s, s)
            other += share * _dot(t, t)
            mixed += share * _dot(s, t)
            energy += share * _dot(u, v)
        result[c, 0], result[c, 1], result[c, 2], result[c, 3] = own, other, mixed, energy


class Slopes(NamedTuple):
    """P = ∇F on some pieces, in axes in which it is the identity at the centroid."""

    terms: Array  # The modes of the plain part, and then of each shape's dyads and gap, (m, ·, ·).
    arms: Array  # The gradient of each shape's arm, (m, shapes, dim, dim).

    def means(self, table: Array, weights: Array, w: Array, fields: Array, is_set: Array) -> Array:
        """Return r·b⁻¹r, r'·b⁻¹r', r·b⁻¹r' and v·b v' by a rule, (m, 4).

        Args:
            table: The basis at the rule's points, (modes, q).
            weights: Its weights on each piece, (m, q).
            w: The scalar in b there.
            fields: The modes of those among σ, v, σ' and v' that are not zero, (m, ·, modes).
            is_set: Flags those among the four.
        """
        (m, shapes, d, _), count = self.arms.shape, fields.shape[1]
        p = reference.apply(self.terms, table[: self.terms.shape[2]])
        _add_shapes(p, np.ascontiguousarray(self.arms).reshape(m, shapes, d * d))
        values = np.empty((m, count + d * (not is_set.all()), table.shape[1]))
        values[:, :count], values[:, count:] = reference.apply(fields, table[: fields.shape[2]]), 0
        rows = np.where(is_set, d * (np.cumsum(is_set) - 1), count)
        _sums(constant(d), p, w, weights, values, tuple(rows.tolist()), result := np.empty((m, 4)))
        return result


def slopes_of(pieces: Pieces, root: Array, whiten: Array) -> tuple[Slopes, Array, Array]:
    """Return P, its round-off and its rest, from a's factor at each centroid and its inverse."""
    cells, cell, (n, d, _) = pieces.of.cells, pieces.of.cell[pieces.owner], root.shape
    assert cells.curving is not None
    bends, shapes = cells.curving.on(cell), cells.kinds[cell].max() // 2
    bends = bends._replace(arms=bends.arms[:, :shapes], gaps=bends.gaps[:, :shapes])
    nodes = np.vstack([reference.nodes(d, 0), reference.nodes(d, bends.slope_degree)])
    plain, arms, dyads, gaps = bends.terms(pieces.points(nodes).in_cell, cells.gradients[cell])
    centre = summed_jacobian(plain[:, :1], arms[:, :, :1], dyads[:, :, :1], gaps[..., :1])[:, 0]
    left, right = (whiten @ dense.invert(centre)[0])[:, None], root[:, None]
    columns = [(left @ plain @ right).reshape(n, len(nodes), -1)]
    for slot in range(shapes):
        columns += [(left @ dyads[:, slot] @ right).reshape(n, len(nodes), -1)]
        columns += [gaps[:, slot, :, None]]
    terms = reference.from_nodes(np.concatenate(columns, axis=2)[:, 1:].swapaxes(1, 2), d)
    noise = 16 * EPS * dense.norms(left) * dense.norms(centre) * dense.norms(right)
    rest = cells.rest(cell)[1]
    if rest.any():
        rest *= np.linalg.norm([left[:, 0], root], 2, axis=(2, 3)).prod(axis=0)
    return Slopes(terms, left @ arms[:, :, 0] @ right), noise, rest
