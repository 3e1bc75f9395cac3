"""Where the scheme reproduces u, round-off is all that is left. Nothing here has any slack."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from in_space import CHOICES, in_space_case
from support import COMM, SCHEMES, create_mesh, distorted_box, side_tags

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


@pytest.mark.long
@pytest.mark.parametrize(("dim", "order"), [(2, 7), (2, 12), (3, 5)])
def test_high_degree(dim, order):
    drawn = {"dim": dim, "order": order, "excess": 3 - order, "profile": "full", "boundary": "DN"}
    check(in_space_case(0, **PLAIN | drawn))
