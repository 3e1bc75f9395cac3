"""The choices of an adaptive run: its degree, when to sharpen and what to refine."""

from collections.abc import Sequence
from statistics import geometric_mean

import numpy as np

from .._backend import parallel
from ..output import Step
from ..schemes import fastest_degree
from ._marking import Leap, Plan, forecast, largest_share
from ._outcome import Outcome
from ._stopping import Limits, sizes

# The share of a squared tolerance, or of one for a half-width, at which a leap aims.
_AIM = 0.8
# By dimension, about the median gain of a sharp bound where no cell is stretched. A half-width
# gains its square.
_USUAL_GAIN = {2: 1.7, 3: 2.6}


class Planner:
    """All methods that take an outcome are collective.

    Attributes:
        theta: The share that marking takes.
        sharpens: Whether to use the sharp bounds at all.
        hurries: Whether to refine several times between two solves.
        gain: The factor that sharpening last gained, or None before the first trial.
    """

    def __init__(self, limits: Limits, theta: float, sharpens: bool, hurries: bool) -> None:
        self._limits, self.theta, self.sharpens, self.hurries = limits, theta, sharpens, hurries
        self.gain: float | None = None

    def degree(self, outcome: Outcome, step: Step) -> int:
        """Return the degree that suits the way from a step of degree 2 to the tolerance."""
        names = self._limits.hopeful(step, outcome.bound, outcome.intervals)
        ways = [self._limits.excess(step, name) ** (1 / outcome.orders[name]) for name in names]
        excess, dim = geometric_mean(ways or [1]), outcome.bound.operator.cells.dim
        return fastest_degree(dim, excess * _USUAL_GAIN[2] / _USUAL_GAIN[dim])

    def _expected_gain(self, outcome: Outcome, usual: float) -> float:
        """Return the last gain, or else what follows from the `usual` one of a bound."""
        return self.gain or usual ** min(outcome.orders.values())

    def promise(self, outcome: Outcome, step: Step, trial: Step | None) -> float:
        """Return the gain of two more degrees, at the rate since a trial on the first mesh."""
        if trial is None or step.number or not (more := outcome.bound.operator.degrees.cell - 2):
            return 1.0
        after = sizes(step)
        gains = [size / after[n] for n, size in sizes(trial).items() if 0 < after[n] < np.inf]
        return min(gains, default=1) ** (2 / more)

    def is_worth_sharpening(self, outcome: Outcome, step: Step, promise: float) -> bool:
        """Return whether that may end the run, or the leaps must learn what it gains."""
        first, margin, least = (300, 3, 10) if 1 not in outcome.orders.values() else (3, 1.1, 1.5)
        operator = outcome.bound.operator
        if self.gain is None and not self.hurries:
            return self._limits.is_in_reach(step, first)
        if self.gain is None and parallel.anywhere(operator.cells.comm, operator.metric.stretched):
            return True
        # The first mesh can gain far less than later ones, and a leap costs more than a trial.
        reach = max(
            margin * self._expected_gain(outcome, _USUAL_GAIN[2]), self.hurries * least, 2 * promise
        )
        return self._limits.is_in_reach(step, reach)

    def learn(self, before: Step, after: Step, names: Sequence[str | None]) -> None:
        """Note the gain of sharpening for some goals."""
        gains = [sizes(before)[n] / size for n in names if 0 < (size := sizes(after)[n]) < np.inf]
        self.gain = min(gains, default=self.gain)

    def plan(self, outcome: Outcome, default: Step, last: Step, leap: Leap | None) -> Plan:
        """Return the plan, from a step before and after any sharpening, and the last leap."""
        operator, limits, indicators = outcome.bound.operator, self._limits, outcome.indicators
        if not (names := limits.hopeful(last, outcome.bound, outcome.intervals)):
            return Plan(np.flatnonzero(outcome.unresolved).astype(np.int32))
        gain = self._expected_gain(outcome, _USUAL_GAIN[operator.cells.dim])
        if self.hurries:
            # Goals that sharpening should bring to their tolerance wait for the others.
            names = [name for name in names if limits.excess(default, name) > _AIM * gain] or names
        chosen = [
            largest_share(operator.cells.comm, indicators[name], self.theta) for name in names
        ]
        marked = np.unique(np.concatenate(chosen))
        if not self.hurries:
            return Plan(marked)
        count = len(indicators)
        shares = np.empty((operator.cells.count, count, 2))
        scales = np.empty((count, 2))
        wanted = np.ones(count)
        for goal, (name, (dual, balance)) in enumerate(outcome.parts.items()):
            shares[:, goal, 0], shares[:, goal, 1] = (indicators[name] ** 2 - dual).clip(0), dual
            scales[goal] = balance, 1 / balance
            if name in names:
                power = 2 / outcome.orders[name]
                wanted[goal] = _AIM * min(gain / limits.excess(default, name), 1) ** power
        found = forecast(operator.cells, operator.degrees.cell, shares, scales, wanted, leap)
        return Plan(marked, found, self.gain)
