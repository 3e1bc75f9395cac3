"""All bounds for one discrete solution, from reconstructions that are made once."""

import math
from functools import cached_property

from .._backend import stage
from ..equation import Approximation
from ..problem import Statement
from ..reconstruction import Effort, Improver, Reconstruction, reconstruct
from ..solver import Solved
from ._bound import Bound, judge, sharpened
from ._certificate import Certificate

# Functions whose misfit is above this share of the bound do not solve their scheme.
_MISFIT = 0.1


class Estimator:
    """Bounds the error of one solution. All methods and properties are collective.

    Attributes:
        statement: The problem.
        solved: The solution.
    """

    def __init__(self, statement: Statement, solved: Solved, weighted: bool = True) -> None:
        self.statement, self.solved, self._weighted = statement, solved, weighted
        self._certificates: dict[Effort | None, Certificate] = {}
        self._improvers: dict[Effort, Improver] = {}

    @cached_property
    def notes(self) -> list[str]:
        """The reasons why the solved problem may not be the one that is meant."""
        fields = self.solved.state.operator.fields + self.solved.state.loads.forcing.fields
        return [*self.statement.notes] + [
            f"{name} has changed since the solve. It cannot be traced, so the solution holds "
            "no copy of it: solve again, or restore it."
            for field in fields
            for name, has_changed in field.fingerprints
            if has_changed()
        ]

    @cached_property
    def _default(self) -> tuple[Reconstruction, Approximation]:
        return reconstruct(self.solved.state, self._weighted)

    def _improver(self, effort: Effort) -> Improver:
        if effort not in self._improvers:
            self._improvers = {effort: Improver(self.solved.state, self._weighted, effort=effort)}
        return self._improvers[effort]

    def _with_misfit(self, found: Bound) -> Bound:
        """Add a note if the solution is made of Functions that miss their scheme."""
        if self.solved.misfit is None:
            return found
        misfit = math.hypot(self.solved.misfit, found.contributions["algebraic"])
        if not misfit > _MISFIT * found.bound + 1e3 * found.contributions["rounding"]:
            return found
        note = (
            f"The Functions do not solve {self.solved.state.operator.scheme} for this problem: "
            f"they miss it by {misfit:.2g} in energy. The bound holds for them as they are."
        )
        return found._replace(notes=tuple(dict.fromkeys([*found.notes, note])))

    @stage("estimate")
    def bound(self) -> Bound:
        """Return the default bound."""
        return self._with_misfit(judge(*self._default, self.notes)[0])

    @stage("sharpen")
    def sharpen(self, default: Bound, effort: Effort) -> Bound:
        """Return the better of the default bound and an improved one, with a lower bound."""
        found = sharpened(default, self._improver(effort))
        return found if found.bound == default.bound else self._with_misfit(found)

    def certificate(self, sharp: Effort | None = None) -> Certificate:
        """Return the default reconstruction or an improved one, measured for an interval."""
        if sharp not in self._certificates:
            found = self._improver(sharp).approach_each_other() if sharp else self._default[0]
            self._certificates[sharp] = Certificate(found)
        return self._certificates[sharp]
