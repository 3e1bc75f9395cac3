"""Example 2 of Ainsworth and Fu: adaptive HDG on an L-shaped slab.

The solution of l_shape_2d.py, extended over 0 < z < 1/2, is singular along a whole edge. The
method does not know that it is constant in z. Cells shrink in all directions towards the edge,
so their number doubles with each layer, and no degree converges faster than N^(−2/3).

    mpirun -n 2 python -m mpi4py demos/l_shape_3d.py
    python demos/l_shape_3d.py --scheme mixed_uniform --degree 1
"""

from dataclasses import replace

from mpi4py import MPI

import console
import figures

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost import gallery

settings = console.settings(__doc__, scheme=["primal"], degree=[1, 2], max_dofs=100_000)

# The edge ends on the top and the bottom, so there the Dirichlet data are singular too. No
# polynomial matches them, and the bound has a term for that: see `Estimate.contributions`.
case = gallery.l_shape_3d(MPI.COMM_WORLD)

meshes = []


def keep_mesh(solution: hdg.Solution, estimate: hdg.Estimate) -> None:
    """Remember a step's mesh for the figure."""
    meshes.append(solution.problem.mesh)


studies = {}
for (name, degree), scheme in settings.schemes.items():
    console.say(f"{case.name}, {name}, degree {degree}")
    meshes.clear()

    # The flux term of the bound grows with the penalty γ. The default is twice the least that is
    # stable on any mesh, and 1.25 times that least gives both a sharper bound and a smaller error.
    if isinstance(scheme, hdg.Primal):
        scheme = replace(scheme, stabilization=1.25 * degree * (degree + 2) / 3)

    # The loop is the same as in 2D: solve, bound, mark and refine, until the unknowns run out.
    study = case.study(
        scheme, theta=0.5, max_dofs=settings.max_dofs, callback=keep_mesh, progress=False
    )
    studies[name, degree] = study
    console.say(f"{study}\nrate {study.rate:.2f}, as in error ~ dofs^(-rate)\n")

    # The pictures show the surface of each mesh.
    path = settings.out / f"l_shape_3d_meshes_{name}_{degree}.png"
    figures.save_meshes(study, meshes, shown=(0, 3), path=path)

figures.save_comparison(studies, settings.out / "l_shape_3d")
console.say(f"The figures are in {settings.out}/l_shape_3d_*.png")
