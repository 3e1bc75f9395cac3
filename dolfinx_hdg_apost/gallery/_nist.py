"""Problems from W. F. Mitchell's NIST collection of benchmarks for adaptive refinement."""

import numbers

from mpi4py import MPI

import numpy as np

from .._backend import Array
from ..problem import Problem
from ._case import Case
from ._error import Exact
from ._meshes import create_grid, create_tags

# The true error splits the front into a number of pieces that grows like α.
_STEEPEST = 10_000

_BATTERY_X = (0, 6.1, 6.5, 8.0, 8.4)
_BATTERY_Y = (0, 0.8, 1.6, 3.6, 18.8, 21.2, 23.2, 24)
# The material of each box, in rows from the bottom up.
_BATTERY_LAYOUT = (
    (1, 1, 1, 1),
    (5, 4, 5, 1),
    (2, 4, 5, 1),
    (3, 4, 5, 1),
    (2, 4, 5, 1),
    (5, 5, 5, 1),
    (1, 1, 1, 1),
)
_BATTERY_CONDUCTIVITY = {1: (25, 25), 2: (7, 0.8), 3: (5, 1e-4), 4: (0.2, 0.2), 5: (0.05, 0.05)}


def peak(comm: MPI.Comm) -> Case:
    """Return the peak `u = exp(−1000 |x − (1/2, 1/2)|²)` on the unit square. Collective.

    The first mesh, of 2×2 squares, is far too coarse for the source.
    """
    alpha = 1000

    def radius(x: Array) -> Array:
        return np.hypot(x[0] - 0.5, x[1] - 0.5)

    def value(x: Array) -> Array:
        return np.exp(-alpha * radius(x) ** 2)

    def source(x: Array) -> Array:
        return 4 * alpha * (1 - alpha * radius(x) ** 2) * value(x)

    exact = Exact(
        gradient=lambda x: -2 * alpha * (x[:2] - 0.5) * value(x),
        scale=lambda x: np.maximum(0.03, radius(x) - 0.1),
    )
    msh = create_grid(comm, [(0, 0.5, 1)] * 2)
    return Case("Peak", Problem(msh, source=source, dirichlet=value), exact)


def wave_front(comm: MPI.Comm, alpha: float = 20) -> Case:
    """Return the front `u = atan(α (|x + (0.05, 0.05)| − 0.7))` on the unit square. Collective.

    The first mesh has 4×4 squares.

    Args:
        comm: The ranks that share the mesh.
        alpha: The steepness α. The collection's mild front has 20, and its steep one 1000.
    """
    if not (isinstance(alpha, numbers.Real) and 0 < float(alpha) <= _STEEPEST):
        raise ValueError(f"alpha is {alpha!r}. Give a positive number up to {_STEEPEST}.")

    def radius(x: Array) -> Array:
        return np.hypot(x[0] + 0.05, x[1] + 0.05)

    def value(x: Array) -> Array:
        return np.arctan(alpha * (radius(x) - 0.7))

    def slope(r: Array) -> Array:
        return alpha / (1 + (alpha * (r - 0.7)) ** 2)

    def source(x: Array) -> Array:
        r = radius(x)
        return slope(r) * (2 * alpha * (r - 0.7) * slope(r) - 1 / r)

    def gradient(x: Array) -> Array:
        r = radius(x)
        return slope(r) / r * (x[:2] + 0.05)

    def scale(x: Array) -> Array:
        """Return the distance to the centre, or to the complex poles of the arctangent."""
        r = radius(x)
        return np.minimum(r, np.hypot(r - 0.7, 1 / alpha))

    msh = create_grid(comm, [(0, 0.25, 0.5, 0.75, 1)] * 2)
    problem = Problem(msh, source=source, dirichlet=value)
    return Case(f"Wave front, α = {alpha:g}", problem, Exact(gradient, scale))


def battery(comm: MPI.Comm) -> Case:
    """Return the battery, on 56 triangles. Collective.

    Five materials (cell tags 1 to 5) fill (0, 8.4) × (0, 24), with an anisotropy of up to 5·10⁴.
    The left side (facet tag 1) is insulated. The top, right and bottom (2, 3, 4) have Robin
    conditions. The solution is not known.
    """

    def material(x: Array) -> Array:
        row, column = np.searchsorted(_BATTERY_Y, x[1]), np.searchsorted(_BATTERY_X, x[0])
        return np.array(_BATTERY_LAYOUT)[row - 1, column - 1]

    def side(x: Array) -> Array:
        return 1 + np.argmin([x[0], _BATTERY_Y[-1] - x[1], _BATTERY_X[-1] - x[0], x[1]], axis=0)

    msh = create_grid(comm, [_BATTERY_X, _BATTERY_Y])
    problem = Problem(
        msh,
        coefficient={tag: np.diag(pair) for tag, pair in _BATTERY_CONDUCTIVITY.items()},
        source={2: 1, 3: 1},
        neumann={1: 0},
        robin={2: (1, 3), 3: (2, 2), 4: (3, 1)},
        cell_tags=create_tags(msh, 2, material),
        facet_tags=create_tags(msh, 1, side),
    )
    return Case("Battery", problem)
