"""The functional of each kind of goal. docs/intervals.md derives them."""

from dataclasses import replace
from functools import cache

import numpy as np

from .._backend import Array, parallel
from .._simplex import Cells, Simplices, dense, reference
from ..data import Field, Need, Part, Scaling, projection
from ..problem import (
    BoundaryFlux,
    DiscreteData,
    Energy,
    Entries,
    Goal,
    Integral,
    Layout,
    Loads,
    Mean,
    PointValue,
    Sheet,
    Statement,
)
from ._functional import Functional, Known
from ._junction import with_junctions
from ._point import point_value
from ._singular import locate


def _indicator(layout: Layout, cells: Cells, scaling: Scaling) -> Field:
    """Return the field that is 1 where a goal's key holds."""
    return layout.field("goal", {len(layout.keys) - 1: Part("goal", 1, cells)}, scaling)


def _sampled(cells: Cells, found: projection.Projection) -> tuple[str, ...]:
    is_sampled = parallel.anywhere(cells.comm, found.sampled)
    return ("goal was sampled, so a narrow feature may be missed.",) * is_sampled


def _flux_facets(statement: Statement, goal: BoundaryFlux) -> tuple[Array, Field]:
    """Flag the whole facets of a flux, and return the indicator of its part in others."""
    cells, tags, fields = statement.cells, statement.facet_tags, statement.fields
    layout, is_held = statement.layout("facet", goal.tag), fields.dirichlet.choice >= 0
    indicator = _indicator(layout, cells, "value")
    free = (indicator.choice >= 0) & ~cells.boundary & ~is_held & (fields.sheet.choice < 0)
    if place := cells.locate(free):
        raise ValueError(
            f"goal names {tags.describe(free)}, and so interior facets with no condition, as "
            f"near {place}. Name boundary facets, or those that dirichlet or neumann names."
        )
    is_cut = indicator.choice > 0
    reason = "the flux through Dirichlet facets is known for whole ones only"
    layout.refuse_cuts(np.where(is_cut & is_held, layout.choice, -1), reason)
    return indicator.choice == 0, replace(indicator, choice=np.where(is_cut, indicator.choice, -1))


def _flux(statement: Statement, goal: BoundaryFlux, data: DiscreteData) -> Functional:
    """Return the flux. On the part of a facet that a marker cuts off, σ·n is g − c u."""
    (flags, indicator), cells = _flux_facets(statement, goal), data.cells
    if not parallel.anywhere(cells.comm, is_cut := (indicator.choice >= 0) & ~cells.axis):
        return Functional(facets=flags, sign=-1)
    on, indicator = Simplices.of_facets(cells, is_cut), indicator.frozen(cells)

    def project(field: Field, degree: int) -> projection.Projection:
        part, need = field.where(indicator, cells), Need(degree, data.degree)
        return Sheet.shared(on, projection.project(on, part, part.evaluate, need)).load

    def loads(adjoint: DiscreteData) -> Loads:
        c = project(data.fields.robin_coefficient, adjoint.degree)
        return Loads(sheets=(Sheet(on, c),), assumptions=_sampled(cells, c))

    g = project(data.fields.natural, 0).plus(project(data.fields.sheet, 0))
    offset = on.onto_cells(np.column_stack([on.measure * g.modes[:, 0], g.integral_error])).T
    sampled = _sampled(cells, g)
    return Functional(facets=flags, sign=-1, loads=loads, offset=offset, assumptions=sampled)


def _mean_facets(statement: Statement, goal: Mean) -> Field:
    cells = statement.cells
    field = _indicator(statement.layout("facet", goal.facets), cells, "surface")
    if not parallel.anywhere(cells.comm, flags := (field.choice >= 0) & ~cells.axis):
        raise ValueError(
            "goal asks for a mean over the axis or over no facet, and that has no area. Name "
            "other facets, or ask for a PointValue."
        )
    return replace(field, choice=np.where(flags, field.choice, -1))


def _relative(cells: Cells, errors: Array, measure: float) -> Array:
    """Return each cell's part of the relative error in the inverse of a measure. Collective."""
    return errors / max(measure - parallel.total(cells.comm, errors), 1e-300)


def _mean_over_cells(statement: Statement, goal: Mean, data: DiscreteData) -> Functional:
    cells, density = data.cells, data.density(reference.size(data.cells.dim, data.degree))
    if goal.cells is not None:
        layout = statement.layout("cell", goal.cells)
        density = density.times(1.0 * (layout.choice == 0))
        if layout.blends:
            field, on = _indicator(layout, cells, "volume").frozen(cells), Simplices.of_cells(cells)
            density = projection.project(on, field, field.evaluate, Need(0, data.degree))
    volume = parallel.total(cells.comm, cells.volume * density.modes[:, 0])
    weight = 1 / volume if goal.cells is None else {goal.cells: 1 / volume}
    return Functional(weight=weight, relative=_relative(cells, density.integral_error, volume))


def _mean_over_facets(indicator: Field, data: DiscreteData) -> Functional:
    cells = data.cells
    on, field = Simplices.of_facets(cells, indicator.choice >= 0), indicator.frozen(cells)

    @cache
    def density(degree: int) -> projection.Projection:
        need = Need(degree, degree)
        return Sheet.shared(on, projection.project(on, field, field.evaluate, need)).load

    area = parallel.total(cells.comm, on.measure * (own := density(data.degree)).modes[:, 0])

    def loads(data: DiscreteData) -> Loads:
        return Loads(sheets=(Sheet(on, density(data.degree).times(np.full(len(on), 1 / area))),))

    relative = _relative(cells, on.onto_cells(own.integral_error), area)
    return Functional(loads=loads, relative=relative, assumptions=_sampled(cells, own))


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
        Entries({"weight": goal.weight}, tags).layout.check()
        statement.weight(goal.weight)
    elif isinstance(goal, BoundaryFlux):
        _flux_facets(statement, goal)
    elif isinstance(goal, PointValue):
        locate(cells, goal.x)
    elif isinstance(goal, Mean) and goal.facets is not None:
        _mean_facets(statement, goal)
    elif isinstance(goal, Mean) and goal.cells is not None:
        statement.layout("cell", goal.cells)


def functional_of(
    statement: Statement, goal: Goal, data: DiscreteData, known: Known | None = None
) -> Functional:
    """Return a goal in the form that its adjoint problem and its interval take. Collective.

    `Energy` and `PointValue` need what is `known`, and are zero without it.
    """
    if isinstance(goal, Integral):
        return Functional(weight=goal.weight)
    if isinstance(goal, BoundaryFlux):
        plain = _flux(statement, goal, data)
        return plain if known is None else with_junctions(plain, known)
    if isinstance(goal, Mean):
        if goal.facets is None:
            return _mean_over_cells(statement, goal, data)
        return _mean_over_facets(_mean_facets(statement, goal), data)
    if known is None:
        return Functional()
    return _energy(known) if isinstance(goal, Energy) else point_value(goal, data, known)
