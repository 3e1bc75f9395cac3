"""Whether a function that could only be sampled seems to be what the theory needs."""

import numpy as np

from ..._backend import Array, add_rows, parallel
from ..._simplex import EPS, Cells
from ._piece_bounds import PieceBounds
from ._pieces import Pieces
from ._steering import Sizes, Tolerance

BLURRED = 2.0**-16
"""Sampled pieces are not split once round-off in a position is this share of their size."""

# The fewest splits that can tell a singularity from a jump.
_TELLING = 4


def too_small(cells: Cells) -> Array:
    """Return the cells that cannot be split often enough for a verdict on rough data."""
    return EPS * cells.reach * 2.0 ** (_TELLING - 1) >= BLURRED * cells.diameter


def evidence(found: PieceBounds, sizes: Sizes) -> tuple[Array, ...]:
    """Return the owner, the level, the squared error and the peak of each sampled piece."""
    arrays = found.pieces.owner, found.pieces.level, found.pieces.share * sizes.near**2, sizes.peak
    return tuple(array[found.sampled] for array in arrays)


def unresolved(
    seen: list[tuple],
    start: Array,
    pieces: Pieces,
    errors: Array,
    tolerance: Tolerance,
    bounded: bool,
) -> Array:
    """Return the simplices on which the integral of the square seems to diverge. Collective.

    `seen` is the `evidence` of all rounds, and `start` each simplex's first level.
    The `pieces` are those that are still in doubt, with their `Sizes.near`. If the function
    must be `bounded`, it is enough that it keeps growing.
    """
    on, count, depth = pieces.of, len(pieces.of), start.copy()
    error = add_rows(pieces.owner, pieces.share * errors**2, count)
    np.maximum.at(depth, pieces.owner, pieces.level)
    owner, level, errors, peaks = map(np.concatenate, zip(*seen, strict=True))
    steps, half = depth - start, start.copy()
    early, highest = 2 * level <= (start + depth)[owner], np.zeros((2, count))
    np.maximum.at(half, owner[early], level[early])
    np.maximum.at(highest, (1 - early, owner), peaks)
    growing = highest[1] > 2 ** ((depth - half) / (16 if bounded else 4)) * highest[0]

    owners, row = np.unique(owner, return_inverse=True)
    by_level, least = np.zeros((len(owners), level.max(initial=0) + 1)), np.full(count, np.inf)
    np.add.at(by_level, (row[early], level[early]), errors[early])
    least[owners] = np.where(by_level > 0, by_level, np.inf).min(axis=1)
    first = add_rows(owner, errors * (level == start[owner]), count)
    share = on.measure / (parallel.total(on.cells.comm, on.measure) or 1)
    counts = share * error > 1e-6 * tolerance.variation**2
    diverges = counts & (error > 0.25 * least)
    unresolved = (steps >= _TELLING) & growing & (highest[0] > 0) & (bounded | diverges)
    unresolved |= counts & (steps < _TELLING) & too_small(on.cells)[on.cell]
    # Bounded data can fail too, by oscillating faster than the smallest pieces.
    before, after = (parallel.total(on.cells.comm, share * e * (error > 0)) for e in (first, error))
    if after > 0.85 * before and after > 0.02 * tolerance.variation**2:
        unresolved |= error > 0.85 * first
    return unresolved
