"""A short run in which nearly every allocation starts a collection that frees a communicator."""

import faulthandler
import gc
import sys
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem, mesh

import dolfinx_hdg_apost as hdg


def run(folder):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    problem = hdg.Problem(msh, source=1.0)
    result = hdg.adapt(problem, hdg.Primal(1), max_steps=2, checkpoint=folder / "state", sharp=True)
    hdg.write(folder / "u.pvd", result.solution)
    hdg.enclose(result.solution, hdg.Mean())
    hdg.certify(problem, fem.Function(fem.functionspace(msh, ("P", 1))))
    return len(result.history)


def main(folder):
    def free_a_communicator(phase, _):
        if phase == "start":
            ballast.clear()
            comm = MPI.COMM_SELF.Dup()
            comm.bcast(None)
            comm.Free()
            counted[0] += 1
        else:
            ballast.extend([] for _ in range(8))  # These count towards the next collection.

    ballast, counted = [], [0]
    run(folder / "compiling")
    faulthandler.dump_traceback_later(200, exit=True)
    gc.callbacks.append(free_a_communicator)
    gc.set_threshold(1, 10**9)
    steps = run(folder / "collecting")
    gc.callbacks.remove(free_a_communicator)
    faulthandler.cancel_dump_traceback_later()
    if MPI.COMM_WORLD.rank == 0:
        print(steps, counted[0])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
