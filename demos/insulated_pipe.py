"""Certify the heat loss of an insulated pipe, and compare it with the closed form.

Water at 90 °C flows in a steel pipe that is lagged with mineral wool, in air at −10 °C. Gmsh's
coarse mesh is a polygon. `shapes` says that its three rings are circles, so the interval is for
the round pipe. The half-width to reach, `tol`, is in W per metre of pipe.

    mpirun -n 2 python -m mpi4py demos/insulated_pipe.py
"""

from mpi4py import MPI

import console
import figures
import gmsh
import numpy as np
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_hdg_apost as hdg

settings = console.settings(__doc__, scheme="primal", degree=4, tol=1e-6, max_dofs=1_000_000)

STEEL, WOOL = 1, 2
BORE, JOINT, AIR = 1, 2, 3
RADIUS = {BORE: 0.05, JOINT: 0.055, AIR: 0.1}  # m
CONDUCTIVITY = {STEEL: 50.0, WOOL: 0.04}  # W/(m K)
WATER, OUTSIDE, FILM = 90.0, -10.0, 25.0  # °C, °C and W/(m² K)

# Rank 0 meshes two rings that share a circle, and DOLFINx distributes the cells.
gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if MPI.COMM_WORLD.rank == 0:
    occ = gmsh.model.occ
    loops = {tag: occ.addCurveLoop([occ.addCircle(0, 0, 0, r, tag)]) for tag, r in RADIUS.items()}
    occ.addPlaneSurface([loops[JOINT], loops[BORE]], STEEL)
    occ.addPlaneSurface([loops[AIR], loops[JOINT]], WOOL)
    occ.synchronize()
    for dim, tags in ((1, RADIUS), (2, CONDUCTIVITY)):
        for tag in tags:
            gmsh.model.addPhysicalGroup(dim, [tag], tag)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.015)
    gmsh.model.mesh.generate(2)
model = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
gmsh.finalize()

# The centres and the radii are fitted to the mesh's vertices.
problem = hdg.Problem(
    model.mesh,
    coefficient=CONDUCTIVITY,
    dirichlet={BORE: WATER},
    robin={AIR: (FILM, FILM * OUTSIDE)},
    cell_tags=model.cell_tags,
    facet_tags=model.facet_tags,
    shapes={BORE: hdg.Circle(), JOINT: hdg.Circle(), AIR: hdg.Circle()},
)
result = hdg.adapt(
    problem,
    settings.scheme,
    goal=hdg.BoundaryFlux(BORE),
    tol=settings.tol,
    max_dofs=settings.max_dofs,
    progress=True,
)

# The two layers and the air's film are resistances in series.
resistance = (
    np.log(RADIUS[JOINT] / RADIUS[BORE]) / CONDUCTIVITY[STEEL]
    + np.log(RADIUS[AIR] / RADIUS[JOINT]) / CONDUCTIVITY[WOOL]
    + 1 / (FILM * RADIUS[AIR])
)
exact = 2 * np.pi * (WATER - OUTSIDE) / resistance
console.say(f"\n{result.reason}\nHeat loss in W per metre of pipe: {result.enclosure}")
console.say(f"The closed form gives {exact:.10f}.")

last = result.solution
figure, (left, right) = figures.create_panels(2)
hdg.plot.mesh(last.problem, last.u, pixels=900, ax=left).set_title("temperature in °C")
hdg.plot.enclosure(result.history, ax=right).set_title("heat loss in W/m")
figures.save(figure, settings.out / "insulated_pipe.png")
hdg.write(settings.out / "insulated_pipe.pvd", last, result.estimate)
console.say(f"The figure and the ParaView files are {settings.out / 'insulated_pipe'}.*")
