"""Conductors in `dirichlet`: those that float, and those whose key names cells."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from .._backend import Array, parallel
from .._simplex import Cells, Simplices
from ..data import Field, Varying
from ._mesh import REST, Tags, label, members

_HELD = "the cells of conductors", None
_FLOATING = "the cells of floating conductors", None


@dataclass(frozen=True)
class Floating:
    """A value for `dirichlet`: u is one unknown constant on all that its key names.

    Args:
        flux: The conductor's charge, or the heat that it gives off, as a number or a Constant.
            `BoundaryFlux` of the key has this value.
    """

    flux: float | fem.Constant = 0

    def __post_init__(self) -> None:
        is_constant = isinstance(self.flux, fem.Constant) and not self.flux.ufl_shape
        if not (is_constant or isinstance(self.flux, numbers.Real)):
            kind = type(self.flux).__name__
            raise TypeError(f"flux of Floating is a {kind}. Give a number or a Constant.")
        charge_of(self)


def charge_of(conductor: Floating) -> float:
    """Return the flux that a conductor has now."""
    if not np.isfinite(flux := float(conductor.flux)):
        raise ValueError(f"flux of Floating is {flux}. Give a finite number.")
    return flux


def held_cells(tags: Tags) -> Array:
    """Flag the cells of the conductors."""
    return tags.marks[_HELD].codes > 0 if _HELD in tags.marks else np.zeros(tags.values.shape, bool)


def where_touching(cells: Cells, one: Array, two: Array) -> str:
    """Return a place at which two sets of flagged facets share a vertex, or "". Collective."""
    first, second = (Simplices.of_facets(cells, flags).onto_vertices(1) for flags in (one, two))
    return cells.locate(first * second > 0)


def check_apart(title: str, own: Array, rest: Array, cells: Cells) -> None:
    """Refuse a floating conductor that touches the `rest` of the Dirichlet facets. Collective."""
    if not parallel.anywhere(cells.comm, own & ~cells.idle):
        raise ValueError(f"{title} is Floating, but names no facet.")
    if place := where_touching(cells, own & ~cells.idle, rest & ~cells.idle):
        raise ValueError(
            f"{title} is Floating, but touches other facets of dirichlet near {place}. Leave a "
            "gap, or name one conductor by one key."
        )


def check_unloaded(load: Field, tags: Tags) -> None:
    """Refuse a datum of the cells that acts in a floating one of the conductors. Collective."""
    is_zero = np.array([*(part.is_zero for part in load.parts), True])[load.choice]
    if place := tags.cells.locate((tags.marks[_FLOATING].codes > 0) & ~is_zero):
        raise ValueError(
            f"{load.name} is not 0 in the floating conductor at {place}. Give it for the other "
            "cells only, and the conductor's own heat as Floating(flux)."
        )


def with_conductors(tags: tuple[Tags, Tags], dirichlet: Any, infinite: Any) -> tuple[Tags, Tags]:
    """Return tags in which each key of cells in `dirichlet` names their surface. Collective."""
    (on_cells, on_facets), cells = tags, tags[0].cells
    every, floating = np.zeros((2, cells.count), bool)
    for key, value in dirichlet.items() if isinstance(dirichlet, Mapping) else ():
        if value is Floating:
            raise TypeError(f"dirichlet[{label(key)}] is the class Floating. Write Floating().")
        names = [item for item in members(key) if on_cells.has(item) and not on_facets.has(item)]
        if not names:
            continue
        terms = value.terms if isinstance(value, Varying) else None
        data = [value] if terms is None else [item for term in terms for item in term.factors]
        if not all(isinstance(item, numbers.Real | fem.Constant | Floating) for item in data):
            raise TypeError(
                f"dirichlet[{label(key)}] names cells, and a conductor has one value. Give a "
                "number, a Constant or Floating(), or name the facets around the cells."
            )
        inside = {name: on_cells.marks_of("dirichlet", name)[0].codes > 0 for name in names}
        whole = cells.per_facet(np.any(list(inside.values()), axis=0))
        surface, every = whole != (cells.across(whole) > 0), every | whole[:, 0]
        for end in (end for end in infinite or () if end is not REST):
            surface &= ~np.any([mark.codes for mark in on_facets.marks_of("infinite", end)], axis=0)
        floating |= whole[:, 0] & isinstance(value, Floating)
        for name, flags in inside.items():
            own = cells.per_facet(flags)
            on_facets = on_facets.marking(name, surface & (own | (cells.across(own) > 0)))
    if on_facets is not tags[1] or _HELD in on_cells.marks:
        on_cells = on_cells.marking(_HELD, every).marking(_FLOATING, floating)
    return on_cells, on_facets
