"""Print the effectivities as r h² runs from 1e-6 to 1e6, and the intervals for a fin.

python benchmarks/reaction_sizes.py
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import ufl
from dolfinx import fem
from dolfinx_case import create_box
from harness import print_table

import dolfinx_hdg_apost as hdg


def effectivities() -> Iterator[dict[str, object]]:
    """Yield their ranges over 13 sizes of r, for a smooth solution."""
    for (dim, n, degrees), name in product(
        [(2, 8, (1, 2, 3)), (3, 4, (1, 2))], hdg.gallery.SCHEMES
    ):
        msh, ratios = create_box(dim, n), []
        x, r = ufl.SpatialCoordinate(msh), fem.Constant(msh, 1.0)
        exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) * ufl.exp(x[dim - 1])
        source = r * exact - ufl.div(ufl.grad(exact))
        problem = hdg.Problem(msh, source=source, reaction=r, dirichlet=exact)
        for degree, strength in product(degrees, np.logspace(-6, 6, 13)):
            r.value = strength * n * n
            solution = hdg.solve(problem, hdg.gallery.SCHEMES[name](degree))
            density = (ufl.grad(exact) - solution.flux) ** 2 + r * (exact - solution.u) ** 2
            error = msh.comm.allreduce(fem.assemble_scalar(fem.form(density * ufl.dx(degree=14))))
            default, sharp = hdg.estimate(solution), hdg.estimate(solution, sharp=True)
            ratios.append(np.divide([default.bound, sharp.bound, sharp.lower_bound], error**0.5))
        columns = zip(("Default", "Sharp", "Lower"), np.transpose(ratios), strict=True)
        ranges = {heading: f"{r.min():.2f}–{r.max():.2f}" for heading, r in columns}
        yield {"Case": f"{dim}D, `{name}` 1 to {degrees[-1]}"} | ranges


def base(x: np.ndarray) -> np.ndarray:
    """Mark the fin's base."""
    return np.isclose(x[0], 0)


def fins() -> Iterator[dict[str, object]]:
    """Yield the flux to a relative 1e-5, from a 4×4 mesh."""
    for r in (0.01, 1, 100, 1e4, 1e5):
        problem = hdg.Problem(create_box(2, 4), reaction=r, dirichlet={base: 1.0})
        result = hdg.adapt(problem, goal=hdg.BoundaryFlux(base), rtol=1e-5, progress=False)
        exact, found = r**0.5 * np.tanh(r**0.5), result.enclosure
        yield {
            "r": f"{r:g}",
            "Relative half-width": f"{found.half_width / exact:.1e}",
            "Holds √r tanh √r": "Yes" if found.proven and exact in found else "**No**",
            "Steps": len(result.history),
            "Unknowns": f"{result.history[-1].dofs:,}",
        }


if __name__ == "__main__":
    print_table("Bound over error", effectivities())
    print_table("The flux into a fin", fins())
