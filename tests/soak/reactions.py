"""The random problems with a reaction, and with the source that keeps their solution."""

from types import SimpleNamespace

import numpy as np
import questions
import ufl
from curved import flat_or_curved_case
from dolfinx import fem
from jets import exp, ramp, sin
from support import COMM, untraceable

from dolfinx_hdg_apost.problem import statement_of

CHOICES = {
    "reaction": [
        "constant",
        "constant",
        "smooth",
        "ramp",
        "plane",
        "material",
        "function",
        "opaque",
    ],
    "strength": [1e-5, 1, 1e2, 1e3, 1e4, 1e8],
}
"""`strength` is r in units of a/length². With "ramp", "plane" and "material" it is 0 in parts."""


def _shape(kind, exact, xi):
    """Return r over its level, for arrays or UFL expressions ξ."""
    if kind == "plane":
        beyond = xi[0] > exact.split[0]
        return 1.0 * beyond if isinstance(beyond, np.ndarray) else ufl.conditional(beyond, 1, 0)
    if kind == "ramp":
        return ramp(xi[0] - 0.7 * xi[1] - 0.1)
    if kind in ("smooth", "opaque"):
        return exp(sin(2.0 * xi[0] - 3.0 * xi[1]))
    return 0.1 + xi[0] + xi[1] if kind == "function" else 0.0 * xi[0] + 1.0


def with_reaction(case, rng, **fixed):
    """Give a case from `random_case` or `curved_case` a reaction, and return it."""
    problem, exact, draw = case.problem, case.exact, case.draw
    drawn = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()} | fixed
    is_flat, kind = not hasattr(draw, "body"), drawn["reaction"]
    if not is_flat and kind in ("plane", "material", "function"):
        kind = drawn["reaction"] = "constant"
    vars(draw).update(drawn)
    level, msh = draw.strength * draw.conductivity / draw.length**2, problem.mesh
    present = sorted(set().union(*msh.comm.allgather(problem.cell_tags.values.tolist())))
    shares = dict(zip(present, [1, 0, 1e-3, 30], strict=False))

    def r(x, tag=None):
        share = 1
        if kind == "material":
            share = (
                shares[tag] if tag is not None else np.vectorize(shares.get, "d")(exact.material(x))
            )
        return level * share * _shape(kind, exact, exact.xi(x))

    xi, old = (
        list(ufl.SpatialCoordinate(msh) / draw.length),
        statement_of(problem).arguments["source"],
    )

    def source(tag):
        f = old[tag] if isinstance(old, dict) else old
        kappa = float(exact.kappa[tag if is_flat else tag - 1 if exact.is_layered else 1])
        if draw.data == "callable":
            return lambda x: f(x) + r(x, tag) * exact.formula(exact.xi(x), kappa)
        share = level * (shares[tag] if kind == "material" else 1)
        return f + share * _shape(kind, exact, xi) * exact.formula(xi, kappa)

    if kind == "function":
        (given := fem.Function(fem.functionspace(msh, ("Lagrange", 1)))).interpolate(r)
    elif kind == "material":
        given = {tag: level * share for tag, share in shares.items() if share}
    elif kind == "opaque":
        given = untraceable(r)
    elif kind == "constant":
        given = fem.Constant(msh, float(level))
    else:
        given = r if draw.data == "callable" else level * _shape(kind, exact, xi)
    case.problem = problem.replace(reaction=given, source={tag: source(tag) for tag in present})
    exact.reaction, draw.is_floating = r, False
    return case


def reaction_case(seed, comm=COMM, **fixed):
    """Return a flat case or a curved one. One in three asks for points, means and energies."""
    own = {name: fixed.pop(name) for name in CHOICES if name in fixed}
    case = flat_or_curved_case(seed, comm, **fixed)
    case = with_reaction(case, np.random.default_rng([seed, 4]), **own)
    outputs = case.outputs if seed % 3 != 1 else lambda solution: questions.outputs(case, solution)
    return SimpleNamespace(
        problem=case.problem, draw=case.draw, solve=case.solve, error=case.error, outputs=outputs
    )
