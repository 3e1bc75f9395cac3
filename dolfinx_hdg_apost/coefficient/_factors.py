"""The factors of b at points, by which energies become sums of squares."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, kernel
from .._simplex import dense, reference, summed_jacobian
from ..data import Pieces


@kernel
def _transform(matrix: Array, vector: Array, result: Array) -> None:
    for c in range(len(vector)):
        for i in range(vector.shape[1]):
            for j in range(vector.shape[1]):
                entry, component, row = matrix[c, i, j], vector[c, j], result[c, i]
                for q in range(len(row)):
                    row[q] += entry[q] * component[q]


class Factors(NamedTuple):
    """L with LᵀL = b⁻¹, and L⁻ᵀ, each (m, dim, dim, q), or (m, q) for a scalar."""

    of_flux: Array
    of_gradient: Array

    @classmethod
    def of(cls, b: Array) -> "Factors":
        """Return the factors of some values, (m, q, ...)."""
        if b.ndim == 2:
            return cls(1 / (root := np.sqrt(b)), root)
        lower, inverse = dense.cholesky(b)
        return cls(inverse.transpose(0, 2, 3, 1).copy(), lower.transpose(0, 3, 2, 1).copy())

    def times(self, which: int, field: Array) -> Array:
        """Return the first or the second times a field, (m, dim, q)."""
        if self[which].ndim == 2:
            return self[which][:, None] * field
        _transform(self[which], field, result := np.zeros(field.shape))
        return result


@kernel
def _sum_terms(terms: Array, arms: Array, m: Array) -> None:
    """Set M from its polynomials: the plain part, and then each shape's dyads and gap."""
    size = m.shape[1]
    for c in range(len(m)):
        m[c] = terms[c, :size]
        for s in range(arms.shape[1]):
            start = size + s * (size + 1)
            stretch = 1 / np.sqrt(1 - terms[c, start + size])
            for e in range(size):
                row, dyad, arm = m[c, e], terms[c, start + e], arms[c, s, e]
                for q in range(len(row)):
                    row[q] += (stretch[q] - 1) * arm + stretch[q] ** 3 * dyad[q]


@kernel
def _normalize(m: Array, scale: Array, g: Array) -> None:
    """Divide M, (n, dim, dim, q), by √(scale det M), and set its inverse transpose."""
    d, count = m.shape[2:]
    for c in range(len(m)):
        for i in range(d):
            for j in range(d):
                row, r, t, u, v = g[c, i, j], (i + 1) % d, (i + 2) % d, (j + 1) % d, (j + 2) % d
                ru, tv, rv, tu = m[c, r, u], m[c, t, v], m[c, r, v], m[c, t, u]
                sign = 1.0 if i == j else -1.0
                for q in range(count):
                    row[q] = sign * ru[q] if d == 2 else ru[q] * tv[q] - rv[q] * tu[q]
        determinant = m[c, 0, 0] * g[c, 0, 0]
        for j in range(1, d):
            determinant += m[c, 0, j] * g[c, 0, j]
        down = 1 / np.sqrt(scale[c] * determinant)
        up = scale[c] * down
        for i in range(d):
            for j in range(d):
                one, other = m[c, i, j], g[c, i, j]
                for q in range(count):
                    one[q] *= down[q]
                    other[q] *= up[q]


def of_map(pieces: Pieces, local: Array, root: Array, whiten: Array, w: Array) -> Factors:
    """Return the factors on curved cells, where a is a scalar times a constant matrix.

    Args:
        pieces: The pieces on which the points lie.
        local: The points on each.
        root: The Cholesky factor of what stands for a at each centroid.
        whiten: The W of each one's cell.
        w: The scalar at the points, over its value at the centroid.
    """
    cells, cell, (n, d, _) = pieces.of.cells, pieces.of.cell[pieces.owner], root.shape
    assert cells.curving is not None
    bends, gradients = cells.curving.on(cell), cells.gradients[cell]
    shapes = cells.kinds[cell].max() // 2
    bends = bends._replace(arms=bends.arms[:, :shapes], gaps=bends.gaps[:, :shapes])
    nodes = np.vstack([reference.nodes(d, 0), reference.nodes(d, bends.slope_degree)])
    plain, arms, dyads, gaps = found = bends.terms(pieces.points(nodes).in_cell, gradients)
    left = dense.invert(summed_jacobian(*found)[:, 0] @ root)[0][:, None]
    right, volume = dense.invert(whiten)[0][:, None], dense.invert(whiten @ root)[1]
    columns = [(left @ plain @ right).reshape(n, len(nodes), -1)]
    for slot in range(shapes):
        columns += [(left @ dyads[:, slot] @ right).reshape(n, len(nodes), -1)]
        columns += [gaps[:, slot, :, None]]
    spread = reference.evaluate(reference.interpolator(d, bends.slope_degree), local)
    terms = reference.apply(np.concatenate(columns, axis=2)[:, 1:].swapaxes(1, 2), spread)
    arms = (left @ arms[:, :, 0] @ right).reshape(n, shapes, d * d)
    result = Factors(*np.empty((2, n, d, d, len(local))))
    _sum_terms(terms, arms, result.of_flux.reshape(n, d * d, -1))
    _normalize(result.of_flux, w * volume[:, None], result.of_gradient)
    return result
