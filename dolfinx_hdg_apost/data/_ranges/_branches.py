"""The ranges of operations with two branches, one of which a condition chooses."""

import numpy as np

from ..._backend import Array
from ..._simplex import EPS
from ._arithmetic import clearance, negative
from ._range import ACCURACY, CAUSE, HIGH, JUMPS, LOW, RADII, Range, merged, outward


def rough(low: Array, high: Array, marks: Array, vertices: int) -> Range:
    """Return the range of a function of which only an interval is known."""
    result = Range.constant(np.broadcast_to(low, marks.shape[1]), vertices)
    result.table[HIGH], result.marks[:] = high, marks
    result.remainder[:] = result.degree[:] = result.errors[:] = np.inf
    return result


def _chosen(condition: Range, a: Range, b: Range, marks: Array) -> Range:
    """Return a where the condition holds, b where it fails, and elsewhere their hull."""
    result = Range(np.where(condition.low > 0, a.table, b.table))
    if condition.is_constant.all():
        return result
    hull = rough(np.minimum(a.low, b.low), np.maximum(a.high, b.high), marks, len(a.linear))
    return result.where(~condition.is_constant, hull)


def where(condition: Range, a: Range, b: Range) -> Range:
    """Return the range of a choice that may jump."""
    return _chosen(condition, a, b, merged(condition, a, b))


def maximum(is_less: Range, a: Range, b: Range) -> Range:
    """Return the range of max(a, b), which is continuous."""
    marks = merged(a, b, is_less)
    marks[JUMPS - HIGH - 1] = np.maximum(a.jumps, b.jumps)
    result = _chosen(is_less, b, a, marks)
    if is_less.snapped.any():
        # Where the condition was overruled, the other branch is this much larger at most.
        gap = np.where(is_less.snapped > 0, 4 * is_less.snapped * (a.spread + b.spread), 0)
        result = result.loosened(gap, gap)
        result.table[HIGH] += gap
    result.table[LOW] = np.minimum(np.maximum(a.low, b.low), result.high)
    return result


def minimum(is_greater: Range, a: Range, b: Range) -> Range:
    """Return the range of min(a, b)."""
    return negative(maximum(is_greater, negative(a), negative(b)))


def absolute(is_negative: Range, u: Range) -> Range:
    """Return the range of |u|."""
    result = maximum(is_negative, u, negative(u))
    result.table[LOW] = np.maximum(result.low, 0)
    return result


def angle(is_below: Range, y: Range, x: Range) -> Range:
    """Return the range of the polar angle.

    Its continuation is (log(1 + w₊) − log(1 + w₋))/2i, with w± = (Δx ± iΔy)/(x ± iy).
    """
    # −1 or 1 where only one side of the cut counts. A constant zero has its own sign.
    side = (1 - is_below.low - is_below.high) * (x.low <= 0) * ~y.is_constant
    ends = y.table[LOW : HIGH + 1]
    ends = np.where(side == 0, ends, np.copysign(np.maximum(side * ends, 0), side))
    corners = np.arctan2(ends[:, None], x.table[None, LOW : HIGH + 1]).reshape(4, -1)
    centre, length = np.arctan2(y.centre, x.centre), np.hypot(x.centre, y.centre)
    centre = centre + 2 * np.pi * side * (side * centre < -np.pi / 2)
    cos, sin = x.centre / length, y.centre / length
    reach = (x.radius + y.radius + x.noise + y.noise) / length
    remainder = (np.abs(cos) * y.remainder + np.abs(sin) * x.remainder) / length
    remainder += reach * (reach / 2 / clearance(np.ones(1), reach) + 4 * EPS * RADII)
    form = centre, (cos * y.linear - sin * x.linear) / length, remainder
    errors = (x.errors + y.errors) / length / clearance(np.ones(1), reach[0])
    marks = merged(y, x, is_below)
    interval = outward(corners.min(axis=0), corners.max(axis=0))
    result = Range.of(interval, form, errors, merged(y, x), ACCURACY)
    result.degree[:] = np.inf
    result.table[CAUSE] = np.maximum(y.cause, x.cause)
    half_turn = np.full(1, np.pi * (1 + ACCURACY))
    whole = rough(-half_turn, half_turn, marks, len(x.linear))
    result = result.where(~is_below.is_constant & (x.low <= 0), whole)
    at_origin = (x.low <= 0) & (x.high >= 0) & (y.low <= 0) & (y.high >= 0)
    result.table[JUMPS] = np.maximum(result.jumps, at_origin)
    return result
