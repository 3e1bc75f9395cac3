"""The record of an adaptive run, step by step."""

import dataclasses
import os
from dataclasses import dataclass

from .._backend import format_interval, format_lower, format_upper
from ..estimators import Rated, Status
from ._tables import format_html, format_table, printable, write_csv


@dataclass(frozen=True, kw_only=True)
class Step(Rated):
    """The record of one solve and estimate. `str` gives the progress line.

    Attributes:
        number: Counted from 0.
        cells: Cells on all ranks.
        dofs: Unknowns in the cells, and on the facets off the Dirichlet boundary.
        trace_dofs: The latter alone, which make up the global system.
        bound: η.
        hdg_bound: η_HDG.
        status: The weakest status of the intervals, or without a goal the bound's. `proven`
            and `guaranteed` say whether it is "proven".
        iterations: Of the linear solver.
        seconds: Wall time of the solve and the estimate, on the slowest rank.
        lower_bound: The lower bound of a sharp estimate, or None.
        value: The midpoint of the goal's interval, or None.
        half_width: Half of its width, or None.
        outputs: For a dict of goals, the name, the midpoint and the half-width of each.
    """

    number: int
    cells: int
    dofs: int
    trace_dofs: int
    bound: float
    hdg_bound: float
    status: Status
    iterations: int
    seconds: float
    lower_bound: float | None = None
    value: float | None = None
    half_width: float | None = None
    outputs: tuple[tuple[str, float, float], ...] = ()

    def __str__(self) -> str:
        entries = table_row(self)
        extras = [
            f"{name} {entries[name]}"
            for name in ("lower bound", "output", "widest")
            if entries[name]
        ]
        start = (
            f"step {self.number:2d}  cells {self.cells:8d}  dofs {self.dofs:9d}  "
            f"bound {entries['bound']}  iterations {self.iterations:3d}  {self.seconds:6.2f} s"
        )
        return "  ".join(text for text in [start, *extras, entries["note"]] if text)


def table_row(step: Step) -> dict[str, str]:
    """Return the entries of a table's row by heading, with "" where there is none."""
    interval = ""
    if step.value is not None and step.half_width is not None:
        interval = format_interval(step.value, step.half_width)
    widest = ""
    if step.outputs:
        name, *numbers = max(step.outputs, key=lambda output: output[2])
        widest = f"{printable(name)} = {format_interval(*numbers)}"
    return {
        "step": str(step.number),
        "cells": str(step.cells),
        "dofs": str(step.dofs),
        "trace dofs": str(step.trace_dofs),
        "bound": format_upper(step.bound, 3),
        "lower bound": "" if step.lower_bound is None else format_lower(step.lower_bound, 3),
        "output": interval,
        "widest": widest,
        "iterations": str(step.iterations),
        "seconds": f"{step.seconds:.2f}",
        "note": "" if step.proven else step.status.lower(),
    }


class History(tuple[Step, ...]):
    """The steps of a run, as a tuple. It prints as a table, and shows as one in Jupyter."""

    def __str__(self) -> str:
        return format_table(list(map(table_row, self)))

    def _repr_html_(self) -> str:
        return format_html(list(map(table_row, self)))

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write a column for each attribute of `Step`, and two for each of its `outputs`.

        It has all digits. The file appears whole or not at all, so one rank may call this, or all.
        """
        names = [field.name for field in dataclasses.fields(Step) if field.name != "outputs"]
        names += ["guaranteed", "proven"]
        goals = [name for step in self[:1] for name, *_ in step.outputs]
        head = names + [f"{part} of {name}" for name in goals for part in ("value", "half_width")]
        lines = [
            [getattr(step, name) for name in names] + [x for _, *pair in step.outputs for x in pair]
            for step in self
        ]
        write_csv(path, [head, *lines])
