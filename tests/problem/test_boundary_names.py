"""Boundary that nothing names, the key REST, and the problem as it prints."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from marked import at
from ranks import raises_everywhere
from round_models import layers
from support import COMM, side_tags

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel


def heater(x):
    return np.isclose(x[1], 0)


def air(x):
    return np.isclose(x[1], 0.05)


def bar(**data):
    msh = mesh.create_rectangle(COMM, [(0, 0), (0.01, 0.05)], (2, 8))
    return hdg.Problem(msh, coefficient=170, **data)


def answer(problem, goal):
    return hdg.enclose(hdg.solve(problem, hdg.Primal(2)), goal)


COOLED = {"neumann": {heater: 3e4}, "robin": {air: (600, 600 * 20)}}


@pytest.mark.parametrize("data", [COOLED, {"neumann": {heater: 1}}, {"robin": {air: (1, 1)}}])
def test_unnamed_boundary_beside_a_natural_condition_is_refused(data):
    for make in (lambda: bar(**data), lambda: bar(source=1).refine().replace(**data)):
        with raises_everywhere(ValueError, r"dirichlet=\{\} if .* insulated, or dirichlet=0 if"):
            make()


@pytest.mark.parametrize("way", [{"dirichlet": {}}, {"neumann": {heater: 3e4, hdg.REST: 0}}])
def test_both_ways_to_insulate_it(way):
    assert 20 + 3e4 * (1 / 600 + 0.05 / 170) in answer(bar(**COOLED | way), hdg.Mean(facets=heater))


def test_both_ways_to_hold_it():
    held = [answer(bar(**COOLED, dirichlet=g), hdg.Mean()).value for g in (0, {hdg.REST: 0})]
    assert held[0] == held[1] < 1


def test_axis_needs_no_name():
    problem = bar(source=1, robin={(heater, air, at(0, 0.01)): (1, 0)}, axisymmetric=True)
    rest = problem.replace(robin={hdg.REST: (1, 0)}).refine()
    assert -np.pi * 0.01**2 * 0.05 in answer(rest, hdg.BoundaryFlux(hdg.REST))


def test_rest_of_a_goal_is_what_no_condition_names():
    problem = bar(dirichlet={heater: 0, air: 1})
    found = answer(problem, hdg.Mean(facets=hdg.REST))
    assert 0.5 in found and 0 in answer(problem, hdg.BoundaryFlux(hdg.REST))
    with raises_everywhere(ValueError, "goal names the cells REST"):
        answer(problem, hdg.Mean(cells=hdg.REST))


def test_rest_is_one_key():
    with raises_everywhere(ValueError, "dirichlet and robin both have the key REST"):
        bar(dirichlet={hdg.REST: 0}, robin={hdg.REST: (1, 0)})
    with raises_everywhere(TypeError, "or REST"):
        bar(dirichlet={(air, hdg.REST): 0})


def test_rest_beside_forms_is_what_their_terms_leave():
    msh = mesh.create_unit_square(COMM, 2, 2)
    space = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ds = ufl.Measure("ds", msh, subdomain_data=side_tags(msh))
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = hdg.Problem.from_forms(a, 3 * v * ds(2), dirichlet={hdg.REST: 0})
    assert 3 in answer(problem, hdg.BoundaryFlux(2))


def words(problem):
    """Only the last rank prints, as in a script that tests its rank."""
    text = COMM.bcast(str(problem) if COMM.rank == COMM.size - 1 else "", COMM.size - 1)
    return [" ".join(line.split()) for line in text.splitlines() if line]


def test_print_shows_each_part_with_its_measure_and_data():
    def spot(x):
        return np.hypot(x[0] - 0.005, x[1] - 0.02) < 0.002

    problem = bar(**COOLED, dirichlet={})
    power = fem.Constant(problem.mesh, 1.0)
    problem = problem.replace(source={spot: power}).refine()
    power.value = 293.15
    assert words(problem) == [
        "Problem on 128 triangles",
        "argument where measure datum",
        "coefficient everywhere 0.0005 170",
        "source spot 1.257e-05 Constant 293.15",
        "source elsewhere 0.0004874 0",
        "neumann heater 0.01 30000",
        "robin air 0.01 c = 600, g = 12000",
        "insulated elsewhere 0.1",
        "The domain is the mesh as it is.",
    ]


def test_print_shows_exact_shapes_and_their_true_measures():
    model = layers("disc", [1, 2], 0.6)
    lines = words(hdg.Problem(**model, shapes={1: hdg.Circle(), 2: hdg.Circle()}))
    assert {"coefficient everywhere 9.425 1", "dirichlet everywhere 18.85 0"} <= {*lines}
    assert "shapes[2] is exact: Circle(center=(0, 0), radius=2)" in lines
