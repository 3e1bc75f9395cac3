"""The error bound as users see it."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType

import numpy as np
from dolfinx import fem

from .._numerics import adaptive, functions, parallel
from .._numerics.parallel import Array
from ..solver import Solution
from ..solver._discretization import Discretization
from ._indicators import Indicators, compute_indicators

_NOT_IN_L2 = "it is not square integrable (not in L²), or varies far faster than the mesh"
_BLURRED = ", or is rough on cells too small for their coordinates to tell"
_CAUSES = {
    "source": _NOT_IN_L2,
    "coefficient": "it is not bounded away from 0 and infinity, or varies far faster than the mesh",
    "dirichlet": (
        "it has a jump, or a derivative along the boundary that is not square integrable, or "
        "varies far faster than the mesh"
    ),
    "natural": _NOT_IN_L2,
    "transfer": "its coefficient c is not bounded, or varies far faster than the mesh",
}


def _notes(data: Discretization, unresolved: dict[str, Array]) -> tuple[str, ...]:
    """Return one sentence for each datum that could not be integrated. Collective."""
    cells, notes = data.cells, []
    for datum, flags in unresolved.items():
        if count := cells.comm.allreduce(int(flags.sum())):
            places = cells.comm.allgather(cells.locate(flags) if flags.any() else None)
            blurred = parallel.anywhere(cells.comm, flags & adaptive.too_small(cells))
            notes.append(
                f"{getattr(data.fields, datum).name} could not be resolved on {count} "
                f"cell{'s' * (count > 1)}, as near {next(filter(None, places))}: {_CAUSES[datum]}"
                f"{_BLURRED * blurred}."
            )
    return tuple(notes)


class Estimate:
    """A bound on the error of a solution, as `estimate` returns it.

    The numbers are the same on every rank. The Functions are DG0, with one value a cell.

    Attributes:
        bound: η. If `guaranteed`, the energy norm of the error is at most this.
        hdg_bound: η_HDG, which bounds the HDG norm of the error.
        guaranteed: Whether all data were resolved, so that the bounds hold.
        notes: Why not, one sentence for each cause.
        contributions: The size of each term, by name. Their sum is at least `bound`.
        indicators: η_K, whose squares sum to η².
        conforming: η_CF,K.
        nonconforming: η_NC,K.
        jump: The root of each cell's term in η_HDG² − η².
    """

    def __init__(self, data: Discretization, parts: Indicators) -> None:
        self._cells = cells = data.cells
        self._degree = data.scheme._recovery_degree
        self._flux, self._potential = parts.flux, parts.potential
        combined = np.hypot(parts.conforming, parts.nonconforming)
        self.bound: float = parallel.norm(cells.comm, combined)
        self.hdg_bound: float = float(np.hypot(self.bound, parallel.norm(cells.comm, parts.jump)))
        self.notes: tuple[str, ...] = _notes(data, parts.unresolved)
        if not np.isfinite(self.hdg_bound):
            self.notes += ("The bound overflows: rescale the data.",)
        self.guaranteed: bool = not self.notes
        self.contributions: Mapping[str, float] = MappingProxyType(parts.contributions)
        self._unresolved = np.any(list(parts.unresolved.values()), axis=0)

        def function(values: Array, name: str) -> fem.Function:
            return functions.from_values(cells.mesh, values[:, None], name)

        self.indicators: fem.Function = function(combined, "indicators")
        self.conforming: fem.Function = function(parts.conforming, "conforming")
        self.nonconforming: fem.Function = function(parts.nonconforming, "nonconforming")
        self.jump: fem.Function = function(parts.jump, "jump")

    def _conforming(self, broken: fem.Function, family: str) -> fem.Function:
        space = fem.functionspace(self._cells.mesh, (family, self._degree))
        result = fem.Function(space, name=broken.name)
        result.interpolate(broken)
        result.x.scatter_forward()
        return result

    @cached_property
    def flux(self) -> fem.Function:
        """σ*, the equilibrated flux, in a BDM space. Collective when first asked for.

        DOLFINx has no H(div) space on triangles with three coordinates and mixed orientations.
        There the same field comes in a DG space.
        """
        broken = functions.from_vectors(self._cells, self._flux, "equilibrated_flux")
        embedded = self._cells.mesh.geometry.dim > self._cells.dim
        return broken if embedded else self._conforming(broken, "BDM")

    @cached_property
    def potential(self) -> fem.Function:
        """u*, the averaged potential, in a Lagrange space. Collective when first asked for."""
        cells = self._cells
        broken = functions.from_modes(cells.mesh, cells.order, self._potential, "potential")
        return self._conforming(broken, "Lagrange")

    def __str__(self) -> str:
        status = "guaranteed" if self.guaranteed else "NOT guaranteed"
        lines = [f"error bound {self.bound:.4e} ({status})"]
        lines += [f"  {name:<12}{size:.2e}" for name, size in self.contributions.items() if size]
        return "\n".join([*lines, *self.notes])


def estimate(solution: Solution, *, averaging: str = "weighted") -> Estimate:
    """Return a bound on the error of a solution. Collective.

    The error is ‖a^(1/2) ∇(u − u_h)‖, cell by cell, for the primal schemes and
    ‖a^(−1/2) (σ − σ_h)‖ for the mixed ones. With a Robin boundary its square gains
    ‖c^(1/2) (u − û_h)‖².

    Args:
        solution: From `solve`.
        averaging: How u* is averaged at a node: "plain" for the mean over the cells there, or
            "weighted" to weight each by its coefficient.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> import dolfinx_hdg_apost as hdg
        >>> problem = hdg.Problem(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), source=1.0)
        >>> result = hdg.estimate(hdg.solve(problem, hdg.Primal(2)))
        >>> result.guaranteed and result.bound < 0.005
        True
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution is a {type(solution).__name__}. Give the result of solve.")
    if averaging not in ("weighted", "plain"):
        raise ValueError(f'averaging is {averaging!r}. Give "weighted" or "plain".')
    solution._check_unchanged()
    state = solution._state
    return Estimate(state.data, compute_indicators(state, averaging == "weighted"))
