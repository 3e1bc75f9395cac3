"""Random problems with a table or a spline in one datum, whose outputs are sums over its pieces."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
from scipy import interpolate
from support import COMM, SCHEMES, distorted_mesh, side_tags

import dolfinx_hdg_apost as hdg


def _knots(rng, most):
    """Return points from 0 to 1, with gaps that differ by up to a factor of 10,000."""
    gaps = 10 ** rng.uniform(-4 * rng.random(), 0, int(2 * most ** rng.random()) + 2)
    return np.append(0, np.cumsum(gaps)[:-1] / gaps.sum()).tolist() + [1.0]  # noqa: RUF005


def _fractions(array):
    return np.vectorize(Fraction, [object])(array)


def _trapezoid(values, knots):
    return (values[..., 1:] + values[..., :-1]) @ np.diff(_fractions(knots)) / 2


def random_table(rng, kind, axes):
    """Return a callable of one or two coordinates, and its exact mean over their unit range."""
    knots, other, first = _knots(rng, 200), _knots(rng, 20), axes[0]
    y = rng.normal(size=len(knots)) + 1e3 * (rng.random(len(knots)) < 0.02)
    if kind == "map" and axes[1:]:
        values = np.add.outer(y, other) * rng.uniform(1, 2, (len(knots), len(other)))
        table = interpolate.RegularGridInterpolator(
            (knots, other), values, bounds_error=False, fill_value=None
        )
        return lambda x: table(x[axes[:2]].T), _trapezoid(
            _trapezoid(_fractions(values), other), knots
        )
    if kind == "look-up":
        widths = np.diff(_fractions(knots))
        return lambda x: y[np.searchsorted(knots[1:-1], x[first])], _fractions(y[:-1]) @ widths
    if kind == "spline":
        spline = interpolate.PchipInterpolator(knots, y)
        widths, powers = np.diff(_fractions(knots)), enumerate(_fractions(spline.c[::-1]), 1)
        return lambda x: spline(x[first]), sum(c @ widths**n / n for n, c in powers)
    return lambda x: np.interp(x[first], knots, y), _trapezoid(_fractions(y), knots)


def tabulated_case(seed, comm=COMM, **fixed):
    """Return a case on the unit square or cube, in which all of a load leaves on the left."""
    rng = np.random.default_rng([seed, 12])
    choices = {"dim": [2] * 5 + [3], "scheme": list(SCHEMES), "order": [1, 2]}
    choices |= {"table": ["interp", "spline", "map", "look-up"]}
    choices |= {"datum": ["source", "neumann", "weight"]}
    draws = {name: options[rng.integers(len(options))] for name, options in choices.items()}
    draw = SimpleNamespace(seed=seed, **draws | fixed)
    msh = distorted_mesh(draw.dim, int(rng.integers(1, 10 - 2 * draw.dim)), seed, comm=comm)
    axes = rng.permutation(np.arange(draw.datum == "neumann", draw.dim)).tolist()
    table, mean = random_table(rng, draw.table, axes)
    data, goal = {"source": table}, hdg.BoundaryFlux(1)
    if draw.datum == "neumann":
        data = {"neumann": {2: table}}
    elif draw.datum == "weight":
        data, goal = {}, hdg.Integral(table)
    problem = hdg.Problem(msh, dirichlet={1: -1}, facet_tags=side_tags(msh), **data)
    scheme = SCHEMES[draw.scheme](draw.order - draw.scheme.startswith("mixed"))
    return SimpleNamespace(
        draw=draw,
        problem=problem,
        solve=lambda: hdg.solve(problem, scheme),
        error=lambda _: None,
        outputs=lambda _: [(goal, -mean, 0)],
    )
