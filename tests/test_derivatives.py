"""Data that magnify the round-off of a Function: its derivatives, and components of a Piola map."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from foreign import VARIANTS, create_function
from support import COMM, distorted_mesh, integrate, side_tags
from ufl import div, dot, grad

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel
LARGE = 2.0**27


def function(msh, values, *element):
    """Return a Function with integer dofs. On a dyadic mesh it equals its formula exactly."""
    w = create_function(msh, *element)
    if callable(values):
        w.interpolate(values)
    w.x.array[:] = np.round(w.x.array) if callable(values) else values
    return w


def upward(x):
    return np.array([0 * x[0], LARGE + 0 * x[0]])


# Each is exactly zero.
ZEROS = {
    "P1 slope": lambda msh: function(msh, lambda x: LARGE * x[1], "P", 1).dx(0),
    "CR slope": lambda msh: function(msh, lambda x: LARGE * (x[1] + 1), "CR", 1).dx(0),
    "P2 slope": lambda msh: function(msh, lambda x: LARGE * x[1] ** 2, "P", 2).dx(0),
    "P2 Laplacian": lambda msh: div(grad(function(msh, lambda x: LARGE * x[0] * x[1], "P", 2))),
    "Equispaced": lambda msh: div(grad(function(msh, LARGE, "P", 3, VARIANTS.equispaced))),
    "Bernstein": lambda msh: function(msh, LARGE, "P", 3, VARIANTS.bernstein).dx(0),
    "RT component": lambda msh: function(msh, upward, "RT", 1)[0],
    "RT divergence": lambda msh: div(function(msh, upward, "RT", 1)),
}


def check_parabola(msh, zero, datum):
    """Add `zero` to one datum of u = x (1 − x), which the scheme reproduces."""
    x = ufl.SpatialCoordinate(msh)[0]
    data = {
        "source": {"source": 2 + zero},
        "coefficient": {"coefficient": 1 + zero},
        "neumann": {"neumann": {2: zero - 1}},
    }[datum]
    given = {"source": 2.0, "dirichlet": {1: 0.0}, "neumann": {2: -1.0}} | data
    solution = hdg.solve(hdg.Problem(msh, facet_tags=side_tags(msh), **given), hdg.Primal(2))
    gap = grad(solution.u - x * (1 - x))
    estimate = hdg.estimate(solution, sharp=True)
    assert estimate.proven
    assert estimate.lower_bound <= integrate(dot(gap, gap) * ufl.dx) ** 0.5 <= estimate.bound
    mean = hdg.enclose(solution, hdg.Integral())
    assert mean.lower <= 1 / 6 <= mean.upper


@pytest.mark.parametrize("datum", ["source", "coefficient", "neumann"])
@pytest.mark.parametrize("kind", ZEROS)
def test_bound_covers_the_round_off_of_a_large_function(kind, datum):
    msh = mesh.create_unit_square(COMM, 8, 8)
    check_parabola(msh, ZEROS[kind](msh), datum)


@pytest.mark.parametrize("kind", ["P1 slope", "P2 Laplacian"])
def test_bound_covers_it_in_3d(kind):
    msh = mesh.create_unit_cube(COMM, 2, 2, 2)
    check_parabola(msh, ZEROS[kind](msh), "source")


def test_bound_covers_it_on_curved_cells():
    msh = mesh.create_unit_square(COMM, 8, 8)
    msh.geometry.x[:, :2] = 2 * msh.geometry.x[:, :2] - 1
    size = np.abs(msh.geometry.x).max(axis=1, keepdims=True)
    msh.geometry.x[:] *= size / np.linalg.norm(msh.geometry.x, axis=1, keepdims=True).clip(1e-9)

    def rim(x):
        return np.hypot(x[0], x[1]) > 0.999

    problem = hdg.Problem(
        msh,
        source=ZEROS["Bernstein"](msh),
        dirichlet={rim: 0.0},
        shapes={rim: hdg.Circle((0, 0), 1)},
    )
    solution = hdg.solve(problem, hdg.Primal(2))
    assert integrate(dot(solution.flux, solution.flux) * ufl.dx) ** 0.5 < (
        hdg.estimate(solution).bound
    )
    mean = hdg.enclose(solution, hdg.Integral())
    assert mean.lower <= 0 <= mean.upper


@pytest.mark.parametrize("datum", ["source", "coefficient"])
def test_derivative_of_a_modest_function_costs_nothing(datum):
    msh = distorted_mesh(2, 6)
    w = fem.Function(fem.functionspace(msh, ("P", 2)))
    w.interpolate(lambda x: 300 + x[0] * x[1])
    x, bounds = ufl.SpatialCoordinate(msh), []
    for value in (1 + dot(grad(w), grad(w)), 1 + dot(x, x)):
        data = {"source": 1.0, datum: value}
        problem = hdg.Problem(msh, facet_tags=side_tags(msh), dirichlet={1: 0.0}, **data)
        bounds.append(hdg.estimate(hdg.solve(problem, hdg.Primal(2))).bound)
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-3)
