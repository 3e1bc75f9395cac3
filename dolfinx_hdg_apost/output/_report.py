"""A run as one HTML file, with its pictures inside."""

import base64
import html
import io
import os
import platform
from datetime import UTC, datetime
from importlib import metadata, util
from pathlib import Path
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np

from .._backend import collective, draft_folder
from ..solver import Solution
from ..transient import Evolution
from . import plot
from ._curve import Curve
from ._history import History, table_row
from ._ownership import is_signed, sign
from ._tables import Rows, format_html

_TITLE = "Intervals for {}div(a∇u) + r u = f"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em }
section { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.2em 0.6em; border-bottom: 1px solid #ccc; text-align: left }
img { width: 30em; max-width: 100%; vertical-align: top }
"""
_STATUSES = {
    "proven": "holds the exact value for the problem below. That assumes double precision, the"
    " accuracy of the maths library, and the model of round-off that the manual states.",
    "estimated": "rests on the assumptions above too, and can be wrong.",
    "NOT guaranteed": "is not covered by the theory. Do not rely on it.",
}


def _paragraphs(texts: list[str]) -> str:
    return "".join(f"<p>{html.escape(text)}</p>" for text in texts)


def _pictures(
    solution: Solution | Evolution, history: History, curves: dict[str, Curve]
) -> dict[str, Any]:
    """Return Matplotlib's axes by their captions. Collective."""
    found = {
        f"Output {number} over time": plot.curve(curve, label=name)
        for number, (name, curve) in enumerate(curves.items(), 1)
    }
    found["The solution" + " at the last time" * bool(curves)] = plot.solution(solution)
    found["The last mesh"], last = plot.mesh(solution.problem), history[-1]
    if curves:
        return found
    if len(history) > 1 and (last.outputs or np.isfinite(last.half_width or np.inf)):
        found["The intervals in each step"] = plot.enclosure(history)
    elif len(history) > 1 and 0 < last.bound < np.inf:
        found["The bound in each step"] = plot.convergence(history)
    return found


def _image(caption: str, ax: Any) -> str:
    ax.set_title(caption)
    ax.figure.savefig(
        file := io.BytesIO(), format="png", metadata={"Software": None}, bbox_inches="tight"
    )
    content = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{caption}" src="data:image/png;base64,{content}">'


def _versions(ranks: int) -> Rows:
    installed = (found.version for found in metadata.distributions(name="dolfinx_hdg_apost"))
    return [
        {
            "dolfinx_hdg_apost": next(installed, "not installed"),
            "DOLFINx": dolfinx.__version__,
            "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
            "NumPy": np.__version__,
            "Python": platform.python_version(),
            "ranks": str(ranks),
            "written": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        }
    ]


def _save(target: Path, title: str, sections: dict[str, str]) -> None:
    if target.exists() and not (target.is_file() and is_signed(target)):
        raise FileExistsError(f"{target} is no earlier report. Remove it, or give another path.")
    body = "".join(f"<section><h2>{k}</h2>{v}</section>\n" for k, v in sections.items())
    target.parent.mkdir(parents=True, exist_ok=True)
    with draft_folder(target.parent) as folder:
        (draft := folder / target.name).write_text(
            '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{title}</title><style>{_STYLE}</style>\n<h1>{title}</h1>\n{body}</html>",
            encoding="utf-8",
        )
        sign(draft)
        draft.replace(target)


def write_report(
    path: str | os.PathLike,
    rows: Rows,
    remarks: list[str],
    stated: str,
    run: tuple[Solution | Evolution, History, dict[str, Curve]],
) -> None:
    """Write the report, from the outputs' `rows` and the problem as it was `stated`. Collective."""
    (solution, history, curves), target = run, Path(path)
    comm, title = solution.problem.mesh.comm, _TITLE.format("m ∂u/∂t − " if curves else "−")
    pictures = _pictures(*run) if util.find_spec("matplotlib") else {}
    statuses = dict.fromkeys(row["status"] for row in rows if row["status"])
    legend = [f"An interval that is {name} {_STATUSES[name]}" for name in statuses]
    with collective(comm):
        if comm.rank == 0:
            sections = {
                "Results": format_html(rows) + _paragraphs(remarks + legend),
                "The problem as it was read": f"<pre>{html.escape(stated)}</pre>",
                "Pictures": "\n".join(map(_image, pictures, pictures.values()))
                or _paragraphs(["There are none, as Matplotlib was not installed."]),
                "History": format_html(list(map(table_row, history))),
                "Versions": format_html(_versions(comm.size)),
            }
            _save(target, title, sections)
