"""The form in which an interval takes a goal."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._backend import Array
from ..data import Datum, Field, Node, Part, apply
from ..problem import DiscreteData, Loads, Statement

Data = TypeVar("Data", bound=DiscreteData)


class Known(NamedTuple):
    """What is known of the solution before a goal is stated. Fields are whitened."""

    data: DiscreteData
    potential: Array  # u*.
    flux: Array  # σ*.
    gradient: Array  # A polynomial field v that is close to ∇u.
    gap: Array  # A bound on the energy of σ* − a v, on each cell.
    error: Array  # Numbers for the cells, whose norm bounds the energy of σ* − a∇u.
    accuracy: float  # That norm, roughly, as a share of the energy of u.


@dataclass(frozen=True, kw_only=True)
class Functional:
    """A goal as sign × (∫ w u + the further loads at u − ∫ σ·n over some facets) + offset.

    Attributes:
        weight: w.
        facets: Flags those facets, (n, dim + 1), or is None.
        loads: Returns the further loads for the degree of some data. It is collective.
        boundary: Changes the adjoint's Dirichlet data, or is None.
        junctions: Flags the facets beside which g must be continuous for that.
        offset: Each cell's part of it, and of its error, (2, n).
        relative: Each cell's part of a further error, as a share of the value.
        is_offset: Whether the offset is all there is, so that no adjoint is needed.
        notes: Why the goal cannot be enclosed. The offset is then a guess at it.
        assumptions: On data that were sampled for the offset.
    """

    weight: Datum = 0
    facets: Array | None = None
    sign: int = 1
    loads: Callable[[DiscreteData], Loads] | None = None
    boundary: Callable[[Node], Node] | None = None
    junctions: Array | bool = False
    offset: Array | None = None
    relative: Array | float = 0.0
    is_offset: bool = False
    notes: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()

    @property
    def may_change_sign(self) -> bool:
        """Whether its weight may."""
        weights = list(self.weight.values()) if isinstance(self.weight, Mapping) else [self.weight]
        return not all(isinstance(w, numbers.Real) and float(w) >= 0 for w in weights)

    def flags(self, data: DiscreteData) -> Array:
        """Return `facets`, or flags of which none is set."""
        return np.zeros(data.fixed.shape, bool) if self.facets is None else self.facets

    def restated(self, statement: Statement, data: Data, *, absolute: bool = False) -> Data:
        """Return data that have the adjoint's fields, but not yet their projections. Collective.

        Its source is the weight, or the `absolute` one. On the facets of a flux, it has z = 1 or
        σ·n + c z = c.
        """
        cells, fields, flags = data.cells, data.fields, self.flags(data)
        c = fields.robin_coefficient
        fields = replace(
            fields,
            source=statement.weight(self.weight),
            dirichlet=Field(
                "goal", [Part("goal", z, cells) for z in (0, 1)], np.where(data.fixed, flags, -1)
            ),
            natural=replace(c, choice=np.where(flags, c.choice, -1)),
            sheet=Field("goal", [], np.full(flags.shape, -1)),
        )
        fields = fields.frozen(cells, "source", "dirichlet")
        if self.boundary:
            fields = replace(fields, dirichlet=fields.dirichlet.changed(self.boundary))
        if absolute:
            fields = replace(fields, source=fields.source.changed(partial(apply, np.absolute)))
        return data.restated(fields, self.loads)

    def adjoint(self, statement: Statement, data: Data) -> Data:
        """Return the data of the adjoint problem, which shares a and c with `data`. Collective."""
        return (other := self.restated(statement, data)).with_loads(other.fields)
