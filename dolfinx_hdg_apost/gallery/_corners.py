"""Problems with a singular vertex or edge."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .._backend import Array
from ..problem import Problem
from ._case import Case
from ._error import Exact
from ._meshes import create_grid, create_tags

_AXIS = (-1, 0, 1)


def _harmonic(
    gamma: float, sectors: Callable[[Array], tuple[Array | float, Array]], dim: int
) -> tuple[Callable[[Array], Array], Exact]:
    """Return u = A r^γ cos(γφ) and its description, where `sectors` maps θ to A and φ = θ − θ₀."""

    def radius(x: Array) -> Array:
        return np.hypot(x[0], x[1])

    def value(x: Array) -> Array:
        amplitude, phi = sectors(np.arctan2(x[1], x[0]))
        return amplitude * radius(x) ** gamma * np.cos(gamma * phi)

    def gradient(x: Array) -> Array:
        theta = np.arctan2(x[1], x[0])
        amplitude, phi = sectors(theta)
        size, direction = gamma * amplitude * radius(x) ** (gamma - 1), theta - gamma * phi
        return np.array([size * np.cos(direction), size * np.sin(direction), 0 * size][:dim])

    return value, Exact(gradient, radius, gamma)


def _l_shape(comm: MPI.Comm, axes: list[tuple[float, ...]]) -> Case:
    def sectors(theta: Array) -> tuple[float, Array]:
        # The angle from the domain's bisector. It jumps in the middle of the missing quadrant.
        return 1.0, (theta + np.pi / 4) % (2 * np.pi) - np.pi

    value, exact = _harmonic(2 / 3, sectors, len(axes))
    msh = create_grid(comm, axes, omit=lambda x: (x[0] > 0) & (x[1] < 0))
    return Case(f"L-shape in {len(axes)}D", Problem(msh, dirichlet=value), exact)


def l_shape_2d(comm: MPI.Comm) -> Case:
    """Return the paper's Example 1, on 6 triangles. Collective.

    u = r^(2/3) sin(2θ/3) is harmonic on (−1, 1)² without the quadrant x > 0, y < 0.
    """
    return _l_shape(comm, [_AXIS, _AXIS])


def l_shape_3d(comm: MPI.Comm) -> Case:
    """Return the paper's Example 2, on 72 tetrahedra. Collective.

    The domain and the solution of `l_shape_2d` are extended over 0 < z < 1/2. The first mesh
    is one layer of cubes.
    """
    halves = (-1, -0.5, 0, 0.5, 1)
    return _l_shape(comm, [halves, halves, (0, 0.5)])


def kellogg(comm: MPI.Comm) -> Case:
    """Return Kellogg's checkerboard, on 8 triangles. Collective.

    On (−1, 1)², a ≈ 161.45 in the first and third quadrants (cell tag 1) and a = 1 in the others
    (cell tag 2). f = 0, and u grows like r^0.1 from the centre.
    """
    gamma, rho, s, pi = 0.1, np.pi / 4, -14.92256510455152, np.pi
    amplitudes = np.cos(gamma * np.array([pi / 2 - s, rho, s, pi / 2 - rho]))
    origins = np.array([pi / 2 - rho, pi - s, pi + rho, 3 * pi / 2 + s])

    def sectors(theta: Array) -> tuple[Array, Array]:
        theta = theta % (2 * pi)
        quadrants = [theta < pi / 2, theta < pi, theta < 3 * pi / 2]
        amplitude, origin = (np.select(quadrants, a[:3], a[3]) for a in (amplitudes, origins))
        return amplitude, theta - origin

    value, exact = _harmonic(gamma, sectors, 2)
    msh = create_grid(comm, [_AXIS, _AXIS])
    tags = create_tags(msh, 2, lambda x: np.where(x[0] * x[1] > 0, 1, 2))
    a = {1: 161.4476387975881, 2: 1}
    problem = Problem(msh, coefficient=a, dirichlet=value, cell_tags=tags)
    return Case("Kellogg's checkerboard", problem, exact)


def fichera(comm: MPI.Comm) -> Case:
    """Return the Fichera corner, on 42 tetrahedra. Collective.

    f = 1 on (−1, 1)³ without the octant x, y, z > 0, and u = 0 on the boundary. The solution is
    not known.
    """
    msh = create_grid(comm, [_AXIS] * 3, omit=lambda x: (x > 0).all(axis=0))
    return Case("Fichera corner", Problem(msh, source=1.0))
