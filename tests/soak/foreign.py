"""Functions of any kind on the random problems, with their true errors."""

from types import SimpleNamespace
from unittest import mock

import basix.ufl
import numpy as np
from curved import flat_or_curved_case
from dolfinx import fem
from mapped import TrueDomain
from reactions import with_reaction
from support import COMM

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.solver._linear import _trace_system

VARIANTS = basix.LagrangeVariant
ELEMENTS = {
    "P1": ("P", 1),
    "P2": ("P", 2),
    "P3": ("P", 3),
    "P3 equispaced": ("P", 3, VARIANTS.equispaced),
    "P2 Bernstein": ("P", 2, VARIANTS.bernstein),
    "DG0": ("DG", 0),
    "DG1": ("DG", 1),
    "DG2 Legendre": ("DG", 2, VARIANTS.legendre),
    "CR": ("CR", 1),
}
CHOICES = {
    "element": list(ELEMENTS),
    "function": ["interpolant", "solution", "solution", "rough", "offset", "noise", "zero"],
    "has_reaction": [False, False, True],
}


def create_function(msh, family, *rest):
    return fem.Function(fem.functionspace(msh, basix.ufl.element(family, msh.basix_cell(), *rest)))


def _filled(case, rng):
    """Return the Function that the case has drawn."""
    u, kind = create_function(case.problem.mesh, *ELEMENTS[case.draw.element]), case.draw.function
    if kind == "solution":
        u.interpolate(case.solve().u)
    elif kind != "zero":
        u.interpolate(case.exact.u)
    size = max(u.function_space.mesh.comm.allgather(np.abs(u.x.array).max(initial=0)))
    amplitude, noise = 10 ** rng.uniform(-6, -1) * size, rng.normal(size=len(u.x.array))
    u.x.array[:] += {"rough": amplitude * noise, "noise": size * noise, "offset": size}.get(kind, 0)
    u.x.scatter_forward()
    return u


def foreign_case(seed, comm=COMM, **fixed):
    """Return a flat case or a curved one, whose solution is a Function for `certify`."""
    rng = np.random.default_rng([seed, 5])
    drawn = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()}
    drawn |= {name: fixed.pop(name) for name in CHOICES if name in fixed}
    case = flat_or_curved_case(seed, comm, **fixed)
    vars(case.draw).update(drawn)
    case = with_reaction(case, rng) if case.draw.has_reaction else case
    domain = TrueDomain(case.problem, getattr(case.exact, "is_revolved", False))
    is_kinked = not hasattr(case.draw, "body") and case.draw.profile == "kink"

    def estimate(u, sharp=False):
        # Two cases in five take the way of large problems.
        with mock.patch.object(_trace_system, "_GUESS_LIMIT", 0 if seed % 5 < 2 else np.inf):
            return hdg.certify(case.problem, u, sharp=sharp)

    return SimpleNamespace(
        draw=case.draw,
        solve=lambda: _filled(case, rng),
        estimate=estimate,
        error=lambda u: domain.error(u, case.exact, case.exact.kink if is_kinked else None),
        outputs=lambda u: (),
    )
