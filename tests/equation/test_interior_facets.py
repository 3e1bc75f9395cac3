"""Electrodes and surface sources inside the domain."""

import numpy as np
import pytest
import ufl
from lagrange import solve_forms
from ranks import box, raises_everywhere
from round_models import layers, shapes_of
from support import SCHEMES, integrate

import dolfinx_hdg_apost as hdg


def middle(x):
    return np.isclose(x[0], 0.5)


def rim(x):
    return np.isfinite(x[0])


def creased(dim, condition, n=2, **options):
    """Return the problem for a u with a crease at x₀ = 1/2, that u, and the flux of the sheet."""
    x = ufl.SpatialCoordinate(msh := box(dim, n, **options))
    wave, t = ufl.exp(x[1]) * (1 + x[dim - 1] * (dim - 2)), x[0] - 0.5
    u = ufl.cos(x[0] + x[1]) - abs(t) * wave
    source = 2 * ufl.cos(x[0] + x[1]) + abs(t) * wave
    data = {
        "dirichlet": {middle: u},
        "robin": {rim: (1, ufl.dot(ufl.grad(u), ufl.FacetNormal(msh)) + u)},
    }
    if condition == "neumann":
        data = {"dirichlet": u, "neumann": {middle: 2 * wave}}
    return hdg.Problem(msh, source=source, **data), u, 2 * (np.e - 1) * dim / 2


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("condition", ["dirichlet", "neumann"])
@pytest.mark.parametrize("rtol", [None, 0.3])
@pytest.mark.parallel
def test_bounds_and_intervals_hold(condition, scheme, rtol, ghost_mode):
    problem, u, flux = creased(2, condition, 4, ghost_mode=ghost_mode)
    solution = hdg.solve(problem, SCHEMES[scheme](2), petsc_options=rtol and {"ksp_rtol": rtol})
    default, sharp = hdg.estimate(solution), hdg.estimate(solution, sharp=True)
    inside = integrate((solution.flux - ufl.grad(u)) ** 2 * ufl.dx(degree=12))
    if condition == "dirichlet":
        form = (solution.trace - u) ** 2 * ufl.ds(problem.mesh, degree=12)
        inside += integrate(form, entity_maps=[solution.entity_map])
    assert sharp.proven and sharp.lower_bound <= inside**0.5 <= sharp.bound <= default.bound
    assert rtol or sharp.bound < 1.3 * inside**0.5
    goals = {
        "flux": hdg.BoundaryFlux(middle),
        "mean": hdg.Mean(facets=middle),
        "energy": hdg.Energy(),
    }
    values = flux, np.sin(1.5) - np.sin(0.5), integrate(ufl.grad(u) ** 2 * ufl.dx(degree=16))
    for found, value in zip(hdg.enclose(solution, goals).values(), values, strict=True):
        assert found.proven and value in found and (rtol or found.half_width < 1e-2)


@pytest.mark.parametrize("condition", ["dirichlet", "neumann"])
def test_sheet_in_3d(condition):
    problem, _, flux = creased(3, condition)
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(3)), hdg.BoundaryFlux(middle))
    assert found.proven and flux in found and found.half_width < 1e-2


@pytest.mark.parametrize("condition", ["dirichlet", "neumann"])
def test_values_on_a_sheet_and_beside_it(condition):
    goals = {str(x): hdg.PointValue((x, 0.3)) for x in (0.5, 0.6)}
    result = hdg.adapt(creased(2, condition)[0], goal=goals, tol=1e-6)
    for x, found in zip((0.5, 0.6), result.enclosures.values(), strict=True):
        assert np.cos(x + 0.3) - (x - 0.5) * np.exp(0.3) in found
    assert result.converged


def test_heated_shell_in_a_sphere():
    problem = hdg.Problem(
        **layers("disc", [1, 2], 0.8, solid=True, half=True),
        neumann={1: 3.0},
        dirichlet={2: 0},
        shapes=shapes_of("disc", 2),
        axisymmetric=True,
    )
    goals = {
        "centre": hdg.PointValue((0, 0)),
        "out": hdg.BoundaryFlux(2),
        "shell": hdg.Mean(facets=1),
    }
    result = hdg.adapt(problem, goal=goals, rtol=1e-5)
    values = zip((1.5, -12 * np.pi, 1.5), result.enclosures.values(), strict=True)
    assert result.converged and all(value in found for value, found in values)


@pytest.mark.parametrize("condition", ["dirichlet", "neumann"])
@pytest.mark.parallel
def test_uncondensed_forms_and_the_matrix_have_the_sheet(condition):
    problem, scheme = creased(2, condition)[0], hdg.Primal(2)
    forms, solution = hdg.create_forms(problem, scheme), hdg.solve(problem, scheme)
    unknowns = solve_forms(forms)
    assert integrate((unknowns[0] - solution.u) ** 2 * ufl.dx) < 1e-20
    step = hdg.adapt(problem, scheme, max_steps=1).history[0]
    assert step.trace_dofs == 3 * (16 - {"dirichlet": 2, "neumann": 8}[condition])


@pytest.mark.parallel
def test_surface_source_on_a_floating_body_must_balance():
    msh = box(2, 2)
    problem = hdg.Problem(msh, source=-1.0, dirichlet={}, neumann={middle: 1.0})
    assert 1 / 12 in hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.Mean(facets=middle))
    with raises_everywhere(ValueError, "the mismatch is 1\\."):
        hdg.solve(problem.replace(source=0), hdg.Primal(2))


@pytest.mark.parallel
def test_robin_condition_inside_is_refused():
    with raises_everywhere(ValueError, "robin names .* interior facets"):
        hdg.Problem(box(2, 2), robin={middle: (1, 1)})
