"""A first mesh with needles gives way to a graded one of the very same model."""

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ranks import groups, raises_everywhere
from round_models import meshed
from support import COMM, integrate

import dolfinx_hdg_apost as hdg


def wire(comm=COMM, shift=3.0):
    """Return a wire of radius 0.02 off the centre of a pipe of radius 10, and its capacitance."""

    def build(occ):
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        occ.cut([(2, occ.addDisk(0, 0, 0, 10, 10))], [(2, occ.addDisk(shift, 0, 0, 0.02, 0.02))])
        return lambda x, _: 1 + (np.linalg.norm(x) > 9)

    shapes = {1: hdg.Circle(), 2: hdg.Circle()}
    problem = hdg.Problem(
        **meshed(build, 2, (0, 3), comm=comm), dirichlet={1: 1, 2: 0}, shapes=shapes
    )
    return problem, 2 * np.pi / np.arccosh((100 + 0.02**2 - shift**2) / 0.4)


def wall(dim):
    """Return two layers, 0 < x < 4 < 10, with a speck at their interface. The ends are 1 and 2."""

    def build(occ):
        def block(corner, sides):
            given = [*corner[:dim], 0][:3] + sides[:dim]
            return dim, (occ.addRectangle if dim == 2 else occ.addBox)(*given)

        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        layers = [block([0, 0, 0], [4, 10, 10]), block([4, 0, 0], [6, 10, 10])]
        occ.fragment(layers, [block([4, 3, 3], [0.03] * 3)])
        return lambda x, _: 1 if x[0] < 1e-9 else 2 if x[0] > 10 - 1e-9 else 3 * (x[1] == 0)

    return meshed(build, dim, (0, 5))


def measures(problem):
    msh = problem.mesh
    dx = ufl.Measure("dx", msh, subdomain_data=problem.cell_tags)
    ds = ufl.Measure("ds", msh, subdomain_data=problem.facet_tags)
    x = ufl.SpatialCoordinate(msh)
    return [integrate((1 + x[0] + x[1]) * d(tag)) for d in (dx, ds) for tag in (1, 2, 3)]


def count(problem):
    return problem.mesh.topology.index_map(problem.mesh.topology.dim).size_global


def first_cells(problem, **options):
    return hdg.adapt(problem, tol=1e-3, max_steps=1, progress=False, **options).history[0].cells


@pytest.mark.parallel
def test_thin_wire_takes_few_unknowns():
    problem, value = wire()
    result = hdg.adapt(problem, goal=hdg.BoundaryFlux(1), rtol=1e-6, max_dofs=30_000)
    assert result.converged and value in result.enclosure


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_tags_and_markers_name_the_same_places(dim):
    def far_end(x):
        return np.isclose(x[0], 10)

    problem = hdg.Problem(
        **wall(dim), coefficient={1: 2, hdg.REST: 3}, dirichlet={1: 0}, robin={far_end: (1, 5)}
    )
    goals = {"flux": hdg.BoundaryFlux(1), "mean": hdg.Mean(cells=2)}
    result = hdg.adapt(problem, goal=goals, tol=1e-6)
    assert result.converged and result.history[-1].cells != count(problem)
    assert len(result.history) == 1 and -(10 ** (dim - 1)) in result.enclosures["flux"]
    assert result.enclosures["mean"].value == pytest.approx(2 + 0.015 / 3, 1e-9)
    assert measures(result.solution.problem) == pytest.approx(measures(problem), 1e-12)


def test_interface_of_a_callable_stays_on_facets():
    model = wall(2) | {"cell_tags": None}
    problem = hdg.Problem(
        **model, coefficient=lambda x: np.where(x[0] < 4, 2.0, 3.0), dirichlet={1: 0, 2: 4}
    )
    result = hdg.adapt(problem, goal=hdg.BoundaryFlux(2), tol=1e-9, max_steps=1)
    assert result.converged and 10 in result.enclosure


def test_mesh_stays_for_a_function_a_scheme_or_a_stretched_grid():
    model = wall(2)
    plain = hdg.Problem(**model, source=1.0)
    f = fem.Function(fem.functionspace(model["mesh"], ("DG", 0)))
    f.x.array[:] = 1
    grid = hdg.Problem(mesh.create_rectangle(COMM, [[0, 0], [100, 1]], [2, 2]), source=1.0)
    assert first_cells(plain) != count(plain) and first_cells(grid) == count(grid)
    assert first_cells(plain.replace(source=f)) == count(plain)
    assert first_cells(plain, goal=hdg.Integral(f)) == count(plain)
    assert first_cells(plain, scheme=hdg.Primal(1)) == count(plain)


def run(comm, steps, folder=None, **changes):
    options = {"goal": hdg.BoundaryFlux(1), "tol": 1e-12, "max_steps": steps}
    result = hdg.adapt(wire(comm, **changes)[0], **options, checkpoint=folder)
    return np.array([(step.cells, step.value) for step in result.history])


@pytest.mark.parallel
def test_checkpoint_keeps_the_graded_mesh(shared_path, monkeypatch):
    whole = run(COMM, 2)
    assert whole[0, 0] != count(wire()[0])
    with groups(1) as comm:
        if COMM.rank == 0:
            run(comm, 1, shared_path)
        COMM.barrier()
    monkeypatch.setattr("dolfinx_hdg_apost.problem._grading._survey.find_spec", lambda _: None)
    assert run(COMM, 2, shared_path) == pytest.approx(whole, 1e-6)
    with raises_everywhere(hdg.CheckpointError, "another mesh"):
        run(COMM, 2, shared_path, shift=3.001)


@pytest.mark.parallel
def test_run_goes_on_if_gmsh_fails(monkeypatch):
    monkeypatch.setattr("sys.executable", "false")
    problem = hdg.Problem(**wall(2), source=1.0)
    assert first_cells(problem) == count(problem)


def speckled_polygon():
    """Return a polygon in the unit circle, with a small meshed polygon that has no tag."""

    def build(occ):
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        occ.fragment([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.8, 0.1, 0, 1e-3, 1e-3))])
        return lambda x, _: 1

    return meshed(build, 2, (0, 0.7))


def speck(x):
    return np.hypot(x[0] - 0.8, x[1] - 0.1) < 1e-3


@pytest.mark.parallel
def test_later_markers_are_read_on_the_given_mesh():
    model = speckled_polygon()
    problem = hdg.Problem(**model, source=1.0, robin={hdg.REST: (1, 0)}, shapes={})
    solution = hdg.adapt(problem, goal=hdg.Mean(), rtol=1e-4).solution
    on_given, area = hdg.solve(problem, hdg.Primal(3)), integrate(1 * ufl.dx(model["mesh"]))
    assert first_cells(problem) != count(problem)
    for least in (0.99, 1 - 1e-9):
        rim = hdg.BoundaryFlux(lambda x, least=least: np.hypot(x[0], x[1]) > least)
        assert hdg.enclose(solution, rim).value == pytest.approx(-area, 1e-11)
    for marker in (speck, lambda x: x[0] < 0.123):
        goal = hdg.Integral({marker: 1.0})
        found, known = hdg.enclose(solution, goal), hdg.enclose(on_given, goal)
        assert found.proven and abs(found.value - known.value) < found.half_width + known.half_width


@pytest.mark.parallel
def test_later_marker_of_cells_that_are_gone_is_refused():
    problem = hdg.Problem(speckled_polygon()["mesh"], source=1.0, shapes={})
    solution = hdg.adapt(problem, goal=hdg.Mean(), rtol=1e-4).solution
    with raises_everywhere(ValueError, "follows cells of your mesh that are gone"):
        hdg.enclose(solution, hdg.Mean(cells=speck))


def test_marker_that_cuts_bent_cells_keeps_its_region():
    problem, _ = wire()
    heated = problem.replace(source={lambda x: x[0] + 0.3 * x[1] < 9: 1.0, hdg.REST: 0.0})
    angle = 2 * np.arccos(0.9 / np.hypot(1, 0.3))
    area = np.pi * (100 - 0.02**2) - 50 * (angle - np.sin(angle))
    result = hdg.adapt(heated.replace(dirichlet=0), goal=hdg.BoundaryFlux((1, 2)), rtol=1e-4)
    assert -area in result.enclosure
    assert first_cells(heated) == count(problem) != first_cells(problem)
