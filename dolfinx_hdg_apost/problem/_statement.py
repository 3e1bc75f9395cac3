"""What the package knows of a problem: its measured mesh, its tags and its checked data."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._backend import Array, collective
from .._simplex import Cells, Points, Simplices, reference
from ..coefficient import coefficient_at
from ..data import Datum
from ..shapes import Shape
from ._fields import create_fields
from ._mesh import PINNED, Key, Tags, Transfer, held_facets
from ._reading import with_conditions
from ._robin import nonnegative_at

_ON_CELLS = "source", "coefficient", "reaction", "weight", "cells"


def _order(key: Any) -> tuple:
    return (
        (0, key) if isinstance(key, numbers.Integral) else (1, key if isinstance(key, str) else "")
    )


def copied(value: Any) -> Any:
    """Return a copy of the containers in an argument, so that later edits do not reach it.

    Tags and names are sorted, since collective steps follow their order.
    """
    if isinstance(value, Mapping) and value is not PINNED:
        return {key: copied(value[key]) for key in sorted(value, key=_order)}
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [copied(item) for item in value] if isinstance(value, tuple | list) else value


def pinned(tags: tuple[Tags, Tags], arguments: Mapping[str, Any]) -> tuple[Tags, Tags]:
    """Return tags that keep what the markers in some arguments' keys mark. Collective."""
    both = list(tags)
    for name, value in arguments.items():
        if isinstance(value, Mapping):
            kind = int(name not in _ON_CELLS)
            both[kind] = both[kind].pinned(name, value)
    return both[0], both[1]


class Statement:
    """The content of a `Problem`. Making one is collective.

    Attributes:
        cells: The mesh.
        cell_tags: Its cell tags.
        facet_tags: Its facet tags.
        arguments: The data as they were given, by the name of their argument.
        fields: The same, checked. They are not yet frozen.
        shapes: The argument of that name.
        ancestors: The UFL ids of the meshes that were refined into this one.
        split: The way from the user's mesh, if `shapes` split some of its cells.
    """

    def __init__(self, cells: Cells, tags: tuple[Tags, Tags], arguments: dict[str, Datum]) -> None:
        """Take the data, and report a wrong sign. Each solve checks again, at all of its points."""
        self.cells, tags = cells, pinned(tags, arguments)
        self.cell_tags, self.facet_tags = tags
        self.arguments: dict[str, Datum] = copied(arguments)
        self.fields = create_fields(self.arguments, cells, *tags)
        self.ancestors: tuple[int, ...] = ()
        self.shapes: Mapping[Key, Shape] = {}
        self.split: Transfer | None = None
        signed = self.fields.coefficient, self.fields.robin_coefficient, self.fields.reaction
        for field, check in zip(signed, (coefficient_at, *[nonnegative_at] * 2), strict=True):
            values = field.frozen(cells, traced=False)
            on = Simplices.flagged(cells, field.choice >= 0)
            with collective(cells.comm):
                check(values, Points(on, reference.nodes(on.dim, 0)))

    @property
    def is_pinned(self) -> bool:
        """Whether one node fixes the constant in u, for which solutions have the mean zero."""
        return self.arguments["dirichlet"] is PINNED

    @property
    def held(self) -> Array:
        """Flags the facets that are part of the model. Collective."""
        return held_facets(self.cells, (self.cell_tags, self.facet_tags))

    def with_arguments(self, changes: dict[str, Datum]) -> "Statement":
        """Return the statement with some other data."""
        data = with_conditions(self.arguments | changes, self.cells, self.facet_tags)
        other = Statement(self.cells, (self.cell_tags, self.facet_tags), data)
        other.ancestors, other.shapes, other.split = self.ancestors, self.shapes, self.split
        return other
