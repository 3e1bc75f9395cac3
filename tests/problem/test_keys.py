"""Tags, names, markers and tuples name the same cells and facets, on every mesh of a run."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from ranks import box, raises_everywhere
from round_models import layers
from support import COMM, side_tags

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel
SIDES = {"left": 1, "right": 2, "bottom": 3, "top": 4}


def model(**options):
    msh = box(2, 4, **options)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    halves = 1 + (mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    groups = {name: PhysicalGroup(1, tag) for name, tag in SIDES.items()}
    groups |= {"wool": PhysicalGroup(2, 1), "steel": PhysicalGroup(2, 2), "": PhysicalGroup(0, 1)}
    return MeshData(msh, mesh.meshtags(msh, 2, cells, halves), side_tags(msh), None, None, groups)


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


KEYS = {
    "tags": (1, 2, 1, 2, (3, 4)),
    "names": ("wool", "steel", "left", "right", ("bottom", "top")),
    "markers": (
        lambda x: x[0] < 0.6,
        lambda x: x[0] > 0.4,
        at(0, 0),
        at(0, 1),
        (at(1, 0), at(1, 1)),
    ),
    "mixed": ("wool", lambda x: x[0] > 0.4, (1, "left"), at(0, 1), ((3,), at(1, 1))),
}


def run(kind, steps, folder=None, **options):
    wool, steel, left, right, rest = KEYS[kind]
    problem = hdg.Problem(
        model(**options),
        coefficient={wool: 1, steel: 9},
        source={steel: 2},
        dirichlet={left: 0},
        neumann={right: 1},
        robin={rest: (2, 1)},
    )
    goals = {"flux": hdg.BoundaryFlux(left), "mean": hdg.Mean(cells=steel)}
    goals |= {"skin": hdg.Mean(facets=rest), "sum": hdg.Integral({wool: 3})}
    result = hdg.adapt(problem, hdg.Primal(1), goal=goals, max_steps=steps, checkpoint=folder)
    return np.array([[numbers for _, *numbers in step.outputs] for step in result.history])


@pytest.mark.parametrize("kind", list(KEYS)[1:])
def test_all_kinds_give_the_same_run_and_resume_it(kind, ghost_mode, shared_path):
    """The markers of the cells overlap by their margins, so they can only mean the mesh line."""
    run(kind, 2, shared_path, ghost_mode=ghost_mode)
    found = run(kind, 4, shared_path, ghost_mode=ghost_mode)
    assert found == pytest.approx(run("tags", 4, ghost_mode=ghost_mode), rel=1e-9)


def test_marker_of_a_goal_names_one_region_on_all_meshes():
    msh = box(2, 2)
    goal = hdg.Mean(cells=lambda x: x[0] < 0.75)
    problem = hdg.Problem(msh, source=-2.0, dirichlet=ufl.SpatialCoordinate(msh)[0] ** 2)
    result = hdg.adapt(problem, hdg.Primal(1), goal=goal, tol=1e-3)
    assert len(result.history) > 2 and 3 / 16 in result.enclosure
    assert 3 / 16 in hdg.enclose(result.solution, goal)


def test_marker_of_the_boundary_takes_no_facet_that_cuts_a_corner():
    def everywhere(x):
        return np.full(x.shape[1], True)

    def rim(x):
        return (np.abs(x[:2] - 0.5) > 0.49).any(axis=0)

    msh = box(2, 3)
    bounds = [
        hdg.estimate(hdg.solve(hdg.Problem(msh, source=1, dirichlet=g), hdg.Primal(2))).bound
        for g in (0, {rim: 0}, {everywhere: 0})
    ]
    assert bounds == pytest.approx([bounds[0]] * 3, rel=1e-12)


def test_shapes_go_by_markers_too():
    def circle(radius):
        return lambda x: np.isclose(np.hypot(x[0], x[1]), radius)

    problem = hdg.Problem(
        layers("disc", [1, 1.5, 2], 0.6)["mesh"],
        coefficient={
            lambda x: np.hypot(x[0], x[1]) < 1.501: 3,
            lambda x: np.hypot(x[0], x[1]) > 1.499: 1,
        },
        dirichlet={circle(1): 0, circle(2): 1},
        shapes={circle(r): hdg.Circle() for r in (1, 1.5, 2)},
    )
    found = hdg.adapt(problem, goal=hdg.BoundaryFlux(circle(2)), rtol=1e-6).enclosure
    assert 2 * np.pi / (np.log(1.5) / 3 + np.log(4 / 3)) in found and found.half_width < 2e-5


def test_given_tags_replace_those_of_the_model_and_their_names():
    data = model()
    problem = hdg.Problem(data, facet_tags=side_tags(data.mesh), source={"steel": 1})
    assert problem.mesh is data.mesh and problem.cell_tags is data.cell_tags
    with raises_everywhere(ValueError, "names 'left', but no group of facets has a name"):
        problem.replace(dirichlet={"left": 0})


def on_last_rank(x):
    if COMM.rank == COMM.size - 1:
        raise KeyError("from the marker")
    return x[0] < 2


@pytest.mark.parametrize(
    ("kind", "message", "data"),
    [
        (
            ValueError,
            "names 'lid', but the groups of facets are 'bottom', 'left', 'right' and 'top'",
            {"dirichlet": {"lid": 0}},
        ),
        (
            ValueError,
            "source names 'top', but the groups of cells are 'steel' and 'wool'",
            {"source": {"top": 1}},
        ),
        (ValueError, "marker <lambda> of neumann marks no facet", {"neumann": {at(0, 0.3): 1}}),
        (ValueError, "of source marks no cell", {"source": {at(0, 0): 1}}),
        (ValueError, "returned float64 values of shape", {"source": {lambda x: x[0]: 1}}),
        (
            ValueError,
            "the keys 1 and 'left', which both name a facet",
            {"dirichlet": {1: 0, "left": 1}},
        ),
        (
            ValueError,
            r"both name facet tag 1 \('left'\)",
            {"dirichlet": {at(0, 0): 0}, "neumann": {1: 1}},
        ),
        (ValueError, r"no material .* cell tag 2 \('steel'\)", {"coefficient": {"wool": 1}}),
        (TypeError, r"source has the key \(\)", {"source": {(): 1}}),
        (TypeError, "robin has the key 1.5", {"robin": {1.5: (1, 1)}}),
        (KeyError, "from the marker", {"source": {on_last_rank: 1}}),
    ],
)
def test_bad_keys_are_refused(kind, message, data):
    with raises_everywhere(kind, message):
        hdg.Problem(model(), **data)
