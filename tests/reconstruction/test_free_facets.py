"""Robin facets whose σ*·n is improved: the bound counts all that is left of their condition."""

import numpy as np
import pytest
import ufl
from support import COMM, SCHEMES, distorted_mesh

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._simplex import Points, reference
from dolfinx_hdg_apost.reconstruction import Effort, Improver
from dolfinx_hdg_apost.solver import solved_of


def assert_residuals_are_counted(solution):
    improver = Improver(solved_of(solution).state, True, effort=Effort())
    for star in (improver.approach_solution(), improver.approach_each_other()):
        operator, claimed = star.operator, star.residuals[1]
        on, p, free, mass = operator.natural, operator.degree, claimed.free, claimed.mass
        assert COMM.allreduce(free.sum()) > 1
        inward, sigma = on.normals, (operator.metric.root @ star.flux)[on.cell]
        traces = reference.trace(on.cells.dim, p, p)[on.facet]
        inflow = np.einsum("ni,nim,nmk->nk", inward, sigma, traces)
        points, weights = reference.rule(on.dim, 4 * p)
        c, g = mass.at(Points(on, points)), star.loads.forcing.natural.evaluate(Points(on, points))
        r = g - c * reference.evaluate(claimed.value, points) + reference.evaluate(inflow, points)
        true = np.sqrt(on.measure[free] * ((r[free] ** 2 / c[free]) @ weights))
        counted = (claimed.weighted + claimed._uneven)[free]
        counted += claimed.oscillation[free] / np.sqrt(mass.least[free])
        assert not COMM.allreduce((true > counted + 1e-11).any())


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
