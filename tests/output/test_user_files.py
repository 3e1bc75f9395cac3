"""The package removes or overwrites only what it wrote, and a write that fails says so."""

import errno
import os
import resource
import shutil
import signal
import stat
from contextlib import contextmanager
from xml.etree import ElementTree

import pytest
from dolfinx import fem, io
from ranks import box, raises_everywhere
from support import COMM, side_tags

import dolfinx_hdg_apost as hdg

SUFFIXES = [".pvd", ".bp"]


def solved(source=1.0, n=2):
    msh = box(2, n)
    return hdg.solve(hdg.Problem(msh, source=source, facet_tags=side_tags(msh)), hdg.Primal(1))


def contents(folder):
    COMM.barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    COMM.barrier()
    return found


def put(path, text="mine"):
    COMM.barrier()
    if COMM.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    COMM.barrier()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_names_that_differ_after_a_dot_keep_their_own_data(suffix, shared_path):
    hdg.write(shared_path / f"f_0.1{suffix}", solved(0.1))
    first = contents(shared_path)
    hdg.write(shared_path / f"f_0.2{suffix}", solved(0.2))
    both = contents(shared_path)
    assert first.items() <= both.items() and len(both) == 2 * len(first)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_earlier_output_is_replaced(suffix, shared_path):
    solution = solved()
    hdg.write(shared_path / f"u{suffix}", solution, hdg.estimate(solution))
    first = contents(shared_path)
    hdg.write(shared_path / f"u{suffix}", solved(2.0))
    second = contents(shared_path)
    assert first.keys() == second.keys() and first != second


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("u.pvd", "u.pvd"),
        ("u_facets.pvd", "u.pvd"),
        ("u000000.pvtu", "u.pvd"),
        (f"u_p{COMM.size - 1}_000000.vtu", "u.pvd"),
        ("u.pvd/notes.txt", "u.pvd"),
        ("u.bp", "u.bp"),
        ("u.bp/data.0", "u.bp"),
    ],
)
def test_users_file_in_the_way_is_kept(name, path, shared_path):
    put(shared_path / name)
    before = contents(shared_path)
    with raises_everywhere(FileExistsError, "give another path"):
        hdg.write(shared_path / path, solved())
    assert contents(shared_path) == before


def write_as_a_user(path, space, names):
    mine = [fem.Function(space, name=name) for name in names]
    COMM.barrier()
    if path.suffix == ".pvd":
        with io.VTKFile(COMM, path, "w") as file:
            file.write_function(mine)
    else:
        with io.VTXWriter(COMM, path, mine, engine="BP4") as file:
            file.write(0.0)


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize(("stem", "names"), [("u", ["u", "flux"]), ("u_facets", ["facet_tags"])])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_users_own_paraview_output_is_kept(suffix, stem, names, is_first, shared_path):
    solution, path = solved(), shared_path / f"u{suffix}"
    if not is_first:
        hdg.write(path, solution, hdg.estimate(solution))
    write_as_a_user(path.with_stem(stem), solution.u.function_space, names)
    before = contents(shared_path)
    with raises_everywhere(FileExistsError, "no earlier output"):
        hdg.write(path, solution)
    assert contents(shared_path) == before


def test_output_that_the_user_has_edited_is_kept(shared_path):
    hdg.write(path := shared_path / "u.pvd", solved())
    put(path, COMM.bcast(path.read_text()).replace('timestep="0"', 'timestep="0.25"'))
    with raises_everywhere(FileExistsError, "no earlier output"):
        hdg.write(path, solved())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_output_from_before_there_were_signatures_is_replaced(suffix, shared_path):
    solution, path = solved(), shared_path / f"u{suffix}"
    hdg.write(path, solution, hdg.estimate(solution))
    for file in list(contents(shared_path)) * (COMM.rank == 0):
        if file.name == "owner":
            file.unlink()
        elif file.suffix in (".pvd", ".pvtu", ".vtu"):
            ElementTree.parse(file).write(file, encoding="utf-8", xml_declaration=True)
    before = contents(shared_path)
    assert not any(b"dolfinx_hdg_apost" in (content or b"") for content in before.values())
    for source in (2.0, 3.0):
        hdg.write(path, solved(source))
    assert contents(shared_path) != before


@contextmanager
def files_limited_to(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size or limits[0], limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("ranks", ["all", "first"])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_write_that_fails_halfway_raises_and_keeps_the_earlier_output(suffix, ranks, shared_path):
    solution, path = solved(n=24), shared_path / f"u{suffix}"
    hdg.write(path, solution)
    before, limited = contents(shared_path), ranks == "all" or COMM.rank == 0
    with raises_everywhere(OSError, "could not be written"), files_limited_to(20_000 * limited):
        hdg.write(path, solution)
    assert contents(shared_path) == before


def adapt(folder, steps):
    problem = hdg.Problem(box(2, 2), source=1.0)
    return hdg.adapt(problem, hdg.Primal(1), max_steps=steps, checkpoint=folder)


def test_checkpoint_leaves_all_else_in_its_folder(shared_path):
    mine = "state-0/notes.txt", "state-2", "state-3/part-0.txt", "checkpoint.json.draft"
    for name in mine:
        put(shared_path / name)
    before = contents(shared_path)
    adapt(shared_path, 1)
    if COMM.rank == 0:
        shutil.copytree(shared_path / "state-1", shared_path / "state-2024")
    put(shared_path / "state-1" / "notes.txt")
    before |= {p: c for p, c in contents(shared_path).items() if p.parent.name == "state-2024"}
    assert len(adapt(shared_path, 4).history) == 4
    assert before.items() <= contents(shared_path).items()
    assert [path.name for path in (shared_path / "state-1").iterdir()] == ["notes.txt"]


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.EIO])
def test_checkpoint_needs_no_sync_of_folders_but_reports_a_failed_one(
    code, shared_path, monkeypatch
):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    if code == errno.EIO:
        with raises_everywhere(OSError, "could not be written"):
            adapt(shared_path, 2)
    else:
        assert adapt(shared_path, 2).history[:1] == adapt(shared_path, 3).history[:1]
