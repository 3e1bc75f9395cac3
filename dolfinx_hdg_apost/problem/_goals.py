"""Outputs of the solution, and the data of their adjoint problems."""

import numbers
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backend import Array, collective
from ..data import Datum, Field, Part
from ._fields import Fields, cell_field
from ._statement import Statement, copied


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


class Functional(NamedTuple):
    """A goal as sign × (∫ w u − ∫ σ·n over the flagged `facets`, (n, dim + 1))."""

    weight: Datum
    facets: Array
    sign: int


def functional_of(statement: Statement, goal: Goal) -> Functional:
    """Return a goal in the form that its adjoint problem and its interval take. Collective."""
    cells = statement.cells
    if isinstance(goal, Integral):
        return Functional(goal.weight, np.zeros(cells.facets.shape, bool), 1)
    if not isinstance(goal, BoundaryFlux):
        raise TypeError(f"goal is {goal!r}. Give Integral(weight) or BoundaryFlux(tag).")
    advice = "Give a tag that marks boundary facets only."
    return Functional(
        0, statement.facet_tags.require_boundary("goal", [goal.tag], cells, advice), -1
    )


def adjoint_fields(statement: Statement, functional: Functional, fields: Fields) -> Fields:
    """Return frozen data of the adjoint problem, which shares a and c with `fields`. Collective.

    Its source is the weight. On the facets of a flux, it has z = 1 or σ·n + c z = c.
    """
    cells, (weight, flags, _), c = statement.cells, functional, fields.robin_coefficient
    with collective(cells.comm):
        source = cell_field("weight", weight, cells, statement.cell_tags, statement.ancestors)
    levels = [Part("goal", level, cells) for level in (0, 1)]
    dirichlet = Field("goal", levels, np.where(fields.dirichlet.choice >= 0, flags, -1))
    natural = replace(c, choice=np.where(flags, c.choice, -1))
    adjoint = replace(fields, source=source, dirichlet=dirichlet, natural=natural)
    return adjoint.frozen(cells, "source", "dirichlet")
