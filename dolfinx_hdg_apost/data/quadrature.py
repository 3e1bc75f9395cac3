"""Adaptive integration over many simplices at once, with a verdict on each.

A simplex is split into pieces, and the pieces with the largest errors are split again. The
integral in question is always that of a square, called the *mass*. A piece on which two rules
disagree is *rough*, and its whole mass counts as error. docs/data.md explains the verdict.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from .._backend import Array, add_rows, collective, parallel
from .._simplex import EPS, Cells, Points, Simplices, dense

TOLERANCE = 1e-3
"""Relative error in the mass that is accepted. It is then added to the bound."""

_DEEPEST = 48
# Pieces are not split once round-off in a position is this share of their size.
_BLURRED = 2.0**-16
# The fewest splits that can tell a singularity from a jump.
_TELLING = 4
# By dimension of the simplices: pieces that cover the whole set before any estimate is trusted,
# and further pieces for the whole set, and for one simplex at least and at most.
_COVER = {1: 512, 2: 2048, 3: 2048}
_BUDGET = {1: 20_000, 2: 40_000, 3: 20_000}
_LEAST = {1: 30, 2: 30, 3: 40}
_MOST = {1: 1000, 2: 3000, 3: 6000}

_CHILDREN = {
    1: ["00 01", "01 11"],
    2: ["00 01 02", "01 11 12", "02 12 22", "01 02 12"],
    3: [
        *["00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"],
        *["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"],
    ],
}


@cache
def _children(dim: int) -> Array:
    """Return the corners of the pieces of one regular split: "ij" is the midpoint of i and j."""
    ends = [[[int(i) for i in pair] for pair in child.split()] for child in _CHILDREN[dim]]
    return np.eye(dim + 1)[np.array(ends)].mean(axis=2)


@dataclass(frozen=True)
class Pieces:
    """Pieces of simplices."""

    of: Simplices  # The whole set of simplices.
    owner: Array  # The simplex of each piece, (m,).
    level: Array  # How many splits made it, (m,).
    # Its vertices in the barycentric coordinates of the owner, (m, dim + 1, dim + 1).
    corners: Array

    def __getitem__(self, rows: Array | slice) -> "Pieces":
        return Pieces(self.of, self.owner[rows], self.level[rows], self.corners[rows])

    def __add__(self, other: "Pieces") -> "Pieces":
        pairs = (self.owner, other.owner), (self.level, other.level), (self.corners, other.corners)
        return Pieces(self.of, *map(np.concatenate, pairs))

    def split(self) -> "Pieces":
        """Return the first child of each piece, then the second, so that like pieces adjoin."""
        children = _children(self.of.dim)
        corners = (children[:, None] @ self.corners).reshape(-1, *children.shape[1:])
        owner, level = (np.tile(values, len(children)) for values in (self.owner, self.level + 1))
        return Pieces(self.of, owner, level, corners)

    def points(self, local: Array) -> Points:
        """Return the same barycentric points on every piece."""
        return Points(self.of[self.owner], local @ self.corners if self.level.any() else local)

    @property
    def blur(self) -> Array:
        """The round-off in a position, relative to the size of each piece."""
        cells, cell = self.of.cells, self.of.cell[self.owner]
        return EPS * cells.reach[cell] / cells.diameter[cell] * 2.0**self.level


class Sample(NamedTuple):
    """Means over each piece, or over each whole simplex, and their errors."""

    mass: Array  # Mean of the square.
    error: Array  # Error of `mass`.
    mean_error: Array  # Error of the mean of the function itself, where that matters.
    noise: Array  # Amplitude of the round-off in the function.
    means: Array  # Further means, (m, ·).
    peaks: Array  # Largest values seen, (m, ·). Column 0 is that of the square.


def _explained(mass: Array, noise: Array) -> Array:
    """Return the error in a mass that round-off accounts for."""
    return noise * (2 * np.sqrt(mass) + noise)


def too_small(cells: Cells) -> Array:
    """Return the cells that cannot be split often enough for a verdict on rough data."""
    return EPS * cells.reach * 2.0 ** (_TELLING - 1) >= _BLURRED * cells.diameter


def is_rough(mass: Array, difference: Array, noise: Array) -> Array:
    """Return where the difference between two rules shows that neither can be trusted."""
    return difference > TOLERANCE * mass + _explained(mass, noise)


@dataclass(frozen=True)
class _Task:
    on: Simplices
    measure: Callable[[Pieces], Sample]
    width: int
    start: Array

    def sample(self, pieces: Pieces) -> Sample:
        parts = dense.batches(len(pieces.owner), self.width, 1 << 16)
        samples = [self.measure(pieces[part]) for part in parts] or [self.measure(pieces)]
        return Sample(*map(np.concatenate, zip(*samples, strict=True)))

    def cover(self, owners: Array) -> Pieces:
        corners = np.tile(np.eye(self.on.dim + 1), (len(owners), 1, 1))
        pieces = Pieces(self.on, owners, np.zeros(len(owners), np.int64), corners)
        while (coarse := pieces.level < self.start[pieces.owner]).any():
            pieces = pieces[~coarse] + pieces[coarse].split()
        return pieces

    def totals(self, pieces: Pieces, sample: Sample, row: Array, count: int) -> Sample:
        """Return the means and peaks over whole simplices; `row` numbers the owners."""
        share = 0.5 ** (self.on.dim * pieces.level)
        peaks = np.full((count, sample.peaks.shape[1]), -np.inf)
        np.maximum.at(peaks, row, sample.peaks)
        sums = [add_rows(row, (share * part.T).T, count) for part in sample[:-1]]
        return Sample._make([*sums, peaks])

    def allowance(self, owners: Array, totals: Sample) -> tuple[Array, Array]:
        """Return the errors in the mass and in the mean that each simplex may keep."""
        cells = self.on.cells
        # An error in the mean acts across the whole domain, the oscillation across one cell.
        fineness = cells.diameter[self.on.cell[owners]] / cells.extent
        tiny = np.finfo(float).tiny
        for_mass = 2 * (TOLERANCE * totals.mass + _explained(totals.mass, totals.noise))
        return for_mass + tiny, 1e-4 * fineness * np.sqrt(totals.mass) + totals.noise + tiny

    def refine(self, owners: Array, budget: int, reserve: int) -> tuple[Sample, Array]:
        """Return the totals on sorted `owners`, and where the integral seems to diverge.

        Simplices whose values keep growing as the pieces shrink may spend `reserve` pieces.
        """
        count, start, levels = len(owners), self.start[owners], np.arange(_DEEPEST + 1)
        pieces = self.cover(owners)
        sample = self.sample(pieces)
        spent, depth = np.zeros(count), start.copy()
        peak_at, error_at = np.zeros((count, len(levels))), np.full((count, len(levels)), np.inf)
        while True:
            row = np.searchsorted(owners, pieces.owner)
            totals = self.totals(pieces, sample, row, count)
            for_mass, for_mean = self.allowance(owners, totals)
            np.maximum.at(depth, row, pieces.level)
            np.maximum.at(peak_at, (row, pieces.level), sample.peaks[:, 0])
            error_at[np.arange(count), depth] = totals.error
            half = (start + depth) // 2
            early = levels <= half[:, None]
            growth = 2 ** ((depth - half) / 2)
            growing = (peak_at * ~early).max(axis=1) > growth * (peak_at * early).max(axis=1)

            score = np.maximum(sample.error / for_mass[row], sample.mean_error / for_mean[row])
            score *= 0.5 ** (self.on.dim * pieces.level)
            worst = np.zeros(count)
            np.maximum.at(worst, row, score)
            pending = (totals.error > for_mass) | (totals.mean_error > for_mean)
            pending &= spent < np.where(growing, reserve, budget)
            chosen = pending[row] & (score >= 0.2 * worst[row])
            chosen &= (pieces.level < _DEEPEST) & (pieces.blur < _BLURRED)
            if not chosen.any():
                break
            spent += 2**self.on.dim * np.bincount(row[chosen], minlength=count)
            children = pieces[chosen].split()
            pieces = pieces[~chosen] + children
            pairs = zip(sample, self.sample(children), strict=True)
            sample = Sample(*(np.concatenate([old[~chosen], new]) for old, new in pairs))

        stalled = totals.error > 0.25 * np.where(early, error_at, np.inf).min(axis=1)
        # With budget left, only round-off in the coordinates can have stopped the splitting.
        too_small_to_tell = (depth - start < _TELLING) & (spent < budget)
        return totals, (totals.error > for_mass) & ((growing & stalled) | too_small_to_tell)


def integrate(
    on: Simplices, measure: Callable[[Pieces], Sample], width: int, whole: Array, rest: float = 0
) -> tuple[Sample, Array]:
    """Return the means over each simplex, and where they could not be resolved. Collective.

    Args:
        on: The simplices.
        measure: Returns the means over pieces. It must not communicate.
        width: Roughly how many points `measure` takes on a piece.
        whole: The measures of the whole set, if `on` is the part that needs a rule.
        rest: The integral of the square over this rank's other simplices of that set.
    """
    comm, dim, size = on.cells.comm, on.dim, on.measure
    share = size / (parallel.total(comm, whole) or 1)
    start = np.floor(np.log2(share * _COVER[dim]) / dim + 0.55).clip(min=0).astype(np.int64)
    task, everyone = _Task(on, measure, width, start), np.arange(len(on))
    with collective(comm):
        pieces = task.cover(everyone)
        totals = task.totals(pieces, task.sample(pieces), pieces.owner, len(on))
    for_mass, for_mean = task.allowance(everyone, totals)
    pending = np.flatnonzero((totals.error > for_mass) | (totals.mean_error > for_mean))
    unresolved = np.zeros(len(on), bool)
    if not (count := comm.allreduce(len(pending))):
        return totals, unresolved

    first_error = totals.error.copy()
    allowed = np.array([1, 30]) * _BUDGET[dim] / count
    budget, reserve = map(int, allowed.clip(_LEAST[dim], _MOST[dim]))
    with collective(comm):
        for part in dense.batches(len(pending), budget, 1 << 16):
            owners = pending[part]
            refined, unresolved[owners] = task.refine(owners, budget, reserve)
            for target, source in zip(totals, refined, strict=True):
                target[owners] = source
    # Bounded data can fail too, by oscillating faster than the smallest pieces.
    rough = totals.error > task.allowance(everyone, totals)[0]
    before, after = (parallel.total(comm, size * (e * rough)) for e in (first_error, totals.error))
    if after > 0.85 * before and after > 0.02 * parallel.total(comm, size @ totals.mass + rest):
        unresolved |= rough & (totals.error > 0.85 * first_error)
    return totals, unresolved
