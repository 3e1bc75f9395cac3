"""Intervals hold the known values of outputs, and close like the product of two errors."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ranks import box, raises_everywhere, tag_cells, tag_facets
from support import COMM, SCHEMES, distorted_mesh, side_tags

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.solver import _system

# The torsion integrals ∫u for f = 1, and half a unit of their last digit.
KNOWN = {
    "square": (lambda: box(2, 2), 0.035144253738788, 5e-16),
    "cube": (lambda: box(3, 2), 0.0201685003, 5e-11),
    "l_shape": (lambda: hdg.gallery.l_shape_2d(COMM).problem.mesh, 0.2140758, 5e-8),
}


def holds(history, value, slack=0):
    return all(abs(s.value - value) <= s.half_width + slack and s.guaranteed for s in history)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("domain", KNOWN)
def test_known_answers_lie_inside_at_every_step(domain, scheme):
    create, value, slack = KNOWN[domain]
    problem, chosen = hdg.Problem(create(), source=1.0), SCHEMES[scheme](2 - ("mixed" in scheme))
    result = hdg.adapt(problem, chosen, goal=hdg.Integral(), max_steps=3 if domain == "cube" else 8)
    assert holds(result.history, value, slack)
    assert result.enclosure.half_width < 0.5 * result.history[0].half_width


@pytest.mark.parametrize("sharp", [False, True])
def test_torsion_of_the_square_is_certified_to_1e_10(sharp):
    problem = hdg.Problem(box(2, 2), source=1.0)
    result = hdg.adapt(problem, hdg.Primal(4), goal=hdg.Integral(), tol=5e-11, sharp=sharp)
    assert result.converged and result.enclosure.upper - result.enclosure.lower <= 1e-10
    assert holds(result.history, *KNOWN["square"][1:])


def plates(n):
    """u = exp(x) cos(y) + x between two Dirichlet sides, with Neumann and Robin data between."""
    msh = distorted_mesh(2, n)
    x, normal = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    u, a = ufl.exp(x[0]) * ufl.cos(x[1]) + x[0] * x[1], 1 + x[0]
    flux = ufl.dot(a * ufl.grad(u), normal)
    data = {"dirichlet": {1: u, 2: u}, "neumann": {3: flux}, "robin": {4: (2.0, flux + 2 * u)}}
    source = -ufl.div(a * ufl.grad(u))
    return hdg.Problem(msh, coefficient=a, source=source, facet_tags=side_tags(msh), **data)


E, SIN = np.e, np.sin(1)
FLUXES = {1: -SIN - 0.5, 2: 2 * E * SIN + 1, 3: -5 / 6, 4: 5 / 6 - E * SIN}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_fluxes_through_every_kind_of_boundary_are_enclosed(scheme):
    chosen = SCHEMES[scheme](2 - ("mixed" in scheme))
    with hdg.Solver(plates(4), chosen) as solver:
        solution = solver.solve()
        for tag, value in FLUXES.items():
            wide, narrow = (
                hdg.enclose(solution, hdg.BoundaryFlux(tag), sharp=s) for s in (False, True)
            )
            assert wide.guaranteed and wide.lower <= value <= wide.upper
            assert narrow.lower <= value <= narrow.upper
            assert wide.half_width < (1e-2 if tag != 3 else 1e-13)
            assert narrow.half_width <= (0.2 if tag != 3 else 1) * wide.half_width


@pytest.mark.parametrize("scheme", SCHEMES)
def test_width_falls_as_the_product_of_the_two_errors(scheme):
    def weight(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    chosen, widths = SCHEMES[scheme](2 - ("mixed" in scheme)), []
    for n in (8, 16):
        problem = hdg.Problem(box(2, n), dirichlet=lambda x: np.exp(x[0]) * np.cos(x[1]))
        solution = hdg.solve(problem, chosen)
        adjoint = hdg.solve(problem.replace(source=weight, dirichlet=0), chosen)
        enclosure = hdg.enclose(solution, hdg.Integral(weight))
        exact = np.pi**2 * (1 + E) * (1 + np.cos(1)) / (np.pi**4 - 1)
        assert enclosure.lower <= exact <= enclosure.upper
        assert enclosure.half_width < 2 * hdg.estimate(solution).bound * hdg.estimate(adjoint).bound
        widths.append(enclosure.half_width)
    assert np.log2(widths[0] / widths[1]) > 3.8


@pytest.mark.parametrize("kind", ["dict", "function", "ufl"])
@pytest.mark.parallel
def test_weights_are_carried_through_refinement(kind):
    msh = box(2, 2)
    left = fem.Function(fem.functionspace(msh, ("DG", 0)))
    left.interpolate(lambda x: 2.0 * (x[0] < 0.5))
    x = ufl.SpatialCoordinate(msh)
    weight = {"dict": {1: 2.0}, "function": left, "ufl": 2 * x[0]}[kind]
    problem = hdg.Problem(msh, source=1.0, cell_tags=tag_cells(msh, lambda x: 1 + (x[0] > 0.5)))
    result = hdg.adapt(problem, hdg.Mixed(1), goal=hdg.Integral(weight), tol=1e-6)
    assert result.converged and holds(result.history, *KNOWN["square"][1:])


def test_flux_of_neumann_data_with_a_kink_is_enclosed_wherever_the_kink_lies():
    # The interval is quadrature error alone, and two rules may agree on a wrong value.
    msh = box(2, 3)
    problem = hdg.Problem(msh, dirichlet={1: 0}, neumann={3: 0}, facet_tags=side_tags(msh))
    with hdg.Solver(problem, hdg.Mixed(0)) as solver:
        for kink in np.random.default_rng(0).random(25):
            kinked = problem.replace(
                neumann={3: lambda x, kink=kink: (x[0] - kink).clip(0) + x[0] ** 2}
            )
            enclosure = hdg.enclose(solver.solve(kinked), hdg.BoundaryFlux(3))
            assert abs(enclosure.value - (1 - kink) ** 2 / 2 - 1 / 3) <= enclosure.half_width < 1e-6


@pytest.mark.parallel
def test_integral_on_a_floating_body_is_that_of_the_solution_with_mean_zero():
    problem = hdg.Problem(box(2, 6), source=lambda x: np.cos(np.pi * x[0]), dirichlet={})
    enclosure = hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.Integral(lambda x: 5 + x[0]))
    assert abs(enclosure.value + 2 / np.pi**4) <= enclosure.half_width < 1e-5


def test_weight_that_is_not_in_l2_loses_the_guarantee():
    solution = hdg.solve(hdg.Problem(box(2, 4), source=1.0), hdg.Primal(1))
    enclosure = hdg.enclose(solution, hdg.Integral(lambda x: 1 / np.hypot(x[0], x[1])))
    assert not enclosure.guaranteed and enclosure.notes[0].startswith("weight")


@pytest.mark.parallel
def test_adjoint_reuses_the_matrix_of_an_open_solver(monkeypatch):
    built, real = [], _system.TraceSystem
    monkeypatch.setattr(_system, "TraceSystem", lambda *given: built.append(1) or real(*given))
    problem = hdg.Problem(box(2, 4), source=1.0)
    result = hdg.adapt(problem, hdg.Primal(1), goal=hdg.Integral(), max_steps=3)
    assert len(built) == 3
    again = hdg.enclose(result.solution, hdg.Integral())
    assert again.value == pytest.approx(result.enclosure.value, rel=1e-12)


@pytest.mark.parametrize(
    ("kind", "message", "goal"),
    [
        (TypeError, "goal is 3", lambda: 3),
        (TypeError, "Give an integer tag, a group", lambda: hdg.BoundaryFlux([1])),
        (ValueError, "goal names facet tag 7", lambda: hdg.BoundaryFlux(7)),
        (ValueError, "interior facets", lambda: hdg.BoundaryFlux(1)),
        (ValueError, "weight names cell tag 1", lambda: hdg.Integral({1: 1})),
        (ValueError, "weight is not finite", lambda: hdg.Integral(lambda x: np.nan * x[0])),
    ],
)
@pytest.mark.parallel
def test_bad_goals_are_refused(kind, message, goal):
    msh = box(2, 4)
    problem = hdg.Problem(msh, facet_tags=tag_facets(msh, lambda x: np.isclose(x[0], 0.5)))
    with raises_everywhere(kind, message):
        hdg.enclose(hdg.solve(problem, hdg.Primal(1)), goal())
