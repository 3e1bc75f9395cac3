"""Go from a STEP file to a proven heat flow.

The demo draws a steel shaft with a round groove, and writes it as a CAD program would. One end is
at 100 °C, the other at 20 °C, and the rest is insulated. The interval is for the true cylinder and
torus. The half-width to reach, `tol`, is in W.

    mpirun -n 2 python -m mpi4py demos/step_file.py
"""

from mpi4py import MPI

import console
import gmsh
import numpy as np

import dolfinx_hdg_apost as hdg

settings = console.settings(__doc__, scheme="primal", degree=3, tol=0.03, max_dofs=500_000)

LENGTH, RADIUS, GROOVE = 40.0, 10.0, 4.0  # mm
CONDUCTIVITY, HOT, COLD = 50.0, 100.0, 20.0  # W/(m K), °C and °C

path = settings.out / "shaft.step"
if MPI.COMM_WORLD.rank == 0:
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    shaft, ring = (
        occ.addCylinder(0, 0, 0, 0, 0, LENGTH, RADIUS),
        occ.addTorus(0, 0, LENGTH / 2, RADIUS, GROOVE),
    )
    occ.cut([(3, shaft)], [(3, ring)])
    occ.synchronize()
    gmsh.write(str(path))
    gmsh.finalize()


def hot_end(x: np.ndarray) -> np.ndarray:
    """A STEP file has no groups of faces, so markers name them."""
    return np.isclose(x[2], 0)


def cold_end(x: np.ndarray) -> np.ndarray:
    """Coordinates are those after scaling, in metres."""
    return np.isclose(x[2], 1e-3 * LENGTH)


model = hdg.read_model(path, MPI.COMM_WORLD, scale=1e-3)
problem = hdg.Problem(model, coefficient=CONDUCTIVITY, dirichlet={hot_end: HOT, cold_end: COLD})
result = hdg.adapt(
    problem,
    settings.scheme,
    goal=hdg.BoundaryFlux(hot_end),
    tol=settings.tol,
    max_dofs=settings.max_dofs,
    progress=True,
)

# Plain rods that fit inside and around the shaft conduct less and more.
rods = [
    1e-3 * CONDUCTIVITY * (HOT - COLD) * np.pi * r**2 / LENGTH for r in (RADIUS - GROOVE, RADIUS)
]
console.say(f"\n{result.reason}\n{result.domain}\nHeat flow in W: {result.enclosure}")
console.say(f"Rods with the groove's and the shaft's radius carry {rods[0]:.1f} and {rods[1]:.1f}.")
