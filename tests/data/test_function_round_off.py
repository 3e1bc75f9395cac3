"""Data that magnify the round-off of a Function: derivatives, Piola maps and its small values."""

from decimal import localcontext

import basix.ufl
import numpy as np
import pytest
import rational
import ufl
from dolfinx import fem, mesh
from foreign import VARIANTS, create_function
from ranks import raises_everywhere
from rational import decimals
from support import COMM, distorted_mesh, integrate, side_tags
from ufl import div, dot, grad

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._simplex import Cells, functions, reference
from dolfinx_hdg_apost.data import round_off
from dolfinx_hdg_apost.data._ranges import _terminals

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


def mixed(msh, value, *parts):
    """Return a Function of a mixed element, whose dofs all have one value."""
    elements = [basix.ufl.element(family, msh.basix_cell(), degree) for family, degree in parts]
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(elements)))
    w.x.array[:] = value
    return w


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
    "Mixed slope": lambda msh: mixed(msh, LARGE, ("P", 2), ("P", 1))[0].dx(0),
    "Mixed with RT": lambda msh: mixed(msh, LARGE, ("DG", 1), ("RT", 1))[0] - LARGE,
}


def parabola(msh, zero, datum):
    """Add `zero` to one datum of u = x (1 − x), which the scheme reproduces."""
    data = {
        "source": {"source": 2 + zero},
        "coefficient": {"coefficient": 1 + zero},
        "neumann": {"neumann": {2: zero - 1}},
        "robin": {"neumann": {}, "robin": {2: (1.0, zero - 1)}},
    }[datum]
    given = {"source": 2.0, "dirichlet": {1: 0.0}, "neumann": {2: -1.0}} | data
    return hdg.Problem(msh, facet_tags=side_tags(msh), **given)


def check_parabola(problem, a=1):
    solution = hdg.solve(problem, hdg.Primal(2))
    x = ufl.SpatialCoordinate(problem.mesh)[0]
    gap = grad(solution.u - x * (1 - x))
    estimate = hdg.estimate(solution, sharp=True)
    assert estimate.proven
    assert estimate.lower_bound <= integrate(a * dot(gap, gap) * ufl.dx) ** 0.5 <= estimate.bound
    mean = hdg.enclose(solution, hdg.Integral())
    assert mean.lower <= 1 / 6 <= mean.upper


@pytest.mark.parametrize("datum", ["source", "coefficient", "neumann"])
@pytest.mark.parametrize("kind", ZEROS)
def test_bound_covers_the_round_off_of_a_large_function(kind, datum):
    msh = mesh.create_unit_square(COMM, 8, 8)
    check_parabola(parabola(msh, ZEROS[kind](msh), datum))


@pytest.mark.parametrize("kind", ["P1 slope", "P2 Laplacian"])
def test_bound_covers_it_in_3d(kind):
    msh = mesh.create_unit_cube(COMM, 2, 2, 2)
    check_parabola(parabola(msh, ZEROS[kind](msh), "source"))


@pytest.mark.parametrize("datum", ["source", "coefficient", "neumann"])
@pytest.mark.parametrize("kind", ["P2 slope", "RT component"])
def test_bound_covers_it_after_refinement(kind, datum):
    msh = mesh.create_unit_square(COMM, 4, 4)
    check_parabola(parabola(msh, ZEROS[kind](msh), datum).refine().refine())


@pytest.mark.parametrize("datum", ["neumann", "robin"])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_function_that_is_large_only_off_the_boundary(dim, degree, datum):
    msh = mesh.create_unit_square(COMM, 8, 8) if dim == 2 else mesh.create_unit_cube(COMM, 2, 2, 2)
    zero = function(msh, lambda x: LARGE * (1 - x[0]) * (1 + 3 * x[1]), "P", degree)
    check_parabola(parabola(msh, zero, datum))


def test_large_load_on_a_good_conductor_hides_no_round_off_elsewhere():
    msh = mesh.create_unit_square(COMM, 8, 8)
    a = function(msh, lambda x: np.where(x[1] > 0.5, LARGE, 1), "DG", 0)
    zero = function(msh, lambda x: LARGE * (1 - x[0]) * (1 + 3 * x[1]), "P", 1)
    data = {"coefficient": a, "source": 2 * a, "dirichlet": {1: 0.0}, "neumann": {2: zero - a}}
    check_parabola(hdg.Problem(msh, facet_tags=side_tags(msh), **data), a)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_robin_coefficient_may_vanish_on_facets_but_not_be_negative(degree):
    msh = mesh.create_unit_square(COMM, 5, 5)
    c = fem.Function(fem.functionspace(msh, ("P", degree)))
    c.interpolate(lambda x: x[1] * (1 + x[0]) * (x[1] > 1e-9))
    data = {"source": 2.0, "facet_tags": side_tags(msh), "dirichlet": {1: 0.0}}
    problem = hdg.Problem(msh, robin={2: (3 * c, -1.0), 3: (c, 0.0)}, **data)
    check_parabola(problem)
    check_parabola(problem.refine())
    with raises_everywhere(ValueError, "never negative"):
        hdg.Problem(msh, robin={3: (c - 1e-13, 0.0)}, **data)


def test_cell_keeps_the_round_off_of_its_ancestors():
    msh = mesh.create_unit_square(COMM, 1, 1)
    zero = function(msh, lambda x: LARGE * (1 - x[0]) ** 2, "P", 2)
    problem = parabola(msh, zero, "neumann")
    for _ in range(11):
        touching = mesh.locate_entities_boundary(problem.mesh, 0, lambda x: x[0] > 1 - 1e-9)
        problem.mesh.topology.create_connectivity(0, 2)
        cells = mesh.compute_incident_entities(problem.mesh.topology, touching, 0, 2)
        problem = problem.refine(cells[cells < problem.mesh.topology.index_map(2).size_local])
    check_parabola(problem)


@pytest.mark.parametrize("place", [(5, 9), (18, 22), (29, 3)])
def test_functions_that_cancel_in_a_few_cells(place):
    msh = mesh.create_unit_square(COMM, 32, 32)

    def hat(x):
        i, j = 32 * x[0] - place[0], 32 * x[1] - place[1]
        return 2.0**40 * np.maximum(1 - np.max(np.abs([i, j, i - j]), axis=0), 0)

    zero = function(msh, hat, "P", 1) - function(msh, hat, "P", 2)
    check_parabola(parabola(msh, zero, "source"))


def test_label_in_a_mixed_function_stays_exact():
    msh = mesh.create_unit_square(COMM, 4, 4)
    label = mixed(msh, 3, ("DG", 0), ("P", 1))[0]
    problem = parabola(msh, ufl.conditional(ufl.eq(label, 3), 0, 1), "source").refine()
    assert hdg.estimate(hdg.solve(problem, hdg.Primal(2))).bound < 1e-11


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


def read(w):
    """Return a Function's modes, their `round_off`, and its cells."""
    cells = Cells(w.function_space.mesh)
    modes = functions.to_modes(w, cells.order)
    return modes, round_off(w, modes, cells.dim), cells


@pytest.mark.parametrize("variant", ["gll_warped", "equispaced"])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (2, 8), (3, 2), (3, 4)])
def test_rough_function_is_read_within_its_round_off(dim, degree, variant):
    w = create_function(distorted_mesh(dim, 4 - dim), "DG", degree, getattr(VARIANTS, variant))
    w.x.array[:] = np.random.default_rng(degree).uniform(-1, 1, len(w.x.array))
    (modes, errors, cells), space = read(w), w.function_space
    points = np.vstack(
        [
            np.eye(dim + 1),
            np.random.default_rng(0).multinomial(64, [1 / (dim + 1)] * (dim + 1), 9) / 64,
        ]
    )
    for cell in range(min(cells.count, 2)):
        unsorted = decimals(points @ np.eye(dim + 1)[cells.order[cell]])
        table = rational.lagrange(space.element.basix_element.points, degree, unsorted)[0]
        with localcontext(rational.DIGITS):
            exact = table @ decimals(w.x.array[space.dofmap.list[cell]])
            gaps = decimals(reference.evaluate(modes[cell], points)) - exact
        assert np.abs(gaps).max() <= errors[cell] < 1e-11


@pytest.mark.parametrize("degree", [3, 8])
def test_constant_in_bernsteins_basis_is_read_within_its_round_off(degree):
    """FFCx takes the smallest values of that basis for zero."""
    w = function(distorted_mesh(2, 2), 1, "P", degree, VARIANTS.bernstein)
    modes, errors, _ = read(w)
    assert (np.abs(reference.to_nodes(modes, 2) - 1).max(axis=1) <= errors).all()


def test_constant_in_bernsteins_basis_has_no_error():
    w = function(distorted_mesh(2, 1), 1, "P", 8, VARIANTS.bernstein)
    found = hdg.certify(hdg.Problem(w.function_space.mesh, dirichlet=1.0), w, sharp=True)
    assert found.proven and found.lower_bound == 0


@pytest.mark.parametrize(("dim", "degree"), [(1, 40), (2, 3), (2, 12), (2, 25), (3, 2), (3, 10)])
def test_range_of_a_polynomial_has_its_centre_and_slope_within_their_noise(dim, degree):
    slopes = np.random.default_rng(degree).uniform(-1, 1, (20, dim + 1))
    size = reference.height(dim, degree) * np.linalg.norm(slopes, axis=1)
    found = _terminals.polynomial(0 * size, slopes @ reference.nodes(dim, degree).T, size, dim)
    gaps = np.abs(found.centre + found.linear - slopes.T).max(axis=0)
    assert (gaps <= found.errors[0] * degree).all()
