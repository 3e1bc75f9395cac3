"""Callables become graphs with their own values, or are refused with a reason and left unharmed."""

import contextlib
import copy
import functools
import math
import threading
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from numpy import array, zeros
from scipy import special
from scipy.interpolate import RBFInterpolator
from support import distorted_mesh, side_tags

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.data._graph import trace

CENTRE, GRID = np.array([0.4, 0.6, 0.0]), np.linspace(-1, 2, 7)


def through_a_mask(x):
    values = np.zeros(x.shape[1])
    values[x[0] > 0.5] = 2
    inside = np.logical_and(x[1] > 0.2, x[1] < 0.7)
    values[inside] += np.sin(x[0][inside]) * x[1, inside]
    values[~inside & (x[0] < 0.1)] = -1.0
    return values


def through_indices(x):
    values = np.full(len(x[0]), 3.0)
    values[np.where(x[0] < x[1])] = 5
    return values


def row_by_row(x):
    values = np.empty((4, x.shape[1]), dtype=np.float64)
    values[:] = 0
    values[0], values[3, :] = 1 + x[0], 2.0
    values[:, x[1] > 0.5] *= 10
    return values


def in_place(x):
    x -= CENTRE[:, None]
    x[0] *= 2
    return np.exp(-np.sum(x**2, axis=0), out=x[2])


def with_imported_names(x):
    values = zeros(x.shape[1])
    values += array([x[0], x[1]]).sum(axis=0)
    return values


def guarded(x):
    r = np.sqrt(x[0] ** 2 + x[1] ** 2)
    return np.divide(np.sin(r), r, out=np.ones_like(r), where=r > 0.3)


class Laser:
    power = 3.0

    def profile(self, r):
        return np.ones(r.shape) / (1 + r)

    def __call__(self, x):
        return self.power * self.profile(np.linalg.norm(x.T - CENTRE, axis=1))


@dataclass(frozen=True)
class Pulse(Laser):
    width: float

    @property
    def steps(self):
        return np.arange(4.0) / self.width

    def profile(self, r):
        return super().profile(r) * self.steps[np.minimum(3 * r, 3).astype(int)]


def importing(x):
    import numpy

    values = numpy.zeros(x.shape[1])
    values[x[0] > 0.5] = 1
    return values


def behind_guards(x):
    if not np.all(x[0] > -1):
        raise ValueError("Outside the part.")
    values, hot = np.zeros_like(x[0]), x[0] > 0.5
    if hot.any():
        values[hot] = 2 + x[1, hot]
    for centre in (0.1, 0.2, 0.3):
        near = np.abs(x[0] - centre) < 0.02
        if np.count_nonzero(near) and len(x[0][near]) > 0:
            values[near] += np.ones(near.sum())
    return values


def with_a_short_cut(x):
    if (x[0] < 0.3).all():
        return np.exp(x[1])
    (indices,) = np.where(x[0] < 0.3)
    return np.zeros(x.shape[1]) if indices.size == 0 else (x[0] < 0.3) * np.exp(x[1])


def through_copies(x):
    values = x[0] * 2
    copy.copy(values)[:] = 0
    np.max(values[None], axis=0)[:] = 0
    np.piecewise(values, [values > 1], [lambda t: np.negative(t, out=t)])
    values[None][0, values > 1.5] += 1
    return values


TRACED = {f.__name__: f for f in (through_a_mask, through_indices, row_by_row, in_place, guarded)}
TRACED |= {f.__name__: f for f in (importing, behind_guards, with_a_short_cut, through_copies)}
TRACED |= {
    "subclass": Pulse(0.5),
    "object made on the spot": lambda x: Pulse(2.0)(x),
    "sum of truths": lambda x: np.sum([x[0] < 0.6, x[0] > 0.3], axis=0, dtype=bool),
    "columns": lambda x: np.isclose(np.c_[x[0], x[1]], [0.5, 0.5], atol=0.2).all(axis=1),
    "signed zeros": lambda x: np.arctan2(-0.0 * x[0] + 0, -1) + np.arctan2(-x[0].astype(int), -1),
    "marker": lambda x: np.logical_and(np.full(x.shape[1], True), np.ones(len(x.T), dtype=bool)),
    "imported names": with_imported_names,
    "object": Laser(),
    "method": Laser().__call__,
    "partial": functools.partial(lambda x, k: np.full_like(x[0], k) * x[1], k=3),
    "number": lambda x: 2.5,
    "where": lambda x: np.where((x[0] > 0.3) | (x[1] <= 0.1), x[0], -1),
    "astype": lambda x: (np.hypot(x[0] - 0.4, x[1] - 0.6) < 0.3).astype(float),
    "truths": lambda x: (x[0] > 0.3) + (x[1] > 0.3),
    "whole numbers": lambda x: (4 * x[0] - 2).astype(int) % 2 + np.floor(3 * x[1]) // 2,
    "stack": lambda x: np.stack([1 + x[0], 0 * x[0], np.zeros_like(x[0]), np.ones(x.shape[1])]),
    "array of rows": lambda x: np.array([[2 + x[0], x[1] / 9], [x[1] / 9, 2 + 0 * x[0]]]),
    "constant matrix": lambda x: np.tile(np.eye(2).reshape(4, 1), (1, x.shape[1])),
    "products": lambda x: CENTRE @ x + np.dot(x.T, CENTRE) + np.einsum("ij,ij->j", x, x),
    "select": lambda x: np.select([x[0] < 0.2, x[0] < 0.7], [x[1], 2.0], default=-x[0]),
    "piecewise": lambda x: np.piecewise(x[0], [x[0] < 0.5], [np.sin, 4.0]),
    "clip": lambda x: (
        np.clip(3 * x[0] - 1, 0, 1) + x[1].clip(max=0.5) + np.heaviside(x[0] - 0.5, 1)
    ),
    "reductions": lambda x: np.all(np.abs(x[:2] - 0.5) < 0.3, axis=0) * x.max(axis=0),
    "count of masks": lambda x: np.add.reduce([x[0] < 0.6, x[0] > 0.3]) + np.sum(x < 0.5, 0, float),
    "shape by name": lambda x: np.add(x[0], 1, out=np.zeros(shape=x.shape[1])),
    "sigmoid": lambda x: (2 - 3 * np.exp(9 * x[0])) / (1 + np.exp(9 * x[0])),
    "isclose": lambda x: 1.0 * np.isclose(x[0], 0.5, atol=0.2),
    "polyval": lambda x: np.polyval([1, -2, 3], x[0]),
    "special": lambda x: special.erf(x[0]) * special.j0(3 * x[1]) * math.pi,
    "asarray": lambda x: np.asarray(x)[0] if isinstance(x, np.ndarray) else 0,
}


@pytest.mark.parametrize("name", TRACED)
def test_trace_has_the_callables_values(name):
    x = np.random.default_rng(0).random((3, 200))
    expected = np.broadcast_arrays(TRACED[name](x.copy()), x[0])[0].reshape(-1, 200)
    formula = trace(TRACED[name], len(expected))
    assert not isinstance(formula, str), formula
    found = np.broadcast_arrays(*formula.evaluate(lambda c: x[c.axis] - c.shift), x[0])[:-1]
    np.testing.assert_allclose(found, expected, 1e-13, 1e-15)


def point_by_point(x):
    return np.array([1.0 if point[0] < 0.5 else 2.0 for point in x.T])


def with_a_fallback(x):
    try:
        return special.gamma(1 + x[0])
    except TypeError:
        return 0 * x[0]


def by_the_number_of_points(x):
    return x[0] * (1 + (x.shape[1] < 20))


def strip(x):
    """Real calls at a few points do not see what happens here."""
    return np.abs(x[0] - 0.3712) < 1e-7


def counting(calls):
    def source(x):
        calls.append(None)
        return len(calls) * strip(x)

    return source


def through_a_flat_view(x):
    values = np.stack([1.0 * strip(x), x[1]]).T
    values.reshape(-1)[:] = 0
    return values[:, 0]


def failing_behind_a_guard(x):
    values = np.zeros(x.shape[1])
    if strip(x).any():
        values[strip(x)] = memoryview(x[0]).nbytes > 0
    return values


def beyond_a_table(x):
    try:
        return GRID[7 * strip(x)]
    except IndexError:
        return np.ones(x.shape[1])


def with_a_default(x):
    """A list takes NumPy's integers as indices, but no symbolic ones."""
    try:
        return np.array([[0.0, 1.0][i] for i in strip(x).astype(int)])
    except TypeError:
        return 0 * x[0]


def suppressing(x):
    with contextlib.suppress(TypeError):
        return np.array([round(t, 3) for t in 1.0 * strip(x)])
    return 0 * x[0]


def unfilled(x):
    flags = np.empty(x.shape[1], bool)
    flags[~strip(x)] = False
    return flags


REFUSED = {
    "scattered data": (lambda x: RBFInterpolator(GRID[:, None], GRID)(x[:1].T), "plain numbers"),
    "loop": (point_by_point, "branches on a value"),
    "math": (lambda x: np.array([math.sin(t) for t in x[0]]), "plain numbers"),
    "complex": (lambda x: np.exp(x[0] + 1j * x[1]).real, "complex"),
    "gamma": (lambda x: special.gamma(1 + x[0]), "gamma"),
    "single precision": (lambda x: x[0].astype(np.float32), "float32"),
    "compared in single precision": (lambda x: strip(x).astype("f4") == 1 + 1e-9, "float32"),
    "all points": (lambda x: x[0] + 0 * x[0].max(), "different points"),
    "caught refusal": (with_a_fallback, "gamma"),
    "wrong trace": (by_the_number_of_points, "other values than its trace"),
    "state": (counting([]), "second call"),
    "count": (lambda x: strip(x) / (1 + len(x[0][strip(x)])), "counts the points"),
    "guard that matters": (lambda x: x[0] + strip(x).any(), "guard"),
    "guard with an error": (failing_behind_a_guard, "guard"),
    "overflow": (lambda x: 1.0 * (strip(x).astype(np.uint8) * 128 * 2 > 0), "overflow uint8"),
    "NaN": (lambda x: np.sqrt(1.0 - 2 * strip(x)).astype(int).clip(0, 1), "NaN"),
    "view or copy": (through_a_flat_view, "view"),
    "caught error of a table": (beyond_a_table, "catch"),
    "caught error of the trace": (with_a_default, "catch"),
    "suppressed error": (suppressing, "catch"),
    "not filled": (unfilled, "before it is filled"),
    "unsorted table": (lambda x: np.interp(x[0], GRID[::-1], GRID), "do not increase"),
}


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.parallel
def test_callable_without_a_trace_is_sampled_and_named(name):
    (source, reason), msh = REFUSED[name], distorted_mesh(2, 2)
    with warnings.catch_warnings(action="error"):
        estimate = hdg.estimate(hdg.solve(hdg.Problem(msh, source=source), hdg.Primal(1)))
    assert not estimate.guaranteed and not estimate.proven and not estimate.notes
    (sentence,) = estimate.assumptions
    assert sentence.startswith("source was sampled") and reason in sentence
    assert "estimated" in str(estimate) and sentence in str(estimate)


@pytest.mark.parametrize(
    ("flux", "heat"),
    [
        (lambda x: x[1] // 0.1, 9),
        (lambda x: 1.0 * (x[1] % 0.2 > 0.1), 1),
        (lambda x: 1.0 * (np.fmod(-x[1], 0.2) < -0.1), 1),
        (lambda x: np.floor(np.log10(1000 * x[1])), 3),
        (lambda x: np.floor(np.cbrt(1000 * x[1])) + (np.exp2(3 * x[1]) == 8), 11),
        (lambda x: np.rint(x[1] * np.nextafter(0.5, 0)) + 1, 1),
        (lambda x: np.cosh((x[0] - 0.3) / 1e-3) ** -2, 2e-3),
    ],
)
def test_trace_rounds_as_numpy_does(flux, heat):
    """On the side y = 1, the quotient 1/0.1 rounds up to 10, and cosh² overflows."""
    msh = distorted_mesh(2, 4)
    problem = hdg.Problem(msh, neumann={4: flux}, dirichlet={3: 0}, facet_tags=side_tags(msh))
    enclosure = hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.BoundaryFlux(3))
    assert enclosure.proven and enclosure.lower <= -heat <= enclosure.upper


def plateau(x):
    """Return what is +0 on a strip of width 1e-3, and steeply negative beside it."""
    return np.minimum(1e9 * (5e-4 - np.abs(x[0] - 0.37)), 0)


@pytest.mark.parametrize(
    ("flux", "turns"),
    [
        (lambda x: np.arctan2((x[1] - 1) * (x[0] - 2), -1), -1),
        (lambda x: np.arctan2((x[1] - 1) * (x[0] - 0.3), -1), 0.4),
        (lambda x: np.arctan2(0 * (x[0] - 0.3) + (x[1] - 1), -1), 1),
        (lambda x: np.arctan2(x[1] - 1, (x[1] - 1) * (x[0] - 0.3)), 0.3),
        (lambda x: np.arctan2(np.where(x[0] > 0.3, 0.0, -0.0), -1), 0.4),
        (lambda x: np.arctan2(-1e-20 * plateau(x), -1), 0.998),
        (lambda x: np.arctan(1e20 / plateau(x)), -0.499),
        (lambda x: np.arctan(1 / ((x[1] - 1) * (x[0] - 2))), -0.5),
    ],
)
@pytest.mark.parallel
def test_zero_has_numpys_sign(flux, turns):
    """On the side y = 1, each flux takes two values at most, which are multiples of π/2."""
    msh = distorted_mesh(2, 4)
    problem = hdg.Problem(msh, neumann={4: flux}, dirichlet={3: 0}, facet_tags=side_tags(msh))
    heat = -hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.BoundaryFlux(3)) / np.pi
    assert heat.proven and heat.half_width < 1e-3
    assert abs(heat.value - turns) <= heat.half_width + 1e-11


def test_tracing_leaves_no_mark_on_the_callable_or_its_module():
    def failing(x):
        assert type(x) is np.ndarray, "Only real points, please."
        return np.ones(x.shape[1])

    before = dict(globals())
    assert "AssertionError" in trace(failing, 1)
    assert not isinstance(trace(with_imported_names, 1), str)
    assert all(globals()[name] is value for name, value in before.items())


def test_other_threads_see_numpy_during_a_trace():
    seen, asked, answered = [], threading.Event(), threading.Event()

    def look():
        asked.wait(20)
        seen.append(type(np.zeros(7)) is np.ndarray and type(np) is type(math))
        answered.set()

    def source(x):
        asked.set()
        answered.wait(20)
        return through_a_mask(x)

    (thread := threading.Thread(target=look)).start()
    assert not isinstance(trace(source, 1), str)
    thread.join()
    assert seen == [True]


@pytest.mark.parallel
def test_callable_that_keeps_what_it_computed_still_works_afterwards():
    @functools.cache
    def ones(count):
        return np.ones(count)

    def source(x):
        return ones(x.shape[1]) * x[0]

    # Two cells leave one of three ranks with none.
    hdg.solve(hdg.Problem(distorted_mesh(2, 1), source=source), hdg.Primal(1))
    values = source(np.ones((3, 7)))
    assert type(values) is np.ndarray and values.tolist() == [1] * 7
