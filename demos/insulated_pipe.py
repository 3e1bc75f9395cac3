"""Certify the heat loss of an insulated pipe, and compare it with the closed form.

Water at 90 °C flows in a steel pipe that is lagged with mineral wool, in air at −10 °C. The
interval is for the round pipe that pipe.geo draws, however coarse its mesh is. The half-width to
reach, `tol`, is in W per metre of pipe.

    mpirun -n 2 python -m mpi4py demos/insulated_pipe.py
"""

from pathlib import Path

from mpi4py import MPI

import console
import figures
import numpy as np

import dolfinx_hdg_apost as hdg

settings = console.settings(__doc__, scheme="primal", degree=4, tol=1e-6, max_dofs=1_000_000)

RADIUS = {"bore": 0.05, "joint": 0.055, "air": 0.1}  # m, as in pipe.geo
CONDUCTIVITY = {"steel": 50.0, "wool": 0.04}  # W/(m K)
WATER, OUTSIDE, FILM = 90.0, -10.0, 25.0  # °C, °C and W/(m² K)

problem = hdg.Problem(
    hdg.read_model(Path(__file__).with_name("pipe.geo"), MPI.COMM_WORLD),
    coefficient=CONDUCTIVITY,
    dirichlet={"bore": WATER},
    robin={"air": (FILM, FILM * OUTSIDE)},
)
result = hdg.adapt(
    problem,
    settings.scheme,
    goal=hdg.BoundaryFlux("bore"),
    tol=settings.tol,
    max_dofs=settings.max_dofs,
    progress=True,
)

# The two layers and the air's film are resistances in series.
resistance = (
    np.log(RADIUS["joint"] / RADIUS["bore"]) / CONDUCTIVITY["steel"]
    + np.log(RADIUS["air"] / RADIUS["joint"]) / CONDUCTIVITY["wool"]
    + 1 / (FILM * RADIUS["air"])
)
exact = 2 * np.pi * (WATER - OUTSIDE) / resistance
console.say(f"\n{result.reason}\nHeat loss in W per metre of pipe: {result.enclosure}")
console.say(f"The closed form gives {exact:.10f}.")

figures.save_heat_loss(result, settings.out / "insulated_pipe")
console.say(f"The figure and the ParaView files are {settings.out / 'insulated_pipe'}.*")
