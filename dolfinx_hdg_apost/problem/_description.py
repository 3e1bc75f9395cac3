"""A problem as it was read, for `print`."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from .._backend import Array, compat, expressions, parallel
from .._simplex import Cells, Simplices
from ..data import Datum, Field, Part, means, projection
from ._fields import ON_CELLS, Arguments, Entries
from ._mesh import REST, Layout, label, spread

_WIDEST = 48


def _true_measures(cells: Cells, flags: Array) -> Array:
    """Return those of some cells or facets, with half for each side of an interior facet."""
    on = Simplices.flagged(cells, flags)
    measures = on.measure if flags.ndim == 1 else on.measure / (2 - cells.boundary[on.index])
    if not cells.is_plain:
        scaling: Any = "volume" if flags.ndim == 1 else "surface"
        field = Field("measure", [Part("measure", 1, cells)], flags - 1, scaling).frozen(cells)
        measures = measures * projection.by_rule(on, field.evaluate, 0, 6)[0][:, 0]
    return spread(on, measures)


def _measures(layout: Layout, whole: Array, cells: Cells) -> Array:
    """Return that of each key, from those of the whole entities. Collective."""
    count, is_cut = len(layout.keys), layout.choice >= len(layout.keys)
    sums = np.bincount(layout.choice.ravel() + 1, whole.ravel(), count + 1)[1 : count + 1]
    on = Simplices.flagged(cells, is_cut)
    for position in {position for blend in layout.blends for _, position in blend}:
        field = layout.field("measure", {position: Part("measure", 1, cells)}, "value")
        sums[position] += whole[on.index] @ means(field.frozen(cells), on).modes[:, 0]
    return parallel.reduced(cells.comm, sums)


def _text(datum: Datum) -> str:
    if isinstance(datum, fem.Constant):
        return f"Constant {_text(datum.value.tolist())}"
    if isinstance(datum, fem.Function):
        return f"Function {datum.name!r}"
    if isinstance(datum, numbers.Real):
        return f"{float(datum):.15g}"
    if isinstance(datum, list | tuple):
        return f"[{', '.join(map(_text, datum))}]"
    if hasattr(datum, "ufl_shape"):
        with expressions.deep_recursion():
            text = " ".join(str(datum).split())
        return text if len(text) <= _WIDEST else text[:_WIDEST] + " …"
    return label(datum) if callable(datum) else str(datum)


class Description:
    """The measure and the data of each part of a problem. Only making it is collective."""

    def __init__(self, arguments: Arguments, cells: Cells) -> None:
        self._rows = list[tuple[str, str, float, Datum]]()
        volumes = _true_measures(cells, np.ones(cells.count, bool))
        for name, entries in arguments.on_cells.items():
            if entries.values:
                self._add(entries, volumes, cells, name)
        areas = _true_measures(cells, (arguments.on_facets.layout.choice >= 0) | arguments.rim)
        self._add(arguments.on_facets, areas, cells, "insulated")

    def _add(self, entries: Entries, whole: Array, cells: Cells, others: str) -> None:
        keys, total = entries.layout.keys, parallel.total(cells.comm, whole)
        measures = _measures(entries.layout, whole, cells)
        for (name, key), title, measure, datum in zip(
            keys, entries.titles, measures, entries.values, strict=True
        ):
            place = label(key) if title != name else "elsewhere" if keys[1:] else "everywhere"
            if measure or key is not REST:
                self._rows.append((name, place, measure, datum))
        if parallel.anywhere(cells.comm, entries.layout.named([-1]) & (whole > 0)):
            place = "elsewhere" if keys else "everywhere"
            measure, datum = max(total - measures.sum(), 0), 0 if whole.ndim == 1 else ""
            self._rows.append((others, place, measure, datum))

    def text(self, cells: Cells, fitted: Mapping[str, str]) -> str:
        """Return the table, for the problem on some cells and with some `fitted` shapes."""
        kind, order = ("triangles", "tetrahedra")[cells.dim - 2], compat.geometry_degree(cells.mesh)
        title = f"Problem on {cells.index_map.size_global:,} {kind}"
        title += f" of order {order}" * (order > 1)
        title += ", turned around the axis x[0] = 0" * (cells.radii is not None)
        grid = [("argument", "where", "measure", "datum")]
        for argument, place, measure, datum in self._rows:
            is_pair = argument not in ON_CELLS and isinstance(datum, list)
            text = f"c = {_text(datum[0])}, g = {_text(datum[1])}" if is_pair else _text(datum)
            grid.append((argument, place, f"{measure:.4g}", text))
        widths = [max(len(row[i]) for row in grid) for i in range(3)]
        lines = [
            f"{a:{widths[0]}}  {b:{widths[1]}}  {c:>{widths[2]}}  {d}".rstrip()
            for a, b, c, d in grid
        ]
        shapes = [f"{name} is exact: {shape}" for name, shape in fitted.items()]
        return "\n".join(
            [
                title,
                "",
                *lines,
                "",
                *shapes,
                f"{'The rest of the' if shapes else 'The'} domain is the mesh as it is.",
            ]
        )
