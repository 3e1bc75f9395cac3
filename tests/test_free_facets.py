"""Robin facets whose σ*·n is improved: the bound counts all that is left of their condition."""

import numpy as np
import pytest
import ufl
from support import COMM, SCHEMES, distorted_mesh

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._simplex import Points, reference
from dolfinx_hdg_apost.reconstruction import Improver
from dolfinx_hdg_apost.solver import solved_of


def assert_residuals_are_counted(solution):
    improver = Improver(solved_of(solution).state, True)
    free = improver.free
    assert COMM.allreduce(free.flags.sum()) > 1
    for pair in (improver.approach_solution(), improver.approach_each_other()):
        data, on, p, claimed = pair.data, pair.data.natural, pair.data.degree, pair.residual
        inward, sigma = data.cells.gradients[on.index], (data.metric.root @ pair.flux)[on.cell]
        inward /= np.linalg.norm(inward, axis=1, keepdims=True)
        traces = reference.trace(data.cells.dim, p, p)[on.facet]
        inflow = np.einsum("ni,nim,nmk->nk", inward, sigma, traces)
        points, weights = reference.rule(on.dim, 4 * p)
        c, g = data.robin.at(Points(on, points)), data.fields.natural.evaluate(Points(on, points))
        r = g - c * reference.evaluate(pair.trace, points) + reference.evaluate(inflow, points)
        true = np.sqrt(on.measure[free.flags] * ((r[free.flags] ** 2 / c[free.flags]) @ weights))
        counted = claimed.robin + claimed.uneven + free.weighed(claimed.oscillation)
        assert not COMM.allreduce((true > counted[free.flags] + 1e-11).any())


@pytest.mark.parametrize("scheme", ["primal", "mixed_single"])
@pytest.mark.parametrize(("level", "slope"), [(0.1, 0), (3, 0.5), (1e4, 0), (1e4, 0.5)])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parallel
def test_after_an_inexact_solve(dim, level, slope, scheme):
    robin = (lambda x: level * (1 + slope * x[0]), lambda x: level * np.sin(4 * x[0] + x[1]))
    problem = hdg.Problem(
        distorted_mesh(dim, 5 - dim), source=1.0, robin={lambda x: x[0] > -1: robin}
    )
    options = {"ksp_rtol": 0.1}
    assert_residuals_are_counted(hdg.solve(problem, SCHEMES[scheme](1), petsc_options=options))


@pytest.mark.parallel
def test_beside_the_axis_where_c_makes_up_for_the_radius():
    r, _ = ufl.SpatialCoordinate(msh := distorted_mesh(2, 4))
    robin = {lambda x: x[1] > 1 - 1e-9: (1 / r, 1.0)}
    problem = hdg.Problem(msh, source=1.0, axisymmetric=True, robin=robin, dirichlet=0)
    assert_residuals_are_counted(hdg.solve(problem, hdg.Primal(1)))
