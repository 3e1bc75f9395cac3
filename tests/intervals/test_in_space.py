"""Where the scheme reproduces u, round-off is all that is left. Nothing here has any slack."""

from itertools import product

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from in_space import CHOICES, TURNS, in_space_case
from ranks import raises_everywhere
from support import COMM, SCHEMES, create_mesh, distorted_box, distorted_mesh, integrate, side_tags

import dolfinx_hdg_apost as hdg

PLAIN = {name: options[0] for name, options in CHOICES.items()} | {"distorted": True}


def check_bounds(estimate, error):
    for sharp in (False, True):
        found = estimate(sharp=sharp)
        assert found.proven and (found.lower_bound or 0) <= error <= found.bound


def check(case, *, points=False):
    solution = case.solve()
    if (error := case.error(solution)) is not None:
        check_bounds(lambda sharp: hdg.estimate(solution, sharp=sharp), error)
    for goal, value, _ in case.outputs()[: None if points else -1]:
        for sharp in (False, True):
            found = hdg.enclose(solution, goal, sharp=sharp)
            assert found.proven and value in found, (case.draw, goal, sharp)


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["primal", "mixed_uniform"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_flux_of_a_slope_is_held_narrowly(scheme, degree):
    msh = mesh.create_unit_square(COMM, 4, 4)
    problem = hdg.Problem(msh, facet_tags=side_tags(msh), dirichlet={1: 0.0, 2: 1.0})
    solution = hdg.solve(problem, SCHEMES[scheme](degree))
    found = hdg.enclose(solution, hdg.BoundaryFlux(2))
    assert 1 in found and found.half_width < 2e-13


MARKS = [pytest.mark.parallel] * 2 + [()] * 4 + [pytest.mark.long] * 30


@pytest.mark.parametrize("seed", [pytest.param(s, marks=marks) for s, marks in enumerate(MARKS)])
def test_random_problem(seed):
    # Each degree and each kind of coefficient is compiled anew, so the quick ones keep to few.
    fixed = {"varying": False, "dim": 2, "order": 2 + seed % 2} if seed < 6 else {}
    check(in_space_case(seed, **fixed), points=seed % 6 == 0 and seed > 0)


def test_mean_on_a_held_face_carries_the_round_off_of_a_large_correction():
    case = in_space_case(12006)
    goal, value, _ = case.outputs()[4]
    assert value in hdg.enclose(case.solve(), goal, sharp=True)


def test_smooth_coefficient_far_from_the_origin_has_a_limit_at_a_vertex():
    case = in_space_case(12349)
    goal, value, _ = case.outputs()[-1]
    found = hdg.enclose(case.solve(), goal)
    assert found.proven and value in found


@pytest.mark.parametrize("profile", ["along", "across"])
@pytest.mark.parametrize("boundary", ["D", "DN"])
@pytest.mark.parametrize("hardship", [{"thickness": 2**-16}, {"anisotropy": 2**20}], ids=str)
def test_cells_or_materials_that_do_not_follow_the_axes(hardship, boundary, profile):
    drawn = {"turned": True, "order": 2, "boundary": boundary, "profile": profile}
    check(in_space_case(1, **PLAIN | drawn | hardship))


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [175, 295])
def test_bound_that_equals_the_error_but_for_round_off(seed):
    case = in_space_case(seed, varying=False)
    u = case.function(2, noise=1e-3)
    check_bounds(lambda sharp: hdg.certify(case.problem, u, sharp=sharp), case.error(u))


@pytest.mark.parallel
def test_floating_body_whose_loads_lie_on_a_good_conductor():
    """The round-off in their sum is taken off the source in the poor one too."""
    check(in_space_case(517, varying=False))


@pytest.mark.parametrize("seed", range(2))
def test_default_adaptive_run(seed):
    case = in_space_case(seed, **PLAIN | {"boundary": "DN", "offset": 300 * seed})
    for goal, value, _ in case.outputs()[1::3]:
        assert value in hdg.adapt(case.problem, goal=goal, tol=1e-8, progress=False).enclosure


@pytest.mark.parallel
def test_thin_slanted_needle_keeps_its_volume():
    points, cells = distorted_box(3, 2)
    edges = np.array([[1, 2, 2], [2, 1, -2], [2, -2, 1]]) * [[1], [2.0**-12], [2.0**-12]]
    msh = create_mesh(np.round(points * 2**30) / 2**30 @ edges, cells)
    solution = hdg.solve(hdg.Problem(msh, dirichlet=300.0), hdg.Primal(1))
    assert 300 * 27 * 2.0**-24 in hdg.enclose(solution, hdg.Integral())


@pytest.mark.parallel
def test_polynomial_whose_terms_cancel_in_part():
    """Its first sum loses 31 ε, and the difference keeps that error."""
    msh, level = mesh.create_unit_square(COMM, 1, 1), 0.5078125 + 31 * 2.0**-52
    large = 64 + ufl.SpatialCoordinate(msh)[0] / 2**60
    solution = hdg.solve(hdg.Problem(msh, dirichlet=1.0), hdg.Primal(1))
    assert level in hdg.enclose(solution, hdg.Integral((level + large) - large))


def slanted_box(dim, n, thickness):
    """Return the mesh of a thin box that does not follow the axes, and its edges as rows."""
    points, cells = distorted_box(dim, n)
    edges = np.transpose(TURNS[dim][1]) * np.c_[[1] + [thickness] * (dim - 1)]
    return create_mesh(np.round(points * 64) / 64 @ edges, cells), edges


@pytest.mark.parallel
@pytest.mark.parametrize("thickness", [2.0**-10, 2.0**-20])
@pytest.mark.parametrize("dim", [2, 3])
def test_point_on_a_facet_of_a_thin_cell_stays_in_its_place(dim, thickness):
    msh, edges = slanted_box(dim, 2, thickness)
    solution = hdg.solve(hdg.Problem(msh, dirichlet=lambda x: x[0]), hdg.Primal(1))
    for along in np.arange(3, 256, 19) / 256:
        point = [along, 0, 5 / 16][:dim] @ edges
        found = hdg.enclose(solution, hdg.PointValue(point))
        assert found.proven and point[0] in found


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_point_on_a_thin_facet_across_which_a_function_varies(dim):
    msh, edges = slanted_box(dim, 2, 2.0**-20)
    g, across = fem.Function(fem.functionspace(msh, ("P", 1))), edges[-1] * 2.0**40
    g.interpolate(lambda x: across @ x[:dim])
    solution = hdg.solve(hdg.Problem(msh, dirichlet=g), hdg.Primal(1))
    for share, end in product(np.arange(3, 256, 38) / 256 + 2.0**-25, (0, 1)):
        point = ([end, share] if dim == 2 else [5 / 16, end, share]) @ edges
        found = hdg.enclose(solution, hdg.PointValue(point))
        assert found.proven and share * (across @ edges[-1]) in found and found.half_width < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize("thickness", [2.0**-10, 2.0**-15])
def test_point_under_a_tilted_anisotropy(thickness):
    """The determinant of the matrix cancels, and it sets the strength of the singularity."""
    (msh, edges), turn = slanted_box(2, 4, thickness), np.array(TURNS[2][1])
    a = turn * [thickness**-2 + 1, 1] @ turn.T
    solution = hdg.solve(hdg.Problem(msh, coefficient=a, dirichlet=1.0), hdg.Primal(1))
    found = hdg.enclose(solution, hdg.PointValue([0.5, 0.5] @ edges))
    assert found.proven and 1 in found and found.half_width < 1e-9


@pytest.mark.parallel
def test_matrix_that_is_singular_but_for_round_off_is_refused():
    """Its determinant is 1, and its factors in floats give it as 5e12."""
    a = np.array([[308061521170129, 190392490709135], [190392490709135, 117669030460994]], float)
    problem = hdg.Problem(mesh.create_unit_square(COMM, 2, 2), coefficient=a, source=1.0)
    with raises_everywhere(ValueError, "close to a singular matrix"):
        hdg.solve(problem, hdg.Primal(1))


@pytest.mark.parallel
@pytest.mark.parametrize("level", [1.1, 1.9, 1000.1])
def test_large_penalty_magnifies_the_round_off_in_the_jump(level):
    alpha = fem.Constant(msh := distorted_mesh(2, 2), 1e8)
    problem = hdg.Problem(msh, dirichlet=lambda x: level + x[0] / 3000)
    solution = hdg.solve(problem, hdg.Primal(1, stabilization=alpha))
    u, trace = solution.u.copy(), solution.trace.copy()
    for function in (u, trace):
        function.x.array[:] -= level  # That is exact, and leaves digits for the jump.
    square = alpha * (u - trace) ** 2
    form = square * ufl.ds(msh) + (square("+") + square("-")) * ufl.dS(msh)
    jump = integrate(form, entity_maps=[solution.entity_map]) ** 0.5
    assert jump <= hdg.estimate(solution, sharp=True).hdg_bound < 30 * jump


@pytest.mark.long
@pytest.mark.parametrize(("dim", "order"), [(2, 7), (2, 12), (3, 5)])
def test_high_degree(dim, order):
    drawn = {"dim": dim, "order": order, "excess": 3 - order, "profile": "full", "boundary": "DN"}
    check(in_space_case(0, **PLAIN | drawn))
