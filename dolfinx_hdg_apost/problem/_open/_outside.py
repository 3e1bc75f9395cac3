"""The data beyond the facets of `infinite`, which are the constants that meet those."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._backend import Array, collective, parallel
from ..._simplex import Cells, Points, Simplices, reference
from ...data import Datum, Field, Moments, projection, resolve
from .._mesh import Marker, Tags, holds_at, members

# Keys of marks. The parts of the rim count from 2, on the cells and the sides of the layers.
PART = "the parts beyond", None
# Likewise on the drawing's facets from which those go on. Others that touch the rim have 1.
MET = "the parts that go on", None
# 3 on a far facet that opens, and 2 on any other.
FAR = "the far end", None
# Values that differ by less than this share are equal.
_SAME = 1e-12
_LOADS = "source", "impressed_flux", "sheet"
_NOT_ZERO = "it is not 0 there. Keep loads inside the drawing, and shift u by any ambient value"
_NOT_CONSTANT = "it is no constant there. Materials must part at flat facets, and not by replace"


def _means(field: Field, on: Simplices, size: float) -> tuple[Array, Array]:
    """Return the mean of each component on some simplices, and its deviation. Collective."""
    leaves = resolve(projection.components_of(field, on), Moments(0, 1, floor=size))
    found = projection.on_leaves(leaves, 0)
    noise = np.column_stack([one.oscillation for one in found]) / np.sqrt(on.measure)[:, None]
    return np.column_stack([one.modes for one in found]), noise


@dataclass(frozen=True)
class Outside:
    """What lies beyond a drawing. All methods are collective."""

    ends: Array  # The end to which each part of the rim belongs.
    opening: float  # A film coefficient, for a = 1, that no far facet which opens falls below.
    tags: tuple[Tags, Tags]  # They have the marks.

    @property
    def _cells(self) -> Cells:
        return self.tags[0].cells

    def _codes(self, key: tuple) -> Array:
        return self.tags[1].marks[key].codes

    @property
    def far(self) -> Array:
        """Flags the facets at which the layers end. It does not communicate."""
        return self._codes(FAR) > 0

    @property
    def rim(self) -> Array:
        """Flags both sides of the facets at which the drawing ends."""
        own = self._cells.per_facet(self._cells.beyond)
        return (own != (self._cells.across(own) > 0)) & ~self._cells.boundary

    @property
    def end(self) -> Array:
        """The end in which each cell lies, or −1. It does not communicate."""
        return np.append([-1, -1], self.ends)[self.tags[0].marks[PART].codes]

    def _extremes(self, parts: Array, values: Array) -> tuple[Array, Array]:
        """Return the least and the largest of some rows, for each part of the rim."""
        return parallel.ranges_by(self._cells.comm, parts, 1.0 * values, len(self.ends) + 2)

    def _refuse(self, name: str, flags: Array, text: str) -> None:
        cells = self._cells
        if place := cells.locate((flags.T & ~cells.beyond).T) or cells.locate(flags):
            raise ValueError(f"{name} cannot go on beyond infinite near {place}: {text}.")

    @property
    def _is_near(self) -> Array:
        """Flags the cells beyond the drawing that are within some 100 of its sizes."""
        cells = self._cells
        return cells.beyond & (cells.reach < 100 * cells.extent + np.abs(cells.low).max())

    def _size(self, field: Field) -> float:
        """Return a size that a frozen scalar field reaches in the drawing."""
        on = Simplices.flagged(self._cells, ((field.choice >= 0).T & ~self._cells.beyond).T)
        with collective(self._cells.comm):
            values = field.evaluate(Points(on, reference.rule(on.dim, 2)[0]), singular=True)
        return parallel.largest(self._cells.comm, np.abs(values))

    def _read(self, field: Field, is_load: bool) -> dict[int, Array]:
        """Return the constant that goes on from each part of the rim on which a field is given."""
        cells, on_cells = self._cells, field.choice.ndim == 1
        is_drawn = ~(cells.beyond if on_cells else cells.per_facet(cells.beyond))
        own = replace(field, choice=np.where(is_drawn, field.choice, -1), scaling="value")
        own = own.frozen(cells)
        size = self._size(own) if is_load else 0.0
        if on_cells:
            own = replace(own, choice=cells.per_facet(own.choice))
        on = Simplices.of_facets(cells, flags := (self._codes(MET) > 1) & (self.rim == on_cells))
        (means, noise), parts = _means(own, on, size), self._codes(MET)[on.index]
        high = self._extremes(parts, means)[1]
        sizes = np.maximum(np.abs(high[parts]).max(axis=1, keepdims=True), size)
        wanted = 0 if is_load else high[parts]
        flags[on.index] = ~(np.abs(means - wanted) + noise <= _SAME * sizes).all(axis=1)
        self._refuse(field.name, flags, _NOT_ZERO if is_load else _NOT_CONSTANT)
        given = self._extremes(parts, own.origin[on.index])[1]
        shapes = {int(i): field.parts[int(given[i])].shape for i in np.flatnonzero(given >= 0)}
        values = np.zeros(high.shape) if is_load else high
        return {i: values[i, : int(np.prod(shape))].reshape(shape) for i, shape in shapes.items()}

    def _filled(self, field: Field, parts: Array, values: Mapping[int, Array]) -> Field:
        """Return a field that has some constants by part, wherever a part is not 0."""
        numbers = np.full(len(self.ends) + 2, -1)
        numbers[list(values)] = len(field.parts) + np.arange(len(values))
        more = [Datum(field.name, value.tolist(), self._cells) for value in values.values()]
        choice = np.where(parts > 0, numbers[parts], field.choice)
        return replace(field, parts=[*field.parts, *more], choice=choice.astype(np.int32))

    def _continued(self, name: str, fields: Mapping[str, Field], is_film: bool) -> Field:
        field, cells = fields[name], self._cells
        values = self._read(field, name.startswith(_LOADS)) if field.parts else {}
        patches = self.tags[0].marks[PART].codes
        field = self._filled(
            field, patches if field.choice.ndim == 1 else self._codes(PART), values
        )
        if not is_film:
            return field
        is_open = np.isin(self._codes(PART), [i for i in values if values[i] <= 0])
        self._refuse(field.name, is_open & ~cells.boundary, "a crack would part the space in two")
        if np.isinf(self.opening):
            return field
        is_held = (fields["dirichlet"].choice >= 0) & (self._codes(PART) > 0)
        is_held |= cells.boundary & np.isin(self._codes(PART), [i for i in values if values[i] > 0])
        held = set().union(*cells.comm.allgather(self.end[is_held.any(axis=1)].tolist()))
        films = {
            i: self.opening * (np.linalg.eigvalsh(a)[0] if a.ndim else a)
            for i, a in self._read(fields["coefficient"], False).items()
            if self.ends[i - 2] not in held
        }
        return self._filled(field, patches[:, None] * (self._codes(FAR) == 3), films)

    def check_formulas(self, field: Field) -> None:
        """Refuse a `continued` field whose formulas go on otherwise, where they have values."""
        cells, taken = (
            self._cells,
            replace(field.current() if field.current else field, scaling="value"),
        )
        is_formula = [
            not (p.reads_cells or (p.formula and p.formula.degree == 0)) for p in field.parts
        ]
        flags = (np.array([*is_formula, False])[field.choice].T & self._is_near).T
        if not parallel.anywhere(cells.comm, flags):
            return
        on, taken = Simplices.flagged(cells, flags), taken.frozen(cells)
        size = 0.0 if taken.has_matrices else self._size(taken)
        own = Field(field.name, field.parts, np.where(flags, field.choice, -1))
        try:
            found = _means(own.frozen(cells), on, size)[0]
        except ValueError:  # As for a table that ends.
            return
        wanted = _means(taken, on, size)[0]
        sizes = np.abs(wanted).max(axis=1, keepdims=True).clip(size)
        flags[on.index] = (np.abs(found - wanted) > 1e-9 * sizes).any(axis=1)
        self._refuse(field.name, flags, "its formula changes outside the drawing. Draw that too")

    def check_within(self, kind: str, key: Any) -> None:
        """Refuse a goal's marker that reaches out of the drawing, and ends there."""
        cells, tags = self._cells, self.tags[kind != "cell"]
        flags = cells.beyond if kind == "cell" else self._codes(PART) > 0
        on = Simplices.flagged(cells, flags)
        local = np.vstack([np.eye(on.dim + 1), 1 - np.eye(on.dim + 1)]) + 1e-3
        for item in members(tags.read("goal", key)):
            if isinstance(item, Marker):
                points = Points(on, local / local.sum(axis=1, keepdims=True))
                holds = on.onto_cells(1.0 * holds_at(item.part, points).any(axis=1)) > 0
                is_last = (cells.diameter > 8 * cells.extent) | self.far.any(axis=1)
                if not cells.locate(holds & is_last):
                    self._refuse(
                        "goal", holds, "its marker ends outside the drawing. Draw that too"
                    )

    def check_goal(self, key: Any, flags: Array) -> None:
        """Refuse a key unless it plainly names all of a side that goes on, or none of it."""
        cells, parts = self._cells, self._codes(PART) + self._codes(MET)
        low, high = self._extremes(parts.ravel(), flags.ravel())
        wrong = (low < high)[parts] & (parts > 1) & ~self.rim
        items = list(members(self.tags[1].read("goal", key)))
        if all(isinstance(item, Marker) for item in items):
            on = Simplices.of_facets(
                cells, flags & self._is_near[:, None] & (self._codes(PART) > 0)
            )
            middles = Points(on, reference.nodes(on.dim, 0))
            wrong[on.index] |= ~np.any([holds_at(m.part, middles)[:, 0] for m in items], 0)
        self._refuse("goal", wrong, "it names only a part of a side there. Name all of that")

    def continued(self, fields: Mapping[str, Field], film: str) -> dict[str, Field]:
        """Return fields that read what meets the rim, and take that beyond it, when frozen.

        One of them is the `film` coefficient, which the far facets get too.
        """
        cells, parts = self._cells, self._codes(PART) + self._codes(MET)
        is_loose = (self._codes(MET) == 1) | cells.per_facet(cells.beyond) & (parts == 0)
        for name in ("dirichlet", film, "sheet"):
            low, high = self._extremes(
                parts.ravel(), (is_given := fields[name].choice >= 0).ravel()
            )
            is_split = (low < high)[parts] & (parts > 1) & (name not in _LOADS)
            text = "it names only a part of a side or interface there"
            self._refuse(fields[name].name, is_split | is_given & is_loose & ~self.far, text)
        return {
            name: replace(field, current=partial(self._continued, name, fields, name == film))
            for name, field in fields.items()
        }
