"""The largest and the least value of u, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from drawn_models import drawn
from ranks import raises_everywhere
from support import COMM, SCHEMES

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.estimators import _pointwise

pytestmark = pytest.mark.parallel
TORSION = 0.0736713532815


def square(n=3):
    return mesh.create_unit_square(COMM, n, n)


def side(axis, level):
    return lambda x: np.isclose(x[axis], level)


def extreme(problem, goal, exact, tol, where=None, **options):
    result = hdg.adapt(problem, goal=goal, tol=tol, max_dofs=200_000, **options)
    found = result.enclosure
    assert result.converged and exact in found, result
    assert where is None or np.allclose(found.where, where, atol=0.02), found.where
    return found


def test_torsion_of_the_square():
    extreme(hdg.Problem(square(), source=1.0), hdg.Maximum(), TORSION, 1e-6, (0.5, 0.5))


@pytest.mark.long(but=2)
@pytest.mark.parametrize("sharp", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme(scheme, sharp):
    solution = hdg.solve(hdg.Problem(square(4), source=-1.0), SCHEMES[scheme](2))
    found = hdg.enclose(solution, hdg.Minimum(), sharp=sharp)
    assert found.proven and -TORSION in found and found.half_width < 0.2


def test_torsion_of_the_cube():
    problem = hdg.Problem(mesh.create_unit_cube(COMM, 2, 2, 2), source=1.0)
    extreme(problem, hdg.Maximum(), 0.0562128, 1e-2, (0.5, 0.5, 0.5))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_ridge_between_a_held_and_a_cooled_side(dim):
    """u = 2x/3 − x²/2 peaks on no mesh line."""
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    data = {"source": 1.0, "dirichlet": {side(0, 0): 0.0}, "robin": {side(0, 1): (2.0, 0.0)}}
    found = extreme(hdg.Problem(create(COMM, *[2] * dim), **data), hdg.Maximum(), 2 / 9, 1e-4)
    assert len(found.where) == dim and abs(found.where[0] - 2 / 3) < 0.02


def test_parts_of_the_domain():
    """u = exp(x) sin(2y), with a varying coefficient and a reaction."""
    x = ufl.SpatialCoordinate(msh := square(4))
    u, a, n = ufl.exp(x[0]) * ufl.sin(2 * x[1]), 1 + x[0] * x[1], ufl.FacetNormal(msh)
    problem = hdg.Problem(
        msh,
        coefficient=a,
        reaction=3 + x[0],
        source=(3 + x[0]) * u - ufl.div(a * ufl.grad(u)),
        dirichlet=u,
        robin={side(0, 1): (1 + x[1], a * ufl.dot(ufl.grad(u), n) + (1 + x[1]) * u)},
    )
    along_the_cut = np.exp(t := np.linspace(0, 0.6, 10**5)) * np.sin(1.2 - 2 * t)
    goals = {
        "all": (hdg.Maximum(), np.e),
        "held": (hdg.Maximum(facets=side(0, 0)), 1),
        "inner": (hdg.Maximum(facets=side(0, 0.5)), np.exp(0.5)),
        "top": (hdg.Minimum(facets=side(1, 1)), np.sin(2)),
        "half": (hdg.Maximum(cells=lambda x: x[1] <= 0.5), np.e * np.sin(1)),
        "cut": (hdg.Maximum(cells=lambda x: x[0] + x[1] < 0.6), along_the_cut.max()),
    }
    asked = {name: goal for name, (goal, _) in goals.items()}
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(6)), asked)
    for name, (_, exact) in goals.items():
        assert found[name].proven and exact in found[name], name
        assert found[name].half_width < 2e-3, name


def test_a_round_cable_in_its_sheath():
    def build(occ):
        occ.fragment([(2, occ.addDisk(0, 0, 0, r, r)) for r in (1, 2)], [])

    data = {"coefficient": {1: 400, 2: 0.3}, "source": {1: 6}, "robin": {hdg.REST: (3, 60)}}
    exact = 20 + 0.5 + 10 * np.log(2) + 6 / 1600
    extreme(hdg.Problem(drawn(build)[0], **data), hdg.Maximum(), exact, 1e-3)


def test_the_axis_of_a_rod():
    cooled = {"dirichlet": {}, "robin": {side(0, 1): (2.0, 0.0)}}
    problem = hdg.Problem(square(2), source=4.0, axisymmetric=True, **cooled)
    assert extreme(problem, hdg.Maximum(), 2, 1e-7).where[0] < 1e-3


def test_a_cooled_ball_of_revolution():
    def build(occ):
        occ.intersect([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(0, -2, 0, 2, 4))])

    data = {"source": 6.0, "robin": {hdg.REST: (2.0, 0.0)}, "axisymmetric": True}
    extreme(hdg.Problem(drawn(build)[0], **data), hdg.Maximum(), 2, 1e-2, (0, 0))


def test_a_corner_at_which_u_is_singular():
    """On the L-shape, u = r^(2/3) sin(2θ/3) is least along the two sides of the corner."""
    problem = hdg.gallery.l_shape_2d(COMM).problem
    extreme(problem, hdg.Minimum(), 0, 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_for_any_function(seed):
    """A solver that stops at once leaves large errors everywhere."""
    rng, msh = np.random.default_rng(seed), square(5)
    x, (p, q) = ufl.SpatialCoordinate(msh), rng.uniform(0.2, 0.8, 2)
    u = 1 - (x[0] - p) ** 2 - 2 * (x[1] - q) ** 2
    problem = hdg.Problem(msh, source=6.0, dirichlet=u)
    options = {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_max_it": seed + 1}
    options |= {"ksp_error_if_not_converged": False, "ksp_richardson_scale": 0.5}
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(2), petsc_options=options), hdg.Maximum())
    assert found.proven and 1 in found and abs(found.value - 1) > 1e-3


@pytest.mark.parametrize(("dim", "q"), [(2, 4), (2, 20), (3, 4), (3, 5)])
def test_sobolev_constants_exceed_those_of_peaks(dim, q):
    """On the cube, which the simplices of all paths fill, by the midpoint rule."""
    x = (np.indices([40] * dim) + 0.5) / 40
    for width in (0.1, 0.3, 1):
        v = (1 + np.square(x).sum(axis=0) / width**2) ** -0.5
        slope = np.mean(np.square(x).sum(axis=0) * v**6) ** 0.5 / width**2
        assert np.mean(np.abs(v - v.mean()) ** q) ** (1 / q) < _pointwise._sobolev(dim, q) * slope


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"dirichlet": {}}, "nothing holds or cools"),
        ({"dirichlet": {side(0, 0): 0.0, side(1, 0): 1.0}}, "jump"),
        ({"source": lambda x: ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2) ** -0.25}, "bounded"),
    ],
)
def test_no_interval(data, cause):
    found = hdg.enclose(hdg.solve(hdg.Problem(square(), **data), hdg.Primal(2)), hdg.Maximum())
    assert not found.guaranteed and found.half_width == np.inf and cause in " ".join(found.notes)


def test_a_narrow_source_is_not_missed():
    """Its heat raises u by ln(R/r)/2π at least, as a circle of the radius R fits in."""

    def source(x):
        return ((x[0] - 0.43) ** 2 + (x[1] - 0.52) ** 2 < 1e-8) / (np.pi * 1e-8)

    solution = hdg.solve(hdg.Problem(square(), source=source), hdg.Primal(2))
    found = hdg.enclose(solution, hdg.Maximum())
    assert found.proven and found.upper > np.log(0.43 / 1e-4) / (2 * np.pi)


def test_checkpoint_tells_the_goals_apart(shared_path):
    problem, options = hdg.Problem(square(), source=fem.Constant(square(), 1.0)), {"tol": 1e-4}
    options["checkpoint"] = shared_path / "run"
    hdg.adapt(problem, goal=hdg.Maximum(facets=side(0, 1 / 3)), max_steps=1, **options)
    for other in (hdg.Minimum(facets=side(0, 1 / 3)), hdg.Maximum(facets=side(0, 2 / 3))):
        with raises_everywhere(hdg.CheckpointError, "goal"):
            hdg.adapt(problem, goal=other, **options)
    assert hdg.adapt(problem, goal=hdg.Maximum(facets=side(0, 1 / 3)), **options).converged


def test_bad_arguments():
    with pytest.raises(ValueError, match="Maximum has both cells and facets"):
        hdg.Maximum(cells=1, facets=2)
    with raises_everywhere(ValueError, "facet_tags is None"):
        hdg.adapt(hdg.Problem(square()), goal=hdg.Minimum(facets=3), tol=1)
