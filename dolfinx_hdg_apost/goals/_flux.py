"""The flux through facets. Where Dirichlet ones touch others in 2D, its adjoint jumps."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Points, Simplices, seams_of
from ..data import Field, Moments, Node, Projection, Table, dot, projection, terminal
from ..equation import AdjointLoads, Load, Loads, Operator
from ..estimators import Certificate
from ..problem import Key, Statement, check_key
from ._goal import Functional, Goal, indicator_of, sampled
from ._singular import Sectors, SingularTerms, place_of

# Each junction has a singular function of its own, so their number is limited.
_MOST = 64


def _flux_facets(statement: Statement, key: Key) -> tuple[Array, Field]:
    """Flag the whole facets of a flux, and return the indicator of its part in others."""
    cells, tags, fields = statement.cells, statement.facet_tags, statement.fields
    layout, is_held = statement.layout("facet", key), fields["dirichlet"].choice >= 0
    indicator = indicator_of(layout, cells, "value")
    if (outside := statement.outside) is not None:
        if place := cells.locate((indicator.choice >= 0) & (outside.rim | outside.far)):
            raise ValueError(
                f"goal names facets of infinite, as near {place}, which are no boundary. Ask for "
                "the flux through the conductors and the sides."
            )
        outside.check_goal(key, indicator.choice >= 0)
    free = (indicator.choice >= 0) & ~cells.boundary & ~is_held & (fields["sheet"].choice < 0)
    if place := cells.locate(free):
        raise ValueError(
            f"goal names {tags.describe(free)}, and so interior facets with no condition or "
            f"with contact, as near {place}. Name boundary facets, or those that dirichlet or "
            "neumann names."
        )
    is_cut = indicator.choice > 0
    reason = "the flux through Dirichlet facets is known for whole ones only"
    layout.refuse_cuts(np.where(is_cut & is_held, layout.choice, -1), reason)
    return indicator.choice == 0, replace(indicator, choice=np.where(is_cut, indicator.choice, -1))


def _rises(statement: Statement, flags: Array, is_cut: Array) -> Array | None:
    """Return the `rises` for a flux through some facets, and parts of others. Collective."""
    if (seams := seams_of(cells := statement.glued)) is None:
        return None
    count = int(parallel.largest(cells.comm, seams))
    parts = (np.bincount(seams[own] + count, minlength=2 * count + 1) for own in (flags, ~flags))
    named, left = parallel.reduced(cells.comm, list(parts)) > 0
    if place := cells.locate(((named & left)[seams + count] | is_cut) & (seams != 0)):
        raise ValueError(f"goal names a part of a periodic side, near {place}. Name all of it.")
    return 1.0 * named[count + 1 :] - named[count - 1 :: -1]


def _flux(statement: Statement, key: Key, operator: Operator, loads: Loads) -> Functional:
    """Return the flux. On the part of a facet that a marker cuts off, σ·n is g − c u."""
    (flags, indicator), cells = _flux_facets(statement, key), operator.cells
    rises = _rises(statement, flags, is_cut := (indicator.choice >= 0) & ~cells.idle)
    plain = Functional(
        facets=flags & (cells.whole.boundary == cells.plain.boundary),
        rises=rises,
        sign=-1,
        monotone=0,
    )
    if not parallel.anywhere(cells.comm, is_cut):
        is_joined = flags & (operator.conductors.flags | ~plain.flags(cells))
        return plain if parallel.anywhere(cells.comm, is_joined) else replace(plain, monotone=-1)
    on, indicator = Simplices.of_facets(cells, is_cut), indicator.frozen(cells)

    def project(field: Field, degree: int) -> Projection:
        part, wanted = field.where(indicator, cells), Moments(degree, operator.degree)
        return Load.shared(on, projection.project(on, part, part.evaluate, wanted)).projection

    def adjoint_loads(adjoint: Operator) -> AdjointLoads:
        c = project(operator.boundary_mass.weight, adjoint.degree)
        return AdjointLoads(sheets=(Load(on, c),), assumptions=sampled(cells, c))

    g = project(loads.forcing.natural, 0).plus(project(loads.forcing.sheet, 0))
    offset = on.onto_cells(np.column_stack([on.measure * g.modes[:, 0], g.integral_error])).T
    return replace(plain, loads=adjoint_loads, offset=offset, assumptions=sampled(cells, g))


def _junctions(operator: Operator, flags: Array) -> Array:
    """Return the global numbers of the vertices with Dirichlet facets of both kinds. Collective."""
    cells, on = operator.cells, Simplices.of_facets(operator.cells, operator.given)
    vertices, vertex_map = cells.entities(0)
    kinds = np.eye(2)[flags[on.index].astype(int), None].repeat(cells.dim, axis=1)
    counts = parallel.assemble(vertex_map, vertices[on.cell[:, None], on.corners], kinds)
    mine = np.flatnonzero(counts[: vertex_map.size_local].all(axis=1))[: _MOST + 1]
    return np.concatenate(cells.comm.allgather(mine + vertex_map.local_range[0]))


def _level(operator: Operator, g: Field, singular: Sectors) -> float:
    """Return g at the junction. Collective."""
    cells, place = operator.cells, singular.place
    on = operator.dirichlet[place.facets[operator.dirichlet.index]]
    local = place.local[np.searchsorted(place.on.cell, on.cell)[:, None], on.corners]
    with collective(cells.comm):
        values = g.evaluate(Points(on, local[:, None]))[:, 0]
    return float(np.concatenate(cells.comm.allgather(values)).min())


def _with_junctions(plain: Functional, primal: Certificate) -> Functional:
    """Take an angle function out of the adjoint of a flux, at each junction. Collective."""
    operator = primal.operator
    cells = operator.cells
    flags = plain.flags(operator.cells)
    numbers = _junctions(operator, flags) if cells.dim == 2 else np.zeros(0)
    if not 0 < len(numbers) <= _MOST:
        return plain
    singulars = [
        Sectors(operator, place_of(cells, number[None], np.ones(1)), flags) for number in numbers
    ]
    if not all(singular.is_found for singular in singulars):
        return plain
    parts = [SingularTerms(singular, primal) for singular in singulars]
    offset = np.zeros((2, cells.count)) if plain.offset is None else plain.offset.copy()
    for singular, part in zip(singulars, parts, strict=True):
        level = _level(operator, primal.loads.forcing.dirichlet, singular)
        touching = singular.place.on.cell
        offset += part.crossing(singular.crossing, singular.offset, level)
        offset += part.offset() * [[-1], [1]]
        offset[0, touching] -= level * singular.escape / cells.comm.allreduce(len(touching))

    def loads(adjoint: Operator) -> AdjointLoads:
        own = [plain.loads(adjoint)] if plain.loads else []
        return functools.reduce(AdjointLoads.plus, [part.loads(adjoint) for part in parts] + own)

    def lowered(z: Node) -> Node:
        traces = [terminal(Table(singular.trace)) for singular in singulars]
        return z - dot(traces, [terminal(singular.linear, 1) for singular in singulars])

    return replace(
        plain,
        loads=loads,
        boundary=lambda z: z.changed(lowered),
        junctions=np.any([singular.place.facets for singular in singulars], axis=0),
        offset=offset,
        singular=parts,
        assumptions=(*plain.assumptions, *(text for part in parts for text in part.assumptions())),
    )


@dataclass(frozen=True)
class BoundaryFlux(Goal):
    """The output ∫ σ·n over some facets, with σ = a∇u and n outward.

    Heat flows against σ, so this is the heat that enters there. On interior facets it is the sum
    over both sides, which is the heat that an electrode or a sheet gives off.

    Args:
        tag: The key of the facets, under any condition. Interior ones must have one.
    """

    tag: Key

    sees_constants, is_linear = False, True

    def __post_init__(self) -> None:
        if isinstance(self.tag, bool):
            raise TypeError(f"tag is {self.tag}. Give an integer tag, or another key.")
        check_key("BoundaryFlux", self.tag)

    def functional(
        self, statement: Statement, operator: Operator, loads: Loads, primal: Certificate | None
    ) -> Functional:
        plain = _flux(statement, self.tag, operator, loads)
        return plain if primal is None else _with_junctions(plain, primal)

    def check(self, statement: Statement) -> None:
        _flux_facets(statement, self.tag)

    def keys(self) -> dict[str, Any]:
        return {"tag": {self.tag: None}}
