"""Without `shapes`, a mesh stands for the shapes that its facets plainly follow."""

import drawn_models as bodies
import numpy as np
import pytest
from dolfinx import fem
from ranks import raises_everywhere
from round_models import layers, meshed
from support import COMM, create_mesh

import dolfinx_hdg_apost as hdg

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def measure(msh, degree=2, **options):
    problem = hdg.Problem(msh, dirichlet=lambda x: x[0], **options)
    return hdg.enclose(hdg.solve(problem, hdg.Primal(degree)), hdg.Energy())


def fan(rim):
    count = len(rim)
    return create_mesh([*rim, [0, 0]], [[i, (i + 1) % count, count] for i in range(count)])


def polygon(sides, stretch=1):
    angles = 0.3 + 2 * np.pi * np.arange(sides) / sides
    return fan(np.c_[stretch * np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize("sides", [3, 4, 6, 7, 12, 13, 40])
def test_a_regular_polygon(sides):
    own = sides / 2 * np.sin(2 * np.pi / sides)
    assert own in measure(polygon(sides), shapes={})
    if 7 <= sides <= 12:
        with raises_everywhere(ValueError, r"follow Circle.*radius=1\).*shapes=\{\}"):
            hdg.Problem(polygon(sides))
    else:
        found = measure(polygon(sides), 4)
        assert found.proven and (own if sides < 7 else np.pi) in found and found.half_width < 1e-5


def test_few_digits_and_an_ellipse():
    msh = polygon(30)
    msh.geometry.x[:] = msh.geometry.x.round(7)
    assert measure(msh, 3).value == pytest.approx(np.pi, 2e-7)
    assert 1.3 * np.pi in measure(polygon(30, 1.3), 3)


def test_another_smooth_curve_gets_a_warning_and_the_result_says_so():
    angles = np.linspace(0, 2 * np.pi, 60)[1:]
    msh = fan((np.array([np.cos(angles), np.sin(angles)]) * (1 + 0.1 * np.cos(3 * angles))).T)
    with pytest.warns(UserWarning, match="smooth curve.*read_model"):
        problem = hdg.Problem(msh, source=1.0)
    result = hdg.adapt(problem, hdg.Primal(1), max_steps=1, progress=False)
    assert "The domain is the mesh as it is." in str(result)


def test_the_facets_of_a_rough_function_are_no_curves():
    msh = layers("disc", [1], 0.2, solid=True)["mesh"]
    rough = fem.Function(fem.functionspace(msh, ("DG", 0)))
    rough.interpolate(lambda x: 2 + np.sin(99 * x[0] + 70 * x[1]))
    result = hdg.adapt(hdg.Problem(msh, source=rough), hdg.Primal(1), max_steps=1, progress=False)
    assert "has 1 exact curve," in result.domain


def bare(body, dim, size, order=1):
    found = []
    return meshed(lambda occ: found.append(body(occ)) or (lambda *_: 0), dim, size, order)[
        "mesh"
    ], found


@pytest.mark.long(but=3)
@pytest.mark.parametrize(
    ("body", "size", "order"),
    [
        (bodies.rounded_rectangle, 0.1, 1),
        (bodies.cut_sphere, 0.35, 1),
        (bodies.rounded_rectangle, 0.3, 2),
        (bodies.lens, 0.15, 1),
        (bodies.two_balls, 0.35, 1),
        (bodies.frustum, 0.25, 1),
        (bodies.torus, 0.25, 1),
        (bodies.branch, 0.25, 1),
        (bodies.puck, 0.14, 1),
        (bodies.mitred_block, 0.35, 2),
    ],
)
def test_shapes_are_found_without_tags(body, size, order):
    msh, exact = bare(body, 3 if body in bodies.SOLID else 2, size, order)
    found = measure(msh)
    assert found.proven and COMM.bcast(exact)[0] in found and found.half_width < 1e-2


def test_coarse_fillets_are_not_taken_for_chamfers():
    with raises_everywhere(ValueError, r"follow Circle.*radius=0.3\)"):
        hdg.Problem(bare(bodies.rounded_rectangle, 2, 0.3)[0])


def test_a_chamfer_of_one_facet_is_no_sphere():
    def build(occ):
        occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
        occ.synchronize()
        occ.chamfer([1], [1], [1], [0.1])

    problem = hdg.Problem(bare(build, 3, 0.3)[0], dirichlet=lambda x: x[0])
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.Energy())
    assert "Cone" in str(problem) and found.proven and np.pi * (0.99 + 0.001 / 3) in found


def test_an_interface_is_round_too():
    problem = hdg.Problem(**layers("disc", [1, 2], 0.4, solid=True), source={1: 1.0})
    result = hdg.adapt(problem, goal=hdg.BoundaryFlux(2), rtol=1e-8, progress=False)
    assert -np.pi in result.enclosure and "2 exact curves" in result.domain


def test_the_border_of_a_tag_is_round():
    def build(occ):
        occ.fragment([(3, occ.addBox(-1, -1, 0, 2, 2, 0.3))], [(2, occ.addDisk(0, 0, 0, 0.7, 0.7))])
        # The middle of the rectangle's parameters is off that of the disc's.
        return lambda x, _: int(x[2] == 0 and np.hypot(x[0], x[1]) < 0.16)

    def top(x):
        return np.isclose(x[2], 0.3)

    problem = hdg.Problem(**meshed(build, 3, 0.3), dirichlet={top: 0}, neumann={1: 1.0})
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(1)), hdg.BoundaryFlux(top))
    assert found.proven and -0.49 * np.pi in found and found.half_width < 1e-5


@pytest.mark.parametrize(
    ("body", "shape"),
    [
        (bodies.frustum, hdg.Cone()),
        (bodies.frustum, hdg.Cone(apex=(2.2, 2, 4.6), angle=np.arctan(0.5))),
        (bodies.torus, hdg.Torus()),
        (bodies.torus, hdg.Torus(axis=(0, 0, 2), minor_radius=0.6)),
        (bodies.stretched_disc, hdg.Ellipse()),
        (bodies.stretched_disc, hdg.Ellipse(axis=(1, 0), half_axes=(1, 2))),
    ],
)
def test_declared_shapes_on_coarse_meshes(body, shape):
    exact = []
    model = meshed(
        lambda occ: exact.append(body(occ)) or (lambda _, is_flat: 2 - (not is_flat)),
        shape.dim,
        0.5,
    )
    found = measure(model.pop("mesh"), shapes={1: shape}, **model)
    assert found.proven and COMM.bcast(exact)[0] in found
