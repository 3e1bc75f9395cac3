"""Curves and surfaces that are given by a parametrization."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import NdBSpline
from scipy.spatial import KDTree

from .._backend import Array
from .._simplex import reference
from ._loci import Locus, Patches, lengths

_NEWTON_STEPS, _STARTS = 30, 4
# A knot within this share of an edge's parameters from its end lies there.
_AT_END = 1e-10


@dataclass(frozen=True, eq=False)
class Parametric(Locus):
    """A rational spline of one or two parameters.

    Attributes:
        spline: The weight times the way from the origin, and last the weight.
        origin: A point near the spline.
        noise: The round-off in its points. One that is this close to a knot lies there.
    """

    spline: NdBSpline
    origin: Array
    is_exact: bool = True
    noise: float = 0.0

    def shifted(self, way: Array) -> "Parametric":
        return replace(self, origin=self.origin + way)

    @cached_property
    def breaks(self) -> list[Array]:
        """The distinct knots of each parameter."""
        return [np.unique(knots) for knots in self.spline.t]

    def at(self, u: Array) -> Array:
        """Return the points, (..., 3), for some parameters."""
        values = self.spline(u)
        return self.origin + values[..., :3] / values[..., 3:]

    def _slopes(self, u: Array) -> Array:
        values = self.spline(u)[..., None]
        slopes = np.stack([self.spline(u, nu=nu) for nu in np.eye(u.shape[-1], dtype=int)], -1)
        weight = values[..., 3:, :]
        return (slopes[..., :3, :] - values[..., :3, :] * slopes[..., 3:, :] / weight) / weight

    @cached_property
    def _samples(self) -> tuple[Array, KDTree]:
        steps = 1 if self.breaks[1:] else max(8, 2048 // len(self.breaks[0]))
        shares = (np.arange(steps) + 0.5) / steps
        lines = ((b[:-1, None] + np.outer(np.diff(b), shares)).ravel() for b in self.breaks)
        u = np.stack(np.meshgrid(*lines), -1).reshape(-1, len(self.breaks))
        return u, KDTree(self.at(u))

    def parameters(self, x: Array) -> Array:
        """Return those of the nearest points. Several starts serve both sides of a seam."""
        (samples, tree), target = self._samples, x.reshape(-1, 1, 3)
        u = samples[tree.query(target[:, 0], _STARTS)[1]]
        low, high = np.transpose([b[[0, -1]] for b in self.breaks])
        # The ends of a drawing's curves may miss each other a little.
        low, high, rows = low - 1e-6 * (high - low), high + 1e-6 * (high - low), np.arange(len(u))
        for _ in range(_NEWTON_STEPS):
            slopes, gaps = self._slopes(u[rows]), target[rows] - self.at(u[rows])
            gram = slopes.swapaxes(2, 3) @ slopes
            # A pole has no slope along one parameter.
            gram += np.einsum("nsii,jk->nsjk", gram, 1e-14 * np.eye(len(low))) + 1e-300 * np.eye(
                len(low)
            )
            step = np.linalg.solve(gram, slopes.swapaxes(2, 3) @ gaps[..., None])[..., 0]
            before = u[rows]
            u[rows] = (before + step.clip((low - high) / 16, (high - low) / 16)).clip(low, high)
            rows = rows[(np.abs(u[rows] - before) > 1e-12 * (high - low)).any(axis=(1, 2))]
            if not len(rows):
                break
        best = lengths(self.at(u) - target).argmin(axis=1)
        u = u[np.arange(len(u)), best]
        if self.noise:
            (knots,) = self.breaks
            nearest = knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, u)]
            u = np.where(lengths(self.at(nearest) - self.at(u))[:, None] < self.noise, nearest, u)
        return u.reshape(*x.shape[:-1], len(low))

    def project(self, x: Array) -> Array:
        return self.at(self.parameters(x))

    def ends(self, x: Array) -> Array:
        """Return the parameters of the edges with some ends, (n, 2, 3), on a curve."""
        u, (low, high) = self.parameters(x)[..., 0], self.breaks[0][[0, -1]]
        first, last = self.at(np.array([[low], [high]]))
        if lengths(first - last) < 1e-9 * np.ptp(self._samples[1].data, axis=0).max():
            # An edge that ends on the seam of a closed curve takes its short way.
            on_seam = np.minimum(u - low, high - u) < 2e-6 * (high - low)
            u = np.where(on_seam, np.where(u[:, ::-1] < (low + high) / 2, low, high), u)
        return u

    def place(self, x: Array, local: Array) -> Array:
        if self.breaks[1:]:
            return self.project(x)
        return self.at((self.ends(x[:, :2]) @ local.T)[..., None])

    def misfit(self, patches: Patches) -> Array:
        found = np.full((len(patches.modes), 3), np.nan)
        if self.is_exact:
            # Within one span, the weight times the way is a polynomial, and so is its square times
            # the slope.
            local = reference.grid(1, patches.degree + 2 * self.spline.k[0])
            ends = self.ends(patches.at(np.eye(2)))
            inner = ends + _AT_END * (ends[:, ::-1] - ends)
            is_smooth = np.ptp(np.searchsorted(self.breaks[0][1:-1], inner), axis=1) == 0
            u = (ends @ local.T)[..., None]
            ways = lengths(self.at(u) - patches.at(local)).max(axis=1)
            slopes = self._slopes(u)[..., 0] * np.diff(ends)[..., None] - patches.tangents(local)[0]
            weights = self.spline(u)[..., 3]
            low, high = weights.min(axis=1), weights.max(axis=1)
            least = (low + high) / 2 - (high - low) / 2 / np.cos(np.pi / 8)
            ratio = high / np.where(is_smooth & (least > 0), least, np.nan)
            found = 2**0.5 * np.c_[ratio * ways, ratio**2 * lengths(slopes).max(axis=1), 0 * ways]
            found[is_smooth & (ways <= patches.noise)] = 0
        return found
