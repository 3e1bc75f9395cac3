"""Certify the heat loss through a wall with a thermal bridge, to six digits.

A concrete floor slab runs through the insulation of an outer wall and ends as a balcony. The
section is 2.2 m high, with 20 °C inside and 0 °C outside. The heat that enters the inner surface
is a `BoundaryFlux`, and `adapt` refines until its guaranteed interval is narrow enough. The
half-width to reach, `tol`, is in W per metre of wall.

    mpirun -n 2 python -m mpi4py demos/thermal_bridge.py
"""

from mpi4py import MPI

import basix.ufl
import console
import figures
import numpy as np
import ufl
from dolfinx import mesh

import dolfinx_hdg_apost as hdg

settings = console.settings(__doc__, scheme="primal", degree=2, tol=1e-5, max_dofs=1_000_000)

CONCRETE, INSULATION, MASONRY = 1, 2, 3
INSIDE, OUTSIDE = 1, 2
CONDUCTIVITY = {CONCRETE: 2.3, INSULATION: 0.035, MASONRY: 0.8}  # W/(m K)
FILM = {INSIDE: 1 / 0.13, OUTSIDE: 1 / 0.04}  # W/(m² K)
AIR = {INSIDE: 20.0, OUTSIDE: 0.0}  # °C
# The balcony ends at x = −0.8, the insulation lies in (−0.2, 0) and the masonry in (0, 0.2).
LEFT, RIGHT, HEIGHT, SLAB, LAYER = -0.8, 1.2, 1.1, 0.1, 0.2

# The cross-shaped section is cut from a grid of 20 cm squares. Rank 0 hands its cells to DOLFINx,
# which distributes them.
grid = mesh.create_rectangle(MPI.COMM_SELF, [(LEFT, -HEIGHT), (RIGHT, HEIGHT)], (10, 11))
grid.topology.create_connectivity(2, 2)
cells = mesh.entities_to_geometry(grid, 2, np.arange(2 * 10 * 11, dtype=np.int32))
x, y, _ = grid.geometry.x[cells].mean(axis=1).T
used, cells = np.unique(cells[(abs(x) < LAYER) | (abs(y) < SLAB)], return_inverse=True)
cells, points = cells.reshape(-1, 3), grid.geometry.x[used, :2]
if MPI.COMM_WORLD.rank > 0:
    cells, points = cells[:0], points[:0]
element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
msh = mesh.create_mesh(MPI.COMM_WORLD, cells, ufl.Mesh(element), points)

# Each cell is tagged with its material.
cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
x, y, _ = mesh.compute_midpoints(msh, 2, cells).T
materials = np.where(abs(y) < SLAB, CONCRETE, np.where(x < 0, INSULATION, MASONRY))

# Where the section is cut from the building the facets get no tag, and so are insulated.
msh.topology.create_connectivity(1, 2)
facets = mesh.exterior_facet_indices(msh.topology)
x, y, _ = mesh.compute_midpoints(msh, 1, facets).T
exposed = ~np.isclose(abs(y), HEIGHT) & ~np.isclose(x, RIGHT)
sides = np.where(x > 0, INSIDE, OUTSIDE)

# The heat that enters is σ·n = c (T_air − T), which is the Robin condition with g = c T_air.
problem = hdg.Problem(
    msh,
    coefficient=CONDUCTIVITY,
    dirichlet={},
    robin={side: (FILM[side], FILM[side] * AIR[side]) for side in FILM},
    cell_tags=mesh.meshtags(msh, 2, cells, materials.astype(np.int32)),
    facet_tags=mesh.meshtags(msh, 1, facets[exposed], sides[exposed].astype(np.int32)),
)

# With a goal, each step also solves the adjoint problem, with the same matrix. The interval
# closes like the product of the two errors, so twice as fast as the energy bound falls.
result = hdg.adapt(
    problem,
    settings.scheme,
    goal=hdg.BoundaryFlux(INSIDE),
    tol=settings.tol,
    max_dofs=settings.max_dofs,
    progress=True,
)
console.say(f"\n{result.reason}\nHeat loss in W per metre of wall: {result.enclosure}")

figures.save_heat_loss(result, settings.out / "thermal_bridge")
console.say(f"The figure and the ParaView files are {settings.out / 'thermal_bridge'}.*")
