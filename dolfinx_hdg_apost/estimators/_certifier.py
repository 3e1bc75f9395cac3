"""All bounds for one solution, from reconstructions that are made once."""

import math
from functools import cached_property

from .._backend import stage
from ..problem import Statement
from ..solver import Solved
from ._bound import Bound, judge, sharpened
from ._encloser import Encloser
from ._sides import Sides

# Functions whose misfit is above this share of the bound do not solve their scheme.
_MISFIT = 0.1


class Certifier:
    """Bounds the error and the outputs of one solution. All methods are collective."""

    def __init__(
        self, statement: Statement, solved: Solved, weighted: bool = True, *, quick: bool = False
    ) -> None:
        self._statement, self._solved, self._state = statement, solved, solved.state
        self._sides = Sides(self._state, weighted, quick)

    @cached_property
    def _notes(self) -> list[str]:
        return [*self._statement.notes] + [
            f"{name} has changed since the solve. It cannot be traced, so the solution holds no "
            "copy of it: solve again, or restore it."
            for name in self._state.data.fields.changed()
        ]

    def _with_misfit(self, found: Bound) -> Bound:
        """Add a note if the solution is made of Functions that miss their scheme."""
        if self._solved.misfit is None:
            return found
        misfit = math.hypot(self._solved.misfit, found.contributions["algebraic"])
        if not misfit > _MISFIT * found.bound + 1e3 * found.contributions["rounding"]:
            return found
        note = (
            f"The Functions do not solve {self._state.data.method.scheme} for this problem: they "
            f"miss it by {misfit:.2g} in energy. The bound holds for them as they are."
        )
        return found._replace(notes=tuple(dict.fromkeys([*found.notes, note])))

    @stage("estimate")
    def bound(self) -> Bound:
        """Return the default bound."""
        return self._with_misfit(judge(*self._sides.default, self._notes)[0])

    @stage("sharpen")
    def sharpen(self, default: Bound) -> Bound:
        """Return the better of the default bound and an improved one, with a lower bound."""
        found = sharpened(default, self._sides.improver)
        return found if found.bound == default.bound else self._with_misfit(found)

    @cached_property
    def encloser(self) -> Encloser:
        """What encloses its outputs."""
        return Encloser(self._statement, self._solved, self._sides, self._notes)
