"""Pieces and rules for curved cells on which a is a smooth scalar times a constant matrix.

Their `Majorants` take far fewer pieces than the ranges of the entries would.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._backend import Array, collective
from .._simplex import dense, reference
from ..data import Integrand, Pieces, Sampler, values_at
from ._contrast import Contrast, Rules
from ._factors import Factors, of_map
from ._majorants import HIGHEST, Majorants, majorants

# By dimension: the splits that may make a piece mild, and the share by which a square may be
# overestimated.
_MOST_SPLITS, _LOSS = {2: 16, 3: 10}, {2: 0.01, 3: 0.05}
# The error of the rules, as a share of the discretization's.
_SHARE = 0.005


def _contrast(found: Majorants, fit: Array, weight: Array, whiten: Array) -> Contrast:
    """Return the bounds for a rule that takes P and 1/det P as polynomials of two degrees."""
    (highest, inverse), zeros, rows = found.extremes.T, np.zeros(len(fit)), np.arange(len(fit))
    spectra = np.linalg.eigvalsh((turned := whiten @ found.root) @ turned.swapaxes(1, 2))
    low, high = spectra[:, 0] / inverse, spectra[:, -1] * highest
    near, far = found.near[rows, fit] + found.noise, found.far[rows, 2 * fit + weight] + found.noise
    ratio = np.where(near > 0.5, high / low, highest * inverse)
    bend = found.weight[rows, weight] + found.noise
    return Contrast(low, high, ratio, zeros + np.inf, near, far, zeros > 0, zeros, bend, near)


class Cover:
    """Pieces of some curved cells, with their `Majorants`.

    Attributes:
        is_served: Flags the cells that are covered, which have only mild pieces.
    """

    def __init__(self, scalar: Integrand, sample: Sampler) -> None:
        """Take the arguments of `majorants`."""
        on, pieces, parts = scalar.on, Pieces.whole(scalar.on)[~scalar.is_opaque], []
        served = self.is_served = ~scalar.is_opaque
        for level in range(_MOST_SPLITS[on.dim] + 1):
            if not len(pieces):
                break
            found = majorants(scalar, sample, pieces := pieces.split() if level else pieces)
            parts.append((pieces[found.is_mild], found.take(found.is_mild)))
            pieces = pieces[~found.is_mild]
            # Where many pieces stay steep, it is a that varies, and not the map.
            served[np.bincount(pieces.owner, minlength=len(on)) > 8**on.dim] = False
            pieces = pieces[served[pieces.owner]]
        served[pieces.owner] = False
        self._scalar = replace(scalar, on=on[served], choice=scalar.choice[served])
        self._sample, self._parts = sample, []
        number = np.cumsum(served) - 1
        for pieces, found in parts:
            kept = pieces[rows := served[pieces.owner]]
            self._parts.append(
                (replace(kept, of=self._scalar.on, owner=number[kept.owner]), found.take(rows))
            )

    def _divided(
        self, pieces: Pieces, found: Majorants, wanted: Array, depth: int
    ) -> Iterator[tuple]:
        """Yield pieces with their bounds, and the degrees for P and for 1/det P."""
        d = pieces.of.dim
        fit, weight = (wanted < found.near.T).sum(axis=0), (found.weight > _LOSS[d] / 2).sum(axis=1)
        weight = np.maximum(
            weight, (wanted**2 / _SHARE * 4 + 1e-15 < found.far.T).sum(axis=0) - 2 * fit
        )
        is_kept = (2 * fit + weight <= HIGHEST[d]) | (depth == 0)
        if len(rows := np.flatnonzero(~is_kept)):
            children, parent = pieces[rows].split(), np.tile(rows, 2**d)
            finer = majorants(self._scalar, self._sample, children)
            is_kept[parent[~finer.is_mild]] = True
            new = ~is_kept[parent]
            yield from self._divided(children[new], finer.take(new), wanted[parent[new]], depth - 1)
        fit = np.minimum(fit, 2 * HIGHEST[d] // 5)
        weight = np.minimum(weight, HIGHEST[d] - 2 * fit)
        yield pieces[is_kept], found.take(is_kept), fit[is_kept], weight[is_kept]

    def _factors(self, pieces: Pieces, root: Array, whiten: Array, local: Array) -> Factors:
        w, choice = np.ones((len(pieces), len(local))), self._scalar.choice[pieces.owner]
        for index in np.unique(choice):
            if (formula := self._scalar.formulas[index]) and formula.degree:
                both = np.vstack([reference.nodes(pieces.of.dim, 0), local])
                values = values_at(formula, pieces[choice == index].points(both))[..., 0]
                w[choice == index] = values[:, 1:] / values[:, :1]
        return of_map(pieces, local, root, whiten[pieces.owner], w)

    def _batches(
        self, pieces: Pieces, degrees: Array, bounds: Contrast, root: Array, whiten: Array
    ) -> Iterator[tuple]:
        for degree in np.unique(degrees).tolist():
            rows = np.flatnonzero(degrees == degree)
            points = reference.rule(pieces.of.dim, degree)[0]
            for part in dense.batches(len(rows), points.size, 1 << 16):
                some, mine = pieces[rows[part]], (np.take(a, rows[part]) for a in bounds)
                yield (
                    some,
                    degree,
                    Contrast(*mine),
                    partial(self._factors, some, root[rows[part]], whiten),
                )

    def rules(self, p: int, whiten: Array) -> Rules:
        """Return rules for fields of degree p on the covered cells, with these W. Collective."""
        batches: list[tuple] = []
        with collective(self._scalar.on.cells.comm):
            for some, known in self._parts:
                # A solution is no closer to a polynomial than the map is.
                wanted = _SHARE * (known.bend * 2.0**some.level).clip(1e-3, 0.3) ** p + 1e-13
                wanted *= 2.0**some.level  # Few of a cell's pieces are this small.
                for pieces, found, fit, weight in self._divided(
                    some, known, wanted, 4 - some.of.dim
                ):
                    bounds = _contrast(found, fit, weight, whiten[pieces.owner])
                    degrees = 2 * (p + fit) + weight
                    batches += self._batches(pieces, degrees, bounds, found.root, whiten)
        return batches, np.zeros(len(whiten), bool)
