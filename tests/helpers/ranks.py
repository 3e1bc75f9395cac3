"""Running on other numbers of ranks, and comparing results that no numbering can match up."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from support import COMM

from dolfinx_hdg_apost._backend import compat

serial_only = pytest.mark.skipif(COMM.size > 1, reason="starts its own ranks, from the serial run")


def launch(ranks, *arguments, seconds=600, folder=None, **environment):
    """Run Python on that many ranks, and return the exit status and all output."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpirun", path=path), "-n", str(ranks), sys.executable, "-m", "mpi4py"]
    # MPICH's waiting ranks yield, and Open MPI accepts more ranks than cores.
    settings = {
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
        "PRTE_MCA_mapby": ":oversubscribe",
    }
    settings |= dict(os.environ) | environment | {"PYTHONPATH": os.pathsep.join(sys.path)}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, *arguments], cwd=folder, env=settings, **streams) as job:
        try:
            output, errors = job.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            job.terminate()
            pytest.fail("The job hangs.\n" + "".join(job.communicate()))
    return job.returncode, errors + output


def mpirun(ranks, *arguments, **options):
    """Like `launch`, for a job that must succeed."""
    status, output = launch(ranks, *arguments, **options)
    assert status == 0, output
    return output


def rerun(ranks, *tests):
    assert " passed" in mpirun(ranks, "-m", "pytest", "-x", "-q", *tests)


@contextmanager
def groups(size):
    """Split the ranks into groups of `size`, and one of those left over."""
    comm = COMM.Split(COMM.rank // size)
    yield comm
    comm.Free()


@contextmanager
def raises_everywhere(kind, match):
    with pytest.raises(kind, match=match) as caught:
        yield
    assert len(set(COMM.allgather((caught.type, str(caught.value))))) == 1


def owned(msh):
    return np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)


def midpoints(msh, cells):
    return msh.geometry.x[compat.geometry_nodes(msh)[cells]].mean(axis=1)


def positions(msh, cells):
    """Return the midpoints of the given cells of all ranks, in a fixed order."""
    points = np.vstack(msh.comm.allgather(midpoints(msh, cells)))
    return points[np.argsort(points @ [1, np.pi, np.e**2])]


def tag_cells(msh, rule):
    cells = owned(msh)
    values = np.asarray(rule(midpoints(msh, cells).T), np.int32)
    return mesh.meshtags(msh, msh.topology.dim, cells[values != 0], values[values != 0])


def tag_facets(msh, rule):
    """Tag each owned facet with `rule` of its midpoint, unless that is 0."""
    fdim = msh.topology.dim - 1
    msh.topology.create_connectivity(fdim, fdim + 1)
    facets = np.arange(msh.topology.index_map(fdim).size_local, dtype=np.int32)
    values = np.asarray(rule(mesh.compute_midpoints(msh, fdim, facets).T), np.int32)
    return mesh.meshtags(msh, fdim, facets[values != 0], values[values != 0])


def measures(msh, tags):
    """Return the volume, area or length that each tag marks."""
    msh.topology.create_connectivity(tags.dim, msh.topology.dim)
    mine = tags.indices < msh.topology.index_map(tags.dim).size_local
    x = msh.geometry.x[mesh.entities_to_geometry(msh, tags.dim, tags.indices[mine])]
    edges = x[:, 1:] - x[:, :1]
    sizes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / [1, 1, 2, 6][tags.dim]
    sums = msh.comm.allreduce(np.bincount(tags.values[mine], sizes, 32), MPI.SUM)
    return {tag: size for tag, size in enumerate(sums.tolist()) if size}


def box(dim, n=4, comm=COMM, **options):
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    return create(comm, *[n] * dim, **options)
