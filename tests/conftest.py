from mpi4py import MPI

import pytest
from dolfinx import jit, mesh

collect_ignore = ["read_paraview.py"]


def pytest_addoption(parser):
    parser.addoption("--everything", action="store_true", help="long tests, and all combinations")


def pytest_configure(config):
    # The meshes are small, so optimizing a kernel takes longer than running it.
    if not config.getoption("everything"):
        jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")


def pytest_collection_modifyitems(config, items):
    """Leave out the long tests. Under MPI, run each value of a parameter, not each combination."""
    if config.getoption("everything"):
        return
    seen, kept, left = set(), [], []
    for item in items:
        choices = item.callspec.params.items() if hasattr(item, "callspec") else [()]
        values = {(item.nodeid.partition("[")[0], repr(choice)) for choice in choices}
        repeats = MPI.COMM_WORLD.size > 1 and values <= seen
        (left if repeats or item.get_closest_marker("long") else kept).append(item)
        seen |= set() if item.get_closest_marker("long") else values
    config.hook.pytest_deselected(items=left)
    items[:] = kept


@pytest.fixture(params=[mesh.GhostMode.none, mesh.GhostMode.shared_facet], ids=lambda m: m.name)
def ghost_mode(request):
    return request.param


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
