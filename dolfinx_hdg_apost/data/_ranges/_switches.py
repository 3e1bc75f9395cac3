"""Comparisons and `floor`: on which sides of a threshold their subject can lie."""

from typing import Literal, NamedTuple

import numpy as np

from ..._backend import Array
from .._graph import COMPARISONS, Node
from ._branches import rough
from ._fronts import Front
from ._range import CAUSE, HIGH, JUMPS, LOW, SNAPPED, Range

# Added to the number of a switch whose subject is affine, so that it is the cause that prevails.
_AFFINE = 2.0**32

Reading = Literal["closed", "exact", "snapped"]
"""The values that count: all; all but those on null sets; or nor those in slivers beside faces."""


class Switch(NamedTuple):
    """The undecided switch that matters most on each simplex."""

    subject: Array  # The number of its subject among the formula's nodes, or −1, (m,).
    threshold: Array  # (m,).
    sides: Array  # Whether the subject can be below, at and above it, (m, 3).
    levels: Array  # The subject's affine part less the threshold, at the vertices, (m, vertices).
    # How far the subject can be from that, (m,). It is 0 for an affine one that can be cut at.
    thickness: Array

    @classmethod
    def none(cls, count: int, vertices: int) -> "Switch":
        """Return the arrays for simplices that have no such switch."""
        arrays = np.zeros(count), np.zeros((count, 3), bool), np.zeros((count, vertices))
        return cls(np.full(count, -1), *arrays, np.full(count, np.inf))


class Restriction(NamedTuple):
    """Some subjects, each held below, at or above a threshold by a side of −1, 0 or 1, (m, ·)."""

    subject: Array
    threshold: Array
    side: Array


class Switches:
    """Decides the switches of one formula on some simplices.

    Args:
        numbers: Of the formula's nodes.
        restriction: The case that holds on each simplex.
        reading: Which values count.
    """

    def __init__(
        self, numbers: dict[Node, int], restriction: Restriction, reading: Reading
    ) -> None:
        self._numbers, self._restriction, self._reading = numbers, restriction, reading
        self._restricted = set(np.unique(restriction.subject).tolist())
        self.inside_abs: dict[Node, Range] = {}  # For each node |u|, the range of u.
        self.snapped = np.zeros(1)  # The sum of the shares in which switches were overruled.
        self._open: dict[Node, tuple[Array, Array]] = {}
        self._undecided: dict[int, tuple[Node, Range, Array, Array]] = {}

    def restrict(self, node: Node, u: Range) -> Range:
        """Return the range of a node in the case that holds. The Taylor form stays as it is."""
        if self._numbers[node] not in self._restricted:
            return u
        subject, threshold, side = self._restriction
        mine, ends = subject == self._numbers[node], []
        for sign in (1, -1):
            limits = np.where(mine & (sign * side >= 0), sign * threshold, -np.inf)
            strict = np.where(side != 0, np.nextafter(limits, np.inf), limits)
            ends.append((sign * limits.max(axis=1), sign * strict.max(axis=1)))
        (low, above), (high, below) = ends
        result = Range(u.table.copy())
        result.table[LOW : HIGH + 1] = u.table[LOW : HIGH + 1].clip(low, high)
        self._open[node] = np.maximum(result.low, above), np.minimum(result.high, below)
        return result

    def _is_affine(self, u: Range) -> Array:
        return (u.degree <= 1) & (u.spread > 4 * (u.remainder[0] + u.blur))

    def _sides(self, subject: Node, u: Range, threshold: Array) -> tuple[Array, Array]:
        """Return the sides that can occur, (3, m), and the share of one that was overruled."""
        low, high = self._open.get(subject, (u.low, u.high))
        sides = np.array(
            [low < threshold, (low <= threshold) & (threshold <= high), high > threshold]
        )
        if self._reading == "closed" or not sides[1].any():
            return sides, np.zeros(1)
        # A function that is nearly affine takes each value on a null set only.
        sides[1] &= ~(u.spread > 2 * u.remainder[0] + u.noise)
        if self._reading == "exact":
            return sides, np.zeros(1)
        levels, crosses = u.centre + u.linear - threshold, sides[0] & sides[2] & self._is_affine(u)
        depths = np.array([-levels.min(axis=0), levels.max(axis=0)])
        overruled = crosses & (depths <= u.remainder[0] + u.blur)
        sides[::2] &= ~overruled
        share = (
            (len(levels) - 1) * (depths.min(axis=0).clip(0) + u.remainder[0]) / depths.sum(axis=0)
        )
        return sides, np.where(overruled.any(axis=0), share, 0)

    def _result(self, node: Node, u: Range, ends: tuple, snapped: Array, at: tuple) -> Range:
        """Return the range of a step function, and keep the threshold and sides that it is `at`."""
        result, marks = Range.constant(ends[0], len(u.linear)), u.marks.copy()
        if (undecided := ends[0] != ends[1]).any():
            number, (threshold, sides) = self._numbers[node], at
            self._undecided[number] = node.operands[0], u, threshold, sides
            own = (number + _AFFINE * self._is_affine(u)) * (sides.sum(axis=0) > 1)
            hull = rough(ends[0], ends[1], marks, len(u.linear))
            hull.table[CAUSE], hull.table[JUMPS] = np.where(u.cause > 0, u.cause, own), 1
            result = result.where(undecided, hull)
        result.table[SNAPPED], result.undefined[:] = snapped, 0
        self.snapped = self.snapped + snapped
        return result

    def _narrow(self, subject: Node, u: Range, threshold: Array, sides: Array) -> None:
        """Keep a subject off the side that was overruled, for the branches that read it next."""
        low, high = np.where(sides[0], -np.inf, threshold), np.where(sides[2], np.inf, threshold)
        u.narrow(low, high)
        if subject in self.inside_abs:
            self.inside_abs[subject].narrow(-high, high)

    def compare(self, node: Node, u: Range, threshold: Range) -> Range:
        """Return the range of a comparison."""
        sides, snapped = self._sides(node.operands[0], u, threshold.low)
        if snapped.any():
            self._narrow(node.operands[0], u, threshold.low, sides | (snapped == 0))
        truths = np.array(COMPARISONS[node.operation], bool)
        holds, fails = sides[truths].any(axis=0), sides[~truths].any(axis=0)
        # NaN fails all comparisons but one, and a case that cannot occur may have any value.
        is_open = (u.undefined > 0) | np.isnan(threshold.centre) | ~(holds | fails)
        ends = 1.0 * ~(fails | is_open), 1.0 * (holds | is_open)
        return self._result(node, u, ends, snapped, (threshold.low, sides))

    def floor(self, node: Node, u: Range) -> Range:
        """Return the range of the whole part."""
        subject = node.operands[0]
        first, last = np.floor(self._open.get(subject, (u.low, u.high)))
        (top, snapped), (bottom, too) = (self._sides(subject, u, t) for t in (last, first + 1))
        first, last = first + (~bottom[0] & (first < last)), last - (~top[1:].any(axis=0))
        first = np.minimum(first, last)
        middle = np.nan_to_num(np.floor((first + last + 1) / 2))
        at = middle, self._sides(subject, u, middle)[0]
        result = self._result(node, u, (first, last), snapped + too, at)
        result.undefined[:] = u.undefined
        return result

    def front(self, node: Node, result: Range, front: Front, u: Range) -> Range:
        """Return a node's range, with a cause where a cut along the front is due."""
        threshold, crosses = front.straight_cut(u)
        crosses &= self._is_affine(u)
        if (is_curved := u.degree > 1).any():
            level, is_due = front.curved_cut(u)
            threshold, crosses = np.where(is_curved, level, threshold), crosses | is_curved & is_due
        crosses &= (result.cause == 0) & ~result.is_constant
        if not crosses.any():
            return result
        # It has no sides, since the formula is the same on both.
        sides = np.zeros((3, len(crosses)), bool)
        self._undecided[self._numbers[node]] = front.subject, u, threshold, sides
        result.table[CAUSE, crosses] = self._numbers[node] + _AFFINE
        return result

    def switch(self, cause: Array, vertices: int) -> Switch:
        """Return the switches that are some causes."""
        found = Switch.none(len(cause), vertices)
        for code in np.unique(cause[cause > 0]):
            subject, u, threshold, sides = self._undecided[int(code % _AFFINE)]
            rows, threshold = np.flatnonzero(cause == code), np.broadcast_to(threshold, len(cause))
            u = Range(u.table[:, rows])
            levels, tolerance = u.centre + u.linear - threshold[rows], u.remainder[0] + u.blur
            found.subject[rows], found.threshold[rows] = self._numbers[subject], threshold[rows]
            found.sides[rows] = sides[:, rows].T
            if code > _AFFINE:
                found.levels[rows] = np.where(np.abs(levels) > tolerance, levels, 0).T
                found.thickness[rows] = 0
            else:
                found.levels[rows], found.thickness[rows] = levels.T, tolerance
        return found
