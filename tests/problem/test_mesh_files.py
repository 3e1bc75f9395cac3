"""Meshes as DOLFINx's Gmsh and XDMF readers deliver them."""

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
from dolfinx import io
from dolfinx.io import gmsh as gmsh_io
from ranks import measures
from support import COMM

import dolfinx_hdg_apost as hdg

LEFT, RIGHT, INTERFACE = 11, 12, 13
TILT = 0.7


def write(path, dim, tilt=0.0):
    """Write a box of two materials, with tags on two sides and on the interface only."""
    if COMM.rank == 0:
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.15 * dim)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.15 * dim)
        occ = gmsh.model.occ
        first, second = (
            occ.addRectangle(x, 0, 0, 0.5, 1) if dim == 2 else occ.addBox(x, 0, 0, 0.5, 1, 1)
            for x in (0, 0.5)
        )
        parts, _ = occ.fragment([(dim, first)], [(dim, second)])
        occ.synchronize()
        for number, (_, part) in enumerate(parts):
            gmsh.model.addPhysicalGroup(dim, [part], number + 1)
        for tag, x in ((LEFT, 0), (RIGHT, 1), (INTERFACE, 0.5)):
            walls = gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 2, dim - 1)
            gmsh.model.addPhysicalGroup(dim - 1, [wall for _, wall in walls], tag)
        gmsh.model.mesh.generate(dim)
        if tilt:
            gmsh.model.mesh.affineTransform(np.c_[rotation(tilt), [0, 0, 3]].ravel().tolist())
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.barrier()
    return path


def rotation(angle):
    c, s = np.cos(angle), np.sin(angle)
    return np.array([[1, 0, 0], [0, c, -s], [0, s, c]]) @ [[c, 0, s], [0, 1, 0], [-s, 0, c]]


def read(path, comm=COMM, **options):
    data = gmsh_io.read_from_msh(path, comm, **options)
    return data.mesh, data.cell_tags, data.facet_tags


def layers(msh, cell_tags, facet_tags, **data):
    data = {"coefficient": {1: 1.0, 2: 3.0}, "dirichlet": {LEFT: 0.0}} | data
    return hdg.Problem(msh, neumann={RIGHT: 3}, cell_tags=cell_tags, facet_tags=facet_tags, **data)


def adapted(parts, scheme, **data):
    """Return the bounds of an adaptive run, whose last mesh must have kept its tags."""
    # Runs on other partitions are compared to nine digits, so the solver must give more.
    options = {"max_steps": 3, "petsc_options": {"ksp_rtol": 1e-13}}
    result = hdg.adapt(layers(*parts, source={1: 1.0}, **data), scheme, **options)
    last = result.solution.problem
    assert all(step.guaranteed for step in result.history)
    assert measures(last.mesh, last.cell_tags) == pytest.approx({1: 0.5, 2: 0.5})
    assert measures(last.mesh, last.facet_tags) == pytest.approx({LEFT: 1, RIGHT: 1, INTERFACE: 1})
    return [step.bound for step in result.history]


@pytest.mark.parametrize(("dim", "tilt"), [(2, 0), (2, TILT), (3, 0)])
def test_layers_from_gmsh_have_the_exact_solution(dim, tilt, shared_path):
    problem = layers(*read(write(shared_path / "box.msh", dim, tilt))).refine()
    assert problem.mesh.geometry.dim == 3
    along = rotation(tilt)[:, 0]
    for scheme in (hdg.Primal(1), hdg.Mixed(1)):
        solution = hdg.solve(problem, scheme)
        x = (solution.u.function_space.tabulate_dof_coordinates() - [0, 0, 3 * bool(tilt)]) @ along
        np.testing.assert_allclose(solution.u.x.array, np.minimum(3 * x, 1 + x), atol=1e-9)
        assert hdg.estimate(solution).bound < 1e-9
    np.testing.assert_allclose(solution.flux.x.array.reshape(-1, 3) - 3 * along, 0, atol=1e-9)


@pytest.mark.parametrize("scheme", [hdg.Primal(2), hdg.Mixed(1)], ids=["primal", "mixed"])
def test_planar_meshes_with_three_coordinates_are_2d_problems(scheme, shared_path):
    path, a = write(shared_path / "flat.msh", 2), np.array([[2, 0.5], [0.5, 1]])
    expected = adapted(read(path, MPI.COMM_SELF, gdim=2), scheme, coefficient=a)
    assert adapted(read(path), scheme, coefficient=a) == pytest.approx(expected, rel=1e-9)
    # In another plane, ties between edges fall otherwise, so only the first mesh is the same.
    axes = rotation(TILT)[:, :2]
    tilted = read(write(shared_path / "tilted.msh", 2, TILT))
    bounds = adapted(tilted, scheme, coefficient=axes @ a @ axes.T)
    assert bounds[0] == pytest.approx(expected[0], rel=1e-9)
    assert bounds[2] < bounds[0]


@pytest.mark.parametrize("dim", [2, 3])
def test_xdmf_gives_the_same_run(dim, ghost_mode, shared_path):
    msh, *tags = parts = read(write(shared_path / "box.msh", dim), gdim=dim)
    msh.topology.create_connectivity(dim - 1, dim)
    with io.XDMFFile(COMM, shared_path / "box.xdmf", "w") as file:
        file.write_mesh(msh)
        for each in tags:
            file.write_meshtags(each, msh.geometry)
    with io.XDMFFile(COMM, shared_path / "box.xdmf", "r") as file:
        copy = file.read_mesh(ghost_mode, name=msh.name)
        copy.topology.create_connectivity(dim - 1, dim)
        copies = [file.read_meshtags(copy, each.name) for each in tags]
    expected = adapted(parts, hdg.Primal(1))
    assert adapted((copy, *copies), hdg.Primal(1)) == pytest.approx(expected, rel=1e-9)
