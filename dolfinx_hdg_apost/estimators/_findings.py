"""The status of a result, the gaps between it and a proof, and the sentences that name them."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from .._backend import Array, parallel
from .._simplex import Simplices, dense
from ..coefficient import Distances
from ..data import Field, too_small
from ..reconstruction import Reconstruction

# For each kind of datum: why it may be unresolved, and why it may have to be sampled.
_LOAD = (
    "it is not square integrable (not in L²)",
    "it has no finite range there, as at a singularity",
)
_COEFFICIENT = (
    "it is not bounded away from 0 and infinity",
    "its range there could not be kept away from 0 and infinity",
)
_DIRICHLET = (
    "its derivative along the boundary is not square integrable",
    "its derivative has no finite range there, as at a singularity",
)
_WEIGHT = "its range there could not be kept finite and free of negative values"
Status = Literal["proven", "estimated", "NOT guaranteed"]


def status_of(is_covered: bool, assumptions: Sequence[str]) -> Status:
    """Return the status of a result that the theory covers or not, with its samples."""
    if not is_covered:
        return "NOT guaranteed"
    return "estimated" if assumptions else "proven"


class Rated:
    """A result with a `status`.

    The status is "proven" for a theorem, "estimated" for a result that rests on samples of some
    datum and so can be wrong, and "NOT guaranteed" if the theory does not cover the data.
    """

    status: Status

    @property
    def proven(self) -> bool:
        """Whether the `status` is "proven"."""
        return self.status == "proven"

    @property
    def guaranteed(self) -> bool:
        """Whether the result is `proven`."""
        return self.proven

    def _verdict(self) -> str:
        return "guaranteed, proven" if self.proven else self.status


def _cells(flags: Array) -> Array:
    return flags if flags.ndim == 1 else dense.row_max(flags)


class Findings:
    """The places where data were sampled or unresolved. Methods that give text are collective.

    Attributes:
        jumps: Flags the cells at which the Dirichlet data jump.
        unresolved: Flags the cells on which any datum is unresolved, or jumps.
    """

    def __init__(self, reconstruction: Reconstruction, a: Distances) -> None:
        """Collect the flags from the reconstruction, and from the distances in the metric of a."""
        self._operator, self._g = reconstruction.operator, reconstruction.loads.forcing.dirichlet
        self._continuity = g = reconstruction.lifting.continuity
        self._sampled_g = g.sampled.copy()
        # Each field, the flags of its samples and its doubts, and the two causes of those.
        self._found: list[tuple[Field, Array, Array, str, str]] = [
            (reconstruction.operator.diffusivity, a.sampled, a.unresolved, *_COEFFICIENT),
            (self._g, self._sampled_g, g.unresolved, *_DIRICHLET),
        ]
        for (on, f, field, _), e in zip(
            reconstruction.loads.all, reconstruction.residuals, strict=False
        ):
            mass, w = e.mass, e.mass.projection
            sampled = f.sampled | (e.sampled & ~w.sampled)
            self._add(field, on, sampled, f.unresolved | (e.unresolved & ~w.unresolved), *_LOAD)
            if not mass.is_zero:
                cause = f"{mass.subject} is not square integrable (not in L²)"
                self._add(mass.weight, on, w.sampled | mass.unsigned, w.unresolved, cause, _WEIGHT)
        for on, f, field, _ in reconstruction.loads.sheets:
            self._add(field, on, f.sampled, f.unresolved, *_LOAD)
        for field, f, _ in q.parts if (q := reconstruction.loads.impressed) else ():
            self._add(field, reconstruction.loads.source.on, f.sampled, f.unresolved, *_LOAD)
        self.jumps = dense.row_max(g.height > 0)
        flags = (_cells(unresolved) for _, _, unresolved, *_ in self._found)
        self.unresolved = np.any([self.jumps, reconstruction.operator.may_absorb, *flags], axis=0)

    def _add(
        self, field: Field | None, on: Simplices, sampled: Array, unresolved: Array, *causes: str
    ) -> None:
        if field is not None:
            flags = np.zeros((2, *field.choice.shape), bool)
            flags[0][on.index], flags[1][on.index] = sampled, unresolved
            self._found.append((field, flags[0], flags[1], causes[0], causes[1]))

    def add_sampled_dirichlet(self, on: Simplices) -> None:
        """Note that the Dirichlet data were sampled on further facets."""
        self._sampled_g[on.index] = True

    def _name(self, field: Field, flags: Array, name: str) -> str:
        """Return the name of a datum, unless it is a constant coefficient, which the map varies."""
        if field is not self._operator.diffusivity:
            return name
        varies = np.array([part.degree != 0 for part in field.plain])[field.origin[flags]]
        is_own = parallel.anywhere(self._operator.cells.comm, varies)
        return name if is_own else "The stretch of the curved cells"

    def _cause(self, field: Field, flags: Array, cause: str) -> str:
        cells = self._operator.cells
        is_opaque = np.array([part.formula is None for part in field.parts])[field.choice[flags]]
        if parallel.anywhere(cells.comm, is_opaque):
            cause = "it has a jump, or " * (field is self._g) + cause
            cause += ", or it varies far faster than the mesh"
        if parallel.anywhere(cells.comm, _cells(flags) & too_small(cells)):
            cause += ", or it is rough on cells too small for their coordinates to tell"
        return cause

    def notes(self, *, but_jumps: bool = False) -> list[str]:
        """Return one sentence for each datum that the theory does not seem to cover."""
        cells, doubtful, notes = self._operator.cells, self._operator.may_absorb, list[str]()
        if not parallel.anywhere(cells.comm, self.unresolved):
            return notes

        def opening(field: Field, flags: Array) -> str:
            count = cells.comm.allreduce(int(_cells(flags).sum()))
            name = self._name(field, flags, field.name)
            return f"{name} could not be resolved on {count} cell{'s' * (count > 1)}"

        for field, _, flags, cause, _ in self._found:
            if field is self._g and (jump := self._continuity.largest_jump()):
                if not but_jumps:
                    notes.append(
                        f"{opening(field, self.jumps)}: it has {jump}, so the solution has no "
                        "finite energy. Make it continuous, or leave a strip there without it."
                    )
            elif place := cells.locate(flags):
                cause = self._cause(field, flags, cause)
                notes.append(f"{opening(field, flags)}, as near {place}: {cause}.")
        for mass in self._operator.masses:
            if place := cells.locate(doubtful & (mass.on.onto_cells(1.0 * (mass.most > 0)) > 0)):
                notes.append(
                    f"{mass.name} could not be resolved near {place}: {mass.subject} is not "
                    "known to be positive anywhere on a body that has no Dirichlet boundary, nor "
                    "to be zero."
                )
        return notes

    def assumptions(self) -> list[str]:
        """Return one sentence for each datum that was sampled, with its name and why."""
        cells, found = self._operator.cells, list(self._operator.cells.assumptions)
        unproven = self._continuity.unproven & (self._continuity.height == 0)
        everything = [unproven, *(sampled for _, sampled, *_ in self._found)]
        if not parallel.anywhere(cells.comm, any(flags.any() for flags in everything)):
            return found
        for field, sampled, _, _, cause in self._found:
            for index, part in enumerate(field.plain):
                place = cells.locate(flags := sampled & (field.origin == index))
                if place and part.obstacle:
                    found.append(
                        f"{part.name} was sampled, so a narrow feature may be missed: the callable "
                        f"cannot be traced, since it {part.obstacle}."
                    )
                elif place:
                    name = self._name(field, flags, part.name)
                    found.append(f"{name} was sampled on small pieces near {place}: {cause}.")
                elif field is self._g and (
                    place := cells.locate(unproven & (field.origin == index))
                ):
                    found.append(
                        f"{part.name} was sampled to see that it is continuous near {place}: its "
                        "branches or facets could not be proven to agree there."
                    )
        return found


def out_of_range(reconstruction: Reconstruction, size: float) -> list[str]:
    """Return a sentence if the squares behind an energy `size` left the floats. Collective."""
    if not np.isfinite(size):
        return ["The bound overflows: rescale the data."]
    arrays = (
        reconstruction.potential,
        reconstruction.flux,
        *reconstruction.values.values(),
        *(f.modes for f in reconstruction.loads.all),
    )
    if size < 1e-140 and parallel.anywhere(reconstruction.cells.comm, any(map(np.any, arrays))):
        return ["The bound underflows: rescale the data."]
    return []
