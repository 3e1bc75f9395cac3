"""Bounds by powers hold on whole simplices around a singularity, and are sharp for monomials."""

from functools import reduce

from mpi4py import MPI

import numpy as np
import pytest
from scipy import special
from singular import tanh_sinh
from support import create_mesh

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._simplex import Simplices
from dolfinx_hdg_apost.data._graph import Formula, apply, coordinate, number
from dolfinx_hdg_apost.data._powers import power_bounds
from dolfinx_hdg_apost.problem import statement_of

X, Y, Z = map(coordinate, range(3))
R = np.hypot(X, Y)


def cell(vertices):
    msh = create_mesh(vertices, [range(len(vertices))], comm=MPI.COMM_SELF)
    return Simplices.of_cells(statement_of(hdg.Problem(msh)).cells)


def facet(vertices, apex):
    cells = cell([*vertices, apex]).cells
    return Simplices.of_facets(cells, (cells.x[..., : len(apex)] == apex).all(axis=2))


def bounds(node, on, tolerance=None):
    return power_bounds(Formula([node]), on, np.eye(on.dim + 1)[None], tolerance)


def values(node, x):
    (found,) = Formula([node]).evaluate(lambda item: x[item.axis] - item.shift)
    return found + 0 * x[0]


def monomial_mean(exponents):
    """Return that over 1 > x > y > z > 0."""
    sums = np.cumsum(np.flip(exponents) + 1)
    return np.prod(np.arange(1, len(sums) + 1) / sums) if (sums > 0).all() else np.inf


@pytest.mark.parametrize("dim", [2, 3])
def test_means_of_monomials_are_exact_and_infinite_if_they_diverge(dim):
    rng, finite = np.random.default_rng(dim), 0
    signs, size = rng.choice([-1, 1], dim), 0.3
    vertices = size * np.tri(dim + 1, dim, -1) * signs
    # On the facet without vertex 1, x and y have one size.
    whole, slanted = cell(vertices), facet(np.delete(vertices, 1, axis=0), vertices[1])
    for a in rng.uniform([-0.9, -0.9] if dim == 2 else [-0.5, -0.5, -0.9], 0.4, (25, dim)):
        factors = [np.power(np.abs(u) / size, b) for u, b in zip((X, Y, Z), a, strict=False)]
        node = reduce(np.multiply, factors)
        for on, b in ((whole, a), (slanted, np.array([a[0] + a[1], *a[2:]]))):
            found, exact = bounds(node, on), monomial_mean(2 * b) ** 0.5
            assert exact <= found.rms[0, 0] <= exact * (1.01 if on is whole else 2.1)
            assert monomial_mean(b) <= found.mean[0, 0]
            finite += np.isfinite(exact)
    assert 10 < finite < 40


def where(*operands):
    return apply(np.where, *operands)


UNARY = [np.sin, np.cos, np.exp, np.expm1, np.tanh, np.arctan, np.abs, np.square, np.negative]
UNARY += [np.floor, np.sign, np.cbrt, special.erf, special.expit, lambda u: 1 - np.cos(u)]
UNARY += [
    lambda u: np.log(np.abs(u)),
    lambda u: np.log(1 + np.abs(u)),
    lambda u: special.k0(np.abs(u)),
]
UNARY += [lambda u, a=a: np.power(np.abs(u), a) for a in (-0.7, -0.3, -0.1, 0.4, 1.3)]
UNARY += [lambda u: special.jv(0.6, np.abs(u)), lambda u: np.power(u, 17.0), lambda u: u / R]
BINARY = [np.add, np.subtract, np.multiply, np.multiply, np.divide, np.maximum, np.minimum]
BINARY += [np.arctan2, np.hypot, lambda a, b: where(np.less(a, b), a * b, b)]
BINARY += [lambda a, b: where(np.greater_equal(a, 0), b, 0), lambda a, b: a * np.power(R, 0.5) * b]


def random_node(rng, depth):
    if not depth:
        return [X, Y, R, X, Y, X - 2 * Y, X + 1, number(0.7)][rng.integers(8)]
    operations = BINARY if rng.random() < 0.5 else UNARY
    operands = (random_node(rng, rng.integers(depth)) for _ in range(operations is BINARY))
    return operations[rng.integers(len(operations))](random_node(rng, depth - 1), *operands)


def rule(vertices):
    """Return points that crowd at vertex 0, which is the origin, and at the rim of a triangle."""
    t, w = tanh_sinh([1], 1 / 6)
    t, w = t[(t > 1e-7) & (t < 1 - 1e-7)], w[(t > 1e-7) & (t < 1 - 1e-7)]
    rim = np.outer(vertices[1], 1 - t) + np.outer(vertices[2], t)
    return np.multiply.outer(rim, t).reshape(2, -1), np.outer(w, 2 * w * t).ravel()


@pytest.mark.parametrize("seed", range(3))
def test_random_formulas_keep_within_their_bounds(seed):
    rng, rim = np.random.default_rng(seed), np.array([[1, 0], [0.2, 0.9], [-0.8, -0.5]])
    rim = rim * rng.choice([-1, 1], 2) * rng.uniform(0.05, 1)
    fan = [np.array([[0, 0], rim[i - 1], rim[i]]) for i in range(3)]
    shapes = [(cell(t), rule(t)) for t in fan]
    areas = np.array([abs(np.linalg.det(t[1:])) for t in fan])
    points, weights = zip(*(found for _, found in shapes), strict=True)
    shapes.append(
        (cell(rim), (np.hstack(points), (areas[:, None] / areas.sum() * weights).ravel()))
    )
    singular = 0
    for _ in range(100):
        node, (on, (x, w)) = random_node(rng, 3), shapes[rng.integers(4)]
        if not 1e-100 < np.abs(f := values(node, x)).max() < 1e100:
            continue
        (low,), (high,), (mean,), (rms,) = np.concatenate(bounds(node, on)[:4])
        assert low <= f.min() and f.max() <= high
        # The rule itself may be 3% off at a kink, or 1 ulp for a constant.
        assert w @ np.abs(f) <= 1.03 * mean and np.sqrt(w @ f**2) <= 1.03 * rms
        singular += np.isinf(high - low) and np.isfinite(rms)
    assert singular >= 5


THETA = np.arctan2(Y, X)
TURN = where(np.less(THETA, 0), THETA + 2 * np.pi, THETA)
CONTINUOUS = {
    "corner": np.power(R, 2 / 3) * np.sin(TURN / 1.5),
    "remainder": np.power(R, 2 / 3) * np.sin(np.remainder(THETA, 2 * np.pi) / 1.5),
    "side": np.power(R, 2 / 3) * np.sin((THETA + 2 * np.pi * np.less(Y, 0)) / 1.5),
    "quotient": X / np.cbrt(R),
    "guard": where(np.greater(R, 0), R * np.log(R), 0),
    "odd": np.sign(Y) * np.sqrt(np.abs(Y)),
}
BROKEN = {
    "cut": np.power(R, 2 / 3) * np.sin(THETA / 1.5),
    "angle": np.sin(THETA),
    "direction": X / R,
    "pole": R * np.arctan(1 / Y),
    "guard": where(np.greater(R, 0), R * np.log(R), 1),
    "one side": where(np.less_equal(Y, 0), 1, np.sqrt(np.abs(Y))),
    "step": np.sqrt(R) * np.greater(X, -0.5),
    "pole beside the cut": np.power(R, 2 / 3) * (np.sin(TURN) + np.arctan(1 / Y)),
    "pole of a bent sum": X * np.arctan(1 / (X * X - 0.25)),
}


def test_continuity_is_shown_only_where_it_holds():
    across = facet([[0, 0, 0], [-1, 0.5, 0], [-1, -0.5, 0]], [0, 0, 1])
    below = facet([[0, 0, 0], [-1, 0, 0], [-1, -0.5, 0]], [0, 0, 1])
    for on in (across, below):
        shown = {name: bounds(u, on, 1e-12).is_continuous[0] for name, u in CONTINUOUS.items()}
        assert all(shown.values()), shown
    shown = {name: bounds(u, across, 1e-12).is_continuous[0] for name, u in BROKEN.items()}
    assert not any(shown.values()), shown


def test_operation_without_a_rule_keeps_its_plain_range():
    on = cell([[0, 0], [1, 0], [1, 1]])
    assert np.isinf(bounds(special.y0(R), on).rms[0, 0])
    assert np.isfinite(bounds(special.expit(R) / np.sqrt(R), on).rms[0, 0])


@pytest.mark.parametrize(
    "node",
    [
        1 / np.power(R, 1.5 + X),
        apply(special.jv, number(0), -10 * R) * np.power(R, -0.25),
        np.arctan2(np.minimum(Y + 0.5 * X, 0), X) * (X / R),
    ],
    ids=["varying exponent", "negative argument", "angle of zero"],
)
def test_what_powers_do_not_cover_gets_no_false_range(node):
    on = cell([[0, 0], [-0.3, 0], [-0.3, 0.3]])
    found, local = bounds(node, on), np.random.default_rng(0).dirichlet([1, 1, 1], 2000)
    for x in on.cells.x:
        seen = values(node, (local @ x).T)
        assert found.low[0] <= seen.min() and seen.max() <= found.high[0]
