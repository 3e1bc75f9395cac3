"""Runs that are cut short go on from their last finished step."""

import errno
import json
import os
import shutil
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ranks import box, groups, measures, raises_everywhere, serial_only, tag_cells
from support import COMM, FIXTURES, side_tags

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.adaptivity import _store


def run(folder, steps, comm=COMM, dim=2, strength=1.0, stiff=7.0, **options):
    """Adapt a problem with every kind of thing that has to be carried along."""
    msh = box(dim, 2, comm)
    f, weight = (fem.Function(fem.functionspace(msh, e)) for e in (("Lagrange", 2), ("DG", 0)))
    f.interpolate(lambda x: strength + np.sin(3 * x[0]) * x[1])
    weight.interpolate(lambda x: x[0] + 2 * x[1])
    problem = hdg.Problem(
        msh,
        source=f + ufl.SpatialCoordinate(msh)[0],
        coefficient={1: 1.0, 2: stiff},
        dirichlet=0,
        robin={2: (1.0, f)},
        cell_tags=tag_cells(msh, lambda x: 1 + (x[0] > 0.5)),
        facet_tags=side_tags(msh),
    )
    scheme = hdg.Mixed(1, stabilization=1 / ufl.CellDiameter(msh))
    options = {"goal": hdg.Integral(weight)} | options
    return hdg.adapt(problem, scheme, max_steps=steps, checkpoint=folder, **options)


def numbers(result):
    return np.array([(s.number, s.cells, s.bound, s.value) for s in result.history])


@pytest.fixture(scope="module")
def straight():
    return run(None, 5)


class Cut(Exception):
    pass


def cut_after(count):
    seen = []

    def callback(solution, estimate):
        seen.append(1)
        if len(seen) > count:
            raise Cut

    return callback


def contents(folder):
    COMM.barrier()
    found = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    COMM.barrier()
    return found


def test_run_goes_on_without_solving_a_finished_step_again(straight, shared_path):
    with pytest.raises(Cut):
        run(shared_path, 5, callback=cut_after(3))
    resumed = run(shared_path, 5, callback=cut_after(2))
    assert numbers(resumed) == pytest.approx(numbers(straight), rel=1e-9)
    for name in ("cell_tags", "facet_tags"):
        one, other = (r.solution.problem for r in (resumed, straight))
        assert measures(one.mesh, getattr(one, name)) == pytest.approx(
            measures(other.mesh, getattr(other, name))
        )


@pytest.mark.long(but=1)
@pytest.mark.parametrize("dim", [2, 3])
def test_run_goes_on_with_other_numbers_of_ranks(dim, shared_path):
    for steps, size in enumerate((2, 1, COMM.size), 1):
        with groups(size) as comm:
            if COMM.rank < size:
                result = run(shared_path, steps, comm, dim)
            COMM.barrier()
    assert numbers(result) == pytest.approx(numbers(run(None, 3, MPI.COMM_SELF, dim)), rel=1e-9)


@pytest.mark.parametrize("limit", [{"tol": 1.0}, {"max_dofs": 1}, {"steps": 2}])
def test_resumed_run_that_is_within_its_limits_ends_on_the_stored_mesh(
    limit, straight, shared_path
):
    with pytest.raises(Cut):
        run(shared_path, 5, callback=cut_after(3))
    result = run(shared_path, **{"steps": 9} | limit)
    assert numbers(result) == pytest.approx(numbers(straight)[:3], rel=1e-9)


def test_format_version_1_opens(straight, shared_path):
    if COMM.rank == 0:
        shutil.copytree(FIXTURES / "checkpoint_1", shared_path / "run")
    resumed = run(shared_path / "run", 5, callback=cut_after(3))
    assert numbers(resumed) == pytest.approx(numbers(straight), rel=1e-6)
    assert [step.proven for step in resumed.history] == [False, False, True, True, True]


def test_stored_probes_open(straight, shared_path):
    if COMM.rank == 0:
        shutil.copytree(FIXTURES / "checkpoint_1_probes", shared_path / "run")
    with raises_everywhere(hdg.CheckpointError, "another coefficient"):
        run(shared_path / "run", 5, stiff=7 + 1e-9)
    resumed = run(shared_path / "run", 5, callback=cut_after(3))
    assert numbers(resumed) == pytest.approx(numbers(straight), rel=1e-6)


def run_with_a_spot(folder, steps, level=1.0):
    def source(x):
        return level + 1e4 * (np.hypot(x[0] - 0.37, x[1] - 0.61) < 2e-3)

    def heater(x):
        return level + 1e3 * (abs(x[1] - 0.37) < 1e-4)

    msh = box(2, 2, COMM)
    problem = hdg.Problem(
        msh, source=source, dirichlet=0, robin={1: (heater, heater)}, facet_tags=side_tags(msh)
    )
    return hdg.adapt(problem, hdg.Primal(1), max_steps=steps, checkpoint=folder)


def test_format_version_1_opens_though_its_sums_missed_a_feature(shared_path):
    if COMM.rank == 0:
        shutil.copytree(FIXTURES / "checkpoint_1_sampled", shared_path / "run")
    with raises_everywhere(hdg.CheckpointError, "another"):
        run_with_a_spot(shared_path / "run", 3, level=100)
    for steps in (3, 4):
        history = run_with_a_spot(shared_path / "run", steps).history
        assert [step.proven for step in history] == [False, True, True, True][:steps]
    with raises_everywhere(hdg.CheckpointError, "another"):
        run_with_a_spot(shared_path / "run", 5, level=1.1)


@pytest.mark.parametrize("name", ["part-0.npz", "checkpoint.json.draft"])
def test_full_disk_loses_only_the_step_under_way(name, straight, shared_path, monkeypatch):
    run(shared_path, 2)
    real = _store._write

    def write(path, content):
        real(path, content[: len(content) // 2] if path.name == name else content)
        if path.name == name:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, raises_everywhere(OSError, "No space left"):
        patch.setattr(_store, "_write", write)
        run(shared_path, 5)
    resumed = run(shared_path, 5, callback=cut_after(4))
    assert numbers(resumed) == pytest.approx(numbers(straight), rel=1e-9)


KILLED = """
import os, signal, sys
sys.path[:0] = sys.argv[1].split(os.pathsep)
import test_checkpoint
calls, real = [], os.fsync
def fsync(descriptor):
    calls.append(real(descriptor))
    if len(calls) == int(sys.argv[3]):
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
test_checkpoint.run(sys.argv[2], 5)
"""


@pytest.mark.long(but=1)
@serial_only
@pytest.mark.parametrize(("syncs", "finished"), [(2, 0), (6, 1), (9, 1), (10, 2)])
def test_killed_run_loses_only_the_step_under_way(syncs, finished, straight, tmp_path):
    command = [sys.executable, "-c", KILLED, os.pathsep.join(sys.path), str(tmp_path), str(syncs)]
    assert subprocess.run(command).returncode == -9
    resumed = run(tmp_path, 5, callback=cut_after(5 - finished))
    assert numbers(resumed) == pytest.approx(numbers(straight), rel=1e-9)
    assert len(list(tmp_path.iterdir())) == 2


def edit(path, change):
    manifest = json.loads(path.read_text())
    change(manifest)
    path.write_text(json.dumps(manifest))


DAMAGE = {
    "part-0.npz is missing": lambda m, part: part.unlink(),
    "part-0.npz does not match": lambda m, part: part.write_bytes(part.read_bytes()[:-9]),
    "checkpoint.json is missing": lambda m, part: m.unlink(),
    "checkpoint.json cannot be read": lambda m, part: m.write_text(m.read_text()[:99]),
    "checkpoint.json does not match": lambda m, _: edit(m, lambda d: d["content"].update(state=7)),
    "version 4, but this release": lambda m, part: edit(m, lambda d: d.update(version=4)),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damaged_or_newer_checkpoint_is_refused_and_kept(message, shared_path):
    run(shared_path, 2)
    if COMM.rank == 0:
        DAMAGE[message](shared_path / "checkpoint.json", shared_path / "state-1" / "part-0.npz")
    before = contents(shared_path)
    with raises_everywhere(hdg.CheckpointError, message):
        run(shared_path, 3)
    assert contents(shared_path) == before


@pytest.mark.parametrize(
    ("what", "change"),
    [("mesh", {"dim": 3}), ("source", {"strength": 2.0}), ("goal", {"goal": None})],
)
def test_checkpoint_of_another_run_is_refused(what, change, shared_path):
    run(shared_path, 1)
    with raises_everywhere(hdg.CheckpointError, f"another {what}"):
        run(shared_path, 2, **change)


def test_other_tags_and_a_mesh_that_was_moved_a_little_are_refused(shared_path):
    def adapted(split=0.5, shift=0.0):
        msh = box(2, 4)
        msh.geometry.x[:, 0] += shift
        tags = tag_cells(msh, lambda x: 1 + (x[1] > split))
        hdg.adapt(hdg.Problem(msh, cell_tags=tags), hdg.Primal(1), checkpoint=shared_path)

    adapted()
    with raises_everywhere(hdg.CheckpointError, "other cell_tags"):
        adapted(split=0.25)
    with raises_everywhere(hdg.CheckpointError, "another mesh"):
        adapted(shift=1e-9)


def test_format_version_1_notices_a_small_change(shared_path):
    if COMM.rank == 0:
        shutil.copytree(FIXTURES / "checkpoint_1", shared_path / "run")
    with raises_everywhere(hdg.CheckpointError, "another coefficient"):
        run(shared_path / "run", 3, stiff=7.0001)


def test_checkpoint_must_be_a_folder():
    with raises_everywhere(NotADirectoryError, "Give a folder"):
        run(__file__, 1)
    with raises_everywhere(TypeError, "checkpoint is True"):
        run(True, 1)
