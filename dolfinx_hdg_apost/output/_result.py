"""The result of an adaptive run, and its table."""

import html
import os
from dataclasses import dataclass, field
from typing import Any

from ..estimators import Estimate
from ..intervals import Enclosure
from ..problem import statement_of
from ..solver import Solution
from ..transient import Evolution
from ._curve import Curve, lines_of, table_of
from ._history import History
from ._report import write_report
from ._tables import COLUMNS, format_html, format_table, interval_row, printable, write_csv


@dataclass(frozen=True, kw_only=True)
class Result:
    """The result of `adapt`, which prints as a table of intervals, and shows as one in Jupyter.

    Attributes:
        solution: The last solution. Its `problem` holds the last mesh. With `times`, an
            `Evolution`.
        estimate: The bound on the last solution's error, or with `times` None.
        enclosure: The interval of a single goal, or None.
        converged: Whether that bound, or each half-width, is guaranteed and meets its tolerance.
        reason: Why the loop stopped, as a sentence.
        history: One record for each step.
        enclosures: For a dict of goals, the intervals by name. `conductances` has pairs of keys.
        curve: With `times`, the curve of a single goal in place of its interval, or None.
        curves: Likewise for a dict of goals.
    """

    solution: Solution | Evolution
    estimate: Estimate | None
    enclosure: Enclosure | None
    converged: bool
    reason: str
    history: History
    enclosures: dict[Any, Enclosure] = field(default_factory=dict)
    curve: Curve | None = None
    curves: dict[str, Curve] = field(default_factory=dict)
    # The goals and the problem in words, as they were at the end of the run.
    _asked: dict[Any, str] = field(default_factory=dict, repr=False)
    _titles: dict[Any, str] = field(default_factory=dict, repr=False)
    _stated: str = field(default="", repr=False)

    @property
    def domain(self) -> str:
        """Which body the result is for, as a sentence. `print(problem)` lists its shapes."""
        statement = statement_of(self.solution.problem)
        return statement.shaping.summary(statement.cells.dim)

    def _outputs(self) -> dict[Any, Enclosure]:
        """Return the goals' intervals, or without a goal that of the energy error."""
        if self.enclosures or self.enclosure:
            return {"goal": self.enclosure} if self.enclosure else self.enclosures
        found = self.estimate
        assert found is not None
        notes = found.notes if found.status == "NOT guaranteed" else ()
        return {
            "energy error": Enclosure(
                found.lower_bound or 0.0, found.bound, notes, found.assumptions
            )
        }

    @property
    def _curves(self) -> dict[str, Curve]:
        return {"goal": self.curve} if self.curve else self.curves

    def _rows(self) -> list[tuple[Any, dict[str, str]]]:
        """Return each row of the table, with the name of its output."""
        if self._curves:
            rows = [(name, row) for name, own in self._curves.items() for row in table_of(own)]
        else:
            rows = [(name, interval_row(e)) for name, e in self._outputs().items()]
        return [(n, {"output": printable(self._titles.get(n, n))} | row) for n, row in rows]

    def _remarks(self) -> list[str]:
        last, outputs = self.history[-1], (self._curves or self._outputs()).values()
        steps = f"{len(self.history)} step{'s' * (len(self.history) > 1)}"
        run = f"Degree {self.solution.scheme.degree}, {steps}, {last.dofs:,} unknowns."
        return [
            f"{self.reason} {run}",
            self.domain,
            *dict.fromkeys(text for e in outputs for text in e.assumptions),
        ]

    def __str__(self) -> str:
        table = format_table([row for _, row in self._rows()], ("output", "status"))
        return "\n".join([table, "", *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = "".join(f"<p>{html.escape(text)}</p>" for text in self._remarks())
        return format_html([row for _, row in self._rows()]) + remarks

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write a row for each output, and each of any times, with all digits.

        The file appears whole or not at all, so one rank may call this, or all of them. A name
        that a spreadsheet would run as a formula gets an apostrophe in front.
        """
        if self._curves:
            lines = [[n, *line] for n, own in self._curves.items() for line in lines_of(own)]
        else:
            lines = [
                [self._titles.get(name, name), *(getattr(e, c) for c in COLUMNS)]
                for name, e in self._outputs().items()
            ]
        write_csv(path, [["output", *["time"] * bool(self._curves), *COLUMNS], *lines])

    def report(self, path: str | os.PathLike) -> None:
        """Write one HTML file for a reviewer, which needs no other and no network. Collective.

        It has the intervals with their status and assumptions, the problem as it was read, the
        history and the versions, and with the extra `plot` also pictures.

        Raises:
            FileExistsError: If the file exists, and is not an earlier report as it was written.
        """
        if not os.fspath(path).lower().endswith((".html", ".htm")):
            raise ValueError(
                f"path is {path}, but a report is HTML. Give a name that ends in .html."
            )
        places = {} if self._curves else {name: e.where for name, e in self._outputs().items()}
        rows = [
            {"output": row["output"], "asked": self._asked.get(name, "")}
            | row
            | {"at": ", ".join(f"{x:.6g}" for x in places.get(name) or ())}
            for name, row in self._rows()
        ]
        run = self.solution, self.history, self._curves
        write_report(path, rows, self._remarks(), self._stated, run)
