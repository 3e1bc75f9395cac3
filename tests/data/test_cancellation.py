"""Polynomials whose terms cancel only where a poor conductor magnifies their round-off."""

from fractions import Fraction

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import COMM, integrate, side_tags

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel
LARGE = 2.0**40


def layers(msh, where, inside):
    a = fem.Function(fem.functionspace(msh, ("DG", 0)))
    a.interpolate(lambda x: np.where(where(x), inside, 1))
    return a


def check(solution, a, flux):
    gap = a * ufl.grad(solution.u) - flux
    error = integrate(ufl.dot(gap, gap) / a * ufl.dx) ** 0.5
    for estimate in (hdg.estimate(solution), hdg.estimate(solution, sharp=True)):
        assert estimate.proven
        assert (estimate.lower_bound or 0) <= error <= estimate.bound


def square(x):
    """Return (1 − x)², multiplied out."""
    return x[0] ** 2 - 2 * x[0] + 1


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("width", [2.0**-12, 2.0**-20])
def test_source_with_a_root_at_an_insulating_skin(width, traced):
    msh, poor = mesh.create_unit_square(COMM, 4, 2), 2.0**-112
    msh.geometry.x[:, 0] = np.interp(msh.geometry.x[:, 0], [0, 0.5, 1], [0, 1 - width, 1])
    x, a = ufl.SpatialCoordinate(msh), layers(msh, lambda x: x[0] > 1 - width, poor)
    data = {"source": square if traced else square(x), "dirichlet": {1: 0.0, 2: 0.0}}
    problem = hdg.Problem(msh, coefficient=a, facet_tags=side_tags(msh), **data)
    d, k = Fraction(width), Fraction(poor)
    last = fem.Constant(msh, float(-(1 - d**4 + d**4 / k) / 12 / (1 - d + d / k)))
    check(hdg.solve(problem, hdg.Primal(4)), a, ufl.as_vector([(1 - x[0]) ** 3 / 3 + last, 0]))


@pytest.mark.parametrize("datum", ["source", "neumann", "robin"])
@pytest.mark.parametrize("dim", [2, 3])
def test_load_on_a_good_conductor_hides_no_round_off_elsewhere(dim, datum):
    msh = mesh.create_unit_square(COMM, 4, 4) if dim == 2 else mesh.create_unit_cube(COMM, 2, 2, 2)
    x, a = ufl.SpatialCoordinate(msh), layers(msh, lambda x: x[1] > 0.5, LARGE)
    # Both terms in y are lost in the first sum, and one of them is then taken off.
    zero = LARGE * ((x[0] + x[1] / 2**60) - x[0] - x[1] / 2**60) * 32
    data = {
        "source": {"source": 2 * a + zero},
        "neumann": {"neumann": {2: zero - a}},
        "robin": {"neumann": {}, "robin": {2: (a, zero - a)}},
    }[datum]
    given = {"source": 2 * a, "dirichlet": {1: 0.0}, "neumann": {2: -a}} | data
    problem = hdg.Problem(msh, coefficient=a, facet_tags=side_tags(msh), **given)
    check(hdg.solve(problem, hdg.Primal(2)), a, a * ufl.grad(x[0] * (1 - x[0])))


def test_source_that_changes_sign_on_a_fine_mesh_keeps_its_bound():
    msh, bounds = mesh.create_unit_square(COMM, 600, 1), []
    x = ufl.SpatialCoordinate(msh)
    for f in (3 * (x[0] - 0.5), 3 * x[0] - 1.5):
        problem = hdg.Problem(msh, source=f, facet_tags=side_tags(msh), dirichlet={1: 0.0})
        bounds.append(hdg.estimate(hdg.solve(problem, hdg.Primal(1))).bound)
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-6)
