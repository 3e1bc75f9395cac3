"""The default iterative solver: its answers, its iteration counts and its warm start."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from manufactured import random_case
from ranks import box
from support import COMM, SCHEMES, integrate

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import laplacian
from dolfinx_hdg_apost.solver._linear import _trace_system

TIGHT = {"ksp_rtol": 1e-10}


@pytest.mark.long(but=1)
@pytest.mark.parametrize("boundary", ["DNR", "N", "R"])
@pytest.mark.parametrize("seed", range(4))
def test_multigrid_agrees_with_the_factorization(seed, boundary):
    fixed = {"anisotropy": 1, "contrast": 1e2, "data": "callable", "varying": False, "order": 1}
    case = random_case(seed, **fixed, boundary=boundary, scheme=list(SCHEMES)[seed])
    problem = case.problem.refine() if case.draw.dim == 2 else case.problem
    direct, iterated = (
        hdg.solve(problem, case.scheme, petsc_options=options)
        for options in (None, {"ksp_rtol": 1e-12})
    )
    assert iterated.iterations > 2
    gap, size = (integrate(v**2 * ufl.dx) for v in (direct.u - iterated.u, direct.u))
    assert gap < 1e-14 * size


@pytest.mark.parametrize(
    ("dim", "degree", "sizes"), [(2, 1, (24, 76)), (2, 4, (8, 26)), (3, 2, (4, 8))]
)
@pytest.mark.parametrize("scheme", ["primal", "mixed_single"])
def test_iterations_are_few_on_coarse_and_fine_meshes(scheme, dim, degree, sizes):
    problems = (hdg.Problem(box(dim, n), source=1.0) for n in sizes)
    counts = [
        hdg.solve(p, SCHEMES[scheme](degree), petsc_options=TIGHT).iterations for p in problems
    ]
    assert max(counts) <= 35


@pytest.mark.parametrize("rows", [1, 2])
def test_thin_strips_with_few_or_barely_linked_inner_vertices_converge(rows):
    msh = mesh.create_rectangle(
        COMM, [(0, 0), (1500, rows)], (1500, rows), diagonal=mesh.DiagonalType.crossed
    )
    solution = hdg.solve(hdg.Problem(msh, source=1.0), hdg.Primal(2), petsc_options=TIGHT)
    assert solution.iterations <= 35
    assert integrate(solution.u * ufl.dx) == pytest.approx(1500 * rows**3 / 12, rel=2e-3)


@pytest.mark.parametrize("create", [hdg.gallery.l_shape_2d, hdg.gallery.kellogg])
def test_iterations_stay_few_on_graded_meshes(create):
    result = hdg.adapt(create(COMM).problem, hdg.Primal(2), max_steps=15, petsc_options=TIGHT)
    assert max(step.iterations for step in result.history) <= 60


@pytest.mark.parametrize("scheme", SCHEMES)
def test_adapt_starts_warm_and_stops_early_without_changing_the_bound(scheme, monkeypatch):
    monkeypatch.setattr(_trace_system, "_DIRECT_LIMIT", {2: 0})
    monkeypatch.setattr(_trace_system, "_GUESS_LIMIT", 0)
    problem = hdg.gallery.l_shape_2d(COMM).problem.refine().refine()
    result = hdg.adapt(problem, SCHEMES[scheme](1), max_steps=6)
    fresh = hdg.solve(result.solution.problem, result.solution.scheme)
    assert result.solution.iterations < 0.6 * fresh.iterations
    assert result.estimate.contributions["algebraic"] < 0.01 * result.estimate.bound
    assert np.isclose(result.estimate.bound, hdg.estimate(fresh).bound, rtol=1e-3, atol=0)


def test_slow_iteration_falls_back_on_a_factorization_and_leaves_nothing(monkeypatch):
    problem, before = hdg.Problem(box(2, 8), source=1.0), PETSc.Options().getAll()
    expected = hdg.estimate(hdg.solve(problem, hdg.Primal(2))).bound
    monkeypatch.setattr(_trace_system, "_DIRECT_LIMIT", {2: 0})
    monkeypatch.setattr(_trace_system, "_PATIENCE", 2)
    solution = hdg.solve(problem, hdg.Primal(2))
    assert 2 < solution.iterations < 6
    assert hdg.estimate(solution).bound == pytest.approx(expected, rel=1e-9)
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("has_hypre", [False, laplacian._HAS_HYPRE])
@pytest.mark.parametrize(("dim", "n"), [(2, 48), (3, 12)])
def test_either_algebraic_multigrid_serves_in_any_units(dim, n, has_hypre, monkeypatch):
    monkeypatch.setattr(laplacian, "_HAS_HYPRE", has_hypre)
    problem = hdg.Problem(box(dim, n), source=1e-30, coefficient=1e-30)
    solution = hdg.solve(problem, hdg.Primal(1), petsc_options=TIGHT)
    assert solution.iterations <= 25
    assert {2: 0.035144253738788, 3: 0.0201685003}[dim] in hdg.enclose(solution, hdg.Integral())
    estimate = hdg.estimate(solution)
    assert estimate.contributions["algebraic"] < 1e-4 * estimate.bound
