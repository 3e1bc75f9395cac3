"""Random stacks of layers, with contacts and floating foils between them, and their extremes.

In a layer u = p(t) + b(t) w(s), for the height t. b and its slope vanish at the joints, and w waves
between −1 and 1 with no slope at the sides.
"""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import mesh
from numpy.polynomial import Polynomial
from support import COMM, SCHEMES

import dolfinx_hdg_apost as hdg

CHOICES = {
    "dim": [2, 2, 2, 3],
    "body": ["plane", "plane", "revolved"],
    "scheme": list(SCHEMES),
    "order": [1, 2, 2, 3],
    "layers": [2, 3, 4],
    "contrast": [1, 30, 1e4],
    "reaction": [0, 0, 1e-3, 100],
    "impressed": [0, 1],
    "bottom": ["D", "R"],
    "top": ["D", "R", "floating"],
    "options": [{}, {}, {"ksp_rtol": 1e-3}],
}


def _mesh(draw, rng):
    """Return a box whose cells are distorted inside the layers."""
    n, rows = int(rng.integers(2, 7 - draw.dim)), draw.layers * int(rng.integers(1, 3))
    create = mesh.create_unit_square if draw.dim == 2 else mesh.create_unit_cube
    msh = create(COMM, *[n] * (draw.dim - 1), rows)
    x, counts = msh.geometry.x[:, : draw.dim], np.array([n] * (draw.dim - 1) + [rows])
    index = np.rint(x * counts)
    is_free = index % [*counts[:-1], rows // draw.layers] != 0
    x += 0.15 / counts * is_free * np.sin(index @ rng.uniform(0, 99, (draw.dim, draw.dim)))
    return msh


class JoinedCase:
    def __init__(self, draw, rng):
        self.draw, msh = draw, _mesh(draw, rng)
        self._ends = list(pairwise(np.linspace(0, 1, draw.layers + 1)))
        self._data = {
            name: {} for name in ("coefficient", "source", "dirichlet", "robin", "contact")
        }
        self._area = np.pi if draw.body == "revolved" else 1.0
        self._parts, self._point = [], rng.uniform(0.01, 0.99, draw.dim)
        value, self._inflow = rng.normal(size=2)
        self._hold(draw.bottom, 0, value, flux := self._inflow, rng)
        flux = -flux
        for low, high in self._ends:
            if low:
                value, flux = self._join(low, value, flux, rng)
            a, t = draw.contrast ** rng.uniform(-0.5, 0.5), Polynomial([-low, 1])
            q = draw.impressed * a * rng.normal()
            p = value + (flux + q) / a * t + rng.normal() * t**2
            b = rng.uniform(0.1, 2) * (t * (high - low - t) * (2 * draw.layers) ** 2) ** 2
            self._fill(msh, (low, high), a, q, p, b)
            value, flux = p(high), a * p.deriv()(high) - q
        self._hold(draw.top, 1, value, flux, rng)
        more = {"reaction": draw.reaction, "axisymmetric": draw.body == "revolved"}
        self.problem = hdg.Problem(msh, **self._data, **more)
        self.scheme = SCHEMES[draw.scheme](draw.order - ("mixed" in draw.scheme))

    def _level(self, height):
        axis = self.draw.dim - 1
        return lambda x: np.isclose(x[axis], height)

    def _hold(self, kind, height, value, outflow, rng):
        if kind == "R":
            c = 10 ** rng.uniform(-2, 3)
            self._data["robin"][self._level(height)] = c, outflow + c * value
        else:
            held = value if kind == "D" else hdg.Floating(outflow * self._area)
            self._data["dirichlet"][self._level(height)] = held

    def _join(self, height, value, flux, rng):
        """Return u and its flux above a joint."""
        if rng.random() < 0.4:
            charge = rng.normal() * rng.integers(2)
            self._data["dirichlet"][self._level(height)] = hdg.Floating(charge * self._area)
            return value, flux - charge
        self._data["contact"][self._level(height)] = h = 10 ** rng.uniform(-2, 8)
        return value + flux / h, flux

    def _fill(self, msh, ends, a, q, p, b):
        x, axis = ufl.SpatialCoordinate(msh), self.draw.dim - 1
        if self.draw.body == "revolved":
            w = ufl.cos(angle := np.pi * x[0] ** 2)
            bend = -4 * np.pi * (ufl.sin(angle) + angle * w)
        else:
            bend = -(np.pi**2) * (w := ufl.cos(np.pi * x[0]))

        def of_height(polynomial):
            # In powers of the height above the layer's floor, no digits cancel.
            own = polynomial(Polynomial([ends[0], 1])).coef
            return sum(float(c) * (x[axis] - ends[0]) ** i for i, c in enumerate(own) if i) + own[0]

        def layer(x):
            return (ends[0] < x[axis]) & (x[axis] < ends[1])

        u = of_height(p) + of_height(b) * w
        laplacian = of_height(p.deriv(2)) + of_height(b.deriv(2)) * w + of_height(b) * bend
        self._data["coefficient"][layer] = a
        self._data["source"][layer] = self.draw.reaction * u - a * laplacian
        if q:
            self._data.setdefault("impressed_flux", {})[layer] = [0] * axis + [q]
        self._parts.append((p, b))

    def solve(self):
        return hdg.solve(self.problem, self.scheme, petsc_options=self.draw.options)

    def error(self, solution):
        return None

    def _peak(self, sign):
        tops = []
        for ends, (p, b) in zip(self._ends, self._parts, strict=True):
            profile = sign * p + b
            tops.append(profile(np.append(profile.deriv().roots().real.clip(*ends), ends)).max())
        return sign * max(tops)

    def outputs(self, solution=None):
        """Return goals with their exact values, and the errors in those."""
        (s, *_, t), (below, _), (above, _) = self._point, *self._parts[:2]
        p, b = self._parts[int(t * self.draw.layers)]
        wave, joint = np.cos(np.pi * s ** (1 + (self.draw.body == "revolved"))), self._ends[0][1]
        found = [
            (hdg.PointValue(self._point), p(t) + b(t) * wave),
            (hdg.BoundaryFlux(self._level(0)), self._inflow * self._area),
            (hdg.Mean(facets=self._level(joint)), (below(joint) + above(joint)) / 2),
            (hdg.Maximum(), self._peak(1)),
            (hdg.Minimum(), self._peak(-1)),
        ]
        return [(goal, value, 1e-9 * (1 + abs(value))) for goal, value in found]


def joined_case(seed, **fixed):
    """Return the case of a seed, with some of its draws fixed."""
    rng = np.random.default_rng(seed)
    draws = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()} | fixed
    draws["body"] = draws["body"] if draws["dim"] == 2 else "plane"
    return JoinedCase(SimpleNamespace(seed=seed, **draws), rng)
