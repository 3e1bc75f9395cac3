"""The outputs of a solution that users can ask for."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..data import Datum
from ._mesh import Key, check_key
from ._statement import copied


@dataclass(frozen=True, eq=False)
class Integral:
    """The output ∫ w u.

    Args:
        weight: w, any datum. With a dict from key to datum, it is zero on the other cells.
    """

    weight: Datum = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", copied(self.weight))


@dataclass(frozen=True)
class BoundaryFlux:
    """The output ∫ σ·n over some facets, with σ = a∇u and n outward.

    Heat flows against σ, so this is the heat that enters there. On interior facets it is the sum
    over both sides, which is the heat that an electrode or a sheet gives off.

    Args:
        tag: The key of the facets, under any condition. Interior ones must have one.
    """

    tag: Key

    def __post_init__(self) -> None:
        if isinstance(self.tag, bool):
            raise TypeError(f"tag is {self.tag}. Give an integer tag, or another key.")
        check_key("BoundaryFlux", self.tag)


@dataclass(frozen=True)
class Mean:
    """The mean of u over some cells or facets, or with no argument over the whole domain.

    Args:
        cells: The key of the cells.
        facets: The key of the facets, on the boundary or inside.
    """

    _: KW_ONLY
    cells: Key | None = None
    facets: Key | None = None

    def __post_init__(self) -> None:
        if self.cells is not None and self.facets is not None:
            raise ValueError("Mean has both cells and facets. Give one of them.")
        if (key := self.facets if self.cells is None else self.cells) is not None:
            check_key("Mean", key)


@dataclass(frozen=True)
class Energy:
    """The output ∫ a∇u·∇u, which is twice the stored energy, or the power that is dissipated."""


@dataclass(frozen=True)
class PointValue:
    """The output u(x).

    Args:
        x: The point, in the true coordinates. It may lie on the boundary or on an interface.
    """

    x: Sequence[float]

    def __post_init__(self) -> None:
        x = np.array(self.x, dtype=object)
        if x.shape not in ((2,), (3,)) or np.array(x.tolist()).dtype.kind not in "fiu":
            raise TypeError(f"x of PointValue is {self.x!r}. Give 2 or 3 coordinates.")
        if not np.isfinite(x := x.astype(float)).all():
            raise ValueError(f"x of PointValue is {self.x!r}. Give finite coordinates.")
        object.__setattr__(self, "x", tuple(x.tolist()))


Goal = Integral | BoundaryFlux | Mean | Energy | PointValue


def named_goals(goal: Any) -> dict[str | None, Goal]:
    """Return the argument `goal` as a dict, in which a single goal has the name None."""
    goals = dict(goal) if isinstance(goal, Mapping) else {None: goal}
    if not goals:
        raise ValueError("goal is an empty dict. Give one that maps names to goals.")
    for name, item in goals.items():
        if isinstance(goal, Mapping) and not isinstance(name, str):
            raise TypeError(f"goal has the name {name!r}. Give strings as names.")
        if not isinstance(item, Goal):
            raise TypeError(
                f"goal{'' if name is None else [name]} is {item!r}. Give Integral(weight), "
                "BoundaryFlux(tag), Mean(), Energy() or PointValue(x), or a dict of these by name."
            )
    return goals


def keys_of(goal: Goal) -> dict[str, Any]:
    """Return the keys that a goal holds, as those of dicts by the name of their argument."""
    if isinstance(goal, Integral):
        return {"weight": goal.weight}
    if isinstance(goal, BoundaryFlux | Mean):
        return {name: {key: None} for name, key in vars(goal).items() if key is not None}
    return {}
