"""Joints across which a conductance times the jump of u flows."""

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from drawn_models import drawn
from known import check, side
from ranks import box, raises_everywhere
from support import COMM, SCHEMES, integrate

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel
ITERATIVE = {"ksp_max_it": 200}


def left(x):
    return x[0] < 0.5


def right(x):
    return x[0] > 0.5


def wall(dim, h, n=4):
    data = {"coefficient": {left: 2.0, right: 0.5}, "dirichlet": {side(0): 1.0, side(1): 0.0}}
    return hdg.Problem(box(dim, n), contact={(left, right): h}, **data)


@pytest.mark.long(but=4)
@pytest.mark.parametrize("h", [3.0, 1e-6, 1e9])
@pytest.mark.parametrize("dim", [2, 3, 1])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_resistances_in_series(scheme, dim, h):
    solution = hdg.solve(wall(dim, h, 2), SCHEMES[scheme](1))
    flux = 1 / (0.25 + 1 / h + 1)
    goals = {"flux": hdg.BoundaryFlux(side(0)), "energy": hdg.Energy()}
    goals |= {"joint": hdg.Mean(facets=side(0.5)), "peak": hdg.Maximum(cells=right)}
    found = hdg.enclose(solution, goals)
    for name, exact in zip(goals, (flux, 1.25 * flux**2, 0.5 + 0.375 * flux, flux), strict=True):
        check(found[name], exact, 1e-6)


def wavy(msh, h):
    """u jumps by sin(3y)/h, and its flux is sin(3y)."""
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    h, flux = h(x), ufl.sin(3 * x[1])
    one = flux * ufl.sin(x[0] - 0.5) + ufl.cos(2 * x[1])
    two = flux * (x[0] - 0.5) / 4 + ufl.cos(2 * x[1]) + flux / h
    problem = hdg.Problem(
        msh,
        coefficient={left: 1.0, right: 4.0},
        source={left: -ufl.div(ufl.grad(one)), right: -4 * ufl.div(ufl.grad(two))},
        dirichlet={side(0): one, (lambda x: side(0, 1)(x) & (x[0] <= 0.5)): one, side(1): two},
        neumann={
            hdg.REST: ufl.dot(ufl.conditional(x[0] < 0.5, ufl.grad(one), 4 * ufl.grad(two)), n)
        },
        contact={side(0.5): h},
    )
    return problem, ufl.conditional(x[0] < 0.5, one, two), h


@pytest.mark.long(but=3)
@pytest.mark.parametrize("size", [2.0, 1e4])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_bounds_with_a_conductance_that_varies(scheme, dim, size):
    problem, u, _ = wavy(msh := box(dim, 8 - 2 * dim), lambda x: size * (1 + x[1]))
    solution = hdg.solve(problem, SCHEMES[scheme](2 - ("mixed" in scheme)))
    a = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.5, 1, 4)
    gap, dx = solution.flux - a * ufl.grad(u), ufl.dx(msh, degree=10)
    inside = integrate(ufl.dot(gap, gap) / a * dx) ** 0.5
    default, sharp = (hdg.estimate(solution, sharp=sharp) for sharp in (False, True))
    assert default.proven and inside < sharp.bound <= default.bound < 6 * inside
    assert 0.5 * inside < sharp.lower_bound < sharp.bound < 2 * inside
    for is_sharp in (False, True):
        check(hdg.enclose(solution, hdg.Integral(), sharp=is_sharp), integrate(u * dx), 0.05)


def test_points_on_both_sides():
    problem = wavy(box(2), lambda x: 2 * (1 + x[1]))[0]
    goals = {str(x): hdg.PointValue((x, 0.4)) for x in (0.49, 0.51)}
    found, level = hdg.adapt(problem, goal=goals, tol=1e-6).enclosures, np.cos(0.8)
    check(found["0.49"], level - np.sin(1.2) * np.sin(0.01), 1e-6)
    check(found["0.51"], level + np.sin(1.2) * (0.0025 + 1 / 2.8), 1e-6)
    with raises_everywhere(ValueError, "u has a value for each"):
        hdg.adapt(problem, goal=hdg.PointValue((0.5, 0.4)), tol=1)


@pytest.mark.parametrize("h", [1e-3, 3.0, 1e6])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_iteration_is_quick_for_any_conductance(dim, h):
    problem = wall(dim, h, (16, 4)[dim - 2]).replace(source=1.0)
    solution = hdg.solve(problem, hdg.Primal(2), petsc_options=ITERATIVE)
    assert solution.iterations < 30
    assert hdg.estimate(solution).bound < 1e-6 * (1 + 1 / h) ** 0.5


@pytest.mark.parametrize("h", [0.1, 1e4])
def test_an_inexact_solve_is_covered(h):
    options = {"ksp_max_it": 1, "ksp_error_if_not_converged": False}
    problem = wall(2, h, 8).replace(dirichlet={side(0): 0.0}, source={right: 2.0})
    solution = hdg.solve(problem, hdg.Primal(1), petsc_options=options)
    check(hdg.enclose(solution, hdg.Mean(facets=side(1))), 0.25 + 1 / h + 0.5, 10)


def test_a_round_core_in_a_sleeve():
    def build(occ):
        occ.fragment([(2, occ.addDisk(0, 0, 0, r, r)) for r in (1, 2)], [])

    problem = hdg.Problem(drawn(build)[0], source={1: 4.0}, contact={(1, 2): 5.0})
    goals = {"mean": hdg.Mean(cells=1), "peak": hdg.Maximum()}
    found, rim = hdg.adapt(problem, goal=goals, tol=1e-4).enclosures, 2 * np.log(2) + 0.4
    check(found["mean"], rim + 0.5, 1e-4)
    check(found["peak"], rim + 1, 1e-4)


def test_a_contact_outlasts_the_grading_of_a_poor_mesh():
    """The chip gives off 1 through a rim of the length 1/2. The soil adds about log(1000)/2π."""

    def build(occ):
        sizes = [(-0.1, 0, 0, 0.2, 0.05), (-100, -100, 0, 200, 200)]
        occ.fragment([(2, occ.addRectangle(*size)) for size in sizes], [])
        occ.synchronize()
        for tag, name in enumerate(["chip", "soil"], 1):
            gmsh.model.addPhysicalGroup(2, [tag], name=name)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.generate(2)

    problem = hdg.Problem(drawn(build)[0], source={"chip": 100.0}, contact={("chip", "soil"): 0.01})
    result = hdg.adapt(problem, goal=hdg.Mean(cells="chip"), tol=1e-3)
    assert result.history[0].cells != problem.mesh.topology.index_map(2).size_global
    assert result.converged and 201 < result.enclosure < 201.3


def test_two_discs_on_one_axis():
    held = {side(0, 1): 0.0, side(1, 1): 1.0}
    problem = hdg.Problem(box(2), dirichlet=held, contact={side(0.5, 1): 2.0}, axisymmetric=True)
    found = hdg.adapt(problem, goal=hdg.BoundaryFlux(side(1, 1)), tol=1e-8).enclosure
    check(found, np.pi / 1.5, 1e-8)


def test_a_crack_that_ends_inside():
    """On the cut square, u = √r sin(θ/2) is insulated along the negative x axis."""
    msh = mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], (4, 4))

    def u(x):
        return np.sign(x[1]) * np.sqrt((np.hypot(x[0], x[1]) - x[0]) / 2)

    x, crack = ufl.SpatialCoordinate(msh), lambda x: np.isclose(x[1], 0) & (x[0] <= 0)
    r, n = ufl.sqrt(ufl.dot(x, x)), ufl.FacetNormal(msh)
    across, along = ufl.sign(x[1]) * ufl.sqrt((r - x[0]) / 2), ufl.sqrt(abs(r + x[0]) / 2)
    problem = hdg.Problem(
        msh,
        dirichlet={side(1): x[1] / (2 * along)},
        neumann={hdg.REST: (along * n[1] - across * n[0]) / (2 * r)},
        contact={crack: 0.0},
    )
    found = hdg.adapt(problem, goal=hdg.PointValue((-0.5, 0.1)), tol=1e-4).enclosure
    check(found, u(np.array([-0.5, 0.1])), 1e-4)


def test_a_part_that_only_a_dead_contact_holds_floats():
    problem = wall(2, 0.0).replace(dirichlet={side(0): 1.0})
    check(hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.Mean()), 0.5, 1e-10)
    with raises_everywhere(ValueError, "nothing holds or cools it"):
        hdg.solve(problem.replace(source=1.0), hdg.Primal(1))


def test_a_function_without_the_jump_is_as_wrong_as_certify_says():
    """The solution for a perfect joint has the flux 0.8, and the true one 0.5."""
    problem = wall(2, 4 / 3)
    u = fem.Function(fem.functionspace(problem.mesh, ("P", 1)))
    u.interpolate(lambda x: np.where(x[0] < 0.5, 1 - 0.4 * x[0], 1.6 * (1 - x[0])))
    error = (1.25 * 0.3**2 + 0.75 * 0.5**2) ** 0.5
    assert error <= hdg.certify(problem, u).bound < 1.5 * error


def test_a_mean_counts_a_contact_once():
    def half(x):
        return side(0.5, 1)(x) & (x[0] >= 0.5)

    problem = hdg.Problem(box(2), dirichlet={side(0): 0.0, side(1): 1.0}, contact={half: 2.0})
    check(hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.Mean(facets=side(0.5, 1))), 0.5, 1e-12)


def test_the_pair_of_a_contact_names_it_in_goals_too():
    goals = {"mean": hdg.Mean(facets=(left, right)), "peak": hdg.Maximum(facets=(right, left))}
    found = hdg.enclose(hdg.solve(wall(2, 4.0).refine(), hdg.Primal(1)), goals)
    check(found["mean"], 0.75, 1e-9)
    check(found["peak"], 5 / 6, 1e-6)


def test_a_mesh_that_is_too_coarse_for_a_maximum_is_refined():
    data = {
        "dirichlet": {side(0): 0.0},
        "contact": {side(0.5): lambda x: 10 + 9 * np.sin(20 * x[1])},
    }
    problem = hdg.Problem(box(2), source=1.0, **data)
    assert "too coarse" in str(hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.Maximum()))
    found = hdg.adapt(problem, goal=hdg.Maximum(), tol=0.01).enclosure
    # The heat that crosses meets a conductance between 1 and 19.
    assert found.proven and 0.5 + 0.5 / 19 < found < 0.5 + 0.5 / 1


def test_checkpoint_and_refinement(shared_path):
    options = {"goal": hdg.Mean(), "tol": 1e-7, "checkpoint": shared_path / "run"}
    problem, u, _ = wavy(msh := box(2, 2), lambda x: 2 * (1 + x[1]))
    hdg.adapt(problem, hdg.Primal(3), max_steps=2, **options)
    with raises_everywhere(hdg.CheckpointError, "coefficient"):
        hdg.adapt(problem.replace(contact={side(0.5): 2.0}), hdg.Primal(3), **options)
    found = hdg.adapt(problem, hdg.Primal(3), **options)
    check(found.enclosure, integrate(u * ufl.dx(msh, degree=20)), 1e-7)
    hdg.write(shared_path / "u.pvd", found.solution, found.estimate)
    assert "contact" in str(problem)


def two_valued(msh):
    result = fem.Function(fem.functionspace(msh, ("DG", 0)))
    result.interpolate(lambda x: 1.0 + left(x))
    return result


@pytest.mark.parametrize(
    ("contact", "cause"),
    [
        (lambda _: {side(0.5): -1.0}, "contact.* negative|contact.* -1"),
        (lambda _: {side(1, 1): 1.0}, "holds between cells only"),
        (lambda _: {(left, lambda x: x[0] > 0.75): 1.0}, "share no facet"),
        (lambda _: {(left, lambda x: x[0] > 0.25): 1.0}, "overlap"),
        (lambda _: {lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.25: 1.0}, "holds in whole cells"),
        (lambda _: {hdg.REST: 1.0}, "has the key REST"),
        (lambda msh: {side(0.5): two_valued(msh)}, "two values on a facet"),
    ],
)
def test_bad_input(contact, cause):
    with raises_everywhere(ValueError, cause):
        problem = hdg.Problem(msh := box(2), dirichlet={side(0): 0.0}, contact=contact(msh))
        hdg.solve(problem, hdg.Primal(1))
