"""A run ends with its last result before it outgrows the memory."""

import pytest
from ranks import box, mpirun, serial_only
from support import COMM

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import memory

pytestmark = pytest.mark.parallel
MB = 2**20


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Returns a function that writes the files by which Linux tells of its memory."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")

    def describe(files, available=900):
        files = files | {"proc/meminfo": f"MemFree: 1 kB\nMemAvailable: {1024 * available} kB"}
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return describe


SYSTEMS = {
    "bare": (900, {}),
    "batch job": (
        500 - 300 + 70,
        {
            "proc/self/cgroup": "0::/job/step",
            "cgroup/job/step/memory.max": "max",
            "cgroup/job/memory.max": 500 * MB,
            "cgroup/job/memory.current": 300 * MB,
            "cgroup/job/memory.stat": f"file 1\ninactive_file {50 * MB}\nactive_file {20 * MB}",
        },
    ),
    "container of version 1": (
        400 - 300 + 50,
        {
            "proc/self/cgroup": "5:cpu:/docker/a\n4:memory:/docker/a\n0::/",
            "cgroup/memory/memory.limit_in_bytes": 400 * MB,
            "cgroup/memory/memory.usage_in_bytes": 300 * MB,
            "cgroup/memory/memory.stat": f"inactive_file 1\ntotal_inactive_file {50 * MB}",
        },
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_ranks_share_the_tightest_limit(name, system, monkeypatch):
    free, files = SYSTEMS[name]
    system(files)
    # Each rank has these files in a folder of its own.
    limits = [(limit.rpartition("cgroup")[2], size) for limit, size in memory._limits()]
    monkeypatch.setattr(memory, "_limits", lambda: limits)
    assert memory.room(COMM, 7 * MB) == pytest.approx((free + 7 * COMM.size) * MB)
    monkeypatch.setattr(memory.MPI, "Get_processor_name", lambda: f"node {COMM.rank}")
    assert memory.room(COMM, 0) == COMM.size * free * MB


@pytest.mark.parametrize("scheme", [None, hdg.Primal(2)], ids=["fastest", "quadratic"])
def test_run_ends_with_its_last_result_and_goes_on_with_more_memory(scheme, system, shared_path):
    def run(available):
        system({"proc/self/status": "VmRSS: 1 kB"}, available)
        problem, options = hdg.Problem(box(2, 2), source=1.0), {"checkpoint": shared_path}
        return hdg.adapt(problem, scheme, rtol=1e-12, max_dofs=50_000, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "peak", lambda: 0)
        first, second = run(2), run(8)
    for result in (first, second):
        assert "memory" in result.reason and not result.converged and result.estimate.proven
        assert result.estimate.bound == result.history[-1].bound
    assert 2 < second.history[-1].dofs / first.history[-1].dofs < 8


LIMITED = """
import resource, sys
from ranks import box
import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import memory

dim, is_direct = int(sys.argv[1]), sys.argv[2] == "direct"
options = {"goal": hdg.Integral(), "sharp": not is_direct}
if is_direct:
    options["petsc_options"] = {"ksp_type": "preonly", "pc_type": "lu"}
problem, scheme = hdg.Problem(box(dim, 2), source=1.0), hdg.Primal(2)
hdg.adapt(problem, scheme, max_dofs=5000 if is_direct else 20_000, **options)
start, allowed = memory.held(), 300 * 2**20
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
if is_direct:  # PETSc's LU asks for far more addresses than it uses.
    memory._limits = lambda: [("container", start + allowed - memory.held())]
else:
    resource.setrlimit(resource.RLIMIT_AS, (size + allowed, -1))
result = hdg.adapt(problem, scheme, **options)
print(result.reason, result.history[-1].dofs, (memory.peak() - start) / allowed)
# A step can have 2^dim times the cells of the one before.
assert "memory" in result.reason and 0.8 * allowed / 2**dim < memory.peak() - start < allowed
"""


@serial_only
@pytest.mark.long
@pytest.mark.parametrize(("dim", "solver"), [(2, "default"), (3, "default"), (3, "direct")])
def test_run_stays_within_a_real_limit_and_makes_use_of_it(dim, solver):
    assert "outgrow the memory" in mpirun(1, "-c", LIMITED, str(dim), solver)
