"""What a bound lacks of a proof, and the sentences that say so."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Simplices, dense
from ...coefficient import Distances
from ...data import Field, too_small
from ...reconstruction import Reconstruction

_NOT_IN_L2 = "it is not square integrable (not in L²)"
_CAUSES = {
    "source": _NOT_IN_L2,
    "coefficient": "it is not bounded away from 0 and infinity",
    "dirichlet": "its derivative along the boundary is not square integrable",
    "natural": _NOT_IN_L2,
    "sheet": _NOT_IN_L2,
    "reaction": _NOT_IN_L2,
    "robin_coefficient": "its coefficient c is not square integrable",
}


class Finding(NamedTuple):
    """Flags for one datum, each shaped like the `choice` of its field."""

    sampled: Array  # Where no range holds it.
    unresolved: Array  # Where its samples speak against the theory's assumptions.


def _cells(flags: Array) -> Array:
    return flags if flags.ndim == 1 else dense.row_max(flags)


class Findings:
    """Those on all data of a reconstruction. All methods are collective.

    Attributes:
        jumps: The cells at which the Dirichlet data jump.
        unresolved: The cells on which any datum is unresolved, or jumps.
    """

    def __init__(self, pair: Reconstruction, by_datum: dict[str, Finding]) -> None:
        self._data, self._continuity = pair.data, pair.lifting.continuity
        self._by_datum = by_datum
        self.jumps = dense.row_max(self._continuity.height > 0)
        flags = (_cells(finding.unresolved) for finding in by_datum.values())
        self.unresolved = np.any([self.jumps, pair.data.faint, *flags], axis=0)

    def add_sampled(self, datum: str, on: Simplices) -> None:
        """Note that a datum was sampled on further simplices. It does not communicate."""
        self._by_datum[datum].sampled[on.index] = True

    def _cause(self, datum: str, field: Field, flags: Array) -> str:
        cells, cause = self._data.cells, _CAUSES[datum]
        is_opaque = np.array([part.formula is None for part in field.parts])[field.choice[flags]]
        if parallel.anywhere(cells.comm, is_opaque):
            cause = "it has a jump, or " * (datum == "dirichlet") + cause
            cause += ", or it varies far faster than the mesh"
        if parallel.anywhere(cells.comm, _cells(flags) & too_small(cells)):
            cause += ", or it is rough on cells too small for their coordinates to tell"
        return cause

    def notes(self, *, but_jumps: bool = False) -> list[str]:
        """Return one sentence for each datum that the theory does not seem to cover."""
        cells, notes = self._data.cells, list[str]()
        if not parallel.anywhere(cells.comm, self.unresolved):
            return notes

        def opening(field: Field, flags: Array) -> str:
            count = cells.comm.allreduce(int(_cells(flags).sum()))
            return f"{field.name} could not be resolved on {count} cell{'s' * (count > 1)}"

        for datum, (_, flags) in self._by_datum.items():
            field = getattr(self._data.fields, datum)
            if datum == "dirichlet" and (jump := self._continuity.largest_jump()):
                if not but_jumps:
                    notes.append(
                        f"{opening(field, self.jumps)}: it has {jump}, so the solution has no "
                        "finite energy. Make it continuous, or put a Neumann or Robin strip there."
                    )
            elif place := cells.locate(flags):
                cause = self._cause(datum, field, flags)
                notes.append(f"{opening(field, flags)}, as near {place}: {cause}.")
        if place := cells.locate(faint := self._data.faint):
            reaction = self._data.reaction
            is_inside = reaction and parallel.anywhere(cells.comm, reaction.most[faint] > 0)
            name, what = ("reaction", "it") if is_inside else ("robin", "its coefficient c")
            notes.append(
                f"{name} could not be resolved near {place}: {what} is not known to be "
                "positive anywhere on a body that has no Dirichlet boundary, nor to be zero."
            )
        return notes

    def assumptions(self) -> list[str]:
        """Return one sentence for each datum that was sampled, with its name and why."""
        cells, found = self._data.cells, list[str]()
        unproven = self._continuity.unproven & (self._continuity.height == 0)
        everything = [unproven, *(finding.sampled for finding in self._by_datum.values())]
        if not parallel.anywhere(cells.comm, any(flags.any() for flags in everything)):
            return found
        for datum, (sampled, _) in self._by_datum.items():
            field = getattr(self._data.fields, datum)
            for index, part in enumerate(field.plain):
                place = cells.locate(sampled & (field.origin == index))
                if place and part.obstacle:
                    found.append(
                        f"{part.name} was sampled, so a narrow feature may be missed: the callable "
                        f"cannot be traced, since it {part.obstacle}."
                    )
                elif place:
                    cause = _UNBOUNDED[datum]
                    found.append(f"{part.name} was sampled on small pieces near {place}: {cause}.")
                elif datum == "dirichlet" and (
                    place := cells.locate(unproven & (field.origin == index))
                ):
                    found.append(
                        f"{part.name} was sampled to see that it is continuous near {place}: its "
                        "branches or facets could not be proven to agree there."
                    )
        return found


_UNBOUNDED = dict.fromkeys(_CAUSES, "it has no finite range there, as at a singularity") | {
    "coefficient": "its range there could not be kept away from 0 and infinity",
    "robin_coefficient": "its range there could not be kept finite and free of negative values",
    "reaction": "its range there could not be kept finite and free of negative values",
    "dirichlet": "its derivative has no finite range there, as at a singularity",
}


def findings(pair: Reconstruction, a: Distances) -> Findings:
    """Return what was found on the way to a reconstruction and its distances."""
    data, g, residual = pair.data, pair.lifting.continuity, pair.residual
    load, c = data.natural_load, data.robin.projection

    def on_facets(flags: Array, on: Simplices = data.natural) -> Array:
        result = np.zeros(data.fixed.shape, bool)
        result[on.index] = flags
        return result

    sampled = load.sampled | (residual.sampled & ~c.sampled)
    unresolved = load.unresolved | (residual.unresolved & ~c.unresolved)
    by_datum = {
        "source": Finding(data.source.sampled, data.source.unresolved),
        "coefficient": Finding(a.sampled, a.unresolved),
        "dirichlet": Finding(g.sampled.copy(), g.unresolved),
        "natural": Finding(on_facets(sampled), on_facets(unresolved)),
        "robin_coefficient": Finding(
            on_facets(c.sampled | data.robin.unsigned), on_facets(c.unresolved)
        ),
    }
    if data.reaction:
        r, net, f = data.reaction.projection, pair.cell_residual, by_datum["source"]
        by_datum["reaction"] = Finding(r.sampled | data.reaction.unsigned, r.unresolved)
        by_datum["source"] = Finding(
            f.sampled | (net.sampled & ~r.sampled), f.unresolved | (net.unresolved & ~r.unresolved)
        )
    if data.fields.sheet.parts:
        on, load = data.sheets[-1]
        by_datum["sheet"] = Finding(on_facets(load.sampled, on), on_facets(load.unresolved, on))
    return Findings(pair, by_datum)


def out_of_range(pair: Reconstruction, size: float) -> list[str]:
    """Return a sentence if the squares behind an energy `size` left the floats. Collective."""
    if not np.isfinite(size):
        return ["The bound overflows: rescale the data."]
    data = pair.data
    arrays = pair.potential, pair.trace, pair.flux, data.source.modes, data.natural_load.modes
    if size < 1e-140 and parallel.anywhere(data.cells.comm, any(array.any() for array in arrays)):
        return ["The bound underflows: rescale the data."]
    return []
