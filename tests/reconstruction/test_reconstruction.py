"""σ* and u* are what the proof needs them to be."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import SCHEMES, cell_values, distorted_mesh, integrate, side_tags

import dolfinx_hdg_apost as hdg

LOOSE = {"ksp_rtol": 0.1, "pc_type": "jacobi"}


def mixed_problem(dim):
    """Return a problem with all conditions, whose f and g are linear, and f and g."""
    msh = distorted_mesh(dim, 6 - dim)
    x = ufl.SpatialCoordinate(msh)
    f, g = 1 + x[0] - 2 * x[1], 3 * x[1] - 1
    a = np.eye(dim) + 0.4 * np.ones((dim, dim))
    data = {"dirichlet": {1: g, 4: 2 - x[0]}, "neumann": {2: g}, "robin": {3: (0.5, g)}}
    return hdg.Problem(msh, source=f, coefficient=a, facet_tags=side_tags(msh), **data), f, g


@pytest.fixture(scope="module", params=[2, 3])
def setting(request):
    return mixed_problem(request.param)


@pytest.mark.parametrize("sharp", [False, True], ids=["default", "sharp"])
@pytest.mark.parametrize("options", [None, LOOSE], ids=["exact", "loose"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_reconstructions_conform_and_have_the_stated_data(setting, scheme, options, sharp):
    problem, f, g = setting
    msh, degree = problem.mesh, 2 - scheme.startswith("mixed")
    solution = hdg.solve(problem, SCHEMES[scheme](degree), petsc_options=options)
    estimate = hdg.estimate(solution, sharp=sharp)
    sigma, u = estimate.flux, estimate.potential
    assert u.ufl_element().degree == 2 + 2 * sharp
    assert sigma.ufl_element().sobolev_space == ufl.HDiv
    assert u.ufl_element().sobolev_space == ufl.H1
    # The cell-wise fields of the bound equal their conforming interpolants only if they conform.
    broken_sigma, broken_u = (
        estimate._function(name, None) for name in ("equilibrated_flux", "potential")
    )
    ds, n = ufl.ds(domain=msh, subdomain_data=problem.facet_tags), ufl.FacetNormal(msh)
    defects = (sigma - broken_sigma) ** 2 + (u - broken_u) ** 2 + (ufl.div(sigma) + f) ** 2
    on_boundary = (u - g) ** 2 * ds(1) + (ufl.dot(sigma, n) - g) ** 2 * ds(2)
    assert integrate(defects * ufl.dx + on_boundary) < 1e-22


@pytest.mark.parametrize("scheme", SCHEMES)
def test_hdg_bound_exceeds_the_hdg_norm_of_the_error(scheme):
    msh, mixed = distorted_mesh(2, 4), scheme.startswith("mixed")
    x, alpha = ufl.SpatialCoordinate(msh), fem.Constant(msh, 200.0)
    exact = ufl.sin(3 * x[0]) * ufl.exp(x[1])
    problem = hdg.Problem(msh, source=-ufl.div(ufl.grad(exact)), dirichlet=exact)
    # Lowest order keeps P_M simple: the identity, or the value at a facet's midpoint.
    reduced = scheme == "primal_reduced"
    if mixed:
        alpha.value = 1.0
    chosen = (
        hdg.Mixed(0, stabilization=alpha)
        if mixed
        else hdg.Primal(1, reduced=reduced, stabilization=alpha)
    )
    solution = hdg.solve(problem, chosen)
    estimate, weight = hdg.estimate(solution), alpha * (ufl.CellDiameter(msh) if mixed else 1)
    rule = {"quadrature_degree": 1 if reduced else 2}
    square = weight * (solution.u - solution.trace) ** 2
    ds, dS = (ufl.Measure(kind, msh, metadata=rule) for kind in ("ds", "dS"))
    jumps = integrate(
        square * ds + (square("+") + square("-")) * dS, entity_maps=[solution.entity_map]
    )
    error = integrate((ufl.grad(exact) - solution.flux) ** 2 * ufl.dx(degree=12))
    assert estimate.hdg_bound**2 - estimate.bound**2 == pytest.approx(jumps, rel=1e-9)
    assert error + jumps <= estimate.hdg_bound**2 < 25 * (error + jumps)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_weighted_averaging_is_plain_for_a_uniform_coefficient(setting, scheme):
    solution = hdg.solve(setting[0], SCHEMES[scheme](2 - scheme.startswith("mixed")))
    weighted, plain = (
        cell_values(hdg.estimate(solution, averaging=name).indicators)
        for name in ("weighted", "plain")
    )
    assert weighted == pytest.approx(plain, rel=1e-9)
