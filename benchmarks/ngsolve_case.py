"""One benchmark case in NGSolve: the same scheme and bound, for a = f = 1 and u = 0.

    python benchmarks/ngsolve_case.py DIM N SCHEME DEGREE SOLVER THREADS REPEATS

prints a line of JSON. SOLVER is `cholesky` or `bddc`, or a cycle like ours whose P1 level has
`p1_cholesky` or `p1_amg`. Above degree 1 NGSolve averages the coefficients of a hierarchical basis,
not nodal values, so its bound differs a little.
"""

import json
import sys
import time
from typing import Any

import ngsolve as ng
import numpy as np
from harness import peak_memory
from ngsolve_mesh import box, create_mesh

AROUND = ng.dx(element_boundary=True)


def by_cell(msh: ng.Mesh, values: np.ndarray) -> ng.GridFunction:
    """Return the piecewise constant with these values."""
    result = ng.GridFunction(ng.L2(msh, order=0))
    result.vec.FV().NumPy()[:] = values
    return result


def create_alpha(msh: ng.Mesh, scheme: str, k: int) -> Any:
    """Return the default stabilization of a scheme."""
    if scheme == "mixed_uniform":
        return 1.0
    constants = ng.FacetFESpace(msh, order=0)
    size = ng.GridFunction(constants)
    values = size.vec.FV().NumPy()
    values[:] = ng.LinearForm(constants.TestFunction() * AROUND).Assemble().vec.FV().NumPy()
    values[~np.array(constants.GetDofs(msh.Boundaries(".*")), bool)] /= 2
    if scheme == "mixed_single":
        values *= np.linspace(1, 1 + 1e-9, len(values))
        widest = values[[cell.dofs for cell in constants.Elements(ng.VOL)]].max(axis=1)
        return ng.IfPos(size - by_cell(msh, (1 - 1e-15) * widest), 1, 0)
    sums = ng.Integrate(size * AROUND, msh, element_wise=True).NumPy()
    volumes = ng.Integrate(ng.CF(1), msh, element_wise=True).NumPy()
    return 2 * k * (k + msh.dim - 1) / msh.dim * by_cell(msh, sums / volumes) / size


def fill_cells(form: ng.BilinearForm, load: ng.LinearForm, field: ng.GridFunction) -> None:
    """Recover the condensed unknowns from those that the cells share."""
    field.vec.data += form.harmonic_extension * field.vec
    field.vec.data += form.inner_solve * load.vec


class Cycle(ng.BaseMatrix):
    """A sweep over the facets' blocks on either side of a correction among P1 functions."""

    def __init__(self, form: ng.BilinearForm, skeleton: ng.FESpace, has_amg: bool) -> None:
        """Build both for a condensed form, whose second space is the `skeleton`."""
        super().__init__()
        hats, space, self.form = ng.H1(skeleton.mesh, dirichlet=".*"), form.space, form
        stiffness = ng.grad(hats.TrialFunction()) * ng.grad(hats.TestFunction()) * ng.dx
        self.laplacian = ng.BilinearForm(stiffness, symmetric=True)
        self.amg = ng.Preconditioner(self.laplacian, "h1amg") if has_amg else None
        matrix = self.laplacian.Assemble().mat
        inverse = self.amg.mat if has_amg else matrix.Inverse(hats.FreeDofs(), "sparsecholesky")
        free = ng.Projector(space.FreeDofs(True), True)
        up = free @ space.embeddings[1] @ ng.ConvertOperator(hats, skeleton, geom_free=True)
        self.correction, self.rest = up @ inverse @ up.T, form.mat.CreateColVector()
        facets = space.CreateSmoothingBlocks(blocktype="facet", condense=True)
        self.sweeps = form.mat.CreateBlockSmoother(facets)

    def Shape(self) -> tuple[int, int]:
        """Return that of the matrix."""
        return self.form.mat.shape

    def CreateVector(self, is_column: bool) -> ng.BaseVector:
        """Return a vector of all unknowns."""
        return self.rest.CreateVector()

    def Mult(self, load: ng.BaseVector, result: ng.BaseVector) -> None:
        """Apply the cycle."""
        result[:] = 0
        self.sweeps.Smooth(result, load)
        self.rest.data = load - self.form.mat * result
        result.data += self.correction * self.rest
        self.sweeps.SmoothBack(result, load)


def solve(msh: ng.Mesh, scheme: str, k: int, solver: str) -> tuple[Any, Any, Any]:
    """Return u_h, the discrete flux and σ̂·n."""
    n, alpha, mixed = ng.specialcf.normal(msh.dim), create_alpha(msh, scheme, k), "mixed" in scheme
    skeleton = ng.FacetFESpace(msh, order=k, dirichlet=".*", highest_order_dc="reduced" in scheme)
    space = ng.FESpace([ng.L2(msh, order=k), skeleton, *[ng.VectorL2(msh, order=k)] * mixed])
    (u, u_hat, *sigma), (v, v_hat, *tau) = space.TnT()
    if mixed:
        (sigma,), (tau,) = sigma, tau
        inside = sigma * ng.grad(v) + ng.grad(u) * tau - sigma * tau
    else:
        sigma, tau = ng.grad(u), ng.grad(v)
        inside = sigma * tau
    around = (alpha * (u - u_hat) - sigma * n) * (v - v_hat) - tau * n * (u - u_hat)
    form = ng.BilinearForm(inside * ng.dx + around * AROUND, condense=True, symmetric=True)
    if solver == "bddc":
        preconditioner = ng.Preconditioner(form, "bddc", inverse="sparsecholesky")
        form.Assemble()
        inverse = ng.CGSolver(
            form.mat, preconditioner.mat, tol=1e-10, maxiter=2000, printrates=False
        )
    elif solver.startswith("p1"):
        cycle = Cycle(form.Assemble(), skeleton, solver == "p1_amg")
        inverse = ng.krylovspace.CGSolver(form.mat, cycle, tol=1e-10, maxiter=2000)
    else:
        inverse = form.Assemble().mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    load, field = ng.LinearForm(v * ng.dx).Assemble(), ng.GridFunction(space)
    field.vec.data = inverse * (load.vec + form.harmonic_extension_trans * load.vec).Evaluate()
    fill_cells(form, load, field)
    u, u_hat, *sigma = field.components
    flux = sigma[0] if mixed else ng.grad(u)
    return u, flux, flux * n - alpha * (u - u_hat)


def equilibrated(msh: ng.Mesh, p: int, flux: Any, normal_flux: Any) -> Any:
    """Return σ*."""
    n = ng.specialcf.normal(msh.dim)
    space = ng.HDiv(msh, order=p) * ng.L2(msh, order=p - 1, lowest_order_wb=True)
    (sigma, multiplier), (tau, v) = space.TnT()
    shared, field = space.FreeDofs(True), ng.GridFunction(space)
    shared[space.Range(1).start :] = False
    on_facets = ng.BilinearForm((sigma * n) * (tau * n) * AROUND, diagonal=True).Assemble()
    moments = ng.LinearForm(normal_flux * (tau * n) * AROUND).Assemble()
    field.vec.data = on_facets.mat.Inverse(shared) * moments.vec
    saddle = sigma * tau + multiplier * ng.div(tau) + ng.div(sigma) * v
    form = ng.BilinearForm(saddle * ng.dx, condense=True, symmetric=True).Assemble()
    fill_cells(form, ng.LinearForm((flux * tau - v) * ng.dx).Assemble(), field)
    return field.components[0]


def averaged(msh: ng.Mesh, k: int, p: int, u: Any, flux: Any) -> Any:
    """Return u*."""
    if p > k:
        local = ng.L2(msh, order=p, lowest_order_wb=True)
        trial, test = local.TnT()
        form = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, condense=True).Assemble()
        shape, level = ng.GridFunction(local), by_cell(msh, np.zeros(1))
        fill_cells(form, ng.LinearForm(flux * ng.grad(test) * ng.dx).Assemble(), shape)
        level.Set(u, bonus_intorder=k)
        u = shape + level
    result = ng.GridFunction(ng.H1(msh, order=p, dirichlet=".*"))
    result.Set(u)
    ng.Projector(result.space.FreeDofs(), True).Project(result.vec)
    return result


def measure(msh: ng.Mesh, scheme: str, k: int, solver: str) -> dict[str, float]:
    """Return the bound, and the seconds that it took. A constant f has no oscillation."""
    start, p = time.perf_counter(), k + ("mixed" in scheme)
    u, flux, normal_flux = solve(msh, scheme, k, solver)
    gaps = (
        equilibrated(msh, p, flux, normal_flux) - flux,
        ng.grad(averaged(msh, k, p, u, flux)) - flux,
    )
    squares = sum(
        ng.Integrate(gap * gap, msh, order=2 * p, element_wise=True).NumPy() for gap in gaps
    )
    return {"total": time.perf_counter() - start, "bound": float(np.sum(squares)) ** 0.5}


def main() -> None:
    """Print the fastest of several runs, with the peak memory of the first."""
    dim, n, scheme, degree, solver, threads, repeats = sys.argv[1:]
    ng.SetNumThreads(int(threads))
    ng.SetHeapSize(100_000_000)
    measure(create_mesh(*box(int(dim), 4)), scheme, int(degree), solver)
    runs, peaks = [], [peak_memory()]
    for _ in range(int(repeats)):
        msh = create_mesh(*box(int(dim), int(n)))
        with ng.TaskManager():
            runs.append(measure(msh, scheme, int(degree), solver))
        peaks.append(peak_memory())
    print(
        json.dumps(min(runs, key=lambda run: run["total"]) | {"base": peaks[0], "peak": peaks[1]})
    )


if __name__ == "__main__":
    main()
