"""Meshes, schemes and reductions that several test files use."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import compat

COMM = MPI.COMM_WORLD
FIXTURES = Path(__file__).parents[1] / "fixtures"
SCHEMES = {
    "primal": hdg.Primal,
    "primal_reduced": lambda k: hdg.Primal(k, reduced=True),
    "mixed_uniform": hdg.Mixed,
    "mixed_single": lambda k: hdg.Mixed(k, stabilization="single_facet"),
}


def create_mesh(points, cells, ghost_mode=mesh.GhostMode.shared_facet, comm=COMM):
    """Distribute a mesh that every rank holds in full."""
    points, cells = np.array(points, float), np.array(cells, np.int64)
    name = "triangle" if cells.shape[1] == 3 else "tetrahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=points.shape[1:]))
    if comm.rank:
        points, cells = points[:0], cells[:0]
    partitioner = mesh.create_cell_partitioner(ghost_mode, 2)
    return mesh.create_mesh(comm, cells, domain, points, partitioner)


def distorted_box(dim, n, seed=0):
    """Return points and cells of the unit box, with moved interior and shuffled vertices."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    serial, rng = create(MPI.COMM_SELF, *[n] * dim), np.random.default_rng(seed)
    points = serial.geometry.x[:, :dim].copy()
    free = (points > 1e-9) & (points < 1 - 1e-9)
    points += free * rng.uniform(-0.15, 0.15, points.shape) / n
    return points, rng.permuted(compat.geometry_nodes(serial), axis=1)


def distorted_mesh(dim, n, seed=0, **options):
    return create_mesh(*distorted_box(dim, n, seed), **options)


def side_tags(msh):
    """Tag the sides x_i = min with 2i + 1 and x_i = max with 2i + 2."""
    tdim, x = msh.topology.dim, msh.geometry.x
    msh.topology.create_connectivity(tdim - 1, tdim)
    facets = mesh.exterior_facet_indices(msh.topology)
    middle, values = mesh.compute_midpoints(msh, tdim - 1, facets), np.zeros(len(facets), np.int32)
    for i in range(tdim):
        low = msh.comm.allreduce(x[:, i].min(initial=np.inf), MPI.MIN)
        high = msh.comm.allreduce(x[:, i].max(initial=-np.inf), MPI.MAX)
        for tag, level in ((2 * i + 1, low), (2 * i + 2, high)):
            values[np.abs(middle[:, i] - level) < 1e-9 * (high - low)] = tag
    return mesh.meshtags(msh, tdim - 1, facets[values > 0], values[values > 0])


def integrate(form, comm=COMM, **options):
    return comm.allreduce(fem.assemble_scalar(fem.form(form, **options)))


def cell_values(function):
    """Return a DG0 Function's values on all ranks, in the order of the mesh's input cells."""
    msh = function.function_space.mesh
    count = msh.topology.index_map(msh.topology.dim).size_local
    mine = function.x.array[function.function_space.dofmap.list[:count, 0]]
    order = np.concatenate(msh.comm.allgather(msh.topology.original_cell_index[:count]))
    return np.concatenate(msh.comm.allgather(mine))[np.argsort(order)]


def untraceable(function):
    """Return the same callable behind a step that only plain numbers can take."""
    return lambda x: function(np.array(x.tolist()))


def pixels(ax, count=100):
    """Return what Matplotlib draws inside some axes, on a grid from the bottom row up."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    (canvas := FigureCanvasAgg(ax.figure)).draw()
    steps = (np.arange(count) + 0.5) / count
    x, y = ax.transAxes.transform(np.column_stack([steps, steps])).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][np.ix_(y, x)][..., :3] / 255
