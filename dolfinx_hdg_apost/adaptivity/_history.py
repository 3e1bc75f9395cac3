"""The record of an adaptive run, as text, HTML and CSV."""

import csv
import dataclasses
import os
import uuid
from dataclasses import dataclass
from pathlib import Path

from ..estimators import format_interval


@dataclass(frozen=True, kw_only=True)
class Step:
    """The record of one solve and estimate. `str` gives the progress line.

    Attributes:
        number: Counted from 0.
        cells: Cells on all ranks.
        dofs: Unknowns in the cells, and on the facets off the Dirichlet boundary.
        trace_dofs: The latter alone, which make up the global system.
        bound: η.
        hdg_bound: η_HDG.
        guaranteed: Whether the bounds hold, and the interval if there is one.
        iterations: Of the linear solver.
        seconds: Wall time of the solve and the estimate, on the slowest rank.
        lower_bound: That of a sharp estimate, or None.
        value: The midpoint of the goal's interval, or None.
        half_width: Half of its width, or None.
        proven: Whether they are guaranteed, and no datum was merely sampled.
    """

    number: int
    cells: int
    dofs: int
    trace_dofs: int
    bound: float
    hdg_bound: float
    guaranteed: bool
    iterations: int
    seconds: float
    lower_bound: float | None = None
    value: float | None = None
    half_width: float | None = None
    proven: bool = False

    def __str__(self) -> str:
        entries = table_row(self)
        extras = [f"{name} {entries[name]}" for name in ("lower bound", "output") if entries[name]]
        return (
            f"step {self.number:2d}  cells {self.cells:8d}  dofs {self.dofs:9d}  "
            f"bound {self.bound:.3e}  iterations {self.iterations:3d}  {self.seconds:6.2f} s"
        ) + "".join(f"  {text}" for text in [*extras, entries["note"]] if text)


def table_row(step: Step) -> dict[str, str]:
    """Return the entries of a table's row by heading, with "" where there is none."""
    interval = ""
    if step.value is not None and step.half_width is not None:
        interval = format_interval(step.value, step.half_width)
    return {
        "step": str(step.number),
        "cells": str(step.cells),
        "dofs": str(step.dofs),
        "trace dofs": str(step.trace_dofs),
        "bound": f"{step.bound:.3e}",
        "lower bound": "" if step.lower_bound is None else f"{step.lower_bound:.3e}",
        "output": interval,
        "iterations": str(step.iterations),
        "seconds": f"{step.seconds:.2f}",
        "note": "" if step.proven else "not proven" if step.guaranteed else "not guaranteed",
    }


def _grid(rows: list[dict[str, str]]) -> list[list[str]]:
    """Return the headings and the rows, without the columns that are empty."""
    headings = [name for name in (rows[0] if rows else ()) if any(row[name] for row in rows)]
    return [headings, *([row[name] for name in headings] for row in rows)]


def format_table(rows: list[dict[str, str]]) -> str:
    """Return rows of entries by heading as aligned text."""
    grid = _grid(rows)
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in grid)


class History(tuple[Step, ...]):
    """The steps of a run, as a tuple. It prints as a table, and shows as one in Jupyter."""

    def __str__(self) -> str:
        return format_table(list(map(table_row, self)))

    def _repr_html_(self) -> str:
        head, *body = _grid(list(map(table_row, self)))
        lines = [[f"<th>{name}</th>" for name in head]]
        lines += [[f"<td>{entry}</td>" for entry in line] for line in body]
        return "<table>" + "".join(f"<tr>{''.join(line)}</tr>" for line in lines) + "</table>"

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write a column for each attribute of `Step`, with all digits.

        The file appears whole or not at all, so one rank may call this, or all of them.
        """
        target = Path(path)
        if not target.parent.is_dir():
            raise FileNotFoundError(f"path is {target}, but its folder does not exist. Create it.")
        draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
        try:
            with draft.open("w", newline="") as file:
                writer = csv.writer(file)
                writer.writerow(field.name for field in dataclasses.fields(Step))
                writer.writerows(map(dataclasses.astuple, self))
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
