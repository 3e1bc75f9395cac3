"""Rough data are proven if the theory covers them, and lose the guarantee with a reason if not."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from dolfinx import mesh
from support import (
    COMM,
    SCHEMES,
    create_mesh,
    distorted_box,
    distorted_mesh,
    side_tags,
    untraceable,
)
from true_error import gauss_rule, graded_rule, true_error

import dolfinx_hdg_apost as hdg

PAIR = pytest.mark.parametrize("scheme", [hdg.Primal(2), hdg.Mixed(0)], ids=["primal", "mixed"])


def distance(x, centre=(0.37, 0.41, 0)):
    return np.linalg.norm(x - np.array(centre)[:, None], axis=0)


def step(x):
    return 1.0 * (x[0] > 0.37)


OUTSIDE = {
    "point source": (2, {"source": lambda x: 1 / distance(x)}, "source .*not in L²"),
    "vertex source": (2, {"source": lambda x: 1 / np.hypot(*x[:2])}, "source .*not in L²"),
    "line source": (2, {"source": lambda x: x[0] ** -0.5}, "source .*not in L²"),
    "3D source": (3, {"source": lambda x: distance(x, [0.4] * 3) ** -1.5}, "source .*not in L²"),
    "step": (2, {"dirichlet": step}, "dirichlet .* jump"),
    "small step": (2, {"dirichlet": lambda x: 1e-3 * step(x) + np.sin(3 * x[0])}, "jump"),
    "lid": (2, {"dirichlet": lambda x: 1.0 * (x[1] == 1)}, "dirichlet .* jump"),
    "tags": (2, {"dirichlet": {1: 0, 3: 1}}, r"dirichlet .* jump"),
    "3D tags": (3, {"dirichlet": {1: 0, 3: lambda x: np.sin(2 * np.pi * x[2])}}, "jump"),
    "3D step": (3, {"dirichlet": {3: step}}, "dirichlet .* jump"),
    "root": (2, {"dirichlet": lambda x: np.hypot(*x[:2]) ** 0.5}, "dirichlet .* derivative"),
    "flux": (2, {"dirichlet": 0, "neumann": {3: lambda x: x[0] ** -0.5}}, "neumann .*not in L²"),
    "robin": (
        2,
        {"dirichlet": 0, "robin": {3: (1e4, lambda x: x[0] ** -0.5)}},
        "robin .*not in L²",
    ),
    "void": (2, {"source": 1, "coefficient": lambda x: distance(x) ** 2}, "coefficient .* away"),
}


def hidden(value):
    """Return data with each callable made untraceable."""
    if isinstance(value, dict):
        return {key: hidden(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(hidden, value))
    return untraceable(value) if callable(value) else value


OUTSIDE |= {f"{name}, sampled": hidden(case) for name, case in OUTSIDE.items() if name != "tags"}
OUTSIDE["noise"] = 2, {"source": untraceable(lambda x: np.sin(1e6 * x[0]))}, "faster than the mesh"


def problem_with(dim, data):
    msh = distorted_mesh(dim, 4 if dim == 2 else 2)
    return hdg.Problem(msh, facet_tags=side_tags(msh), **data)


def assert_holds(solution, exact, rule, largest):
    estimate = hdg.estimate(solution)
    assert estimate.proven, (estimate.notes, estimate.assumptions)
    assert 1 <= estimate.bound / true_error(solution, exact, rule) < largest


@pytest.mark.long(but=7)
@pytest.mark.parametrize("name", OUTSIDE)
@pytest.mark.parallel
def test_data_outside_the_theory_lose_the_guarantee_with_the_reason(name):
    dim, data, reason = OUTSIDE[name]
    estimate = hdg.estimate(hdg.solve(problem_with(dim, data), hdg.Primal(1)))
    assert not estimate.guaranteed and "NOT guaranteed" in str(estimate)
    assert len(estimate.notes) == 1 and re.search(reason, estimate.notes[0])


@pytest.mark.parametrize("name", ["point source", "vertex source", "step", "tags"])
def test_adapt_never_converges_on_such_data(name):
    dim, data, _ = OUTSIDE[name]
    result = hdg.adapt(problem_with(dim, data), hdg.Primal(1), tol=1e12, progress=False)
    assert not result.converged and not any(step.guaranteed for step in result.history)
    assert "not guaranteed" in result.reason and "could not be resolved" in result.reason


def test_jump_on_tiny_cells_is_judged_unless_their_coordinates_blur_it():
    (points, cells), size = distorted_box(2, 2), 1e-10

    def estimate(origin):
        msh = create_mesh(origin + size * points, cells)
        problem = hdg.Problem(msh, source=untraceable(lambda x: step((x - origin) / size)))
        return hdg.estimate(hdg.solve(problem, hdg.Primal(1)))

    assert estimate(0.0).status == "estimated"
    blurred = estimate(1.0)
    assert not blurred.guaranteed and "too small for their coordinates" in blurred.notes[0]


@PAIR
def test_source_with_a_jump_inside_cells_keeps_the_guarantee(scheme):
    exact = SimpleNamespace(gradient=lambda x: np.array([-(x[0] - 0.37).clip(0), 0 * x[0]]))
    solution = hdg.solve(problem_with(2, {"source": step, "dirichlet": {2: 0}}), scheme)
    assert_holds(solution, exact, gauss_rule(2, 80), 20)


@PAIR
def test_singular_source_in_l2_keeps_the_guarantee(scheme):
    exact = SimpleNamespace(gradient=lambda x: 1.25 * np.hypot(*x[:2]) ** -0.75 * x[:2])
    data = {"source": lambda x: -(1.25**2) * np.hypot(*x[:2]) ** -0.75}
    data["dirichlet"] = lambda x: np.hypot(*x[:2]) ** 1.25
    assert_holds(hdg.solve(problem_with(2, data), scheme), exact, graded_rule(4), 40)


@PAIR
@pytest.mark.parametrize("condition", ["dirichlet", "neumann"])
def test_boundary_data_of_a_corner_singularity_keep_the_guarantee(scheme, condition):
    def gradient(x):
        size, turn = 2 / 3 * np.hypot(*x[:2]) ** (-1 / 3), np.arctan2(x[1], x[0]) / 3
        return np.array([size * np.cos(turn), size * np.sin(turn)])

    data = {
        "dirichlet": lambda x: np.hypot(*x[:2]) ** (2 / 3) * np.cos(np.arctan2(x[1], x[0]) / 1.5)
    }
    if condition == "neumann":
        data["neumann"] = {1: lambda x: -gradient(x)[0]}
    solution = hdg.solve(problem_with(2, data), scheme)
    assert_holds(solution, SimpleNamespace(gradient=gradient), graded_rule(3), 10)


def test_singular_boundary_data_on_many_facets_raise_no_warning():
    msh = mesh.create_rectangle(COMM, [[0, 0], [600, 1]], [600, 1])
    problem = hdg.Problem(msh, dirichlet=lambda x: np.hypot(x[0], x[1]) ** (2 / 3))
    assert hdg.estimate(hdg.solve(problem, hdg.Primal(1))).guaranteed


@pytest.mark.parametrize("scheme", SCHEMES)
def test_kellogg_data_keep_the_guarantee(scheme):
    gamma, rho, s, pi = 0.1, np.pi / 4, -14.92256510455152, np.pi
    heights = np.cos(gamma * np.array([pi / 2 - s, rho, s, pi / 2 - rho]))
    shifts = np.array([pi / 2 - rho, pi - s, pi + rho, 3 * pi / 2 + s])

    def analytic(x):
        angle = np.arctan2(x[1], x[0]) % (2 * pi)
        quadrant = (angle // (pi / 2)).astype(int).clip(max=3)
        phase = np.exp(1j * gamma * (angle - shifts[quadrant]))
        return heights[quadrant] * np.hypot(*x[:2]) ** gamma * phase

    def value(x):
        angle = np.arctan2(x[1], x[0]) % (2 * pi)
        waves = [a * np.cos(gamma * (angle - b)) for a, b in zip(heights, shifts, strict=True)]
        quadrants = [angle <= pi / 2, angle <= pi, angle <= 1.5 * pi]
        return np.hypot(*x[:2]) ** gamma * np.select(quadrants, waves[:3], waves[3])

    def gradient(x):
        slope = gamma * analytic(x) / (x[0] + 1j * x[1])
        return np.array([slope.real, -slope.imag])

    def a(x):
        return np.where(x[0] * x[1] > 0, 161.4476387975881, 1.0)

    exact = SimpleNamespace(gradient=gradient, coefficient=lambda x: np.eye(2)[..., None] * a(x))
    msh = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [4, 4])
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    stiff = a(mesh.compute_midpoints(msh, 2, cells).T) > 1
    tags = mesh.meshtags(msh, 2, cells, stiff.astype(np.int32))
    data = {"coefficient": {0: 1, 1: 161.4476387975881}, "dirichlet": value}
    solution = hdg.solve(hdg.Problem(msh, cell_tags=tags, **data), SCHEMES[scheme](1))
    assert_holds(solution, exact, graded_rule(10), 30)


@PAIR
@pytest.mark.parametrize("centre", [(0.5, 0.5, 0), (0.37, 0.19, 0)])
@pytest.mark.parametrize("sharpness", [1e3, 1e5])
def test_narrow_peak_on_a_coarse_mesh_keeps_the_guarantee(scheme, centre, sharpness):
    def source(x):
        square = sharpness * distance(x, centre) ** 2
        return 4 * sharpness * (1 - square) * np.exp(-square)

    solution = hdg.solve(hdg.Problem(mesh.create_unit_square(COMM, 2, 2), source=source), scheme)
    estimate = hdg.estimate(solution)
    # The peak's energy is π, and the triangle inequality bounds the error from above.
    zero = SimpleNamespace(gradient=lambda x: 0 * x[:2])
    assert estimate.guaranteed and np.sqrt(np.pi) + true_error(solution, zero) <= estimate.bound
