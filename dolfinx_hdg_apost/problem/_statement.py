"""The content of a problem: the measured mesh, the tags and the checked data."""

import copy
import numbers
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Cells, Cut, Points, Simplices, reference
from ..coefficient import coefficient_at
from ..data import DatumLike, Field, Schedule, nonnegative_at, signals_in
from ._conductors import charge_of, with_conductors
from ._contacts import with_pairs_read
from ._description import Row, measured_rows
from ._entries import Entries
from ._fields import CONDITIONS, LOADS, ON_CELLS, WEIGHTS, Arguments
from ._joints import unglued
from ._mesh import (
    PINNED,
    REST,
    Balanced,
    Entry,
    Layout,
    Region,
    Shaping,
    Tags,
    held_facets,
    label,
    without_margins,
)
from ._open import Outside
from ._periods import glued, with_sides_read
from ._reading import with_conditions

# Goals have the last two.
_ON_CELLS = *ON_CELLS, "weight", "cells", "domain"


def _order(key: Any) -> tuple:
    return (
        (0, key) if isinstance(key, numbers.Integral) else (1, key if isinstance(key, str) else "")
    )


def copied(value: Any) -> Any:
    """Return a copy of the containers in an argument, so that later edits do not reach it.

    Tags and names are sorted, since collective steps follow their order.
    """
    if isinstance(value, Mapping) and not (value is PINNED or isinstance(value, Balanced)):
        return {key: copied(value[key]) for key in sorted(value, key=_order)}
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [copied(item) for item in value] if isinstance(value, tuple | list) else value


def with_keys_read(arguments: Mapping[str, Any], tags: tuple[Tags, Tags]) -> dict[str, Any]:
    """Return arguments in which each marker function is fixed as it is now. Collective."""
    if "periodic" in arguments:
        arguments = {**arguments, "periodic": with_sides_read(arguments["periodic"])}
    if "contact" in arguments:
        arguments = {**arguments, "contact": with_pairs_read(arguments["contact"], tags)}
    return {
        name: {tags[name not in _ON_CELLS].read(name, key): item for key, item in value.items()}
        if isinstance(value, Mapping) and value
        else value
        for name, value in ((name, copied(value)) for name, value in arguments.items())
    }


def pinned(tags: tuple[Tags, Tags], arguments: Mapping[str, Any]) -> tuple[Tags, Tags]:
    """Return tags that keep what the markers in some arguments' keys mark. Collective."""
    both = list(tags)
    for name, value in arguments.items():
        if isinstance(value, Mapping):
            kind = int(name not in _ON_CELLS)
            both[kind] = both[kind].pinned(name, value)
    return both[0], both[1]


def pinned_anew(tags: tuple[Tags, Tags], arguments: Mapping[str, Any]) -> tuple[Tags, Tags]:
    """Return `pinned` tags for a user's arguments, whose markers may have margins. Collective."""
    tags = with_conductors(tags, arguments["dirichlet"], arguments["infinite"])
    on_cells, on_facets = pinned(tags, arguments)
    keys = {name: list(value) for name, value in arguments.items() if isinstance(value, Mapping)}
    for name in _ON_CELLS:
        on_cells = without_margins(on_cells, keys.get(name, []))
    conditions = [key for name in CONDITIONS for key in keys.get(name, [])]
    return on_cells, without_margins(on_facets, conditions)


class Statement:
    """The content of a `Problem`. Making one is collective.

    Attributes:
        cells: The mesh.
        cell_tags: The cell tags.
        facet_tags: The facet tags.
        arguments: The data as they were given, by the name of their argument.
        fields: The checked data, which are not yet frozen.
        given_fields: Those and the impressed flux, before they go on beyond the drawing.
        is_transient: Whether there is a capacity.
        signals: Those of the loads.
        start: The argument `initial` if it is a word, or else None.
        impressed: As `fields`, each component of the impressed flux, or none.
        conductors: The floating conductor of each facet, or −1. Their "dirichlet" field is 0.
        cooled: Flags the facets that have a film coefficient.
        rows: The data with their measures, for `print`.
        shaping: The drawing, and what it did to the mesh.
        notes: Why the problem may not be the one that is meant. They withhold the guarantee.
        ancestors: The UFL ids of the meshes that were refined into this one.
        glued: The cells, joined across the periodic sides.
        infinite: Flags the facets that the argument of that name has.
        outside: What lies beyond the drawing, if the mesh goes on.
        drawn: The problem on the drawing alone, if that was extended into this mesh.
        entry: The way from the user's mesh to the first one of the problem.
    """

    def __init__(
        self,
        tags: tuple[Tags, Tags],
        arguments: dict[str, DatumLike],
        shaping: Shaping,
        rows: list[Row] | None = None,
        outside: Outside | None = None,
    ) -> None:
        """Take the data, and report a wrong sign. Each solve checks again, at all of its points.

        A refined problem has the `rows` of the old one, whose keys were checked.
        """
        self.cell_tags, self.facet_tags = tags = (pinned if rows else pinned_anew)(tags, arguments)
        self.cells = cells = self.cell_tags.cells
        self.arguments: dict[str, DatumLike] = copied(arguments)
        self.shaping, read = shaping, Arguments(self.arguments, *tags)
        if rows is None:
            read.check()
        impressed = {f"impressed_flux {i}": field for i, field in enumerate(read.impressed())}
        fields = {name: self._guarded(field) for name, field in (read.fields() | impressed).items()}
        self.outside, self.infinite = outside and replace(outside, tags=tags), read.infinite
        self._take(fields, has_constants=True)
        found = (signals_in(part) for name in LOADS for part in fields[name].parts)
        self.signals = list(dict.fromkeys(signal for own in found for signal in own))
        self.is_transient, self.start = read.is_transient, read.start
        self._check_time()
        self.rows = rows or measured_rows(read, cells)
        self._conditions, self._insulated = read.on_facets.layout.keys, read.insulated
        self._contact, self._floating = read.contact, read.on_facets.floating
        self.conductors, self.cooled = read.conductors, read.cooled
        self.glued = glued(cells, read.seams) if arguments["periodic"] else cells
        self.notes: tuple[str, ...] = ()
        self.ancestors: tuple[int, ...] = ()
        self.entry = Entry()
        self.drawn: Statement | None = None
        if outside and (place := cells.locate(cells.beyond[:, None] & (self.conductors >= 0))):
            raise ValueError(
                f"A Floating conductor goes on beyond infinite, as at {place}. Give it a value."
            )
        for name in ("coefficient", *WEIGHTS, *["capacity"] * self.is_transient):
            values = self.fields[name].frozen(cells, traced=False)
            on = Simplices.flagged(cells, values.origin >= 0)
            check = coefficient_at if name == "coefficient" else nonnegative_at
            with collective(cells.comm):
                check(values, Points(on, reference.nodes(on.dim, 0)))

    def _take(self, fields: dict[str, Field], *, has_constants: bool) -> None:
        self.given_fields, self._has_constants = fields, has_constants
        self.fields = self.outside.continued(fields, WEIGHTS[0]) if self.outside else dict(fields)
        impressed = [self.fields.pop(name) for name in fields if name.startswith("impressed")]
        self.impressed = impressed * has_constants

    def _check_time(self) -> None:
        if self.signals and not self.is_transient:
            raise ValueError(
                f"A load has {self.signals[0]!r}, and so varies in time, but there is no capacity. "
                "Give capacity, such as the density times the specific heat."
            )
        tables = [signal for signal in self.signals if isinstance(signal, Schedule)]
        if tables and self.start == "periodic":
            raise ValueError(
                f"initial is 'periodic', but a load has {tables[0]!r}, which does not repeat. Give "
                "a sum of Sines, or repeat the rows and start from 'steady'."
            )

    def with_fields(self, changes: dict[str, Field], has_constants: bool = True) -> "Statement":
        """Return the statement on the same cells, with some other `given_fields`. Collective.

        Unless it `has_constants`, it loses any impressed flux, charges and rises.
        """
        other = copy.copy(self)
        other.wired = self.wired
        other._take(  # noqa: SLF001
            self.given_fields | changes, has_constants=has_constants and self._has_constants
        )
        return other

    @cached_property
    def wired(self) -> Cells:
        """The cells as u connects them, which is not across a contact. Collective at first."""
        is_cut = parallel.anywhere(self.cells.comm, self._contact)
        return Cut(self.glued, self._contact) if is_cut else self.glued

    def check_outside(self) -> None:
        """Refuse data that cannot go on beyond the drawing. Collective."""
        if self.outside:
            for field in (*self.fields.values(), *self.impressed):
                self.outside.check_formulas(field)

    def charges(self) -> Array:
        """Return the flux that each floating conductor has now."""
        return np.array([charge_of(own) for own in self._floating.values()]) * self._has_constants

    def rises(self) -> Array:
        """Return the rise that each pair of periodic sides has now."""
        sides = sorted(self.arguments["periodic"].values(), key=lambda side: side.code)
        return np.array([side.now for side in sides if side.code > 0]) * self._has_constants

    def _guarded(self, field: Field) -> Field:
        moved = self.shaping.displacement
        return replace(field, check=partial(moved.check, self.cells)) if moved else field

    def weight(self, value: DatumLike) -> Field:
        """Return the field for the weight of a goal. Collective."""
        entries = Entries({"weight": value}, self.cell_tags)
        if self.outside:
            for _, key in entries.layout.keys:
                self.outside.check_within("cell", key)
        parts = entries.scalars("weight", ancestors=self.ancestors)
        return self.within(self._guarded(entries.layout.field("weight", parts, "volume")))

    def within(self, field: Field) -> Field:
        """Return a field that is zero beyond the drawing. Collective."""
        if self.outside is None:
            return field
        beyond = self.cells.beyond
        beyond = beyond if field.choice.ndim == 1 else beyond[:, None] & ~self.outside.rim
        return replace(field, choice=np.where(beyond, -1, field.choice))

    def knowing(self, keys: Mapping[str, Mapping]) -> "Statement":
        """Return the statement with the markers among more keys fixed. Collective."""
        other = copy.copy(self)
        other.cell_tags, other.facet_tags = pinned((self.cell_tags, self.facet_tags), keys)
        other.drawn = self.drawn and self.drawn.knowing(keys)
        return other

    @property
    def is_pinned(self) -> bool:
        """Whether one node fixes the constant in u, for which solutions have the mean zero."""
        return self.arguments["dirichlet"] is PINNED

    def is_balanced(self) -> bool:
        """Return whether a multiplier takes any mismatch of the loads off f."""
        if not isinstance(held := self.arguments["dirichlet"], Balanced):
            return False
        if any(np.any(constant.value) for constant in held.means):
            raise ValueError(
                "L gives u a mean other than 0. Make that 0, and add it to the result."
            )
        return True

    @property
    def held(self) -> Array:
        """Flags the facets that are part of the model. Collective."""
        return held_facets(self.cells, (self.cell_tags, self.facet_tags))

    def find_joints(self) -> tuple[str, ...]:
        """Return a note if parts of the mesh touch and are not glued. Collective."""
        return tuple(filter(None, [unglued(self.cells, self._insulated)]))

    def layout(self, kind: str, key: Any) -> Layout:
        """Return a layout of the cells or the facets, whose last key is a goal's. Collective.

        None names all cells.
        """
        if key is None:
            return Layout(self.cell_tags, [("goal", REST)])
        if key is REST and kind == "cell":
            raise ValueError("goal names the cells REST, but has no other keys. Name the cells.")
        if kind == "facet" and isinstance(key, tuple):
            joints = (own for _, own in self._conditions if isinstance(own, Region))
            key = next((own for own in joints if own.pair in (key, key[::-1])), key)
        if key is REST:
            key = next(
                (own for own in self.arguments["infinite"] or () if label(own) == "REST"), key
            )
        if self.outside:
            self.outside.check_within(kind, key)
        others = [pair for pair in self._conditions if pair[1] is not REST] * (key is REST)
        return Layout(
            self.cell_tags if kind == "cell" else self.facet_tags, [*others, ("goal", key)]
        )

    def with_arguments(self, changes: dict[str, DatumLike]) -> "Statement":
        """Return the statement with some other data."""
        tags = self.cell_tags, self.facet_tags
        is_first = not (self.entry.transfers or self.ancestors)
        data = self.arguments | with_keys_read(changes, tags)
        data = with_conditions(data, tags[1], self.entry.splitting if is_first else None)
        data |= self.entry.data({name: data[name] for name in changes})
        other = Statement(tags, data, self.shaping, outside=self.outside)
        other.ancestors, other.entry = self.ancestors, self.entry
        other.check_outside()
        with suppress(ValueError):  # The data may live on the extended mesh.
            other.drawn = self.drawn and self.drawn.with_arguments(changes)
        other.notes = self.notes and other.find_joints()
        return other
