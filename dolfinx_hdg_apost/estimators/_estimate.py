"""The error bound as users see it."""

import copy
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType

import numpy as np
from dolfinx import fem

from .._numerics import compat, dense, functions, parallel
from .._numerics.parallel import Array
from .._numerics.stages import stage
from ..solver import Solution
from ..solver._solution import check_solution
from ._indicators import Indicators, compute_indicators, measure_defects, measure_norms
from ._notes import explain, out_of_range
from ._reconstruction import Reconstruction, reconstruct
from ._sharp import Sharpener

# Functions whose misfit is above this share of the bound do not solve their scheme.
_MISFIT = 0.1


class Estimate:
    """A bound on the error of a solution, as `estimate` returns it.

    The numbers are the same on every rank. The Functions are DG0, with one value a cell.

    Attributes:
        bound: η. If `guaranteed`, the energy norm of the error is at most this.
        hdg_bound: η_HDG, which bounds the HDG norm of the error.
        lower_bound: With `sharp=True`, a number that the error is at least. Otherwise None.
        guaranteed: Whether all data were resolved, so that the bounds hold.
        notes: Why not, one sentence for each cause, and whether given Functions miss their scheme.
        contributions: The size of each term, by name. Their sum is at least `bound`.
        indicators: η_K, whose squares sum to η².
        conforming: η_CF,K.
        nonconforming: η_NC,K.
        jump: The root of each cell's term in η_HDG² − η².
    """

    def __init__(self, solution: Solution, fields: Reconstruction, parts: Indicators) -> None:
        self._data, cells = fields.state.data, fields.state.data.cells
        self._flux, self._potential = fields.flux, fields.potential
        self.bound: float = parallel.norm(cells.comm, parts.combined)
        self.hdg_bound: float = float(np.hypot(self.bound, parallel.norm(cells.comm, parts.jump)))
        self.lower_bound: float | None = None
        self.notes: tuple[str, ...] = explain(self._data, parts.unresolved)
        self.notes += out_of_range(fields.state, self.hdg_bound)
        self.guaranteed: bool = not self.notes
        self.contributions: Mapping[str, float] = MappingProxyType(parts.contributions)
        self._unresolved = np.any(list(parts.unresolved.values()), axis=0)
        if solution._misfit is not None:
            misfit = np.hypot(solution._misfit, parts.contributions["algebraic"])
            if misfit > _MISFIT * self.bound + 1e3 * parts.contributions["rounding"]:
                self.notes += (
                    f"The Functions do not solve {solution.scheme} for this problem: they miss "
                    f"it by {misfit:.2g} in energy. The bound holds for them as they are.",
                )

        def function(values: Array, name: str) -> fem.Function:
            return functions.from_modes(cells, values[:, None], name)

        self.indicators: fem.Function = function(parts.combined, "indicators")
        self.conforming: fem.Function = function(parts.conforming, "conforming")
        self.nonconforming: fem.Function = function(parts.nonconforming, "nonconforming")
        self.jump: fem.Function = function(parts.jump, "jump")

    def _conforming(self, broken: fem.Function, family: str) -> fem.Function:
        space = fem.functionspace(self._data.cells.mesh, (family, self._data.degree))
        result = fem.Function(space, name=broken.name)
        compat.interpolate(result, broken)
        return result

    def _broken_flux(self) -> fem.Function:
        modes = dense.product(self._data.coefficient.root, self._flux)
        return functions.from_vectors(self._data.cells, modes, "equilibrated_flux")

    def _broken_potential(self) -> fem.Function:
        return functions.from_modes(self._data.cells, self._potential, "potential")

    @cached_property
    def flux(self) -> fem.Function:
        """σ*, the equilibrated flux, in a BDM space. Collective when first asked for.

        DOLFINx has no H(div) space on triangles with three coordinates and mixed orientations.
        There the same field comes in a DG space.
        """
        broken, cells = self._broken_flux(), self._data.cells
        return broken if cells.mesh.geometry.dim > cells.dim else self._conforming(broken, "BDM")

    @cached_property
    def potential(self) -> fem.Function:
        """u*, the averaged potential, in a Lagrange space. Collective when first asked for."""
        return self._conforming(self._broken_potential(), "Lagrange")

    def __str__(self) -> str:
        status = "guaranteed" if self.guaranteed else "NOT guaranteed"
        lines = [f"error bound {self.bound:.4e} ({status})"]
        if self.lower_bound is not None:
            lines.append(f"lower bound {self.lower_bound:.4e}")
        lines += [f"  {name:<12}{size:.2e}" for name, size in self.contributions.items() if size]
        return "\n".join([*lines, *self.notes])


def check_sharp(sharp: object) -> None:
    """Refuse anything but True or False."""
    if not isinstance(sharp, bool | np.bool_):
        raise TypeError(f"sharp is {sharp!r}. Give True or False.")


@stage("sharpen")
def sharpen(solution: Solution, default: Estimate, weighted: bool = True) -> Estimate:
    """Return the better of the default estimate and an improved one, with a lower bound."""
    sharpener = Sharpener(solution._state, weighted)
    fields = sharpener.approach_solution()
    norms = measure_norms(fields)
    defects = measure_defects(fields, norms)
    improved = Estimate(solution, fields, compute_indicators(fields, norms, defects))
    trusted = improved.guaranteed and default.guaranteed
    result = improved if trusted and improved.bound <= default.bound else copy.copy(default)
    # The higher degree samples the data elsewhere. What it finds there is not dropped.
    if default.guaranteed and not improved.guaranteed:
        result.guaranteed, result.notes, result._unresolved = (
            False,
            improved.notes,
            improved._unresolved,
        )
    result.lower_bound = sharpener.lower_bound(norms, defects, improved.bound) if trusted else 0.0
    return result


def estimate(solution: Solution, *, averaging: str = "weighted", sharp: bool = False) -> Estimate:
    """Return a bound on the error of a solution. Collective.

    The error is ‖a^(1/2) ∇(u − u_h)‖, cell by cell, for the primal schemes and
    ‖a^(−1/2) (σ − σ_h)‖ for the mixed ones. With a Robin boundary its square gains
    ‖c^(1/2) (u − û_h)‖².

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
    check_solution(solution)
    if averaging not in ("weighted", "plain"):
        raise ValueError(f'averaging is {averaging!r}. Give "weighted" or "plain".')
    check_sharp(sharp)
    with stage("estimate"):
        fields = reconstruct(solution._state, averaging == "weighted")
        norms = measure_norms(fields)
        parts = compute_indicators(fields, norms, measure_defects(fields, norms))
        result = Estimate(solution, fields, parts)
    del fields, norms, parts
    return sharpen(solution, result, averaging == "weighted") if sharp else result
