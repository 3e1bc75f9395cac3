"""Random periodic cells on slanted lattices, in which u is a slope and a wave.

The cell is the image of the unit box. Its last two sides may be held or cooled instead.
"""

from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import mesh
from support import COMM, SCHEMES, integrate

import dolfinx_hdg_apost as hdg

CHOICES = {
    "dim": [2, 2, 2, 3],
    "scheme": list(SCHEMES),
    "order": [1, 2, 2, 3],
    "ends": ["periodic", "periodic", "D", "R"],
    "reaction": [0, 0, 30],
    "slant": [0, 0.4],
    "varies": [0, 0.5],
    "options": [{}, {}, {"ksp_rtol": 1e-3}],
}


class PeriodicCase:
    def __init__(self, draw, rng):
        self.draw, d = draw, draw.dim
        counts = rng.integers(1, 10 - 2 * d, d)
        msh = (mesh.create_unit_square, mesh.create_unit_cube)[d - 2](COMM, *counts.tolist())
        index = np.rint((x := msh.geometry.x[:, :d]) * counts) % counts
        x += 0.15 / counts * (index > 0) * np.sin(index @ rng.uniform(0, 99, (d, d)))
        self._lattice = np.eye(d) + draw.slant * rng.uniform(-1, 1, (d, d))
        x[:], self._inverse = x @ self._lattice, np.linalg.inv(self._lattice)
        self._rises, self._phases = rng.normal(size=(2, d))
        # The point may lie on a side or at a corner.
        self._point = np.where(rng.random(d) < 0.3, rng.integers(2, size=d), rng.random(d))
        (u, sigma), count = self._exact(msh), d - (draw.ends != "periodic")
        data = {
            "periodic": [(self._side(i, 0), self._side(i, 1), self._rises[i]) for i in range(count)]
        }
        if draw.ends == "R":
            data["robin"] = {hdg.REST: (2.0, ufl.dot(sigma, ufl.FacetNormal(msh)) + 2 * u)}
        data["dirichlet"] = u if draw.ends == "D" else {}
        self._is_floating = draw.ends == "periodic" and not draw.reaction
        self._level = self._is_floating * self._rises.sum() / 2
        source, a = draw.reaction * u - ufl.div(sigma), self._a(msh)
        self.problem = hdg.Problem(
            msh, coefficient=a, reaction=draw.reaction, source=source, **data
        )
        self.scheme = SCHEMES[draw.scheme](draw.order - ("mixed" in draw.scheme))

    def _side(self, axis, end):
        return lambda x: np.isclose(self._inverse[:, axis] @ x[: self.draw.dim], end)

    def _turns(self, msh):
        return ufl.as_matrix(self._inverse.T) * ufl.SpatialCoordinate(msh)

    def _a(self, msh):
        return 1 + self.draw.varies * ufl.cos(2 * np.pi * self._turns(msh)[1])

    def _u(self, t, sin):
        waves = [sin(2 * np.pi * t[i] + phase) for i, phase in enumerate(self._phases)]
        return sum(rise * t[i] for i, rise in enumerate(self._rises)) + waves[0] * waves[-1] / 4

    def _exact(self, msh):
        u = self._u(self._turns(msh), ufl.sin)
        return u, self._a(msh) * ufl.grad(u)

    def solve(self):
        return hdg.solve(self.problem, self.scheme, petsc_options=self.draw.options)

    def error(self, solution):
        (u, sigma), dx = self._exact(msh := self.problem.mesh), ufl.dx(msh, degree=16)
        if self.draw.ends == "R":
            return None
        square = (solution.flux - sigma) ** 2 / self._a(msh)
        return integrate((square + self.draw.reaction * (solution.u - u) ** 2) * dx) ** 0.5

    def outputs(self, solution=None):
        """Return goals with their exact values, and the errors in those."""
        found = [
            (
                hdg.PointValue(self._point @ self._lattice),
                self._u(self._point, np.sin) - self._level,
            ),
            (hdg.Mean(), self._rises.sum() / 2 - self._level),
            (
                hdg.Mean(facets=self._side(0, 1)),
                (self._rises.sum() + self._rises[0]) / 2 - self._level,
            ),
        ]
        if not self.draw.varies and self.draw.ends != "D":
            slope, normal = self._inverse @ self._rises, self._inverse[:, 0]
            flux = abs(np.linalg.det(self._lattice)) * slope @ normal
            found.append((hdg.BoundaryFlux(self._side(0, 0)), -flux))
        return [(goal, value, 1e-12) for goal, value in found]


def periodic_case(seed, **fixed):
    """Return the case of a seed, with some of its draws fixed."""
    rng = np.random.default_rng(seed)
    draws = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()} | fixed
    return PeriodicCase(SimpleNamespace(seed=seed, **draws), rng)
