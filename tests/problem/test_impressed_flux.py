"""σ = a∇u − q."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from drawn_models import drawn
from known import check, side
from ranks import box, raises_everywhere
from support import SCHEMES, integrate, untraceable

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel


def wavy(msh):
    """u rises to 1 + sin 1. σ is (0, x, 0) − ∇(cos 3x + y²)."""
    x, d = ufl.SpatialCoordinate(msh), msh.geometry.dim
    u, turn = x[0] + ufl.sin(x[0] * x[1]), ufl.as_vector([0, x[0], 0][:d])
    sigma = turn - ufl.grad(ufl.cos(3 * x[0]) + x[1] ** 2)
    problem = hdg.Problem(
        msh,
        coefficient=3.0,
        source=2 - 9 * ufl.cos(3 * x[0]),
        impressed_flux=3 * ufl.grad(u) - sigma,
        dirichlet={side(1): u},
        robin={hdg.REST: (0.0, ufl.dot(sigma, ufl.FacetNormal(msh)))},
    )
    return problem, u, sigma


@pytest.mark.long(but=3)
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_bounds_and_intervals_hold(scheme, dim):
    problem, u, sigma = wavy(msh := box(dim, 6 - dim))
    solution, dx = hdg.solve(problem, SCHEMES[scheme](2)), ufl.dx(msh, degree=12)
    error = integrate((solution.flux - sigma) ** 2 / 3 * dx) ** 0.5
    plain, sharp = (hdg.estimate(solution, sharp=is_sharp) for is_sharp in (False, True))
    assert sharp.proven and sharp.lower_bound <= error <= sharp.bound <= plain.bound < 0.1
    assert integrate((plain.flux - sigma) ** 2 / 3 * dx) ** 0.5 < 2 * plain.bound
    exact = [
        (hdg.Mean(), integrate(u * dx)),
        (hdg.Energy(), integrate(3 * ufl.grad(u) ** 2 * dx)),
        (hdg.BoundaryFlux(side(1)), 3 * np.sin(3)),
        (hdg.BoundaryFlux(side(1, 1)), -1.5),
        (hdg.PointValue((0.3, 0.4, 0.6)[:dim]), 0.3 + np.sin(0.12)),
    ]
    for goal, value in exact:
        for is_sharp in (False, True):
            check(hdg.enclose(solution, goal, sharp=is_sharp), value, 0.03)
    check(hdg.enclose(solution, hdg.Maximum()), 1 + np.sin(1), np.inf)


@pytest.mark.parametrize("is_revolved", [False, True])
def test_a_polarized_core(is_revolved):
    """q is 1 along y in a core of the radius 1, and u is 0 at the radius 2."""

    def build(occ):
        discs = [(2, occ.addDisk(0, 0, 0, r, r)) for r in (1, 2)]
        if is_revolved:
            discs = [
                occ.cut([disc], [(2, occ.addRectangle(-3, -3, 0, 3, 6))])[0][0] for disc in discs
            ]
        occ.fragment(discs, [])

    def core(x):
        return np.hypot(x[0], x[1]) < 1

    problem = hdg.Problem(drawn(build)[0], impressed_flux={core: (0, 1)}, axisymmetric=is_revolved)
    slope = 7 / 24 if is_revolved else 3 / 8
    goals = {
        "on": hdg.PointValue((0, 0.5)),
        "off": hdg.PointValue((0.6, 0.8)),
        "peak": hdg.Maximum(),
    }
    found = hdg.adapt(problem, goal=goals, tol={"on": 1e-5, "off": 1e-5, "peak": 1e-2}).enclosures
    check(found["on"], 0.5 * slope, 1e-5)
    check(found["off"], 0.8 * slope, 1e-5)
    check(found["peak"], slope, 1e-2)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_layer_that_the_mesh_misses(dim):
    """With both ends insulated but one, u' is q."""

    def q(x):
        return np.stack([1000.0 * (np.abs(x[0] - 0.37) < 0.0005), 0 * x[0]][:dim])

    msh = box(dim, 4 - dim)
    problem = hdg.Problem(msh, impressed_flux=q, dirichlet={side(0): 0.0})
    solution = hdg.solve(problem, hdg.Primal(2))
    for goal in (hdg.Mean(facets=side(1)), hdg.PointValue((0.8, 0.5)[:dim]), hdg.Maximum()):
        check(hdg.enclose(solution, goal), 1, np.inf)
    unseen = hdg.solve(
        problem.replace(impressed_flux=untraceable(lambda x: x[:dim] ** 3)), hdg.Primal(2)
    )
    assert "impressed_flux" in hdg.estimate(unseen).assumptions[0]


def test_a_conductor_keeps_its_flux_and_a_checkpoint_knows_q(shared_path):
    held = {side(0): 0.0, side(1): hdg.Floating(2.0)}
    problem = hdg.Problem(box(2, 2), impressed_flux=[3.0, 0.0], dirichlet=held)
    options = {"goal": hdg.PointValue((0.6, 0.3)), "tol": 1e-5, "checkpoint": shared_path / "run"}
    check(hdg.adapt(problem, **options).enclosure, 3, 1e-5)
    check(hdg.adapt(problem, goal=hdg.BoundaryFlux(side(0)), tol=1e-9).enclosure, -2, 1e-9)
    with raises_everywhere(hdg.CheckpointError, "impressed_flux"):
        hdg.adapt(problem.replace(impressed_flux=[3.5, 0.0]), **options)


def test_a_load_with_the_gradient_of_v():
    V = fem.functionspace(box(2, 2), ("P", 2))
    (old := fem.Function(V)).interpolate(lambda x: x[0] * x[1])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = (ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx for w in (u, old))
    problem = hdg.Problem.from_forms(a, L)
    check(hdg.adapt(problem, goal=hdg.Energy(), tol=1e-9).enclosure, 2 / 3, 1e-9)


@pytest.mark.parametrize("q", [1.0, [1.0], lambda x: x[0], [[1.0, 0.0], [0.0, 1.0]]])
def test_what_is_no_vector_is_refused(q):
    with raises_everywhere(ValueError, "impressed_flux"):
        hdg.Problem(box(2, 2), impressed_flux=q)
