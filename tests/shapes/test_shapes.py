"""With `shapes`, intervals hold the value of the exact circle, sphere or cylinder."""

import warnings

import numpy as np
import pytest
import ufl
from checks import check_run
from dolfinx import mesh
from mapped import TrueDomain
from ranks import box, raises_everywhere, tag_facets
from round_models import FLAT, layers, meshed, shapes_of
from support import COMM, create_mesh, pixels

import dolfinx_hdg_apost as hdg

GAP = {"dirichlet": {1: 0, 2: 1}}


def volume(problem):
    domain = TrueDomain(problem)
    return domain.total(domain.rule[1])


@pytest.mark.parametrize("order", [1, 2, 3])
def test_flux_between_concentric_circles(order):
    problem = hdg.Problem(**layers("disc", [1, 2], 0.8, order), **GAP, shapes=shapes_of("disc", 2))
    check_run(problem, 2 * np.pi / np.log(2), 1e-8 if order == 1 else 1e-6)


def test_flux_between_circles_off_centre_and_far_from_the_origin():
    def build(occ):
        occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addDisk(0.6, 0.3, 0, 1, 1))])
        return lambda x, _: 1 + int(np.hypot(x[0], x[1]) > 1.9)

    model = meshed(build, 2, 0.5)
    model["mesh"].geometry.x[:, :2] += 1e4
    shapes = {1: hdg.Circle(radius=1), 2: hdg.Circle((1e4, 1e4))}
    check_run(
        hdg.Problem(**model, **GAP, shapes=shapes), 2 * np.pi / np.arccosh((5 - 0.45) / 4), 1e-8
    )


@pytest.mark.parametrize("radius", [0.002, 0.05])
def test_small_circle_at_map_coordinates_has_its_true_area(radius):
    model, centre = layers("disc", [radius], radius / 2), (5e5, 4e6)
    model["mesh"].geometry.x[:, :2] += centre
    data = {"source": 1 / (np.pi * radius**2), "robin": {1: (1 / radius, 0)}}
    problem = hdg.Problem(**model, **data, shapes={1: hdg.Circle(centre, radius)})
    assert -1 in hdg.adapt(problem, goal=hdg.BoundaryFlux(1), rtol=1e-6).enclosure


@pytest.mark.parallel
def test_layered_pipe_in_a_tilted_plane_loses_its_heat_to_the_air():
    radii, a, c = [0.05, 0.055, 0.1], {1: 50.0, 2: 0.04}, 25
    model = layers("disc", radii, 0.02, gdim=3)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    model["mesh"].geometry.x[:] = model["mesh"].geometry.x @ turn + 1
    data = {"coefficient": a, "dirichlet": {1: 363.15}, "robin": {3: (c, c * 263.15)}}
    resistance = np.log(1.1) / 50 + np.log(0.1 / 0.055) / 0.04 + 1 / (c * 0.1)
    problem = hdg.Problem(**model, **data, shapes=shapes_of("disc", 3))
    result = check_run(problem, 200 * np.pi / resistance, 1e-5, hdg.Mixed(3), hdg.BoundaryFlux(1))
    assert result.solution.flux.ufl_shape == (3,)


@pytest.mark.parametrize("given", [(), ((0, 0), 1)], ids=["fitted", "given"])
@pytest.mark.parallel
def test_vertices_with_few_digits_are_moved_onto_the_circle(given):
    model = layers("disc", [1], 0.5, solid=True)
    model["mesh"].geometry.x[:] = model["mesh"].geometry.x.round(7)
    problem = hdg.Problem(**model, source=1.0, shapes={1: hdg.Circle(*given)})
    domain = TrueDomain(problem)
    centre = [[domain.total(domain.rule[1] * x) / volume(problem)] for x in domain.rule[0]]
    radii = np.linalg.norm(domain.on_facets(1)[0] - centre, axis=0)
    assert np.abs(radii - (volume(problem) / np.pi) ** 0.5).max(initial=0) < 1e-13
    assert volume(problem) == pytest.approx(np.pi, 1e-13 if given else 1e-7)


@pytest.mark.parallel
def test_cells_with_two_edges_on_the_circle_are_split():
    angles = np.arange(6) * np.pi / 3
    msh = create_mesh(
        np.transpose([np.cos(angles), np.sin(angles)]), [[0, 1, 2], [2, 3, 4], [4, 5, 0], [0, 2, 4]]
    )
    # Two tags on one circle are one shape.
    tags = tag_facets(msh, lambda x: (np.hypot(x[0], x[1]) > 0.8) * (1 + (x[0] > 0.1)))
    x = ufl.SpatialCoordinate(msh)
    problem = hdg.Problem(
        msh, source=16 * ufl.dot(x, x), facet_tags=tags, shapes=shapes_of("disc", 2)
    )
    assert problem.mesh.topology.index_map(2).size_global == 10
    check_run(problem, 2 * np.pi / 3, 1e-5, goal=hdg.Integral(1 + x[1]))


@pytest.mark.long
@pytest.mark.parametrize(
    ("size", "order", "solid"), [(2 / 3, 1, False), (0.4, 1, False), (2 / 3, 2, True)]
)
def test_slivers_in_a_spherical_shell_are_mended(size, order, solid):
    model = layers("ball", [1, 2], size, order, solid=solid)
    problem = hdg.Problem(**model, shapes=shapes_of("ball", 2))
    assert problem.mesh is not model["mesh"]
    assert volume(problem) == pytest.approx(4 * np.pi / 3 * (8 - (not solid)), 1e-9)
    x, areas, *_ = TrueDomain(problem).on_facets(2)
    assert np.linalg.norm(x, axis=0) == pytest.approx(2, 1e-13)
    assert COMM.allreduce(areas.sum()) == pytest.approx(16 * np.pi, 1e-9)


@pytest.mark.long
def test_flux_between_spheres():
    problem = hdg.Problem(**layers("ball", [1, 2], 2 / 3), **GAP, shapes=shapes_of("ball", 2))
    check_run(problem, 8 * np.pi, 1e-3)


@pytest.mark.parallel
def test_flux_through_a_tilted_pipe_that_ends_on_planes():
    model = layers("pipe", [1, 2], 2 / 3, length=0.5)
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    model["mesh"].geometry.x[:] = model["mesh"].geometry.x @ turn + 3
    problem = hdg.Problem(
        **model, **GAP, shapes={1: hdg.Cylinder(), 2: hdg.Cylinder(axis=2 * turn[2])}
    )
    assert volume(problem) == pytest.approx(1.5 * np.pi, 1e-12)
    check_run(problem, np.pi / np.log(2), 1e-2, hdg.Mixed(1))


def tank(cap):
    """A cylinder whose top is part of a sphere of the radius `cap`."""

    def build(occ):
        depth = (cap**2 - 1) ** 0.5
        dome = occ.addSphere(0, 0, 1 - depth, cap, angle1=np.arcsin(depth / cap))
        occ.fuse([(3, occ.addCylinder(0, 0, 0, 0, 0, 1, 1))], [(3, dome)])
        return lambda x, is_flat: FLAT if is_flat else 1 + int(x[2] > 1)

    return meshed(build, 3, 0.5)


def test_cylinder_and_half_a_sphere_share_their_rim():
    problem = hdg.Problem(**tank(1), shapes={1: hdg.Cylinder(), 2: hdg.Sphere()})
    assert volume(problem) == pytest.approx(5 * np.pi / 3, 1e-11)


@pytest.mark.parallel
def test_cylinder_and_a_flatter_dome_share_their_rim():
    shapes, height = {1: hdg.Cylinder(), 2: hdg.Sphere()}, 1.5 - 1.25**0.5
    problem = hdg.Problem(**tank(1.5), dirichlet=lambda x: x[0], shapes=shapes)
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(3)), hdg.Energy())
    assert found.proven and found.half_width < 1e-4
    assert np.pi * (1 + height**2 * (1.5 - height / 3)) in found


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ({1: hdg.Sphere()}, r"facets of shapes\[1\] do not lie on Sphere\(center=.*near \("),
        ({FLAT: hdg.Sphere()}, r"shapes\[9\] cannot be fitted: its facets are flat"),
        ({1: hdg.Circle()}, r"shapes\[1\] is Circle.*3D. Give Cylinder\(\) or Sphere\(\) or Cone"),
        ({5: hdg.Sphere()}, "shapes names facet tag 5, but facet_tags holds only 1, 2 and 9"),
    ],
)
def test_shapes_that_do_not_suit_the_model_are_refused(shapes, message):
    with raises_everywhere(ValueError, message):
        hdg.Problem(**tank(1.5), shapes=shapes)


@pytest.mark.parallel
def test_wrong_radius_is_refused_with_the_gap():
    with raises_everywhere(
        ValueError, r"shapes\[2\] do not lie on Circle.*radius=2.001.* is 0.001 off"
    ):
        hdg.Problem(**layers("disc", [1, 2], 0.8), shapes={2: hdg.Circle((0, 0), 2.001)})


def test_mesh_that_is_too_coarse_for_its_shape_is_refused():
    msh = create_mesh([[-1, 0], [1, 0], [0, 0.1], [0, 1]], [[0, 1, 2], [0, 2, 3], [1, 2, 3]])
    tags = tag_facets(msh, lambda x: x[1] == 0)
    for centre, message in (
        (0, r"too coarse for shapes\[1\] near"),
        (-0.5, "too coarse for shapes near.*tangled"),
    ):
        with raises_everywhere(ValueError, message):
            hdg.Problem(msh, facet_tags=tags, shapes={1: hdg.Circle((0, centre))})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hdg.Circle(radius=-1), "radius of Circle is -1. Give a positive"),
        (lambda: hdg.Sphere(radius=np.nan), "radius of Sphere is nan"),
        (lambda: hdg.Sphere((0, 0)), r"center of Sphere is \(0, 0\). Give 3"),
        (lambda: hdg.Circle(1.0), "center of Circle is 1.0"),
        (lambda: hdg.Cylinder(axis=[0, 0, 0]), "axis of Cylinder is .* Give a direction"),
        (lambda: hdg.Problem(box(2, 2), shapes=hdg.Circle()), "Give a dict"),
        (lambda: hdg.Problem(box(2, 2), shapes={1: hdg.Circle}), r"shapes\[1\] is <class"),
        (lambda: hdg.Problem(box(2, 2), shapes={1: hdg.Circle()}), "Pass facet_tags"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def warned(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hdg.Problem(**model, **options).replace(source=1.0).refine()
    return max(
        COMM.allgather([str(item.message) for item in caught if item.category is UserWarning])
    )


@pytest.mark.parametrize(
    ("kind", "name"), [("disc", "Circle"), ("ball", "Sphere"), ("pipe", "Cylinder")]
)
def test_shapes_that_a_dict_leaves_out_get_one_warning(kind, name):
    model = layers(kind, [1, 2], 0.5, solid=kind == "disc")
    (message,) = warned(model, shapes={2: getattr(hdg, name)()})
    assert f"add 1: hdg.{name}() to shapes" in message and "radius=1)" in message
    assert (
        warned(model) == warned(model, shapes={}) == warned(model, shapes=shapes_of(kind, 2)) == []
    )


@pytest.mark.parametrize(("height", "order"), [(0.8, 1), (0.8, 2), (0, 1)])
def test_border_of_a_cap_gets_a_warning_unless_it_is_a_great_circle(height, order):
    def build(occ):
        rim = occ.addCircle(0, 0, height, (1 - height**2) ** 0.5)
        occ.fragment([(3, occ.addSphere(0, 0, 0, 1))], [(1, rim)])
        return lambda x, _: 1 + int(x[2] < height)

    messages = warned(meshed(build, 3, 0.5, order), shapes=shapes_of("ball", 2))
    assert ["border on shapes[1] and shapes[2] is a polygon" in text for text in messages] == (
        [True] if height else []
    )


@pytest.mark.parallel
def test_shape_does_not_deform_its_curved_neighbour():
    def bead(occ):
        occ.cut([(3, occ.addSphere(0, 0, 0, 1))], [(3, occ.addCylinder(0, 0, -2, 0, 0, 4, 0.5))])
        return lambda x, _: 1 + int(np.linalg.norm(x) < 1 - 1e-7)

    model = meshed(bead, 3, 0.4, 2)

    def gap(shapes, tag=1):
        x = TrueDomain(hdg.Problem(**model, shapes=shapes)).on_facets(tag)[0]
        return max(
            COMM.allgather(np.abs(np.linalg.norm(x[: 4 - tag], axis=0) - 1 / tag).max(initial=0))
        )

    # The rim stays on its circle, so the neighbour moves by about the error of the mesh.
    assert gap({2: hdg.Cylinder()}) < 3 * gap({})
    assert gap({1: hdg.Sphere()}, 2) < 3 * gap({}, 2)


@pytest.mark.parallel
def test_files_and_pictures_are_in_true_coordinates(shared_path):
    problem = hdg.Problem(
        **layers("disc", [1], 0.9, solid=True), source=4.0, shapes={1: hdg.Circle()}
    )
    solution = hdg.solve(problem, hdg.Primal(7))
    estimate = hdg.estimate(solution)
    hdg.write(shared_path / "disc.pvd", solution, estimate)
    COMM.barrier()
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(shared_path / "disc000000.pvtu"))
    reader.Update()
    x, fields = (
        vtk_to_numpy(reader.GetOutput().GetPoints().GetData()),
        reader.GetOutput().GetPointData(),
    )
    assert vtk_to_numpy(fields.GetArray("u")) == pytest.approx(
        1 - np.square(x).sum(axis=1), abs=1e-3
    )
    for name in ("flux", "equilibrated_flux"):
        assert vtk_to_numpy(fields.GetArray(name)) == pytest.approx(-2 * x, abs=1e-3)
    for ax in (
        hdg.plot.mesh(problem),
        hdg.plot.mesh(problem.mesh, solution.u),
        hdg.plot.indicators(estimate),
    ):
        covered = (pixels(ax) < 1).any(axis=2)
        assert covered.mean() * np.ptp(ax.get_xlim()) * np.ptp(ax.get_ylim()) == pytest.approx(
            np.pi, 0.02
        )


def test_refined_mesh_approaches_the_shape():
    problem = hdg.Problem(**layers("disc", [1], 0.9, solid=True), shapes={1: hdg.Circle()}).refine()
    rim = mesh.entities_to_geometry(problem.mesh, 1, problem.facet_tags.find(1))
    assert np.linalg.norm(problem.mesh.geometry.x[rim], axis=2) == pytest.approx(1, 1e-14)
    assert volume(problem) == pytest.approx(np.pi, 1e-13)
