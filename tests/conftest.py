import math
from itertools import groupby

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


def quick_cases(cases):
    """Return the cases of one test that --quick runs: in parallel, only the first, unless long."""
    if MPI.COMM_WORLD.size > 1:
        everywhere = cases[0].path.stem[5:] in PARALLEL
        chosen = [case for case in cases if everywhere or case.get_closest_marker("parallel")]
        return [case for case in chosen if not case.get_closest_marker("long")][:1]
    cases = [case for case in cases if not is_long(case)]
    mark = cases and cases[0].get_closest_marker("long")
    return cases[:: math.ceil(len(cases) / mark.kwargs["but"])] if mark else cases


def is_long(case):
    return any("but" not in mark.kwargs for mark in case.iter_markers("long"))


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        tests = groupby(items, key=lambda item: item.nodeid.partition("[")[0])
        kept = [case for _, cases in tests for case in quick_cases(list(cases))]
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
