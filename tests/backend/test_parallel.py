"""Nothing depends on the partition. The serial run repeats these tests on more ranks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh
from ranks import (
    box,
    groups,
    measures,
    midpoints,
    owned,
    positions,
    rerun,
    serial_only,
    tag_cells,
    tag_facets,
)
from support import COMM, SCHEMES, create_mesh, distorted_box, side_tags

import dolfinx_hdg_apost as hdg

# Three ranks also run as two and one.
SIZES = [2, 3] if COMM.size == 3 else [COMM.size]


def on_last_rank(comm, points, cells):
    """Return a mesh that leaves all other ranks without cells."""

    def partition(comm, parts, kinds, topology):
        count = len(topology[0]) // cells.shape[1]
        return graph.adjacencylist(np.full((count, 1), parts - 1, np.int32))._cpp_object

    name = "triangle" if cells.shape[1] == 3 else "tetrahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=points.shape[1:]))
    if comm.rank:
        points, cells = points[:0], cells[:0]
    msh = mesh.create_mesh(comm, cells.astype(np.int64), domain, points, partition)
    assert comm.rank == comm.size - 1 or len(owned(msh)) == 0
    return msh


def history(msh, scheme, steps, **options):
    """Return the bound and the marked cells of each adaptive step."""
    problem = hdg.Problem(
        msh,
        source=1.0,
        coefficient={1: 1.0, 2: 7.0},
        dirichlet=lambda x: np.sin(x[0] + x[1]),
        neumann={1: 0.5},
        robin={3: (2.0, 1.0)},
        cell_tags=tag_cells(msh, lambda x: 1 + (x[0] > 0.51)),
        facet_tags=side_tags(msh),
    )
    records = []

    def record(solution, result):
        assert result.guaranteed
        records.append(
            (result.bound, positions(solution.problem.mesh, hdg.mark(result.indicators)))
        )

    hdg.adapt(problem, scheme, max_steps=steps, callback=record, **options)
    assert len(records) == steps
    return records


def assert_same(records, expected):
    for (bound, marked), (serial_bound, serial_marked) in zip(records, expected, strict=True):
        assert bound == pytest.approx(serial_bound, rel=1e-9)
        np.testing.assert_allclose(marked, serial_marked, atol=1e-12)


@pytest.mark.parametrize(
    ("dim", "name", "ghosts"),
    [
        (2, "primal", "none"),
        (2, "mixed_single", "shared_facet"),
        (3, "primal_reduced", "shared_facet"),
        (3, "mixed_single", "none"),
    ],
)
def test_bounds_and_marked_cells_are_those_of_one_rank(dim, name, ghosts):
    """These meshes are full of ties: between indicators, longest edges and largest facets."""
    scheme, steps = SCHEMES[name](1), 9 - 2 * dim
    expected = history(box(dim, 2, MPI.COMM_SELF), scheme, steps)
    for size in SIZES:
        with groups(size) as comm:
            msh = box(dim, 2, comm, ghost_mode=mesh.GhostMode[ghosts])
            assert_same(history(msh, scheme, steps), expected)


@pytest.mark.parametrize("dim", [2, 3])
def test_ranks_without_cells_and_vertex_order_change_nothing(dim):
    scheme = hdg.Primal(1)
    expected = history(box(dim, 1, MPI.COMM_SELF), scheme, 3)
    assert_same(history(on_last_rank(COMM, *distorted_box(dim, 1)), scheme, 3), expected)
    assert_same(history(box(dim, 1), scheme, 3), expected)
    iterative = {"petsc_options": {"ksp_rtol": 1e-13}}
    lopsided = on_last_rank(COMM, *distorted_box(dim, 1))
    assert_same(history(lopsided, scheme, 3, **iterative), expected)


def test_every_call_works_on_ranks_without_cells(ghost_mode, shared_path):
    def run(comm, folder):
        msh = create_mesh(
            [[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 3], [0, 2, 3]], ghost_mode, comm
        )
        data = {"source": lambda x: np.cos(x[0]), "coefficient": lambda x: 1 + x[1]}
        data |= {"dirichlet": lambda x: np.exp(x[0] * x[1]), "robin": {2: (lambda x: 1 + x[1], 1)}}
        problem, scheme = hdg.Problem(msh, facet_tags=side_tags(msh), **data), hdg.Mixed(1)
        options = {"goal": hdg.BoundaryFlux(2), "sharp": True, "checkpoint": folder}
        for steps in (1, 1, 2):
            result = hdg.adapt(problem, scheme, max_steps=steps, **options)
        solved = hdg.solve(problem, scheme, petsc_options={"ksp_rtol": 1e-13})
        given = {name: getattr(solved, name) for name in ("u", "trace", "entity_map", "flux")}
        wrapped = hdg.Solution.from_functions(problem, scheme, **given)
        estimate = hdg.estimate(wrapped)
        hdg.write(folder / "u.pvd", wrapped, estimate)
        hdg.plot.indicators(estimate, pixels=20)
        hdg.create_forms(problem, scheme)
        return result.estimate.lower_bound, result.enclosure.upper, estimate.bound

    alone = run(MPI.COMM_SELF, shared_path / str(COMM.rank))
    assert run(COMM, shared_path / "all") == pytest.approx(alone, rel=1e-8)


@pytest.mark.parametrize("family", ["RT", "N1curl"])
def test_piola_mapped_data_work_on_ranks_without_cells(family):
    def run(msh):
        q = fem.Function(fem.functionspace(msh, (family, 1)))
        # Interpolation would orient the mesh, and so hide a rank that fails to.
        q.x.array[:] = 0
        tags, one = side_tags(msh), 1 + q[0]
        data = {"source": one, "coefficient": one, "dirichlet": q[1], "robin": {1: (one, one)}}
        scheme, goal = hdg.Mixed(0, stabilization=one), hdg.Integral(one)
        result = hdg.adapt(
            hdg.Problem(msh, facet_tags=tags, **data), scheme, goal=goal, max_steps=2
        )
        return result.estimate.bound, result.enclosure.value

    expected = run(box(3, 1, MPI.COMM_SELF))
    assert run(on_last_rank(COMM, *distorted_box(3, 1))) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_filler_tag_may_cover_the_facets_between_ranks(dim, ghost_mode):
    msh = box(dim, 3, ghost_mode=ghost_mode)
    msh.topology.create_connectivity(dim - 1, dim)
    facets = msh.topology.index_map(dim - 1)
    values = np.zeros(facets.size_local + facets.num_ghosts, np.int32)
    for tag in (1, 2):
        side = mesh.locate_entities_boundary(msh, dim - 1, lambda x, at=tag - 1: x[0] == at)
        values[side] = tag
    tags = mesh.meshtags(msh, dim - 1, np.arange(len(values), dtype=np.int32), values)
    problem = hdg.Problem(msh, dirichlet={1: 0.0, 2: 1.0}, facet_tags=tags)
    for each in (problem, problem.refine()):
        flux = hdg.enclose(hdg.solve(each, hdg.Primal(1)), hdg.BoundaryFlux(2))
        assert flux.lower <= 1 <= flux.upper < 1 + 1e-6


def test_small_mesh_adapts(ghost_mode):
    serial, spread = (
        mesh.create_unit_square(comm, 4, 2, ghost_mode=ghost_mode) for comm in (MPI.COMM_SELF, COMM)
    )
    assert_same(history(spread, hdg.Mixed(1), 3), history(serial, hdg.Mixed(1), 3))


def test_neumann_boundary_may_lie_on_one_rank(ghost_mode):
    bounds = []
    for msh in (box(2, 6, MPI.COMM_SELF), box(2, 6, ghost_mode=ghost_mode)):
        tags = tag_facets(msh, lambda x: (x[0] < 1e-9) & (x[1] < 0.1))
        assert msh.comm.allreduce(len(tags.indices)) == 1
        problem = hdg.Problem(
            msh, neumann={1: lambda x: np.exp(x[1])}, dirichlet=0, facet_tags=tags
        )
        bounds.append(hdg.adapt(problem, hdg.Primal(1), max_steps=2).estimate.bound)
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-9)
    assert bounds[0] > 0.01


PATTERNS = {
    "distinct": lambda rng: rng.random(72),
    "tied": lambda rng: rng.integers(0, 4, 72).astype(float),
    "equal": lambda rng: np.ones(72),
    "zero": lambda rng: np.zeros(72),
    "graded": lambda rng: 10.0 ** rng.integers(-30, 0, 72),
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_marking_equals_sorting(pattern, ghost_mode):
    msh, values = box(2, 6, ghost_mode=ghost_mode), PATTERNS[pattern](np.random.default_rng(1))
    indicators = fem.Function(fem.functionspace(msh, ("DG", 0)))
    original = msh.topology.original_cell_index
    descending = np.sort(values)[::-1]
    sums = np.cumsum(descending**2)
    for theta, scale in ((1e-9, 1), (0.3, 1e-200), (0.5, 1), (0.9, 1e200), (1, 1)):
        indicators.x.array[indicators.function_space.dofmap.list[:, 0]] = scale * values[original]
        last = descending[np.searchsorted(sums, theta * sums[-1])] if theta < 1 else 0
        marked = np.concatenate(COMM.allgather(original[hdg.mark(indicators, theta)]))
        assert sorted(marked) == np.flatnonzero((values >= last) & (values > 0)).tolist()


@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_keeps_the_measure_of_every_tag(dim, ghost_mode):
    def walls(x):
        return np.select([x[0] < 1e-9, x[1] > 1 - 1e-9, abs(x[0] - 0.5) < 1e-9], [1, 2, 9])

    def materials(x):
        return (x[0] > 0.5) + 2 * (x[1] > 0.5)

    for size in SIZES:
        with groups(size) as comm:
            msh = box(dim, 2, comm, ghost_mode=ghost_mode)
            tags = {"cell_tags": tag_cells(msh, materials), "facet_tags": tag_facets(msh, walls)}
            problem = hdg.Problem(msh, **tags)
            for step in range(5):
                distance = np.linalg.norm(midpoints(msh, owned(msh)) - [0.5, 1, 0], axis=1)
                problem = problem.refine(np.flatnonzero(distance < 0.6 * 0.6**step))
                old, msh = msh, problem.mesh
                assert comm.allreduce(len(owned(msh))) > comm.allreduce(len(owned(old)))
                cells, facets = problem.cell_tags, problem.facet_tags
                assert measures(msh, cells) == pytest.approx({1: 0.25, 2: 0.25, 3: 0.25})
                assert measures(msh, facets) == pytest.approx({1: 1, 2: 1, 9: 1})
                assert (materials(midpoints(msh, cells.indices).T) == cells.values).all()
                middle = mesh.compute_midpoints(msh, dim - 1, facets.indices)
                assert (walls(middle.T) == facets.values).all()
                ghosts = comm.allreduce(msh.topology.index_map(dim).num_ghosts)
                assert bool(ghosts) == (comm.size > 1 and ghost_mode != mesh.GhostMode.none)


@pytest.mark.parametrize(("dim", "steps"), [(2, 7), (3, 4)])
def test_adaptive_meshes_stay_balanced(dim, steps, ghost_mode):
    msh = box(dim, 14 - 4 * dim, ghost_mode=ghost_mode)
    tags = tag_facets(msh, lambda x: (x[1] < 1e-9) & (x[0] < 0.5))
    problem = hdg.Problem(msh, source=1.0, dirichlet={1: 0.0}, facet_tags=tags)
    loads = []
    hdg.adapt(
        problem,
        hdg.Primal(1),
        max_steps=steps,
        callback=lambda solution, _: loads.append(
            COMM.allgather(len(owned(solution.u.function_space.mesh)))
        ),
    )
    shares = np.array(loads) / np.mean(loads, axis=1, keepdims=True)
    assert len(shares) == steps
    assert np.abs(shares[1:] - 1).max() <= 0.2, loads


@serial_only
@pytest.mark.long
@pytest.mark.starts_ranks
def test_four_ranks():
    rerun(4, __file__, "-k", "one_rank or without_cells or measure or balanced")


@serial_only
@pytest.mark.starts_ranks
def test_six_ranks():
    rerun(6, f"{__file__}::test_small_mesh_adapts")
