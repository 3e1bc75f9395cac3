"""Data with power singularities are proven if the theory covers them, and never if it does not."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy import special
from singular import integral, singular_case
from support import COMM, create_mesh, distorted_mesh, side_tags

import dolfinx_hdg_apost as hdg

BOX = np.array([[0.0, 1], [0, 1]])


def r(z):
    return np.sqrt(sum(entry**2 for entry in z))


def around(centre, function):
    return lambda x: function([x[i] - c for i, c in enumerate(centre)])


def heat_made(msh, **data):
    """All heat leaves through the top, so this encloses ∫f + ∫g."""
    problem = hdg.Problem(msh, dirichlet={4: 0}, facet_tags=side_tags(msh), **data)
    return -1 * hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.BoundaryFlux(4))


SOURCES = {
    "power": lambda z: r(z) ** -0.75,
    "near the limit": lambda z: r(z) ** -0.98,
    "logarithm": lambda z: np.log(r(z)),
    "both": lambda z: np.log(r(z)) / np.sqrt(r(z)),
    "line": lambda z: np.abs(z[0]) ** -0.25,
    "half line": lambda z: np.where(z[0] > 0, z[0] ** -0.25, 1),
    "guarded root": lambda z: np.where((t := np.cbrt(z[0] ** 2)) > 0, t**-0.4, 0),
    "table": lambda z: np.interp(z[1], [-1, 0, 1], [1, 3, 2]) / np.sqrt(r(z)),
    "two lines": lambda z: np.abs(z[0] * z[1]) ** -0.25,
    "sinc": lambda z: np.sin(r(z)) / r(z),
    "direction": lambda z: 1 + z[0] / r(z),
    "cosine": lambda z: 1 + (1 - np.cos(r(z))) / np.sqrt(r(z)) ** 3,
    "ellipse": lambda z: (z[0] ** 2 - z[0] * z[1] + z[1] ** 2) ** -0.25,
    "diamond": lambda z: (np.abs(z[0]) + np.abs(z[1])) ** -0.5,
    "bessel": lambda z: special.k0(r(z)),
}
# The mesh has a line at 3 × 0.1, which is not 0.3.
CENTRES = [(0, 0), (0.37, 0.41), (0.37, 0), (0.5, 0.5), (0.3, 0.3)]


@pytest.mark.long(but=5)
@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize(
    "turn", [0, *(pytest.param(i, marks=pytest.mark.long) for i in (1, 2, 3, 4))]
)
def test_integral_of_a_singular_source(name, turn):
    centre = CENTRES[(list(SOURCES).index(name) + turn) % 5]
    msh = mesh.create_unit_square(COMM, 10, 2)
    found = heat_made(msh, source=around(centre, SOURCES[name]))
    exact = integral(SOURCES[name], BOX - np.array(centre)[:, None])
    assert found.proven and exact in found and found.half_width < 5e-3 * abs(exact), found


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_singularities_along_slanted_and_curved_lines(dim):
    msh = distorted_mesh(dim, 2)
    x = ufl.SpatialCoordinate(msh)
    found = heat_made(msh, source=abs(x[0] + x[1] - 1) ** -0.25)
    assert found.proven and 32 / 21 in found and found.half_width < 0.1 * dim, found
    found = heat_made(msh, neumann={3: (1 - x[0] ** 2) ** -0.25})
    assert found.proven and special.beta(0.5, 0.75) / 2 in found and found.half_width < 0.05, found


@pytest.mark.long
def test_source_that_is_singular_along_a_circle():
    source = around((0.5, 0.47), lambda z: np.where(r(z) < 0.4, np.abs(r(z) - 0.3) ** -0.25, 0))
    found = heat_made(distorted_mesh(2, 3), source=source)
    exact = 2 * np.pi * (0.4 * (0.3**0.75 + 0.1**0.75) + (0.1**1.75 - 0.3**1.75) / 1.75)
    assert found.proven and exact in found and found.half_width < 0.02, found


def holds(case):
    solution = case.solve()
    estimate, error = hdg.estimate(solution), case.error(solution)
    assert estimate.proven, (case.draw, estimate.notes, estimate.assumptions)
    assert error is None or error <= estimate.bound < 20 * error, case.draw
    for goal, value, _ in case.outputs(solution):
        found = hdg.enclose(solution, goal)
        assert found.proven and value in found, (case.draw, goal, value, found)


@pytest.mark.long(but=2)
@pytest.mark.parallel
@pytest.mark.parametrize("seed", [0, 5, 10, 22, 31])
def test_random_problem_in_2d(seed):
    holds(singular_case(seed, dim=2, scheme="primal"))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(40, 80))
def test_random_problem(seed):
    holds(singular_case(seed))


def wedge(dim, end, centre):
    """Return a fan of four triangles from the angle 0 to an `end`, or the prism over it."""
    angles = np.linspace(0, end, 5)
    points = np.vstack([[0, 0], np.transpose([np.cos(angles), np.sin(angles)])]) + centre
    if dim == 2:
        return create_mesh(points, [[0, i, i + 1] for i in range(1, 5)])
    points = np.vstack([np.column_stack([points, np.full(6, z)]) for z in (0, 0.5)])
    kinds = [lambda i: [0, i, i + 1, i + 7], lambda i: [0, i, i + 6, i + 7]]
    kinds += [lambda i: [0, 6, i + 6, i + 7]]
    return create_mesh(points, [kind(i) for kind in kinds for i in range(1, 5)])


ANGLES = {
    "remainder": lambda x, y: np.arctan2(y, x) % (2 * np.pi),
    "where": lambda x, y: np.where((t := np.arctan2(y, x)) < 0, t + 2 * np.pi, t),
    "side": lambda x, y: np.arctan2(y, x) + 2 * np.pi * (y < 0),
    "opposite": lambda x, y: np.arctan2(-y, -x) + np.pi,
}


@pytest.mark.parametrize("name", ANGLES)
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_corner_of_a_wedge_however_its_angle_is_written(name, dim):
    gamma, centre = 0.6, (0.3, 0.7)
    g = around(centre, lambda z: r(z) ** gamma * np.sin(gamma * ANGLES[name](*z)))
    problem = hdg.Problem(wedge(dim, np.pi / gamma, centre), dirichlet=g)
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.Energy())
    # |∇u|² = γ² r^(2γ − 2), and each triangle reaches to r = cos α/cos θ.
    half = np.pi / gamma / 8
    reach = integral(lambda z: (np.cos(half) / np.cos(z[0])) ** (2 * gamma), np.array([[0, half]]))
    assert found.proven and 4 * gamma * reach * 0.5 ** (dim - 2) in found, found


NOT_COVERED = {
    "1/r by roots": {"source": lambda z: np.cbrt(r(z)) ** -3},
    "1/r by a quotient": {"source": lambda z: z[0] / r(z) ** 2},
    "1/r by a sine": {"source": lambda z: np.sin(r(z)) / r(z) ** 2},
    "a faint 1/r": {"source": lambda z: r(z) ** -0.5 + 1e-20 / r(z)},
    "a logarithm too much": {"source": lambda z: np.log(r(z)) / r(z)},
    "the wrong side": {"source": lambda z: np.where(z[0] > 0, z[0] ** -0.5, 0)},
    "lines that meet": {"source": lambda z: np.abs(z[0] * z[1]) ** -0.4 / r(z) ** 0.25},
    "an essential one": {"source": lambda z: np.exp(r(z) ** -0.01)},
    "flux": {"neumann": lambda z: r(z) ** -0.5},
    "root": {"dirichlet": lambda z: np.sqrt(r(z))},
    "jump at a pole": {"dirichlet": lambda z: np.arctan(1 / z[0])},
    "jump by a direction": {"dirichlet": lambda z: z[0] / r(z)},
    "jump beside a root": {"dirichlet": lambda z: r(z) ** 0.75 + 1e-6 * (z[0] > 1e-13)},
    "jump far from a root": {"dirichlet": lambda z: r(z) ** 0.75 * np.arctan(1 / (z[0] - 0.01))},
}


@pytest.mark.parametrize("name", NOT_COVERED)
def test_what_is_not_in_l2_or_h1_is_never_proven(name):
    ((kind, function),), msh = NOT_COVERED[name].items(), mesh.create_unit_square(COMM, 2, 2)
    datum = around((0.37, 0), function)
    data = {"dirichlet": {4: 0}, kind: datum if kind == "source" else {3: datum}}
    problem = hdg.Problem(msh, facet_tags=side_tags(msh), **data)
    estimate = hdg.estimate(hdg.solve(problem, hdg.Primal(1)))
    assert not estimate.proven and not estimate.guaranteed


@pytest.mark.parametrize(
    "data",
    [
        {"dirichlet": lambda x: np.arcsin((1 - 1e-9) * x[0])},
        {"source": lambda x: np.where(x[0] > 0.3, 1 / x[0], 1)},
        {"source": lambda x: (r(x) + 1e-14) ** -0.75},
    ],
    ids=["steep", "pole in the other branch", "regularized"],
)
def test_data_that_only_come_near_a_singularity_are_proven(data):
    msh = mesh.create_rectangle(COMM, [[0, 0], [1, 1]], [2, 2])
    msh.geometry.x[msh.geometry.x[:, 0] == 0.5, 0] = 3 * 0.1
    assert hdg.estimate(hdg.solve(hdg.Problem(msh, **data), hdg.Primal(1))).proven


def test_bounded_quotient_in_a_coefficient_and_a_reaction():
    # u = y, since a does not vary along y and f = r u.
    def a(x):
        return np.sin(x[0]) / x[0]

    msh = mesh.create_unit_square(COMM, 3, 3)
    data = {"coefficient": a, "reaction": a, "source": lambda x: a(x) * x[1]}
    problem = hdg.Problem(msh, dirichlet={3: 0, 4: 1}, facet_tags=side_tags(msh), **data)
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.BoundaryFlux(4))
    assert found.proven and special.sici(1)[0] in found and found.half_width < 1e-3, found


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("l_shape_2d", 6),
        ("kellogg", 6),
        ("l_shape_3d", 1),
        pytest.param("l_shape_3d", 4, marks=pytest.mark.long),
    ],
)
def test_examples_of_the_paper_are_proven_at_each_step(name, steps):
    study = getattr(hdg.gallery, name)(COMM).study(hdg.Primal(1), max_steps=steps, progress=False)
    assert [step.proven for step in study.result.history] == [True] * steps
    assert (study.effectivities >= 1).all() and (study.effectivities < 3.2).all()


def test_point_beside_a_singular_source():
    """u = r^(3/2) has the source −(9/4) r^(−1/2)."""
    u, f = (
        around((0.4, 0.5), lambda z, a=a, p=p: a * r(z) ** p) for a, p in ((1, 1.5), (-2.25, -0.5))
    )
    solution = hdg.solve(hdg.Problem(distorted_mesh(2, 4), source=f, dirichlet=u), hdg.Primal(2))
    found = hdg.enclose(solution, hdg.PointValue((0.49, 0.5)))
    assert found.proven and 0.027 in found and found.half_width < 0.01
