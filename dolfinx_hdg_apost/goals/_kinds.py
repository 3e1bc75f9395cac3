"""The functional of each kind of goal. docs/intervals.md derives them."""

from functools import cache

import numpy as np

from .._backend import Array, parallel
from .._simplex import Simplices, dense, reference
from ..data import Field, Need, Part, projection
from ..problem import (
    BoundaryFlux,
    DiscreteData,
    Energy,
    Goal,
    Integral,
    Loads,
    Mean,
    PointValue,
    Sheet,
    Statement,
    cell_field,
)
from ._functional import Functional, Known
from ._junction import with_junctions
from ._point import point_value
from ._singular import locate


def _flux_facets(statement: Statement, goal: BoundaryFlux) -> Array:
    cells, tags, fields = statement.cells, statement.facet_tags, statement.fields
    flags = tags.select("goal", goal.tag)
    free = flags & ~cells.boundary & (fields.dirichlet.choice < 0) & (fields.sheet.choice < 0)
    if place := cells.locate(free):
        raise ValueError(
            f"goal names {tags.describe(free)}, which marks interior facets with no condition, as "
            f"near {place}. Name boundary facets, or those that dirichlet or neumann names."
        )
    return flags


def _mean_facets(statement: Statement, goal: Mean) -> Simplices:
    cells = statement.cells
    flags = statement.facet_tags.select("goal", goal.facets) & ~cells.axis
    if not parallel.anywhere(cells.comm, flags):
        raise ValueError(
            "goal asks for a mean over the axis, which has no area. Ask for a PointValue there."
        )
    return Simplices.of_facets(cells, flags)


def _mean_over_cells(statement: Statement, goal: Mean, data: DiscreteData) -> Functional:
    cells, density = data.cells, data.density(reference.size(data.cells.dim, data.degree))
    flags = True if goal.cells is None else statement.cell_tags.select("goal", goal.cells)
    volume = parallel.total(cells.comm, flags * cells.volume * density.modes[:, 0])
    least = volume - parallel.total(cells.comm, errors := flags * density.integral_error)
    weight = 1 / volume if goal.cells is None else {goal.cells: 1 / volume}
    return Functional(weight=weight, relative=errors / least)


def _mean_over_facets(on: Simplices, data: DiscreteData) -> Functional:
    cells, choice = data.cells, np.full(data.fixed.shape, -1)
    choice[on.index] = 0
    field = Field("area", [Part("area", 1, cells)], choice, "surface").frozen(cells)

    @cache
    def density(degree: int) -> projection.Projection:
        need = Need(degree, degree)
        return Sheet.shared(on, projection.project(on, field, field.evaluate, need)).load

    area = parallel.total(cells.comm, on.measure * density(data.degree).modes[:, 0])
    errors = on.onto_cells(density(data.degree).integral_error)

    def loads(data: DiscreteData) -> Loads:
        return Loads(sheets=(Sheet(on, density(data.degree).times(np.full(len(on), 1 / area))),))

    return Functional(loads=loads, relative=errors / (area - parallel.total(cells.comm, errors)))


def _energy(known: Known) -> Functional:
    """Return ‖σ‖² = 2 (σ*, ∇u) − ‖σ*‖² + ‖σ* − σ‖², with norms in a⁻¹."""
    data, cells, pair = known.data, known.data.cells, (known.flux, known.gradient)
    # The value is ‖σ* − a v‖²/2 − (a v, v), and ‖σ*‖² = ‖σ* − a v‖² + 2 (σ*, v) − (a v, v).
    value, error = data.coefficient.products(pair, pair)
    value = known.error**2 / 2 - known.gap**2 / 4 - 2 * data.metric.inner(*pair) - value
    error += known.error**2 / 2 + known.gap**2 / 4

    def loads(adjoint: DiscreteData) -> Loads:
        field = 2 * dense.product(data.metric.root, known.flux)
        size = reference.size(cells.dim, adjoint.degree)
        return Loads.of_field(cells, np.arange(cells.count), reference.resized(field, size))

    return Functional(loads=loads, offset=np.array([value, error]))


def check_goal(statement: Statement, goal: Goal) -> None:
    """Refuse a goal that does not suit the problem. Collective."""
    cells, tags = statement.cells, statement.cell_tags
    if statement.is_pinned and not isinstance(goal, BoundaryFlux | Energy):
        raise ValueError(
            f"{goal} depends on the constant that a DirichletBC fixes at one node. State the "
            "problem without it, for the solution with mean zero, and subtract a PointValue there."
        )
    if isinstance(goal, Integral):
        cell_field("weight", goal.weight, cells, tags, statement.ancestors)
    elif isinstance(goal, BoundaryFlux):
        _flux_facets(statement, goal)
    elif isinstance(goal, PointValue):
        locate(cells, goal.x)
    elif isinstance(goal, Mean) and goal.facets is not None:
        _mean_facets(statement, goal)
    elif isinstance(goal, Mean) and goal.cells is not None:
        tags.select("goal", goal.cells)


def functional_of(
    statement: Statement, goal: Goal, data: DiscreteData, known: Known | None = None
) -> Functional:
    """Return a goal in the form that its adjoint problem and its interval take. Collective.

    `Energy` and `PointValue` need what is `known`, and are zero without it.
    """
    if isinstance(goal, Integral):
        return Functional(weight=goal.weight)
    if isinstance(goal, BoundaryFlux):
        plain = Functional(facets=_flux_facets(statement, goal), sign=-1)
        return plain if known is None else with_junctions(plain, known)
    if isinstance(goal, Mean):
        if goal.facets is None:
            return _mean_over_cells(statement, goal, data)
        return _mean_over_facets(_mean_facets(statement, goal), data)
    if known is None:
        return Functional()
    return _energy(known) if isinstance(goal, Energy) else point_value(goal, data, known)
