"""Integrals and means of u."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS, Cells, Simplices, accurate_total, dense, reference
from ..data import DatumLike, Field, Moments, Projection, ones, projection
from ..equation import AdjointLoads, Load, Loads, Operator
from ..estimators import Certificate
from ..problem import Entries, Entry, Key, Statement, Transfer, copied
from ._goal import Functional, Goal, OverPart, indicator_of, sampled


def _weighted(operator: Operator, weight: Field, u: Field) -> tuple[float, float]:
    """Return the integral of a frozen datum of the cells, with a weight on cells or on facets."""
    cells, p = operator.cells, operator.degree
    on, weight = Simplices.flagged(cells, weight.choice >= 0), weight.frozen(cells)
    u = u if on.facet is None else replace(u, choice=cells.per_facet(u.choice))
    one, two = (
        projection.project(on, field, partial(field.evaluate, singular=True), Moments(2 * p, p))
        for field in (weight, u)
    )
    if on.facet is not None:
        one, sides = Load.shared(on, one).projection, np.zeros(cells.facets.shape)
        sides[on.index], size = two.modes[:, 0], parallel.largest(cells.comm, np.abs(two.modes))
        jumps = np.abs(sides - cells.across(sides)) * ~cells.plain.boundary
        if parallel.anywhere(cells.comm, jumps > 1e-6 * size):
            return 0.0, np.inf
    value, error = one.integral(on, two.modes)
    error += two.integral(on, one.modes)[1] + one.oscillation * two.oscillation
    noise = (weight.evaluation_error(on) + 32 * EPS * dense.norms(one.modes)) * dense.norms(
        two.modes
    )
    error += on.measure * (noise + u.evaluation_error(on) * dense.norms(one.modes))
    return accurate_total(cells.comm, value), parallel.total(cells.comm, error)


@dataclass(frozen=True, eq=False)
class Integral(Goal):
    """The output ∫ w u.

    Args:
        weight: w, any datum. With a dict from key to datum, it is zero on the other cells.
    """

    weight: DatumLike = 1

    is_linear = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", copied(self.weight))

    def functional(
        self, statement: Statement, operator: Operator, loads: Loads, primal: Certificate | None
    ) -> Functional:
        return Functional(weight=self.weight)

    def of_datum(self, statement: Statement, operator: Operator, u: Field) -> tuple[float, float]:
        return _weighted(operator, statement.weight(self.weight), u)

    def check(self, statement: Statement) -> None:
        super().check(statement)
        Entries({"weight": self.weight}, statement.cell_tags).layout.check()
        statement.weight(self.weight)

    def keys(self) -> dict[str, Any]:
        return {"weight": self.weight}

    def on(self, transfer: Transfer | Entry) -> Self:
        return type(self)(transfer.datum(self.weight))

    @property
    def probed_weight(self) -> DatumLike:
        return self.weight


def _mean_facets(statement: Statement, key: Key) -> Field:
    cells = statement.cells
    field = statement.within(indicator_of(statement.layout("facet", key), cells, "surface"))
    if not parallel.anywhere(cells.comm, flags := (field.choice >= 0) & ~cells.idle):
        raise ValueError(
            "goal asks for a mean over the axis or over no facet, and that has no area. Name "
            "other facets, or ask for a PointValue."
        )
    return replace(field, choice=np.where(flags, field.choice, -1))


def _relative(cells: Cells, errors: Array, measure: float) -> Array:
    """Return each cell's part of the relative error in the inverse of a measure. Collective."""
    return errors / max(measure - parallel.total(cells.comm, errors), 1e-300)


def _mean_over_cells(statement: Statement, key: Key | None, operator: Operator) -> Functional:
    cells = operator.cells
    density = operator.density(reference.size(operator.cells.dim, operator.degree))
    if key is not None:
        layout = statement.layout("cell", key)
        density = density.times(1.0 * (layout.choice == 0))
        if layout.blends:
            field = statement.within(indicator_of(layout, cells, "volume")).frozen(cells)
            on = Simplices.of_cells(cells)
            density = projection.project(on, field, field.evaluate, Moments(0, operator.degree))
    volume = parallel.total(cells.comm, cells.volume * density.modes[:, 0])
    weight = 1 / volume if key is None else {key: 1 / volume}
    return Functional(weight=weight, relative=_relative(cells, density.integral_error, volume))


def _mean_over_facets(indicator: Field, operator: Operator) -> Functional:
    cells = operator.cells
    on, field = Simplices.of_facets(cells, indicator.choice >= 0), indicator.frozen(cells)

    @cache
    def density(degree: int) -> Projection:
        wanted = Moments(degree, degree)
        return Load.shared(on, projection.project(on, field, field.evaluate, wanted)).projection

    area = parallel.total(cells.comm, on.measure * (own := density(operator.degree)).modes[:, 0])

    def loads(adjoint: Operator) -> AdjointLoads:
        return AdjointLoads(
            sheets=(Load(on, density(adjoint.degree).times(np.full(len(on), 1 / area))),)
        )

    relative = _relative(cells, on.onto_cells(own.integral_error), area)
    return Functional(loads=loads, relative=relative, assumptions=sampled(cells, own))


@dataclass(frozen=True)
class Mean(OverPart):
    """The mean of u over some cells or facets, or with no argument over the whole domain.

    Args:
        cells: The key of the cells.
        facets: The key of the facets, on the boundary or inside.
    """

    is_linear = True

    def of_datum(self, statement: Statement, operator: Operator, u: Field) -> tuple[float, float]:
        cells = operator.cells
        if self.facets is None:
            weight = statement.weight(self.probed_weight)
        else:
            weight = _mean_facets(statement, self.facets)
        unit = ones("goal", cells).frozen(cells)
        (value, error), (measure, doubt) = (_weighted(operator, weight, own) for own in (u, unit))
        return value / measure, (error + abs(value) * doubt / measure) / max(
            measure - doubt, 1e-300
        )

    def functional(
        self, statement: Statement, operator: Operator, loads: Loads, primal: Certificate | None
    ) -> Functional:
        if self.facets is None:
            return _mean_over_cells(statement, self.cells, operator)
        return _mean_over_facets(_mean_facets(statement, self.facets), operator)

    def check(self, statement: Statement) -> None:
        super().check(statement)
        if self.facets is not None:
            _mean_facets(statement, self.facets)
        elif self.cells is not None:
            statement.layout("cell", self.cells)
