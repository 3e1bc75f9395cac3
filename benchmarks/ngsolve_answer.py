"""∫u for f = 1 and u = 0 by adaptive Lagrange elements in NGSolve, which is told when to stop.

    python benchmarks/ngsolve_answer.py MESH.npz DEGREE VALUE TOLERANCE REPEATS

prints the least seconds as JSON. Cells are marked by how far ∇u_h is from a field in H(div).
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from ngsolve_mesh import create_mesh


def solve(msh: ng.Mesh, degree: int) -> tuple[ng.GridFunction, float]:
    """Return u_h and its integral."""
    result = ng.GridFunction(space := ng.H1(msh, order=degree, dirichlet=".*"))
    stiffness = ng.grad(space.TrialFunction()) * ng.grad(space.TestFunction()) * ng.dx
    matrix = ng.BilinearForm(stiffness, symmetric=True).Assemble().mat
    ones = ng.LinearForm(space.TestFunction() * ng.dx).Assemble().vec
    result.vec.data = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky") * ones
    return result, ones.InnerProduct(result.vec)


def refine(msh: ng.Mesh, u: ng.GridFunction, degree: int) -> None:
    """Refine the cells that hold half of the squared indicators."""
    smooth = ng.GridFunction(ng.HDiv(msh, order=max(degree - 1, 1)))
    smooth.Set(ng.grad(u))
    distance = ng.grad(u) - smooth
    squares = ng.Integrate(distance * distance, msh, order=2 * degree, element_wise=True).NumPy()
    rising = np.sort(squares)
    least = rising[np.argmax(np.cumsum(rising) > rising.sum() / 2)]
    msh.SetRefinementFlags((squares >= least).tolist())
    msh.Refine()


def seconds(msh: ng.Mesh, degree: int, value: float, tolerance: float) -> float:
    """Return the time from the first mesh to the answer."""
    start = time.perf_counter()
    while abs((found := solve(msh, degree))[1] - value) > tolerance:
        refine(msh, found[0], degree)
    return time.perf_counter() - start


if __name__ == "__main__":
    path, degree, value, tolerance, repeats = sys.argv[1:]
    ng.SetNumThreads(1)
    meshes = (create_mesh(**np.load(path)) for _ in range(int(repeats)))
    print(json.dumps(min(seconds(m, int(degree), float(value), float(tolerance)) for m in meshes)))
