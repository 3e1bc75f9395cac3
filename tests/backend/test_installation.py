"""Start-up: missing libraries, caches in hostile states, and threads."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import dolfinx
import pytest
import threadpoolctl
from ranks import box, serial_only

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import jit

PACKAGE = Path(hdg.__file__).parent
SCRIPT = """
from mpi4py import MPI
from dolfinx import mesh
import dolfinx_hdg_apost as hdg
problem = hdg.Problem(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), source=1.0)
print(hdg.__file__, hdg.estimate(hdg.solve(problem, hdg.Primal(1))).bound)
"""


def start(folder, script=SCRIPT, **environment):
    settings = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | environment
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script], cwd=folder, env=settings, **streams)


def finish(job, folder):
    output, errors = job.communicate()
    assert job.returncode == 0, errors
    where, bound = output.split()
    expected = hdg.estimate(hdg.solve(hdg.Problem(box(2, 4), source=1.0), hdg.Primal(1))).bound
    assert Path(where).is_relative_to(folder) and float(bound) == pytest.approx(expected)


@pytest.fixture
def read_only(tmp_path):
    """A copy of the package in which not even root can make a cache folder."""
    copy = tmp_path / PACKAGE.name
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for marker in list(copy.rglob("__init__.py")):
        marker.with_name("__pycache__").touch()
    return tmp_path


@pytest.mark.long
@serial_only
def test_caches_survive_an_interrupt_a_race_and_a_read_only_install(read_only):
    cache = read_only / "cache"
    job = start(read_only, XDG_CACHE_HOME=str(cache))
    while job.poll() is None and not list(cache.glob("fenics/*/*.c")):
        time.sleep(0.005)
    job.kill()
    job.communicate()
    assert job.returncode == -9
    for job in [start(read_only, XDG_CACHE_HOME=str(cache)) for _ in range(2)]:
        finish(job, read_only)

    def compiled():
        kept = [*cache.glob("fenics/hdg-*/*.so"), *cache.rglob("*.nbc")]
        return {path: path.stat().st_mtime_ns for path in kept}

    before = compiled()
    finish(start(read_only, XDG_CACHE_HOME=str(cache)), read_only)
    assert compiled() == before and {path.suffix for path in before} == {".so", ".nbc"}


def test_name_of_a_cached_kernel_follows_all_that_it_inlines(tmp_path, monkeypatch):
    def name(factor):
        scope = {"FACTOR": factor}
        exec("def scaled(x): return FACTOR * x", scope)
        return jit.cache_name(scope["scaled"], ())

    monkeypatch.setattr(jit, "__file__", str(tmp_path / "jit.py"))
    (tmp_path / "simd.py").write_text("LANES = 16")
    first = name(1)
    assert name(1) == first != name(2)
    (tmp_path / "simd.py").write_text("LANES = 8")
    assert name(1) != first


def test_cached_folder_that_fails_to_build_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(dolfinx.jit, "get_options", lambda: {"cache_dir": tmp_path})

    def build(options):
        module = options["cache_dir"] / "module"
        if module.exists():
            raise RuntimeError("Another job removed the source.")
        return module.write_text("built")

    for _ in range(2):
        assert jit.with_ffcx_cache(MPI.COMM_SELF, "key", build) == 5
    assert len(list(tmp_path.glob("hdg-*/module"))) == 1


@pytest.mark.long
@serial_only
def test_no_writable_cache_at_all_costs_only_time(read_only):
    finish(start(read_only, XDG_CACHE_HOME=str(Path(__file__) / "cache")), read_only)


@serial_only
@pytest.mark.parametrize("missing", ["mpi4py", "dolfinx"])
def test_import_error_says_how_to_get_dolfinx(missing):
    script = f"import sys; sys.modules[{missing!r}] = None; import dolfinx_hdg_apost"
    last = start(PACKAGE.parent, script).communicate()[1].splitlines()[-1]
    assert last.startswith("ImportError") and "[binary]" in last


def test_libraries_have_one_thread_during_the_work_and_their_own_after(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    seen = set()
    problem = hdg.Problem(box(2, 4), source=lambda x: seen.update(threads()) or x[0])
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        hdg.solve(problem, hdg.Primal(1))
        assert seen == {1 for _ in before} and threads() == before


@serial_only
def test_numba_switched_off_changes_nothing():
    finish(start(PACKAGE.parent, NUMBA_DISABLE_JIT="1"), PACKAGE.parent)
