"""From the arguments of `Problem` to checked fields."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from ufl.classes import ScalarValue

from .._backend import Array, collective, parallel
from .._simplex import Cells
from ..data import Datum, DatumLike, Field, Scaling, scalar_datum
from ._conductors import check_apart, check_unloaded, held_cells
from ._entries import Entries
from ._mesh import REST, UNSET, UNTAGGED, Tags, label
from ._vectors import components

ON_CELLS = "coefficient", "source", "reaction", "impressed_flux", "capacity", "initial"
"""The data arguments of `Problem` whose keys name cells."""
CONDITIONS = "dirichlet", "neumann", "robin", "contact", "infinite", "periodic"
"""The data arguments whose keys name facets."""
WEIGHTS = "robin", "reaction"
"""The fields that must not be negative: that of the facets, and that of the cells."""
LOADS = "source", "dirichlet", "natural", "sheet"
"""The fields that may vary in time."""
STARTS = "steady", "periodic"
"""The values of `initial` that are no datum."""


def is_nothing(value: DatumLike) -> bool:
    """Return whether an argument is plainly zero everywhere."""
    if isinstance(value, Mapping):
        return all(map(is_nothing, value.values()))
    return value is None or (isinstance(value, Real) and not value)


def _coefficient(entries: Entries, cells: Cells) -> Field:
    with collective(cells.comm):
        parts = [Datum(*pair, cells) for pair in zip(entries.titles, entries.values, strict=True)]
    sides = {cells.mesh.geometry.dim}
    if np.abs(cells.frame[2]).max() < 1e-9:
        sides.add(2)
    for position, part in enumerate(parts):
        part.discover_shape(cells, entries.layout.touched([position]))
        if part.shape not in [(), *((side, side) for side in sides)]:
            raise ValueError(
                f"{part.name} has the shape {part.shape}. "
                f"Give a scalar or a {min(sides)}×{min(sides)} matrix."
            )
    return entries.layout.field("coefficient", dict(enumerate(parts)), "tensor", is_gapless=True)


def _conditions(data: Mapping[str, DatumLike]) -> dict[str, DatumLike]:
    """Return the arguments for facets, checked."""
    conditions: dict[str, Any] = {
        name: {} if data[name] is None else data[name] for name in CONDITIONS
    }
    for name, example in {"neumann": "{1: g}", "robin": "{1: (c, g)}", "contact": "{1: h}"}.items():
        if not isinstance(conditions[name], Mapping):
            raise TypeError(f"{name} must be a dict from facet tag to data, such as {example}.")
    for key, pair in conditions["robin"].items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"robin[{label(key)}] is {pair!r}. Give a pair (c, g), for σ·n + c u = g."
            )
    natural = conditions["neumann"] | conditions["robin"] | conditions["infinite"]
    natural |= conditions["periodic"]
    if conditions["dirichlet"] is UNSET:
        conditions["dirichlet"] = {} if natural else 0
    if REST in natural and not isinstance(conditions["dirichlet"], Mapping):
        conditions["dirichlet"] = {}
    return conditions


class Arguments:
    """The data arguments of `Problem`, read on one mesh. All methods are collective.

    Attributes:
        on_cells: The entries of each argument whose keys name cells.
        on_facets: The entries of all conditions together.
        is_transient: Whether there is a capacity.
        start: `initial` if it is a word, or else None.
    """

    def __init__(self, data: Mapping[str, DatumLike], cell_tags: Tags, facet_tags: Tags) -> None:
        self._cells, self._tags = cell_tags.cells, (cell_tags, facet_tags)
        given = {name: data[name] for name in ON_CELLS}
        if isinstance(given["reaction"], int) and given["reaction"] == 0:
            given["reaction"] = {}
        given["impressed_flux"] = {} if data["impressed_flux"] is None else data["impressed_flux"]
        self.is_transient = not is_nothing(given["capacity"])
        self.start = given["initial"] if isinstance(given["initial"], str) else None
        if self.start not in (None, *STARTS):
            raise ValueError(f"initial is {self.start!r}. Give a datum, 'steady' or 'periodic'.")
        given |= {"initial": {}} if self.start else {}
        given |= {} if self.is_transient else {"capacity": {}, "initial": {}}
        self.on_cells = {name: Entries({name: value}, cell_tags) for name, value in given.items()}
        self.on_facets = Entries(_conditions(data), facet_tags)
        self._is_unset = data["dirichlet"] is UNSET

    def check(self) -> None:
        """Refuse keys that overlap, leave out what needs a value, or name what takes none."""
        cells, tags, layout = self._cells, self._tags[0], self.on_cells["coefficient"].layout
        for entries in (*self.on_cells.values(), self.on_facets):
            entries.layout.check()
        if place := cells.locate(gaps := layout.named([-1]) & ~held_cells(tags)):
            tag = cells.first(tags.values, gaps)
            which = "no cell tag" if tag == UNTAGGED else tags.describe(gaps)
            raise ValueError(
                f"coefficient gives no material to the cell at {place}, which has {which}. "
                "Name every cell in coefficient, or give the others by the key REST."
            )
        self._check_facets()

    def _check_facets(self) -> None:
        cells, tags, entries = self._cells, self._tags[1], self.on_facets
        layout, (held, loaded, cooled, joints, *_) = (
            entries.layout,
            map(entries.positions, CONDITIONS),
        )
        for name in ("contact", "infinite", "periodic"):
            is_named = layout.touched(entries.positions(name))
            layout.refuse_cuts(np.where(is_named, layout.choice, -1), f"{name} takes whole facets")
        if place := cells.locate(outer := layout.touched(joints) & cells.boundary):
            raise ValueError(
                f"contact names {tags.describe(outer)}, and so takes the boundary, as near "
                f"{place}. It holds between cells only. Join parts that touch by fragment."
            )
        if place := cells.locate(inner := layout.touched(cooled) & ~cells.boundary):
            raise ValueError(
                f"robin names {tags.describe(inner)}, and so takes interior facets, as near "
                f"{place}. It holds on the boundary only: leave those out of its key."
            )
        for position in held + cooled if cells.radii is not None else ():
            (name, key), flags = layout.keys[position], layout.touched([position])
            if key is not REST and not parallel.anywhere(cells.comm, flags & ~cells.axis):
                raise ValueError(
                    f"{name} names {tags.describe(flags)}, which lies on the axis. A line has no "
                    "area, and takes no condition: leave it out, or mesh a thin wire around it."
                )
        gaps = layout.named([-1])
        if self._is_unset and parallel.anywhere(cells.comm, unnamed := gaps & self.rim):
            raise ValueError(
                f"No condition names {tags.describe(unnamed)}, and dirichlet was left out. Give "
                "dirichlet={} if such boundary is insulated, or dirichlet=0 if it is held at 0."
            )
        changes = layout.touched(held) & (gaps | layout.touched(loaded + cooled))
        layout.refuse_cuts(np.where(changes, layout.choice, -1), "dirichlet holds whole facets")
        for position in entries.floating:
            own, rest = ([i for i in held if (i == position) == is_own] for is_own in (True, False))
            check_apart(entries.titles[position], layout.touched(own), layout.touched(rest), cells)

    @property
    def conductors(self) -> Array:
        """The floating conductor of each facet, or −1. It does not communicate."""
        number = np.full(self._cells.facets.shape, -1)
        for own, position in enumerate(self.on_facets.floating):
            number[self.on_facets.layout.touched([position]) & ~self._cells.idle] = own
        return number

    @property
    def insulated(self) -> Array:
        """Flags the facets that a key of `neumann` gives the number 0. It does not communicate."""
        entries, keys = self.on_facets, self.on_facets.layout.keys
        named = (i for i in entries.positions("neumann") if keys[i][1] is not REST)
        zeros = [i for i in named if isinstance(g := entries.values[i], Real) and not g]
        return np.isin(entries.layout.choice, zeros)

    @property
    def contact(self) -> Array:
        """Flags the contact facets. It does not communicate."""
        return self.on_facets.layout.touched(self.on_facets.positions("contact"))

    @property
    def infinite(self) -> Array:
        """Flags the facets beyond which the domain goes on. It does not communicate."""
        return (
            self.on_facets.layout.touched(self.on_facets.positions("infinite")) & ~self._cells.idle
        )

    @property
    def seams(self) -> Array:
        """As for `Glued`. It does not communicate."""
        entries, codes = self.on_facets, np.zeros(self._cells.facets.shape, int)
        for position in entries.positions("periodic"):
            codes[entries.layout.choice == position] = entries.values[position].code
        return codes * ~self._cells.idle

    @property
    def cooled(self) -> Array:
        """Flags the Robin facets. It does not communicate."""
        return self.on_facets.layout.touched(self.on_facets.positions("robin"))

    @property
    def rim(self) -> Array:
        """Flags the boundary facets that have an area. It does not communicate."""
        return self._cells.boundary & ~self._cells.idle

    def impressed(self) -> list[Field]:
        """Return each component of the impressed flux, if there is one."""
        cells, entries = self._cells, self.on_cells["impressed_flux"]
        rows = []
        for position, (title, value) in enumerate(zip(entries.titles, entries.values, strict=True)):
            parts = components(title, value, cells, entries.layout.touched([position]))
            with collective(cells.comm):
                rows.append([scalar_datum(title, part, cells) for part in parts])
        fields = (
            entries.layout.field("impressed_flux", dict(enumerate(parts)), "value")
            for parts in zip(*rows, strict=True)
        )
        is_held = held_cells(self._tags[0])
        return [replace(field, choice=np.where(is_held, -1, field.choice)) for field in fields]

    def _in_cells(self, name: str, scaling: Scaling) -> Field:
        return self.on_cells[name].layout.field(name, self.on_cells[name].scalars(name), scaling)

    def fields(self) -> dict[str, Field]:
        """Return the data of −div(a∇u) + r u = f by name.

        "dirichlet" has u on some facets. On the rest of the boundary, the *natural* one,
        σ·n + c u = g with c in "robin" and g in "natural". "sheet" is a source on interior facets.
        "robin" has the conductance of the contact facets too. A problem in time also has
        "capacity" and "initial".
        """
        cells, entries, layout = self._cells, self.on_facets, self.on_facets.layout
        a = _coefficient(self.on_cells["coefficient"], cells)
        f, r, m = (self._in_cells(name, "volume") for name in ("source", "reaction", "capacity"))
        if parallel.anywhere(cells.comm, is_held := held_cells(self._tags[0])):
            for load in (f, r, m):
                check_unloaded(load, self._tags[0])
            # In a conductor, u is the same for any coefficient and has no loads.
            f, r, m = (replace(own, choice=np.where(is_held, -1, own.choice)) for own in (f, r, m))
            plain = (part for part in a.parts if isinstance(part.value, ScalarValue))
            parts = [*a.parts, next(plain, Datum("coefficient", 1, cells))]
            a = replace(a, parts=parts, choice=np.where(is_held, len(a.parts), a.choice))

        def field(name: str, parts: dict[int, Datum], where: Array) -> Field:
            is_held = name == "dirichlet"
            found = layout.field(name, parts, "value" if is_held else "surface", is_gapless=is_held)
            return replace(found, choice=np.where(where & ~cells.idle, found.choice, -1))

        held, loads, joints = (
            entries.scalars(name, on_facets=True) for name in ("dirichlet", "neumann", "contact")
        )
        c, g = (entries.scalars("robin", member, on_facets=True) for member in (0, 1))
        has_sheet = parallel.anywhere(cells.comm, layout.touched(list(loads)) & ~cells.boundary)
        name = "neumann or robin" if loads and g else "robin" if g else "neumann"
        in_time = {"capacity": m, "initial": self._in_cells("initial", "value")}
        return (in_time if self.is_transient else {}) | {
            "source": f,
            "coefficient": a,
            "dirichlet": field("dirichlet", held, ~layout.touched([*loads, *g])),
            "natural": field(name, loads | g, cells.boundary),
            "robin": field(
                "robin" if c or not joints else "contact", c | joints, cells.boundary | self.contact
            ),
            "sheet": field("neumann", loads if has_sheet else {}, ~cells.boundary),
            "reaction": r,
        }
