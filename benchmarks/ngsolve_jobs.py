"""An engineer's jobs by Lagrange elements in NGSolve, which is told the values to reach.

    python benchmarks/ngsolve_jobs.py JOB.json [MESH.npz]

prints the least seconds and the best degree as JSON. Without a mesh, the job names its body.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import ngsolve as ng
import numpy as np
from netgen import occ
from ngsolve_mesh import create_mesh

Job = dict[str, Any]


def solved(space: ng.FESpace, form: Any, load: Any, u: ng.GridFunction) -> ng.BaseMatrix:
    """Add to u what solves the problem, by CG with BDDC, and return the matrix."""
    bilinear = ng.BilinearForm(form, symmetric=True)
    bddc = ng.Preconditioner(bilinear, "bddc")
    matrix = bilinear.Assemble().mat
    rest = ng.LinearForm(load).Assemble().vec if load else ng.GridFunction(space).vec
    rest.data -= matrix * u.vec
    u.vec.data += ng.krylovspace.CGSolver(matrix, bddc.mat, tol=1e-8, maxiter=999) * rest
    return matrix


def shell() -> ng.Mesh:
    """Return the gap between two spheres."""
    inner, outer = (occ.Sphere((0, 0, 0), radius) for radius in (1, 2))
    inner.faces.name, outer.faces.name = "hot", "cold"
    return ng.Mesh(occ.OCCGeometry(outer - inner).GenerateMesh(maxh=0.7))


def block() -> ng.Mesh:
    """Return a filleted block with two holes, with Netgen's default sizes."""
    box = occ.Box((0, 0, 0), (4, 3, 1.2))
    body = box.MakeFillet(box.edges, 0.3)
    body.faces.name = "cold"
    for x in (1.1, 2.9):
        (hole := occ.Cylinder((x, 1.5, -1), occ.Z, 0.4, 3)).faces.name = "hot"
        body -= hole
    return ng.Mesh(occ.OCCGeometry(body).GenerateMesh())


def curved(job: Job, degree: int) -> float:
    """Return the seconds for one solve on curved cells of a degree, if that is close enough."""
    msh, start = {"shell": shell, "block": block}[job["body"]](), time.perf_counter()
    msh.Curve(degree)
    space = ng.H1(msh, order=degree, dirichlet="hot" if job["film"] else "hot|cold")
    (trial, test), u = space.TnT(), ng.GridFunction(space)
    u.Set(1, definedon=msh.Boundaries("hot"))
    form = ng.grad(trial) * ng.grad(test) * ng.dx + (job["film"] or 0) * trial * test * ng.ds(
        "cold"
    )
    flux = (solved(space, form, None, u) * u.vec).Evaluate().InnerProduct(u.vec)
    return time.perf_counter() - start if abs(flux - job["value"]) <= job["tol"] else np.inf


def adaptive(job: Job, arrays: dict[str, np.ndarray], degree: int, patience: float) -> float:
    """Return the seconds until all values are close enough. The flux's jumps mark the cells."""
    msh, start = create_mesh(**arrays), time.perf_counter()
    a, f = (msh.MaterialCF(job[name], default=0) for name in "af")
    c, g = (msh.BoundaryCF(job[name], default=0) for name in "cg")
    while time.perf_counter() - start < patience:
        space = ng.H1(msh, order=degree, dirichlet="" if job["c"] else ".*")
        (trial, test), u = space.TnT(), ng.GridFunction(space)
        form = a * ng.grad(trial) * ng.grad(test) * ng.dx + c * trial * test * ng.ds
        solved(space, form, f * test * ng.dx + g * test * ng.ds, u)
        misses = [u(msh(*job["point"])) - job["value"]]
        for name, value in job.get("flows", {}).items():
            misses.append(ng.Integrate((g - c * u) * ng.ds(name), msh) - value)
        if np.abs(misses).max() <= job["tol"]:
            return time.perf_counter() - start
        smooth = ng.GridFunction(ng.HDiv(msh, order=max(degree - 1, 1)))
        smooth.Set(a * ng.grad(u))
        distance = a * ng.grad(u) - smooth
        squares = ng.Integrate(distance**2 / a, msh, order=2 * degree, element_wise=True).NumPy()
        rising = np.sort(squares)
        least = rising[np.argmax(np.cumsum(rising) > rising.sum() / 2)]
        msh.SetRefinementFlags((squares >= least).tolist())
        msh.Refine()
    return np.inf


if __name__ == "__main__":
    job, best = json.loads(Path(sys.argv[1]).read_text()), (60.0, 0)
    arrays = dict(np.load(sys.argv[2])) if sys.argv[2:] else {}
    ng.SetNumThreads(1)
    for degree in (3, 4, 2, 5, 6) * 2:
        best = min(
            best,
            (adaptive(job, arrays, degree, best[0]) if arrays else curved(job, degree), degree),
        )
    print(json.dumps(best))
