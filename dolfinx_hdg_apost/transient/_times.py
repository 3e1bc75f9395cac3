"""The times that a run is asked for."""

from typing import Any

import numpy as np

from .._backend import Array
from ..data import Sine, finite_numbers
from ..problem import Statement

SAME = 1e-13
"""Times that differ by less than this share are one."""
# The last time is at most so many times the first.
_WIDEST = 1e12
# The lowest shift is this over the last time.
_LOWEST = 0.25


def checked_times(given: Any) -> Array:
    """Return the argument `times` as an array."""
    times = finite_numbers("times", [given] if np.isscalar(given) else given)
    if len(rows := np.flatnonzero(np.diff(times) <= 0)):
        raise ValueError(
            f"times has {times[rows[0] + 1]:g} after {times[rows[0]]:g}, at position "
            f"{rows[0] + 1}. Give times that rise."
        )
    if times[0] < 0 or not 1e-50 < times[-1] < 1e50:
        raise ValueError(
            f"times reaches from {times[0]:g} to {times[-1]:g}, and the problem begins at 0. Give "
            "times from 0 on, of which the last lies between 1e-50 and 1e50."
        )
    if (first := times[times > 0][0]) < times[-1] / _WIDEST:
        raise ValueError(
            f"times has {first:g} and {times[-1]:g}, which lie over {_WIDEST:g} times apart. Ask "
            "for them in two runs."
        )
    return times


def lowest_shift(statement: Statement, times: Array) -> float:
    """Return the shift of the roots."""
    periods = [signal.period for signal in statement.signals if isinstance(signal, Sine)]
    return _LOWEST / (max(periods) / 4 if periods and statement.start == "periodic" else times[-1])


def snapped(times: Array, knots: Array) -> Array:
    """Return some times, of which those that are the same as a sorted knot are moved there."""
    nearest = knots[np.searchsorted(knots, times * (1 + SAME), "right") - 1]
    return np.where(nearest >= times * (1 - SAME), nearest, times)
