"""One benchmark case in this package: a = f = 1 and u = 0 on the unit square or cube.

    python benchmarks/dolfinx_case.py DIM N SCHEME DEGREE REPEATS [sharp]

prints a line of JSON. Times are in seconds, on the slowest rank, and memory is in MB.
"""

import contextlib
import json
import os
import socket
import struct
import sys
import time
from typing import Any

from mpi4py import MPI

import dolfinx
from dolfinx import mesh
from harness import peak_memory

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.solver import solved_of

COMM = MPI.COMM_WORLD
OPTIONS = {"ksp_rtol": 1e-10}
STAGES = ("measure", "discretize", "condense", "assemble", "precondition", "iterate", "recover")
STAGES += ("functions", "estimate")


def create_box(dim: int, n: int) -> mesh.Mesh:
    """Return the unit square or cube."""
    return (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[n] * dim)


def now() -> float:
    """Return the time, once all ranks have arrived."""
    COMM.barrier()
    return time.perf_counter()


def bytes_received() -> int:
    """Return what this rank's TCP sockets have received. It is 0 unless MPI is made to use them."""
    total = 0
    for descriptor in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            if os.readlink(f"/proc/self/fd/{descriptor}").startswith("socket"):
                with socket.socket(fileno=os.dup(int(descriptor))) as own:
                    info = own.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136)
                total += struct.unpack_from("Q", info, 128)[0]  # tcpi_bytes_received
    return total


def stage_times() -> dict[str, float]:
    """Return the seconds so far on each of DOLFINx's timers for the package."""
    return {name: dolfinx.common.timing(f"hdg: {name}")[1].total_seconds() for name in STAGES}


def measure(msh: mesh.Mesh, scheme: hdg.Primal | hdg.Mixed, sharp: bool) -> dict[str, Any]:
    """Return the figures of one run from a finished mesh to the bound."""
    before, received, system = stage_times(), bytes_received(), os.times().system
    start = now()
    solution = hdg.solve(hdg.Problem(msh, source=1.0), scheme, petsc_options=OPTIONS)
    solved = now()
    estimate = hdg.estimate(solution)
    run = {"solve": solved - start, "total": now() - start, "system": os.times().system - system}
    run["stages"] = {name: value - before[name] for name, value in stage_times().items()}
    run["peak"] = COMM.allreduce(peak_memory(), MPI.MAX)
    run["received"] = COMM.allreduce(bytes_received() - received, MPI.MAX) / 2**20
    if sharp:
        start = now()
        hdg.estimate(solution, sharp=True)
        run["sharp"] = now() - start
    block = solved_of(solution).state.trace.shape[2]
    traces = block * msh.topology.index_map(msh.topology.dim - 1).size_global
    cells = msh.topology.index_map(msh.topology.dim).size_global
    return run | {
        "bound": estimate.bound,
        "iterations": solution.iterations,
        "cells": cells,
        "traces": traces,
        "block": block,
    }


def main() -> None:
    """Print the fastest of several runs, with the peak memory of the first."""
    dim, n, name, degree, repeats, *sharp = sys.argv[1:]
    scheme, start = hdg.gallery.SCHEMES[name](int(degree)), now()
    small = hdg.Problem(create_box(int(dim), 4), source=1.0)
    hdg.estimate(hdg.solve(small, scheme, petsc_options=OPTIONS))
    extra = {"warm_up": now() - start, "base": COMM.allreduce(peak_memory(), MPI.MAX)}
    runs = [measure(create_box(int(dim), int(n)), scheme, bool(sharp)) for _ in range(int(repeats))]
    extra |= {key: min(run[key] for run in runs) for key in ("peak", "sharp") if key in runs[0]}
    if COMM.rank == 0:
        print(json.dumps(min(runs, key=lambda run: run["total"]) | extra))


if __name__ == "__main__":
    main()
