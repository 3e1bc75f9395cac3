"""Data stay the user's own through refinement, and stay in their place under `shapes`."""

import numpy as np
import pytest
from dolfinx import fem
from marked import at
from ranks import raises_everywhere
from round_models import layers, meshed
from support import create_mesh, distorted_mesh

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel
LEFT, ROUND = at(0, 0), {1: hdg.Circle()}


def function(msh, degree, values, family="Lagrange"):
    result = fem.Function(fem.functionspace(msh, (family if degree else "DG", degree)))
    result.interpolate(values)
    return result


def answer(problem, goal):
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(3)), goal)
    assert found.proven
    return found


@pytest.mark.parametrize("kind", ["Constant in a bc", "Function in a bc", "Function"])
def test_refined_problem_reads_present_values(kind, ghost_mode):
    msh = distorted_mesh(2, 3, ghost_mode=ghost_mode)
    level, g = fem.Constant(msh, 2.0), function(msh, 2, lambda x: 2 + 0 * x[0])
    space = g.function_space
    dofs = fem.locate_dofs_geometrical(space, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499)
    given = {
        "Constant in a bc": [fem.dirichletbc(level, dofs, space)],
        "Function in a bc": [fem.dirichletbc(g, dofs)],
        "Function": g,
    }[kind]
    first = hdg.Problem(msh, source=0, dirichlet=given)
    last = hdg.adapt(first.refine(), goal=hdg.Mean(), max_steps=2).solution
    level.value = 6.0
    g.interpolate(lambda x: 5.75 + x[0] * x[1])
    assert 2 in hdg.enclose(last, hdg.Mean())
    found = answer(last.problem, hdg.Mean())
    assert 6 in found and found.half_width < 1e-10


def test_function_is_read_anew_after_shapes_split_its_cells():
    angles = np.pi / 3 * np.arange(6)
    cells = [[0, 1, 2], [2, 3, 4], [4, 5, 0], [0, 2, 4]]
    msh = create_mesh(np.column_stack([np.cos(angles), np.sin(angles)]), cells)
    f = function(msh, 1, lambda x: 1 + 0 * x[0])
    problem = hdg.Problem(msh, source=f, shapes={hdg.REST: hdg.Circle()})
    f.x.array[:] = 3
    assert problem.mesh is not msh and -3 * np.pi in answer(problem, hdg.BoundaryFlux(hdg.REST))


def heater(x):
    return np.abs(x[:2]).max(axis=0) < 0.03


@pytest.fixture(scope="module")
def pipe():
    """A square heater around a thin pipe, with no cell tags. Its cells fold unless they bend."""

    def build(occ):
        squares = [[(2, occ.addRectangle(-a, -a, 0, 2 * a, 2 * a))] for a in (1, 0.03)]
        occ.cut(occ.fragment(*squares)[0], [(2, occ.addDisk(0, 0, 0, 0.02, 0.02))])
        return lambda x, is_flat: int(not is_flat)

    return meshed(build, 2, 0.5) | {"cell_tags": None, "dirichlet": {1: 0}}


AREA = 0.06**2 - np.pi * 0.02**2


def test_shapes_keep_the_interfaces_of_a_function(pipe):
    f = function(pipe["mesh"], 0, lambda x: 1.0 * heater(x))
    problem = hdg.Problem(**pipe, source=f, shapes=ROUND)
    for each in (problem, problem.refine()):
        found = answer(each, hdg.BoundaryFlux(1))
        assert -AREA in found and found.half_width < 1e-3 * AREA


def test_marker_of_a_goal_is_not_bent_with_the_mesh(pipe):
    problem = hdg.Problem(**pipe | {"dirichlet": {1: 1}}, shapes=ROUND)
    found = answer(problem, hdg.Integral({heater: 1}))
    assert AREA in found and found.half_width < 0.1 * AREA


@pytest.mark.parametrize("use", ["changed", "replace", "goal"])
def test_later_jump_across_a_bent_facet_is_refused(pipe, use):
    f = function(pipe["mesh"], 0, lambda x: 1 + 0 * x[0])
    problem = hdg.Problem(**pipe, source=f if use == "changed" else 1, shapes=ROUND)
    f.interpolate(lambda x: 1.0 + heater(x))
    with raises_everywhere(ValueError, "jumps near .* a facet that shapes has bent"):
        problem = problem.replace(coefficient=f if use == "replace" else 1)
        problem = problem.refine() if use == "changed" else problem
        hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.Integral(f if use == "goal" else 1))


@pytest.mark.parametrize("name", ["source", "dirichlet", "bc", "neumann"])
def test_function_that_varies_where_shapes_move_it_is_refused(name):
    model = layers("disc", [0.5], 0.3, solid=True)
    g = function(model["mesh"], 2, lambda x: x[0] ** 2 + x[1] ** 2)
    dofs = fem.locate_dofs_topological(g.function_space, 1, model["facet_tags"].find(1))
    data = {"bc": {"dirichlet": [fem.dirichletbc(g, dofs)]}, "neumann": {"neumann": {1: g}}}
    with raises_everywhere(ValueError, "belong to the flat mesh, and not to the points of the sh"):
        hdg.solve(hdg.Problem(**model, **data.get(name, {name: g}), shapes=ROUND), hdg.Primal(1))


def test_constant_bc_and_earlier_solution_suit_a_shape():
    """With r = 1, u solves the problem again if it is the source."""
    model = layers("disc", [0.5], 0.3, solid=True)
    space = fem.functionspace(model["mesh"], ("Lagrange", 2))
    dofs = fem.locate_dofs_topological(space, 1, model["facet_tags"].find(1))
    problem = hdg.Problem(**model, dirichlet=[fem.dirichletbc(2.0, dofs, space)], shapes=ROUND)
    assert 2 in answer(problem, hdg.Mean())
    u = hdg.solve(problem.replace(source=4), hdg.Primal(3)).u
    found = answer(problem.replace(reaction=1, source=4 + u).refine(), hdg.Mean())
    assert found.value == pytest.approx(2.125, abs=1e-4)
