"""From the arguments of `Problem` to checked fields."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Cells
from ..data import Datum, Field, Part, scalar_part
from ._mesh import UNTAGGED, Tags


@dataclass(frozen=True)
class Fields:
    """The data of −div(a∇u) = f, with u = g on one part of the boundary.

    On the rest, the *natural* boundary, σ·n + c u = g. That covers Robin, Neumann (c = 0) and
    insulated (c = g = 0) facets.
    """

    source: Field
    coefficient: Field
    dirichlet: Field
    natural: Field
    robin_coefficient: Field

    def changed(self) -> list[str]:
        """Return the names of the callables that were only sampled, and differ now. Collective."""
        prints = (item for field in vars(self).values() for item in field.fingerprints)
        return [item.name for item in prints if item.has_changed()]

    def frozen(self, cells: Cells, *names: str) -> "Fields":
        """Return a copy with the named fields at their present values. Collective."""
        return replace(self, **{name: getattr(self, name).frozen(cells) for name in names})


def _by_tag(name: str, value: Datum, tags: Tags) -> tuple[dict[str, Datum], Array]:
    """Return the named parts of a dict or of a single datum, and where each one holds."""
    if isinstance(value, Mapping):
        return {f"{name}[{tag}]": item for tag, item in value.items()}, tags.choose(name, value)
    return {name: value}, np.zeros(tags.values.shape, np.int64)


def _facet_field(name: str, named: dict[str, Datum], choice: Array, cells: Cells) -> Field:
    """Return a field on the boundary. The axis of a body of revolution is no part of that."""
    parts = [scalar_part(*item, cells, on_facets=True) for item in named.items()]
    choice[cells.axis] = -1
    return Field(name, parts, choice, "value" if name == "dirichlet" else "surface")


def cell_field(
    name: str, value: Datum, cells: Cells, tags: Tags, ancestors: Collection[int] = ()
) -> Field:
    """Return the field for a scalar datum on the cells, or for a dict of them."""
    named, choice = _by_tag(name, value, tags)
    parts = [scalar_part(*item, cells, ancestors=ancestors) for item in named.items()]
    return Field(name, parts, choice, "volume")


def _coefficient(value: Datum, cells: Cells, tags: Tags) -> Field:
    named, choice = _by_tag("coefficient", value, tags)
    if place := cells.locate(choice < 0):
        tag = cells.first(tags.values, choice < 0)
        which = "no cell tag" if tag == UNTAGGED else f"cell tag {tag}"
        raise ValueError(
            f"coefficient gives no material to the cell at {place}, which has {which}. "
            "Tag every cell, and name every tag in coefficient."
        )
    with collective(cells.comm):
        parts = [Part(*item, cells) for item in named.items()]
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


def _check_conditions(conditions: dict[str, Datum], cells: Cells, tags: Tags) -> None:
    for name, example in (("neumann", "{1: g}"), ("robin", "{1: (c, g)}")):
        if not isinstance(conditions[name], Mapping):
            raise TypeError(f"{name} must be a dict from facet tag to data, such as {example}.")
    for tag, pair in conditions["robin"].items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"robin[{tag}] is {pair!r}. Give a pair (c, g), for σ·n + c u = g.")
    tagged = {name: value for name, value in conditions.items() if isinstance(value, Mapping)}
    for name, value in tagged.items():
        advice = "Conditions hold on the boundary only: give the interior facets another tag."
        tags.require_boundary(name, value, cells, advice)
        for tag in value if cells.radii is not None and name != "neumann" else ():
            if not parallel.anywhere(cells.comm, (tags.values == tag) & ~cells.axis):
                raise ValueError(
                    f"{name} names facet tag {tag}, which lies on the axis. A line has no area, "
                    "and takes no condition: leave it out, or mesh a thin wire around it."
                )
    for first, second in combinations(tagged, 2):
        if both := set(tagged[first]) & set(tagged[second]):
            raise ValueError(
                f"{first} and {second} both name facet tag {min(both)}. Keep it in one of them."
            )


def create_fields(data: dict[str, Datum], cells: Cells, on_cells: Tags, on_facets: Tags) -> Fields:
    """Return the fields for the data arguments of `Problem`. Collective."""
    coefficient = _coefficient(data["coefficient"], cells, on_cells)
    conditions: dict[str, Datum] = {
        name: {} if data[name] is None else data[name] for name in ("dirichlet", "neumann", "robin")
    }
    _check_conditions(conditions, cells, on_facets)
    with collective(cells.comm):
        source = cell_field("source", data["source"], cells, on_cells)
        neumann, robin = conditions["neumann"], conditions["robin"]
        loads = {f"neumann[{tag}]": g for tag, g in neumann.items()}
        loads |= {f"g of robin[{tag}]": g for tag, (_, g) in robin.items()}
        name = "neumann or robin" if neumann and robin else "robin" if robin else "neumann"
        natural = _facet_field(name, loads, on_facets.choose(name, [*neumann, *robin]), cells)
        rates = {f"the coefficient c of robin[{tag}]": c for tag, (c, _) in robin.items()}
        c = _facet_field("robin", rates, on_facets.choose("robin", robin), cells)
        named, choice = _by_tag("dirichlet", conditions["dirichlet"], on_facets)
        choice[~cells.boundary | (natural.choice >= 0)] = -1
        dirichlet = _facet_field("dirichlet", named, choice, cells)
    return Fields(source, coefficient, dirichlet, natural, c)
