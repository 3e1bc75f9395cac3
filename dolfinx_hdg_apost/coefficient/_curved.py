"""Curved cells on which a is a smooth scalar times a constant matrix.

Their `Majorants` take far fewer pieces than the ranges of the entries would. Each integral gets the
least rule whose error is small beside the fields' own. docs/geometry.md derives that error.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import EPS, dense, jacobi, reference
from ..data import Integrand, Pieces, Sampler, values_at
from ._groups import Distances, VaryingCells
from ._majorants import HIGHEST, Majorants, majorants
from ._products import Pair
from ._slopes import Slopes

# By dimension: the splits that may make a piece mild, and those that may make its series shorter.
_MOST_SPLITS, _FURTHER_SPLITS = {2: 16, 3: 10}, {2: 3, 3: 2}
# By dimension: a series is short if the first degree leaves less than the second number.
_SHORT = {2: (12, 1e-8), 3: (12, 2e-3)}
# By dimension, the error of a rule as a share of the product of two distances.
_LOSS = {2: 0.003, 3: 0.04}
# No distance is sought to below this share of the map's own from polynomials.
_FLOOR = 0.003
# So many pieces are bounded at a time.
_BATCH = 1024


class Cover:
    """Pieces of some curved cells, with their `Majorants`.

    Attributes:
        is_served: Flags the cells that are covered, which have only mild pieces.
        scalar: The scalar in a, on those cells.
        parts: Their pieces with the bounds, in batches.
    """

    def __init__(self, scalar: Integrand, sample: Sampler) -> None:
        """Take the arguments of `majorants`."""
        on, pieces, parts = scalar.on, Pieces.whole(scalar.on)[~scalar.is_opaque], []
        served = self.is_served = ~scalar.is_opaque
        kinds, (degree, short) = on.cells.kinds[on.cell] // 2, _SHORT[on.dim]
        for level in range(_MOST_SPLITS[on.dim] + 1):
            if not len(pieces):
                break
            pieces = pieces.split() if level else pieces
            is_kept, is_mild = np.zeros((2, len(pieces)), bool)
            for kind in np.unique(kinds[pieces.owner]):
                alike = np.flatnonzero(kinds[pieces.owner] == kind)
                for rows in (alike[part] for part in dense.batches(len(alike), 1, _BATCH)):
                    found = majorants(scalar, sample, pieces[rows])
                    is_short = (found.tails[..., degree] < short).all(axis=1)
                    kept = found.is_mild & (is_short | (level >= _FURTHER_SPLITS[on.dim]))
                    parts.append((pieces[rows[kept]], found.take(kept)))
                    is_kept[rows], is_mild[rows] = kept, found.is_mild
            # Where many pieces stay steep, it is a that varies, and not the map.
            served[np.bincount(pieces.owner[~is_mild], minlength=len(on)) > 8**on.dim] = False
            pieces = pieces[~is_kept & served[pieces.owner]]
        served[pieces.owner] = False
        self.scalar = replace(scalar, on=on[served], choice=scalar.choice[served])
        number, self.parts = np.cumsum(served) - 1, list[tuple[Pieces, Majorants]]()
        for pieces, found in parts:
            if len(kept := pieces[rows := served[pieces.owner]]):
                kept = replace(kept, of=self.scalar.on, owner=number[kept.owner])
                self.parts.append((kept, found.take(rows)))

    def values(self, pieces: Pieces, rows: Array, local: Array) -> Array:
        """Return the scalar at points of some of the pieces, over its value at the centroid."""
        w, choice = np.ones((len(rows), len(local))), self.scalar.choice[pieces.owner[rows]]
        for index, formula in enumerate(self.scalar.formulas):
            if formula and formula.degree and (mine := choice == index).any():
                both = np.vstack([reference.nodes(pieces.of.dim, 0), local])
                values = values_at(formula, pieces[rows[mine]].points(both))[..., 0]
                w[mine] = values[:, 1:] / values[:, :1]
        return w


@cache
def _rule(dim: int, degree: int, p: int) -> tuple[Array, Array, Array]:
    """Return the points and weights of a collapsed rule, and the basis of degree p there."""
    points, weights = (array.high for array in jacobi.rule(dim, degree))
    return points, weights, np.ascontiguousarray(reference.basis(p, points).T)


class _Batch:
    """Two pairs on some pieces, in the pieces' own axes.

    Their *integrals* are those of `Slopes.means`, (m, 4).
    """

    def __init__(
        self, cover: Cover, part: int, whiten: Array, fields: Array, is_set: Array
    ) -> None:
        """Take the `fields` that are not zero, (n, ·, dim, modes), among σ, v, σ' and v'."""
        (pieces, self._found), self._cover, self._is_set = cover.parts[part], cover, is_set
        m, d, p = len(pieces), pieces.of.dim, reference.degree_of(*fields.shape[2:])
        turn, self.pieces, self._p = whiten[pieces.owner] @ self._found.root, pieces, p
        maps = np.stack([dense.invert(turn)[0], turn.swapaxes(1, 2)] * 2, axis=1)[:, is_set]
        modes = maps @ pieces.restrict(fields[pieces.owner])
        self._modes = modes.reshape(m, -1, modes.shape[3])
        self._density = np.ones((m, d + 1))
        if (weights := pieces.of.cells.weights) is not None:
            at_vertices = weights[pieces.of.cell[pieces.owner]]
            self._density = np.einsum("nij,nj->ni", pieces.corners, at_vertices)
        self._density *= (pieces.share * pieces.of.measure[pieces.owner])[:, None]
        # The norm of each field's terms of each degree, by the pair and the side.
        squares, starts = np.zeros((m, 4, p + 1)), [0, *(reference.size(d, k) for k in range(p))]
        squares[:, is_set] = np.add.reduceat(np.square(modes).sum(axis=2), starts, axis=2)
        squares = squares.reshape(m, 2, 2, -1) * self._density.max(axis=1)[:, None, None, None]
        self._sizes = np.sqrt(squares)
        self._norms = np.sqrt(squares.sum(axis=3) * self._found.extremes[:, None]).sum(axis=2)
        self._degrees = np.arange(2 * p + 1, max(HIGHEST[d], 2 * p + 12) + 2, 2)
        self._values = self._integrate(np.arange(m), self._degrees[0])

    def _integrate(self, rows: Array, degree: int) -> Array:
        """Return the integrals on some pieces, by a rule."""
        d, (terms, arms) = self.pieces.of.dim, self._found[-2:]
        points, weights, table = _rule(
            d, degree, max(self._p, reference.degree_of(d, terms.shape[2]))
        )
        result = np.empty((len(rows), 4))
        for part in dense.batches(len(rows), len(points), 1 << 12):
            some = rows[part]
            w, density = (
                self._cover.values(self.pieces, some, points),
                self._density[some] @ points.T,
            )
            slopes = Slopes(terms[some], arms[some])
            result[part] = slopes.means(
                table, density * weights, w, self._modes[some], self._is_set
            )
        return result

    def _errors(self, first: int, second: int) -> Array:
        """Return each rule's error in σ·b⁻¹σ' and v·b v' together, for two pairs, (m, rules)."""
        (m, *_, count), tails = self._sizes.shape, self._found.tails
        sums, cells = np.zeros((m, 2, 2 * count - 1)), self.pieces.of.cells
        for k in range(count):
            sums[..., k : k + count] += self._sizes[:, first, :, k, None] * self._sizes[:, second]
        left = self._degrees - np.arange(2 * count - 1)[:, None] - (cells.weights is not None)
        tails = tails[..., np.minimum(left, tails.shape[2] - 1)]
        return 2 * cells.dim * np.einsum("nsk,nskr->nr", sums, tails)

    @property
    def distances(self) -> Array:
        """The two norms of r by the rules so far, (m, 2)."""
        return np.sqrt(self._values[:, :2])

    def finish(self, wanted: Sequence[tuple[int, int]], typical: Array) -> tuple[Array, Array]:
        """Return the integrals, and the errors for the `wanted` products of pairs, (m, ·).

        An error may be a share of the product of the piece's two distances, or of `typical` ones.
        """
        found, rows, (first, second) = (
            self._found,
            np.arange(len(self.pieces)),
            np.transpose(wanted),
        )
        errors = np.stack([self._errors(*pairs) for pairs in wanted], axis=1)
        bend = (found.bend * 2.0**self.pieces.level).clip(1e-3, 0.3)[:, None]
        floor = (_FLOOR * bend**self._p + 1e-14) * self._norms
        usual = np.sqrt(_LOSS[self.pieces.of.dim]) * dense.hypot(self.distances, typical)
        allowed = dense.hypot(usual, floor)
        is_short = errors > (allowed[:, first] * allowed[:, second])[..., None]
        choice = is_short.any(axis=1)[:, :-1].sum(axis=1)
        for index in np.unique(choice[choice > 0]):
            some = np.flatnonzero(choice == index)
            self._values[some] = self._integrate(some, int(self._degrees[index]))
        drift, sizes = found.noise[:, None] * self._norms, self.distances
        noise = drift[:, first] * (sizes + drift)[:, second] + sizes[:, first] * drift[:, second]
        # The product of two pairs comes with v·b v', whose sum over a cell's pieces is rounded too.
        share = (first != second) * 2 * (found.noise + EPS / self.pieces.share)[:, None]
        noise += share * self._norms[:, first] * self._norms[:, second]
        return self._values, errors[rows, :, choice] + noise


class CurvedCells(VaryingCells):
    """The cells of a `Cover`."""

    def __init__(
        self, flags: Array, cover: Cover, sample: Sampler, degrees: tuple[int, int]
    ) -> None:
        super().__init__(cover.scalar.on.cells, flags, sample, degrees)
        self._cover, self._kappas = cover, np.zeros((len(self.on), 2))
        self._counts = np.zeros(len(self.on))
        for pieces, found in cover.parts:
            turn = self._whiten[pieces.owner] @ found.root
            spectra = np.linalg.eigvalsh(turn @ turn.swapaxes(1, 2))[:, [0, -1]]
            np.maximum.at(self._kappas, pieces.owner, found.extremes * spectra ** [-1, 1])
            np.add.at(self._counts, pieces.owner, 1)

    def _integrate(
        self, pairs: Sequence[Pair], wanted: list[tuple[int, int]], least: float = 0
    ) -> tuple[Array, Array]:
        """Return what `_Batch.finish` does, for each cell, (4, n) and (·, n)."""
        comm, parts, batches = self.on.cells.comm, range(len(self._cover.parts)), list[_Batch]()
        given = enumerate(field for pair in pairs for field in pair)
        fields = {i: field for i, field in given if field is not None and field.any()}
        values, errors = np.zeros((len(self.on), 4)), np.zeros((len(self.on), len(wanted)))
        with collective(comm):
            if fields:
                both = np.stack(list(fields.values()), axis=1), np.isin(range(4), list(fields))
                batches = [_Batch(self._cover, part, self._whiten, *both) for part in parts]
        squares = sum((np.square(batch.distances).sum(axis=0) for batch in batches), np.zeros(2))
        sums = parallel.reduced(comm, np.append(squares, self._counts.sum()))
        with collective(comm):
            for batch in batches:
                found = batch.finish(wanted, np.sqrt((sums[:2] + least**2) / sums[2]))
                np.add.at(values, batch.pieces.owner, found[0])
                np.add.at(errors, batch.pieces.owner, found[1])
        return values.T, errors.T

    def _norms(self, pairs: list[Pair], p: int, least: float) -> Distances:
        (values, errors), none = self._integrate(pairs, [(0, 0), (1, 1)], least), self._counts < 0
        (flux, potential), (softer, stiffer) = np.sqrt(values[:2] + errors), self._kappas.T
        return Distances(flux, potential, softer, stiffer, none, none)

    def products(self, one: tuple[Array, Array], two: tuple[Array, Array]) -> tuple[Array, Array]:
        (*_, gap, energy), (error,) = self._integrate([one, two], [(0, 1)])
        return gap / 2 - energy, error / 2
