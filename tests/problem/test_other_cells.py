"""Intervals, quadrilaterals, hexahedra and prisms."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ranks import raises_everywhere
from support import COMM, integrate

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import compat

pytestmark = pytest.mark.parallel
KINDS = "interval", "quadrilateral", "hexahedron", "prism"


def grid(kind, n, shift=0.2):
    """The unit interval, square or cube, with its inner vertices moved."""
    if kind == "interval":
        msh = mesh.create_unit_interval(COMM, n)
    elif kind == "quadrilateral":
        msh = mesh.create_unit_square(COMM, n, n, mesh.CellType[kind])
    else:
        msh = mesh.create_unit_cube(COMM, n, n, n, mesh.CellType[kind])
    x = msh.geometry.x[:, : msh.topology.dim]
    waves = np.sin(
        977 * np.rint(n * x) @ np.sqrt(np.arange(2, 11).reshape(3, 3))[: x.shape[1], : x.shape[1]]
    )
    x += shift / n * waves * (np.abs(x - 0.5) < 0.499)
    return msh


def side(level):
    return lambda x: np.isclose(x[0], level)


def check(found, exact, width=1e-7):
    assert found.proven and exact in found and found.half_width < width, found


@pytest.mark.parametrize("kind", KINDS)
def test_outputs_of_a_wall(kind):
    """u = 1 + x − x², with a film at x = 1."""
    msh = grid(kind, 3)
    x, f = ufl.SpatialCoordinate(msh), fem.Function(fem.functionspace(msh, ("DG", 0)))
    f.x.array[:] = 2
    data = {"source": f, "dirichlet": {side(0): 1.0}, "robin": {side(1): (2.0, 1.0)}}
    goals = {"flux": hdg.BoundaryFlux(side(0)), "mean": hdg.Mean(), "moment": hdg.Integral(x[0])}
    goals |= {"point": hdg.PointValue((0.4, 0.5, 0.3)[: msh.topology.dim]), "energy": hdg.Energy()}
    goals |= {"skin": hdg.Mean(facets=side(1))}
    found = hdg.enclose(hdg.solve(hdg.Problem(msh, **data), hdg.Primal(4)), goals)
    for name, exact in zip(goals, (-1, 7 / 6, 7 / 12, 1.24, 1 / 3, 1), strict=True):
        check(found[name], exact, 1e-3)


def test_far_cells_keep_their_straight_sides():
    msh = grid("quadrilateral", 5)
    msh.geometry.x[:, :2] += [2e5, -3e5]
    problem = hdg.Problem(msh, source=1.0, reaction=1.0, dirichlet={})
    check(hdg.enclose(hdg.solve(problem, hdg.Primal(3)), hdg.Integral()), 1, 1e-12)


@pytest.mark.long(but=3)
@pytest.mark.parametrize(
    ("kind", "degree", "n"),
    [
        ("quadrilateral", 1, 8),
        ("interval", 2, 8),
        ("hexahedron", 1, 4),
        ("interval", 1, 8),
        ("quadrilateral", 2, 5),
        ("quadrilateral", 3, 4),
        ("hexahedron", 2, 2),
        ("prism", 1, 4),
    ],
)
def test_certify_is_sharp_on_distorted_cells(kind, degree, n):
    space = fem.functionspace(msh := grid(kind, n), ("Lagrange", degree))
    x, u, v = ufl.SpatialCoordinate(msh), ufl.TrialFunction(space), ufl.TestFunction(space)
    exact, dx = (
        np.prod([ufl.sin(np.pi * x[i]) for i in range(len(x))]),
        ufl.dx(degree=2 * degree + 6),
    )
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, len(x) * np.pi**2 * exact * v * dx
    dofs = fem.locate_dofs_geometrical(
        space, lambda y: (np.abs(y[: len(x)] - 0.5) > 0.4999).any(axis=0)
    )
    bcs, options = (
        [fem.dirichletbc(0.0, dofs, space)],
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12},
    )
    found = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="own_").solve()
    estimate = hdg.certify(hdg.Problem.from_forms(a, L, bcs), found)
    error = integrate(ufl.grad(found - exact) ** 2 * dx) ** 0.5
    assert estimate.proven and error <= estimate.bound <= 1.3 * error
    shares = estimate.indicators.x.array[: msh.topology.index_map(len(x)).size_local]
    assert estimate.indicators.function_space.mesh is msh
    assert COMM.allreduce(shares @ shares) == pytest.approx(estimate.bound**2)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_tags_and_forms(kind):
    """Two layers, with a sheet between them and a flux at the far end."""
    msh, dim = grid(kind, 2, 0), KINDS.index(kind) + 1
    cells = np.arange(len(compat.geometry_nodes(msh)), dtype=np.int32)
    msh.topology.create_connectivity(dim - 1, dim)
    layers = mesh.meshtags(
        msh,
        dim,
        cells,
        (1 + (mesh.compute_midpoints(msh, dim, cells)[:, 0] > 0.5)).astype(np.int32),
    )
    facets = np.sort(
        np.concatenate([mesh.locate_entities(msh, dim - 1, side(level)) for level in (0.5, 1)])
    )
    msh.topology.create_connectivity(dim - 1, dim)
    walls = mesh.meshtags(
        msh,
        dim - 1,
        facets,
        (2 * mesh.compute_midpoints(msh, dim - 1, facets)[:, 0]).round().astype(np.int32),
    )
    space = fem.functionspace(msh, ("Lagrange", 1))
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(subdomain_data=layers)
    a = sum(k * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx(k) for k in (1, 2))
    L = 3 * ufl.avg(v) * ufl.dS(1, subdomain_data=walls) + 4 * v * ufl.ds(2, subdomain_data=walls)
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(space, side(0)), space)]
    data = {"coefficient": {1: 1, 2: 2}, "dirichlet": {side(0): 1}, "neumann": {1: 3, 2: 4}}
    for problem in (
        hdg.Problem.from_forms(a, L, bcs),
        hdg.Problem(msh, cell_tags=layers, facet_tags=walls, **data),
    ):
        solution = hdg.solve(problem.refine(), hdg.Mixed(1))
        check(hdg.enclose(solution, hdg.Mean(facets=2)), 5.5)
        values, x = solution.interpolate(space).x.array, space.tabulate_dof_coordinates()[:, 0]
        assert values == pytest.approx(np.interp(x, [0, 0.5, 1], [1, 4.5, 5.5]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_function_and_its_gradient_are_read_anew(kind):
    w = fem.Function(fem.functionspace(msh := grid(kind, 2), ("Lagrange", 1)))
    problem = hdg.Problem(msh, source=w + ufl.grad(w)[0], dirichlet={side(0): 0})
    w.interpolate(lambda x: 3 * x[0])
    check(hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.BoundaryFlux(side(0))), -4.5, 1e-4)


def test_a_line_has_no_second_coordinate():
    msh = mesh.create_interval(COMM, 4, [0, 2e-3])
    data = {
        "source": lambda x: np.linalg.norm(x, axis=0),
        "coefficient": {lambda x: x[0] < 1e-3: 1, hdg.REST: 2},
    }
    solution = hdg.solve(hdg.Problem(msh, **data, dirichlet={side(0): 0}), hdg.Mixed(3))
    check(hdg.enclose(solution, hdg.BoundaryFlux(side(0))), -2e-6, 1e-10)
    assert integrate(solution.flux[0] * ufl.dx) / integrate(
        1 * ufl.dx(solution.problem.mesh)
    ) == pytest.approx(4e-6 / 3)


def test_a_line_of_radii_is_a_pipe():
    problem = hdg.Problem(
        mesh.create_interval(COMM, 3, [1, 2]), dirichlet={side(1): 1, side(2): 0}, axisymmetric=True
    )
    goals = {"flux": hdg.BoundaryFlux(side(1)), "middle": hdg.PointValue(1.5)}
    found = hdg.adapt(problem, goal=goals, tol=1e-7, progress=False).enclosures
    check(found["flux"], 2 * np.pi / np.log(2))
    check(found["middle"], np.log(2 / 1.5) / np.log(2))


@pytest.mark.parametrize(("start", "axisymmetric"), [(0, False), (0, True), (1, True)])
def test_a_line_gives_what_a_rectangle_gives_per_height(start, axisymmetric):
    ends, found = np.array([start, start + 1]) * 64, []
    data = {"source": lambda x: np.exp(x[0] / 64), "coefficient": lambda x: 99 + x[0] ** 2}
    data |= {"reaction": 3.0, "dirichlet": {}, "robin": {side(ends[1]): (200.0, 1.0)}}
    line = mesh.create_interval(COMM, 4, ends)
    for msh, height in ((line, 1), (mesh.create_rectangle(COMM, np.c_[ends, [0, 16]], [4, 1]), 16)):
        solution = hdg.solve(hdg.Problem(msh, **data, axisymmetric=axisymmetric), hdg.Primal(1))
        points = [hdg.PointValue([x, 0][: msh.topology.dim]) for x in (*ends, ends[0] + 25)]
        goals = [(goal, 1) for goal in (*points, hdg.Mean())] + [(hdg.Energy(), height)]
        found.append([(hdg.enclose(solution, goal), size) for goal, size in goals])
    for (one, _), (other, size) in zip(*found, strict=True):
        assert one.proven and one.value == pytest.approx(
            other.value / size, abs=one.half_width / 99
        )
        assert one.half_width == pytest.approx(other.half_width / size, 1e-2)


def test_curved_quadrilaterals():
    """The square under a map of degree 2 has the area 1 + 1/15."""
    points = basix.create_element(basix.ElementFamily.P, basix.CellType.quadrilateral, 2).points
    x = np.vstack([(points + corner) / 2 for corner in np.ndindex(2, 2)])
    x, nodes = np.unique(x, axis=0, return_inverse=True)
    x[:, 1] *= 1 + 0.4 * x[:, 0] * (1 - x[:, 0])
    domain, count = ufl.Mesh(basix.ufl.element("P", "quadrilateral", 2, shape=(2,))), COMM.rank == 0
    msh = mesh.create_mesh(COMM, nodes.reshape(4, 9)[: 4 * count], domain, x[: 25 * count])
    solution = hdg.solve(hdg.Problem(msh, dirichlet=lambda x: x[0]), hdg.Primal(4))
    check(hdg.enclose(solution, hdg.Energy()), 1 + 1 / 15, 1e-8)


def test_a_twisted_hexahedron_is_split_around_its_centre():
    msh = mesh.create_unit_cube(COMM, 2, 1, 1, mesh.CellType.hexahedron)
    x = msh.geometry.x
    turned = (x[:, 1] - 0.5 + 1j * (x[:, 2] - 0.5)) * np.exp(2.8j * x[:, 0])
    x[:, 1], x[:, 2] = turned.real, turned.imag
    problem = hdg.Problem(msh, dirichlet=lambda x: x[0], shapes={})
    assert problem.mesh.topology.index_map(3).size_global == 24
    check(hdg.enclose(hdg.solve(problem, hdg.Primal(3)), hdg.Energy()), (2 + np.cos(1.4)) / 3, 0.1)


def test_what_the_simplices_would_change_is_refused():
    msh = grid("quadrilateral", 3)
    with raises_everywhere(ValueError, "coefficient uses CellDiameter"):
        hdg.Problem(msh, coefficient=ufl.CellDiameter(msh))
    with raises_everywhere(ValueError, "source holds a Function with a Piola map"):
        hdg.Problem(msh, source=fem.Function(fem.functionspace(msh, ("RTCF", 1)))[0])
