"""The value of u at a point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import EPS, Simplices, reference
from ..data import Field, Pieces, means, projection
from ..equation import AdjointLoads, Load, Loads, Operator
from ..estimators import Certificate
from ..problem import Statement
from ._goal import Functional, Goal
from ._singular import (
    Green,
    Place,
    Sectors,
    SingularTerms,
    angle_errors,
    images_of,
    locate,
    round_off,
)

# A datum's value at a point is its range on this share of each cell there.
_PIECE = 2.0**-40


def _shared(place: Place, value: float, error: float) -> Array:
    """Return an offset that the touching cells share. Collective."""
    cells, result = place.on.cells, np.zeros((2, place.on.cells.count))
    result[:, place.on.cell] = np.array([[value], [error]]) / cells.comm.allreduce(len(place.on))
    return result


def _around(on: Simplices, local: Array) -> Array:
    """Return the corners of a piece of each facet that holds a point whose weights are rounded.

    They are off by the round-off in the cell's edges, which is much beside a thin facet.
    """
    assert on.corners is not None
    cells, normal = on.cells, on.normals
    slopes = cells.gradients[on.cell[:, None], on.corners]
    slopes -= (slopes @ normal[..., None]) * normal[:, None]
    blur = (cells.dim + 3) / 2 * EPS * cells.diameter[on.cell, None]
    lost = np.minimum(local, blur * np.linalg.norm(slopes, axis=2)) * (local < 1)
    ways = lost.sum(axis=1)[:, None, None] * np.eye(on.dim + 1) - lost[:, None]
    return local[:, None] + (local > 0)[..., None] * ways


def _given_value(place: Place, operator: Operator, loads: Loads) -> Functional:
    """Return g at a point on Dirichlet facets. Collective."""
    cells, field = operator.cells, loads.forcing.dirichlet
    on = Simplices.of_facets(cells, place.facets & operator.fixed)
    assert on.corners is not None
    local = place.local[np.searchsorted(place.on.cell, on.cell)[:, None], on.corners]
    corners = local[:, None].repeat(on.dim + 1, axis=1)
    pieces = replace(Pieces.whole(on), corners=corners, share=np.zeros(len(on)))
    integrand, ends = projection.integrand_of(on, (field, field.evaluate)), np.zeros((2, 0))
    with collective(cells.comm):
        if len(on):
            around = replace(pieces, corners=_around(on, local))
            (found,) = integrand.ranges(around, reading="closed").outputs
            values = integrand.sample(pieces, np.eye(on.dim + 1)[:1])[:, 0, 0]
            ends = np.where(np.isfinite(found.high - found.low), [found.low, found.high], values)
    low, high = (f(np.concatenate(cells.comm.allgather(ends), axis=1)) for f in (np.min, np.max))
    size = max(high, -low, parallel.largest(cells.comm, np.abs(loads.dirichlet_trace[:, 0])))
    notes = [f"u has no value at {place}, where the Dirichlet data jump."]
    notes *= int(high - low > 1e-6 * size)
    offset = _shared(place, (low + high) / 2, (high - low) / 2)
    sampled = [f"dirichlet was taken to be continuous at {place}: the callable cannot be traced."]
    sampled *= parallel.anywhere(cells.comm, integrand.is_opaque)
    return Functional(offset=offset, is_offset=True, notes=tuple(notes), assumptions=tuple(sampled))


@dataclass(frozen=True)
class PointValue(Goal):
    """The output u(x).

    Args:
        x: The point, in the true coordinates. It may lie on the boundary or on an interface.
    """

    x: Sequence[float]

    is_linear = True

    def __post_init__(self) -> None:
        x = np.array(self.x, dtype=object, ndmin=1)
        if x.shape not in ((1,), (2,), (3,)) or np.array(x.tolist()).dtype.kind not in "fiu":
            raise TypeError(f"x of PointValue is {self.x!r}. Give 1, 2 or 3 coordinates.")
        if not np.isfinite(x := x.astype(float)).all():
            raise ValueError(f"x of PointValue is {self.x!r}. Give finite coordinates.")
        object.__setattr__(self, "x", tuple(x.tolist()))

    def functional(
        self, statement: Statement, operator: Operator, loads: Loads, primal: Certificate | None
    ) -> Functional:
        if primal is None:
            return Functional()
        cells, x = operator.cells, np.append(self.x, [0, 0])[:3]
        place = locate(cells if cells.whole is cells.plain else cells.plain, self.x)
        images, rises = images_of(place, operator, loads)
        found = replace(self._at(images, rises, operator, loads, primal), place=place)
        if any(rises):
            shift = _shared(place, -rises[0], 64 * EPS * max(map(abs, rises)))
            found = replace(found, offset=shift + (0 if found.offset is None else found.offset))
        on = Simplices.of_facets(cells, place.facets)
        if statement.shaping.misses(on, x, place.x, round_off(cells, x)):
            doubt = (
                f"{place} was taken to lie on a facet, from which these cells cannot tell it apart."
            )
            return replace(found, assumptions=(*found.assumptions, doubt))
        return found

    @staticmethod
    def _at(
        images: list[Place],
        rises: list[float],
        operator: Operator,
        loads: Loads,
        primal: Certificate,
    ) -> Functional:
        """Return u at the first of some images."""
        cells, place = operator.cells, images[0]
        if number := parallel.largest(cells.comm, operator.conductors.number[place.facets] + 1):
            unit = 1.0 * (np.arange(operator.conductors.count) == number - 1)
            return Functional(loads=lambda z: AdjointLoads(sheets=(Load.of_charges(z, unit),)))
        if parallel.anywhere(cells.comm, place.facets & operator.fixed):
            return _given_value(place, operator, loads)
        green = Green(operator, place, images)
        singular = green if green.is_found or green.is_spatial else Sectors(operator, place)
        if not singular.is_found:
            values = reference.evaluate(primal.potential[place.on.cell], place.local[:, None])
            note = (
                f"u at {place} cannot be enclosed, since the matrices of the materials that meet "
                "there are no multiples of each other, or are tilted against the axis. That is "
                "covered in 2D only, a cell away from any axis. Move the point into one material."
            )
            offset = _shared(
                place, parallel.mean(cells.comm, values[:, 0], np.ones(len(values))), 0
            )
            return Functional(offset=offset, is_offset=True, notes=(note,))
        others = [Green(operator, image, images) for image in images[1:]]
        parts = [SingularTerms(one, primal) for one in (singular, *others)]
        steps = float(np.subtract(rises[1:], rises[0]) @ [one.share for one in others])

        def adjoint_loads(adjoint: Operator) -> AdjointLoads:
            return reduce(AdjointLoads.plus, [part.loads(adjoint) for part in parts])

        return Functional(
            loads=adjoint_loads,
            boundary=parts[0].held,
            singular=parts,
            offset=sum((part.offset() for part in parts), _shared(place, -steps, 0)),
            relative=sum(angle_errors(image, singular.condition) for image in images),
            assumptions=tuple(text for part in parts for text in part.assumptions()),
        )

    def of_datum(self, statement: Statement, operator: Operator, u: Field) -> tuple[float, float]:
        place = locate(statement.cells, self.x)
        on, unit = place.on, np.eye(statement.cells.dim + 1)
        # The piece holds the point in spite of round-off, and lies in its cell.
        corners = (1 - _PIECE) * place.local[:, None] + _PIECE * unit
        pieces = replace(Pieces.whole(on), corners=corners, share=np.zeros(len(on)))
        integrand, ends = projection.integrand_of(on, (u, u.evaluate)), np.zeros((2, 0))
        with collective(on.cells.comm):
            if len(on):
                (found,) = integrand.ranges(pieces, reading="closed").outputs
                values = integrand.sample(pieces, reference.nodes(on.dim, 0))[:, 0, 0]
                ends = np.where(integrand.is_opaque, values, [found.low, found.high])
        ends = np.concatenate(on.cells.comm.allgather(ends), axis=1)
        size = parallel.largest(on.cells.comm, np.abs(means(u, Simplices.of_cells(on.cells)).modes))
        if not np.ptp(ends) <= 1e-6 * size:
            return 0.0, np.inf
        return float(ends.max() + ends.min()) / 2, float(np.ptp(ends)) / 2

    def check(self, statement: Statement) -> None:
        super().check(statement)
        locate(statement.cells, self.x)

    @property
    def identity(self) -> str:
        return f"PointValue{list(self.x)}"
