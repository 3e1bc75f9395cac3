"""The computed field at any time."""

import math
import numbers
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem

from .._backend import Array
from .._simplex import dense, functions
from ..problem import Problem, statement_of
from ..schemes import Scheme
from ._courses import Course
from ._reduced import Reduced
from ._times import snapped


def checked_time(t: float) -> Array:
    """Return a time as an array, and refuse anything else."""
    if not isinstance(t, numbers.Real):
        raise TypeError(f"t is a {type(t).__name__}. Give one number.")
    if not 0 <= t < math.inf:
        raise ValueError(f"t is {t}, but the problem begins at 0. Give a finite time from then on.")
    return np.array([float(t)])


class Evolution:
    """The `solution` of a run in time. Its fields are for pictures, and have no bound.

    Attributes:
        problem: The problem that was solved.
        scheme: The scheme that was used.
        times: Those that were asked for.
    """

    def __init__(
        self,
        task: tuple[Problem, Scheme, Array],
        fields: Sequence[Array],
        reduced: Reduced,
        roots: Sequence[tuple[int, Course]],
    ) -> None:
        """The `fields` are the constant part, the initial one, and the space's potentials."""
        self.problem: Problem = task[0]
        self.scheme: Scheme = task[1]
        self.times: Array = task[2].copy()
        self._fields, self._reduced = fields, reduced
        self._roots = [(root, own, own.responder(reduced.rates)) for root, own in roots]

    def at(self, t: float) -> fem.Function:
        """Return u at some time as a DG Function, and at a step the one just before. Collective."""
        return functions.from_modes(statement_of(self.problem).cells, self._modes(t), "u")

    def _modes(self, t: float) -> Array:
        time, amounts = checked_time(t), np.zeros(len(self._fields))
        amounts[:2] = 1, t == 0
        for root, course, respond in self._roots:
            (x, y), basis = self._reduced.forcing(root), self._reduced.modes
            found = respond(own := snapped(time, course.knots), own)
            amounts[2 + root] += found.value[0]
            amounts[len(amounts) - len(basis) :] += basis @ (
                x * found.modes[0] - y * found.value[0]
            )
        return dense.combination(amounts, self._fields)

    @cached_property
    def u(self) -> fem.Function:
        """The field at the last of the `times`. Collective when first asked for."""
        return self.at(self.times[-1])


def modes_at(evolution: Evolution, t: float) -> Array:
    """Return u at some time, in modes."""
    return evolution._modes(t)  # noqa: SLF001
