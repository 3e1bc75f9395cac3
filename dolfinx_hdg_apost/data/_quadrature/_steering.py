"""Which pieces are worth dividing. Nothing here bears on whether a bound holds."""

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import numpy as np

from ..._backend import Array, add_rows, parallel
from ..._simplex import Simplices
from ._piece_bounds import PieceBounds

# Impacts that differ by less than this factor count as equal.
_EVEN = 0.3


class Sizes(NamedTuple):
    """A `PieceBounds` in the units that matter to its user, with the round-off left out."""

    near: Array  # (m,).
    far: Array  # (m,).
    value: Array  # (m, ·).
    slope: Array  # (m, ·).
    peak: Array  # A size that grows without bound at a singularity, (m,).
    rough: Array  # Flags the pieces on which the function is not smooth, (m,).
    coarse: Array  # Flags the pieces that are too large whatever their errors are, (m,).


Measure = Callable[[PieceBounds], Sizes]


def weighted(found: PieceBounds, weights: Array | float = 1.0) -> Sizes:
    """Return the sizes for a weighted sum of the components."""
    near, far = (((e - 2 * found.noise).clip(0) * weights).sum(1) for e in (found.near, found.far))
    peak = (np.maximum(found.high - found.value, found.value - found.low) * weights).max(axis=1)
    return Sizes(
        near, far, found.value * weights, found.slope * weights, peak, found.rough, near < 0
    )


def gain(found: PieceBounds) -> Array:
    """Return the share of each piece that stays undecided after a cut along its interface."""
    width = np.ptp(np.ascontiguousarray(found.levels.T), axis=0)
    thin = (found.thickness > 0) & (8 * found.thickness < width)
    return np.divide(3 * found.thickness, width, out=np.ones(len(found)), where=thin)


def _of_map(on: Simplices, order: int) -> float:
    """Return about the least error on curved cells, where u is no smoother than F. Collective."""
    if on.cells.curving is None:
        return 0.0
    errors = 0.3 * on.cells.bend[on.cell].clip(max=0.3) ** order
    return parallel.mean(on.cells.comm, errors**2, on.measure) ** 0.5


class Tolerance:
    """The errors that a discretization of some order would not notice. All methods are collective.

    Attributes:
        near: The root mean square of `Sizes.near` that smooth data may keep.
        far: The mean of `Sizes.far`, likewise.
        variation: The root mean square of the function less its mean.
    """

    near: float
    far: float
    variation: float

    def __init__(
        self, on: Simplices, order: int, floor: float, error: float | None, impact: Array | float
    ) -> None:
        """The arguments are as in `Moments`."""
        cells, self._floor, self._measure = on.cells, floor, on.measure
        self._impact, self._gain = np.broadcast_to(impact, cells.count)[on.cell], 1.0
        self._is_even = not parallel.anywhere(cells.comm, self._impact < _EVEN)
        self._comm, self._total = cells.comm, parallel.total(cells.comm, on.measure) or 1
        boxes = cells.index_map.size_global / factorial(cells.dim)
        self._fineness = (boxes + 1) ** (-1 / cells.dim)
        self._error = error or max(self._fineness**order / factorial(order), _of_map(on, order))
        self._loose = 1e-3 * self._fineness * (10 if on.dim == 3 else 1)
        self._loose = min(self._loose, 1e-2 * error**2) if error else self._loose

    def weights(self, found: PieceBounds) -> Array:
        """Return each piece's share of the whole set. It does not communicate."""
        return self._measure[found.pieces.owner] * found.pieces.share / self._total

    def strictness(self, found: PieceBounds) -> Array:
        """Return the factor by which each piece must stay below `near`. It does not communicate."""
        return np.maximum(self._impact[found.pieces.owner] * self._gain, 1)

    def _spread(self, weights: Array, value: Array, slope: Array, impact: Array) -> Array:
        """Return the mean and the root mean square of a function's deviation times its impact."""
        heavy = weights * impact**2
        *sums, total = parallel.reduced(self._comm, np.append(heavy @ value, heavy.sum()))
        deviation = impact * (np.abs(value - np.divide(sums, total or 1)) + slope).sum(axis=1)
        mean, square = parallel.reduced(self._comm, [weights @ deviation, weights @ deviation**2])
        return np.array([mean, square**0.5])

    def update(self, owner: Array, weights: Array, value: Array, slope: Array) -> None:
        """Take the function's variation from its values on all pieces."""
        mean, self.variation = plain = self._spread(weights, value, slope, np.ones(len(owner)))
        felt = plain if self._is_even else self._spread(weights, value, slope, self._impact[owner])
        # Data that are large where they have little impact must not hide the errors elsewhere.
        share, square_share = (felt + self._floor + 1e-300) / (plain + self._floor + 1e-300)
        relative = max(1e-2 * self._error, 1e-14)
        self.near = relative * (self.variation + self._floor)
        self.far = max(1e-3 * self._error**2 * min(share, 1), 1e-14) * (mean + self._floor)
        self._gain = min(1 / square_share, relative / 1e-14)

    def scores(self, found: PieceBounds, sizes: Sizes, deep: Array) -> Array:
        """Return each piece's share of the errors that all pieces may have together.

        A simplex with `deep` pieces does not resolve the function. Its oscillation is then of the
        size of its variation, and hides larger errors.
        """
        weights, left = self.weights(found), gain(found)
        owners, row = np.unique(found.pieces.owner, return_inverse=True)

        def summed(values: Array) -> Array:
            return add_rows(row, values, len(owners))[row]

        mean = summed(found.pieces.share[:, None] * sizes.value)
        deviation = (np.abs(sizes.value - mean) + sizes.slope).sum(axis=1)
        deviation *= summed(1.0 * deep) > 0
        far = weights * sizes.far * left
        near = weights * (sizes.near * self.strictness(found)) ** 2 * left
        tiny = 1e-200 * parallel.largest(self._comm, np.maximum(far, near)) + 1e-300
        worst = far / (self.far + tiny) + near / (self.near**2 + tiny)
        rough = 10 * summed(worst * sizes.rough) > summed(worst)
        rough |= summed(1.0 * (found.sampled & sizes.rough)) > 0
        for_far = weights @ (deviation * np.where(rough, self._loose, 1e-4 * self._error))
        for_near = weights @ np.square(deviation * np.where(rough, 2e-2, 1e-3))
        for_far, for_near = parallel.reduced(self._comm, [for_far, for_near])
        return near / (self.near**2 + for_near + tiny) + far / (self.far + for_far + tiny)
