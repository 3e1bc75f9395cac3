"""Seeded random problems with singular data, whose outputs are known.

`singular_case(seed)` draws a solution on a box that is singular at a point, or along a line or a
plane, and gives its data as callables or in UFL. Keywords fix any of the draws in `CHOICES`.
"""

from functools import reduce
from types import SimpleNamespace

import numpy as np
import ufl
from support import COMM, SCHEMES, create_mesh, distorted_box, side_tags
from true_error import graded_rule, true_error

import dolfinx_hdg_apost as hdg

CHOICES = {
    "dim": [2, 2, 2, 3],
    "singularity": ["point", "point", "corner", "corner", "logarithm", "plane", "line", "quotient"],
    "centre": ["vertex", "facet", "cell", "boundary"],
    "origin": ["centre", "corner", "far"],
    "data": ["callable", "ufl"],
    "boundary": ["D", "DN", "DR", "DNR", "NR"],
    "varying_transfer": [False, True],
    "absorption": [0, 0, 0, 1, 300],
    "scheme": list(SCHEMES),
    "order": [1, 2],
    "length": [1, 1, 1e-6, 1e3],
}

NUMPY = SimpleNamespace(sqrt=np.sqrt, ln=np.log, sin=np.sin, cos=np.cos, atan2=np.arctan2)
NUMPY.conditional, NUMPY.gt, NUMPY.sign = np.where, np.greater, np.sign


def radius(lib, z):
    return lib.sqrt(sum(entry**2 for entry in z))


def power(lib, z, gamma, count):
    """Return u = r^γ for the distance in some of the coordinates, its gradient and Δu."""
    r = radius(lib, z[:count])
    gradient = [gamma * r ** (gamma - 2) * entry for entry in z[:count]]
    return r**gamma, gradient, gamma * (gamma + count - 2) * r ** (gamma - 2)


def plane(lib, z, gamma):
    t = abs(z[0])
    slope = gamma * lib.sign(z[0]) * t ** (gamma - 1)
    return t**gamma, [slope], gamma * (gamma - 1) * t ** (gamma - 2)


def corner(lib, z, gamma, phase):
    r, theta = radius(lib, z[:2]), lib.atan2(z[1], z[0])
    size, turn = gamma * r ** (gamma - 1), (1 - gamma) * theta - phase
    return (
        r**gamma * lib.cos(gamma * theta + phase),
        [size * lib.cos(turn), size * lib.sin(turn)],
        0,
    )


def logarithm(lib, z):
    r, d = radius(lib, z), len(z)
    u = lib.conditional(lib.gt(r, 0), r**2 * lib.ln(r), 0)
    return u, [(2 * lib.ln(r) + 1) * entry for entry in z], 2 * d * lib.ln(r) + d + 2


def quotient(lib, z):
    r = radius(lib, z)
    gradient = [z[0] * entry / r + r * (i == 0) for i, entry in enumerate(z)]
    return r * z[0], gradient, (len(z) + 1) * z[0] / r


def draw_solution(rng, draw):
    """Return u, ∇u and Δu as a function of a library and of z = (x − centre)/length."""
    d, share, phase, tilt = draw.dim, rng.random(), rng.uniform(0, 6), rng.normal(size=3).tolist()
    singular = {
        "point": lambda lib, z: power(lib, z, 2.2 - d / 2 + 0.7 * share, d),
        "line": lambda lib, z: power(lib, z, 1.2 + 0.7 * share, 2),
        "plane": lambda lib, z: plane(lib, z, 1.6 + 0.35 * share),
        "corner": lambda lib, z: corner(lib, z, 0.6 + 0.35 * share, phase),
        "logarithm": logarithm,
        "quotient": quotient,
    }[draw.singularity]

    def solution(lib, z):
        u, gradient, laplacian = singular(lib, z)
        gradient = [a + b for a, b in zip([*gradient, 0, 0], tilt[:d], strict=False)]
        return u + sum(a * b for a, b in zip(z, tilt, strict=False)), gradient, laplacian

    return solution


def draw_centre(rng, draw, points, cells):
    """Return the singular point in the unit box. That of a corner lies on the side y = 0."""
    if draw.singularity == "corner" or draw.centre == "boundary":
        counts = (points[cells, 1] == 0).sum(axis=1)
        vertices = points[rng.choice(cells[counts == draw.dim])]
        vertices = vertices[vertices[:, 1] == 0]
    else:
        vertices = points[rng.choice(cells)][: draw.dim + (draw.centre == "cell")]
    vertices = vertices[: 1 if draw.centre == "vertex" else None]
    return vertices[0] + rng.dirichlet([1] * len(vertices)) @ (vertices - vertices[0])


def tanh_sinh(ends, step):
    """Return a rule on an interval around 0, whose points crowd there and at its ends."""
    t = np.arange(-4, 4, step)
    local = 1 / (1 + np.exp(np.pi * np.sinh(t)))
    weights = step * np.pi * np.cosh(t) / (2 + 2 * np.cosh(np.pi * np.sinh(t)))
    ends = np.array([end for end in ends if end])
    return np.outer(ends, local).ravel(), np.outer(np.abs(ends), weights).ravel()


def integral(function, box, side=None):
    """Return that of a function of z over a box, (d, 2), or over its side with some tag."""
    rules = [tanh_sinh(ends, 1 / 7 if len(box) == 3 and not side else 1 / 16) for ends in box]
    if side:
        rules[(side - 1) // 2] = box.ravel()[side - 1 : side], np.ones(1)
    points, weights = zip(*rules, strict=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float((function(np.ix_(*points)) * reduce(np.multiply.outer, weights)).sum())


def singular_case(seed, comm=COMM, **fixed):
    """Return a case with `draw`, `problem`, `solve`, `error` and `outputs`."""
    rng = np.random.default_rng([seed, 11])
    picks = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()}
    draw = SimpleNamespace(seed=seed, **picks | fixed)
    d, length = draw.dim, draw.length
    points, cells = distorted_box(d, int(rng.integers(2, 5)) if d == 2 else 2, seed)
    solution, centre = draw_solution(rng, draw), draw_centre(rng, draw, points, cells)
    shift = {"centre": -centre, "corner": 0 * centre, "far": rng.uniform(-50, 50, d)}[draw.origin]
    points, centre = length * (points + shift), length * (centre + shift)
    box = (np.array([points.min(axis=0), points.max(axis=0)]) - centre).T / length
    msh = create_mesh(points, cells, comm=comm)

    def scaled(x):
        return [(x[i] - float(centre[i])) / length for i in range(d)]

    def datum(formula):
        if draw.data == "ufl":
            return ufl.as_ufl(formula(ufl, scaled(ufl.SpatialCoordinate(msh))))
        return lambda x: formula(NUMPY, scaled(x)) + 0 * x[0]

    def u(lib, z):
        return solution(lib, z)[0]

    def reaction(lib, z):
        return draw.absorption * (1 + z[0] ** 2) / length**2

    def source(lib, z):
        absorbed = reaction(lib, z) * u(lib, z) if draw.absorption else 0
        return absorbed - solution(lib, z)[2] / length**2

    def transfer(lib, z):
        return (2 + draw.varying_transfer * z[0]) / length

    def flux(side):
        return lambda lib, z: (-1) ** side * solution(lib, z)[1][(side - 1) // 2] / length

    def inflow(side):
        return lambda lib, z: flux(side)(lib, z) + transfer(lib, z) * u(lib, z)

    kinds = rng.permutation(list((draw.boundary * 6)[: 2 * d]))
    held, given, cooled = (tuple(np.flatnonzero(kinds == kind) + 1) for kind in "DNR")
    problem = hdg.Problem(
        msh,
        source=datum(source),
        reaction=datum(reaction) if draw.absorption else 0,
        dirichlet={int(side): datum(u) for side in held},
        neumann={int(side): datum(flux(side)) for side in given},
        robin={int(side): (datum(transfer), datum(inflow(side))) for side in cooled},
        facet_tags=side_tags(msh),
    )
    exponent, count = rng.uniform(-0.35, 0), int(rng.integers(1, d + 1))

    def weight(lib, z):
        return radius(lib, z[:count]) ** (count * exponent)

    def outputs(_):
        """Return goals, each with its exact value and the error in that, which is negligible."""
        weighted = integral(lambda z: weight(NUMPY, z) * u(NUMPY, z), box)
        energy = integral(lambda z: sum(entry**2 for entry in solution(NUMPY, z)[1]), box)
        found = [
            (hdg.Integral(datum(weight)), weighted * length**d),
            (hdg.Energy(), energy * length ** (d - 2)),
            (
                hdg.Mean(facets=3),
                integral(lambda z: u(NUMPY, z), box, 3) / np.ptp(box[0]) ** (d - 1),
            ),
        ]
        if held:
            flows = (integral(lambda z, s=s: flux(s)(NUMPY, z), box, s) for s in held)
            found.append((hdg.BoundaryFlux(tuple(map(int, held))), sum(flows) * length ** (d - 1)))
        return [(goal, value, 0.0) for goal, value in found]

    def error(found):
        """Return the true error if a rule that is graded towards the vertices gives it."""
        if d == 3 or draw.centre != "vertex" or draw.singularity == "plane" or cooled:
            return None
        exact = SimpleNamespace(
            u=lambda x: u(NUMPY, scaled(x)),
            gradient=lambda x: np.array(solution(NUMPY, scaled(x))[1]) / length,
            reaction=lambda x: reaction(NUMPY, scaled(x)),
        )
        return true_error(found, exact, graded_rule(3))

    scheme = SCHEMES[draw.scheme](draw.order - draw.scheme.startswith("mixed"))
    return SimpleNamespace(
        draw=draw,
        problem=problem,
        scheme=scheme,
        solve=lambda: hdg.solve(problem, scheme),
        error=error,
        outputs=outputs,
    )
