"""NumPy's and SciPy's interpolants, copied into piecewise polynomials."""

from collections.abc import Callable, Sequence
from functools import partial
from math import factorial, prod
from typing import Any, Literal

import numpy as np
from scipy import interpolate

from ..._backend import Array
from ._array import FUNCTIONS, Traced, each, holds_traced, traced
from ._lookup import check_size
from ._recording import refuse
from ._spline import Spline

_ORDERS = {"linear": 2, "slinear": 2, "cubic": 4, "quintic": 6}

Beyond = Literal["raise", "extrapolate"] | tuple[float, float]
"""A table's rule beyond its ends, or its values below and above them."""


def _real(values: Any) -> Array:
    if (array := np.asarray(values)).dtype.kind not in "biuf":
        refuse(f"interpolates {array.dtype} values")
    return array.astype(float)


def _increasing(knots: Any) -> Array:
    knots = _real(knots)
    if not (np.isfinite(knots).all() and (np.diff(knots) >= 0).all()):
        refuse("interpolates between points that do not increase")
    return knots


def _tables(grid: Sequence[Array], coefficients: Array, beyond: Beyond) -> list[Spline]:
    """Return a spline for each of the values that further axes of the coefficients hold."""
    check_size(*coefficients.shape, arguments=len(grid))
    columns = _real(coefficients).reshape(*coefficients.shape[: 2 * len(grid)], -1)
    origins = [knots[:-1] for knots in grid]
    if beyond == "extrapolate":
        grid = [np.r_[-np.inf, knots[1:-1], np.inf] for knots in grid]
    tables = [Spline(grid, origins, column) for column in np.moveaxis(columns, -1, 0)]
    if isinstance(beyond, tuple):
        for axis in range(len(grid)):
            tables = [table.padded(axis, *beyond) for table in tables]
    return tables


def _at(
    tables: list[Spline], arguments: list, shape: tuple = (), axis: int = 0, dtype: Any = float
) -> Traced:
    """Return the values of a `shape`, with the axes of the arguments put in at an `axis` of it."""
    arrays = [traced(argument).astype(float) for argument in arguments]
    values = np.stack([each(table.trimmed(), float, *arrays).entries for table in tables], axis=-1)
    count = values.ndim - 1
    values = values.reshape(values.shape[:-1] + shape)
    return Traced(np.moveaxis(values, range(count), range(axis, axis + count)), dtype)


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    xp, fp = _real(xp), _real(fp)
    if period is not None:
        period, left, right = abs(period), None, None
        x, order = traced(x).astype(float) % period, np.argsort(xp % period)
        xp, fp = (xp % period)[order], fp[order]
        xp, fp = np.r_[xp[-1] - period, xp, xp[0] + period], np.r_[fp[-1], fp, fp[0]]
    xp = _increasing(xp)
    left = fp[0] if left is None else left
    right = fp[-1] if right is None else right
    # The last point has an interval of its own, unless its value goes on beyond it.
    last = np.inf if right == fp[-1] else np.nextafter(xp[-1], np.inf)
    values, slopes = np.r_[left, fp, right], np.r_[0, np.diff(fp) / np.diff(xp), 0, 0]
    coefficients = np.column_stack([values, np.where(np.isnan(values), np.nan, slopes)])
    edges, origins = np.r_[-np.inf, xp, last, np.inf], np.r_[xp[0], xp, xp[-1]]
    return _at([Spline([edges], [origins], coefficients)], [x])


def _ranks(bins: Any, x: Any, is_right: bool, rank: Callable) -> Traced:
    """Return a step function that rises at the bins, or just after them."""
    if (x := traced(x)).dtype.kind == "f" and x.dtype != np.float64:
        refuse(f"computes with {x.dtype} values")
    x.require(-np.inf, np.inf, "may search for NaN")
    breaks = _real(bins) if is_right else np.nextafter(_real(bins), np.inf)
    starts = np.unique(np.r_[-np.inf, breaks[np.isfinite(_real(bins))]])
    values = rank(np.nan_to_num(starts))
    return _at([Spline.steps([np.r_[starts, np.inf]], values)], [x], dtype=np.intp)


def _searchsorted(a: Any, v: Any, side: Any = "left") -> Traced:
    if not ((bins := _real(a))[1:] >= bins[:-1]).all():
        refuse("searches an array that is not sorted")
    return _ranks(bins, v, side == "right", partial(np.searchsorted, bins, side=side))


def _digitize(x: Any, bins: Any, right: bool = False) -> Traced:
    return _ranks(bins, x, not right, partial(np.digitize, bins=_real(bins), right=right))


def _along(knots: Array, coefficients: Array, x: Any, beyond: Beyond, axis: int = 0) -> Traced:
    """Return the values of polynomials, (intervals, powers, ...), in one argument."""
    return _at(_tables([knots], coefficients, beyond), [x], coefficients.shape[2:], axis)


def _continued(knots: Array, coefficients: Array, x: Any, extrapolate: Any, axis: int) -> Traced:
    if extrapolate == "periodic":
        x = knots[0] + (traced(x).astype(float) - knots[0]) % (knots[-1] - knots[0])
    return _along(knots, coefficients, x, "extrapolate" if extrapolate else (np.nan, np.nan), axis)


def _ppoly(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Traced:
    extrapolate, axis = spline.extrapolate if extrapolate is None else extrapolate, spline.axis
    if isinstance(spline, interpolate.BPoly):
        spline = interpolate.PPoly.from_bernstein_basis(spline)
    coefficients = np.swapaxes((spline.derivative(nu) if nu else spline).c[::-1], 0, 1)
    return _continued(_increasing(spline.x), coefficients, x, extrapolate, axis)


def _polynomials(tck: Any, nu: int = 0) -> tuple[Array, Array]:
    """Return the knots of a B-spline's derivative, and its coefficients between them."""
    t, c, k = tck
    spline, knots = interpolate.BSpline(t, c, k), _increasing(t[k : len(t) - k])
    if knots[0] == knots[1] or knots[-2] == knots[-1]:
        refuse("uses a spline whose first or last interval is empty")
    terms = [spline(knots[:-1], nu + j) / factorial(j) for j in range(max(k - nu, 0) + 1)]
    return knots, np.stack(terms, axis=1)


def _bspline(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Traced:
    extrapolate = spline.extrapolate if extrapolate is None else extrapolate
    return _continued(*_polynomials(spline.tck, nu), x, extrapolate, spline.axis)


def _splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Traced:
    if isinstance(tck, interpolate.BSpline):
        return _bspline(tck, x, der, {0: True}[ext])
    knots, coefficients = _polynomials(tck, der)
    if ext == 3 and der:
        refuse("takes the derivative of a spline with ext=3")
    modes: list[Beyond] = ["extrapolate", (0, 0), "raise", "extrapolate"]
    return _along(knots, coefficients, np.clip(x, *knots[[0, -1]]) if ext == 3 else x, modes[ext])


def _univariate(spline: Any, x: Any, nu: int = 0, ext: Any = None) -> Traced:
    knots, coefficients = spline.get_knots(), spline.get_coeffs()
    degree, modes = len(coefficients) - len(knots) + 1, ["extrapolate", "zeros", "raise", "const"]
    ext = spline.ext if ext is None else modes.index(ext) if ext in modes else ext
    return _splev(x, (np.pad(knots, degree, "edge"), coefficients, degree), nu, ext)


def _as_steps(function: Any, knots: Array) -> Spline:
    """Return an `interp1d` that is constant on each half of an interval."""
    starts = np.r_[knots, knots[:-1] / 2 + knots[1:] / 2]
    edges = np.unique(np.r_[starts, np.nextafter(starts, np.inf)])
    edges = edges if function.bounds_error else np.r_[-np.inf, edges, np.inf]
    return Spline.steps([edges], function(np.nan_to_num(edges[:-1])))


def _interp1d(function: Any, x: Any) -> Traced:
    """Copy an `interp1d`, which does not tell its kind, by comparing it with each."""
    knots, y = _increasing(function.x), function.y
    if y.ndim > 1 or y.dtype != np.float64 or function.x.dtype == np.float32:
        refuse("uses an interp1d of arrays or of single precision")
    # Eight values in each interval tell polynomials up to degree 7 apart.
    probes = knots[:-1, None] + np.outer(np.diff(knots), np.linspace(0.03, 0.97, 8))
    values = function(probes)
    if (np.diff(values.reshape(-1, 4)) == 0).all():
        return _at([_as_steps(function, knots)], [x])
    splines = (interpolate.make_interp_spline(knots, y, k) for k in range(1, 8)[: len(y) - 1])
    close = 1e-14 * np.maximum(np.abs(y[1:]), np.abs(y[:-1]))[:, None]
    spline = next((s for s in splines if (np.abs(s(probes) - values) <= close).all()), None)
    if spline is None:
        refuse("uses an unknown kind of interp1d")
    if isinstance(function.fill_value, str):
        return _along(*_polynomials(spline.tck), x, "extrapolate")
    beyond: Beyond = "raise" if function.bounds_error else tuple(function([-np.inf, np.inf]))
    return _along(*_polynomials(spline.tck), x, beyond)


def _halfway(knots: Array) -> Array:
    """Return the least floats that SciPy finds nearer to the upper end of each interval."""
    low, high = knots[:-1], knots[1:]
    for _ in range(120):
        middle = low / 2 + high / 2
        is_upper = (middle - knots[:-1]) / np.diff(knots) > 0.5
        low, high = np.where(is_upper, low, middle), np.where(is_upper, middle, high)
    return high


def _grid_coefficients(function: Any, grid: list[Array], method: str) -> Array:
    count, values = len(grid), _real(function.values)
    check_size(*values.shape, _ORDERS[method] ** count, arguments=count)
    # For the other methods SciPy has solved for a spline, which need not meet the values.
    if method == "linear":
        for axis, knots in enumerate(grid):
            rows = np.moveaxis(values, axis, -1)
            both = np.array([rows[..., :-1], np.diff(rows) / np.diff(knots)])
            values = np.moveaxis(both, (-1, 0), (axis, count + axis))
        return values
    corners = np.stack(np.meshgrid(*(knots[:-1] for knots in grid), indexing="ij"), axis=-1)
    orders = (_ORDERS[method],) * count
    terms = [
        function(corners, method, nu=nu) / prod(map(factorial, nu)) for nu in np.ndindex(orders)
    ]
    return np.stack(terms, count).reshape(*corners.shape[:-1], *orders, *values.shape[count:])


def _on_grid(function: Any, xi: Any, method: str | None = None) -> Traced:
    grid, method = list(map(_increasing, function.grid)), method or function.method
    count, values, dtype = len(grid), np.asarray(function.values), np.dtype(float)
    if method == "nearest":
        grid, dtype = [np.r_[k[0], _halfway(k), k[-1]] for k in grid], values.dtype
        coefficients = np.expand_dims(values, tuple(range(count, 2 * count)))
    elif method in _ORDERS:
        coefficients = _grid_coefficients(function, grid, method)
    else:
        refuse(f"interpolates on a grid by the method {method}")
    beyond: Beyond = "raise" if function.bounds_error else "extrapolate"
    if not function.bounds_error and function.fill_value is not None:
        beyond = (fill := float(np.asarray(function.fill_value).astype(dtype))), fill
    if type(xi) is not tuple:
        points = traced(xi).entries
        points = points.reshape(-1, count) if points.ndim == 1 else points
        xi = [Traced(column, traced(xi).dtype) for column in np.moveaxis(points, -1, 0)]
    if len(xi) != count:
        refuse("gives a grid too few or too many coordinates")
    return _at(_tables(grid, coefficients, beyond), list(xi), values.shape[count:], dtype=dtype)


def _interpn(points: Any, values: Any, xi: Any, *args: Any, **kwargs: Any) -> Traced:
    return _on_grid(interpolate.RegularGridInterpolator(points, values, *args, **kwargs), xi)


_CLASSES: dict[type, Callable] = {
    interpolate.PPoly: _ppoly, interpolate.BPoly: _ppoly, interpolate.BSpline: _bspline,
    interpolate.UnivariateSpline: _univariate, interpolate.interp1d: _interp1d,
    interpolate.RegularGridInterpolator: _on_grid,
}  # fmt: skip
FUNCTIONS.update({np.interp: _interp, np.searchsorted: _searchsorted, np.digitize: _digitize})
FUNCTIONS.update({interpolate.splev: _splev, interpolate.interpn: _interpn})


def is_interpolant(kind: type) -> bool:
    """Return whether a class is one of SciPy's that can be copied."""
    return issubclass(kind, tuple(_CLASSES)) and kind.__module__.startswith("scipy.")


def interpolated(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Call an object of such a class."""
    if not holds_traced([*args, *kwargs.values()]):
        return function(*args, **kwargs)
    copy = next(copy for kind, copy in _CLASSES.items() if isinstance(function, kind))
    return copy(function, *args, **kwargs)
