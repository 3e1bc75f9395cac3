"""Outputs of the solution, and the data of their adjoint problems."""

import numbers
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.parallel import Array, collective
from ._data import Datum, Field, Piece
from ._fields import Fields, cell_field
from ._problem import Problem, copied


@dataclass(frozen=True, eq=False)
class Integral:
    """The output ∫ w u.

    Args:
        weight: w, any datum. With a dict from cell tag to datum, it is zero on the other cells.
            For the mean of u over a material, give it one over that material's volume.
    """

    weight: Datum = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", copied(self.weight))


@dataclass(frozen=True)
class BoundaryFlux:
    """The output ∫ σ·n over part of the boundary, with σ = a∇u and n outward.

    Heat flows against σ, so this is the heat that enters there.

    Args:
        tag: The facet tag of that part, under any boundary condition.
    """

    tag: int

    def __post_init__(self) -> None:
        if isinstance(self.tag, bool) or not isinstance(self.tag, numbers.Integral):
            raise TypeError(f"tag is {self.tag!r}. Give one integer facet tag.")


Goal = Integral | BoundaryFlux


def goal_facets(problem: Problem, goal: Goal) -> Array:
    """Flag the facets of a `BoundaryFlux`, (n, dim + 1). Collective."""
    cells = problem._cells
    if not isinstance(goal, Goal):
        raise TypeError(f"goal is {goal!r}. Give Integral(weight) or BoundaryFlux(tag).")
    if isinstance(goal, Integral):
        return np.zeros(cells.facets.shape, bool)
    with collective(cells.comm):
        flags = problem._tags[1].choose("goal", [goal.tag]) >= 0
        if (inner := (flags & ~cells.boundary).any(axis=1)).any():
            raise ValueError(
                f"goal names facet tag {goal.tag}, which marks interior facets, as near "
                f"{cells.locate(inner)}. Give a tag that marks boundary facets only."
            )
    return flags


def adjoint_fields(problem: Problem, goal: Goal, fields: Fields) -> Fields:
    """Return frozen data of the adjoint problem, which shares a and c with `fields`. Collective.

    Its source is the weight. On the facets of a flux, it has z = 1 or σ·n + c z = c.
    """
    cells, flags = problem._cells, goal_facets(problem, goal)
    with collective(cells.comm):
        weight = goal.weight if isinstance(goal, Integral) else 0
        source = cell_field("weight", weight, cells, problem._tags[0], problem._ancestors)
    levels = [Piece("goal", level, cells) for level in (0, 1)]
    dirichlet = Field("goal", levels, np.where(fields.dirichlet.choice >= 0, flags, -1))
    natural = replace(fields.transfer, choice=np.where(flags, fields.transfer.choice, -1))
    adjoint = replace(fields, source=source, dirichlet=dirichlet, natural=natural)
    return adjoint.frozen(cells, "source", "dirichlet")
