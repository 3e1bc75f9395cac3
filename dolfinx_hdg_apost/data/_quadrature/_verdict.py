"""Whether a function that could only be sampled seems to be what the theory needs."""

import numpy as np

from ..._backend import Array, add_rows, parallel
from ..._simplex import EPS, Cells, Simplices
from ._pieces import Pieces
from ._steering import Sizes, Tolerance
from ._survey import Survey

BLURRED = 2.0**-16
"""Sampled pieces are not split once round-off in a position is this share of their size."""

# The fewest splits that can tell a singularity from a jump.
_TELLING = 4


def too_small(cells: Cells) -> Array:
    """Return the cells that cannot be split often enough for a verdict on rough data."""
    return EPS * cells.reach * 2.0 ** (_TELLING - 1) >= BLURRED * cells.diameter


class Record:
    """What the sampled pieces showed, level by level."""

    def __init__(self, on: Simplices, start: Array) -> None:
        """`start` is the level at which each simplex was first surveyed."""
        self._on, self._start = on, start
        self._seen: list[tuple[Array, ...]] = []

    def add(self, found: Survey, sizes: Sizes) -> None:
        """Note some new pieces."""
        pieces = found.pieces
        arrays = pieces.owner, pieces.level, pieces.share * sizes.near**2, sizes.peak
        self._seen.append(tuple(array[found.sampled] for array in arrays))

    def unresolved(
        self, pieces: Pieces, errors: Array, tolerance: Tolerance, bounded: bool
    ) -> Array:
        """Return the simplices on which the integral of the square seems to diverge. Collective.

        The `pieces` are those that are still in doubt, with their `Sizes.near`. If the function
        must be `bounded`, it is enough that it keeps growing.
        """
        on, count, depth = self._on, len(self._on), self._start.copy()
        error = add_rows(pieces.owner, pieces.share * errors**2, count)
        np.maximum.at(depth, pieces.owner, pieces.level)
        owner, level, errors, peaks = map(np.concatenate, zip(*self._seen, strict=True))
        steps, half = depth - self._start, self._start.copy()
        early, highest = 2 * level <= (self._start + depth)[owner], np.zeros((2, count))
        np.maximum.at(half, owner[early], level[early])
        np.maximum.at(highest, (1 - early, owner), peaks)
        growing = highest[1] > 2 ** ((depth - half) / (16 if bounded else 4)) * highest[0]

        owners, row = np.unique(owner, return_inverse=True)
        by_level, least = np.zeros((len(owners), level.max(initial=0) + 1)), np.full(count, np.inf)
        np.add.at(by_level, (row[early], level[early]), errors[early])
        least[owners] = np.where(by_level > 0, by_level, np.inf).min(axis=1)
        first = add_rows(owner, errors * (level == self._start[owner]), count)
        share = on.measure / (parallel.total(on.cells.comm, on.measure) or 1)
        counts = share * error > 1e-6 * tolerance.variation**2
        diverges = counts & (error > 0.25 * least)
        unresolved = (steps >= _TELLING) & growing & (highest[0] > 0) & (bounded | diverges)
        unresolved |= counts & (steps < _TELLING) & too_small(on.cells)[on.cell]
        # Bounded data can fail too, by oscillating faster than the smallest pieces.
        before, after = (
            parallel.total(on.cells.comm, share * e * (error > 0)) for e in (first, error)
        )
        if after > 0.85 * before and after > 0.02 * tolerance.variation**2:
            unresolved |= error > 0.85 * first
        return unresolved
