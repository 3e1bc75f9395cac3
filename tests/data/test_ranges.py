"""Intervals and Taylor forms hold the values that mpmath gives, for every operation."""

import numpy as np
import precise
import pytest
from checks import ranges_on
from precise import MP
from scipy import special

from dolfinx_hdg_apost._simplex import reference
from dolfinx_hdg_apost.data import _graph
from dolfinx_hdg_apost.data._graph import Formula, coordinate, differentiate, number
from dolfinx_hdg_apost.data._ranges import RADII, polynomial

X, Y = coordinate(0), coordinate(1)


def where(*operands):
    return _graph.apply(np.where, *operands)


def power(exponent):
    return lambda u: np.power(u, exponent)


def bessel(function, order):
    return lambda u: function(order, u)


UNARY = {
    f.__name__: f
    for f in [
        *(np.negative, np.square, np.reciprocal, np.sqrt, np.cbrt, np.abs, np.sign),
        *(np.exp, np.expm1, np.exp2, np.log, np.log1p, np.log2, np.log10),
        *(np.sin, np.cos, np.tan, np.sinh, np.cosh, np.tanh),
        *(np.arcsin, np.arccos, np.arctan, np.arcsinh, np.arccosh, np.arctanh),
        *(np.floor, np.ceil, np.trunc, np.rint, special.erf, special.erfc, special.expit),
    ]
}
UNARY |= {f"power {a}": power(a) for a in (-21, -3, -0.75, 1 / 3, 1.5, 3, 20, 21, 40.5)}
UNARY["sech"] = lambda u: 1 / np.cosh(u)
UNARY["sech squared"] = lambda u: 3 / (1 + np.cosh(u))
UNARY["logistic slope"] = lambda u: np.exp(u) / (2 * np.square(1 + np.exp(u)))
BESSEL = {
    f"{f.__name__} {n}": bessel(f, n)
    for f in (special.jv, special.yv, special.iv, special.kv)
    for n in (0, 1.5)
}
BINARY = {
    f.__name__: f
    for f in [
        *(np.add, np.subtract, np.multiply, np.divide, np.power, np.hypot, np.arctan2),
        *(np.maximum, np.minimum, np.remainder, np.fmod, np.heaviside),
        *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    ]
}
BINARY["where"] = lambda a, b: where(np.less(a, 0.5), a, b)
# Zeros, poles, ends of domains, crests of waves, and where exp overflows.
EDGES = [0, 0, 1, -1, 0.5, 2, np.pi / 2, -np.pi, 1e-8, 30, -30, 700, -700]


def triangles(rng, count, edges=EDGES):
    """Return vertices, (count, 3, 2), of all sizes. Many touch or cross a special value."""
    special = rng.choice(edges, (count, 1, 2))
    places = np.where(rng.random((count, 1, 2)) < 0.5, special, rng.normal(size=(count, 1, 2)) * 2)
    steps = rng.normal(size=(count, 3, 2)) * 10 ** rng.uniform(-4, 0.5, (count, 1, 1))
    steps[:, 0] *= rng.random((count, 1)) < 0.5
    steps = np.where(rng.random((count, 1, 1)) < 0.3, np.abs(steps), steps)
    return places + steps * 10.0 ** (-8 * (rng.random((count, 1, 1)) < 0.15))


def check(node, vertices, rng):
    """Check all that the ranges claim, and return the share with a Taylor form."""
    formula = Formula([node])
    readings = "snapped", "exact", "closed"
    (u,), (exact,), (closed,) = (ranges_on(formula, vertices, reading=r).outputs for r in readings)
    for i, corners in enumerate(vertices):
        corners = MP.matrix(corners.tolist())
        for vertex in range(3):
            if (value := precise.values(formula, corners[vertex, :])[node]) is not None:
                assert closed.low[i] - 1e-290 <= value <= closed.high[i] + 1e-290, corners
        weights = [MP.mpf(w) for w in rng.dirichlet([0.5] * 3) + 1e-3]
        weights = MP.matrix([weights]) / sum(weights)
        point, centroid = weights * corners, MP.matrix([[1, 1, 1]]) * corners / 3
        if (value := precise.values(formula, point)[node]) is None:
            continue
        for found in (u, exact):
            assert found.low[i] - 1e-290 <= value <= found.high[i] + 1e-290, corners
        base = precise.values(formula, centroid)
        if np.isinf(u.remainder[0, i]) or u.is_constant[i] or base[node] is None:
            continue
        (computed,) = formula.evaluate(lambda c, x=point: np.float64(x[c.axis] - c.shift))
        assert abs(value - MP.mpf(float(computed))) <= u.noise[i] + 1e-290, corners
        linear = (weights * MP.matrix(u.linear[:, i].tolist()))[0]
        finite = np.flatnonzero(np.isfinite(u.remainder[:, i]))
        for k, z in [(0, 1), (finite[-1], RADII[finite[-1], 0] * MP.expjpi(2 * rng.random()))]:
            found = precise.values(formula, centroid + z * (point - centroid), base)[node]
            if found is not None:
                gap = abs(found - u.centre[i] - z * linear)
                assert gap <= u.remainder[k, i] + 1e-290, (corners, z)
    return np.isfinite(u.remainder[0]).mean()


@pytest.mark.parametrize("name", UNARY)
def test_function_of_one_argument(name):
    rng = np.random.default_rng(list(name.encode()))
    assert check(UNARY[name](X), triangles(rng, 60), rng) > 0.05
    check(UNARY[name](X * Y - 0.25), triangles(rng, 20), rng)


@pytest.mark.parametrize("name", BESSEL)
def test_bessel_function(name):
    rng = np.random.default_rng(list(name.encode()))
    vertices = triangles(rng, 12, [0, 0.89357697, 2.404825557695773, 1e-3, 12])
    assert check(BESSEL[name](np.abs(X)), vertices, rng) > 0.2


@pytest.mark.parametrize("name", BINARY)
def test_function_of_two_arguments(name):
    rng = np.random.default_rng(list(name.encode()))
    assert check(BINARY[name](X, Y), triangles(rng, 60), rng) > 0.1
    check(BINARY[name](X * X - 1, np.sin(Y)), triangles(rng, 20), rng)


@pytest.mark.parametrize("order", range(4))
def test_power_of_a_length(order):
    rng = np.random.default_rng(order)
    for vector in ([X, Y], [X + Y, X - 1, number(1e-3)], [np.sin(X), X * Y - 0.25]):
        node = _graph.apply(_graph.radial, order, *vector)
        assert check(node, triangles(rng, 100, [0, 0, 1, 0.1]), rng) > 0.3


def random_node(rng, depth):
    if depth == 0:
        return [X, Y, X - rng.normal(), X + Y, rng.normal() * Y, number(rng.normal())][
            rng.integers(6)
        ]
    if rng.random() < 0.4:
        return UNARY[rng.choice(list(UNARY))](random_node(rng, depth - 1))
    name = rng.choice([*BINARY, *["add", "multiply", "subtract"] * 4])
    return BINARY[name](random_node(rng, depth - 1), random_node(rng, rng.integers(depth)))


@pytest.mark.parametrize("seed", range(4))
def test_random_formulas_and_their_derivatives(seed):
    rng, shares = np.random.default_rng(seed), []
    for _ in range(12):
        node = random_node(rng, 3) + X
        (slope,) = differentiate(Formula([node]), lambda item, _: number(1 + item.axis))
        shares += [check(each, triangles(rng, 10, [0, 1]), rng) for each in (node, slope)]
    assert np.mean(shares) > 0.4


@pytest.mark.parametrize("name", [*UNARY, *BESSEL, *BINARY])
def test_graph_has_numpys_values_and_mpmaths_derivatives(name):
    function, arguments = (UNARY | BESSEL | BINARY)[name], (X, Y)[: 1 + (name in BINARY)]
    formula = Formula([function(*arguments)])
    slope = Formula(differentiate(formula, lambda item, _: number(1 + item.axis)))
    points = np.array([[-2.5, -1.5, -0.5, 0, 0.5, 1, 1.5, 2.5], [1, -2, -0.5, 0, 3, 1, -1, 0.5]])
    if name != "where":
        with np.errstate(all="ignore"):
            expected = function(*points[: len(arguments)])
        (found,) = formula.evaluate(lambda c: points[c.axis] - c.shift)
        np.testing.assert_allclose(
            found[np.isfinite(expected)], expected[np.isfinite(expected)], 1e-14
        )
    compared = 0
    for x in np.array([[0.37, 0.81], [1.73, -0.44], [-0.61, -0.23]]):
        ends = [[MP.mpf(x[0]) + h, MP.mpf(x[1]) + 2 * h] for h in (MP.mpf(1e-20), MP.mpf(-1e-20))]
        right, left = (precise.values(formula, end)[formula.outputs[0]] for end in ends)
        if right is not None:
            (found,) = slope.evaluate(lambda c, x=x: x[c.axis] - c.shift)
            assert found == pytest.approx(float((right - left) / 2e-20), rel=1e-12)
            compared += 1
    assert compared


@pytest.mark.parametrize("degree", [1, 3, 6])
def test_distance_exceeds_that_from_the_best_polynomial(degree):
    """A least-squares fit leaves a mean square that is no larger than any polynomial's maximum."""
    rng = np.random.default_rng(degree)
    formula = Formula([np.exp(np.sin(3 * X) * Y) / (2 + np.hypot(X, Y))])
    vertices = rng.normal(size=(200, 1, 2)) + rng.normal(size=(200, 3, 2)) * 10 ** rng.uniform(
        -3, 0, (200, 1, 1)
    )
    (u,), (points, weights) = ranges_on(formula, vertices).outputs, reference.rule(2, 20)
    (values,) = formula.evaluate(lambda c: vertices[..., c.axis] @ points.T)
    values = values - values[:, :1]
    rest = values - reference.evaluate(values @ reference.projector(2, degree, 20), points)
    assert (u.distance(degree) > np.sqrt(rest**2 @ weights)).all()
    centre = vertices.mean(axis=1, keepdims=True)
    (smaller,) = ranges_on(formula, centre + (vertices - centre) / 4).outputs
    assert np.median(u.cauchy(degree)) > 2**degree * np.median(smaller.cauchy(degree))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("degree", [1, 2, 5])
def test_range_of_a_polynomial(dim, degree):
    rng = np.random.default_rng(degree)
    modes = rng.normal(size=(50, reference.size(dim, degree)))
    values = reference.to_nodes(modes, dim)
    u = polynomial(np.full(50, 293.0), values, np.abs(values).max(axis=1), dim)
    points = np.vstack([np.eye(dim + 1), rng.dirichlet(np.ones(dim + 1), 40)])
    exact = 293 + reference.evaluate(modes, points)
    assert (u.low[:, None] <= exact).all() and (exact <= u.high[:, None]).all()
    for radius, remainder in zip(RADII[:, 0], u.remainder, strict=True):
        far = 1 / (dim + 1) - radius * (points - 1 / (dim + 1))
        tangent = u.centre[:, None] - radius * u.linear.T @ points.T
        assert (remainder >= np.abs(293 + reference.evaluate(modes, far) - tangent).T).all()
    assert (u.distance(degree) < 1e-10).all()


UNIT = np.array([[[0.0, 0], [1, 0], [0, 1]]])
RADIUS = np.hypot(X - 0.3, Y - 0.3)
INSIDE = np.less(RADIUS, 0.1)
TIGHT = {
    "masks that exclude each other": (2 * INSIDE + 1000 * (1 - INSIDE), (2, 1000)),
    "opposite comparisons": (2 * INSIDE + 1000 * np.greater_equal(RADIUS, 0.1), (2, 1000)),
    "nested rings": (1 + 999 * (np.less(RADIUS, 0.101) - INSIDE), (1, 1000)),
    "guarded pole": (where(INSIDE, 10, np.maximum(1 / RADIUS, 2)), (2, 10)),
    "bump": (where(INSIDE, np.exp(-1 / (1 - np.square(RADIUS / 0.1))), 0), (0, np.exp(-1))),
    "condition on a side": (where(np.less_equal(X + Y, 1), 3, 4), (3, 3)),
    "condition that does not matter": (np.logical_and(INSIDE, np.greater(X, 2)), (0, 0)),
    "overflow in a logistic function": (1 / (1 + np.exp(1e5 * (2 - X))), (0, 0)),
}


@pytest.mark.parametrize("name", TIGHT)
def test_intervals_are_tight_where_plain_interval_arithmetic_is_not(name):
    node, expected = TIGHT[name]
    (u,) = ranges_on(Formula([node]), UNIT).outputs
    assert (u.low[0], u.high[0]) == pytest.approx(expected, rel=1e-12)


def test_comparison_of_what_may_be_nan_stays_undecided():
    (u,) = ranges_on(Formula([np.less(np.sqrt(X - 0.5), 10)]), UNIT).outputs
    assert (u.low[0], u.high[0]) == (0, 1)
