"""The bound holds for any accuracy of the linear solver, and the default one does not show."""

import numpy as np
import pytest
from manufactured import random_case
from support import SCHEMES, create_mesh, distorted_mesh, side_tags

import dolfinx_hdg_apost as hdg

SMOOTH = {"dim": 2, "data": "callable", "profile": "wave", "varying": False, "order": 2}


def graded_mesh(corner):
    """Return a unit square of 34 L-shaped layers, each half the size of the last."""
    sizes = 0.5 ** np.arange(35)
    points = (sizes[:, None, None] * np.array([[1, 0], [1, 1], [0, 1]])).reshape(-1, 2)
    layer = np.array([[0, 1, 3], [1, 3, 4], [1, 4, 5], [1, 2, 5]])
    cells = (3 * np.arange(34)[:, None, None] + layer).reshape(-1, 3)
    tip = [[102, 103, 105], [103, 104, 105]]
    return create_mesh(np.vstack([points, [0, 0]]) + corner, np.vstack([cells, tip]))


@pytest.mark.long(but=1)
@pytest.mark.parametrize("boundary", ["DNR", "N"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_bound_holds_at_any_tolerance(scheme, boundary):
    case = random_case(11, **SMOOTH, scheme=scheme, boundary=boundary, anisotropy=1, contrast=1e2)
    algebraic = []
    for tolerance in (1e-1, 1e-2, 1e-4, 1e-8):
        case.petsc_options = {"ksp_rtol": tolerance, "pc_type": "jacobi"}
        solution = case.solve()
        estimate = hdg.estimate(solution)
        assert not estimate.notes and case.error(solution) <= estimate.bound
        algebraic.append(estimate.contributions["algebraic"] / estimate.bound)
    assert algebraic[0] > 0.01 and algebraic[-1] < 1e-3


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parallel
def test_default_solver_does_not_show_at_high_contrast_and_anisotropy(scheme):
    fixed = {"boundary": "DN", "anisotropy": 1e5, "contrast": 1e8, "rtol": None}
    estimate = hdg.estimate(random_case(12, **SMOOTH, **fixed, scheme=scheme).solve())
    assert estimate.contributions["algebraic"] < 0.01 * estimate.bound


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg"}], ids=["direct", "multigrid"])
@pytest.mark.parametrize("corner", [0.0, 1.0])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_default_tolerance_does_not_show_on_a_mesh_graded_over_ten_orders(scheme, corner, options):
    msh = graded_mesh(corner)
    data = {"source": lambda x: np.cos(x[0] + x[1]), "dirichlet": {2: 1}}
    problem = hdg.Problem(msh, facet_tags=side_tags(msh), **data)
    chosen = SCHEMES[scheme](2 - scheme.startswith("mixed"))
    estimate = hdg.estimate(hdg.solve(problem, chosen, petsc_options=options))
    assert estimate.guaranteed and estimate.bound < 0.1
    assert estimate.contributions["algebraic"] < 0.01 * estimate.bound


@pytest.mark.parametrize("scheme", SCHEMES)
def test_adapt_stops_at_round_off_and_says_so(scheme):
    problem = hdg.Problem(distorted_mesh(2, 3), dirichlet=lambda x: 1 + x[0] - x[1])
    chosen = SCHEMES[scheme](2 - scheme.startswith("mixed"))
    result = hdg.adapt(problem, chosen, tol=1e-20, max_steps=10, progress=False)
    assert not result.converged and "round-off" in result.reason
    assert len(result.history) <= 2 and result.estimate.bound < 1e-11


def test_adapt_refines_until_round_off_takes_over():
    msh = distorted_mesh(2, 2)
    problem = hdg.Problem(msh, source=1e-11, dirichlet=1.0)
    result = hdg.adapt(problem, hdg.Primal(2), tol=1e-20, max_steps=20, progress=False)
    assert not result.converged and "round-off" in result.reason
    assert len(result.history) > 2 and result.estimate.bound < result.history[0].bound
