"""The theorem judges anything, groups of cells mix, and no step does its work twice."""

from collections import Counter

import numpy as np
import pytest
import ufl
from manufactured import random_case
from ranks import box, tag_cells
from support import COMM, SCHEMES, cell_values, distorted_mesh

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.equation import _operator
from dolfinx_hdg_apost.estimators import _estimator
from dolfinx_hdg_apost.estimators._theorem import Terms
from dolfinx_hdg_apost.intervals import _encloser
from dolfinx_hdg_apost.problem import Transfer
from dolfinx_hdg_apost.reconstruction import reconstruct
from dolfinx_hdg_apost.solver import solved_of


@pytest.mark.parametrize("boundary", ["DNR", "R"])
@pytest.mark.parametrize("rtol", [None, 0.1])
def test_theorem_bounds_one_solution_by_the_reconstruction_of_another(boundary, rtol):
    fixed = {"dim": 2, "scheme": "primal", "order": 2, "anisotropy": 1, "profile": "wave"}
    case = random_case(7, **fixed, boundary=boundary, biot=30, rtol=rtol, varying=False)
    solution = case.solve()
    other = hdg.solve(solution.problem, hdg.Mixed(1))
    star, _ = reconstruct(solved_of(other).state, True)
    _, judged = reconstruct(solved_of(solution).state, True)
    terms = Terms(star, judged)
    conforming, nonconforming = terms.conforming(), terms.nonconforming()
    bound = COMM.allreduce(conforming @ conforming + nonconforming @ nonconforming) ** 0.5
    # Each half grows by at most the distance between the two solutions.
    error, own = case.error(solution), hdg.estimate(other).bound
    assert error <= bound <= own + 2**0.5 * (error + case.error(other))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_constant_cells_beside_varying_ones_equal_the_same_data_given_as_varying(scheme):
    msh = distorted_mesh(2, 4)
    x, tags = ufl.SpatialCoordinate(msh), tag_cells(msh, lambda x: 1 + (x[0] + x[1] > 1.3))
    results = []
    for constant in (3.0, lambda x: 3 + 0 * x[0]):
        a = {1: constant, 2: 1 + x[0] * x[1]}
        problem = hdg.Problem(msh, source=1.0, coefficient=a, cell_tags=tags)
        solution = hdg.solve(problem, SCHEMES[scheme](2 - scheme.startswith("mixed")))
        groups = solved_of(solution).state.operator.coefficient.groups
        indicators = cell_values(hdg.estimate(solution).indicators)
        results.append((len(groups), indicators, hdg.enclose(solution, hdg.Integral()).value))
    (two, grouped, value), (one, plain, expected) = results
    assert (two, one) == (2, 1)
    assert np.allclose(grouped, plain, rtol=1e-5) and value == pytest.approx(expected, rel=1e-10)


def test_adaptive_step_reconstructs_each_problem_once_and_carries_no_unused_guess(monkeypatch):
    calls = Counter()

    def count(owner, name):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.update([name]) or real(*a, **k))

    count(_estimator, "reconstruct")
    count(_estimator, "Improver")
    count(_encloser, "Improver")
    count(_operator, "Network")
    count(Transfer, "modes")
    problem = hdg.Problem(box(2, 2), source=1.0)
    hdg.adapt(problem, hdg.Primal(1), goal=hdg.Integral(), max_steps=3, sharp=True)
    assert calls == {"reconstruct": 2 * 3, "Improver": 2, "Network": 3}
