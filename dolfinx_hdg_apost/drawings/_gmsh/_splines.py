"""The exact form of a model's splines. Gmsh tells their values, and a .brep file their knots."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from math import comb
from pathlib import Path
from typing import NamedTuple, TypedDict

import gmsh
import numpy as np

model = gmsh.model

# The highest degree of a curve of Gmsh's own kernel, and the most samples of a surface.
_HIGHEST, _MOST_SAMPLES = 12, 200_000
# The highest degree of OpenCASCADE's Bézier surfaces.
_BEZIER = 25


class Spline(TypedDict):
    """A rational curve: an origin, plus the first three coefficients over the last."""

    breaks: np.ndarray
    coefficients: np.ndarray  # Bernstein's, (spans, degree + 1, 4).
    origin: np.ndarray


class _Knots(NamedTuple):
    breaks: np.ndarray
    degree: int
    is_periodic: bool = False

    def within(self, low: float, high: float) -> np.ndarray:
        """Return the breaks between two parameters, with those."""
        turns = np.arange(-1, 2)[:, None] * np.ptp(self.breaks) * self.is_periodic
        breaks, margin = np.unique((self.breaks + turns).round(15)), 1e-11 * (high - low)
        breaks = breaks[(low + margin < breaks) & (breaks < high - margin)]
        return np.r_[low, breaks[np.diff(breaks, prepend=low) > margin], high]


def values(dim: int, tag: int, parameters: np.ndarray) -> np.ndarray:
    """Return the points of a curve or a surface, for parameters of any shape."""
    shape = parameters.shape[: parameters.ndim + 1 - dim]
    return model.getValue(dim, tag, parameters.ravel()).reshape(*shape, 3)


def _chebyshev(breaks: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some shares of a span, and those parameters in each span."""
    shares = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    return shares, breaks[:-1, None] + np.outer(np.diff(breaks), shares)


def _bernstein(shares: np.ndarray, degree: int) -> np.ndarray:
    k, t = np.arange(degree + 1), shares[..., None]
    return np.array([comb(degree, i) for i in k]) * t**k * (1 - t) ** (degree - k)


def _coefficients(x: np.ndarray, shares: np.ndarray, degree: int, is_rational: bool) -> np.ndarray:
    """Return the best curve of a degree through the points of each span, (spans, q, 3)."""
    basis, weights = _bernstein(shares, degree), np.ones(x.shape[:2])
    if is_rational:
        # The weight is the polynomial that makes one of x.
        rest = np.eye(len(basis)) - basis @ np.linalg.pinv(basis)
        matrix = np.einsum("pq,sqi,qk->spik", rest, x - x.mean(axis=1, keepdims=True), basis)
        own = np.linalg.svd(matrix.reshape(len(x), -1, degree + 1), full_matrices=False)[2][:, -1]
        weights = own / own.mean(axis=1, keepdims=True) @ basis.T
    return np.linalg.pinv(basis) @ (np.dstack([x, 1 + 0 * weights]) * weights[..., None])


class Splines:
    """The knots of all splines in the present model."""

    @cached_property
    def _records(self) -> tuple[list[_Knots], list[_Knots]]:
        """Those of OpenCASCADE's curves, and those along either parameter of its surfaces."""
        text, curves, surfaces = "", list[_Knots](), list[_Knots]()
        with tempfile.TemporaryDirectory() as folder, suppress(Exception):  # It may have no shapes.
            if model.occ.getEntities():
                gmsh.write(str(path := Path(folder) / "model.brep"))
                text = path.read_text().partition("\nCurves")[2].partition("\nTriangulations")[0]
        # The records of swept surfaces hold curves too.
        of_curves, of_surfaces = text.partition("\nSurfaces")[::2]
        for degree in re.findall(r"^6 [01] (\d+) ", of_curves, re.M):
            curves.append(_Knots(np.array([0.0, 1.0]), int(degree)))
        for periodic, degree, knots in re.findall(r"^7 [01] ([01])  (\d+) .*\n(.*)", text, re.M):
            curves.append(_Knots(np.array(knots.split()[::2], float), int(degree), periodic == "1"))
        for record in re.split(r"^(?=9 [01] [01] [01] [01] )", of_surfaces, flags=re.M)[1:]:
            u_rational, v_rational, *periodic, p, q, rows, columns, m, n = map(
                int, record.split()[1:11]
            )
            words = record.split()[11 + rows * columns * (3 + (u_rational or v_rational)) :]
            knots = np.array(words[: 2 * (m + n) : 2], float)
            surfaces += map(_Knots, (knots[:m], knots[m:]), (p, q), map(bool, periodic))
        return curves, surfaces

    def parameters(self, dim: int, tag: int, count: int) -> np.ndarray | None:
        """Return enough parameters to tell a spline from a surface of degree `count`, if few."""
        kind, records, lines = model.getType(dim, tag), self._records[dim - 1], []
        if dim == 2 and kind != "BSpline surface":
            records = records + self._records[0]
        # A curve of Gmsh's own kernel has no more spans than the model has points.
        spans = len(model.getEntities(0)) if dim == 1 and not records else 1
        degree = max((record.degree for record in records), default=3)
        degree = _BEZIER if kind == "Bezier surface" else degree
        for low, high in zip(*model.getParametrizationBounds(dim, tag), strict=True):
            breaks = [np.linspace(low, high, spans + 1), *(r.within(low, high) for r in records)]
            lines.append(
                _chebyshev(np.unique(np.concatenate(breaks)), count * degree + 1)[1].ravel()
            )
        if np.prod(list(map(len, lines))) > _MOST_SAMPLES:
            return None
        return lines[0] if dim == 1 else np.stack(np.meshgrid(*lines), 2).reshape(-1, 2)

    def _candidates(self, tag: int) -> Iterator[_Knots]:
        (low,), (high,) = model.getParametrizationBounds(1, tag)
        if model.getType(1, tag) in ("Nurb", "Line"):
            points = len(model.getEntities(0))
            yield _Knots(np.array([low, high]), min(points, _HIGHEST))
            yield from (_Knots(np.linspace(low, high, n + 1), 3) for n in range(2, points + 1))
        else:
            ends = np.array([low, high])
            yield from sorted(
                self._records[0], key=lambda r: np.abs(r.breaks[[0, -1]] - ends).sum()
            )

    def kinks(self, tag: int) -> np.ndarray | None:
        """Return the parameters of a polyline's points, which Gmsh's own kernel calls a line."""
        if model.getType(1, tag) != "Line" or model.occ.getEntities():
            return None
        ways = model.getDerivative(1, tag, np.linspace(0.01, 0.99, 8)).reshape(-1, 3)
        is_straight = np.ptp(ways, axis=0).max() <= 1e-3 * np.abs(ways).max()
        return None if is_straight or not (found := self.of_curve(tag)) else found["breaks"]

    @np.errstate(all="ignore")
    def of_curve(self, tag: int) -> Spline | None:
        """Return a curve as a spline, if it is one. Its values then determine its coefficients."""
        if (checks := self.parameters(1, tag, 2)) is None:
            return None
        ((low,), (high,)), wanted = model.getParametrizationBounds(1, tag), values(1, tag, checks)
        origin, allowed = wanted.mean(axis=0), 256 * np.finfo(float).eps * np.abs(wanted).max()
        for knots in self._candidates(tag):
            breaks = knots.within(low, high)
            shares, parameters = _chebyshev(breaks, 2 * knots.degree + 3)
            x, span = values(1, tag, parameters) - origin, np.searchsorted(breaks[1:-1], checks)
            own = (checks - breaks[span]) / np.diff(breaks)[span]
            for is_rational, degree in np.ndindex(2, knots.degree):
                found = _coefficients(x, shares, degree + 1, bool(is_rational))
                points = np.einsum("qk,qki->qi", _bernstein(own, degree + 1), found[span])
                gaps = np.abs(origin + points[:, :3] / points[:, 3:] - wanted)
                if (found[..., 3] > 0).all() and gaps.max() <= allowed:
                    return Spline(breaks=breaks, coefficients=found, origin=origin)
        return None
