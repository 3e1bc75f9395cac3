"""A marker names the region where it holds, whether it follows the mesh or cuts it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from marked import at, marked_case
from ranks import raises_everywhere
from round_models import layers
from support import COMM, distorted_mesh, untraceable

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel
LEFT, RIGHT, BOTTOM, TOP = at(0, 0), at(0, 1), at(1, 0), at(1, 1)


def square(n):
    return mesh.create_unit_square(COMM, n, n)


def radius(x):
    return np.hypot(x[0], x[1])


def disc(a, b, size):
    return lambda x: np.hypot(x[0] - a, x[1] - b) < size


def answer(problem, goal):
    return hdg.enclose(hdg.solve(problem, hdg.Primal(2)), goal)


def check(found, exact, width=1e-9, status="proven"):
    assert found.status == status and exact in found and found.half_width < width, found


def measure(msh, argument, key, held=RIGHT, **more):
    """A load of 1 must all leave through the held side."""
    problem = hdg.Problem(msh, dirichlet={held: 0}, **{argument: {key: 1}}, **more)
    return -answer(problem, hdg.BoundaryFlux(held))


@pytest.mark.parametrize("seed", range(2, 14))
def test_random_markers(seed):
    case = marked_case(seed)
    ((goal, value, _),) = case.outputs(None)
    check(answer(case.problem, goal), value, 0.3)


FOLLOWING = {
    "at most": (lambda x: x[0] <= 0.3, 0.3),
    "less": (lambda x: x[0] < 0.3, 0.3),
    "margin": (lambda x: x[0] < 0.3 + 1e-6, 0.3),
    "or close": (lambda x: (x[0] > 0.7) | np.isclose(x[0], 0.7), 0.3),
    "one column": (lambda x: np.abs(x[0] - 0.35) < 0.05, 0.1),
    "box": (lambda x: np.abs(x[:2] - 0.5).max(axis=0) <= 0.2 + 1e-9, 0.16),
    "diagonal": (lambda x: x[0] > x[1], 0.5),
    "checkerboard": (lambda x: (np.floor(2 * x[0]) + np.floor(2 * x[1])) % 2 == 0, 0.5),
}


@pytest.mark.parametrize("name", FOLLOWING)
@pytest.mark.parametrize("wrapped", [False, True], ids=["traced", "untraced"])
def test_marker_that_follows_the_mesh_takes_whole_cells(name, wrapped):
    marker, area = FOLLOWING[name]
    check(measure(square(10), "source", untraceable(marker) if wrapped else marker), area, 1e-11)


CUTTING = {
    "line": (lambda x: x[0] < 0.5001, 0.5001),
    "inside one cell": (disc(0.44, 0.3, 0.01), np.pi * 1e-4),
    "beside whole cells": (lambda x: (x[0] < 0.5) | disc(0.69, 0.3, 0.01)(x), 0.5 + np.pi * 1e-4),
    "from a mesh line": (lambda x: (x[0] > 0.75) | (np.abs(x[0] - 0.275) < 0.025), 0.3),
    "through a vertex": (lambda x: (x[0] > 0.75) | disc(0.3, 0.25, 0.05)(x), 0.25 + np.pi / 400),
    "four vertices on a circle": (disc(1, 0, 0.25), np.pi / 64),
    "waves from a mesh line": (lambda x: x[1] < 0.5 + 0.1 * np.sin(4 * np.pi * x[0]) ** 2, 0.55),
    "thin layer": (lambda x: x[0] < 1e-7, 1e-7),
    "two films": (lambda x: (x[0] < 1e-5) | (x[0] > 1 - 2e-4), 2.1e-4),
    "two in a tuple": ((lambda x: x[0] < 0.3, lambda x: x[1] < 0.3), 0.51),
}


@pytest.mark.parametrize("name", CUTTING)
def test_marker_that_cuts_cells_counts_point_by_point(name):
    marker, area = CUTTING[name]
    check(measure(square(4), "source", marker), area, 0.02 * area)


def test_cutting_marker_without_a_trace_is_estimated():
    found = measure(square(4), "source", untraceable(lambda x: x[0] < 0.3))
    check(found, 0.3, 0.02, "estimated")
    assert "cannot be traced" in found.assumptions[0]


SIDES = {
    "slab": (lambda x: x[0] < 0.01, 1),
    "all but a slab": (lambda x: (x[0] > 0.01) & (x[0] < 0.99), 2),
    "equal": (lambda x: x[0] == 0, 1),
    "strict end": (lambda x: LEFT(x) & (x[1] < 0.5), 0.5),
    "half": (lambda x: x[0] < 0.5, 2),
    "end in a facet": (lambda x: LEFT(x) & (x[1] < 0.6), 0.6),
    "end in the first facet": (lambda x: (x[0] < 1e-9) & (x[1] < 0.05), 0.05),
    "region": (lambda x: x[0] < 0.2, 1.4),
    "side and a bit": (lambda x: LEFT(x) | TOP(x) & (x[0] < 0.01), 1.01),
    "inside one facet": (lambda x: LEFT(x) & (np.abs(x[1] - 0.4) < 1e-6), 2e-6),
    "gap": (lambda x: LEFT(x) & (np.abs(x[1] - 0.375) > 0.05), 0.9),
    "disc": (disc(0, 0.4, 0.05), 0.1),
    "angle": (lambda x: np.isclose(np.arctan2(x[1], x[0]), np.pi / 2), 1),
    "angle with a margin": (lambda x: np.arctan2(x[1], x[0]) > np.pi / 2 - 1e-9, 1),
    "slope": (lambda x: np.isclose(x[1] / x[0], 1) & (x[0] <= 0.5), 0.5**0.5),
    "disc around a facet": (disc(0, 0.375, 0.135), 0.27),
    "disc before a facet": (disc(-0.4, 0.375, 0.41), 0.18),
    "named strip": (lambda x: (TOP(x) | LEFT(x)) & (x[0] < 0.08), 1.08),
    "atol": (lambda x: np.isclose(x[1], 1, atol=1e-12), 1),
    "sheet": (lambda x: np.abs(x[0] - 0.5) < 0.01, 1),
    "side and sheet": (lambda x: (x[0] < 1e-9) | at(0, 0.5)(x) & (x[1] < 0.6), 1.6),
    "period of the width": (lambda x: np.isclose(x[1] % 1, 0), 2),
    "periodic sheets": (lambda x: np.isclose(x[0] % 0.5, 0.25), 2),
    "stripes": (lambda x: TOP(x) & (np.floor(4 * x[0]) % 2 == 0), 0.5),
    "tuple of lines": (tuple(at(1, y) for y in (0, 0.5, 1)), 3),
    "part of a sheet": (lambda x: at(0, 0.5)(x) & (x[1] < 0.6), 0.6),
}


@pytest.mark.filterwarnings("ignore:.*encountered in divide")
@pytest.mark.parametrize("name", SIDES)
def test_marker_of_facets(name):
    marker, length = SIDES[name]
    check(measure(square(4), "neumann", marker), length, 1e-4 if "disc" in name else 1e-9)


@pytest.mark.parametrize("name", ["slab", "strict end", "half", "sheet"])
def test_marker_of_whole_facets_needs_no_trace(name):
    marker, length = SIDES[name]
    check(measure(square(4), "neumann", untraceable(marker)), length)


@pytest.mark.parametrize("name", ["end in a facet", "gap", "disc"])
def test_untraced_marker_that_cuts_facets_is_estimated(name):
    marker, length = SIDES[name]
    check(measure(square(4), "neumann", untraceable(marker)), length, 0.02, "estimated")


LINES = {
    "remainder": lambda x: np.isclose(x[1] % 0.5, 0),
    "sine": lambda x: np.isclose(np.sin(2 * np.pi * x[1]), 0),
    "product": lambda x: x[1] * (x[1] - 0.5) == 0,
    "mirrored": lambda x: np.abs(np.abs(x[1] - 0.25) - 0.25) < 1e-9,
    "lost to round-off": lambda x: np.isclose(x[1] % 0.1, 0) & (np.abs(x[1] - 0.5) < 0.35),
    "remainder through cells": lambda x: np.isclose(x[1] % 0.55, 0),
    "sine through cells": lambda x: np.isclose(np.sin(np.pi * x[1] / 0.55), 0),
    "beside a region": lambda x: at(0, 0.5)(x) | (x[1] < 0.2),
    "beside a side and a region": lambda x: LEFT(x) | at(0, 0.5)(x) | (x[1] < 0.2),
    "untraced": untraceable(lambda x: LEFT(x) | at(1, 0.5)(x)),
}


@pytest.mark.parametrize("name", LINES)
def test_no_line_of_a_marker_is_dropped_in_silence(name):
    with raises_everywhere(ValueError, "also holds along a line inside the domain"):
        measure(square(10), "neumann", LINES[name])


@pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["traced", "untraced"])
@pytest.mark.parametrize("dim", [2, 3])
def test_line_that_goes_on_from_a_side_is_not_taken(wrap, dim):
    whole = square(4) if dim == 2 else mesh.create_unit_cube(COMM, 2, 2, 2)
    kept = mesh.locate_entities(whole, dim, lambda x: (x[0] < 0.51) | (x[1] < 0.51))
    notch = wrap(lambda x: np.isclose((x[0] - 0.5) * (x[1] - 0.5), 0))
    check(measure(mesh.create_submesh(whole, dim, kept)[0], "neumann", notch, held=LEFT), 1)


@pytest.mark.parametrize(("size", "origin"), [(1e-7, 0), (1e-12, 0), (1, 4e5)])
def test_isclose_means_equal_at_any_scale(size, origin):
    msh = mesh.create_rectangle(COMM, [(origin, 0), (origin + size, size)], (20, 4))
    problem = hdg.Problem(msh, dirichlet={at(0, origin): 0, at(0, origin + size): 1})
    check(answer(problem, hdg.Energy()), 1, 1e-6)


def test_equality_takes_no_facet_that_only_ends_on_its_lines():
    msh = mesh.create_rectangle(COMM, [(0, 0), (1, 0.01)], (4, 1))
    check(measure(msh, "neumann", lambda x: np.isclose(np.abs(x[1] - 0.005), 0.005)), 2, 1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["traced", "untraced"])
def test_two_faces_take_no_facet_that_has_its_vertices_on_them(wrap):
    cube = mesh.create_unit_cube(COMM, 3, 3, 3)
    check(measure(cube, "neumann", wrap(lambda x: LEFT(x) | TOP(x))), 2)
    plate = mesh.create_box(COMM, [(0, 0, 0), (1, 1, 0.1)], (3, 3, 1))
    faces = wrap(lambda x: at(2, 0)(x) | at(2, 0.1)(x))
    check(measure(plate, "neumann", faces), 2)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("is_band", [False, True])
def test_an_interior_line_takes_no_facet_that_cuts_its_corner(is_band, dim):
    def ring(x):
        size = np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5))
        return abs(size - 0.25) < 1e-9 if is_band else np.isclose(size, 0.25)

    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(
        COMM, 8, 8, *[1] * (dim - 2)
    )
    solution = hdg.solve(hdg.Problem(msh, dirichlet=0.0, neumann={ring: 1.0}), hdg.Primal(1))
    assert 2 in hdg.enclose(solution, hdg.BoundaryFlux(ring))


def test_slab_around_the_axis_is_a_region():
    found = measure(square(4), "neumann", lambda x: x[0] < 0.05, axisymmetric=True)
    check(found, 2 * np.pi * 0.05**2, 1e-6)


def test_rest_may_be_empty_at_the_end_of_a_sweep():
    a = {lambda x: x[0] < 1: 2, hdg.REST: 1}
    check(
        answer(hdg.Problem(square(3), coefficient=a, dirichlet={LEFT: 0, RIGHT: 1}), hdg.Energy()),
        2,
    )


def polygon(msh, size):
    """Return the perimeter and the area of the regular polygon whose vertices have that radius."""
    x = msh.geometry.x[: msh.geometry.index_map().size_local].T
    count = COMM.allreduce(int(np.isclose(radius(x), size).sum()))
    return 2 * count * size * np.sin(np.pi / count), count * size**2 * np.sin(2 * np.pi / count) / 2


@pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["traced", "untraced"])
def test_markers_of_curves_take_the_polygons_that_stand_for_them(wrap):
    msh = layers("disc", [1, 1.5, 2], 0.6)["mesh"]
    sides = {"held": wrap(lambda x: radius(x) < 1.001), "shapes": {}}
    area = polygon(msh, 1.5)[1] - polygon(msh, 1)[1]
    # Samples cannot tell the sliver between a chord and its circle from a cut.
    least = 0 if wrap is untraceable else 1
    ring = wrap(lambda x: (radius(x) >= least) & (radius(x) < 1.5))
    check(measure(msh, "source", ring, **sides), area)
    for size, marker in (
        (2, lambda x: radius(x) > 1.999),
        (1.5, lambda x: np.isclose(radius(x), 1.5)),
    ):
        check(measure(msh, "neumann", wrap(marker), **sides), polygon(msh, size)[0])


def test_new_marker_finds_a_polygon_after_refinement():
    msh = layers("disc", [1, 2], 0.6)["mesh"]
    inner = {lambda x: radius(x) < 1.001: 0}
    problem = hdg.Problem(msh, dirichlet=inner, neumann={hdg.REST: 1}, shapes={})
    finer = problem.refine(np.arange(msh.topology.index_map(2).size_local)[::7])
    goal = hdg.BoundaryFlux(lambda x: np.isclose(radius(x), 2))
    check(answer(finer, goal), polygon(msh, 2)[0])


def test_marker_may_follow_the_refined_mesh_alone():
    finer = hdg.Problem(square(2)).refine()
    check(answer(finer.replace(dirichlet={LEFT: 0, at(0, 0.25): 1}), hdg.Energy()), 4)
    held = finer.replace(source=1, dirichlet={(end := lambda x: LEFT(x) & (x[1] < 0.25)): 0})
    check(answer(held, hdg.BoundaryFlux(end)), -1)


def test_cutting_marker_is_read_on_the_true_shape():
    model = layers("disc", [1], 0.5, solid=True)
    cap = np.arccos(0.9) - 0.9 * np.sqrt(1 - 0.81)
    check(
        measure(
            model.pop("mesh"), "source", lambda x: x[1] > 0.9, 1, shapes={1: hdg.Circle()}, **model
        ),
        cap,
        1e-3,
    )


def test_changed_marker_counts_where_it_is_given_anew():
    width = 0.25

    def heater(x):
        return x[0] < width

    first = hdg.Problem(square(4), source={heater: 1}, dirichlet={LEFT: 0})
    ramp = first.replace(source=0, dirichlet={LEFT: 0, RIGHT: 1})
    last = hdg.adapt(ramp, hdg.Primal(2), goal=hdg.Mean(cells=heater), max_steps=2).solution
    width = 0.6
    for problem, heat in ((first, 0.25), (first.refine().replace(source={heater: 1}), 0.6)):
        check(answer(problem, hdg.BoundaryFlux(LEFT)), -heat)
    check(hdg.enclose(last, hdg.Mean(cells=heater)), 0.3)


def test_data_of_any_kinds_share_a_cell():
    msh = distorted_mesh(2, 3)
    two = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    a = {lambda x: x[0] < 0.4: two, lambda x: x[0] > 0.45: [[1, 0], [0, 3]], hdg.REST: lambda x: 4}
    problem = hdg.Problem(
        msh, coefficient={**a, next(iter(a)): 1 + two}, dirichlet={LEFT: 0, RIGHT: 1}
    )
    two.x.array[:] = 1
    result = hdg.adapt(problem, hdg.Primal(1), goal=hdg.Energy(), max_steps=8)
    check(result.enclosure, 1 / (0.4 / 2 + 0.05 / 4 + 0.55), 0.1)
    total = fem.assemble_scalar(fem.form(result.solution.flux[0] * ufl.dx(degree=4)))
    assert COMM.allreduce(total) == pytest.approx(result.enclosure.value, rel=0.1)


def test_flux_through_a_part_of_a_facet():
    """u = x has σ·n = 1 on the right, under each of its three conditions."""
    low, high = (lambda x: RIGHT(x) & (x[1] < 0.3)), (lambda x: RIGHT(x) & (x[1] > 0.4))
    problem = hdg.Problem(
        square(4),
        dirichlet={LEFT: 0},
        neumann={low: 1, (BOTTOM, TOP): 0},
        robin={high: (2, 3), hdg.REST: (5, 6)},
    )
    for key, flux in ((low, 0.3), (high, 0.6), (hdg.REST, 0.1), (lambda x: x[1] > 0.35, None)):
        if flux is None:
            with raises_everywhere(ValueError, "flux through Dirichlet facets is known for whole"):
                answer(problem, hdg.BoundaryFlux(key))
        else:
            check(answer(problem, hdg.BoundaryFlux(key)), flux)


def test_dirichlet_keys_may_meet_inside_a_facet():
    low, high = (lambda x: LEFT(x) & (x[1] <= 0.6 + 1e-9)), (lambda x: LEFT(x) & (x[1] > 0.6))
    problem = hdg.Problem(square(4), dirichlet={low: 2, high: 2, RIGHT: 3})
    check(answer(problem, hdg.Mean()), 2.5)


def part_of_left(x):
    return LEFT(x) & (x[1] < 0.6)


@pytest.mark.parametrize(
    ("message", "data"),
    [
        ("part_of_left of dirichlet cuts the facet", {"dirichlet": {part_of_left: 0}}),
        ("part_of_left of neumann cuts the facet", {"dirichlet": 0, "neumann": {part_of_left: 1}}),
        ("both name a cell", {"source": {lambda x: x[0] < 0.4: 1, lambda x: x[0] > 0.3: 2}}),
        ("no material", {"coefficient": {lambda x: x[0] < 0.3: 1, lambda x: x[0] > 0.4: 2}}),
        ("marks no facet", {"dirichlet": {lambda x: np.abs(x[0] - 0.3) < 1e-9: 1}}),
        ("marks no facet", {"dirichlet": {disc(0.5, 0.5, 0.3): 1}}),
        ("marks no facet", {"dirichlet": {lambda x: LEFT(x) & TOP(x): 1}}),
        ("holds on a side, and on a strip", {"neumann": {lambda x: x[0] < 0.05: 1}}),
        ("line passes through", {"dirichlet": {lambda x: at(0, 0.4)(x) | at(0, 0.5)(x): 1}}),
        ("line passes through", {"dirichlet": {lambda x: LEFT(x) | at(0, 0.4)(x): 1}}),
        ("both name a cell", {"source": {lambda x: x[0] > 0.1: 1, disc(0.69, 0.3, 0.04): 2}}),
        ("leave no cell", {"source": {lambda x: x[0] > 1e-7: 0, hdg.REST: 1e7}}),
        ("marks no cell", {"source": {lambda x: x[0] > 1: 1}}),
    ],
)
def test_markers_that_cannot_be_followed_are_refused(message, data):
    with raises_everywhere(ValueError, message):
        hdg.Problem(square(4), **data)


@pytest.mark.parametrize("centre", [0.5, 0.6])
def test_a_spot_is_kept_on_a_vertex_as_between_two(centre):
    def spot(x):
        return TOP(x) & (abs(x[0] - centre) < 1e-5)

    check(measure(square(4), "neumann", spot), 2e-5, 1e-12)
    check(measure(square(4), "neumann", lambda x: BOTTOM(x) | spot(x)), 1 + 2e-5)
    check(measure(square(4), "neumann", lambda x: TOP(x) & ~spot(x)), 1 - 2e-5)
    with raises_everywhere(ValueError, "dirichlet holds whole facets"):
        hdg.Problem(square(4), dirichlet={lambda x: BOTTOM(x) | spot(x): 0})
