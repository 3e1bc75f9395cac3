"""Seeded random problems with a narrow feature in one datum, whose outputs are known.

The box is held at its ends ξ₀ = 0 and 1 and insulated elsewhere. So the adjoint solutions for the
flux and for ∫u are polynomials in ξ₀, and the outputs follow from the moments of the feature.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import ufl
from features import Feature
from support import COMM, SCHEMES, create_mesh, distorted_box, side_tags
from true_error import error_between_planes

import dolfinx_hdg_apost as hdg

CHOICES = {
    "dim": [2, 2, 2, 3],
    "place": ["source", "source", "neumann", "dirichlet", "robin", "weight", "layer", "inclusion"],
    "shape": ["gauss", "cone", "bump", "ball", "chip", "chip"],
    "data": ["callable", "ufl"],
    "scheme": list(SCHEMES),
    "order": [1, 2],
    "aligned": [False, False, True],
    "origin": [0, 0, 5e6 + 0.25],
    "offset": [0, 293.15],
    "length": [1, 1, 2.0**-20, 2.0**20],
    "conductivity": [1, 1, 1e-12, 1e12],
    "contrast": [1e-3, 0.1, 30, 1e4],
}
"""An `aligned` feature is centred on a mesh line or just beside it. `origin` is in lengths."""


@dataclass
class Case:
    """A problem and a scheme, with each goal's value and the round-off in that."""

    problem: hdg.Problem
    scheme: hdg.Primal | hdg.Mixed
    known: list
    draw: SimpleNamespace
    exact: SimpleNamespace | None

    def solve(self):
        return hdg.solve(self.problem, self.scheme)

    def outputs(self, solution):
        return self.known

    def error(self, solution):
        """Return the true error, or None if u is not known."""
        return self.exact and error_between_planes(solution, self.exact)


class _Box:
    """Each method returns the data, the outputs and the exact solution for one `place`."""

    def __init__(self, draw, rng, centre):
        self.draw, self.centre, d = draw, centre, draw.dim
        self.size, self.k, self.start = draw.length, draw.conductivity, draw.origin * draw.length
        self.width, self.area = draw.width * self.size, self.size ** (d - 1)
        self.level, self.ends = draw.offset, {1: draw.offset, 2: draw.offset}
        self.axes = sorted(rng.permutation(d)[: rng.integers(1, d + 1)].tolist())

    def feature(self, axes):
        """Return a feature, and its mean over a side or over the box."""
        feature = Feature(self.draw.shape, self.centre, self.width, axes)
        return feature, feature.mass / self.size ** len(axes)

    def on_side(self):
        return self.feature([i for i in self.axes if i] or [1])

    def moments(self, feature):
        """Return the means of ξ₀ and of ξ₀ (1 − ξ₀)/2, weighted by the feature."""
        mean, variance = (self.centre[0] - self.start) / self.size, feature.variance / self.size**2
        mean, variance = (mean, variance) if 0 in feature.axes else (1 / 2, 1 / 12)
        return mean, (mean * (1 - mean) - variance) / 2

    def along(self, feature, flux, coefficient):
        """Return a solution that depends on x₀ alone, if its data are constant between planes."""
        if feature.axes != [0] or feature.shape not in ("ball", "chip"):
            return None
        planes = np.array([-self.width, self.width])
        return SimpleNamespace(flux=flux, coefficient=coefficient, planes=planes, at=self.centre[0])

    def source(self):
        (feature, share), size, k = self.feature(self.axes), self.size, self.k
        (mean, sag), unit = self.moments(feature), k / size

        def flux(t):
            return unit * (1 - mean - np.clip(t / self.width / 2 + 0.5, 0, 1))

        data = {"source": lambda x: unit / size / share * feature(x), "dirichlet": self.ends}
        outputs = [(hdg.BoundaryFlux(2), -unit * self.area * mean)]
        outputs += [(hdg.Integral(), (self.level + sag) * self.area * size)]
        return data, outputs, self.along(feature, flux, lambda t: k + 0 * t)

    def neumann(self):
        (feature, share), unit = self.on_side(), self.k / self.size
        data = {"neumann": {1: lambda x: unit / share * feature(x)}, "dirichlet": {2: self.level}}
        outputs = [(hdg.BoundaryFlux(2), -unit * self.area)]
        return data, [*outputs, (hdg.Integral(), (self.level + 0.5) * self.area * self.size)], None

    def dirichlet(self):
        self.draw.shape = {"ball": "bump", "chip": "cone"}.get(self.draw.shape, self.draw.shape)
        feature, share = self.on_side()
        data = {"dirichlet": self.ends | {1: lambda x: self.level + 25 * feature(x)}}
        outputs = [(hdg.BoundaryFlux(2), -25 * share * self.k / self.size * self.area)]
        mean = self.level + 12.5 * share
        return data, [*outputs, (hdg.Integral(), mean * self.area * self.size)], None

    def robin(self):
        """All that enters at one end leaves at the other, mostly through a cooled patch."""
        (feature, share), unit = self.on_side(), self.k / self.size
        floor = 0.01 * (self.draw.contrast < 1)

        def c(x):
            return unit * (feature(x) / share + floor)

        data = {"robin": {1: (c, lambda x: self.level * c(x))}, "neumann": {2: unit}}
        return data | {"dirichlet": {}}, [(hdg.BoundaryFlux(1), -unit * self.area)], None

    def weight(self):
        feature, share = self.feature(self.axes)
        mean, sag = self.moments(feature)
        data = {"source": 8 * self.k / self.size**2, "dirichlet": self.ends | {2: self.level + 1}}
        sensor = hdg.Integral(lambda x: feature(x) / (share * self.area * self.size))
        return data, [(sensor, self.level + mean + 8 * sag)], None

    def layer(self):
        (feature, share), excess = self.feature([0]), 1 / self.draw.contrast - 1
        flux = self.k / self.size / (1 + excess * share)

        def coefficient(t):
            return self.k / (1 + excess * (np.abs(t) < self.width))

        data = {"coefficient": lambda x: self.k / (1 + excess * feature(x))}
        data["dirichlet"] = self.ends | {2: self.level + 1}
        exact = self.along(feature, lambda t: flux + 0 * t, coefficient)
        return data, [(hdg.BoundaryFlux(2), flux * self.area)], exact

    def inclusion(self):
        """A disc or a ball in a uniform field, with a sensor inside it."""
        d, centre, radius, ratio = self.draw.dim, self.centre, self.width, self.draw.contrast
        ball, dipole = Feature("ball", centre, radius, range(d)), (1 - ratio) / (ratio + d - 1)
        sensor = Feature("chip", [centre[0] + radius / 2, *centre[1:]], radius / 4, range(d))

        def u(x):
            square = sum(((x[i] - centre[i]) / radius) ** 2 for i in range(d))
            return self.level + (x[0] - centre[0]) / self.size * (1 + dipole * square ** (-d / 2))

        data = {"coefficient": lambda x: self.k * (1 + (ratio - 1) * ball(x)), "dirichlet": u}
        value = self.level + (sensor.centre[0] - centre[0]) / self.size * (1 + dipole)
        return data, [(hdg.Integral(lambda x: sensor(x) / sensor.mass), value)], None


def _written(value, write):
    if isinstance(value, dict):
        return {key: _written(item, write) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(_written(item, write) for item in value)
    return write(value) if callable(value) else value


def narrow_case(seed, comm=COMM, **fixed):
    """Return the case of a seed. Keywords fix draws, and `wrap` is applied to each callable."""
    rng = np.random.default_rng([seed, 1])
    drawn = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()}
    drawn |= {"width": 10 ** rng.uniform(-5, -2.3), "wrap": None, "axes": None}
    drawn["cells"] = int(rng.integers(2, 9 if (drawn | fixed)["dim"] == 2 else 4))
    draw = SimpleNamespace(**(drawn | fixed), seed=seed)
    points, cells = distorted_box(draw.dim, draw.cells, seed)
    centre = rng.uniform(0.15, 0.85, draw.dim)
    if draw.aligned:
        points = np.rint(points * draw.cells) / draw.cells
        lines = np.rint(centre * draw.cells).clip(1, draw.cells - 1) / draw.cells
        centre = lines + draw.width * rng.choice([0, 0, 1, -1, 0.3, 1.001], draw.dim)
    msh = create_mesh(draw.length * (draw.origin + points), cells, comm=comm)
    box = _Box(draw, rng, (draw.length * (draw.origin + centre)).tolist())
    box.axes = draw.axes or box.axes
    data, outputs, exact = getattr(box, draw.place)()

    def write(function):
        if draw.data == "ufl":
            return function(ufl.SpatialCoordinate(msh))
        return draw.wrap(function) if draw.wrap else function

    data = _written({"coefficient": box.k} | data, write)
    problem = hdg.Problem(msh, facet_tags=side_tags(msh), **data)
    for i, (goal, value) in enumerate(outputs):
        if isinstance(goal, hdg.Integral):
            goal = hdg.Integral(_written(goal.weight, write))
        outputs[i] = goal, value, 1e-14 * abs(value)
    scheme = SCHEMES[draw.scheme](draw.order - draw.scheme.startswith("mixed"))
    return Case(problem, scheme, outputs, draw, exact)
