"""The error bound as users see it."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from dolfinx import fem

from .._backend import Array, format_lower, format_upper, meshes, stage
from .._simplex import dense, functions, reference
from ..coefficient import true_flux
from ..problem import Splitting, statement_of
from ..reconstruction import Effort
from ..schemes import State
from ..solver import Solution, solved_of
from ._bound import Bound
from ._estimator import Estimator
from ._findings import Rated, status_of


class Estimate(Rated):
    """A bound on the error of a solution, as `estimate` or `certify` returns it.

    The numbers are the same on every rank. The Functions are DG0, with one value a cell.

    Attributes:
        bound: If `guaranteed`, the energy norm of the error is at most this number, η.
        hdg_bound: A bound on the error in the HDG norm, which also counts the jumps of u_h.
        lower_bound: With `sharp=True`, a number that the error is at least. Otherwise None.
        status: "proven", "estimated" or "NOT guaranteed". `proven` and `guaranteed` are true for
            the first alone.
        notes: Why the bound is not guaranteed, and whether given Functions miss their scheme or the
            Dirichlet data.
        assumptions: Why it is estimated: one sentence for each datum that was sampled.
        contributions: The size of each term, whose sum is at least `bound`. "flux" and "potential"
            come from the mesh, "algebraic" from the linear solver, "quadrature" from integrals
            and "rounding" from round-off. The others are named after a datum.
        indicators: Each cell's share of the bound. Their squares sum to its square.
        conforming: The part of each indicator by which the flux misses equilibrium, η_CF.
        nonconforming: The part by which the flux is no gradient of a continuous function, η_NC.
        jump: Each cell's share of what `hdg_bound` has beyond `bound`, likewise.
    """

    @stage("functions")
    def __init__(self, found: Bound, splitting: Splitting | None = None) -> None:
        self._operator, self._forcing = found.operator, found.forcing
        self._modes = found.flux, found.potential
        self.bound: float = found.bound
        self.hdg_bound: float = found.hdg_bound
        self.lower_bound: float | None = found.lower_bound
        self.status = status_of(found.is_covered, found.assumptions)
        self.notes: tuple[str, ...] = found.notes
        self.assumptions: tuple[str, ...] = found.assumptions
        self.contributions: Mapping[str, float] = MappingProxyType(found.contributions)
        self.indicators, self.conforming, self.nonconforming, self.jump = (
            splitting.gathered(values, name)
            if splitting
            else functions.from_modes(found.operator.cells, values[:, None], name)
            for name, values in found.cellwise.items()
        )

    def _in_modes(self) -> dict[str, Array]:
        flux = true_flux(self._operator.cells, self._operator.metric, self._modes[0])
        return {"potential": self._modes[1], "equilibrated_flux": flux}

    def _function(self, name: str, family: str | None) -> fem.Function:
        broken = functions.from_modes(self._operator.cells, self._in_modes()[name], name)
        if family is None:
            return broken
        space = fem.functionspace(self._operator.cells.mesh, (family, self._operator.degree))
        meshes.interpolate(result := fem.Function(space, name=name), broken)
        return result

    @cached_property
    def flux(self) -> fem.Function:
        """σ*, the equilibrated flux, in a BDM space. Collective when first asked for.

        DOLFINx has no H(div) space on triangles with three coordinates and mixed orientations.
        There the same field comes in a DG space. With `shapes` or `axisymmetric` it is no
        polynomial, and comes projected to one.
        """
        cells = self._operator.cells
        is_held = not (cells.is_section or (cells.curving and cells.curving.has_shapes))
        is_held &= cells.whole is cells
        if cells.mesh.geometry.dim != cells.dim or not is_held:
            return self._function("equilibrated_flux", None)
        if cells.curving is None:
            return self._function("equilibrated_flux", "BDM")
        # The Piola map of the curved mesh is the one by which the flux was pulled back.
        nodal = reference.to_nodes(
            dense.product(self._operator.metric.root, self._modes[0]), cells.dim
        )
        spaces = (
            fem.functionspace(m, ("BDM", self._operator.degree))
            for m in (cells.straight, cells.mesh)
        )
        straight, result = (fem.Function(space, name="equilibrated_flux") for space in spaces)
        meshes.interpolate(
            straight, functions.from_nodes(cells.straight, nodal, "flux", cells.order)
        )
        result.x.array[:] = straight.x.array
        return result

    @cached_property
    def potential(self) -> fem.Function:
        """u*, the averaged potential, in a Lagrange space. Collective when first asked for.

        With `contact`, it comes in a DG space.
        """
        cells = self._operator.cells
        return self._function("potential", "Lagrange" if cells.whole is cells else None)

    def __str__(self) -> str:
        lines = [f"error bound {format_upper(self.bound, 4)} ({self._verdict()})"]
        if self.lower_bound is not None:
            lines.append(f"lower bound {format_lower(self.lower_bound, 4)}")
        lines += [f"  {name:<12}{size:.2e}" for name, size in self.contributions.items() if size]
        return "\n".join([*lines, *self.notes, *self.assumptions])


def check_sharp(sharp: object) -> None:
    """Refuse anything but True or False."""
    if not isinstance(sharp, bool | np.bool_):
        raise TypeError(f"sharp is {sharp!r}. Give True or False.")


def reconstructed_fields(estimate: Any, state: State) -> dict[str, Array]:
    """Return the modes of u* and σ* by name, and refuse all but an estimate for a state."""
    if not isinstance(estimate, Estimate):
        raise TypeError(f"estimate is a {type(estimate).__name__}. Give the result of estimate.")
    if estimate._forcing is not state.loads.forcing:  # noqa: SLF001
        raise ValueError("estimate belongs to another solution. Give estimate(solution).")
    return estimate._in_modes()  # noqa: SLF001


def estimate(solution: Solution, *, averaging: str = "weighted", sharp: bool = False) -> Estimate:
    """Return a bound on the error of a solution. Collective.

    The error is ‖a^(1/2) ∇(u − u_h)‖, cell by cell, for the primal schemes and
    ‖a^(−1/2) (σ − σ_h)‖ for the mixed ones. With a Robin boundary its square gains
    ‖c^(1/2) (u − û_h)‖², and with a reaction ‖r^(1/2) (u − u_h)‖².

    Args:
        solution: From `solve`.
        averaging: How u* is averaged at a node: "plain" for the mean over the cells there, or
            "weighted" to weight each by its coefficient.
        sharp: Improve σ* and u* in spaces of a higher degree, which costs a few solves. The
            bound comes close to the error, and the result gains `lower_bound`.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> import dolfinx_hdg_apost as hdg
        >>> problem = hdg.Problem(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), source=1.0)
        >>> result = hdg.estimate(hdg.solve(problem, hdg.Primal(2)))
        >>> result.guaranteed and result.bound < 0.005
        True
    """
    solved = solved_of(solution)
    estimator = Estimator(statement_of(solution.problem), solved, averaging == "weighted")
    if averaging not in ("weighted", "plain"):
        raise ValueError(f'averaging is {averaging!r}. Give "weighted" or "plain".')
    check_sharp(sharp)
    found = estimator.bound()
    return Estimate(estimator.sharpen(found, Effort()) if sharp else found)
