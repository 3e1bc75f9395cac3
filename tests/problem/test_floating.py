"""Conductors whose level is unknown, and the matrix of conductances."""

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from drawn_models import drawn
from joined import joined_case
from known import check, side
from ranks import box, raises_everywhere
from support import SCHEMES, integrate

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.solver import CondensedSystem

pytestmark = pytest.mark.parallel


FIRST, SECOND, GROUND, END = side(0.25), side(0.75), side(0), side(1)


def foils(dim):
    """The slopes are 6, 4 and 5. The middle layer reaches the ends through the foils alone."""
    held = {GROUND: 1.0, FIRST: hdg.Floating(2.0), SECOND: hdg.Floating(-1), END: hdg.Floating(5)}
    return hdg.Problem(box(dim), dirichlet=held)


@pytest.mark.long(but=4)
@pytest.mark.parametrize("dim", [2, 3, 1])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_foils_in_series(scheme, dim):
    goals = {"ground": hdg.BoundaryFlux(GROUND), "own": hdg.BoundaryFlux(FIRST)}
    goals |= {"level": hdg.Mean(facets=SECOND), "on": hdg.PointValue((1, 0.5, 0.5)[:dim])}
    goals |= {"energy": hdg.Energy(), "peak": hdg.Maximum()}
    found = hdg.enclose(hdg.solve(foils(dim), SCHEMES[scheme](1)), goals)
    for name, exact in zip(goals, (-6, 2, 4.5, 5.75, 23.25, 5.75), strict=True):
        check(found[name], exact, 1e-6)


def wavy(msh, reaction=0.0):
    """u is 2 at x = 1, where its flux is 1 + y², and 1 at x = 0."""
    x = ufl.SpatialCoordinate(msh)
    u = 1 + x[0] + x[0] * (x[0] - 1) * (x[1] ** 2 + (x[0] - 1) * ufl.sin(4 * x[1]))
    problem = hdg.Problem(
        msh,
        source=reaction * u - ufl.div(ufl.grad(u)),
        reaction=reaction,
        dirichlet={GROUND: 1.0, END: hdg.Floating(4 / 3)},
        neumann={hdg.REST: ufl.dot(ufl.grad(u), ufl.FacetNormal(msh))},
    )
    return problem, u


@pytest.mark.long(but=3)
@pytest.mark.parametrize("options", [{}, {"ksp_max_it": 1, "ksp_error_if_not_converged": False}])
@pytest.mark.parametrize("reaction", [0.0, 30.0])
@pytest.mark.parametrize(("scheme", "dim"), [*((name, 2) for name in SCHEMES), ("primal", 3)])
def test_bounds_hold_the_true_error(scheme, dim, reaction, options):
    problem, u = wavy(msh := box(dim, 6 - dim), reaction)
    solution = hdg.solve(problem, SCHEMES[scheme](2), petsc_options=options)
    gap, dx = solution.flux - ufl.grad(u), ufl.dx(msh, degree=12)
    error = integrate((ufl.dot(gap, gap) + reaction * (solution.u - u) ** 2) * dx) ** 0.5
    plain, sharp = (hdg.estimate(solution, sharp=is_sharp) for is_sharp in (False, True))
    assert sharp.proven and sharp.lower_bound <= error <= sharp.bound <= plain.bound
    assert options or (plain.bound < 4 * error and sharp.bound < 1.5 * sharp.lower_bound)
    x = (0.9, 0.4, 0.5)[:dim]
    goals = {"mean": hdg.Mean(), "level": hdg.Mean(facets=END), "near": hdg.PointValue(x)}
    exact = integrate(u * dx), 2, 1.9 - 0.09 * (0.16 - 0.1 * np.sin(1.6))
    for is_sharp in (False, True):
        found = hdg.enclose(solution, goals, sharp=is_sharp)
        for name, value in zip(goals, exact, strict=True):
            check(found[name], value, np.inf if options else 0.05)


@pytest.mark.long(but=2)
@pytest.mark.parametrize("seed", range(12))
def test_random_stacks_of_layers(seed):
    solution = (case := joined_case(seed, order=2)).solve()
    for goal, value, _ in case.outputs():
        check(hdg.enclose(solution, goal), value, np.inf)


def test_certify_sees_a_wrong_level():
    problem, exact = wavy(msh := box(2, 8))
    space, x = fem.functionspace(msh, ("Lagrange", 3)), ufl.SpatialCoordinate(msh)
    for slope in (0.0, 0.1):
        u = fem.Function(space)
        u.interpolate(fem.Expression(exact + slope * x[0], space.element.interpolation_points))
        gap = ufl.grad(u - exact)
        error, found = (
            integrate(ufl.dot(gap, gap) * ufl.dx(degree=12)) ** 0.5,
            hdg.certify(problem, u),
        )
        assert found.proven and not found.notes and error <= found.bound < 1.5 * error


def test_a_body_that_has_only_floating_conductors():
    problem = hdg.Problem(box(2), dirichlet={GROUND: hdg.Floating(-3), END: hdg.Floating(3)})
    goals = {"level": hdg.PointValue((1, 0.3)), "energy": hdg.Energy()}
    found = hdg.enclose(hdg.solve(problem, hdg.Mixed(1)), goals)
    check(found["level"], 1.5, 1e-9)
    check(found["energy"], 9, 1e-9)
    with raises_everywhere(ValueError, "the fluxes of Floating must be 0.* mismatch is 1"):
        hdg.solve(problem.replace(source=1.0), hdg.Primal(1))


def test_one_piece_of_a_conductor_has_a_flux_unless_the_data_jump():
    def plate(x):
        return side(0.5)(x) & (np.abs(x[1] - 0.5) <= 0.25)

    def flux(g):
        problem = hdg.Problem(box(2), dirichlet={(GROUND, END): hdg.Floating(), plate: g})
        return hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.BoundaryFlux(GROUND))

    check(flux(lambda x: x[1]), 0, 0.01)
    assert "a part of a floating conductor" in flux(lambda x: 1.0 * (x[1] > 0.4)).notes[0]


def test_a_floating_plate_behind_a_contact_on_an_axis():
    data = {"dirichlet": {side(0, 1): 0.0, side(1, 1): hdg.Floating(np.pi)}}
    problem = hdg.Problem(box(2), contact={side(0.5, 1): 4.0}, axisymmetric=True, **data)
    check(hdg.adapt(problem, goal=hdg.PointValue((0, 1)), tol=1e-8).enclosure, 1.25, 1e-8)


def test_a_charged_shell_that_is_meshed():
    def build(occ):
        occ.fragment([(2, occ.addDisk(0, 0, 0, r, r)) for r in (1, 2, 3)], [])
        occ.synchronize()
        for tag, name in enumerate(["core", "shell", "sleeve"], 1):
            gmsh.model.addPhysicalGroup(2, [tag], name=name)

    held = {"shell": hdg.Floating(2 * np.pi), hdg.REST: 0.0}
    model = drawn(build)[0]
    problem = hdg.Problem(model, source={"core": 4.0}, dirichlet=held)
    goals = {"centre": hdg.PointValue((0, 0)), "outside": hdg.PointValue((2.5, 0))}
    found = hdg.adapt(problem, goal=goals, tol=1e-6).enclosures
    check(found["centre"], 3 * np.log(1.5) + 1, 1e-6)
    check(found["outside"], 3 * np.log(1.2), 1e-6)
    for name in ("source", "reaction"):
        with raises_everywhere(ValueError, f"{name} is not 0 in the floating conductor"):
            problem.replace(**{name: 1.0})


def test_a_charge_follows_its_constant_and_a_checkpoint_knows_it(shared_path):
    charge = fem.Constant(msh := box(2), 1.0)
    problem = hdg.Problem(
        msh,
        source=lambda x: np.cos(np.pi * x[1]),
        dirichlet={GROUND: 0.0, END: hdg.Floating(charge)},
    )
    options = {"goal": hdg.Mean(facets=END), "tol": 1e-9, "checkpoint": shared_path / "run"}
    first = hdg.adapt(problem, hdg.Primal(3), max_steps=2, **options)
    check(hdg.adapt(problem, hdg.Primal(3), **options).enclosure, 1, 1e-9)
    charge.value = 3.0
    check(hdg.enclose(first.solution, options["goal"]), 1, 1e-4)
    check(hdg.adapt(first.solution.problem, goal=options["goal"], tol=1e-6).enclosure, 3, 1e-6)
    with raises_everywhere(hdg.CheckpointError, "floating conductor"):
        hdg.adapt(problem, hdg.Primal(3), **options)
    assert "floating, with the flux Constant 3" in str(problem)


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda: {GROUND: 0.0, side(0, 1): hdg.Floating()}, ValueError, "touches other facets"),
        (lambda: {END: hdg.Floating}, TypeError, "Write Floating"),
        (lambda: {END: hdg.Floating(np.nan)}, ValueError, "finite number"),
        (lambda: {END: hdg.Floating(lambda x: x[0])}, TypeError, "number or a Constant"),
    ],
)
def test_bad_conductors(make, error, cause):
    with raises_everywhere(error, cause):
        hdg.Problem(box(2), dirichlet=make())


def test_what_has_no_unknown_for_a_level_is_refused():
    with raises_everywhere(ValueError, "Floating"):
        hdg.create_forms(foils(2), hdg.Primal(1))
    with hdg.Solver(foils(2), hdg.Primal(1)) as solver, raises_everywhere(ValueError, "Floating"):
        solver.create_matrix()


def test_the_matrix_of_plates_and_a_film(monkeypatch, shared_path):
    """The resistances are 1/4 and 3/4 + 1/2. The loads and the floating foil do not count."""
    held = {GROUND: 7.0, FIRST: 3.0, SECOND: hdg.Floating(1)}
    problem = hdg.Problem(box(2), source=1.0, dirichlet=held, robin={END: (2.0, 5.0)})
    solves, solve = [], CondensedSystem.solve
    monkeypatch.setattr(
        CondensedSystem, "solve", lambda *a, **k: solves.append(1) or solve(*a, **k)
    )
    result = hdg.conductances(problem, keys := [GROUND, FIRST, END], scheme=hdg.Primal(1), tol=1e-9)
    exact = [[4, -4, 0], [-4, 4.8, -0.8], [0, -0.8, 0.8]]
    assert result.converged and len(solves) == 1 + len(keys)
    for i, j in np.ndindex(3, 3):
        check(result.enclosures[keys[i], keys[j]], exact[i][j], 1e-9)
    result.report(shared_path / "matrix.html")
    assert str(result).count("proven") == 9 and "[2, 1]" in str(result)


@pytest.mark.parametrize(
    ("keys", "error", "cause"),
    [
        ([GROUND, END], ValueError, "neither held nor cooled"),
        ([GROUND, side(1, 1)], ValueError, "neither held nor cooled"),
        ([GROUND, GROUND], ValueError, "twice"),
        ([GROUND, side(0)], ValueError, "overlap"),
        ([lambda x: GROUND(x) & (x[1] <= 0.5)], ValueError, "conductance is infinite"),
        ("ground", TypeError, "a list of keys"),
    ],
)
def test_bad_keys(keys, error, cause):
    with raises_everywhere(error, cause):
        hdg.conductances(foils(2), keys, tol=1)
