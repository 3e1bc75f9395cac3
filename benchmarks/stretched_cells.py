"""Print the effectivities on thin plates and with strong anisotropy.

    python benchmarks/stretched_cells.py

Each row covers the four schemes at degrees 1 and 2.
"""

from collections.abc import Iterator
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from harness import print_table
from ufl.core.expr import Expr

import dolfinx_hdg_apost as hdg

THIN = 1 / 5000


def slab(dim: int, n: int, thickness: float, layers: int) -> mesh.Mesh:
    """Return the unit square or cube, with another extent and count along its last axis."""
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    corners = [[0] * dim, [1] * (dim - 1) + [thickness]]
    return create(MPI.COMM_WORLD, corners, [n] * (dim - 1) + [layers])


def ranges(
    msh: mesh.Mesh, a: np.ndarray, u: Expr, c: Expr | None = None, **boundary: object
) -> dict:
    """Return those of each bound over the error, for the problem whose solution is u.

    With c, the whole boundary is a Robin one.
    """
    flux, ratios = ufl.as_matrix(a.tolist()) * ufl.grad(u), []
    if c is not None:
        load = ufl.dot(flux, ufl.FacetNormal(msh)) + c * u
        boundary = {"robin": {lambda x: np.full(x.shape[1], True): (c, load)}}
    whiten = ufl.as_matrix(np.linalg.inv(np.linalg.cholesky(a)).tolist())
    problem = hdg.Problem(msh, source=-ufl.div(flux), coefficient=a.tolist(), **boundary)
    for scheme, degree in product(hdg.gallery.SCHEMES.values(), (1, 2)):
        solution = hdg.solve(problem, scheme(degree))
        square = (whiten * (flux - solution.flux)) ** 2 * ufl.dx(degree=12)
        if c is not None:
            square += c * (u - solution.trace) ** 2 * ufl.ds(msh, degree=12)
        form = fem.form(square, entity_maps=[solution.entity_map])
        error = msh.comm.allreduce(fem.assemble_scalar(form)) ** 0.5
        default, sharp = hdg.estimate(solution), hdg.estimate(solution, sharp=True)
        ratios.append(np.divide([default.bound, sharp.bound, sharp.lower_bound], error))
    (_, *least), (default, *most) = np.min(ratios, axis=0), np.max(ratios, axis=0)
    sharp, lower = (f"{low:.2f}–{high:.2f}" for low, high in zip(least, most, strict=True))
    return {"Default, at most": f"{default:,.1f}", "Sharp": sharp, "Lower": lower}


def faces(x: np.ndarray, dim: int) -> np.ndarray:
    """Mark a plate's two faces."""
    return np.minimum(x[dim - 1], THIN - x[dim - 1]) < 1e-12


def rows(dim: int) -> Iterator[dict[str, object]]:
    """Yield those of one dimension."""
    *along, across = ufl.SpatialCoordinate(msh := slab(dim, 8 if dim == 2 else 4, THIN, 2))
    u = np.prod([ufl.sin(np.pi * x) for x in along])
    plates = {
        "held at 0": (u * ufl.sin(np.pi * across / THIN), {}),
        "insulated": (u, {"neumann": {lambda x: faces(x, dim): 0.0}, "dirichlet": 0}),
        "held at a smooth g": (g := ufl.exp(sum(along) + across), {"dirichlet": g}),
        "cooled with c = 1": (u, {"c": fem.Constant(msh, 1.0)}),
        "cooled with c = 1e4 (1 + x)": (u, {"c": 1e4 * (1 + along[0])}),
    }
    for name, (exact, boundary) in plates.items():
        yield {"Case": f"{dim}D plate, {name}"} | ranges(msh, np.eye(dim), exact, **boundary)
    msh = slab(dim, n := 16 if dim == 2 else 3, 1, n)
    u = np.prod([ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(msh)])
    for power, angle in product((5, -5), (0, 0.5)):
        axis = np.array([np.cos(angle), *[0] * (dim - 2), np.sin(angle)])
        a = np.eye(dim) + (10.0**power - 1) * np.outer(axis, axis)
        name = f"{dim}D, a = 1e{power} along {'a slanted line' if angle else 'an axis'}"
        yield {"Case": name} | ranges(msh, a, u)
    yield {"Case": f"{name}, cooled with c = 1"} | ranges(msh, a, u, fem.Constant(msh, 1.0))


if __name__ == "__main__":
    print_table("Bound over error", (row for dim in (2, 3) for row in rows(dim)))
