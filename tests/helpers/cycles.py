"""Solve and estimate again and again, and print how much memory and how many communicators stay.

Rank 0 never collects cyclic garbage, and the others collect it at other times each.
"""

import contextlib
import gc
import json
import resource
import sys

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ranks import box
from support import side_tags

import dolfinx_hdg_apost as hdg

COMM = MPI.COMM_WORLD


def cycle(number, msh, kept):
    if number % 2:
        problem = kept
    else:
        f = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
        f.x.array[:] = 1 + number
        problem = hdg.Problem(
            msh, source=f, neumann={1: f}, dirichlet=0, facet_tags=kept.facet_tags
        )
    if number % 10 == 0:
        problem = problem.refine()
    options = {"ksp_rtol": 1e-8} if number % 5 == 0 else None
    scheme = hdg.Primal(1) if number % 3 else hdg.Mixed(1)
    result = hdg.estimate(hdg.solve(problem, scheme, petsc_options=options))
    assert result.guaranteed
    if number % 10 == 1:
        assert np.isfinite(result.flux.x.array).all()
        assert np.isfinite(result.potential.x.array).all()


def usage():
    """Return the peak memory in MB, and minus the communicators that can still be made."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    spare = []
    with contextlib.suppress(MPI.Exception):
        while len(spare) < 4096:
            spare.append(MPI.COMM_SELF.Dup())
    for comm in spare:
        comm.Free()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit, -len(spare)


def main(count):
    msh = box(2, 4)
    kept = hdg.Problem(msh, source=1.0, facet_tags=side_tags(msh))
    gc.disable()
    records = []
    for number in range(count):
        cycle(number, msh, kept)
        if COMM.rank and number % (37 * COMM.rank) == 0:
            gc.collect()
        if number in (59, count - 1):
            records.append(usage())
    growth = COMM.gather(np.subtract(records[1], records[0]).tolist())
    if COMM.rank == 0:
        print(json.dumps(growth))
