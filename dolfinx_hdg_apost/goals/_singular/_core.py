"""Bounds on the core around a point, where no rule can integrate. See docs/intervals.md."""

from collections.abc import Sequence

import numpy as np

from ..._backend import Array, collective
from ..._simplex import Simplices, reference
from ...data import Node, Pieces
from ._graded import integrand_of
from ._singularity import Graphs, Near, Singularity

# The measure of the unit ball, by dimension.
_BALL = {1: 2.0, 2: np.pi, 3: 4 * np.pi / 3}


def _hull(singular: Singularity, core: Pieces, on: Simplices) -> tuple[Pieces, Array]:
    """Return a simplex in each cell that holds the point and a simplex's core, and its radius."""
    cells, place, d = on.cells, singular.place, on.cells.dim
    corners = core.points(np.eye(core.of.dim + 1)).in_cell
    corners = np.broadcast_to(corners, (len(core), *corners.shape[-2:]))
    owner = np.unique(core.owner, return_inverse=True)[1]
    low = place.local[np.searchsorted(place.on.cell, on.cell)]
    offsets = (corners - low[owner, None]) @ (cells.x - cells.x[:, :1])[on.cell[owner]]
    radius = np.zeros(len(on))
    np.maximum.at(radius, owner, np.linalg.norm(offsets, axis=2).max(axis=1))
    np.minimum.at(low, owner, corners.min(axis=1))
    width, whole = 1 - low.sum(axis=1), Pieces.whole(on)
    corners = low[:, None] + width[:, None, None] * np.eye(d + 1)
    return Pieces(on, whole.owner, whole.level, width**d, whole.blind, corners), radius


def _near(singular: Singularity, hull: Pieces, radius: Array) -> tuple[Near, Array, Array]:
    """Return bounds on the hulls, where a may jump in them, and where the bounds are estimates."""
    d, limit = hull.of.dim, singular.limits(hull.of.cell)
    count = limit.shape[1]
    ends = np.cumsum([d * d, d**3, 1, 1, d, count, count * d])

    def build(graphs: Graphs, a: Sequence[Node]) -> list[Node]:
        mapping, opaque = graphs.mapping, any(np.isinf(u.degree) and not u.operands for u in a)
        a = singular.entries(graphs, a)
        jacobian = [entry for row in mapping.jacobian for entry in row]
        slopes = [*a] * d if opaque else mapping.slopes(a)
        regular = mapping.widening, graphs.cutoff, *mapping.slopes([graphs.cutoff])
        return [*jacobian, *mapping.slopes(jacobian), *regular, *a, *slopes]

    integrand = integrand_of(singular, hull.of, singular.coefficient, build, ends[-1])
    a = slice(*ends[4:6])
    outputs = integrand.ranges(hull, depth=0).outputs
    low, high = (np.transpose([getattr(u, end) for u in outputs]) for end in ("low", "high"))
    jumps = np.any([u.jumps > 0 for u in outputs[a]], axis=0)
    if (sampled := ~np.isfinite(high - low).all(axis=1)).any():
        values = integrand.sample(hull[sampled], reference.rule(d, 4)[0])
        extent = hull.extent[sampled]
        spans = np.ptp(values, axis=1)
        low[sampled], high[sampled] = values.min(axis=1) - spans, values.max(axis=1) + spans
        steepness = np.linalg.norm(hull.of.cells.gradients[hull.of.cell[sampled]], axis=2).max(1)
        slopes = np.tile(4 * spans[:, a] * (steepness / extent)[:, None], d)
        low[sampled, a.stop :], high[sampled, a.stop :] = -slopes, slopes
        jumps[sampled] = spans[:, a].max(axis=1) > 10 * extent**0.5 * high[sampled, a].max(axis=1)
    slack = 1e-12 * np.abs(limit).max(axis=1, keepdims=True)
    jumps |= ((limit < low[:, a] - slack) | (limit > high[:, a] + slack)).any(axis=1)
    sizes = np.split(np.maximum(high, -low), ends[:-1], axis=1)[1:]
    values = np.linalg.svd((low + high)[:, : d * d].reshape(-1, d, d) / 2, compute_uv=False)
    spread = np.linalg.norm((high - low)[:, : d * d], axis=1) / 2
    least, most = (values[:, -1] - spread).clip(1e-3 * values[:, -1]), values[:, 0] + spread
    near = Near(
        hull.of.cell, radius, least, most, *(np.linalg.norm(part, axis=1) for part in sizes)
    )
    return near, jumps, sampled | (values[:, -1] < 1.001 * spread)


class Core:
    """Bounds for the simplices that have a core. Making one is collective.

    Attributes:
        rows: The simplices that have a core, among all.
        radius: The largest straight distance r from the point in each core.
        length: A bound on the true distance.
        bounds: The bounds on the singular function.
        value: The factor of its profile ℓ that bounds G.
        density: The true measure per straight one, with 2πr. On the axis, the factor of r.
        jumps: Flags the cores in which a may not be continuous.
        sampled: Flags the cores in which a had to be sampled.
    """

    jumps: Array
    sampled: Array

    def __init__(self, singular: Singularity, core: Pieces) -> None:
        cells, self._dim = core.of.cells, core.of.dim
        self.rows, self._is_spatial = np.unique(core.owner), singular.is_spatial
        self._on_axis = singular.is_spatial and cells.dim == 2
        on = Simplices(cells, core.of.cell[self.rows])
        with collective(cells.comm):
            hull, self.radius = _hull(singular, core, on)
            none = Near(on.cell, *np.zeros((9, 0))), on.cell < 0, on.cell < 0
            near, self.jumps, self.sampled = _near(singular, hull, self.radius) if len(on) else none
        self.length = near.most * self.radius
        self.bounds = singular.bounds(near)
        self.value = near.cutoff * self.bounds.fundamental
        self._near = near
        circumference = near.most if self._on_axis else singular.ring + self.length
        self.density = (
            near.most**self._dim
            * (cells.depth or 1)
            * (1 if cells.radii is None else 2 * np.pi * circumference)
        )

    def steepness(self) -> Array:
        """Return a bound on the true ∫ |∇G| over the core of each cell."""
        near, own = self._near, _BALL[self._dim] * self._dim * self.radius * self.bounds.slope
        rest = near.cutoff_slope / near.least * self.bounds.fundamental * self.integral(1, 1)
        return self.density * (near.cutoff * own + rest)

    def integral(self, power: int, radii: int = 0) -> Array:
        """Return a bound on ∫ ℓ^power over each core, on the axis with so many factors r."""
        left = self._dim - power * self._is_spatial + radii * self._on_axis
        return _BALL[self._dim] * self._dim / left * self.radius**left
