"""Random charges in open space, beside a plane that is held, insulated or parts two materials.

Each charge fills a ball, outside which it acts as a point does. The plane gives it an image.
"""

from types import SimpleNamespace

import numpy as np
from dolfinx import mesh
from support import COMM, SCHEMES

import dolfinx_hdg_apost as hdg

CHOICES = {
    "body": ["plane", "plane", "revolved", "revolved", "space"],
    "plane": ["held", "insulated", "interface"],
    "scheme": list(SCHEMES),
    "order": [1, 2, 2, 3],
    "stretch": [1, 1, 0.2, 5],
    "size": [1, 1e-4, 300],
    "options": [{}, {}, {"ksp_rtol": 1e-3}],
}
RADIUS = 0.3


class OpenCase:
    def __init__(self, draw, rng):
        self.draw, self._dim = draw, draw.dim
        self._is_spatial, d = draw.body != "plane", self._dim
        low = np.array(
            [-1.0 * (draw.body != "revolved")] * (d - 1) + [-(draw.plane == "interface")]
        )
        counts = [int(rng.integers(2, 8 - d)) for _ in low[1:]] + [2 * int(rng.integers(1, 5 - d))]
        create = mesh.create_rectangle if d == 2 else mesh.create_box
        msh = create(COMM, [draw.size * low, draw.size * np.ones(d)], counts)
        self._centres = np.c_[rng.uniform(-0.6, 0.6, (2, d - 1)), rng.uniform(0.35, 0.65, 2)]
        self._centres[:, 0] *= draw.body != "revolved"
        self._charges, self._a = rng.normal(size=2), 10 ** rng.uniform(-2, 2, 2)
        self._level, self._points = 0.0, rng.uniform(2 * low, 2, (2, d))
        self._points[:, -1] = np.abs(self._points[:, -1])
        # a is a multiple of the squares of these, in which lengths count.
        self._axes = np.array([min(draw.stretch, 1)] * (d - 1) + [min(1 / draw.stretch, 1)]) ** 0.5
        tensor, data = np.diag(self._axes**2), {"dirichlet": {}}
        self._image = (self._a[0] - self._a[1]) / self._a.sum()
        if draw.plane == "interface":
            data["coefficient"] = {
                lambda x: x[d - 1] > 0: self._a[0] * tensor,
                hdg.REST: self._a[1] * tensor,
            }
        else:
            data["coefficient"], self._image = self._a[0] * tensor, 1 - 2 * (draw.plane == "held")
        self._side = lambda x: np.isclose(x[d - 1] / draw.size, 0)
        if draw.plane == "held":
            self._level = data["dirichlet"][self._side] = rng.normal()
        elif draw.plane == "insulated":
            data["neumann"] = {self._side: 0}
        more = {"infinite": hdg.REST, "axisymmetric": draw.body == "revolved"}
        self.problem = hdg.Problem(msh, source=self._source, **data, **more)
        self.scheme = SCHEMES[draw.scheme](draw.order - ("mixed" in draw.scheme))

    def _squares(self, x, centre):
        ways = ((x[i] - centre[i]) / (RADIUS * self._axes[i]) for i in range(self._dim))
        return sum(way**2 for way in ways)

    def _source(self, x):
        pairs, size = zip(self._charges, self._centres, strict=True), self.draw.size
        return sum(q * np.maximum(1 - self._squares(x / size, c), 0) for q, c in pairs) / size**2

    def _u(self, x):
        def potential(centre):
            s = self._squares(x, centre)
            if self._is_spatial:
                return 1 / 4 - s / 6 + s**2 / 20 if s < 1 else 2 / 15 / s**0.5
            return 3 / 16 - s / 4 + s**2 / 16 if s < 1 else -np.log(s) / 8

        mirror = [1] * (self._dim - 1) + [-1]
        values = [potential(c) + self._image * potential(c * mirror) for c in self._centres]
        return self._level + RADIUS**2 / self._a[0] * (self._charges @ values)

    def solve(self):
        return hdg.solve(self.problem, self.scheme, petsc_options=self.draw.options)

    def error(self, solution):
        return None

    def outputs(self, solution=None):
        """Return goals with their exact values, and the errors in those."""
        draw = self.draw
        found = [(hdg.PointValue(draw.size * x), self._u(x)) for x in self._points]
        if draw.plane == "held":
            volume = (
                8 * np.pi / 15 * RADIUS**3 * draw.size
                if self._is_spatial
                else np.pi / 2 * RADIUS**2
            )
            volume *= self._axes.prod() * self._axes[0] ** (draw.body == "revolved")
            found.append((hdg.BoundaryFlux(self._side), -volume * self._charges.sum()))
        return [(goal, value, 1e-12 * (1 + abs(value))) for goal, value in found]


def opened_case(seed, **fixed):
    """Return the case of a seed, with some of its draws fixed."""
    rng = np.random.default_rng(seed)
    draws = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()} | fixed
    if draws["body"] == "plane":
        draws["plane"] = "held"
    draws["dim"] = 2 + (draws["body"] == "space")
    return OpenCase(SimpleNamespace(seed=seed, **draws), rng)
