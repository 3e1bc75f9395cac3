"""Comparisons, `floor` and tables: on which sides of a threshold their subject can lie."""

from typing import Literal, NamedTuple

import numpy as np

from ..._backend import Array
from .._graph import COMPARISONS, Node, Spline
from ._branches import rough
from ._fronts import Front
from ._range import CAUSE, HIGH, JUMPS, LOW, SNAPPED, Range
from ._tables import Window, piecewise

# Added to the number of a switch whose subject is affine, so that it is the cause that prevails.
_AFFINE = 2.0**32
# In a table of more boxes, a window is split and not cut while it has more edges along two axes.
_BOXES, _NARROW = 10_000, 3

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
        self._edges: dict[float, Switch] = {}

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
        if node in self.inside_abs and len(self.inside_abs[node].low) == len(high):
            self.inside_abs[node].narrow(-high, high)
        self._open[node] = np.maximum(result.low, above), np.minimum(result.high, below)
        return result

    def _is_affine(self, u: Range) -> Array:
        return (u.degree <= 1) & (u.spread > 4 * (u.remainder[0] + u.blur))

    def _is_strict(self, u: Range) -> Array:
        """Flag where a function is nearly affine, so that it takes each value on a null set."""
        return (u.spread > 2 * u.remainder[0] + u.noise) & ~u.has_stand_in

    def _sides(self, subject: Node, u: Range, threshold: Array) -> tuple[Array, Array]:
        """Return the sides that can occur, (3, m), and the share of one that was overruled."""
        low, high = self._open.get(subject, (u.low, u.high))
        sides = np.array(
            [low < threshold, (low <= threshold) & (threshold <= high), high > threshold]
        )
        if self._reading == "closed" or not sides[1].any():
            return sides, np.zeros(1)
        sides[1] &= ~self._is_strict(u)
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
            hull.table[CAUSE], hull.table[JUMPS] = (
                np.where(u.cause >= 1, u.cause, np.maximum(u.cause, own)),
                1,
            )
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

    def _window(self, table: Spline, axis: int, subject: Node, u: Range) -> Window:
        """Return the intervals that an argument reaches, without those that are overruled."""
        edges, (low, high) = table.edges[axis], self._open.get(subject, (u.low, u.high))
        if self._reading != "closed":
            high = np.where(self._is_strict(u), np.nextafter(high, low), high)
        first, last = reached = table.interval(axis, np.array([low, high]))
        if self._reading == "snapped" and (is_affine := self._is_affine(u)).any():
            least, most = u.centre + u.linear.min(axis=0), u.centre + u.linear.max(axis=0)
            tolerance = np.where(is_affine, u.remainder[0] + u.blur, -np.inf)
            low, high = np.array([np.fmax(least + tolerance, low), np.fmin(most - tolerance, high)])
            first, last = table.interval(axis, np.array([low, high])).clip(*reached)
            first = np.minimum(first, last)
            depths = np.array([edges[first] - least, most - edges[last + 1]]).clip(0)
            shares = (len(u.linear) - 1) * (depths + u.remainder[0]) / (most - least)
            self.snapped = self.snapped + np.where(reached != [first, last], shares, 0).sum(axis=0)
        # The values that are computed for the argument must lie in the window too.
        noise = np.where(np.isfinite(u.noise), u.noise, 0)
        ends = np.maximum(u.low - noise, edges[first]), np.minimum(u.high + noise, edges[last + 1])
        return Window(first, last, *ends, (low < edges[0]) | (high > edges[-1]))

    def _edge(self, node: Node, operands: list[Range], windows: list[Window]) -> Switch:
        """Return the middle edge of the window that has most, as a switch."""
        table, vertices = node.operation, len(operands[0].linear)
        counts = np.array([w.last - w.first for w in windows])
        found = Switch.none(counts.shape[1], vertices)
        is_small = vertices == 2 or np.prod(table.shape) <= _BOXES
        may_cut = is_small | ((counts > _NARROW).sum(axis=0) < 2)
        is_flat = np.array([self._is_affine(u) for u in operands]) & may_cut & (counts > 0)
        best = np.argmax(counts + is_flat * max(table.shape), axis=0)
        for axis, (subject, u, w) in enumerate(zip(node.operands, operands, windows, strict=True)):
            rows, flat, is_one = best == axis, is_flat[axis], counts[axis] == 1
            threshold = table.edges[axis][(w.first + w.last + 1) // 2]
            levels, tolerance = u.centre + u.linear - threshold, u.remainder[0] + u.blur
            levels = np.where(flat & (np.abs(levels) <= tolerance), 0, levels)
            thickness = np.where(flat, 0, np.where(counts.sum(axis=0) == 1, tolerance, np.inf))
            # Cases would cost much, and only serve to tell whether a datum is continuous.
            has_cases = is_one & (self._reading == "closed") & (vertices == 2)
            found.subject[rows], found.levels[rows] = self._numbers[subject], levels.T[rows]
            found.threshold[rows] = threshold[rows]
            found.sides[rows], found.thickness[rows] = has_cases[rows, None], thickness[rows]
        return found

    def table(self, node: Node, operands: list[Range]) -> Range:
        """Return the range of a piecewise polynomial."""
        pairs = enumerate(zip(node.operands, operands, strict=True))
        windows = [self._window(node.operation, axis, *pair) for axis, pair in pairs]
        result = piecewise(node.operation, operands, windows, self._reading == "snapped")
        is_open = np.any([w.first < w.last for w in windows], axis=0) & (result.cause == 0)
        if is_open.any():
            # Its causes are below 1, so that those of comparisons prevail.
            code, edge = self._numbers[node] / _AFFINE, self._edge(node, operands, windows)
            self._edges[code] = self._edges[code + 0.5] = edge
            result.table[CAUSE, is_open] = code + 0.5 * (edge.thickness[is_open] == 0)
        return result

    def front(self, node: Node, result: Range, front: Front, u: Range) -> Range:
        """Return a node's range, with a cause where a cut along the front is due."""
        threshold, crosses = front.straight_cut(u)
        crosses &= self._is_affine(u)
        if (is_curved := u.degree > 1).any():
            level, is_due = front.curved_cut(u)
            threshold, crosses = np.where(is_curved, level, threshold), crosses | is_curved & is_due
        crosses &= (result.cause < 1) & ~result.is_constant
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
            if code < 1:
                for target, source in zip(found, self._edges[code], strict=True):
                    target[cause == code] = source[cause == code]
                continue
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
