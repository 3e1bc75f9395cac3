"""The discrete solution as DOLFINx Functions."""

import zlib

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.classes import Expr

from .._numerics import functions, parallel
from .._numerics.cells import sorted_vertices
from ..problem import Problem
from ..schemes._schemes import Mixed, Scheme
from ._coefficient_expression import coefficient_expression
from ._state import State


def _trace_function(state: State) -> tuple[fem.Function, mesh.EntityMap]:
    cells, fdim = state.data.cells, state.data.cells.dim - 1
    share = np.where(cells.boundary, 1.0, 0.5)[..., None]
    modes = parallel.assemble(cells.facet_map, cells.facets, share * state.trace)
    everything = np.arange(len(modes), dtype=np.int32)
    submesh, entity_map, *_ = mesh.create_submesh(cells.mesh, fdim, everything)
    owned = submesh.topology.index_map(fdim).size_local
    facets = entity_map.sub_topology_to_topology(np.arange(owned, dtype=np.int32), False)
    order, _ = sorted_vertices(submesh, owned)
    return functions.from_modes(submesh, order, modes[facets], "trace"), entity_map


class Solution:
    """An HDG solution, as `solve` returns it.

    Attributes:
        problem: The problem that was solved.
        scheme: The scheme that was used.
        u: u_h, a DG Function.
        trace: û_h, a DG Function on the submesh of all facets.
        entity_map: The map from that submesh to the mesh, for `fem.form(..., entity_maps=...)`.
        flux: a∇u_h (a UFL expression) or σ_h (a DG Function).
        iterations: The iterations of the linear solver.
    """

    def __init__(self, problem: Problem, state: State, iterations: int) -> None:
        cells = state.data.cells
        self._state = state
        self.problem: Problem = problem
        self.scheme: Scheme = state.data.scheme
        self.iterations: int = iterations
        self.u: fem.Function = functions.from_modes(cells.mesh, cells.order, state.u, "u")
        self.trace, self.entity_map = _trace_function(state)
        self.flux: Expr
        if isinstance(self.scheme, Mixed):
            self.flux = functions.from_vectors(cells, state.sigma, "flux")
        else:
            self.flux = coefficient_expression(state.data) * ufl.grad(self.u)
        self._fingerprints = self._fingerprint()

    def _fingerprint(self) -> dict[str, int]:
        parts = {"u": self.u, "trace": self.trace, "flux": self.flux}
        return {
            name: zlib.crc32(part.x.array)
            for name, part in parts.items()
            if isinstance(part, fem.Function)
        }

    def _check_unchanged(self) -> None:
        """Refuse to vouch for Functions that no longer hold what was computed. Collective."""
        with parallel.collective(self.problem.mesh.comm):
            for name, value in self._fingerprint().items():
                if value != self._fingerprints.get(name):
                    raise ValueError(
                        f"solution.{name} was changed after the solve, so a bound would not "
                        "hold for it. Change a copy, or solve again."
                    )
