"""The argument `periodic`, as a dict from the key of each side to its place in a pair."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from .._backend import Array, parallel
from .._simplex import Cells, Glued
from ._mesh import check_key, label


@dataclass(frozen=True)
class Seam:
    """One side of a pair."""

    code: int  # As for `Glued.seams`.
    partner: str  # The other side's key.
    rise: float | fem.Constant

    @property
    def now(self) -> float:
        """The value that the rise has now."""
        if not np.isfinite(rise := float(self.rise)):
            raise ValueError(f"periodic has the rise {rise}. Give a finite number.")
        return rise

    def __str__(self) -> str:
        return f"as {self.partner}{f', but higher by {float(self.rise):.15g}' * (self.code > 0)}"


def with_sides_read(periodic: Any) -> Mapping[Any, Seam]:
    """Return the sides of a list of pairs."""
    if isinstance(periodic, Mapping) and all(isinstance(v, Seam) for v in periodic.values()):
        return periodic
    pairs, sides = [] if periodic is None else periodic, dict[Any, Seam]()
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) in (2, 3) for pair in pairs
    ):
        raise TypeError("periodic has no pairs. Give a list such as [('left', 'right', 0.0)].")
    for code, (key, other, rise, *_) in enumerate(((*pair, 0) for pair in pairs), 1):
        if not (
            isinstance(rise, numbers.Real | fem.Constant) and not getattr(rise, "ufl_shape", ())
        ):
            raise TypeError(f"periodic has the rise {rise!r}. Give a number or a Constant.")
        for own, partner, sign in ((key, other, -1), (other, key, 1)):
            check_key("periodic", own)
            if own in sides:
                raise ValueError(f"periodic names {label(own)} twice. Give each side one partner.")
            sides[own] = Seam(sign * code, label(partner), rise)
    return sides


def glued(cells: Cells, seams: Array) -> Cells:
    """Return cells with some `Glued.seams`, if there are any. Collective."""
    if not parallel.anywhere(cells.comm, seams):
        return cells
    if place := cells.locate((seams != 0) & ~cells.boundary):
        raise ValueError(f"periodic names interior facets, as near {place}. Name the sides only.")
    result = Glued(cells, seams)
    if cells.radii is not None and np.abs(result.periods[:, 0]).max() > 1e-11 * cells.extent:
        raise ValueError(
            "periodic has sides at two radii. Let a revolved body repeat along its axis."
        )
    return result
