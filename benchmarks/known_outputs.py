"""Print the table of docs/results.md on outputs: ∫u for f = 1, against its known values.

    python benchmarks/known_outputs.py

The exit status is 1 if any interval misses the known value. Run it without mpirun.
"""

import sys

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from harness import print_table

import dolfinx_hdg_apost as hdg

COMM = MPI.COMM_SELF
# The mesh, the known value, half a unit of its last digit, the order and the most unknowns.
CASES = {
    "Square": (mesh.create_unit_square(COMM, 2, 2), 0.035144253738788, 5e-16, 4, 20_000),
    "L-shape": (hdg.gallery.l_shape_2d(COMM).problem.mesh, 0.2140758, 5e-8, 3, 40_000),
    "Cube": (mesh.create_unit_cube(COMM, 2, 2, 2), 0.0201685003, 5e-11, 3, 200_000),
}


def run(domain: str, name: str) -> dict[str, object]:
    """Return one row of the table."""
    msh, known, digit, order, most = CASES[domain]
    scheme, goal = hdg.gallery.SCHEMES[name](order - ("mixed" in name)), hdg.Integral()
    result = hdg.adapt(
        hdg.Problem(msh, source=1.0), scheme, goal=goal, max_dofs=most, progress=False
    )
    steps, sharp = result.history, hdg.enclose(result.solution, goal, sharp=True)
    inside = [abs(item.value - known) <= item.half_width + digit for item in (*steps, sharp)]
    dofs, widths = np.log([(step.dofs, step.half_width) for step in steps[-4:]]).T
    return {
        "Domain": domain,
        "Scheme": f"`{name}` {scheme.degree}",
        "Steps": len(steps),
        "Misses": inside.count(False),
        "Unknowns": f"{steps[-1].dofs:,}",
        "Last interval": str(result.enclosure).removesuffix(" (guaranteed)"),
        "Sharp half-width": f"{sharp.half_width:.1e}",
        "Rate": f"{-np.polyfit(dofs, widths, 1)[0]:.2f}",
    }


if __name__ == "__main__":
    rows = [run(domain, name) for domain in CASES for name in hdg.gallery.SCHEMES]
    print_table("∫u for f = 1", rows)
    sys.exit(any(row["Misses"] for row in rows))
