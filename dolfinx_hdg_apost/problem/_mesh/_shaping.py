"""Puts a tagged mesh onto the shapes that its facets stand for."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Cells, Curving
from ...shapes import Shape, bend, check_shapes, declare, find_chords, untangled, warn_of_borders
from ._displacement import Displacement, interfaces
from ._keys import Key, label
from ._layout import Layout
from ._refinement import bisected
from ._tags import UNTAGGED, Tags
from ._transfer import Transfer


class Shaping(NamedTuple):
    """The argument `shapes`, and its effect on a mesh."""

    shapes: Mapping[Key, Shape] = MappingProxyType({})
    fitted: Mapping[str, str] = MappingProxyType({})  # Each by name, as users would write it.
    displacement: Displacement | None = None

    def after(self, transfer: Transfer, cells: Cells) -> "Shaping":
        """Return the shaping of the new `cells` of a transfer. Collective."""
        return self._replace(
            displacement=self.displacement and self.displacement.after(transfer, cells)
        )


def shape_numbers(tags: Tags, shapes: Mapping[Key, Shape]) -> Array:
    """Return the position of each facet's key in `shapes`, or −1. Collective."""
    layout = Layout(tags, [("shapes", key) for key in shapes])
    layout.refuse_cuts(layout.choice, "a shape takes whole facets")
    return layout.choice


def held_facets(cells: Cells, tags: tuple[Tags, Tags]) -> Array:
    """Flag the facets that are part of the model: boundaries, interfaces and tags. Collective."""
    flags = cells.boundary | (tags[1].groups != UNTAGGED)
    regions = [mark.codes for mark in tags[0].marks.values() if not mark.conditions]
    for materials in [tags[0].values] * (tags[0].given is not None) + regions:
        own = cells.per_facet(materials.astype(float))
        flags |= cells.across(own) != own
    return flags


def shaped(
    cells: Cells, tags: tuple[Tags, Tags], shapes: Mapping[Key, Shape], data: list
) -> tuple[tuple[Tags, Tags], Transfer | None, Shaping]:
    """Return the tags on the bent cells, and the way there if any were split. Collective.

    The facets across which the Functions in the cells' `data` jump stay where they are.
    """
    named = [(f"shapes[{label(key)}]", shape) for key, shape in shapes.items()]
    check_shapes(named, cells.dim)
    tags = tags[0], tags[1].pinned("shapes", interfaces(cells, data))
    declared, transfer = declare(cells, named, shape_numbers(tags[1], shapes)), None
    if parallel.anywhere(cells.comm, chords := find_chords(cells, declared)):
        cells = (transfer := bisected(cells, chords)).cells()
        tags = transfer.tags(tags[0], cells), transfer.tags(tags[1], cells)
        declared = declare(cells, named, shape_numbers(tags[1], shapes))
    held = held_facets(cells, tags)
    bends = untangled(cells, bend(cells, declared, held), held)
    before, cells.curving = cells.curving, Curving(np.ones(cells.count, bool), bends, True)
    if cells.dim == 3:
        warn_of_borders(declared, held, tags[1].groups)
    fitted = {item.name: item.shape.written(cells, item.surface) for item in declared}
    shaping = Shaping(shapes, fitted, Displacement.of(cells, before, held))
    return tags, transfer, shaping
