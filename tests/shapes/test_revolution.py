"""Bodies of revolution: known answers, the constants on the axis, and bad input."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from checks import check_run
from curved import curved_case
from dolfinx import fem, mesh
from mapped import TrueDomain
from ranks import box, raises_everywhere, serial_only
from round_models import layers, shapes_of
from scipy import special
from support import COMM, SCHEMES, create_mesh, distorted_mesh, side_tags

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._simplex import Cells, Simplices, reference
from dolfinx_hdg_apost.coefficient._revolution import RevolvedMetric, mean_square_over
from dolfinx_hdg_apost.reconstruction import Effort, Improver, reconstruct
from dolfinx_hdg_apost.solver import solved_of


def test_integral_over_a_heated_solid_cylinder():
    zeros = special.jn_zeros(0, 20000)
    value = np.pi / 8 - np.sum(8 * np.pi * np.tanh(zeros / 2) / zeros**5)
    check_run(
        hdg.Problem(box(2, 2), source=1.0, axisymmetric=True), value, 1e-9, goal=hdg.Integral()
    )


@pytest.mark.parallel
def test_half_circles_are_spheres():
    model, shapes = layers("disc", [1, 2], 0.8, half=True), shapes_of("disc", 2)
    problem = hdg.Problem(**model, dirichlet={1: 0, 2: 1}, shapes=shapes, axisymmetric=True)
    check_run(problem, 8 * np.pi, 1e-6, hdg.Mixed(3))


@pytest.mark.parametrize("bore", [1e-3, 1, 1e4])
def test_wall_of_a_pipe_away_from_the_axis(bore):
    msh = mesh.create_rectangle(COMM, [(bore, 0), (bore + 1, 0.1)], (4, 1))
    problem = hdg.Problem(msh, dirichlet={1: 0, 2: 1}, facet_tags=side_tags(msh), axisymmetric=True)
    value = 0.2 * np.pi / np.log1p(1 / bore)
    check_run(problem, value, 1e-3 * value)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parallel
def test_quadratic_solution_is_exact(scheme):
    msh = distorted_mesh(2, 3)
    r, z = ufl.SpatialCoordinate(msh)
    u, tags = r**2 + z**2 - z, side_tags(msh)
    problem = hdg.Problem(
        msh, source=-6.0, dirichlet=u, neumann={2: 2.0}, facet_tags=tags, axisymmetric=True
    )
    solution = hdg.solve(problem, SCHEMES[scheme](2 + (scheme == "primal_reduced")))
    assert hdg.estimate(solution).bound < 1e-10
    assert hdg.enclose(solution, hdg.BoundaryFlux(2)).value == pytest.approx(4 * np.pi, 1e-12)
    assert hdg.enclose(solution, hdg.BoundaryFlux(1)).value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("scheme", "order"), [("primal", 1), *((name, 2) for name in SCHEMES)])
def test_rate_is_optimal_on_the_axis(scheme, order):
    fixed = {
        "model": "rod",
        "profile": "wave",
        "even": True,
        "rtol": None,
        "boundary": "DR",
        "biot": 1,
    }
    case = curved_case(4, body="revolved", scheme=scheme, order=order, anisotropy=1, **fixed)
    problem, found = case.problem, []
    for _ in range(2):
        solution = hdg.solve(problem := problem.refine(), case.scheme)
        found.append((case.error(solution), hdg.estimate(solution).bound))
    errors, bounds = np.transpose(found)
    assert (errors < bounds).all() and (bounds < 4 * errors).all()
    assert min(errors[0] / errors[1], bounds[0] / bounds[1]) > 0.9 * 2**order


@pytest.mark.parametrize("scheme", ["primal", "mixed_single"])
@pytest.mark.parallel
def test_reconstructed_flux_vanishes_on_the_axis_and_is_in_equilibrium(scheme):
    case = curved_case(
        2, body="revolved", model="core", geometry="shapes", scheme=scheme, order=2, rtol=0.1
    )
    state = solved_of(case.solve()).state
    for star in (
        reconstruct(state, True)[0],
        Improver(state, effort=Effort()).approach_each_other(),
    ):
        cells, p = star.operator.cells, star.operator.degree
        sigma, size = (
            star.operator.metric.root @ star.flux,
            COMM.allreduce(np.abs(star.operator.metric.root @ star.flux).sum()),
        )
        traces = np.einsum("nim,fmk->nfik", sigma, reference.trace(2, p, p))
        assert np.abs(traces[cells.axis]).max(initial=0) < 1e-13 * size
        flows = np.einsum("nfi,nfik->nfk", cells.gradients * cells.volume[:, None, None], traces)
        assert (
            np.abs(flows + cells.across(flows))[~cells.boundary].max() < 1e-13 * size * cells.extent
        )
        loads = cells.volume * star.loads.source.modes[:, 0]
        assert np.abs(2 * flows[..., 0].sum(axis=1) - loads).max() < 1e-13 * size * cells.extent


def random_triangle(rng):
    """Return one with a vertex or an edge on the axis or near it."""
    points = rng.uniform(0.05, 1, (3, 2)) * [1, 10 ** rng.uniform(-1, 1)]
    points[: rng.integers(1, 3), 0] *= rng.choice([0, 0, 1e-5, 0.1])
    cells = Cells(create_mesh(points, [[0, 1, 2]]))
    cells.revolve()
    return cells


def graded(count=40):
    """Return a rule on the triangle that is graded towards all its edges."""
    t, w = np.polynomial.legendre.leggauss(count * 4)
    t, w = (1 + np.tanh(9 * t) / np.tanh(9)) / 2, w * 4.5 / np.cosh(9 * t) ** 2 / np.tanh(9)
    s, u = (grid.ravel() for grid in np.meshgrid(t, t, indexing="ij"))
    return np.column_stack([1 - s, s * (1 - u), s * u]), 2 * s * np.outer(w, w).ravel()


@serial_only
@pytest.mark.parametrize("seed", range(12))
def test_constants_are_above_those_of_polynomials_of_a_high_degree(seed):
    cells, degree = random_triangle(np.random.default_rng(seed)), 14
    metric, count = RevolvedMetric(cells, np.eye(2)[None], cells.weights), reference.size(2, degree)
    gradients = reference.gradient(np.eye(count), metric.dual.repeat(count, axis=0))[1:]
    energy = cells.volume * np.einsum(
        "aim,mk,bik->ab",
        gradients,
        reference.mass(cells.weights, count)[0],
        gradients,
        optimize=True,
    )

    def constant(form):
        return scipy.linalg.eigvalsh(form, energy)[-1] ** 0.5

    assert (
        0.15 * metric.poincare_constant
        < constant(cells.volume * np.eye(count - 1))
        < metric.poincare_constant
    )
    facets = Simplices.of_facets(cells, ~cells.axis)
    flows = metric.flow_constant(np.full((1, 3), np.inf))[0]
    for f, bound in zip(facets.facet, metric.trace_constant(facets), strict=True):
        trace = reference.trace(2, degree, degree)[f, 1:]
        assert constant(cells.area[0, f] * trace[:, 1:] @ trace[:, 1:].T) < bound
        assert constant(np.outer(trace[:, 0], trace[:, 0])) < flows[f]


@serial_only
@pytest.mark.parametrize("seed", range(12))
def test_mean_square_over_the_weight_is_bounded(seed):
    rng = np.random.default_rng(seed)
    weights, field = random_triangle(rng).weights, rng.normal(size=(1, 2, 10))
    field = reference.weighed(field, weights) if np.sort(weights[0])[1] == 0 else field
    points, rule = graded()
    true = np.square(reference.evaluate(field, points)).sum(axis=1) / (weights @ points.T) @ rule
    assert true * (1 - 1e-6) <= mean_square_over(field, weights) < 40 * true


def test_own_solution_and_stabilization_are_in_physical_units():
    msh = distorted_mesh(2, 3)
    problem, alpha = hdg.Problem(msh, source=1.0, axisymmetric=True), fem.Constant(msh, 1.0)
    solution, same = (hdg.solve(problem, hdg.Mixed(1, stabilization=s)) for s in (alpha, "uniform"))
    assert hdg.estimate(solution).bound == pytest.approx(hdg.estimate(same).bound, 1e-10)
    given = {name: getattr(solution, name) for name in ("u", "trace", "entity_map", "flux")}
    estimate = hdg.estimate(hdg.Solution.from_functions(problem, solution.scheme, **given))
    assert not estimate.notes and estimate.bound == pytest.approx(hdg.estimate(same).bound, 1e-8)
    domain = TrueDomain(problem, True)
    gap = domain.total(domain.rule[1] * np.square(domain.values(estimate.flux - solution.flux)))
    assert 0 < gap**0.5 < estimate.bound


def test_round_off_in_the_radius_is_on_the_axis():
    bounds = []
    for noise in (0, 1e-16, -1e-16):
        (msh := box(2, 2)).geometry.x[:, 0] += noise
        bounds.append(
            hdg.estimate(
                hdg.solve(hdg.Problem(msh, source=1.0, axisymmetric=True), hdg.Primal(1))
            ).bound
        )
    assert bounds == pytest.approx([bounds[0]] * 3, 1e-10)


@pytest.mark.parallel
def test_bad_sections_are_refused():
    with raises_everywhere(
        ValueError, r"negative radius x\[0\] = -1 in the cell at \(.*x\[0\] ≥ 0"
    ):
        hdg.Problem(mesh.create_rectangle(COMM, [(-1, 0), (1, 1)], (2, 2)), axisymmetric=True)
    with raises_everywhere(ValueError, "no section of a body of revolution"):
        hdg.Problem(box(3, 2), axisymmetric=True)
    with raises_everywhere(TypeError, "axisymmetric is 'yes'"):
        hdg.Problem(box(2, 2), axisymmetric="yes")
    with raises_everywhere(ValueError, "dirichlet names facet tag 1, which lies on the axis"):
        hdg.Problem(
            msh := box(2, 2), dirichlet={1: 0}, facet_tags=side_tags(msh), axisymmetric=True
        )
    model = layers("disc", [1], 1.2, solid=True)
    model["mesh"].geometry.x[:, 0] += 0.95
    with raises_everywhere(ValueError, r"curved cell at \(.*negative radius"):
        hdg.Problem(**model, shapes={1: hdg.Circle()}, axisymmetric=True)


@pytest.mark.parallel
def test_reaction_in_curved_cells_at_the_axis_is_proven():
    def arc(x):
        return np.isclose(np.hypot(x[0], x[1]), 1)

    angles = np.linspace(-np.pi / 2, np.pi / 2, 5)
    points = np.vstack([[0, 0], np.c_[np.cos(angles), np.sin(angles)]]).round(15)
    msh = create_mesh(points, [[0, i, i + 1] for i in range(1, 5)])
    data = {"dirichlet": {arc: 1.0}, "shapes": {arc: hdg.Circle()}, "axisymmetric": True}
    # u = sinh(R)/(R sinh 1).
    flux = 4 * np.pi * (1 / np.tanh(1) - 1)
    check_run(hdg.Problem(msh, reaction=1.0, **data), flux, 1e-5, goal=hdg.BoundaryFlux(arc))


@pytest.mark.parallel
def test_a_run_for_the_pole_ends_at_its_round_off():
    model = layers("disc", [1], 0.5, solid=True, half=True) | {"shapes": shapes_of("disc", 1)}
    problem = hdg.Problem(**model, source=1.0, robin={1: (2.0, 0.0)}, axisymmetric=True)
    result = hdg.adapt(problem, goal=hdg.PointValue((0, 1)), tol=1e-10, max_steps=6, progress=False)
    assert "round-off" in result.reason and result.enclosure.half_width < 3e-6
    assert result.enclosure.proven and 1 / 6 in result.enclosure
