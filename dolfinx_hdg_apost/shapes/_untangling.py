"""Curves interior edges, where bending the facets alone would fold a cell or nearly so.

Any continuous displacement that vanishes on the model's facets maps onto the same domain, so
nothing here bears on whether a bound holds. The energy is that of Garanzha and Kaporin: the mean
ratio of each cell's Jacobian, with a determinant that is kept positive until the true one is.
"""

from contextlib import closing

from petsc4py import PETSc

import numpy as np

from .._backend import Array, Scope, parallel
from .._simplex import Bends, Cells, Numbering, dense, lagrange_layout, reference

# A cell is poor if its least determinant is below this share of the largest.
_POOR = 0.25
# How much dearer it is to bend a cell than to stretch it.
_STIFFNESS = 20
_MOST_ROUNDS, _MOST_ITERATIONS = 12, 60


def _evenness(jacobian: Array) -> Array:
    determinant = dense.invert(jacobian)[1]
    return determinant.min(axis=1) / np.abs(determinant).max(axis=1)


class _Patch:
    """The cells around some free nodes of degree 2. All methods are collective."""

    def __init__(self, cells: Cells, bends: Bends, numbering: Numbering, free: Array) -> None:
        d, self._comm, self._numbering = cells.dim, cells.comm, numbering
        self._rows = rows = np.flatnonzero(free[numbering.index].any(axis=1))
        self._index, self._unknowns = numbering.index[rows], np.flatnonzero(free & numbering.owned)
        sizes = numbering.assemble(cells.diameter[:, None] + 0 * numbering.index)
        counts = numbering.assemble(np.ones(numbering.index.shape)).clip(1)
        self._scale = (sizes / counts)[self._unknowns, None]
        # Jacobians are taken from the regular simplex, at about the cell's size.
        points = reference.nodes(d, 3)
        regular = np.linalg.cholesky(np.linalg.inv(np.eye(d) + 1) * 2)
        turn = np.where(cells.leads[rows, 0], 1, -1) / cells.diameter[rows]
        self._sign, size = np.sign(turn)[:, None], np.abs(turn)[:, None, None, None]
        self._start = (
            bends.take(rows).jacobian(points, cells.gradients[rows])
            @ cells.jacobian[rows, None]
            @ regular
            * size
        )
        slopes = reference.evaluate(reference.lagrange_gradients(d, 2), points)
        self._slopes, self._size = np.einsum("kaq,kj->aqj", slopes, regular), size
        self.count = d * len(self._unknowns)

    def displacement(self, x: Array) -> Array:
        """Return the displacement at all nodes, for the owned unknowns."""
        values = np.zeros((self._numbering.size, self._slopes.shape[2]))
        values[self._unknowns] = x.reshape(-1, values.shape[1]) * self._scale
        return self._numbering.share(values)

    def jacobians(self, x: Array) -> Array:
        """Return the Jacobians of the cells at their sample points."""
        moves = self.displacement(x)[self._index]
        return self._start + np.tensordot(moves, self._slopes, (1, 0)).swapaxes(1, 2) * self._size

    def determinants(self, x: Array) -> Array:
        """Return the least of each cell, which is positive unless it is tangled."""
        return (dense.invert(self.jacobians(x))[1] * self._sign).min(axis=1)

    def energy(self, x: Array, floor: float) -> tuple[float, Array]:
        """Return the energy and its gradient, for a determinant that stays above about `floor`."""
        d, (inverse, signed) = self._slopes.shape[2], dense.invert(m := self.jacobians(x))
        bent, root = m - m.mean(axis=1, keepdims=True), np.hypot(signed, floor)
        size = np.einsum("nqij,nqij->nq", m, m)
        size += _STIFFNESS * np.einsum("nqij,nqij->nq", bent, bent)
        determinant = signed * self._sign
        positive = (
            np.where(determinant > 0, root + determinant, floor**2 / (root + np.abs(signed))) / 2
        )
        scale = positive[..., None, None] ** (-2 / d)
        density, bent = size * scale[..., 0, 0], bent * scale
        slope = 2 * (m * scale + _STIFFNESS * (bent - bent.mean(axis=1, keepdims=True)))
        slope -= (
            np.nan_to_num(inverse).swapaxes(2, 3)
            * (2 / d * density * determinant / root)[..., None, None]
        )
        forces = np.tensordot(slope * self._size, self._slopes, ((1, 3), (1, 2)))
        total = parallel.total(self._comm, density)
        gradient = self._numbering.assemble(forces.swapaxes(1, 2), self._index)[self._unknowns]
        return np.log(total), (gradient * self._scale).ravel() / total

    def relax(self, x: Array, floor: float) -> Array:
        """Return unknowns of a lower energy."""

        def evaluate(_: PETSc.TAO, point: PETSc.Vec, gradient: PETSc.Vec) -> float:
            value, gradient.array_w[:] = self.energy(point.array_r, floor)
            return value

        with closing(Scope(self._comm)) as scope:
            point = scope.own(PETSc.Vec().createMPI((self.count, PETSc.DETERMINE), comm=self._comm))
            point.array_w[:], solver = x, scope.own(PETSc.TAO().create(self._comm))
            solver.setType("lmvm")
            solver.setObjectiveGradient(evaluate)
            solver.setMaximumIterations(_MOST_ITERATIONS)
            solver.setTolerances(1e-7, 0, 0)
            solver.solve(point)
            return point.array_r.copy()


def untangled(cells: Cells, bends: Bends, held: Array) -> Bends:
    """Return a better displacement, which is the same on the `held` facets. Collective."""
    d, rows = cells.dim, np.flatnonzero(~(bends.steepness(cells.gradients) < 0.3))
    evenness = _evenness(bends.take(rows).jacobian(reference.nodes(d, 3), cells.gradients[rows]))
    if not parallel.anywhere(cells.comm, evenness < _POOR):
        return bends
    numbering = Numbering(cells, lagrange_layout(d, 2))

    def touched(flags: Array) -> Array:
        return numbering.assemble(1.0 * flags + 0 * numbering.index) > 0

    near = touched(np.isin(np.arange(cells.count), rows[evenness < _POOR])[:, None])
    free = touched(near[numbering.index].any(axis=1, keepdims=True))
    patch = _Patch(cells, bends, numbering, free & ~touched(held @ (reference.nodes(d, 2) == 0).T))
    x = np.zeros(patch.count)
    for _ in range(_MOST_ROUNDS):
        worst = parallel.largest(cells.comm, -patch.determinants(x))
        x = patch.relax(x, 1e-9 + 0.3 * worst)
        if not worst:
            break
    size = max(bends.offset.shape[2], reference.size(d, 2))
    moves = reference.from_nodes(patch.displacement(x)[numbering.index].swapaxes(1, 2), d)
    return bends._replace(
        offset=reference.resized(bends.offset, size) + reference.resized(moves, size)
    )
