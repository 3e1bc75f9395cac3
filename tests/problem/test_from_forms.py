"""Problems that are read from UFL forms and DirichletBCs."""

import warnings
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from lagrange import condition, energy_error, galerkin
from ranks import owned
from round_models import layers
from support import COMM, distorted_mesh, side_tags
from ufl import avg, div, dot, grad, inner, jump

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.problem import statement_of
from dolfinx_hdg_apost.problem._reading import _forms

pytestmark = pytest.mark.parallel


def setting(degree=1, dim=2, n=4, family="P"):
    """Return the unit box with tags on its sides, on its halves and on the facets between those."""
    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[n] * dim)
    V, sides = fem.functionspace(msh, (family, degree)), side_tags(msh)
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    halves = 1 + (mesh.compute_midpoints(msh, dim, cells)[:, 0] > 0.5).astype(np.int32)
    middle = mesh.locate_entities(msh, dim - 1, lambda x: np.isclose(x[0], 0.5))
    sheet = mesh.meshtags(msh, dim - 1, middle, np.full(len(middle), 9, np.int32))
    return SimpleNamespace(
        msh=msh,
        V=V,
        sides=sides,
        sheet=sheet,
        x=ufl.SpatialCoordinate(msh),
        n=ufl.FacetNormal(msh),
        h=ufl.CellDiameter(msh),
        u=(u := ufl.TrialFunction(V)),
        v=(v := ufl.TestFunction(V)),
        dx=(dx := ufl.Measure("dx", msh, subdomain_data=mesh.meshtags(msh, dim, cells, halves))),
        ds=ufl.Measure("ds", msh, subdomain_data=sides),
        dS=ufl.Measure("dS", msh, subdomain_data=sheet),
        laplace=dot(grad(u), grad(v)) * dx,
        on=lambda *tags: np.concatenate([sides.find(tag) for tag in tags]),
    )


def dirichlet_area(problem):
    statement = statement_of(problem)
    return COMM.allreduce(statement.cells.area[statement.fields["dirichlet"].choice >= 0].sum())


def bound(problem):
    return hdg.estimate(hdg.solve(problem, hdg.Primal(2))).bound


def spellings(s):
    k, f, (i, j) = fem.Constant(s.msh, 3.0), ufl.sin(s.x[0] + 2 * s.x[1]), ufl.indices(2)
    u, v, dx, both = s.u, s.v, s.dx, s.dx((1, 2))
    three = fem.Function(fem.functionspace(s.msh, ("DG", 0)))
    three.x.array[:] = 3
    residual = inner(k * grad(u), grad(v)) * dx - f * v * dx + 2 * u * v * dx
    return {
        "inner": (inner(k * grad(u), grad(v)) * dx + inner(2 * u, v) * dx, inner(f, v) * dx),
        "swapped": (v * 2 * u * dx + dot(grad(v), grad(u)) * three * dx, v * f * ufl.dx),
        "split": (ufl.lhs(residual), ufl.rhs(residual)),
        "parts": (s.laplace + (dot(2 * grad(u), grad(v)) + 2 * u * v) * both, f * v * both),
        "indices": ((u.dx(i) * k * v.dx(i) + u * v / 0.5) * dx, f * v * dx(1) + f * v * dx(2)),
        "matrix": ((u.dx(i) * (k * ufl.Identity(2))[i, j] * v.dx(j) + 2 * u * v) * dx, f * v * dx),
        "axes": (
            (3 * u.dx(0) * v.dx(0) + k * ufl.nabla_grad(u)[1] * v.dx(1) + 2 * u * v) * dx(degree=9),
            ufl.conditional(s.x[0] < 2, f * v, 0) * dx,
        ),
    }


@pytest.mark.long(but=2)
@pytest.mark.parametrize(
    "name", ["inner", "swapped", "split", "parts", "indices", "matrix", "axes"]
)
def test_any_spelling_gives_the_same_problem(name):
    s = setting()
    problem = hdg.Problem.from_forms(*spellings(s)[name], [condition(s.V, s.on(1, 3), 1.5)])
    data = {"coefficient": 3, "reaction": 2, "source": ufl.sin(s.x[0] + 2 * s.x[1])}
    stated = hdg.Problem(s.msh, **data, dirichlet={(1, 3): 1.5}, facet_tags=s.sides)
    assert bound(problem) == pytest.approx(bound(stated), rel=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2])
def test_materials_matrices_sheets_and_all_conditions(degree):
    s = setting(degree)
    x, y = s.x
    matrix = ufl.as_matrix([[2 + y, 0.3], [0.3, 1]])
    # u is continuous, and linear on the Dirichlet side. Its flux jumps in the middle.
    parts = {1: (5.0, 1 + y + x * ufl.sin(2 * y)), 2: (matrix, 1 + y + (1 - x) * ufl.sin(2 * y))}
    fluxes = {tag: a * grad(u) for tag, (a, u) in parts.items()}
    exact, sigma = (
        ufl.conditional(x < 0.5, *both) for both in ([parts[1][1], parts[2][1]], fluxes.values())
    )
    a = sum(dot(k * grad(s.u), grad(s.v)) * s.dx(tag) for tag, (k, _) in parts.items())
    a += 7 * s.u * s.v * s.dx(2) + (1 + y) * s.u * s.v * s.ds(2)
    L = -div(fluxes[1]) * s.v * s.dx(1) + (7 * exact - div(fluxes[2])) * s.v * s.dx(2)
    L += dot(sigma, s.n) * s.v * s.ds + (1 + y) * exact * s.v * s.ds(2)
    L += (fluxes[1] - fluxes[2])[0] * avg(s.v) * s.dS(9)
    bcs = [condition(s.V, s.on(1), lambda x: 1 + x[1])]
    problem, uh = hdg.Problem.from_forms(a, L, bcs), galerkin(a, L, bcs)
    estimate, error = hdg.certify(problem, uh, sharp=True), energy_error(a, exact - uh)
    assert estimate.proven and not estimate.notes
    assert 0.95 * error < estimate.lower_bound <= error <= estimate.bound < 1.05 * error
    assert problem.facet_tags is s.sides
    flux = hdg.adapt(problem, goal=hdg.BoundaryFlux(1), rtol=1e-6).enclosure
    assert -2.5 * (1 - np.cos(2)) in flux and flux.half_width < 1e-5


def test_constants_functions_and_conditions_are_read_anew():
    s = setting(2)
    k, level, g = fem.Constant(s.msh, 1.0), fem.Constant(s.msh, 0.0), fem.Function(s.V)
    left = fem.locate_dofs_geometrical(s.V, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(level, left, s.V), condition(s.V, s.on(2), g)]
    problem = hdg.Problem.from_forms(k * s.laplace, 0, bcs)
    k.value, level.value, g.x.array[:] = 4.0, 1.0, 3.0
    for same in (problem, problem.refine()):
        flux = hdg.enclose(hdg.solve(same, hdg.Primal(1)), hdg.Energy())
        assert flux.proven and flux.value == pytest.approx(16, rel=1e-10)


def test_later_condition_prevails_at_a_corner_so_that_the_data_are_continuous():
    s = setting()
    bcs = [condition(s.V, s.on(1), 0.0), condition(s.V, s.on(4), 1.0)]
    for order, corner in ((bcs, 1), (bcs[::-1], 0)):
        solution = hdg.solve(hdg.Problem(s.msh, dirichlet=order), hdg.Primal(1))
        assert hdg.estimate(solution).proven
        assert hdg.enclose(solution, hdg.PointValue((0, 1))).value == pytest.approx(
            corner, abs=1e-12
        )


@pytest.mark.long(but=3)
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_facets_that_cut_a_corner_are_not_dirichlet(dim, degree):
    s = setting(degree, dim, 3)
    for tags in [(1, 4), (2, 3), (1, 3), (1, 2, 3, 4)]:
        together = [condition(s.V, s.on(*tags), 0.0)]
        for bcs in (together, [condition(s.V, s.on(tag), 0.0) for tag in tags]):
            problem = hdg.Problem.from_forms(s.laplace, s.v * s.dx, bcs)
            assert dirichlet_area(problem) == pytest.approx(len(tags))
            assert dirichlet_area(problem.replace(dirichlet=bcs[:1])) == pytest.approx(
                len(tags) / len(bcs)
            )


def test_a_gap_of_one_facet_needs_a_name():
    s = setting(n=5)
    gap = mesh.locate_entities(s.msh, 1, lambda x: (abs(x[0] - 0.5) < 0.11) & np.isclose(x[1], 0))
    tags = mesh.meshtags(s.msh, 1, gap, np.full(len(gap), 7, np.int32))
    rest, L = np.setdiff1d(s.on(3), gap), s.v * ufl.ds(7, subdomain_data=tags)
    problem = hdg.Problem.from_forms(s.laplace, L, [condition(s.V, rest, 0.0)])
    assert dirichlet_area(problem) == pytest.approx(0.8)
    is_left = mesh.compute_midpoints(s.msh, 1, rest)[:, 0] < 0.5
    bcs = [condition(s.V, rest[is_left], 0.0), condition(s.V, rest[~is_left], 1.0)]
    with pytest.raises(ValueError, match=r"between two DirichletBCs.*dirichlet="):
        hdg.Problem.from_forms(s.laplace, 0, bcs)


def test_a_formula_stands_for_the_values_of_the_conditions_and_keeps_their_facets():
    s = setting(2)
    bcs = [condition(s.V, s.on(1), 5.0)]
    for L, mean in ((s.v * s.dx, 1 / 3), (2 * s.x[0] * s.n[0] * s.v * s.ds, 1)):
        problem = hdg.Problem.from_forms(s.laplace, L, bcs, dirichlet=0.0)
        assert mean in hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.Mean())


def test_tags_settle_the_rim_of_a_patch():
    s = setting(1, 3, 2)
    patch = mesh.locate_entities_boundary(s.msh, 2, lambda x: (x[2] > 0.9) & (x[1] < 0.6))
    held = np.union1d(s.on(1), patch)
    tags = mesh.meshtags(s.msh, 2, held, np.ones_like(held))
    problem = hdg.Problem(s.msh, dirichlet=[condition(s.V, held, 0.0)], facet_tags=tags)
    assert dirichlet_area(problem) == pytest.approx(1.5)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_condition_prevails_over_a_measure_that_names_its_facets_too(dim):
    s = setting(1, dim)
    a = s.laplace + s.u * s.v * s.ds(tuple(range(1, 2 * dim + 1)))
    problem = hdg.Problem.from_forms(a, s.v * s.dx, [condition(s.V, s.on(1, 4), 0.0)])
    assert dirichlet_area(problem) == pytest.approx(2)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_condition_on_whole_cells_is_refused(degree):
    s = setting(degree)
    dofs = fem.locate_dofs_geometrical(s.V, lambda x: x[0] < 0.51)
    with pytest.raises(ValueError, match=r"A DirichletBC (holds whole cells|has pinned)"):
        hdg.Problem.from_forms(s.laplace, s.v * s.dx, [fem.dirichletbc(0.0, dofs, s.V)])


@pytest.mark.parametrize("end", [0.6, 2])
def test_a_side_of_one_facet_is_refused(end):
    msh = mesh.create_unit_square(COMM, 4, 1)
    V, sides = fem.functionspace(msh, ("P", 1)), side_tags(msh)
    dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < end)
    with pytest.raises(ValueError, match="may be meant as natural"):
        hdg.Problem(msh, dirichlet=[fem.dirichletbc(0.0, dofs, V)], facet_tags=sides)


def test_an_electrode_inside_is_found_or_asked_for():
    for degree in (1, 2):
        s = setting(degree)
        forms = s.laplace, s.v * s.dx, [condition(s.V, s.sheet.indices, 2.0)]
        if degree == 1:
            with pytest.raises(ValueError, match=r"pinned 5 nodes.*dirichlet="):
                hdg.Problem.from_forms(*forms)
        more = {"dirichlet": {9: 2.0}, "facet_tags": s.sheet} if degree == 1 else {}
        solution = hdg.solve(hdg.Problem.from_forms(*forms, **more), hdg.Primal(2))
        assert hdg.enclose(solution, hdg.Mean()).value == pytest.approx(2 + 1 / 12, rel=1e-10)


def test_one_pinned_node_only_fixes_the_constant():
    s = setting(2, n=8)
    exact = ufl.cos(np.pi * s.x[0]) * ufl.cos(np.pi * s.x[1])
    L, corner = 2 * np.pi**2 * exact * s.v * s.dx(degree=12), lambda x: np.hypot(x[0], x[1]) < 1e-9
    pin = [fem.dirichletbc(40.0, fem.locate_dofs_geometrical(s.V, corner), s.V)]
    uh = galerkin(s.laplace, L, pin)
    estimate = hdg.certify(problem := hdg.Problem.from_forms(s.laplace, L, pin), uh)
    assert 1 <= estimate.bound / energy_error(s.laplace, exact - uh) < 1.05 and not estimate.notes
    solution = hdg.solve(problem.refine().replace(coefficient=1.0), hdg.Primal(2))
    assert np.pi**2 / 2 in hdg.enclose(solution, hdg.Energy())
    for goal in (hdg.Mean(), hdg.Integral(), hdg.PointValue((0.5, 0.5))):
        with pytest.raises(ValueError, match="depends on the constant"):
            hdg.enclose(solution, goal)
    with pytest.raises(ValueError, match="pinned one node"):
        problem.replace(reaction=1.0)
    others = [
        (s.laplace + s.u * s.v * s.dx, pin),
        (s.laplace + s.u * s.v * s.ds(2), pin),
        (s.laplace, [*pin, condition(s.V, s.on(2), 0.0)]),
    ]
    for a, bcs in others:
        with pytest.raises(ValueError, match=r"pinned 1 node .* at \(0, 0\)"):
            hdg.Problem.from_forms(a, L, bcs)


REFUSED = {
    "convection": (
        lambda s: dot(ufl.as_vector([7.5, 1]), grad(s.u)) * s.v * s.dx(2),
        r"7\.5.*dx\(2\)",
    ),
    "Nitsche": (lambda s: -dot(grad(s.u), s.n) * s.v * s.ds, r"grad.* \* ds"),
    "penalty": (lambda s: 123 / s.h * s.u * s.v * s.ds(1), r"123.*ds\(1\)"),
    "couples": (lambda s: jump(s.u) * jump(s.v) * s.dS, r"dS"),
    "continuous space": (lambda s: jump(s.u) * jump(s.v) * s.dS(9), r"dS\(9\)"),
    "but not as h": (lambda s: avg(s.u) * avg(s.v) * s.dS(9), r"dS\(9\)"),
    "second derivative": (lambda s: div(grad(s.u)) * div(grad(s.v)) * s.dx, r"div"),
    "symmetric": (lambda s: 0.25 * s.u.dx(0) * s.v.dx(1) * s.dx, r"read from.*0\.25"),
    "never negative": (lambda s: -4.5 * s.u * s.v * s.dx, r"read from.*4\.5"),
    "ufl.lhs": (lambda s: 6.5 * s.v * s.dx, r"6\.5"),
    "cells or facets": (lambda s: s.u * s.v * ufl.dP, r"vertex"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_term_that_cannot_be_stated_is_shown(cause):
    s, (term, shown) = setting(2), REFUSED[cause]
    with pytest.raises(ValueError, match=cause) as caught:
        hdg.Problem.from_forms(s.laplace + term(s), s.v * s.dx)
    caught.match(shown)


def test_loads_that_cannot_be_stated_are_shown():
    s = setting()
    old, steps = (
        fem.Function(s.V, name="u_n"),
        fem.Function(fem.functionspace(s.msh, ("DG", 0)), name="q"),
    )
    steps.interpolate(lambda x: x[0])
    a = s.laplace + s.u * s.v * s.dx
    with pytest.raises(ValueError, match=r"L has the term .*u_n.*derivative on facets"):
        hdg.Problem.from_forms(a, old * s.v * s.dx - old * dot(s.n, grad(s.v)) * s.ds)
    for ramp in (1, fem.Constant(s.msh, 0.0), old("+")):
        with pytest.raises(ValueError, match=r"forms differ.*q.*dS\(9\).*avg"):
            hdg.Problem.from_forms(a, ramp * steps("+") * s.v("+") * s.dS(9))
    solution = hdg.solve(hdg.Problem.from_forms(a, avg(steps * s.v) * s.dS(9)), hdg.Primal(3))
    assert 0.5 in hdg.enclose(solution, hdg.Integral())


@pytest.mark.parametrize("tag", [1, 7])
def test_each_measure_keeps_its_own_tags(tag):
    s = setting()
    right = ufl.Measure("ds", s.msh, subdomain_data=mesh.meshtags(s.msh, 1, s.on(2), tag))(tag)
    whole = mesh.meshtags(s.msh, 2, owned(s.msh), 1)
    a = s.laplace + s.u * s.v * s.dx(1) + 2 * s.u * s.v * s.dx(1, subdomain_data=whole)
    L = s.v * s.ds(1) + 5 * s.x[0] * s.v * right + 0.25 * s.v * ufl.ds
    problem = hdg.Problem.from_forms(a, L)
    # All that flows in is absorbed, at the rate 3 in one half and 2 in the other.
    goal = hdg.Integral(ufl.conditional(s.x[0] < 0.5, 3, 2))
    absorbed = hdg.enclose(hdg.solve(problem, hdg.Primal(3)), goal)
    assert 1 + 5 + 1 in absorbed and absorbed.half_width < 1e-3
    assert problem.cell_tags is None and (problem.facet_tags is None) == (tag == 1)
    with pytest.raises(ValueError, match=r"ds\(3\)` has no MeshTags"):
        hdg.Problem.from_forms(a, L + s.v * ufl.ds(3))


def test_newtons_forms_are_refused_as_such():
    s = setting()
    uh = fem.Function(s.V, name="T")
    flow, load = dot(grad(uh), grad(s.v)), s.v * s.dx
    for term, cause in [
        ((1 + uh**2) * flow, "^a has .* nonlinear in T"),
        (flow + uh**3 * s.v, "^L has .* step of Newton"),
        (flow, "^L has .* step of Newton.*TrialFunction"),
        (flow + uh.dx(0) * s.v, "^a has .* as convection does.$"),
    ]:
        F = term * s.dx - load
        with pytest.raises(ValueError, match=cause):
            hdg.Problem.from_forms(ufl.derivative(F, uh), -F)
    with pytest.raises(ValueError, match="or Newton's form"):
        hdg.Problem.from_forms(s.laplace + 2 * uh * s.u * flow * s.dx, load)
    linear = hdg.Problem.from_forms(ufl.derivative((flow + 4 * uh * s.v) * s.dx, uh), load)
    assert 0.25 in hdg.enclose(hdg.solve(linear, hdg.Primal(1)), hdg.Mean())


@pytest.mark.parametrize("lost", range(5))
def test_assembly_notices_any_term_that_is_lost(lost, monkeypatch):
    s, read = setting(), _forms.terms_of
    a = s.laplace + 1e-3 * (
        s.u.dx(0) * s.v.dx(0) * s.dx(1) + s.u * s.v * s.dx + s.u * s.v * s.ds(2)
    )
    L = s.v * s.dx + 1e-4 * s.v * s.ds(3) + 1e-4 * avg(s.v) * s.dS(9)
    hdg.Problem.from_forms(a, L)
    seen = []

    def forgetful(*arguments):
        terms = read(*arguments)
        seen.extend(term for term in terms if "0.00" in term.text)
        return [term for term in terms if not any(term is other for other in seen[lost : lost + 1])]

    monkeypatch.setattr(_forms, "terms_of", forgetful)
    with pytest.raises(ValueError, match="forms differ"):
        hdg.Problem.from_forms(a, L)
    assert len(seen) == 5


def test_other_spaces_and_arguments_are_refused():
    s, other = setting(), setting()
    L, W = s.v * s.dx, fem.functionspace(s.msh, ("P", 1, (2,)))
    vector = inner(grad(ufl.TrialFunction(W)), grad(ufl.TestFunction(W))) * s.dx
    mixed = fem.functionspace(s.msh, basix.ufl.mixed_element([s.V.ufl_element()] * 2))
    crouzeix = fem.functionspace(s.msh, ("CR", 1))
    petrov = dot(grad(ufl.TrialFunction(crouzeix)), grad(s.v)) * s.dx
    for error, match, arguments, more in [
        (ValueError, "term .*grad.*vector", (vector, 0), {}),
        (ValueError, "another space", (petrov, L), {}),
        (TypeError, "before fem.form", (fem.form(s.laplace), L), {}),
        (TypeError, "list of DirichletBCs", (s.laplace, L, [1.0]), {}),
        (TypeError, "from_forms got source", (s.laplace, L), {"source": 1}),
        (ValueError, r"ds\(3\)` has no MeshTags", (s.laplace, s.v * ufl.ds(3)), {}),
        (ValueError, "another mesh", (s.laplace, L, [condition(other.V, other.on(1), 0.0)]), {}),
        (ValueError, "mixed space", (s.laplace, L, [condition(mixed.sub(0), s.on(1), 0.0)]), {}),
        (ValueError, "Lagrange space", (s.laplace, L, [condition(crouzeix, s.on(1), 0.0)]), {}),
        (ValueError, r"lacks the factor x\[0\]", (s.laplace, L), {"axisymmetric": True}),
    ]:
        with pytest.raises(error, match=match):
            hdg.Problem.from_forms(*arguments, **more)
    with pytest.warns(UserWarning, match=r"ds\(8\)` adds nothing"):
        hdg.Problem.from_forms(s.laplace + s.u * s.v * s.ds, s.v * s.ds(8))


def test_forms_of_a_body_of_revolution():
    s = setting(2)
    r, z = s.x
    exact, weight = ufl.exp(z) * (1 - r * r), 2 * np.pi * r
    a = weight * dot(grad(s.u), grad(s.v)) * s.dx + 3 * r**3 * s.u * s.v * s.dx
    L = (weight * ufl.exp(z) * (3 + r * r) + 3 * r**3 * exact) * s.v * s.dx
    L += dot(grad(exact), s.n) * s.v * weight * s.ds((3, 4))
    bcs = [condition(s.V, s.on(2), 0.0)]
    uh, problem = galerkin(a, L, bcs), hdg.Problem.from_forms(a, L, bcs, axisymmetric=True)
    estimate = hdg.certify(problem, uh)
    assert estimate.proven and 1 <= estimate.bound / energy_error(a, exact - uh) < 1.25


@pytest.mark.long(but=1)
@pytest.mark.parametrize("kind", ["disc", "ball"])
def test_shapes_put_a_function_of_the_polygon_onto_the_round_domain(kind):
    model = layers(kind, [1], 0.4 if kind == "disc" else 0.7, solid=True)
    V, d = fem.functionspace(model["mesh"], ("P", 2)), model["mesh"].topology.dim
    u, v, facets = ufl.TrialFunction(V), ufl.TestFunction(V), model["facet_tags"]
    forms = dot(grad(u), grad(v)) * ufl.dx, v * ufl.dx, [condition(V, facets.find(1), 0.0)]
    shape = hdg.Circle() if d == 2 else hdg.Sphere()
    problem = hdg.Problem.from_forms(*forms, shapes={1: shape}, facet_tags=facets)
    # The error of zero is the energy of u = (1 − |x|²)/2d on the round domain.
    error = (np.pi / 8 if d == 2 else 4 * np.pi / 45) ** 0.5
    zero, solved = (hdg.certify(problem, w) for w in (fem.Function(V), galerkin(*forms)))
    assert error <= zero.bound < 1.1 * error and solved.bound < 0.3 * error and solved.proven


def test_a_distorted_mesh_without_ghosts_needs_no_tags():
    V = fem.functionspace(distorted_mesh(3, 3, ghost_mode=mesh.GhostMode.none), ("P", 1))
    u, v, dofs = ufl.TrialFunction(V), ufl.TestFunction(V), fem.locate_dofs_geometrical
    bc = fem.dirichletbc(0.0, dofs(V, lambda x: np.isclose(x[0] * x[1], 0)), V)
    with warnings.catch_warnings(action="error"):
        problem = hdg.Problem.from_forms(dot(grad(u), grad(v)) * ufl.dx, v * ufl.ds, [bc])
    assert dirichlet_area(problem) == pytest.approx(2)
    solution = hdg.solve(problem, hdg.Primal(1))
    sides = hdg.BoundaryFlux(lambda x: np.isclose(x[0] * x[1], 0))
    assert hdg.enclose(solution, sides).value == pytest.approx(-4)
