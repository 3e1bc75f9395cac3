"""Puts a tagged mesh onto the shapes that its facets stand for."""

from collections.abc import Mapping

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Cells, Curving
from ...shapes import Shape, bend, declare, find_chords, untangled, warn_of_borders
from ._refinement import Bisection
from ._tags import UNTAGGED, Tags, tags_on
from ._transfer import Transfer


def held_facets(cells: Cells, tags: tuple[Tags, Tags]) -> Array:
    """Flag the facets that are part of the model: boundaries, interfaces and tags. Collective."""
    flags = cells.boundary | (tags[1].values != UNTAGGED)
    if tags[0].given is None:
        return flags
    materials = cells.per_facet(tags[0].values.astype(float))
    return flags | (cells.across(materials) != materials)


def shaped(
    cells: Cells, tags: tuple[Tags, Tags], shapes: Mapping[int, Shape]
) -> tuple[Cells, tuple[Tags, Tags], Transfer | None]:
    """Return the cells with their map and tags, and the way there if any were split. Collective."""
    declared, transfer = declare(cells, shapes, tags[1].choose("shapes", shapes)), None
    if parallel.anywhere(cells.comm, chords := find_chords(cells, declared)):
        cells = (transfer := Bisection(cells, chords)).cells()
        tags = tags_on(cells, *map(transfer.tags, tags))
        declared = declare(cells, shapes, tags[1].choose("shapes", shapes))
    held = held_facets(cells, tags)
    bends = untangled(cells, bend(cells, declared, held), held)
    cells.curving = Curving(np.ones(cells.count, bool), bends, True)
    if cells.dim == 3:
        warn_of_borders(declared, held, tags[1].values)
    return cells, tags, transfer
