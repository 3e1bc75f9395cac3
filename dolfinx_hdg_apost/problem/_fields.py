"""From the arguments of `Problem` to checked fields."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Cells
from ..data import Datum, Field, Part, scalar_part
from ._mesh import UNTAGGED, Tags, label


@dataclass(frozen=True)
class Fields:
    """The data of −div(a∇u) + r u = f, with u = g on one part of the boundary.

    On the rest, the *natural* boundary, σ·n + c u = g. That covers Robin, Neumann (c = 0) and
    insulated (c = g = 0) facets. Inside, u = g may hold on facets too, and a `sheet` of them may
    be a source.
    """

    source: Field
    coefficient: Field
    dirichlet: Field
    natural: Field
    robin_coefficient: Field
    sheet: Field
    reaction: Field

    def changed(self) -> list[str]:
        """Return the names of the callables that were only sampled, and differ now. Collective."""
        prints = (item for field in vars(self).values() for item in field.fingerprints)
        return [item.name for item in prints if item.has_changed()]

    def frozen(self, cells: Cells, *names: str) -> "Fields":
        """Return a copy with the named fields at their present values. Collective."""
        return replace(self, **{name: getattr(self, name).frozen(cells) for name in names})


Named = list[tuple[str, Datum]]


def _by_key(name: str, value: Datum, tags: Tags) -> tuple[Named, Array]:
    """Return the named parts of a dict or of a single datum, and where each holds. Collective."""
    if not isinstance(value, Mapping):
        return [(name, value)], np.zeros(tags.values.shape, np.int32)
    choice = tags.choose(name, value)
    return [(f"{name}[{label(key)}]", item) for key, item in value.items()], choice


def _facet_field(name: str, named: Named, choice: Array, cells: Cells) -> Field:
    """Return a field on facets, but for those on the axis of a body of revolution. Collective."""
    with collective(cells.comm):
        parts = [scalar_part(*item, cells, on_facets=True) for item in named]
    choice[cells.axis] = -1
    return Field(name, parts, choice, "value" if name == "dirichlet" else "surface")


def cell_field(
    name: str, value: Datum, cells: Cells, tags: Tags, ancestors: Collection[int] = ()
) -> Field:
    """Return the field for a scalar datum on the cells, or for a dict of them. Collective."""
    named, choice = _by_key(name, value, tags)
    with collective(cells.comm):
        parts = [scalar_part(*item, cells, ancestors=ancestors) for item in named]
    return Field(name, parts, choice, "volume")


def _coefficient(value: Datum, cells: Cells, tags: Tags) -> Field:
    named, choice = _by_key("coefficient", value, tags)
    if place := cells.locate(choice < 0):
        tag = cells.first(tags.values, choice < 0)
        which = "no cell tag" if tag == UNTAGGED else tags.describe(choice < 0)
        raise ValueError(
            f"coefficient gives no material to the cell at {place}, which has {which}. "
            "Tag every cell, and name every tag in coefficient."
        )
    with collective(cells.comm):
        parts = [Part(*item, cells) for item in named]
    sides = {cells.mesh.geometry.dim}
    if np.abs(cells.frame[2]).max() < 1e-9:
        sides.add(2)
    for number, part in enumerate(parts):
        part.discover_shape(cells, choice == number)
        if part.shape not in [(), *((side, side) for side in sides)]:
            raise ValueError(
                f"{part.name} has the shape {part.shape}. "
                f"Give a scalar or a {min(sides)}×{min(sides)} matrix."
            )
    return Field("coefficient", parts, choice, "tensor")


def _choices(conditions: dict[str, Datum], cells: Cells, tags: Tags) -> dict[str, Array]:
    """Check the conditions that are dicts, and return the key of each facet in each. Collective."""
    for name, example in (("neumann", "{1: g}"), ("robin", "{1: (c, g)}")):
        if not isinstance(conditions[name], Mapping):
            raise TypeError(f"{name} must be a dict from facet tag to data, such as {example}.")
    for key, pair in conditions["robin"].items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"robin[{label(key)}] is {pair!r}. Give a pair (c, g), for σ·n + c u = g."
            )
    keyed = {name: value for name, value in conditions.items() if isinstance(value, Mapping)}
    choices = {name: tags.choose(name, value) for name, value in keyed.items()}
    if place := cells.locate(inner := (choices["robin"] >= 0) & ~cells.boundary):
        raise ValueError(
            f"robin names {tags.describe(inner)}, which marks interior facets, as near {place}. "
            "It holds on the boundary only: give the interior facets another tag."
        )
    for name in sorted(keyed.keys() - {"neumann"}) if cells.radii is not None else ():
        for position in range(len(keyed[name])):
            if not parallel.anywhere(
                cells.comm, (flags := choices[name] == position) & ~cells.axis
            ):
                raise ValueError(
                    f"{name} names {tags.describe(flags)}, which lies on the axis. A line has no "
                    "area, and takes no condition: leave it out, or mesh a thin wire around it."
                )
    for first, second in combinations(choices, 2):
        if parallel.anywhere(cells.comm, both := (choices[first] >= 0) & (choices[second] >= 0)):
            raise ValueError(
                f"{first} and {second} both name {tags.describe(both)}. Keep it in one of them."
            )
    return choices


def create_fields(data: dict[str, Datum], cells: Cells, on_cells: Tags, on_facets: Tags) -> Fields:
    """Return the fields for the data arguments of `Problem`. Collective."""
    coefficient = _coefficient(data["coefficient"], cells, on_cells)
    conditions: dict[str, Datum] = {
        name: {} if data[name] is None else data[name] for name in ("dirichlet", "neumann", "robin")
    }
    choices, (given, neumann, robin) = _choices(conditions, cells, on_facets), conditions.values()
    source = cell_field("source", data["source"], cells, on_cells)
    loads = [(f"neumann[{label(key)}]", g) for key, g in neumann.items()]
    inner = np.where(cells.boundary, -1, choices["neumann"])
    sheet = _facet_field("neumann", loads * parallel.anywhere(cells.comm, inner >= 0), inner, cells)
    loads += [(f"g of robin[{label(key)}]", g) for key, (_, g) in robin.items()]
    name = "neumann or robin" if neumann and robin else "robin" if robin else "neumann"
    choice = np.where(choices["robin"] >= 0, choices["robin"] + len(neumann), choices["neumann"])
    natural = _facet_field(name, loads, np.where(cells.boundary, choice, -1), cells)
    rates = [(f"the coefficient c of robin[{label(key)}]", c) for key, (c, _) in robin.items()]
    c = _facet_field("robin", rates, choices["robin"], cells)
    named, choice = _by_key("dirichlet", given, on_facets)
    if not isinstance(given, Mapping):
        choice[~cells.boundary | (natural.choice >= 0)] = -1
    dirichlet = _facet_field("dirichlet", named, choice, cells)
    is_absent = isinstance(r := data["reaction"], int) and r == 0
    reaction = cell_field("reaction", {} if is_absent else r, cells, on_cells)
    return Fields(source, coefficient, dirichlet, natural, c, sheet, reaction)
