"""Keys such as x < 0.51 and x > 0.49, which can only mean the mesh line between them."""

import copy
from collections.abc import Iterable

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Points, Simplices
from ._comparisons import flagged_vertices
from ._keys import REST, is_marker, members
from ._markers import Mark, holds_at
from ._tags import Tags


def without_margins(tags: Tags, keys: Iterable) -> Tags:
    """Return tags in which some keys' markers cut nothing, if they only reach into each other.

    Collective. They then take the entities at all of whose vertices they hold.
    """
    cells, items = tags.cells, [item for key in keys if key is not REST for item in members(key)]
    if not any(is_marker(item) and tags.marks[item.meaning].conditions for item in items):
        return tags
    owners, margins, other = np.zeros(tags.values.shape, int), list[Array](), copy.copy(tags)
    for item in items:
        ((codes, conditions),) = tags.marks_of("A dict", item)
        whole = codes == 1
        if conditions:
            on = Simplices.flagged(cells, codes >= 0)
            holds = holds_at(item.part, Points(on, np.eye(on.dim + 1))).all(axis=1)
            whole |= (codes > 1) & holds.reshape(codes.shape)
            at_vertices = whole.reshape(-1, 1).repeat(on.dim + 1, axis=1)
            is_near = flagged_vertices(on, at_vertices).any(axis=1).reshape(codes.shape)
            margins.append(margin := (codes > 1) & ~whole)
            if not parallel.anywhere(cells.comm, margin) or cells.locate(margin & ~is_near):
                return tags
            other.marks = other.marks | {item.meaning: Mark(1 * whole)}
        owners += whole
    return tags if parallel.anywhere(cells.comm, np.any(margins, axis=0) & (owners != 1)) else other
