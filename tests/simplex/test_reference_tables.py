"""The tables on the reference simplex are right to the last bit, against sums in 80 digits."""

from decimal import Decimal, localcontext
from fractions import Fraction
from functools import cache
from math import comb

import numpy as np
import pytest
import rational
from rational import decimal, decimals
from support import COMM

from dolfinx_hdg_apost._simplex import EPS, Doubled, accurate_total, jacobi, reference
from dolfinx_hdg_apost.reconstruction import _bases, _flux

LOW = [(1, 1), (1, 7), (1, 43), (2, 1), (2, 2), (2, 3), (2, 4), (2, 9), (3, 1), (3, 3), (3, 5)]
HIGH = [(2, 16), (2, 25), (2, 40), (2, 43), (3, 10), (3, 15), (3, 18)]
DEGREES = [*LOW, *(pytest.param(*case, marks=pytest.mark.long) for case in HIGH)]


@pytest.fixture(autouse=True)
def digits():
    with localcontext(rational.DIGITS):
        yield


def basis(degree, point):
    """Return the orthonormal basis, from the binomial sums for Jacobi's polynomials."""
    point = point / point.sum()

    @cache
    def factor(axis, lower, total):
        n, last, rest = total - lower, point[axis + 1], point[: axis + 1].sum()
        terms = (
            comb(n + 2 * lower + axis, n - s) * comb(n, s) * power(-rest, s) * power(last, n - s)
            for s in range(n + 1)
        )
        return sum(terms) * (Decimal(2 * total + axis + 1) / (axis + 1)).sqrt()

    def modes(axis, degrees):
        if axis == 0:
            return [factor(0, 0, n) for n in degrees]
        pairs = ((n, k) for n in degrees for k in range(n + 1))
        return [factor(axis, k, n) * value for n, k in pairs for value in modes(axis - 1, [k])]

    return np.array(modes(len(point) - 2, range(degree + 1)))


def power(base, exponent):
    return base**exponent if exponent else 1


def random_point(dim):
    point = decimals(np.random.default_rng(dim).dirichlet(np.ones(dim + 1)))
    return point / point.sum()


def check(table, values, expected, roundings=1):
    """Some rows of `table @ values` are as expected, but for the rounding of the table."""
    rows = np.unique(np.linspace(0, len(table) - 1, 24).astype(int))
    gaps = np.abs(decimals(table[rows]) @ values - expected[rows]).astype(float)
    sizes = roundings * EPS / 2 * np.abs(table[rows]) + 2.0**-64
    assert (gaps <= sizes @ np.abs(values).astype(float)).all()


@pytest.mark.parametrize(("dim", "degree"), DEGREES)
def test_derivatives(dim, degree):
    point, step = random_point(dim), Decimal("1e-30")
    for table, direction in zip(
        reference.derivative(dim, degree), decimals(reference.hat_gradients(dim).T), strict=True
    ):
        ends = [basis(degree, point + sign * step * direction) for sign in (1, -1)]
        check(table, basis(degree, point), (ends[0] - ends[1]) / (2 * step))
        assert not table[0].any()


@pytest.mark.parametrize(("dim", "degree"), DEGREES[3:])
def test_traces(dim, degree):
    point = random_point(dim - 1)
    for facet, table in enumerate(reference.trace(dim, degree, degree)):
        check(table, basis(degree, point), basis(degree, np.insert(point, facet, decimal(0))))
        assert table[0].tolist() == [1] + [0] * (len(table[0]) - 1)


@pytest.mark.parametrize(("dim", "degree"), DEGREES)
def test_interpolation(dim, degree):
    nodes, size = decimals(reference.nodes(dim, degree)), reference.size(dim, degree)
    for node in (0, size // 2, size - 1):
        values, unit = basis(degree, nodes[node]), decimals(np.arange(size) == node)
        check(reference.interpolator(dim, degree), values, unit)
        found = reference.to_nodes(np.eye(size), dim)[:, node]
        assert found == pytest.approx(values.astype(float), rel=0, abs=2.0**-80)


@pytest.mark.parametrize("degree", [0, 2, 9, pytest.param(40, marks=pytest.mark.long)])
def test_products_with_a_weight(degree):
    point, unit = random_point(2), np.eye(reference.size(2, degree))
    for hat, weights in zip(point, np.eye(3), strict=True):
        table = reference.weighed(unit, np.tile(weights, (len(unit), 1)))
        check(table, basis(degree + 1, point), hat * basis(degree, point))


@pytest.mark.parametrize(("dim", "degree"), DEGREES[3:])
def test_all_facets_have_the_same_nodes(dim, degree):
    nodes = reference.nodes(dim, degree)
    on_facets = [np.delete(nodes[nodes[:, f] == 0], f, axis=1) for f in range(dim + 1)]
    assert len({frozenset(map(tuple, each)) for each in on_facets}) == 1
    assert len(on_facets[0]) == reference.size(dim - 1, degree)


@pytest.mark.parametrize(("dim", "most"), [(1, 172), (2, 44), (3, 18)])
def test_rules_miss_by_no_more_than_the_rounding_of_their_numbers(dim, most):
    """Each coordinate may be off by ε/2, and each weight by ε of itself."""
    for degree in [*range(min(most, 32)), most]:
        points, weights = reference.rule(dim, degree)
        for total in {min(degree, 6), degree // 2, degree}:
            for vertex in range(dim + 1):
                mean = Decimal(1) / comb(total + dim, dim)
                values = np.array([power(t, total) for t in decimals(points[:, vertex])])
                gap = abs(values @ decimals(weights) - mean)
                slope = total / comb(total - 1 + dim, dim) if total else 0
                assert gap <= EPS * (float(mean) + slope / 2), (degree, total)


@pytest.mark.parametrize(("dim", "degree"), [case for case in LOW if case[1] < 10] + [(1, 86)])
def test_projection_keeps_a_polynomial(dim, degree):
    values = reference.at_rule(dim, degree, 2 * degree)
    projector = reference.projector(dim, degree, 2 * degree)
    rows = np.unique(np.linspace(0, len(values) - 1, 8).astype(int))
    found = decimals(values[rows]) @ decimals(projector) - decimals(np.eye(len(values))[rows])
    assert np.abs(found).max() <= EPS
    assert (
        pytest.approx(reference.basis(degree, reference.rule(dim, 2 * degree)[0]), abs=1e-10)
        == values.T
    )


@pytest.mark.parametrize(("dim", "degree"), DEGREES[3:])
def test_round_off_in_a_gradient_is_that_of_one_epsilon_at_each_node(dim, degree):
    """That is the model of the `rounding` term. Here the values are rough, or linear."""
    nodes, rng = reference.nodes(dim, degree), np.random.default_rng(degree)
    values = np.vstack(
        [rng.uniform(-1, 1, (50, len(nodes))), rng.normal(size=(50, dim + 1)) @ nodes.T]
    )
    table, identity = reference.derivative(dim, degree), np.tile(np.eye(dim), (100, 1, 1))
    exact = (
        Doubled(values) @ jacobi.basis(degree, Doubled(nodes)).inverse() @ np.hstack(list(table))
    )
    found = reference.gradient(reference.from_nodes(values, dim), identity).reshape(100, -1)
    allowed = EPS * len(nodes) ** 0.5 * np.linalg.norm(reference.lagrange_gradients(dim, degree))
    assert (
        np.linalg.norm((exact - found).high, axis=1) <= allowed * np.abs(values).max(axis=1)
    ).all()


CORRECTED = [(2, 2), (2, 6), (2, 13), (3, 3), (3, 5), pytest.param(2, 24, marks=pytest.mark.long)]


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (3, 1), *CORRECTED])
def test_lifted_flux_meets_its_constraints_within_the_gain(dim, degree):
    constraints, inverse, bubbles, _ = _flux.flux_tensors(dim, degree)
    fields = np.random.default_rng(degree).normal(size=(50, len(constraints)))
    flat = bubbles.reshape(-1, len(constraints))
    again = fields @ constraints @ inverse + fields @ flat.T @ flat
    misses = np.linalg.norm(((Doubled(again) - fields) @ constraints).high @ inverse, axis=1)
    assert (misses <= EPS * _flux.lifting_gain(dim, degree) * np.linalg.norm(fields, axis=1)).all()


@pytest.mark.parametrize(("dim", "degree"), CORRECTED)
def test_corrections_agree_on_all_facets_within_their_noise(dim, degree):
    """A flux's mismatch counts by the field that would mend it."""
    potentials, fluxes = _bases.potential_basis(dim, degree), _bases.divergent_basis(dim, degree)
    constraints, inverse, *_ = _flux.flux_tensors(dim, degree)

    def mismatch(basis, moments, sign):
        first = moments[0, basis.on_facet[0]].copy()
        for f, own in enumerate(basis.on_facet):
            moments[f, own] -= sign**f * first
        return moments

    gaps = mismatch(potentials, potentials.values @ reference.trace(dim, degree, degree), 1)
    assert (np.linalg.norm(gaps, axis=(0, 2)) <= potentials.noise).all()
    count, split = len(fluxes.fields), (dim + 1) * reference.size(dim - 1, degree)
    moments, divergence = np.hsplit(fluxes.fields.reshape(count, -1) @ constraints, [split])
    gaps = mismatch(fluxes, moments.reshape(count, dim + 1, -1).swapaxes(0, 1), -1)
    gaps = np.hstack([*gaps, divergence - fluxes.values[:, 1 : 1 + divergence.shape[1]]])
    assert (np.linalg.norm(gaps @ inverse, axis=1) <= fluxes.noise).all()


@pytest.mark.parallel
def test_total_is_rounded_once():
    values = np.random.default_rng(0).normal(size=3000) * np.logspace(0, 6, 3000)
    values[-1] -= values.sum()
    found = accurate_total(COMM, values[COMM.rank :: COMM.size])
    assert abs(Fraction(found) - sum(map(Fraction, values))) < 1e-10 * EPS * np.abs(values).max()
