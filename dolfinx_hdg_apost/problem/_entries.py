"""The keys and data of an argument, laid out on the mesh."""

from collections.abc import Mapping
from typing import Any

from .._backend import collective
from ..data import Datum, DatumLike, Timed, Varying, scalar_datum
from ._conductors import Floating
from ._mesh import REST, Layout, Tags, label


class Entries:
    """The keys and data of some arguments that share out the cells or the facets.

    Attributes:
        layout: The layout of the keys. A datum that is no dict has the key `REST`.
        titles: The name of each datum, for messages.
        values: The data.
    """

    def __init__(self, arguments: Mapping[str, DatumLike], tags: Tags) -> None:
        """Read the keys. Collective."""
        keys, self.titles, self.values = list[tuple](), list[str](), list[DatumLike]()
        for name, value in arguments.items():
            is_keyed = isinstance(value, Mapping)
            for key, item in value.items() if is_keyed else [(REST, value)]:
                keys.append((name, key))
                self.titles.append(f"{name}[{label(key)}]" if is_keyed else name)
                self.values.append(item)
        self.layout, self._cells = Layout(tags, keys), tags.cells

    def positions(self, name: str) -> list[int]:
        """Return the positions of one argument's keys."""
        return [position for position, (own, _) in enumerate(self.layout.keys) if own == name]

    @property
    def floating(self) -> dict[int, Any]:
        """The floating conductors, by position."""
        values = {i: self.values[i] for i in self.positions("dirichlet")}
        return {i: value for i, value in values.items() if isinstance(value, Floating)}

    def scalars(self, name: str, member: int | None = None, **options: Any) -> dict[int, Datum]:
        """Return one argument's data by position, or the `member` c or g of each pair."""
        prefix = "" if member is None else ("the coefficient c of ", "g of ")[member]
        values = {i: self.values[i] for i in self.positions(name)}
        if name == "dirichlet":
            values |= dict.fromkeys(self.floating, 0)
        values = values if member is None else {i: pair[member] for i, pair in values.items()}
        is_load = name in ("source", "dirichlet", "neumann") or member == 1
        with collective(self._cells.comm):
            return {
                i: (Timed if is_load and isinstance(value, Varying) else scalar_datum)(
                    prefix + self.titles[i], value, self._cells, **options
                )
                for i, value in values.items()
            }
