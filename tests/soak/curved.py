"""Seeded random problems with a known solution, on curved and axisymmetric domains."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import manufactured
import numpy as np
import ufl
from dolfinx import fem
from jets import Jet, exp, sin
from mapped import TrueDomain
from round_models import FLAT, layers, meshed, shapes_of
from support import COMM, SCHEMES

import dolfinx_hdg_apost as hdg

MODELS = {
    "plane": ["ring", "core", "eccentric"],
    "revolved": ["shell", "core", "torus", "rod", "tube"],
    "solid": ["ball", "pipe"],
}
CHOICES = {
    "body": ["plane"] * 14 + ["revolved"] * 15 + ["solid"],
    "geometry": ["shapes", "shapes", "order 2", "order 3", "both"],
    "profile": ["wave", "wave", "cubic", "peak"],
    "data": ["callable", "ufl"],
    "contrast": [1, 30, 1e-4],
    "anisotropy": [1, 1, 1, 10],
    "varying": [False, False, True],
    "boundary": ["D", "N", "R", "DN", "DR", "DNR"],
    "biot": [1e-3, 1, 30, 1e4],
    "scheme": list(SCHEMES),
    "order": [1, 2, 3],
    "length": [1, 1, 2.0**-20, 2.0**20],
    "conductivity": [1, 1, 1e-12, 1e12],
    "rtol": [None, None, None, 1e-1, 1e-4],
    "even": [True, True, False],
}
"""On a body of revolution an `even` u is smooth. Any other is a cone, with an unbounded source."""

CORE = 0.6
"""The radius of a hole or a core. The outer one is 1."""


def _model(draw, comm):
    """Return a mesh with tags, and the centres and radii of its round surfaces by tag."""
    order, name = {"shapes": 1, "order 3": 3}.get(draw.geometry, 2), draw.model
    size, half = draw.size, draw.body == "revolved"
    if name in ("rod", "tube"):
        start = 0 if name == "rod" else draw.hole

        def rectangle(occ):
            occ.addRectangle(start, 0, 0, 1, 1)
            return lambda x, _: FLAT if x[0] == 0 else 1 + int(x[0] + x[1] > start + 1)

        return meshed(rectangle, 2, size, comm=comm), {}
    if name in ("eccentric", "torus"):
        shift = 1.05 if half else 0

        def discs(occ):
            occ.cut(
                [(2, occ.addDisk(shift, 0, 0, 1, 1))],
                [(2, occ.addDisk(shift + 0.2, 0.1, 0, 0.4, 0.4))],
            )
            return lambda x, _: 1 + int(np.hypot(x[0] - shift, x[1]) > 0.9)

        return meshed(discs, 2, 0.7 * size, order, comm), {
            1: (shift + 0.2, 0.1, 0),
            2: (shift, 0, 0),
        }
    kind = name if draw.body == "solid" else "disc"
    radii = [1] if name == "ball" else [CORE, 1]
    options = {"solid": name in ("core", "ball"), "half": half, "length": 0.4, "comm": comm}
    size = 0.3 + size if name == "ball" else 0.7 * size if kind == "disc" else 0.45
    return layers(kind, radii, size, order, **options), dict.fromkeys(
        range(1, len(radii) + 1), (0, 0, 0)
    )


class Exact(manufactured.Exact):
    """With a contrast, the core is another material, and u is constant on its surface."""

    def __init__(self, rng, draw):
        super().__init__(rng, SimpleNamespace(**vars(draw) | {"contrast": 1}), None)
        self.is_layered, self.is_revolved = draw.contrast != 1, draw.body == "revolved"
        self.kappa, self.frequency = np.array([draw.contrast, 1.0, 1.0, 1.0]), 0.6 * self.frequency
        self.matrices[:] = (
            np.diag([1, 1 / draw.anisotropy]) if self.is_revolved else self.matrices[0]
        )

    def _folded(self, xi):
        return [0.5 * xi[0] * xi[0], xi[1]] if self.is_revolved and self.draw.even else xi

    def modulation(self, xi):
        return (
            exp(0.5 * sin(self._phase(2, self._folded(xi))))
            if self.draw.varying
            else 0.0 * xi[0] + 1.0
        )

    def formula(self, xi, kappa):
        w = super().formula(self._folded(xi), 1)
        return (
            (sum(t * t for t in xi) - CORE**2) * w * (1 / kappa) + self.offset
            if self.is_layered
            else w
        )

    def material(self, x):
        return (
            1 * (np.square(self.xi(x)).sum(axis=0) > CORE**2)
            if self.is_layered
            else np.ones(x.shape[1], int)
        )

    def flux_in(self, material, xi):
        """Return σ as a list and the divergence of that, in units of the length, for arrays ξ."""
        matrix, d = self.draw.conductivity * self.kappa[material] * self.matrices[0], self.draw.dim
        jets = Jet.coordinates(xi, matrix[..., None])
        u, m = self.formula(jets, self.kappa[material]), self.modulation(jets)
        sigma = [m.value * sum(matrix[i, j] * u.gradient[j] for j in range(d)) for i in range(d)]
        return sigma, m.value * u.second + m.dot(u)


@dataclass
class Case:
    """A problem, how to solve it, its exact solution, and the draws that made it."""

    problem: hdg.Problem
    scheme: hdg.Primal | hdg.Mixed
    exact: Exact
    draw: SimpleNamespace
    tags: list

    def solve(self):
        options = self.draw.rtol and {"ksp_rtol": self.draw.rtol}
        return hdg.solve(self.problem, self.scheme, petsc_options=options)

    @cached_property
    def domain(self):
        return TrueDomain(self.problem, self.exact.is_revolved)

    def error(self, solution):
        is_first = solution.problem is self.problem
        domain = self.domain if is_first else TrueDomain(solution.problem, self.exact.is_revolved)
        return domain.error(solution, self.exact)

    def outputs(self, solution):
        """Return a weighted integral and a boundary flux, with their values and round-off."""
        domain, exact, tag = self.domain, self.exact, self.tags[self.draw.seed % len(self.tags)]

        def weight(x):
            return np.cos(2 * exact.xi(x)[0] - exact.xi(x)[1])

        x, dx = domain.rule
        u = exact.u(x)
        if self.draw.is_floating:
            u -= domain.total(dx * u) / domain.total(dx)
        on, ds, normals, _ = domain.on_facets(tag)
        goals = hdg.Integral(weight), hdg.BoundaryFlux(tag)
        terms = dx * weight(x) * u, ds * (exact.flux(on) * normals).sum(axis=0)
        return [
            (goal, domain.total(t), 1e-13 * domain.total(np.abs(t)))
            for goal, t in zip(goals, terms, strict=True)
        ]


def _in_cells(msh, exact, material):
    """Return a, f, u and σ in one material, with the last two in UFL."""
    draw, x = exact.draw, ufl.SpatialCoordinate(msh)
    matrix, xi = exact.matrices[0] if draw.anisotropy > 1 else 1.0, list(x / draw.length)
    scale = draw.conductivity * exact.kappa[material]
    a, u = fem.Constant(msh, scale * matrix), exact.formula(xi, float(exact.kappa[material]))
    a = a * exact.modulation(xi) if draw.varying else a
    sigma = a * ufl.grad(u)
    if draw.data == "ufl":
        return a, -ufl.div(x[0] * sigma) / x[0] if exact.is_revolved else -ufl.div(sigma), u, sigma

    def coefficient(x):
        return np.squeeze(
            [scale * entry * exact.modulation(exact.xi(x)) for entry in np.ravel(matrix)]
        )

    def source(x):
        flux, divergence = exact.flux_in(material, exact.xi(x))
        return (
            -(divergence + flux[0] / x[0] * draw.length if exact.is_revolved else divergence)
            / draw.length**2
        )

    return coefficient if draw.varying else scale * matrix, source, u, sigma


def curved_case(seed, comm=COMM, **fixed):
    """Return the case of a seed. Keywords fix draws."""
    rng = np.random.default_rng([seed, 2])
    drawn = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()}
    drawn |= {"size": rng.uniform(0.25, 0.55), "hole": 10 ** rng.uniform(-4, 1)}
    drawn["model"] = str(rng.choice(MODELS[(drawn | fixed)["body"]]))
    draw = SimpleNamespace(**(drawn | fixed), seed=seed)
    draw.dim = 3 if draw.body == "solid" else 2
    if draw.model == "tube" and draw.hole > 0.5 and draw.profile == "peak":
        draw.profile = "wave"  # So far from its centre, the peak underflows.
    draw.order = min(draw.order, 2) if draw.dim == 3 else draw.order
    has_shapes = draw.geometry in ("shapes", "both")
    if draw.model != "core" or not has_shapes:
        draw.contrast = 1
    model, centres = _model(draw, comm)
    model["mesh"].geometry.x[:] *= draw.length
    msh, exact = model["mesh"], Exact(rng, draw)
    present = sorted(set().union(*comm.allgather(model["facet_tags"].values.tolist())))
    tags = [tag for tag in present if tag != FLAT and (tag, draw.model) != (1, "core")]
    parts = {tag: _in_cells(msh, exact, tag - 1) for tag in (1, 2)}
    data = {"dirichlet": {}, "neumann": {}, "robin": {}}
    for i, name in enumerate(["coefficient", "source"]):
        data[name] = {tag: parts[tag][i] for tag in parts} if exact.is_layered else parts[2][i]
    _, _, u, sigma = parts[2]
    for tag, condition in zip(tags, rng.choice(list(draw.boundary), len(tags)), strict=True):
        c = draw.biot * draw.conductivity / draw.length * rng.uniform(0.5, 2) * (condition == "R")
        g = ufl.dot(sigma, ufl.FacetNormal(msh)) + c * u
        if condition == "D":
            data["dirichlet"][tag] = (
                u if draw.data == "ufl" else lambda x: exact.formula(exact.xi(x), 1.0)
            )
        elif condition == "N":
            data["neumann"][tag] = g
        else:
            data["robin"][tag], exact.transfer[tag] = (c, g), lambda x, c=c: c
    draw.is_floating = not (data["dirichlet"] or data["robin"])
    kind = draw.model if draw.dim == 3 else "disc"
    shapes = shapes_of(kind, len(centres)) if has_shapes else {}
    try:
        problem = hdg.Problem(**model, **data, shapes=shapes, axisymmetric=exact.is_revolved)
    except ValueError as error:
        if draw.dim == 2 or has_shapes or "tangled cell" not in str(error):
            raise
        # Gmsh folds some coarse tetrahedra of a higher order, and shapes mend them.
        return curved_case(seed, comm, **fixed | {"geometry": "both"})
    return Case(
        problem,
        SCHEMES[draw.scheme](draw.order - draw.scheme.startswith("mixed")),
        exact,
        draw,
        tags,
    )


def flat_or_curved_case(seed, comm=COMM, **fixed):
    """Return either kind. One in 16 is flat and in 3D, where a case takes ten times as long."""
    if seed % 4 == 3:
        return curved_case(seed, comm, **fixed)
    fixed = {"dim": 3 if seed % 16 == 1 else 2} | fixed
    if fixed["dim"] == 3 and fixed.get("order") == 3:
        fixed["order"] = 2
    return manufactured.random_case(seed, comm, **fixed)
