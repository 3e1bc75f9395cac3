"""Random problems whose keys are markers, with outputs that follow from the regions' geometry."""

from fractions import Fraction
from math import pi, prod
from types import SimpleNamespace

import numpy as np
from dolfinx import mesh
from support import COMM, distorted_mesh

import dolfinx_hdg_apost as hdg


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


def random_box(rng, axes, n, follows):
    """Return a marker, its measure along some axes, and its centre."""
    if follows:
        ends = [[Fraction(int(i), n) for i in sorted(rng.choice(n + 1, 2, False))] for _ in axes]
    else:
        # The ends keep clear of the mesh's lines, at which they would count as on them.
        steps = [sorted(rng.choice(8 * n, 2, False) + rng.uniform(0.1, 0.9, 2)) for _ in axes]
        ends = [[Fraction(step / (8 * n)) for step in pair] for pair in steps]
    margin = rng.choice([0, 1e-14, 1e-9, -1e-9]) * follows
    # A box that left nothing but its margin to REST would be refused.
    margin = abs(margin) if ends == [[0, 1]] * len(axes) else margin
    below = (np.less, np.less_equal)[rng.integers(2)]
    limits = [
        (axis, float(a) - margin, float(b) + margin)
        for axis, (a, b) in zip(axes, ends, strict=True)
    ]

    def box(x):
        return np.all([below(a, x[axis]) & below(x[axis], b) for axis, a, b in limits], axis=0)

    return box, prod(b - a for a, b in ends), [(a + b) / 2 for a, b in ends]


def random_ball(rng, axes):
    """Return the same for an interval, a disc or a ball."""
    radius = 10 ** rng.uniform(-2, -0.6)
    centre = rng.uniform(0.26, 0.74, len(axes))

    def ball(x):
        return sum((x[axis] - c) ** 2 for axis, c in zip(axes, centre, strict=True)) < radius**2

    return ball, [2, pi, 4 * pi / 3][len(axes) - 1] * radius ** len(axes), centre


def marked_case(seed, comm=COMM, order=2):
    """Return a case on the unit square or cube, with one goal."""
    rng = np.random.default_rng([seed, 11])
    dim = 2 + (rng.random() < 0.2)
    n, shape = int(rng.integers(2, 14 if dim == 2 else 5)), rng.choice(["on lines", "box", "ball"])
    place = rng.choice(["source", "neumann", "mean", "skin", "weight", "coefficient"])
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    is_distorted = shape != "on lines" and rng.random() < 0.5
    msh = distorted_mesh(dim, n, seed, comm=comm) if is_distorted else create(comm, *[n] * dim)
    axes = [axis for axis in range(dim) if axis != 1 or place not in ("neumann", "skin")]
    axes = [0] if place == "coefficient" else axes
    inside, measure, centre = (
        random_ball(rng, axes) if shape == "ball" else random_box(rng, axes, n, shape == "on lines")
    )

    def patch(x):
        return at(1, 1)(x) & inside(x)

    left, right = at(0, 0), at(0, 1)
    data = {"dirichlet": {left: 0, right: 1}}
    if place in ("source", "neumann"):
        data = {place: {inside if place == "source" else patch: 3}, "dirichlet": {left: 0}}
        goal, value = hdg.BoundaryFlux(left), -3 * measure
    elif place == "weight":
        goal, value = hdg.Integral({inside: 3, hdg.REST: 1}), (4 * measure * centre[0] + 1) / 2
    elif place == "coefficient":
        data["coefficient"] = {inside: 2, hdg.REST: 1}
        goal, value = hdg.Energy(), 2 / (2 - measure)
    else:
        goal, value = (
            hdg.Mean(cells=inside) if place == "mean" else hdg.Mean(facets=patch),
            centre[0],
        )
    problem = hdg.Problem(msh, **data)
    return SimpleNamespace(
        draw=SimpleNamespace(seed=seed, dim=int(dim), datum=str(place), marker=str(shape)),
        problem=problem,
        solve=lambda: hdg.solve(problem, hdg.Primal(order)),
        error=lambda _: None,
        outputs=lambda _: [(goal, value, 0)],
    )
