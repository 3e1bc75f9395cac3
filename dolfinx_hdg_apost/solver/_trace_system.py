"""The global system for the traces, in PETSc."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np

from .._numerics import parallel, petsc
from .._numerics.parallel import Array
from ._condensation import Condensed
from ._discretization import Discretization
from ._multigrid import attach_coarse_space, create_prolongation, multigrid_options

# Up to this many unknowns, by dimension, a factorization is about as fast as multigrid.
_DIRECT_LIMIT = {2: 20_000, 3: 5_000}
# The default solver turns to a factorization after this many iterations.
_PATIENCE = 300
_CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_atol": 0, "ksp_rtol": 1e-10}
_REASONS = {
    value: name
    for name, value in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED")
}


class ConvergenceError(RuntimeError):
    """The linear solver did not converge."""


def _direct_options(ranks: int) -> dict[str, object] | None:
    """Return the options for the best factorization at hand, if there is one."""
    for package, kind in (("mumps", "cholesky"), ("superlu_dist", "lu"), ("petsc", "lu")):
        if ranks == 1 if package == "petsc" else PETSc.Sys.hasExternalPackage(package):
            return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
    return None


def _nonzeros(data: Discretization, m: int) -> tuple[Array, Array]:
    """Return how many owned and how many other columns each owned row has. Collective."""
    cells, facet_map = data.cells, data.cells.facet_map
    owners = np.append(np.full(facet_map.size_local, cells.comm.rank), facet_map.owners)
    owner, free = owners[cells.facets], ~data.fixed
    near = ((owner[:, :, None] == owner[:, None]) & free[:, None]).sum(axis=2)
    counts = np.stack([near - 1, free.sum(axis=1, keepdims=True) - near], axis=2) * free[..., None]
    sums = parallel.assemble(facet_map, cells.facets, counts)[: facet_map.size_local] + np.array(
        [1, 0]
    )
    near, far = np.repeat(m * sums, m, axis=0).T.astype(PETSc.IntType, order="C")
    return near, far


def _assemble(stack: ExitStack, data: Discretization, condensed: Condensed) -> PETSc.Mat:
    cells, m = data.cells, condensed.robin.shape[1]
    size = m * cells.facet_map.size_local
    matrix = petsc.create_matrix(stack, cells.comm, (size, size), _nonzeros(data, m), m)
    facets = petsc.global_indices(cells.facet_map)[cells.facets]
    free = np.where(data.fixed, -1, facets)
    petsc.add_blocks(matrix, free, free, condensed.schur)
    # A spring on one trace holds each floating body. Balanced data leave it slack.
    springs = np.zeros((data.bodies.root.sum(), m, m))
    springs[:, 0, 0] = condensed.schur[data.bodies.root, 0, 0]
    for rows, blocks in (
        (facets[data.fixed], np.tile(np.eye(m), (len(data.dirichlet), 1, 1))),
        (facets[data.natural.index], condensed.robin),
        (facets[data.bodies.root, 0], springs),
    ):
        petsc.add_blocks(matrix, rows[:, None], rows[:, None], blocks)
    matrix.assemble()
    return matrix


class TraceSystem:
    """Solves for corrections to the traces. All methods are collective.

    Attributes:
        iterations: Krylov iterations so far. A factorization counts one for each solve.
    """

    def __init__(
        self,
        stack: ExitStack,
        data: Discretization,
        condensed: Condensed,
        options: Mapping[str, Any],
    ) -> None:
        """Assemble the matrix and choose the solver. The stack owns the PETSc objects."""
        self._stack, self._data = stack, data
        self._matrix = _assemble(stack, data, condensed)
        rows, m = self._matrix.getLocalSize()[0], self._matrix.getBlockSize()
        self._scaling = petsc.equilibrate(stack, self._matrix, np.arange(rows) % m == 0)
        self._load, self._result = (petsc.own(stack, v) for v in self._matrix.createVecs())
        self.iterations = 0
        self._fallback = None if options else _direct_options(data.cells.comm.size)
        if self._fallback and self._matrix.getSize()[0] <= _DIRECT_LIMIT[data.cells.dim]:
            self._use_fallback()
        else:
            self._solver = self._create({"ksp_max_it": _PATIENCE} if self._fallback else options)

    def _create(self, options: Mapping[str, Any]) -> PETSc.KSP:
        chosen = dict(_CG)
        if options.get("ksp_type", "cg") != "cg":
            del chosen["ksp_norm_type"]
        prolongation = None
        if "pc_type" not in options:
            prolongation = create_prolongation(self._stack, self._data, self._scaling)
            two_level = multigrid_options(self._data.cells.dim)
            chosen |= {"pc_type": "pbjacobi"} if prolongation is None else two_level
        solver = petsc.create_solver(self._stack, self._matrix, chosen | dict(options))
        if prolongation is not None:
            attach_coarse_space(self._stack, solver, prolongation)
        return solver

    def _use_fallback(self) -> None:
        assert self._fallback is not None
        self._solver = petsc.create_solver(self._stack, self._matrix, self._fallback)
        self._fallback = None

    def solve(self, residual: Array, target: float | None = None) -> tuple[Array, float]:
        """Return the correction on each facet of each cell, and its energy norm.

        Args:
            residual: Each cell's part of the residual, (n, dim + 1, m).
            target: The energy norm of the error at which to stop, or None for the solver's
                own tolerance.
        """
        cells = self._data.cells
        values = parallel.assemble(cells.facet_map, cells.facets, residual)
        owned = values[: cells.facet_map.size_local].reshape(-1)
        self._load.array[:] = owned * self._scaling.array_r
        if target is not None:
            self._solver.setTolerances(rtol=1e-8, atol=target)
        self._solver.solve(self._load, self._result)
        self.iterations += self._solver.getIterationNumber()
        reason, energy = self._solver.getConvergedReason(), abs(self._load.dot(self._result))
        if reason < 0 or not np.isfinite(energy):
            if self._fallback:
                self._use_fallback()
                return self.solve(residual, target)
            raise ConvergenceError(
                f"The linear solver did not converge: {_REASONS.get(reason, 'values not finite')} "
                f"after {self.iterations} iterations. Check petsc_options and the stabilization."
            )
        owned[:] = self._result.array_r * self._scaling.array_r
        correction = parallel.synchronize(cells.facet_map, values, add=False)[cells.facets]
        correction[self._data.fixed] = 0
        return correction, energy**0.5
