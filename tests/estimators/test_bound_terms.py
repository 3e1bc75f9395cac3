"""Each term that the paper's bound lacks is needed: without it, the bound is below the error."""

from types import SimpleNamespace

import numpy as np
import pytest
from dolfinx import mesh
from support import COMM, create_mesh, side_tags, untraceable
from true_error import gauss_rule, true_error

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._simplex import reference
from dolfinx_hdg_apost.reconstruction import reconstruct
from dolfinx_hdg_apost.solver import solved_of

PI = np.pi


def assert_needed(name, solution, error):
    """The bound holds, and all other terms together fall short of the error."""
    estimate = hdg.estimate(solution)
    assert not estimate.notes
    others = sum(size for key, size in estimate.contributions.items() if key != name)
    assert others < error <= estimate.bound, str(estimate)


def ripple(k):
    """Return the harmonic function cos(kx) exp(−ky), which lives near y = 0."""
    return SimpleNamespace(
        u=lambda x: np.cos(k * x[0]) * np.exp(-k * x[1]),
        gradient=lambda x: -k * np.exp(-k * x[1]) * np.array([np.sin(k * x[0]), np.cos(k * x[0])]),
    )


def square(n):
    return mesh.create_unit_square(COMM, n, n)


def test_source_term_is_needed():
    k = 8 * PI
    exact = SimpleNamespace(gradient=lambda x: np.array([-np.sin(k * x[0]) / k, 0 * x[0]]))
    problem = hdg.Problem(square(1), source=lambda x: np.cos(k * x[0]), dirichlet={})
    solution = hdg.solve(problem, hdg.Mixed(0))
    assert_needed("source", solution, true_error(solution, exact, gauss_rule(2, 80)))


def test_dirichlet_term_is_needed():
    k = 8 * PI
    exact = SimpleNamespace(
        gradient=lambda x: k * np.exp(-k * x[1]) * np.array([np.cos(k * x[0]), -np.sin(k * x[0])])
    )
    problem = hdg.Problem(square(4), dirichlet=lambda x: np.sin(k * x[0]) * np.exp(-k * x[1]))
    solution = hdg.solve(problem, hdg.Mixed(0))
    assert_needed("dirichlet", solution, true_error(solution, exact))


def test_dirichlet_term_is_needed_in_3d():
    k = 4 * PI

    def gradient(x):
        return k * np.exp(-k * x[1]) * np.array([np.cos(k * x[0]), -np.sin(k * x[0]), 0 * x[0]])

    msh = mesh.create_unit_cube(COMM, 2, 2, 2)
    problem = hdg.Problem(msh, dirichlet=lambda x: np.sin(k * x[0]) * np.exp(-k * x[1]))
    solution = hdg.solve(problem, hdg.Mixed(0))
    assert_needed("dirichlet", solution, true_error(solution, SimpleNamespace(gradient=gradient)))


def test_dirichlet_error_on_an_edge_extends_into_every_cell_and_robin_facet_around_it():
    # Two cells share the edge from (0, 0, 0) to (1, 0, 0). Only one has a facet in z = 0.
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1]]
    msh = create_mesh(points, [[0, 1, 2, 3], [0, 1, 3, 4]])
    conditions = {"dirichlet": {5: lambda x: x[0] * (1 - x[0] - x[1])}, "robin": {3: (7.0, 0)}}
    problem = hdg.Problem(msh, facet_tags=side_tags(msh), **conditions)
    star, _ = reconstruct(solved_of(hdg.solve(problem, hdg.Primal(1))).state, True)
    lifting = star.lifting
    # There e = μ₀ μ₁ and m = 2, so that w = λ₀ λ₁, with λ₀ = 1 − x − z and λ₁ = x.
    local, weights = reference.rule(3, 2)
    x, _, z = (local @ np.array(points)[[0, 1, 3, 4]]).T
    energy = np.sqrt(weights @ ((1 - 2 * x - z) ** 2 + x**2) / 6)
    beside = ~star.operator.fixed.any(axis=1)
    assert COMM.allreduce(lifting.energy[beside].sum()) == pytest.approx(energy, rel=1e-6)
    assert COMM.allreduce(lifting.in_masses["robin"].sum()) == pytest.approx(
        np.sqrt(7 / 180), rel=1e-6
    )


@pytest.mark.parametrize("c", [0.0, 1e4])
def test_neumann_term_is_needed(c):
    k, msh = 16 * PI, square(2)
    exact = ripple(k)
    exact.transfer = {3: lambda x: c}
    robin = {3: (c, lambda x: (k + c) * np.cos(k * x[0]))}
    problem = hdg.Problem(msh, dirichlet={4: 0}, robin=robin, facet_tags=side_tags(msh))
    solution = hdg.solve(problem, hdg.Mixed(0))
    assert_needed("neumann", solution, true_error(solution, exact, gauss_rule(2, 80)))


def test_robin_term_is_needed():
    # u = x is solved exactly, but for the constant traces.
    msh = square(1)
    exact = SimpleNamespace(u=lambda x: x[0], gradient=lambda x: np.eye(2)[:, :1] + 0 * x[:2])
    exact.transfer = {3: lambda x: 1e-2}
    robin = {3: (1e-2, lambda x: 1e-2 * x[0])}
    problem = hdg.Problem(msh, dirichlet=exact.u, robin=robin, facet_tags=side_tags(msh))
    solution = hdg.solve(problem, hdg.Primal(1, reduced=True))
    assert_needed("robin", solution, true_error(solution, exact))


def test_coefficient_term_is_needed():
    # Layers that the mesh does not see: the flux is constant and u' = 1/a.
    def a(x):
        return 1 / (1 + 0.9 * np.cos(16 * PI * x[0]))

    exact = SimpleNamespace(
        gradient=lambda x: np.array([1 / a(x), 0 * x[0]]),
        coefficient=lambda x: np.eye(2)[..., None] * a(x),
    )
    msh = square(4)
    layers = {"coefficient": a, "dirichlet": {1: 0, 2: 1}}
    solution = hdg.solve(hdg.Problem(msh, facet_tags=side_tags(msh), **layers), hdg.Primal(1))
    assert_needed("coefficient", solution, true_error(solution, exact, gauss_rule(2, 80)))


def test_algebraic_term_is_needed():
    msh = square(16)
    exact = SimpleNamespace(gradient=lambda x: np.array([1 - x[0], 0 * x[0]]))
    problem = hdg.Problem(msh, source=1.0, dirichlet={1: 0}, facet_tags=side_tags(msh))
    options = {"ksp_type": "preonly", "pc_type": "jacobi"}
    solution = hdg.solve(problem, hdg.Primal(2), petsc_options=options)
    assert_needed("algebraic", solution, true_error(solution, exact))


def test_rounding_term_is_needed():
    # In floating point 1e17 + x is constant, so the scheme sees no gradient at all.
    exact = SimpleNamespace(gradient=lambda x: np.eye(2)[:, :1] + 0 * x[:2])
    problem = hdg.Problem(square(2), dirichlet=lambda x: 1e17 + x[0])
    solution = hdg.solve(problem, hdg.Primal(1))
    assert_needed("rounding", solution, true_error(solution, exact))


def test_quadrature_term_is_needed():
    # A source with a jump lies in a good conductor. The error in its total crosses a poor one.
    msh, width, stiff = square(2), 0.3137, 1e12

    def a(x):
        return np.where(x[0] < 0.5, stiff, 1.0)

    exact = SimpleNamespace(
        gradient=lambda x: np.array([-x[0].clip(max=width) / a(x), 0 * x[0]]),
        coefficient=lambda x: np.eye(2)[..., None] * a(x),
    )
    data = {
        "source": untraceable(lambda x: 1.0 * (x[0] < width)),
        "coefficient": a,
        "dirichlet": {2: 0},
    }
    solution = hdg.solve(hdg.Problem(msh, facet_tags=side_tags(msh), **data), hdg.Primal(1))
    assert_needed("quadrature", solution, true_error(solution, exact))


@pytest.mark.parametrize("step", [0.1, 0.137, 0.3])
def test_robin_imbalance_allows_for_the_quadrature_error_in_a_robin_coefficient(step):
    # All heat leaves through a weak c, and the traces are not solved for. R(1)/⫼1⫼ = 1/√∫c.
    msh = square(4)
    robin = {3: (lambda x: 1e-10 * (x[0] < step), 0)}
    problem = hdg.Problem(msh, source=1.0, dirichlet={}, robin=robin, facet_tags=side_tags(msh))
    with hdg.Solver(problem, hdg.Primal(1)) as solver:
        x = solver.create_vector()
        x.zeroEntries()
        estimate = hdg.estimate(solver.recover(x))
        x.destroy()
    assert estimate.guaranteed and 1 <= estimate.bound * np.sqrt(1e-10 * step) < 1.01


@pytest.mark.parametrize("size", [1e-170, 1e-155])
def test_squares_that_underflow_lose_the_guarantee(size):
    solution = hdg.solve(hdg.Problem(square(4), source=size), hdg.Primal(1))
    usual = hdg.solve(hdg.Problem(square(4), source=1.0), hdg.Primal(1))
    for result in (
        hdg.estimate(solution),
        hdg.enclose(solution, hdg.Integral()),
        hdg.enclose(usual, hdg.Integral(size)),
    ):
        assert not result.guaranteed and "underflows" in result.notes[0]
