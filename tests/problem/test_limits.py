"""What lies beyond the stated limits is refused at once, and an unstable penalty is reported."""

import numpy as np
import pytest
import ufl
from ranks import box, raises_everywhere
from support import distorted_mesh

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import expressions


@pytest.mark.parametrize(("dim", "degree"), [(2, 100), (3, 40)])
@pytest.mark.parametrize("kind", [hdg.Primal, hdg.Mixed])
@pytest.mark.parametrize("call", [hdg.solve, hdg.Solver, hdg.create_forms, hdg.adapt])
def test_degree_beyond_the_limit_is_refused(call, kind, dim, degree):
    with raises_everywhere(ValueError, f"degree is {degree}, but the highest in {dim}D .* refine"):
        call(hdg.Problem(box(dim, 2), source=1.0), kind(degree))


def series(x, terms, sin):
    return sum(sin(np.pi * x[0] + 1e-3 * n) / n**2 for n in range(1, terms + 1))


def test_ufl_sum_of_900_terms_equals_its_callable_also_after_refinement():
    msh = box(2, 2)
    sources = series(ufl.SpatialCoordinate(msh), 900, ufl.sin), lambda x: series(x, 900, np.sin)
    problems = (hdg.Problem(msh, source=f).refine([]) for f in sources)
    bounds = [hdg.estimate(hdg.solve(problem, hdg.Primal(1))).bound for problem in problems]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-9)


@pytest.mark.long
def test_far_deeper_sum_is_refused_with_its_name():
    msh = box(2, 2)
    with expressions.deep_recursion():  # UFL itself cannot build it otherwise.
        source = series(ufl.SpatialCoordinate(msh), 3000, ufl.sin)
    with raises_everywhere(ValueError, "^source is nested too deeply.* callable"):
        hdg.Problem(msh, source=source)


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parallel
def test_penalty_that_is_unstable_on_tetrahedra_is_reported(reduced):
    msh = box(3, 2)
    scheme = hdg.Primal(
        1, reduced=reduced, stabilization=(10 - 9 * reduced) / ufl.CellDiameter(msh)
    )
    with pytest.warns(UserWarning, match="stabilization is too small for the cell at"):
        solution = hdg.solve(hdg.Problem(msh, source=1.0), scheme)
    assert hdg.estimate(solution).guaranteed


@pytest.mark.parametrize("dim", [2, 3])
def test_penalty_is_judged_against_the_coefficient(dim, recwarn):
    msh = distorted_mesh(dim, 2)
    scheme = hdg.Primal(1, stabilization=100 / ufl.CellDiameter(msh))
    hdg.solve(hdg.Problem(msh, source=1.0), scheme)
    hdg.solve(hdg.Problem(msh, source=1.0), hdg.Mixed(1, stabilization=1e-3 * scheme.stabilization))
    assert not recwarn.list
    with pytest.warns(UserWarning, match="not coercive"):
        hdg.solve(hdg.Problem(msh, source=1.0, coefficient=100.0), scheme)
