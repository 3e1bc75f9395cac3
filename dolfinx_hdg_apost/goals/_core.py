"""Bounds on the core around a point, where no rule can integrate. docs/points.md derives them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array, collective
from .._simplex import EPS, Simplices, reference
from ..data import Node, Pieces
from ._graded import signal_of
from ._green import Graphs, Green

# The measure of the unit ball, by dimension.
_BALL = {1: 2.0, 2: np.pi, 3: 4 * np.pi / 3}


def _hull(green: Green, core: Pieces, on: Simplices) -> tuple[Pieces, Array]:
    """Return a simplex in each cell that holds the point and a simplex's core, and its radius."""
    cells, place, d = on.cells, green.place, on.cells.dim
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


class _Local(NamedTuple):
    """Bounds on some norms over a hull. Derivatives are by the straight coordinates."""

    jacobian: Array  # The centre of J's range, (m, dim, dim).
    spread: Array  # On J less that.
    hessian: Array
    widening: Array
    cutoff: Array
    cutoff_slope: Array
    coefficient: Array
    coefficient_slope: Array
    jumps: Array  # Where a may jump, or is not the limit that was taken for it.
    sampled: Array  # Where the bounds on a are estimates.


def _local(green: Green, hull: Pieces) -> _Local:
    d, count = hull.of.dim, hull.of.dim**2 if green.coefficient.has_matrices else 1
    ends = np.cumsum([d * d, d**3, 1, 1, d, count, count * d])

    def build(graphs: Graphs, a: Sequence[Node]) -> list[Node]:
        mapping, opaque = graphs.mapping, any(np.isinf(u.degree) and not u.operands for u in a)
        jacobian = [entry for row in mapping.jacobian for entry in row]
        slopes = [*a] * d if opaque else mapping.slopes(a)
        regular = mapping.widening, graphs.cutoff, *mapping.slopes([graphs.cutoff])
        return [*jacobian, *mapping.slopes(jacobian), *regular, *a, *slopes]

    signal, a = signal_of(green, hull.of, green.coefficient, build, ends[-1]), slice(*ends[4:6])
    outputs = signal.ranges(hull, depth=0).outputs
    low, high = (np.transpose([getattr(u, end) for u in outputs]) for end in ("low", "high"))
    jumps = np.any([u.jumps > 0 for u in outputs[a]], axis=0)
    if (sampled := ~np.isfinite(high - low).all(axis=1)).any():
        values, extent = signal.sample(hull[sampled], reference.rule(d, 4)[0]), hull.extent[sampled]
        spans = np.ptp(values, axis=1)
        low[sampled], high[sampled] = values.min(axis=1) - spans, values.max(axis=1) + spans
        steepness = np.linalg.norm(hull.of.cells.gradients[hull.of.cell[sampled]], axis=2).max(1)
        slopes = np.tile(4 * spans[:, a] * (steepness / extent)[:, None], d)
        low[sampled, a.stop :], high[sampled, a.stop :] = -slopes, slopes
        jumps[sampled] = spans[:, a].max(axis=1) > 10 * extent**0.5 * high[sampled, a].max(axis=1)
    limit = np.outer(green.scale[hull.of.cell], green.matrix if count > 1 else 1)
    slack = 1e-12 * np.abs(limit).max(axis=1, keepdims=True)
    jumps |= ((limit < low[:, a] - slack) | (limit > high[:, a] + slack)).any(axis=1)
    sizes = np.maximum(high, -low)
    sizes[:, : d * d] = (high - low)[:, : d * d] / 2
    norms = (np.linalg.norm(part, axis=1) for part in np.split(sizes, ends[:-1], axis=1))
    return _Local._make([(low + high)[:, : d * d].reshape(-1, d, d) / 2, *norms, jumps, sampled])


class Core:
    """Bounds for the simplices that have a core. Making one is collective.

    Each is a factor of a profile ℓ. With r the straight distance from the point, ℓ is 1/r if Γ is
    like 1/R, and else a function with a mean square of at most 1 on any ball of the `radius`.

    Attributes:
        rows: Those simplices, among all.
        radius: The largest r in each core.
        fundamental: For Γ.
        value: For G.
        field: For φ/ω, on the straight cells.
        normal: For Σ·n/s, on a facet.
        density: The true measure per straight one, with its 2πr. On the axis it is a factor of r.
        misplaced: The most by which round-off in the point's position changes ∫ Σ·n/s outside.
        jumps: Where a may not be continuous in the core.
        sampled: Where a had to be sampled.
    """

    def __init__(self, green: Green, core: Pieces) -> None:
        cells, d, self._dim = core.of.cells, core.of.cells.dim, core.of.dim
        self.rows, self._is_spatial = np.unique(core.owner), green.is_spatial
        self._on_axis = green.is_spatial and d == 2
        on = Simplices(cells, core.of.cell[self.rows])
        with collective(cells.comm):
            hull, self.radius = _hull(green, core, on)
            none = _Local(np.zeros((0, d, d)), *np.zeros((9, 0)))
            found = _local(green, hull) if len(on) else none
        self.jumps, self.sampled = found.jumps > 0, found.sampled > 0
        singular = np.linalg.svd(found.jacobian, compute_uv=False)
        least = (singular[:, -1] - found.spread).clip(1e-3 * singular[:, -1])
        most = singular[:, 0] + found.spread
        self.sampled |= singular[:, -1] < 1.001 * found.spread
        low, high = np.linalg.eigvalsh(green.matrix)[[0, -1]] ** 0.5
        # R lies between these two times r.
        slow, fast, size = least / high, most / low, self.radius / green.radius
        logs = 2.5 + np.maximum(np.abs(np.log(slow * size)), np.abs(np.log(fast * size)))
        self.fundamental = green.strength * ((1 + fast * size) / slow if green.is_spatial else logs)
        self.value = found.cutoff * self.fundamental
        bend = found.coefficient * found.cutoff_slope
        field = (found.coefficient_slope + bend) / (low * slow) + bend / least
        self.normal = self.fundamental * found.hessian / (2 * slow**2)
        self.density = most**self._dim * (2 * np.pi * most if self._on_axis else 1)
        if green.ring:
            field += green.scale[on.cell] * high**2 * (high / low + 2) / green.ring
            growth = 1 + most * self.radius / green.ring
            self.normal = self.normal * growth + 2 * self.fundamental * high**2 / green.ring
            self.density *= 2 * np.pi * green.ring * growth
        piola = most ** (d - 1) * cells.girth[on.cell] * found.widening
        self.field = self.fundamental * field * piola
        # Beyond the radius `inner`, a shift of the point changes Σ by at most 4 shift/r of itself.
        shift = 8 * EPS * (cells.reach + cells.diameter)[on.cell] * (most + 1)
        inner, flux = self.radius / (4 * d * fast / slow), green.strength * self.density
        self.misplaced = 8 * np.pi * flux * shift / inner / slow ** (2 + green.is_spatial)

    def integral(self, power: int, radii: int = 0) -> Array:
        """Return a bound on ∫ ℓ^power over each core, on the axis with so many factors r."""
        left = self._dim - power * self._is_spatial + radii * self._on_axis
        return _BALL[self._dim] * self._dim / left * self.radius**left
