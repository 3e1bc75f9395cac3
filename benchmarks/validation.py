"""Certify the outputs that ISO 10211 and NAFEMS ask for, and print them beside the published ones.

    mpirun -n 2 python -m mpi4py benchmarks/validation.py
    python benchmarks/validation.py iso2 nafems

The exit status is 1 if an interval is not proven, or does not get as narrow as it should.
"""

import argparse
import sys
import time
from functools import partial

from mpi4py import MPI

from harness import print_table

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost import gallery

FLOWS = dict.fromkeys(["lower room", "upper room", "outside"], 0.05)
CASES = {
    "iso1": (partial(gallery.iso_10211, case=1), 1e-4),
    "iso2": (partial(gallery.iso_10211, case=2), 1e-4),
    "iso3": (
        partial(gallery.iso_10211, case=3),
        FLOWS | {"lower corner": 0.02, "upper corner": 0.02},
    ),
    "iso4": (partial(gallery.iso_10211, case=4), 1e-3),
    "nafems": (gallery.nafems_t4, 1e-6),
    "square": (partial(gallery.torsion, dim=2), 1e-9),
    "cube": (partial(gallery.torsion, dim=3), 1e-5),
}


def certify(key: str, progress: bool) -> bool:
    """Print the table of one case, and return whether all its intervals are proven and narrow."""
    create, tol = CASES[key]
    case, start = create(MPI.COMM_WORLD), time.perf_counter()
    result = hdg.adapt(case.problem, goal=case.goals, tol=tol, progress=progress)
    seconds, last = time.perf_counter() - start, result.history[-1]
    rows = [
        {
            "Output": name,
            "Published": f"{case.published[name]:.15g}",
            "Interval": str(found).partition(" (")[0],
        }
        for name, found in result.enclosures.items()
    ]
    if MPI.COMM_WORLD.rank == 0:
        run = f"{len(result.history)} steps, {last.dofs:,} unknowns, {seconds:.1f} s"
        print_table(f"{case.name}: {run}. {result.reason}", rows)
    return result.converged and last.proven


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", choices=list(CASES), help="the default is all")
    parser.add_argument("--progress", action="store_true", help="print a line for each step")
    options = parser.parse_args()
    verdicts = [certify(key, options.progress) for key in options.cases or CASES]
    sys.exit(not all(verdicts))
