"""From the arguments of `Problem` to its statement, and from that to one on another mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._backend import compat, parallel, stage, warn
from ..data import DatumLike
from ..shapes import check_orientation
from ._fields import ON_CELLS, WEIGHTS, is_nothing
from ._grading import jumps_of
from ._mesh import (
    Entry,
    Given,
    Layout,
    Region,
    Shaping,
    Tags,
    Transfer,
    check_key,
    declared_shaping,
    found_shaping,
    label,
    part_of,
    shaped,
    with_interfaces,
)
from ._open import extension_of
from ._reading import with_conditions
from ._statement import Statement, pinned, pinned_anew, with_keys_read


def _restricted(
    tags: tuple[Tags, Tags], key: Any, data: dict
) -> tuple[tuple[Tags, Tags], Transfer]:
    """Return the tags on the cells of the argument `domain`, and the way there. Collective."""
    layout = Layout(tags[0], [("domain", key)])
    layout.refuse_cuts(layout.choice, "the domain takes whole cells")
    keyed = {name: value for name, value in data.items() if isinstance(value, Mapping)}
    tags = pinned(
        tags, {n: {k: None for k in keys if isinstance(k, Region)} for n, keys in keyed.items()}
    )
    if not parallel.anywhere(tags[0].cells.comm, layout.choice == 0):
        raise ValueError(f"domain names {key!r}, which has no cells.")
    cells = (transfer := part_of(tags[0].cells, layout.choice == 0)).cells()
    new = transfer.tags(tags[0], cells).renewed(), transfer.tags(tags[1], cells).renewed()
    # The materials of the other cells may still be named, but a condition must hold somewhere.
    new[1].present = (
        new[1].present if new[1].members else Tags("facet", new[1].given, cells).present
    )
    return new, transfer


@stage("measure")
def stated(
    given: Given, data: dict[str, DatumLike], shapes: Any, axisymmetric: Any, domain: Any = None
) -> Statement:
    """Return the statement for the arguments of `Problem`. Collective."""
    if not isinstance(axisymmetric, bool | np.bool_):
        raise TypeError(f"axisymmetric is {axisymmetric!r}. Give True or False.")
    if not isinstance(shapes, Mapping | None):
        raise TypeError(f"shapes is {shapes!r}. Give a dict from facet tag to shape.")
    if is_nothing(data["capacity"]) and not is_nothing(data["initial"]):
        raise ValueError("initial is given, but no capacity. Give that too, or neither.")
    tags, entry = given.tags, Entry(given.splitting)
    if (key := data["infinite"]) is not None:
        if isinstance(key, bool):
            raise TypeError(f"infinite is {key}. Give the key of the outer facets, or REST.")
        check_key("infinite", key)
        data = data | {"infinite": {key: ""}}
    data, keyed = with_keys_read(data, tags), with_keys_read({"shapes": shapes or {}}, tags)
    data = with_conditions(data, tags[1], given.splitting)
    if axisymmetric:
        given.cells.revolve()
    if domain is not None:
        tags, transfer = _restricted(tags, domain, data)
        entry = entry._replace(transfers=(transfer,))
    tags, data, shaping = pinned_anew(tags, data | keyed), entry.data(data), Shaping()
    if shapes or (shapes is None and not given.cells.depth):
        held = with_interfaces(tags, [data[name] for name in ON_CELLS])
        if shapes:
            shaping = declared_shaping(held, keyed["shapes"])
        else:
            shaping = found_shaping(held, given.parts, compat.geometry_degree(given.mesh))
        if shaping.drawing:
            tags, splits, shaping = shaped(held, shaping)
            tags = pinned((tags[0].renewed(), tags[1].renewed()), keyed)
            data = Entry(transfers=splits).data(data)
            entry = entry._replace(transfers=entry.transfers + splits)
    check_orientation(tags[0].cells)
    is_drawn = shapes is None and given.parts is not None and given.parts.drawing is not None
    statement = Statement(tags, data, shaping._replace(is_drawn=is_drawn))
    statement.entry, statement.notes = entry, statement.find_joints()
    for note in statement.notes:
        warn(note)
    return _opened(statement)


def _opened(drawn: Statement) -> Statement:
    """Return a statement with layers beyond its facets of `infinite`, if it has any. Collective."""
    cells, fields, flags = drawn.cells, drawn.fields, drawn.infinite
    if not drawn.arguments["infinite"]:
        return drawn
    if not parallel.anywhere(cells.comm, flags):
        raise ValueError("infinite names no facet, or only the axis. Name the outer boundary.")
    if place := cells.locate(inner := flags & ~cells.boundary):
        raise ValueError(
            f"infinite names {drawn.facet_tags.describe(inner)}, and so interior facets, as near "
            f"{place}. Name the outer boundary only."
        )
    is_wall, weights = cells.boundary.copy(), [*WEIGHTS, *["capacity"] * drawn.is_transient]
    for field in (fields[name] for name in ("coefficient", "dirichlet", *weights)):
        if field.choice.ndim == 1:
            own = cells.per_facet(field.choice)
            is_wall |= jumps_of(cells, field) | (cells.across(own) != own)
        else:
            is_wall |= field.choice >= 0
    is_held = (fields["dirichlet"].choice >= 0) | drawn.cooled
    curving = drawn.shaping.unshaped if drawn.shaping.displacement else cells.curving
    extension = extension_of(drawn.glued, flags, is_wall, is_held, curving)
    tags, data, shaping, splits = _moved(drawn, extension)
    outside = extension.outside(tags)
    data["infinite"] = {Region(label(*data["infinite"]), outside.far | outside.rim): ""}
    new = _descended(Statement(tags, data, shaping, drawn.rows, outside), drawn)
    new.entry = new.entry._replace(transfers=(*new.entry.transfers, extension, *splits))
    new.drawn = drawn
    new.check_outside()
    return new


def _moved(
    old: Statement, transfer: Transfer
) -> tuple[tuple[Tags, Tags], dict, Shaping, tuple[Transfer, ...]]:
    """Return the tags, the data and the shaping on another mesh, and any splits. Collective."""
    cells, data, shaping = transfer.cells(), transfer.datum(old.arguments), old.shaping
    tags = transfer.tags(old.cell_tags, cells), transfer.tags(old.facet_tags, cells)
    if transfer.keeps_shapes or not shaping.drawing:
        return tags, data, shaping.after(transfer, cells), ()
    tags, splits, shaping = shaped(tags, shaping.on(transfer, cells))
    check_orientation(tags[0].cells)
    return tags, Entry(transfers=splits).data(data), shaping, splits


def _descended(new: Statement, old: Statement) -> Statement:
    new.ancestors = (*new.ancestors, *old.ancestors, old.cells.mesh.ufl_domain().ufl_id())
    new.entry, new.notes = old.entry, old.notes
    return new


@stage("measure")
def restated(old: Statement, transfer: Transfer) -> Statement:
    """Return a statement on another mesh, which may be a graded one of the drawing. Collective."""
    if old.drawn and transfer.old is old.drawn.cells:
        return _descended(_opened(restated(old.drawn, transfer)), old)
    return _descended(Statement(*_moved(old, transfer)[:3], old.rows, old.outside), old)
