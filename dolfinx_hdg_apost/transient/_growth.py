"""Which member a space gets next: its shift and its source."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array
from ._reduced import Panels, Reduced, Side

# Members are added until what they lack is below this share of the mesh's own error.
_SHARE = 0.25
# A shift serves each |s| up to so many times itself.
_REACH = 5


class Pair(NamedTuple):
    """The roots of a drive and of a goal."""

    primal: int
    adjoint: int
    goal: int
    weights: Array  # How much an error at each node counts, per unit of the goal's tolerance.


def sides_of(reduced: Reduced, pairs: Sequence[Pair], nodes: Panels) -> dict[int, Side]:
    """Return the bounds for each root in some pairs."""
    return reduced.sides({root for pair in pairs for root in pair[:2]}, nodes)


class Needs:
    """What a space lacks for some pairs.

    Attributes:
        errors: Each goal's largest error at any node.
    """

    def __init__(
        self, reduced: Reduced, pairs: Sequence[Pair], nodes: Panels, floor: float, goals: int
    ) -> None:
        """Errors count from the `floor` on."""
        self._sides, self._sizes, self._gram = (
            sides_of(reduced, pairs, nodes),
            nodes.low,
            reduced.gram,
        )
        self._lacks = np.zeros((len(reduced.gram.rests), len(nodes.low)))
        own, self.errors = np.zeros((2, goals))
        for *roots, goal, weights in pairs:
            one, two = (self._sides[root] for root in roots)
            mesh = (one.error - one.gap) * (two.error - two.gap)
            own[goal] = max(own[goal], (weights * mesh).max())
            self.errors[goal] = max(self.errors[goal], (weights * one.error * two.error).max())
        for *roots, goal, weights in pairs:
            sides = [self._sides[root] for root in roots]
            for one, two in (sides, sides[::-1]):
                lack = weights * one.gap * two.error / max(_SHARE * own[goal], floor)
                self._lacks[one.root] = np.maximum(self._lacks[one.root], lack)

    def _source(self, root: int, node: int) -> Array:
        lacking, used = self._sides[root].lacking[node], self._gram.sources
        both = np.column_stack([lacking.real, lacking.imag])
        return np.linalg.svd(both - used @ (used.T @ both), full_matrices=False)[0][:, 0]

    def next(self, shift: float) -> tuple[float, Array] | None:
        """Return the next member's shift and source, or None if none is needed.

        The present `shift` is kept while it serves, since another takes a new matrix. Low nodes
        come first, for a source that has had a high shift serves them poorly.
        """
        sizes, lacks = self._sizes, self._lacks.max(axis=0)
        if not (lacks > 1).any():
            return None
        worst, lowest, least = sizes[lacks.argmax()], sizes[lacks > 1].min(), self._gram.shifts[0]
        if lowest > _REACH * shift or (worst < shift / _REACH**2 and shift > least):
            shift = max(min(worst, _REACH * lowest), least)
        near = self._lacks * (sizes <= _REACH * shift)
        return shift, self._source(*map(int, np.unravel_index(near.argmax(), near.shape)))
