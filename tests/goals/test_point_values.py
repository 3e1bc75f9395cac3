"""Intervals for u at a point hold its value, wherever the point lies.

Where the scheme reproduces u, the interval is as narrow as its integrals. That tests each part of
the functional to many digits with one solve.
"""

import numpy as np
import pytest
import ufl
from checks import check_points, quadratic
from dolfinx import mesh
from ranks import box, raises_everywhere
from round_models import layers, shapes_of
from support import COMM, SCHEMES, create_mesh, distorted_mesh, side_tags, untraceable

import dolfinx_hdg_apost as hdg


def stated(msh, a=1.0, u=quadratic, c=3.0, revolved=False, **more):
    """Return the problem for u, with Dirichlet, Neumann and Robin data on two sides each."""
    x, sides = ufl.SpatialCoordinate(msh), 2 * msh.topology.dim
    sigma = a * ufl.grad(u(x))
    g, f = ufl.dot(sigma, ufl.FacetNormal(msh)), -ufl.div(sigma)
    data = {
        "coefficient": a,
        "source": f - sigma[0] / x[0] if revolved else f,
        "dirichlet": {3: u(x)},
        "neumann": {tuple(range(1, sides, 4)): g},
        "robin": {tuple(range(2, sides + 1, 2)): (c, g + c * u(x))},
    }
    return hdg.Problem(msh, facet_tags=side_tags(msh), axisymmetric=revolved, **data | more)


# Inside, on a facet, on a vertex, on each kind of side, in corners, and beside Dirichlet vertices.
PLACES = [(0.3, 0.4), (0.5, 0.6), (0.5, 0.5), (0, 0.7), (1, 0.6), (0.4, 0), (1, 1), (0, 1), (1, 0)]
PLACES += [(0.3, 0.01), (0, 0.05), (0.5 + 1e-7, 0.7)]


def test_every_kind_of_place_in_2d():
    check_points(stated(box(2, 4)), PLACES, quadratic, 1e-7)


@pytest.mark.parametrize(("scheme", "sharp"), [(name, i % 3 > 0) for i, name in enumerate(SCHEMES)])
@pytest.mark.parallel
def test_every_scheme_on_a_distorted_mesh(scheme, sharp):
    problem = stated(distorted_mesh(2, 3), ufl.as_matrix([[2.0, 0.7], [0.7, 0.5]]))
    check_points(problem, [(0.3, 0.4), (1, 1)], quadratic, 1e-7, SCHEMES[scheme](3), sharp=sharp)


IN_3D = [(0, 0.6, 0.5), (1, 0.7, 0), (0.5, 0.5, 0.5), (0.7, 1, 0.2)]


@pytest.mark.parametrize(
    "point",
    [(0.3, 0.8, 0.6), (1, 1, 1), *(pytest.param(x, marks=pytest.mark.long) for x in IN_3D)],
    ids=str,
)
def test_every_kind_of_place_in_3d(point):
    a = ufl.as_matrix([[2.0, 0.5, 0], [0.5, 1.0, 0.2], [0, 0.2, 1.5]])
    check_points(stated(box(3, 2), a), [point], quadratic, 1e-3)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_coefficients_that_vary(dim):
    x = ufl.SpatialCoordinate(msh := box(dim, 2))
    problem = stated(msh, 1 + x[0] + 2 * x[1], c=1 + x[0] * x[1])
    points = [(0.5, 0.5), (0.3, 0.7), (1, 0.9)] if dim == 2 else [(0.5, 0.7, 0.5)]
    check_points(problem, points, quadratic, {2: 1e-7, 3: 1e-2}[dim])


@pytest.mark.parametrize("by_tags", [True, False])
def test_points_where_materials_meet(by_tags):
    def u(x):
        bend = (x[0] - 0.5) * (x[1] - 0.5)
        return 1 + bend / sum(
            k * flag for k, flag in zip((1, 300, 7, 0.2), quarters(x), strict=True)
        )

    def quarters(x):
        return [((x[0] > 0.5) == i) & ((x[1] > 0.5) == j) for i in (0, 1) for j in (0, 1)]

    def a(x):
        return np.select(quarters(x), (1, 300, 7, 0.2))

    def inside(i, j):
        return lambda x: ((2 * i - 1) * (x[0] - 0.5) >= 0) & ((2 * j - 1) * (x[1] - 0.5) >= 0)

    keys = [inside(i, j) for i in (0, 1) for j in (0, 1)]
    coefficient = dict(zip(keys, (1, 300, 7, 0.2), strict=True)) if by_tags else a
    msh = box(2, 4)
    slopes = {2: lambda x: x[1] - 0.5, 3: lambda x: 0.5 - x[0], 4: lambda x: x[0] - 0.5}
    problem = hdg.Problem(
        msh, coefficient=coefficient, dirichlet=u, neumann=slopes, facet_tags=side_tags(msh)
    )
    check_points(problem, [(0.5, 0.5), (0.5, 0.8), (0.5, 1), (0.6, 0.7), (0.45, 0.3)], u, 1e-7)


def torsion(point):
    """Return u for f = 1 on the unit cube, by a series that converges fast away from z = 0, 1."""
    k, (x, y, z) = np.pi * np.arange(1, 60, 2), point
    strip = x * (1 - x) / 2
    strip -= np.sum(4 * np.sin(k * x) * np.cosh(k * (y - 0.5)) / (k**3 * np.cosh(k / 2)))
    q, waves = np.hypot.outer(k, k), np.outer(np.sin(k * x) / k, np.sin(k * y) / k)
    return strip - np.sum(16 * waves * np.cosh(q * (z - 0.5)) / (q**2 * np.cosh(q / 2)))


@pytest.mark.parallel
def test_point_in_a_cube_takes_few_unknowns():
    point, problem = (0.3, 0.4, 0.55), hdg.Problem(box(3, 2), source=1.0)
    result = hdg.adapt(problem, goal=hdg.PointValue(point), tol=1e-5, max_dofs=10_000)
    assert result.converged and torsion(point) in result.enclosure


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_both_problems_have_dirichlet_data_that_need_a_lifting(dim, degree):
    def u(x):
        return np.exp(2 * x[0]) * np.sin(2 * x[1]) + x[2] ** 2

    problem = hdg.Problem(distorted_mesh(dim, 2), source=-2.0 * (dim == 3), dirichlet=u)
    solution = hdg.solve(problem, hdg.Primal(degree))
    for point in np.random.default_rng(0).uniform(0.1, 0.9, (3, 3)) * (np.arange(3) < dim):
        found = hdg.enclose(solution, hdg.PointValue(point[:dim]), sharp=True)
        assert found.proven and u(point) in found and found.half_width < 5.0 ** (1 - degree)


@pytest.mark.parallel
@pytest.mark.parametrize("held", [True, False])
def test_point_in_flat_cells(held):
    msh = mesh.create_box(COMM, [[0, 0, 0], [4, 4, 0.1]], [3, 3, 1])
    problem = hdg.Problem(msh, source=-4.0, dirichlet=quadratic) if held else stated(msh)
    check_points(problem, [(1.9, 2.3, 0.04)], quadratic, 1e-7)


def test_body_of_revolution_on_its_axis_and_off_it():
    def u(x):
        return 2 + x[0] ** 2 + 3 * x[1] ** 2 - x[1]

    x = ufl.SpatialCoordinate(msh := box(2, 4))
    points = [(0, 0.6), (0, 0.5), (0, 1), (0.1, 0.6), (0.6, 0.4), (1, 1), (0.5, 1)]
    for part, a in enumerate([ufl.as_matrix([[3.0, 0], [0, 0.5]]), 1 + x[1]]):
        check_points(stated(msh, a, u, revolved=True), points[part::2], u, 1e-4, hdg.Primal(3))


@pytest.mark.parallel
def test_floating_body_has_the_mean_zero():
    def u(x):
        return x[0] ** 2 - x[1] + 1 / 6

    msh = distorted_mesh(2, 3)
    problem = hdg.Problem(
        msh, source=-2.0, dirichlet={}, neumann={2: 2, 3: 1, 4: -1}, facet_tags=side_tags(msh)
    )
    check_points(problem, [(0.2, 0.7), (1, 0)], u, 1e-7)


@pytest.mark.long
@pytest.mark.parametrize("revolved", [False, True])
def test_points_on_and_between_exact_circles(revolved):
    def resistance(r):
        return 1 - 1 / r if revolved else np.log(r)

    def u(x):
        r, outer = np.hypot(*x), 1 / (5 * 2 ** (1 + revolved))
        total = resistance(1.5) / 10 + resistance(2) - resistance(1.5) + outer
        return (resistance(min(r, 1.5)) / 10 + resistance(max(r, 1.5)) - resistance(1.5)) / total

    problem = hdg.Problem(
        **layers("disc", [1, 1.5, 2], 0.6, half=revolved),
        coefficient={1: 10, 2: 1},
        dirichlet={1: 0},
        robin={3: (5, 5)},
        shapes=shapes_of("disc", 3),
        axisymmetric=revolved,
    )
    points = [r * np.array([np.cos(0.4), np.sin(0.4)]) for r in (1, 1.45, 1.5, 2)]
    check_points(problem, [*map(tuple, points), (0, 2), (0, 1.5)], u, 2e-3, hdg.Primal(5))


def test_point_is_found_in_cells_that_are_smaller_than_their_displacement():
    def u(x):
        return np.exp(2 * x[0]) * np.cos(2 * x[1])

    problem = hdg.Problem(**layers("disc", [1], 0.8), dirichlet=u, shapes=shapes_of("disc", 1))
    x = 0.9999 * np.array([np.cos(2), np.sin(2)])
    result = hdg.adapt(problem, goal=hdg.PointValue(x), tol=1e-6)
    assert result.converged and u(x) in result.enclosure


def test_far_origin_and_small_units():
    def u(x):
        return quadratic([(x[0] - 4e5) / 50, (x[1] - 6e6) / 50])

    msh = mesh.create_rectangle(COMM, [(4e5, 6e6), (4e5 + 50, 6e6 + 50)], (4, 4))
    check_points(stated(msh, 1e-9, u, 1e-10), [(4e5 + 13, 6e6 + 22), (4e5 + 50, 6e6 + 31)], u, 1e-4)


def test_data_that_are_sampled_give_an_estimate():
    x = ufl.SpatialCoordinate(msh := box(2, 2))
    problem = stated(msh, 1 + x[0], coefficient=untraceable(lambda x: 1 + x[0]))
    check_points(problem, [(0.4, 0.7)], quadratic, 1e-5, proven=False)


def test_narrow_source_beside_the_point_is_seen():
    def chip(x):
        return 1e8 * ((np.abs(x[0] - 0.3003) < 5e-5) & (np.abs(x[1] - 0.4) < 5e-5))

    goals = {"near": hdg.PointValue((0.3, 0.4)), "far": hdg.PointValue((0.2973, 0.4))}
    found = hdg.adapt(hdg.Problem(box(2, 2), source=chip), goal=goals, tol=1e-2).enclosures
    # The regular part of Green's function changes by under 1e-3 between the two.
    gap = found["near"] - found["far"]
    assert gap.proven and abs(gap.value - np.log(10) / (2 * np.pi)) < gap.half_width + 1e-3 < 0.021


@pytest.mark.parallel
def test_point_outside_gets_its_distance():
    solution = hdg.solve(
        hdg.Problem(**layers("disc", [1, 2], 0.8), shapes=shapes_of("disc", 2)), hdg.Primal(1)
    )
    for x, distance in [
        ((0.3, 0.4), "0.5"),
        ((30, 40), "48"),
        ((1.2, 1.6 + 1e-6), "8e-07"),
        ((1.5, 0, 2), "2"),
    ]:
        with raises_everywhere(ValueError, f"outside the domain, at a distance of {distance}\\."):
            hdg.enclose(solution, hdg.PointValue(x))
    with raises_everywhere(ValueError, "Give 3 coordinates"):
        hdg.adapt(hdg.Problem(box(3, 2)), goal=hdg.PointValue((0.5, 0.5)))


@pytest.mark.parametrize("x", [(), (1, 2, 3, 4), ("0", "1"), (0, np.nan), (0, None), [[0, 1]]])
def test_bad_coordinates_are_refused(x):
    with pytest.raises((TypeError, ValueError), match="x of PointValue is"):
        hdg.PointValue(x)


@pytest.mark.parallel
def test_point_where_two_bodies_touch_is_refused():
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 1], [2, 2], [1, 2]]
    msh = create_mesh(points, [[0, 1, 2], [0, 2, 3], [2, 4, 5], [2, 5, 6]])
    with raises_everywhere(ValueError, "parts of the mesh touch that share no facet"):
        hdg.adapt(hdg.Problem(msh, source=1.0), goal=hdg.PointValue((1, 1)))


@pytest.mark.parametrize("height", [0, 1e-12, -1e-12, 3e-12, 2e-11, 1e-6])
@pytest.mark.parallel
def test_point_beside_a_crack_is_refused_or_right(height):
    points = [[-1, 0], [0, 0], [1, 0], [1, 0], [0, 1], [0, -1]]
    msh = create_mesh(points, [[0, 1, 4], [1, 2, 4], [0, 1, 5], [1, 3, 5]])
    problem = hdg.Problem(msh, dirichlet={lambda x: x[1] - x[0] > 0.99: 1.0})
    if abs(height) < 1e-11:
        with raises_everywhere(ValueError, "parts of the mesh touch"):
            check_points(problem, [(0.6, height)], lambda x: 1, 1e-6)
    else:
        check_points(problem, [(0.6, height)], lambda x: 1, 1e-2)


def test_interface_inside_the_cells_around_the_point():
    problem = hdg.Problem(
        box(2, 10),
        coefficient=lambda x: np.where(x[0] + x[1] < 0.9, 1.0, 10.0),
        dirichlet={lambda x: np.isclose(x[1], 1): 1.0},
    )
    check_points(problem, [(0.97, 0.04)], lambda x: 1, 1e-8, hdg.Primal(1))


@pytest.mark.parametrize(
    ("data", "point", "cause"),
    [
        ({"coefficient": lambda x: 1 + (x[0] > 0.3)}, (0.3, 0.4), "may jump inside a cell at"),
        ({"dirichlet": lambda x: 1.0 * (x[0] > 0.3)}, (0.3, 0), "Dirichlet data jump"),
    ],
)
@pytest.mark.parallel
def test_points_that_the_theory_does_not_cover_get_no_guarantee(data, point, cause):
    solution = hdg.solve(hdg.Problem(box(2, 4), source=1.0, **data), hdg.Primal(1))
    found = hdg.enclose(solution, hdg.PointValue(point))
    assert not found.guaranteed and found.half_width == np.inf and cause in found.notes[0]
