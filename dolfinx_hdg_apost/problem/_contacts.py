"""The keys of `contact`, of which a pair of groups of cells names the facets between them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._backend import Array, parallel
from ._mesh import REST, Layout, Region, Tags, is_marker, label, members


def _flags(tags: Tags, key: Any) -> Array | None:
    """Flag what a key names, unless those tags have no such thing. Collective."""
    if all(is_marker(item) or tags.has(item) for item in members(key)):
        # A marker of facets holds in no cell.
        with suppress(ValueError):
            layout = Layout(tags, [("contact", key)])
            return np.where(layout.choice > 0, np.nan, layout.choice == 0)
    return None


def _resolved(key: Any, tags: tuple[Tags, Tags]) -> Any:
    if any(item is REST for item in members(key)):
        raise ValueError("contact has the key REST. Name the facets, or a pair of groups of cells.")
    cells, is_pair = tags[0].cells, isinstance(key, tuple) and len(key) == 2
    one, two = (_flags(tags[0], part) for part in key) if is_pair else (None, None)
    if one is None or two is None:
        for marker in filter(is_marker, members(key)):
            if (inside := _flags(tags[0], marker)) is not None and cells.locate(inside == 1):
                raise ValueError(
                    f"contact has the marker {label(marker)}, which holds in whole cells. Name the "
                    "facets, or give a pair of two groups of cells as a key of its own."
                )
        return key
    if place := cells.locate(~(one + two <= 1)):
        raise ValueError(
            f"contact names the cells {label(key)}, which overlap or are cut near {place}. Give "
            "two groups of whole cells."
        )
    side = cells.per_facet(one - two)
    if not parallel.anywhere(cells.comm, between := side * cells.across(side) < 0):
        raise ValueError(
            f"contact names the cells {label(key)}, which share no facet. If they touch, join them "
            "by fragment before meshing. For two groups of facets, give each a key of its own."
        )
    as_facets = None if any(map(is_marker, members(key))) else _flags(tags[1], key)
    is_inner = as_facets is not None and not parallel.anywhere(
        cells.comm, as_facets * cells.boundary
    )
    if is_inner and parallel.anywhere(cells.comm, as_facets != between):
        raise ValueError(
            f"contact has the key {label(key)}, which names two groups of cells and two of "
            "interior facets too. Use other names or tags for one of those."
        )
    return Region(label(key), between, key)


def with_pairs_read(contact: Any, tags: tuple[Tags, Tags]) -> Any:
    """Return the argument `contact` with keys of facets alone. Collective."""
    if not isinstance(contact, Mapping):
        return contact
    return {_resolved(key, tags): value for key, value in contact.items()}
