"""Example 2 of Ainsworth and Fu: adaptive HDG on an L-shaped slab.

The solution of l_shape_2d.py, extended over 0 < z < 1/2, is singular along a whole edge. The
method does not know that it is constant in z. Cells shrink in all directions towards the edge,
so their number doubles with each layer, and no degree converges faster than N^(−2/3).

    mpirun -n 2 python -m mpi4py demos/l_shape_3d.py
    python demos/l_shape_3d.py --scheme mixed_uniform --degree 1
"""

from collections.abc import Sequence

from mpi4py import MPI

from console import Parser
from l_shape_2d import compare

from dolfinx_hdg_apost import gallery


def main(argv: Sequence[str] | None = None) -> dict[tuple[str, int], gallery.Study]:
    """Run the demo, and return the run for each scheme and degree. Collective."""
    # The edge ends on the top and the bottom, so there the Dirichlet data are singular too. No
    # polynomial matches them, and the bound has a term for that: see `Estimate.contributions`.
    case = gallery.l_shape_3d(MPI.COMM_WORLD)

    # The rest is the code of the 2D demo. The pictures show the surface of each mesh.
    parser = Parser(__doc__, max_dofs=100_000, several=True)
    return compare(case, parser, argv, "l_shape_3d", shown=(0, 3))


if __name__ == "__main__":
    main()
