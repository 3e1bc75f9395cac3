"""Points between unlike matrices, and fluxes through Dirichlet facets that touch others, in 2D."""

import numpy as np
import pytest
import ufl
from checks import check_points, quadratic
from ranks import box
from round_models import layers
from support import COMM, SCHEMES, create_mesh, distorted_mesh, integrate, side_tags, untraceable

import dolfinx_hdg_apost as hdg

MATRICES = np.array(
    [[[3, 1], [1, 0.5]], [[1, -0.3], [-0.3, 8]], [[20, 0], [0, 0.1]], [[2, 0], [0, 2]]]
)


def quarters(msh, revolved=False, varies=False, **data):
    """Return the problem for `quadratic` with four matrices, and surface sources between them."""
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    a = [ufl.as_matrix(matrix.tolist()) * (1 + varies * x[0] * x[1]) for matrix in MATRICES]
    low, high = (ufl.conditional(x[0] > 0.5, a[i + 1], a[i]) for i in (0, 2))
    fluxes = [matrix * ufl.grad(quadratic(x)) for matrix in a]
    f = [-ufl.div(flux) - (flux[0] / x[0] if revolved else 0) for flux in fluxes]

    def inside(i):
        return lambda x: ((x[0] - 0.5) * (i % 2 - 0.5) >= 0) & ((x[1] - 0.5) * (i // 2 - 0.5) >= 0)

    def between(i, j):
        return lambda x: inside(i)(x) & inside(j)(x)

    keys = list(map(inside, range(4)))
    sheets = {
        between(i, j): (fluxes[i] - fluxes[j])[j - i - 1]
        for i, j in [(0, 1), (2, 3), (0, 2), (1, 3)]
    }
    g = ufl.dot(ufl.conditional(x[1] > 0.5, high, low) * ufl.grad(quadratic(x)), n)
    conditions = {
        "dirichlet": {3: quadratic(x)},
        "robin": {(2, 4) if revolved else (1, 2, 4): (2, g + 2 * quadratic(x))},
    }
    return hdg.Problem(
        msh,
        coefficient=dict(zip(keys, a, strict=True)),
        source=dict(zip(keys, f, strict=True)),
        neumann=sheets,
        facet_tags=side_tags(msh),
        axisymmetric=revolved,
        **conditions | data,
    )


@pytest.mark.long(but=1)
@pytest.mark.parallel
@pytest.mark.parametrize("varies", [False, True])
def test_points_between_unlike_matrices(varies):
    points = [(0.5, 0.5), (0.5, 0.6), (0.5, 1), (0.75, 0.5), (0.5, 0.05)]
    check_points(
        quarters(box(2, 4), varies=varies),
        points[varies::2],
        quadratic,
        1e-6,
        hdg.Primal(2 + 2 * varies),
    )


def sides(problem, scheme=hdg.Primal(2), tags=(1, 2, 3, 4), **options):  # noqa: B008
    goals = {str(tag): hdg.BoundaryFlux(tag) for tag in tags}
    return hdg.enclose(hdg.solve(problem, scheme), goals, **options).values()


@pytest.mark.long(but=1)
@pytest.mark.parallel
@pytest.mark.parametrize("scheme", SCHEMES)
def test_flux_through_each_side_of_a_square(scheme):
    x = ufl.SpatialCoordinate(msh := distorted_mesh(2, 3))
    a = ufl.as_matrix([[2, 0.5], [0.5, 1.0]]) * (1 + x[0])
    u = quadratic(x) + 300
    problem = hdg.Problem(
        msh, coefficient=a, source=-ufl.div(a * ufl.grad(u)), dirichlet=u, facet_tags=side_tags(msh)
    )
    dx = ufl.Measure("ds", msh, subdomain_data=problem.facet_tags)
    values = [integrate(ufl.dot(a * ufl.grad(u), ufl.FacetNormal(msh)) * dx(tag)) for tag in (1, 4)]
    found = sides(problem, SCHEMES[scheme](3), (1, 4), sharp=scheme == "primal")
    for value, interval in zip(values, found, strict=True):
        assert interval.proven and value in interval and interval.half_width < 1e-6


@pytest.mark.long(but=1)
@pytest.mark.parametrize("revolved", [False, True])
def test_flux_where_unlike_materials_and_two_parts_meet(revolved):
    x = ufl.SpatialCoordinate(msh := box(2, 4))
    if revolved:
        msh.geometry.x[:, 0] += 0.25 * (msh.geometry.x[:, 0] < 0.3) * (1 - 2 * msh.geometry.x[:, 0])
    problem = quarters(msh, revolved)
    g = ufl.dot(ufl.as_matrix(MATRICES[0].tolist()) * ufl.grad(quadratic(x)), ufl.FacetNormal(msh))
    if revolved:
        high = ufl.dot(
            ufl.as_matrix(MATRICES[2].tolist()) * ufl.grad(quadratic(x)), ufl.FacetNormal(msh)
        )
        robin = problem._statement.arguments["robin"] | {
            1: (0, ufl.conditional(x[1] > 0.5, high, g))
        }
        problem = problem.replace(robin=robin)
        check_points(problem, [(0.5, 0.5), (0.5, 1)], quadratic, 1e-4, hdg.Primal(3))
    goal = hdg.BoundaryFlux(lambda x: (x[1] == 0) & (x[0] <= 0.5))
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(3)), goal)
    dx = ufl.Measure("ds", msh, subdomain_data=problem.facet_tags)(3)
    value = integrate(
        ufl.conditional(x[0] < 0.5, g, 0) * (2 * np.pi * x[0] if revolved else 1) * dx
    )
    assert found.proven and value in found and found.half_width < 1e-4


def test_torsion_sends_a_quarter_through_each_side():
    problem = hdg.Problem(msh := box(2, 1 + (COMM.size > 1)), source=1.0, facet_tags=side_tags(msh))
    result = hdg.adapt(problem, goal=hdg.BoundaryFlux(1), rtol=1e-8)
    assert result.converged and all(
        abs(step.value + 0.25) <= step.half_width for step in result.history
    )


@pytest.mark.long
def test_electrode_that_meets_the_wall_and_the_tip_of_a_slit():
    def wall(x):
        return np.isfinite(x[0])

    def strip(x):
        return np.isclose(x[1], 0.5) & (x[0] <= 0.5)

    problem = hdg.Problem(box(2, 4), source=1.0, dirichlet={(wall, strip): 0})
    result = hdg.adapt(
        problem, goal={"wall": hdg.BoundaryFlux(wall), "strip": hdg.BoundaryFlux(strip)}, tol=1e-4
    )
    assert result.converged and -1 in result.enclosures["wall"] + result.enclosures["strip"]
    points = [[-1, 0], [0, 0], [1, 0], [1, 0], [0, 1], [0, -1]]
    msh = create_mesh(points, [[0, 1, 4], [1, 2, 4], [0, 1, 5], [1, 3, 5]])
    problem = hdg.Problem(msh, dirichlet=lambda x: x[1] + 2)
    found = hdg.enclose(
        hdg.solve(problem.refine(), hdg.Primal(2)),
        hdg.BoundaryFlux(lambda x: (x[1] == 0) & (x[0] <= 0.5) & (x[0] >= 0)),
    )
    assert 0 in found and found.half_width < 1e-6


@pytest.mark.long
def test_half_of_an_exact_circle_with_sampled_data():
    def g(x):
        return 2 + x[0] ** 2 - x[1] ** 2 + x[1]

    for data in (g, untraceable(g)):
        problem = hdg.Problem(
            **layers("disc", [1], 0.6, solid=True, half=True),
            dirichlet=data,
            shapes={1: hdg.Circle()},
        )
        result = hdg.adapt(problem, goal=hdg.BoundaryFlux(1), tol=1e-5)
        assert 0 in result.enclosure and result.enclosure.half_width <= 1e-5
        assert result.converged == result.enclosure.proven == (data is g)


def test_touching_parts_in_3d_get_a_note():
    problem = hdg.Problem(msh := box(3, 2), source=1.0, facet_tags=side_tags(msh))
    result = hdg.adapt(problem, hdg.Primal(2), goal=hdg.BoundaryFlux(1), tol=1e-3)
    found = result.enclosure
    assert not result.converged and len(result.history) == 1 and not found.guaranteed
    assert "not bounded in the energy norm" in result.reason
    assert (found.lower, found.upper) == (-np.inf, np.inf) and found.value == pytest.approx(-1 / 6)


TURN = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])


@pytest.mark.parametrize(("levels", "origin"), [(17, 1.0), (9, 1e3)])
@pytest.mark.parallel
def test_tiny_cells_at_a_junction_on_a_slanted_side(levels, origin):
    """Round-off turns the smallest facets against the rest of their side, by up to 1e-6."""
    rings = 0.25 ** np.arange(levels, -1, -1)[:, None, None] * np.array([[1, 0], [1, 1], [0, 1]])
    points = np.vstack([[0, 0], *rings]) @ TURN.T + origin
    ring = np.array([[1, 4, 5], [1, 5, 2], [3, 6, 5], [3, 5, 2]])
    msh = create_mesh(
        points, np.vstack([[0, 1, 2], [0, 2, 3], *(ring + 3 * k for k in range(levels))])
    )

    def side(x):
        along, across = TURN.T @ (x[:2] - origin)
        return np.abs(across) <= 0.01 * along

    problem = hdg.Problem(msh, dirichlet=ufl.SpatialCoordinate(msh)[1] - origin)
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.BoundaryFlux(side))
    assert found.proven and origin - points[-3, 0] in found and found.half_width < 1e-6, found


@pytest.mark.long
@pytest.mark.parametrize(
    ("origin", "steps"), [(0, [1e-7, 1e-9, -1e-9, 1e-11]), (1e3, [1e-6]), (5e6, [0.1, 0.003])]
)
def test_points_near_a_vertex_of_a_slanted_interface(origin, steps):
    msh = box(2, 4)
    msh.geometry.x[:, :2] = msh.geometry.x[:, :2] @ TURN.T + origin
    halves = {
        lambda x: TURN[:, 0] @ (x[:2] - origin) < 0.51: MATRICES[0],
        lambda x: TURN[:, 0] @ (x[:2] - origin) > 0.49: 10 * MATRICES[1],
    }
    points = [tuple(TURN @ [0.5, 0.5 + step] + origin) for step in steps]
    check_points(hdg.Problem(msh, coefficient=halves, dirichlet=1.0), points, lambda x: 1.0, 1e-9)
