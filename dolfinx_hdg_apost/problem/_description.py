"""A problem as it was read, for `print`."""

import numbers
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.corealg.traversal import pre_traversal

from .._backend import Array, compat, expressions, parallel
from .._simplex import Cells, Simplices
from ..data import Datum, DatumLike, Field, Varying, means, projection, terminals
from ._conductors import Floating
from ._entries import Entries
from ._fields import ON_CELLS, Arguments
from ._mesh import REST, Entry, Layout, Shaping, label, spread

_WIDEST = 48

Row = tuple[str, str, float, DatumLike]
"""An argument, the place that one of its keys names, the measure of that, and the datum there."""


def _true_measures(cells: Cells, flags: Array) -> Array:
    """Return the measures of cells or facets, with half for each side of an interior one."""
    on = Simplices.flagged(cells, flags)
    measures = on.measure * ~cells.beyond[on.cell]
    if flags.ndim > 1:
        is_last = cells.boundary | (cells.across(cells.per_facet(cells.beyond)) > 0)
        measures = measures / (2 - is_last[on.index])
    if not cells.is_plain:
        scaling: Any = "volume" if flags.ndim == 1 else "surface"
        field = Field("measure", [Datum("measure", 1, cells)], flags - 1, scaling).frozen(cells)
        measures = measures * projection.by_rule(on, field.evaluate, 0, 6)[0][:, 0]
    return spread(on, measures)


def _measures(layout: Layout, whole: Array, cells: Cells) -> Array:
    """Return the measure of each key, from the measures of whole cells or facets. Collective."""
    count, is_cut = len(layout.keys), layout.choice >= len(layout.keys)
    sums = np.bincount(layout.choice.ravel() + 1, whole.ravel(), count + 1)[1 : count + 1]
    on = Simplices.flagged(cells, is_cut)
    for position in {position for blend in layout.blends for _, position in blend}:
        field = layout.field("measure", {position: Datum("measure", 1, cells)}, "value")
        sums[position] += whole[on.index] @ means(field.frozen(cells), on).modes[:, 0]
    return parallel.reduced(cells.comm, sums)


def _term_text(term: Any) -> str:
    texts = [f"({datum_text(item)})" for item in term.factors] + [repr(term.signal)] * bool(
        term.signal
    )
    return " × ".join([datum_text(term.scale)] * (term.scale != 1 or not texts) + texts)


def datum_text(datum: DatumLike) -> str:
    """Return a datum in a few words, which are the same on all ranks."""
    if isinstance(datum, Mapping):
        return f"{{{', '.join(f'{label(k)}: {datum_text(v)}' for k, v in datum.items())}}}"
    if isinstance(datum, Floating):
        return f"floating, with the flux {datum_text(datum.flux)}"
    if isinstance(datum, Varying):
        return " + ".join(map(_term_text, datum.terms))
    if isinstance(datum, fem.Constant):
        return f"Constant {datum_text(datum.value.tolist())}"
    if isinstance(datum, fem.Function):
        return f"Function {datum.name!r}"
    if isinstance(datum, numbers.Real):
        return f"{float(datum):.15g}"
    if isinstance(datum, list | tuple):
        return f"[{', '.join(map(datum_text, datum))}]"
    if hasattr(datum, "ufl_shape"):
        # Shared terms are printed each time, which can take for ever.
        if next(islice(pre_traversal(datum), 10_000, None), None) is not None:
            return "a long formula"
        with expressions.deep_recursion():
            text = " ".join(str(datum).split())
        constants = (item for item in terminals(datum) if isinstance(item, fem.Constant))
        values = sorted(f"{item} = {datum_text(item.value.tolist())}" for item in constants)
        return ", ".join([text if len(text) <= _WIDEST else text[:_WIDEST] + " …", *values])
    return label(datum) if callable(datum) else str(datum)


def _rows(entries: Entries, whole: Array, cells: Cells, others: str) -> Iterator[Row]:
    keys, total = entries.layout.keys, parallel.total(cells.comm, whole)
    measures = _measures(entries.layout, whole, cells)
    for (name, key), title, measure, datum in zip(
        keys, entries.titles, measures, entries.values, strict=True
    ):
        place = label(key) if title != name else "elsewhere" if keys[1:] else "everywhere"
        if measure or key is not REST:
            yield name, place, measure, datum
    if parallel.anywhere(cells.comm, entries.layout.named([-1]) & (whole > 0)):
        place = "elsewhere" if keys else "everywhere"
        measure, datum = max(total - measures.sum(), 0), 0 if whole.ndim == 1 else ""
        yield others, place, measure, datum


def measured_rows(arguments: Arguments, cells: Cells) -> list[Row]:
    """Return a row for each part of a problem. Collective."""
    rows, volumes = list[Row](), _true_measures(cells, np.ones(cells.count, bool))
    for name, entries in arguments.on_cells.items():
        rows += _rows(entries, volumes, cells, name) if entries.values else ()
    if arguments.is_transient and arguments.start:
        rows.append(("initial", "everywhere", parallel.total(cells.comm, volumes), arguments.start))
    areas = _true_measures(cells, (arguments.on_facets.layout.choice >= 0) | arguments.rim)
    return [*rows, *_rows(arguments.on_facets, areas, cells, "insulated")]


def description(rows: list[Row], cells: Cells, shaping: Shaping, entry: Entry) -> str:
    """Return the table, for the problem on some cells."""
    kind, order = ("triangles", "tetrahedra")[cells.dim - 2], compat.geometry_degree(cells.mesh)
    title = f"Problem on {cells.index_map.size_global:,} {kind}"
    if entry.splitting:
        order = compat.geometry_degree(given := entry.splitting.given)
        title += f", from {given.topology.cell_name()} cells"
    title += f" of order {order}" * (order > 1)
    title += ", turned around the axis x[0] = 0" * (cells.radii is not None)
    grid = [("argument", "where", "measure", "datum")]
    for argument, place, measure, datum in rows:
        is_pair = argument not in ON_CELLS and isinstance(datum, list)
        text = (
            f"c = {datum_text(datum[0])}, g = {datum_text(datum[1])}"
            if is_pair
            else datum_text(datum)
        )
        grid.append((argument, place, f"{measure:.4g}", text))
    widths = [max(len(row[i]) for row in grid) for i in range(3)]
    lines = [
        f"{a:{widths[0]}}  {b:{widths[1]}}  {c:>{widths[2]}}  {d}".rstrip() for a, b, c, d in grid
    ]
    shapes = [
        f"{name} {'are' if ' and ' in name else 'is'} exact: {shape}"
        for name, shape in shaping.fitted.items()
    ]
    return "\n".join(
        [title, "", *lines, "", *shapes, *cells.assumptions, shaping.summary(cells.dim)]
    )
