"""The shares of several keys in the cells or the facets, and the fields that follow."""

import copy
from collections.abc import Iterable, Sequence
from functools import partial, reduce
from itertools import combinations
from typing import Any

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Points, Simplices
from ...data import Case, Datum, Field, Pieces, Piecewise, Scaling, apply, means
from ._comparisons import MARGIN, flagged_vertices
from ._keys import REST, Marker, is_marker, label, members
from ._markers import Mark, holds_at, values_in
from ._tags import Tags

Blend = list[tuple[Datum | None, int]]
"""Conditions, of which None always holds, each with the position of its key. The first counts."""


class Layout:
    """The key of each cell or facet. All methods are collective.

    Attributes:
        keys: Each with the name of its argument.
        choice: The position of the key that takes each entity whole, or −1 if none does. For one
            that markers cut, it is the number of keys plus the position of its blend.
        blends: The ways in which keys share an entity.
    """

    def __init__(self, tags: Tags, keys: Sequence[tuple[str, Any]]) -> None:
        """Refuse keys that name the same whole entity."""
        self.keys = keys = [(name, tags.read(name, key)) for name, key in keys]
        self._tags, self._cells = tags, tags.cells
        self.choice, cutting = np.full(tags.values.shape, -1, np.int32), list[tuple[Mark, int]]()
        for position, (name, key) in enumerate(keys):
            marks = [] if key is REST else tags.marks_of(name, key)
            flags = np.any([mark.codes == 1 for mark in marks], axis=0)
            if parallel.anywhere(self._cells.comm, twice := flags & (self.choice >= 0)):
                raise self._overlap(int(self._cells.first(self.choice, twice)), position, twice)
            self.choice[flags] = position
            cutting += [(mark, position) for mark in marks if mark.conditions]
        rest = [position for position, (_, key) in enumerate(keys) if key is REST]
        is_open = tags.kind == "cell" or self._cells.boundary & ~self._cells.idle
        if rest[1:]:
            names = " and ".join(keys[position][0] for position in rest)
            raise ValueError(f"{names} both have the key REST. Keep it in one of them.")
        if rest:
            self.choice[(self.choice < 0) & is_open] = rest[0]
        self.blends = self._blended(cutting) if cutting else []

    def _blended(self, cutting: list[tuple[Mark, int]]) -> list[Blend]:
        is_cut = np.any([mark.codes > 1 for mark, _ in cutting], axis=0)
        table = np.column_stack([self.choice[is_cut], *(mark.codes[is_cut] for mark, _ in cutting)])
        rows, which = parallel.shared_rows(self._cells.comm, table)
        self.choice[is_cut] = len(self.keys) + which
        return [
            [
                (mark.conditions[code - 2], position)
                for code, (mark, position) in zip(codes, cutting, strict=True)
                if code > 1
            ]
            + [(None, whole)] * (whole >= 0)
            for whole, *codes in rows
        ]

    def _overlap(self, one: int, two: int, flags: Array) -> ValueError:
        (first, key), (second, other), kind = (
            *(self.keys[i] for i in sorted((one, two))),
            self._tags.kind,
        )
        if first != second:
            shared = self._tags.describe(flags)
            return ValueError(f"{first} and {second} both name {shared}. Keep it in one of them.")
        way = "Keep it in one of them"
        if any(map(callable, (*members(key), *members(other)))):
            way = "A marker names all of the region where it holds: leave no wide margin"
        return ValueError(
            f"{first} has the keys {label(key)} and {label(other)}, which both name a {kind} near "
            f"{self._cells.locate(flags)}. {way}, or name one of the two by REST."
        )

    def touched(self, positions: Sequence[int]) -> Array:
        """Flag the entities of which some keys name any part. It does not communicate."""
        blends = ([position for _, position in blend] for blend in self.blends)
        cut = [len(self.keys) + i for i, used in enumerate(blends) if {*used} & {*positions}]
        return np.isin(self.choice, [*positions, *cut])

    def refuse_cuts(self, choice: Array, reason: str) -> None:
        """Refuse the cut entities among some entries of `choice`, for a reason."""
        if place := self._cells.locate(is_cut := choice >= len(self.keys)):
            blend = self.blends[int(self._cells.first(choice, is_cut)) - len(self.keys)]
            (name, key), kind = self.keys[blend[0][1]], self._tags.kind
            raise ValueError(
                f"The marker {label(key)} of {name} cuts the {kind} near {place}, but {reason}. "
                "Let the marker end where they do, or put vertices of the mesh there."
            )

    def field(
        self, name: str, data: dict[int, Datum], scaling: Scaling, *, is_gapless: bool = False
    ) -> Field:
        """Return the field that has some data by the position of their keys, and else is zero.

        If the blends leave no gaps, the last of their keys takes what the others do not.
        """
        parts, numbers = list(data.values()), np.full(len(self.keys) + len(self.blends) + 1, -1)
        numbers[list(data)] = np.arange(len(data))
        for index, blend in enumerate(self.blends, len(self.keys)):
            cases: list[Case] = [(condition, data.get(position)) for condition, position in blend]
            if is_gapless and cases[-1][1]:
                cases[-1] = None, cases[-1][1]
            if any(part for _, part in cases):
                numbers[index] = len(parts)
                parts.append(Piecewise(cases))
        return Field(name, parts, numbers[self.choice].astype(np.int32), scaling)

    def _holds(self, index: int, cases: Sequence[Case]) -> Array:
        """Flag the entities of a blend on which some cases may be 1 on more than the margin."""
        flags = self.choice == len(self.keys) + index
        field = Field("marker", [Piecewise(cases)], flags - 1).frozen(self._cells)
        found = means(field, on := Simplices.flagged(self._cells, flags))
        flags[on.index] = found.modes[:, 0] > MARGIN
        return flags

    def _hidden_gap(self, rest: int) -> str:
        """Return a place between markers of cells that `REST` would have, but for their margins."""
        cells = self._cells
        keyed = ((i, item) for i, (_, key) in enumerate(self.keys) for item in members(key))
        traced = [(i, m.part.formula) for i, m in keyed if isinstance(m, Marker) and m.part.formula]
        if self._tags.kind != "cell" or not traced or cells.locate(self.touched([rest])):
            return ""
        any_holds = reduce(partial(apply, np.logical_or), (graph.outputs[0] for _, graph in traced))
        on = Simplices.flagged(cells, np.isin(self.choice, [i for i, _ in traced]))
        fails = values_in(any_holds, Pieces.whole(on))[:, 0] == 1
        return cells.locate(on.onto_cells(1.0 * fails) > 0)

    def check(self) -> None:
        """Refuse keys that name the same part of an entity, and a layer that their margins hide."""
        for position, (name, key) in enumerate(self.keys):
            if key is REST and (place := self._hidden_gap(position)):
                raise ValueError(
                    f"{name} has the key REST, but its markers leave no cell, and only a layer as "
                    f"thin as a margin near {place}. If that is meant, name it by a marker."
                )
        one = Datum("marker", 1, self._cells)
        for index, blend in enumerate(self.blends):
            for (first, i), (second, j) in combinations(blend, 2):
                if i != j and self.keys[j][1] is not REST:
                    both = self._holds(index, [(first, second or one)])
                    if parallel.anywhere(self._cells.comm, both):
                        raise self._overlap(i, j, both)

    def named(self, positions: Sequence[int]) -> Array:
        """Flag the entities of which some keys name more than the margin. −1 stands for no key."""
        flags, one = np.isin(self.choice, positions), Datum("marker", 1, self._cells)
        for index, blend in enumerate(self.blends):
            closed = blend + [(None, -1)] * (blend[-1][0] is not None)
            cases = [(c, one if position in positions else None) for c, position in closed]
            if any(part for _, part in cases):
                flags |= self._holds(index, cases)
        return flags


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
