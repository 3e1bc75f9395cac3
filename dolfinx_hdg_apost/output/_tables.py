"""Rows of entries by heading, as text, HTML and CSV."""

import csv
import html
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from .._backend import draft_folder, format_ends, format_interval
from ..intervals import Enclosure

Rows = list[dict[str, str]]
COLUMNS = "lower", "value", "upper", "half_width", "guaranteed", "proven", "status"
"""The attributes of an interval that go into a file."""


def interval_row(found: Enclosure) -> dict[str, str]:
    """Return the entries for an interval."""
    value, reach = format_interval(found.value, found.half_width).split(" ± ")
    lower, upper = format_ends(found.lower, found.upper)
    return {"value": value, "±": reach, "at least": lower, "at most": upper, "status": found.status}


def _grid(rows: Rows) -> list[list[str]]:
    """Return the headings and the rows, without the columns that are empty."""
    headings = [name for name in (rows[0] if rows else ()) if any(row[name] for row in rows)]
    return [headings, *([row[name] for name in headings] for row in rows)]


def printable(name: str) -> str:
    """Return a user's name on one line, with no control characters."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def format_table(rows: Rows, left: Sequence[str] = ()) -> str:
    """Return aligned text. The columns with some headings are flush `left`."""
    grid = _grid(rows)
    columns = [
        [
            (str.ljust if column[0] in left else str.rjust)(text, max(map(len, column)))
            for text in column
        ]
        for column in zip(*grid, strict=True)
    ]
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def format_html(rows: Rows) -> str:
    """Return an HTML table."""
    head, *body = _grid(rows)
    lines = [[f"<th>{html.escape(name)}</th>" for name in head]]
    lines += [[f"<td>{html.escape(entry)}</td>" for entry in line] for line in body]
    return "<table>" + "".join(f"<tr>{''.join(line)}</tr>" for line in lines) + "</table>"


def _as_text(entry: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    is_formula = isinstance(entry, str) and entry.lstrip().startswith(tuple("=+-@"))
    return f"'{entry}" if is_formula else entry


def write_csv(path: str | os.PathLike, lines: Iterable[Iterable[object]]) -> None:
    """Write a file that appears whole or not at all."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path is {target}, but its folder does not exist. Create it.")
    with draft_folder(target.parent) as folder:
        with (draft := folder / target.name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(map(_as_text, line) for line in lines)
        draft.replace(target)
