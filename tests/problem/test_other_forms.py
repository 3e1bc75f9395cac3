"""Residuals, multipliers and contacts in UFL."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from known import side
from ranks import box
from ufl import dot, ds, dx, grad, jump

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel


def check(problem, goal, exact, tol=1e-7):
    found = hdg.adapt(problem, goal=goal, tol=tol).enclosure
    assert found.proven and exact in found and found.half_width < tol, found


@pytest.mark.parametrize("from_energy", [False, True])
def test_a_linear_residual(from_energy):
    V = fem.functionspace(msh := box(2, 2), ("P", 1))
    u, v, ambient = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 3.0)
    u.x.array[:] = 17
    F = (dot(grad(u), grad(v)) + 4 * (u - ambient) * v) * dx
    if from_energy:
        F = ufl.derivative((grad(u) ** 2 / 2 + 2 * (u - ambient) ** 2) * dx, u, v)
    held = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, side(0)), V)
    problem = hdg.Problem.from_residual(F, u, [held])
    ambient.value = 5.0
    check(problem, hdg.BoundaryFlux(side(0)), -10 * np.tanh(2))


@pytest.mark.parametrize(
    "term", [lambda u: u**3, lambda u: ufl.conditional(u > 0, 1, 0), abs, lambda u: u * u.dx(0)]
)
def test_a_nonlinear_residual_is_refused(term):
    V = fem.functionspace(box(2, 2), ("P", 1))
    u, v = fem.Function(V, name="T"), ufl.TestFunction(V)
    with pytest.raises(ValueError, match="nonlinear in T"):
        hdg.Problem.from_residual((dot(grad(u), grad(v)) + term(u) * v) * dx, u)
    with pytest.raises(TypeError, match="Give the unknown"):
        hdg.Problem.from_residual(dot(grad(u), grad(v)) * dx, fem.Function(V))


def test_a_contact():
    V = fem.functionspace(msh := box(2, 2), ("DG", 1))
    middle = mesh.locate_entities(msh, 1, side(0.5))
    dS = ufl.dS(subdomain_data=mesh.meshtags(msh, 1, middle, 9), domain=msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = dot(grad(u), grad(v)) * dx + fem.Constant(msh, 4.0) * jump(u) * jump(v) * dS(9)
    problem = hdg.Problem.from_forms(a, 0, dirichlet={side(0): 0.0, side(1): 1.0})
    check(problem, hdg.BoundaryFlux(side(1)), 0.8)


def with_multiplier():
    V = fem.functionspace(msh := box(2, 2), ("P", 1))
    R = fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell(), value_shape=()))
    space = ufl.MixedFunctionSpace(V, R)
    return msh, *ufl.TrialFunctions(space), *ufl.TestFunctions(space)


@pytest.mark.parametrize("as_blocks", [False, True])
def test_a_multiplier_balances_the_data(as_blocks):
    """The multiplier is 9, and u = (x − 1/2)² + (y − 1/2)² − 1/6."""
    msh, u, c, v, d = with_multiplier()
    a, mean = (dot(grad(u), grad(v)) + c * v + u * d) * dx, fem.Constant(msh, 0.0)
    L = 5 * v * dx + v * ds + mean * d * dx
    problem = hdg.Problem.from_forms(*(map(ufl.extract_blocks, (a, L)) if as_blocks else (a, L)))
    check(problem.refine(), hdg.PointValue((0.2, 0.4)), 0.1 - 1 / 6)
    check(problem, hdg.Energy(), 2 / 3)
    mean.value = 1.0
    with pytest.raises(ValueError, match="a mean other than 0"):
        hdg.solve(problem, hdg.Primal(1))


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        (lambda u, c, v, d: (c * v * ds + u * d * ds, v * dx), "only as the multiplier"),
        (lambda u, c, v, d: ((c * v + u * d + c * d) * dx, v * dx), "only as the multiplier"),
        (lambda u, c, v, d: ((c * v + u * d) * dx, (v + d) * dx), "only as the multiplier"),
        (lambda u, c, v, d: ((c * v + u * d + u * v) * dx, v * dx), "beside a reaction"),
    ],
)
def test_a_real_unknown_that_means_something_else_is_refused(terms, cause):
    _, u, c, v, d = with_multiplier()
    more, L = terms(u, c, v, d)
    with pytest.raises(ValueError, match=cause):
        hdg.Problem.from_forms(dot(grad(u), grad(v)) * dx + more, L)


def test_blocks_that_are_compiled_or_lie_on_a_submesh_are_refused():
    msh, u, c, v, d = with_multiplier()
    a = ufl.extract_blocks((dot(grad(u), grad(v)) + c * v + u * d) * dx)
    with pytest.raises(TypeError, match="as it is before"):
        hdg.Problem.from_forms(a, [fem.form(v * dx), None])
    half = mesh.create_submesh(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] < 0.6))[0]
    with pytest.raises(ValueError, match="on the mesh of u"):
        hdg.Problem.from_forms([[a[0][0], c * v * dx(half)], [u * d * dx(half), None]], 0)


@pytest.mark.parametrize(
    "factor",
    [
        lambda k: k("+"),
        lambda k: ufl.max_value(k("+"), k("-")),
        lambda k: 1 + jump(k) ** 2,
        lambda k: k("+") * k("-"),
        lambda k: 1 / ufl.avg(k),
    ],
)
def test_data_that_take_no_mean_of_both_sides_are_refused_even_if_they_are_zero_now(factor):
    V = fem.functionspace(msh := box(2, 2), ("DG", 1))
    dS = ufl.dS(subdomain_data=mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, side(0.5)), 9))
    u, v, (k := fem.Function(V)).x.array[:] = ufl.TrialFunction(V), ufl.TestFunction(V), 1
    a, h = dot(grad(u), grad(v)) * dx, ufl.conditional(fem.Constant(msh, 0.0) > 1, 1, 0) * factor(k)
    for forms in ((a, h * ufl.avg(v) * dS(9)), (a + h * jump(u) * jump(v) * dS(9), 0)):
        with pytest.raises(ValueError, match="between the two sides"):
            hdg.Problem.from_forms(*forms)
