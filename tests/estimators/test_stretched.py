"""Thin plates and strong anisotropy: the sharp bounds stay sharp, and the solver fast."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from support import COMM, SCHEMES, create_mesh, distorted_box, integrate

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.estimators import _slab
from dolfinx_hdg_apost.reconstruction import _subdomain
from dolfinx_hdg_apost.schemes import discretize

TIGHT = {"ksp_rtol": 1e-10}
THIN = 2e-4


def turned(dim, angle):
    matrix, (c, s) = np.eye(dim), (np.cos(angle), np.sin(angle))
    matrix[np.ix_([0, -1], [0, -1])] = [[c, -s], [s, c]]
    return matrix


def slab(dim, n, thickness, layers):
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    return create(COMM, [[0] * dim, [1] * (dim - 1) + [thickness]], [n] * (dim - 1) + [layers])


def planes(*levels, axis=-1, dim=2):
    return tuple(lambda x, c=c: np.abs(x[:dim][axis] - c) < 1e-12 for c in levels)


def cooled(msh, u, a, c):
    """Return the problem for u whose whole boundary is a Robin one."""
    flux = ufl.as_matrix(a.tolist()) * ufl.grad(u)
    robin = {lambda x: x[0] > -1: (c, ufl.dot(flux, ufl.FacetNormal(msh)) + c * u)}
    return hdg.Problem(msh, source=-ufl.div(flux), coefficient=a.tolist(), robin=robin)


def pinned(problem, scheme, u, a, c=0):
    """Return the lower and the sharp bound over the true error."""
    solution = hdg.solve(problem, scheme)
    root = ufl.as_matrix(np.linalg.inv(np.linalg.cholesky(a)).tolist())
    gap = root * (ufl.as_matrix(a.tolist()) * ufl.grad(u) - solution.flux)
    square = gap**2 * ufl.dx(degree=12) + c * (u - solution.trace) ** 2 * ufl.ds(
        problem.mesh, degree=12
    )
    form = fem.form(square, entity_maps=[solution.entity_map])
    error = COMM.allreduce(fem.assemble_scalar(form)) ** 0.5
    estimate = hdg.estimate(solution, sharp=True)
    assert estimate.proven
    return estimate.lower_bound / error, estimate.bound / error


@pytest.mark.long(but=5)
@pytest.mark.parametrize("scheme", ["primal", "mixed_uniform"])
@pytest.mark.parametrize(
    ("dim", "ratio", "angle"), [(2, 1e5, 0), (2, 1e-5, 0), (2, 1e5, 0.5), (3, 1e5, 0), (3, 1e-5, 0)]
)
@pytest.mark.parallel
def test_sharp_bounds_pin_the_error_with_strong_anisotropy(dim, ratio, angle, scheme):
    msh, turn = slab(dim, n := 16 if dim == 2 else 3, 1, n), turned(dim, angle)
    a = turn @ np.diag([ratio] + [1] * (dim - 1)) @ turn.T
    a, u = (a + a.T) / 2, np.prod([ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(msh)])
    source = -ufl.div(ufl.as_matrix(a.tolist()) * ufl.grad(u))
    problem = hdg.Problem(msh, source=source, coefficient=a.tolist())
    lower, upper = pinned(problem, SCHEMES[scheme](1), u, a)
    assert 0.75 <= lower <= 1 <= upper <= 1.25


@pytest.mark.long(but=4)
@pytest.mark.parametrize("scheme", ["primal_reduced", "mixed_single"])
@pytest.mark.parametrize("faces", ["held", "insulated"])
@pytest.mark.parametrize("dim", [2, 3])
def test_sharp_bounds_pin_the_error_on_a_thin_plate(dim, faces, scheme):
    *along, across = ufl.SpatialCoordinate(msh := slab(dim, 8 if dim == 2 else 4, THIN, 2))
    u, data = np.prod([ufl.sin(np.pi * x) for x in along]), {}
    if faces == "held":
        u *= ufl.sin(np.pi * across / THIN)
    else:
        data = {"neumann": {planes(0, THIN, dim=dim): 0.0}, "dirichlet": 0}
    problem = hdg.Problem(msh, source=-ufl.div(ufl.grad(u)), **data)
    lower, upper = pinned(problem, SCHEMES[scheme](1), u, np.eye(dim))
    assert 0.75 <= lower <= 1 <= upper <= 1.25


@pytest.mark.parametrize("scheme", ["primal_reduced", "mixed_single"])
@pytest.mark.parallel
def test_sharp_bounds_pin_the_error_on_a_coarse_plate_with_boundary_values(scheme):
    u = ufl.exp(sum(ufl.SpatialCoordinate(msh := slab(3, 2, THIN, 1))))
    problem = hdg.Problem(msh, source=-3 * u, dirichlet=u)
    lower, upper = pinned(problem, SCHEMES[scheme](1), u, np.eye(3))
    assert 0.75 <= lower <= 1 <= upper <= 1.25


@pytest.mark.parametrize("scheme", ["primal_reduced", "mixed_single"])
@pytest.mark.parametrize(("dim", "varying"), [(2, False), (2, True), (3, False)])
@pytest.mark.parallel
def test_sharp_bounds_pin_the_error_on_a_cooled_plate(dim, varying, scheme):
    *along, _ = ufl.SpatialCoordinate(msh := slab(dim, 8 if dim == 2 else 3, THIN, 1))
    u, level = np.prod([ufl.sin(np.pi * x) for x in along]), fem.Constant(msh, 0.0)
    c, a = level * (1 + along[0]) if varying else level, np.eye(dim)
    for level.value in (1e-2, 1, 1e4):
        lower, upper = pinned(cooled(msh, u, a, c), SCHEMES[scheme](1), u, a, c)
        assert 0.75 <= lower <= 1 <= upper <= 1.25


@pytest.mark.parametrize("scheme", ["primal", "mixed_uniform"])
@pytest.mark.parallel
def test_sharp_bounds_hold_where_c_varies_ninefold_on_a_facet(scheme):
    x = ufl.SpatialCoordinate(msh := slab(2, 2, THIN, 1))
    u, c, a = x[0] ** 3, 1e3 * (5 + 4 * ufl.cos(2 * np.pi * x[0])), np.eye(2)
    lower, upper = pinned(cooled(msh, u, a, c), SCHEMES[scheme](1), u, a, c)
    assert lower <= 1 <= upper <= 5


def test_the_degree_rises_where_no_slab_bounds_the_oscillation():
    x = ufl.SpatialCoordinate(msh := slab(2, 3, 1, 3))
    u, c, a = ufl.sin(3 * x[0] + 2 * x[1]), fem.Constant(msh, 1.0), np.diag([1e5, 1])
    lower, upper = pinned(cooled(msh, u, a, c), hdg.Primal(1), u, a, c)
    assert 0.6 <= lower <= 1 <= upper <= 1.5


@pytest.mark.parallel
def test_a_sharp_interval_on_a_cooled_plate_is_narrow():
    x = ufl.SpatialCoordinate(msh := slab(2, 8, THIN, 1))
    problem = cooled(msh, ufl.sin(np.pi * x[0]), np.eye(2), 100.0)
    found = hdg.enclose(hdg.solve(problem, hdg.Mixed(1)), hdg.Integral(ufl.exp(x[0])), sharp=True)
    value = THIN * np.pi * (np.e + 1) / (1 + np.pi**2)
    assert found.proven and found.lower <= value <= found.upper < found.lower + 1e-6 * value


@pytest.mark.parallel
def test_all_goals_share_the_factors(monkeypatch):
    solution = hdg.solve(hdg.Problem(slab(2, 8, THIN, 2), source=1.0), hdg.Primal(1))
    goals = {str(k): hdg.Integral(lambda x, k=k: x[0] ** k) for k in range(3)}
    alone = {name: hdg.enclose(solution, goal, sharp=True) for name, goal in goals.items()}
    made, assemble = [], _subdomain._assemble
    monkeypatch.setattr(_subdomain, "_assemble", lambda *a: made.append(1) or assemble(*a))
    for name, found in hdg.enclose(solution, goals, sharp=True).items():
        assert found.half_width == pytest.approx(alone[name].half_width, rel=1e-3, abs=0)
    assert len(made) == 2


@pytest.mark.parametrize("angle", [0, 0.7])
@pytest.mark.parametrize(("free", "width"), [((), 0.01), ((0,), 0.02), ((0, 0.01), 1)])
@pytest.mark.parallel
def test_the_slab_has_the_constant_of_the_lowest_eigenfunction(free, width, angle):
    points, cells = distorted_box(2, 4)
    msh = create_mesh(points * [1, 0.01] @ turned(2, angle).T, cells)
    faces = tuple(lambda x, c=c: np.abs(turned(2, angle)[:, 1] @ x[:2] - c) < 1e-12 for c in free)
    problem = hdg.Problem(msh, coefficient=4.0, neumann={faces: 0.0} if free else None, dirichlet=0)
    data = discretize(problem, hdg.Primal(1))
    least = 1 / (2 * np.pi * np.hypot(1, 0 if width == 1 else 1 / width))
    assert least * (1 - 1e-12) <= _slab._constant(data, np.ones(data.cells.count)) < 1.001 * least


def test_the_slab_has_no_constant_where_every_line_is_free_at_both_ends():
    sides = planes(0, 1, axis=0) + planes(0, THIN)
    problem = hdg.Problem(slab(2, 4, THIN, 1), robin={sides: (1.0, 0.0)}, dirichlet=0)
    data = discretize(problem, hdg.Primal(1))
    assert _slab._constant(data, np.ones(data.cells.count)) == np.inf


@pytest.mark.parametrize("free", [(), (0,)])
def test_a_source_that_no_flux_sees_is_bounded_across_the_plate(free):
    """Each cell's f is orthogonal to all degrees in use, so the bound is its oscillation alone."""
    msh = slab(2, 4, THIN, 1)
    element = basix.ufl.element("DG", "triangle", 4, basix.LagrangeVariant.legendre)
    f = fem.Function(fem.functionspace(msh, element))
    f.x.array[f.function_space.dofmap.list[:, 10:]] = 1
    problem = hdg.Problem(
        msh, source=f, neumann={planes(*free): 0.0} if free else None, dirichlet=0
    )
    estimate = hdg.estimate(hdg.solve(problem, hdg.Primal(1)), sharp=True)

    # The energy of a Galerkin solution is below the true one.
    V = fem.functionspace(msh, ("Lagrange", 9))
    held = planes(0, 1, axis=0) + planes(*{0, THIN} - set(free))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, side), V) for side in held]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, f * v * ufl.dx
    options = {"petsc_options": {"pc_type": "lu"}, "petsc_options_prefix": "plate_"}
    least = integrate(f * LinearProblem(*forms, bcs=bcs, **options).solve() * ufl.dx) ** 0.5
    assert estimate.lower_bound <= least <= estimate.bound <= 20 * least


@pytest.mark.long(but=3)
@pytest.mark.parametrize("scheme", ["primal", "mixed_uniform"])
@pytest.mark.parametrize(
    ("dim", "ratio", "angle"), [(2, 1e5, 0), (2, 1e5, 0.5), (3, 1e5, 0), (3, 1e-5, 0)]
)
@pytest.mark.parallel
def test_iterations_stay_few_with_strong_anisotropy(dim, ratio, angle, scheme):
    msh, turn = slab(dim, n := 40 if dim == 2 else 5, 1, n), turned(dim, angle)
    a = turn @ np.diag([ratio] + [1] * (dim - 1)) @ turn.T
    problem = hdg.Problem(msh, source=1.0, coefficient=((a + a.T) / 2).tolist())
    direct, iterated = (
        hdg.solve(problem, SCHEMES[scheme](2), petsc_options=options)
        for options in ({"ksp_type": "preonly", "pc_type": "lu"}, TIGHT)
    )
    assert iterated.iterations <= 50
    gap, size = (integrate(v**2 * ufl.dx) for v in (direct.u - iterated.u, direct.u))
    assert gap < 1e-12 * size


@pytest.mark.parametrize("scheme", ["primal", "mixed_single"])
def test_iterations_stay_few_on_the_battery(scheme):
    problem = hdg.gallery.battery(COMM).problem.refine().refine()
    result = hdg.adapt(problem, SCHEMES[scheme](2), max_steps=8, petsc_options=TIGHT)
    assert max(step.iterations for step in result.history) <= 70
