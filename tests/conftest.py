from mpi4py import MPI

import pytest
from dolfinx import jit, mesh

collect_ignore = ["helpers", "soak"]
pytest.register_assert_rewrite("checks")
# Under MPI, --quick runs these modules, and of the others the tests marked `parallel`.
PARALLEL = ["adapt", "bad_input", "bodies", "bound_terms", "checkpoint", "job_endings"]
PARALLEL += ["mesh_files", "output", "parallel", "petsc_options", "rank_order", "reconstruction"]
PARALLEL += ["reference_values", "seams", "solver", "user_files"]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="the selection that `make test` runs")


def pytest_configure(config):
    if config.getoption("quick"):
        # The meshes are small, so optimizing a kernel takes longer than running it.
        jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")


def is_quick(item, seen):
    """Under MPI, each value of a parameter runs once, and not each combination of them."""
    if item.get_closest_marker("long"):
        return False
    if MPI.COMM_WORLD.size == 1:
        return True
    if item.path.stem[5:] not in PARALLEL and not item.get_closest_marker("parallel"):
        return False
    choices = item.callspec.params.items() if hasattr(item, "callspec") else ()
    values = {(item.nodeid.partition("[")[0], repr(choice)) for choice in choices}
    is_new = not (values and values <= seen)
    seen |= values
    return is_new


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        seen = set()
        kept = [item for item in items if is_quick(item, seen)]
        config.hook.pytest_deselected(items=list(set(items) - set(kept)))
        items[:] = kept


@pytest.fixture(params=[mesh.GhostMode.none, mesh.GhostMode.shared_facet], ids=lambda m: m.name)
def ghost_mode(request):
    return request.param


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
