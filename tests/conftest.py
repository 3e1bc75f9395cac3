from mpi4py import MPI

import pytest
from dolfinx import mesh

collect_ignore = ["read_paraview.py"]


@pytest.fixture(params=[mesh.GhostMode.none, mesh.GhostMode.shared_facet], ids=lambda m: m.name)
def ghost_mode(request):
    return request.param


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
