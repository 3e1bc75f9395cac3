"""The mesh on which a run begins: the user's, or a graded one of the same model."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from .._backend import Array
from ..goals import Goal
from ..problem import Grading, Problem, statement_of, survey_of, transferred
from ._store import Store


class Start(NamedTuple):
    """A problem on its first mesh, and what a checkpoint keeps of a graded one."""

    problem: Problem
    digest: str | None = None  # Of the user's mesh.
    grading: Grading | None = None

    @property
    def arrays(self) -> dict[str, Array]:
        """The arrays to store."""
        named = self.grading._asdict() if self.grading else {}
        return {f"graded_{name}": array for name, array in named.items()}


def start_of(problem: Problem, goals: Iterable[Goal], store: Store | None, grades: bool) -> Start:
    """Return the start of a stored run, or of a new one, which `grades` or not. Collective."""
    record = store.record if store else None
    weights = [goal.probed_weight for goal in goals if goal.probed_weight is not None]
    is_wanted = record.get("graded") if record else grades
    if not is_wanted or not (survey := survey_of(statement_of(problem), weights)):
        return Start(problem)
    if store and record:
        if record["graded"] != survey.digest:
            raise store.refuse("belongs to a run with another mesh, or with other tags or markers")
        arrays = store.arrays
        grading: Grading | None = Grading(*(arrays[f"graded_{name}"] for name in Grading._fields))
    else:
        grading = survey.graded()
    # The shapes may fold the new cells.
    with suppress(ValueError):
        if grading:
            return Start(transferred(problem, survey.transfer(grading)), survey.digest, grading)
    return Start(problem)
