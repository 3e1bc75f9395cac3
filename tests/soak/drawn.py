"""Random drawings, moved and scaled, with cells of any kind and a solution that is a quadric.

Their outputs follow from their volumes.
"""

from types import SimpleNamespace

import drawn_models as bodies
import gmsh
import numpy as np
import ufl
from dolfinx import mesh
from scipy.integrate import quad
from support import COMM, SCHEMES

import dolfinx_hdg_apost as hdg

CHOICES = {
    "dim": [2, 2, 3],
    "scheme": list(SCHEMES),
    "order": [1, 2, 2, 3],
    "cells": ["simplices", "simplices", "products", "grid"],
    "scale": [1, 1, 1e-3, 50],
    "origin": [0, 1, 30, 2e5],
    "boundary": ["D", "D", "R"],
    "curvature": [0, 1],
}


def oval(occ, rng):
    a, b, share = rng.uniform([1, 0.3, 0.1], [3, 1, 0.8])
    hole = occ.addDisk(0.1 * b, 0, 0, share * b, share * b)
    occ.cut([(2, occ.addDisk(0, 0, 0, a, b))], [(2, hole)])
    return np.pi * (a * b - (share * b) ** 2)


def spline(occ, rng):
    return bodies.spline(occ, tuple(rng.uniform(0.7, 1.5, 7)))


def rounded(occ, rng):
    a, b, r = rng.uniform([1, 1, 0.03], [3, 2, 0.45])
    occ.addRectangle(0, 0, 0, a, b, roundedRadius=r)
    return a * b - (4 - np.pi) * r**2


def branch(occ, rng):
    r, aside = rng.uniform([0.3, 0], [0.7, 0.2])
    occ.fuse(
        [(3, occ.addCylinder(-1.2, 0, 0, 2.4, 0, 0, 1))],
        [(3, occ.addCylinder(0, aside, 0, 0, 0, 1.6, r))],
    )
    heights = quad(
        lambda t: np.cos(t) ** 2 * np.sqrt(1 - (aside + r * np.sin(t)) ** 2), 0, 2 * np.pi
    )
    return np.pi * (2.4 + 1.6 * r**2) - r**2 * heights[0]


def cut_sphere(occ, rng):
    box, depth = occ.addBox(-2, -2, level := rng.uniform(-0.5, 0.8), 4, 4, 3), 1 - level
    occ.rotate([(3, box)], 0, 0, 0, *rng.normal(size=4))
    occ.cut([(3, occ.addSphere(0, 0, 0, 1))], [(3, box)])
    return np.pi * (4 - depth**2 * (3 - depth)) / 3


def frustum(occ, rng):
    height, r = rng.uniform([0.5, 0.3], [2, 0.9])
    occ.addCone(0, 0, 0, 0, 0, height, 1, r)
    return np.pi * height * (1 + r + r**2) / 3


def groove(occ, rng):
    r = rng.uniform(0.3, 0.5)
    occ.cut([(3, occ.addCylinder(0, 0, -1, 0, 0, 2, 1))], [(3, occ.addTorus(0, 0, 0, 1, r))])
    return 2 * np.pi - np.pi**2 * r**2 + 4 * np.pi * r**3 / 3


BODIES = {2: [oval, spline, rounded], 3: [branch, cut_sphere, frustum, groove]}


def _model(draw, rng, origin):
    """Return a body that is turned and moved, and its volume."""
    d, body = draw.dim, rng.choice(BODIES[draw.dim])
    # Gmsh's splitting of tetrahedra leaves too many cells, and `read_model` none on knots.
    draw.body, draw.cells = body.__name__, "simplices" if d == 3 or body is spline else draw.cells
    with bodies.drawing(SubdivisionAlgorithm=int(draw.cells == "products")) as occ:
        volume, axis = body(occ, rng), rng.normal(size=3) if d == 3 else (0, 0, 1)
        occ.rotate(occ.getEntities(d), 0, 0, 0, *axis, rng.uniform(0, 6))
        occ.translate(occ.getEntities(d), *origin)
        occ.synchronize()
        model = hdg.read_model(gmsh.model, COMM, scale=draw.scale)
    return model, model.mesh, volume


def _grid(draw, rng, origin):
    """Return a box of distorted cells that are no simplices, and its volume."""
    kinds = {2: ["interval", "quadrilateral"], 3: ["hexahedron", "prism"]}[draw.dim]
    draw.body, draw.cells, n = "box", str(rng.choice(kinds)), 7 - draw.dim**2 // 2
    if draw.cells == "interval":
        draw.dim, msh = 1, mesh.create_unit_interval(COMM, n)
    else:
        create = {2: mesh.create_unit_square, 3: mesh.create_unit_cube}[draw.dim]
        msh = create(COMM, *[n] * draw.dim, mesh.CellType[draw.cells])
    x = msh.geometry.x[:, : (d := draw.dim)]
    waves = np.sin(np.rint(n * x) @ rng.uniform(0, 99, (d, d)))
    x += rng.uniform(0, 0.18) / n * waves * (np.abs(x - 0.5) < 0.499)
    x[:] = draw.scale * (origin[:d] + rng.uniform(0.3, 3, d) * x)
    low, high = COMM.allgather(x.min(axis=0, initial=9e9)), COMM.allgather(x.max(0, initial=-9e9))
    return msh, msh, np.prod((np.max(high, axis=0) - np.min(low, axis=0)) / draw.scale)


class DrawnCase:
    """u = slope·y + curvature |y|²/2, where y is the way from the origin over the scale."""

    def __init__(self, draw, rng):
        origin = draw.origin * rng.normal(size=3) * (np.arange(3) < draw.dim)
        model, msh, volume = (_grid if draw.cells == "grid" else _model)(draw, rng, origin)
        self.draw, d, self._volume = draw, draw.dim, volume * draw.scale**draw.dim
        self._origin, self._slope = draw.scale * origin[:d], rng.normal(size=d)
        self._x = COMM.bcast(msh.geometry.x[:, :d])[rng.integers(2)]
        u, c = self._u(ufl.SpatialCoordinate(msh)), 2 / draw.scale
        flux = ufl.dot(ufl.grad(u), ufl.FacetNormal(msh))
        given = {"D": {"dirichlet": u}, "R": {"robin": {hdg.REST: (c, flux + c * u)}}}
        self._source = -d * draw.curvature / draw.scale**2
        self.problem = hdg.Problem(model, source=self._source, **given[draw.boundary])
        self.scheme = SCHEMES[draw.scheme](draw.order - ("mixed" in draw.scheme))

    def _u(self, x):
        y = [(x[i] - start) / self.draw.scale for i, start in enumerate(self._origin)]
        return sum(
            t * (s + self.draw.curvature * t / 2) for t, s in zip(y, self._slope, strict=True)
        )

    def solve(self):
        return hdg.solve(self.problem, self.scheme)

    def error(self, solution):
        return None

    def outputs(self, solution=None):
        """Return goals with their exact values, and the errors in those."""
        if self.draw.curvature:
            found = [(hdg.BoundaryFlux(lambda x: x[0] < np.inf), -self._source * self._volume)]
        else:
            found = [(hdg.Energy(), self._slope @ self._slope * self._volume / self.draw.scale**2)]
        found += [(hdg.PointValue(self._x), self._u(self._x))] * (self.draw.dim < 3)
        # The manual assumes that a shape is where its points are, to 1e-11 of its size.
        share = 1e-12 + 4e-11 * (self.draw.origin > 1e3 and self.draw.body != "box")
        return [(goal, value, share * abs(value) + 1e-14) for goal, value in found]


def drawn_case(seed, **fixed):
    """Return the case of a seed, with some of its draws fixed."""
    rng = np.random.default_rng(seed)
    draws = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()}
    return DrawnCase(SimpleNamespace(seed=seed, **draws | fixed), rng)
