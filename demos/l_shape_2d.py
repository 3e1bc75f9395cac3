"""Example 1 of Ainsworth and Fu: adaptive HDG on an L-shaped domain.

The solution u = r^(2/3) sin(2θ/3) of Laplace's equation has an unbounded gradient at the
re-entrant corner. On uniform meshes the error falls like N^(−1/3) in the number N of unknowns,
whatever the degree k. Refining where the bound is large restores N^(−k/2) for the primal
schemes and N^(−(k+1)/2) for the mixed ones.

    mpirun -n 2 python -m mpi4py demos/l_shape_2d.py
    python demos/l_shape_2d.py --scheme primal mixed_single --degree 1 4
"""

from mpi4py import MPI

import console
import figures

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost import gallery

settings = console.settings(__doc__, scheme=["primal"], degree=[1, 2], max_dofs=20_000)

# A case holds an ordinary `hdg.Problem`, here with f = 0 and with u as the Dirichlet data.
case = gallery.l_shape_2d(MPI.COMM_WORLD)

# Each step solves, bounds the error and then calls back on every rank. The solution knows its
# problem, and so its mesh.
meshes = []


def keep_mesh(solution: hdg.Solution, estimate: hdg.Estimate) -> None:
    """Remember a step's mesh for the figure."""
    meshes.append(solution.problem.mesh)


studies = {}
for (name, degree), scheme in settings.schemes.items():
    console.say(f"{case.name}, {name}, degree {degree}")
    meshes.clear()

    # `case.study` is `hdg.adapt(case.problem, scheme, ...)`, and also measures the true error.
    # With theta = 0.5, each step refines the fewest cells that hold half of the squared bound.
    study = case.study(
        scheme, theta=0.5, max_dofs=settings.max_dofs, callback=keep_mesh, progress=False
    )
    studies[name, degree] = study

    # The effectivity is the bound over the true error. It is never below 1.
    console.say(f"{study}\nrate {study.rate:.2f}, as in error ~ dofs^(-rate)\n")
    path = settings.out / f"l_shape_2d_meshes_{name}_{degree}.png"
    figures.save_meshes(study, meshes, shown=(0, 3, 8), path=path)

figures.save_comparison(studies, settings.out / "l_shape_2d")
console.say(f"The figures are in {settings.out}/l_shape_2d_*.png")
