"""Divides pieces until a function is close to a polynomial on each, or a cap is reached."""

from dataclasses import replace

import numpy as np

from ..._backend import Array, collective, parallel
from ..._simplex import dense, reference
from .._ranges import Restriction
from ._edges import Crossings
from ._integrand import Integrand
from ._piece_bounds import PieceBounds, Rule, bound_pieces
from ._pieces import Pieces
from ._steering import Measure, Sizes, Tolerance, gain
from ._verdict import BLURRED, evidence, unresolved

# The cap on the work: the pieces that all ranks may add, besides one for each simplex, by their
# dimension; the points of their rules; the nodes of their graphs; and the rounds.
_MOST_PIECES = {1: 20_000, 2: 100_000, 3: 40_000}
_MOST_POINTS, _MOST_NODES, _MOST_ROUNDS = 8e6, 1e7, 200
# Pieces cost less than cells, so beyond so many simplices the cap grows with them, up to a factor.
_SMALL, _MOST_GROWTH = 5000, 8
# How many pieces a cut on both sides of an interface adds to one.
_SLICES = {1: 2, 2: 4, 3: 11}
# A round costs about as much for one piece as for so many.
_FEW = 512
# The shares of the worst error down to which pieces may be divided in one round.
_FACTORS = np.concatenate([np.geomspace(0.9, 1e-2, 20), np.geomspace(3e-3, 1e-9, 14)])
# An infinite range is followed for so many splits whatever its error is. If samples show a
# singularity too, they take over after fewer, by dimension.
_FOLLOWED, _RANGED = 24, {1: 12, 2: 6, 3: 4}
# Across so many edges of a table, splits are of no use if a part that crosses the second number
# still has this share of the error.
_MANY, _PROBED, _STALLED = 3, 16, 0.2


class Subdivision:
    """The pieces of an integrand's simplices. All methods are collective.

    Attributes:
        served: The simplices that stay whole, by the cheapest rule that serves them.
        found: The other pieces.
        rule: The rule for those pieces.
    """

    def __init__(
        self,
        integrand: Integrand,
        pieces: Pieces,
        rules: list[Rule],
        tolerance: Tolerance,
        measure: Measure,
    ) -> None:
        """Bound the first pieces."""
        on, comm = integrand.on, integrand.on.cells.comm
        self._integrand, self._comm, self._dim, self.rule = integrand, comm, on.dim, rules[-1]
        self._tolerance, self._measure = tolerance, measure
        points = len(reference.rule(on.dim, self.rule.degree)[1]) * integrand.width**0.5
        count, nodes = comm.allreduce(len(on)), parallel.largest(comm, integrand.nodes + 1)
        growth = min(max(count / _SMALL, 1), _MOST_GROWTH)
        self._most = growth * min(_MOST_PIECES[on.dim], _MOST_NODES / nodes)
        self._left = min(self._most, growth * _MOST_POINTS / points) + count
        self._start = np.zeros(len(on), np.int64)
        self._start[pieces.owner] = pieces.level
        with collective(comm):
            surveys = bound_pieces(integrand, pieces, rules)
            measured = list(map(measure, surveys))
        found, sizes = surveys[-1], measured[-1]
        self._seen = [evidence(found, sizes)]
        tolerance.update(*(values := self._values(found, sizes)))

        self.served: list[tuple[PieceBounds, Rule]] = []
        plain = ~(found.sampled | sizes.rough | sizes.coarse) & (found.subject < 0)
        rest, near = np.ones(len(found), bool), tolerance.near / 2 / tolerance.strictness(found)
        for trial, errors, rule in zip(surveys, measured, rules, strict=True):
            suffices = (errors.near <= near) & (errors.far <= tolerance.far / 2)
            self.served.append((trial[dense.select(rest & plain & suffices)], rule))
            rest &= ~(plain & suffices)
        self._aside = [array[~rest] for array in values]
        self.found, self._sizes = found[rest], Sizes(*(array[rest] for array in sizes))
        self._is_left = np.zeros(len(self.found), bool)  # Where no affordable division helps.

    def _values(self, found: PieceBounds, sizes: Sizes) -> tuple[Array, Array, Array, Array]:
        """Return the arguments of `Tolerance.update`. It does not communicate."""
        return found.pieces.owner, self._tolerance.weights(found), sizes.value, sizes.slope

    @property
    def _doubtful(self) -> Array:
        """The pieces that may hold a singularity."""
        return self.found.sampled & (self._sizes.rough | ~self.found.pieces.blind)

    @property
    def _slices(self) -> Array:
        return (gain(self.found) < 1) * _SLICES[self._dim]

    def _urgent(self, is_divisible: Array, edges: Crossings) -> Array:
        """Return the pieces to divide whatever their errors are, as far as those are few."""
        found, pieces, children = self.found, self.found.pieces, 2**self._dim
        doubtful = self._doubtful & (pieces.level < _FOLLOWED)
        at_points = np.bincount(pieces.owner, doubtful)[pieces.owner] <= 4 * children
        ranged, rough, left = doubtful & ~pieces.blind, self._sizes.rough, self._left
        is_flat = (found.thickness == 0) & (found.sampled | (found.low < found.high).any(axis=1))
        is_flat &= found.sampled | edges.is_urgent
        kinds = [
            (is_flat, left / 2),
            (doubtful & at_points & pieces.blind, left / 8),
            (ranged & rough, min(_FEW, left)),
            (ranged & ~rough, left / 16),
            (self._sizes.coarse & (pieces.level < 6), left / 8),
        ]
        flags, limits = map(np.array, zip(*kinds, strict=True))
        costs = np.where(is_flat, edges.cost, 0).clip(children)
        return (
            flags[parallel.reduced(self._comm, (flags & is_divisible) @ costs) <= limits].any(
                axis=0
            )
            & is_divisible
        )

    def _worst(self, score: Array, is_divisible: Array, spent: float) -> Array:
        """Return the pieces within a factor of the worst, as many as the cap allows."""
        score, stuck = score * is_divisible, parallel.total(self._comm, score[~is_divisible])
        if parallel.total(self._comm, score) <= max(1, stuck):
            return score < 0
        limits = parallel.largest(self._comm, score) * _FACTORS
        costs = 2**self._dim - 1 + self._slices * (2 ** (self._dim - 1) - 1)
        needed = parallel.reduced(self._comm, (score >= limits[:, None]) @ costs)
        # While they are few, the pieces that a later round would take go along.
        is_due = (_FACTORS >= 1e-2) | ((needed <= _FEW) & (limits * _FEW > 1))
        return score >= limits[is_due & (needed <= self._left - spent)].min(initial=np.inf)

    def _choose(self, edges: Crossings) -> tuple[Array, Array]:
        """Return the pieces to divide, and those on which ranges are given up."""
        found, sizes, pieces = self.found, self._sizes, self.found.pieces
        mine = self._values(found, sizes)
        self._tolerance.update(*map(np.concatenate, zip(self._aside, mine, strict=True)))
        is_unresolved = (pieces.level >= self._start[pieces.owner] + 2) | (edges.count > 0)
        score = self._tolerance.scores(found, sizes, is_unresolved)
        is_divisible = (pieces.extent > 2.0**-44) & ~(found.sampled & (pieces.blur >= BLURRED))
        is_divisible &= ~self._is_left
        urgent = self._urgent(is_divisible, edges)
        spent = parallel.total(self._comm, self._slices + urgent * 2**self._dim)
        is_deep = sizes.rough & (pieces.level >= _RANGED[self._dim])
        given_up = pieces.blind | (found.sampled & (~urgent | is_deep) & (found.thickness > 0))
        return urgent | self._worst(score, is_divisible, spent), given_up

    def _stalls(self, flags: Array, edges: Crossings) -> bool:
        """Return whether a small part of some pieces has much of their error, as if by noise."""
        pieces, scale = self.found.pieces[flags], (_PROBED / edges.count[flags]).clip(max=0.25)
        centres = pieces.corners.mean(axis=1, keepdims=True)
        probes = replace(
            pieces, corners=centres + scale[:, None, None] * (pieces.corners - centres)
        )
        with collective(self._comm):
            (found,) = bound_pieces(self._integrand, probes, [self.rule])
            sizes = self._measure(found)
        errors = np.array([(self._sizes.near + self._sizes.far)[flags], sizes.near + sizes.far])
        now, then = parallel.reduced(self._comm, errors @ self._tolerance.weights(found))
        return bool(then > _STALLED * now)

    def _to_cut(self, chosen: Array, edges: Crossings) -> Array:
        """Return the pieces to cut in place of a split, and leave those for which neither pays."""
        flat, many = chosen & (self.found.thickness == 0), chosen & (edges.count >= _MANY)
        if not parallel.anywhere(self._comm, many):
            return flat
        due = many & flat & edges.is_urgent
        cost = parallel.total(self._comm, edges.cost[due])
        due &= cost <= self._left
        rest = many & ~due & ~self.found.sampled
        if not self._stalls(rest, edges):
            return flat & (due | ~many)
        if parallel.total(self._comm, edges.cost[due | rest]) > self._left:
            self._is_left |= rest
        return flat & (due | rest | ~many)

    def _divided(self, chosen: Array, flat: Array, given_up: Array, edges: Crossings) -> Pieces:
        """Return the children. A few pieces that are far from done are split several times."""
        found = self.found
        pieces = replace(found.pieces, blind=given_up)
        wide = chosen & ~flat & (found.near > 0.3 * (found.high - found.low)).any(axis=1)
        again, times, doubtful = wide, 1, chosen & ~flat & self._doubtful
        for flags in (doubtful, wide | doubtful):
            room = min(_FEW, self._left / 8) / (self._comm.allreduce(int(flags.sum())) or np.inf)
            if room >= 4**self._dim:
                again, times = flags, int(np.log2(room)) // self._dim
        children = pieces[again].split()
        for _ in range(times - 1):
            small = (children.extent <= 2.0**-44) | (children.blur >= BLURRED)
            small |= ~children.blind & (children.level == _RANGED[self._dim])
            children = children[small] + children[~small].split()
        children += pieces[chosen & ~flat & ~again].split()
        if not flat.any():
            return children
        once = flat & (edges.count < 2)
        return children + pieces[once].cut(found.levels[once])[0] + edges.strips(flat & ~once)

    def _bound(self, pieces: Pieces, case: Restriction | None = None) -> PieceBounds:
        with collective(self._comm):
            return bound_pieces(self._integrand, pieces, [self.rule], case)[0]

    def _replace(self, rows: Array, new: PieceBounds) -> None:
        with collective(self._comm):
            sizes = self._measure(new)
        self._seen.append(evidence(new, sizes))
        self._left -= self._comm.allreduce(len(new) - int(rows.sum()))
        self.found = self.found[~rows] + new
        self._is_left = np.pad(self._is_left[~rows], (0, len(new)))
        pairs = zip(self._sizes, sizes, strict=True)
        self._sizes = Sizes(*(np.concatenate([old[~rows], added]) for old, added in pairs))

    def _slice(self) -> None:
        """Cut on both sides of each curved interface, which leaves a sliver undecided."""
        added = parallel.total(self._comm, self._slices)
        if not 0 < added <= self._left + self._most:
            return
        found = self.found[rows := self._slices > 0]
        pieces, origin, levels = found.pieces, np.arange(len(found)), found.levels
        for sign in (-1, 1):
            pieces, parent, within = pieces.cut(levels + sign * found.thickness[origin, None])
            origin, levels = origin[parent], np.einsum("nij,nj->ni", within, levels[parent])
        middle = levels.mean(axis=1)
        side = np.sign(middle).astype(int) * (np.abs(middle) > found.thickness[origin])

        def case(rows: Array, sides: Array) -> Restriction:
            subject = np.where(sides != 0, found.subject[rows], -1)
            return Restriction(subject[:, None], found.threshold[rows, None], sides[:, None])

        # A function that is constant on both sides needs no ranges on the slices.
        twice, sides = np.tile(np.arange(len(found)), 2), np.repeat([1, -1], len(found))
        cases = found + self._bound(found.pieces[twice], case(twice, sides))
        is_plain = ~(cases.sampled | cases.singular) & (cases.snapped == 0)
        is_plain[len(found) :] &= (cases.low == cases.high).all(axis=1)[len(found) :]
        is_step = is_plain.reshape(3, -1).all(axis=0)[origin]
        steps = replace(cases[(side % 3 * len(found) + origin)[is_step]], pieces=pieces[is_step])
        rest = self._bound(pieces[~is_step], case(origin[~is_step], side[~is_step]))
        self._replace(rows, steps + rest)

    def run(self) -> None:
        """Divide pieces for as long as that is worth it."""
        if not parallel.anywhere(self._comm, len(self.found) > 0):
            return
        for _ in range(_MOST_ROUNDS):
            chosen, given_up = self._choose(edges := Crossings(self._integrand, self.found))
            if not parallel.anywhere(self._comm, chosen):
                break
            flat = self._to_cut(chosen, edges)
            chosen &= ~self._is_left
            self._replace(
                chosen, self._bound(self._divided(chosen, flat & chosen, given_up, edges))
            )
        self._slice()

    def unresolved(self, bounded: bool) -> Array:
        """Return the simplices whose samples speak against the theory's assumptions."""
        if not parallel.anywhere(self._comm, self._doubtful):
            return np.zeros(len(self._integrand.on), bool)
        left = self.found.pieces[self._doubtful], self._sizes.near[self._doubtful]
        return unresolved(self._seen, self._start, *left, self._tolerance, bounded)
