"""Ready-made problems, with the true error where the solution is known.

Example:
    >>> from mpi4py import MPI
    >>> import dolfinx_hdg_apost as hdg
    >>> case = hdg.gallery.l_shape_2d(MPI.COMM_WORLD)
    >>> solution = hdg.solve(case.problem, hdg.Primal(2))
    >>> 1 < hdg.estimate(solution).bound / case.error(solution) < 3
    True
"""

from ._case import SCHEMES, Case, Study
from ._corners import fichera, kellogg, l_shape_2d, l_shape_3d
from ._nist import battery, peak, wave_front
from ._standards import iso_10211, nafems_t4, torsion

__all__ = [
    "SCHEMES",
    "Case",
    "Study",
    "battery",
    "fichera",
    "iso_10211",
    "kellogg",
    "l_shape_2d",
    "l_shape_3d",
    "nafems_t4",
    "peak",
    "torsion",
    "wave_front",
]
