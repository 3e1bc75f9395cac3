"""The map of a mesh onto a drawing: a closed form where one serves, and else a polynomial."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS, Bends, Cells, Curving, reference
from ._bending import bend
from ._blending import Blend
from ._declared import Declared, Drawing, declare
from ._junctions import Junction, Loci, junctions_of, loci_of, with_curves
from ._untangling import untangled

# Round-off in positions that may reach this share of a shape's size is counted.
_SLIGHT = 4e-11


class Target(NamedTuple):
    """A drawing that a polynomial map only comes close to, with its loci from an origin."""

    drawing: Drawing
    origin: Array
    blur: float = 0.0  # The round-off in the loci, if it counts.

    def junctions(self, cells: Cells, faces: Array) -> list[Junction]:
        """Return its junctions on a mesh. Collective."""
        return junctions_of(cells, faces, self.drawing, self.origin) if cells.dim == 3 else []

    def blended(self, cells: Cells, loci: Loci) -> Blend:
        """Return the cells' present map, put onto the loci. Collective."""
        offset = np.zeros((cells.count, cells.dim, cells.dim + 1))
        if cells.curving is not None:
            offset = cells.curving.on(np.arange(cells.count)).offset
        (blend := Blend(cells, loci, self.origin, offset, self.blur)).approach()
        return blend

    def refit(self, cells: Cells, faces: Array) -> "Mapped":
        """Return the map of a refined mesh, which is closer than the inherited one. Collective."""
        loci = loci_of(cells, faces, self.drawing, self.junctions(cells, faces))
        return self.finished(cells, blend := self.blended(cells, loci), blend.offset)

    def finished(self, cells: Cells, blend: Blend, offset: Array) -> "Mapped":
        """Return the map with an `offset` that is the blend's on the model's facets. Collective."""
        rest, names = blend.rest()
        is_exact = not (parallel.anywhere(cells.comm, rest) or names)
        bends, everywhere = Bends.of_offset(offset), np.ones(cells.count, bool)
        curving = Curving(everywhere, bends, True, None if is_exact else rest)
        curving.is_blurred = self.blur > 0
        return Mapped(curving, None if is_exact else self, names)


class Mapped(NamedTuple):
    """The result of mapping a mesh."""

    curving: Curving
    target: Target | None = None  # What refined meshes must come closer to.
    # The faces from which the map's distance is only sampled, each with a place.
    doubtful: Mapping[str, str] = MappingProxyType({})


class Mapper:
    """Maps one mesh onto a drawing. Making it and all methods are collective.

    Attributes:
        declared: The distinct shapes.
        loci: What the edges and facets lie on.
    """

    def __init__(self, cells: Cells, drawing: Drawing, faces: Array) -> None:
        """`faces` has the number of each facet's face, or −1 if it is no part of the model."""
        self._cells, self._faces, self._held = cells, faces, faces >= 0
        self.declared: list[Declared] = declare(cells, drawing, faces)
        loci = {locus for face in drawing.values() for locus in (face.locus, *face.curves) if locus}
        moved = {locus: locus.shifted(-cells.low) for locus in loci}
        self._has_others = any(face.locus for face in drawing.values())
        own = {
            number: face._replace(
                locus=face.locus and moved[face.locus],
                curves=tuple(map(moved.__getitem__, face.curves)),
                middles=tuple(x - cells.low for x in face.middles),
            )
            for number, face in drawing.items()
        }
        for item in self.declared:
            locus = item.fitted.equation(cells.frame)
            own |= {number: own[number]._replace(locus=locus) for number in item.numbers}
        self._target = Target(own, cells.low, self._blur(drawing))
        self._junctions = self._target.junctions(cells, faces) if moved else []
        self.loci = loci_of(cells, faces, own, self._junctions)

    def _blur(self, drawing: Drawing) -> float:
        """Return the round-off in the loci, or 0 if it is slight beside the size of each."""
        cells, faces = self._cells, self._faces
        numbers = [number for number, face in drawing.items() if face.is_curved or face.curves]
        flags = np.isin(faces, numbers)
        areas = np.bincount(faces[flags], cells.area[flags], max(numbers) + 1)
        sizes = parallel.reduced(cells.comm, areas) ** (1 / (cells.dim - 1)) / (2 * np.pi)
        for item in self.declared:
            own = item.fitted.size
            sizes[list(item.numbers)] = own if own < np.inf else sizes[list(item.numbers)].max()
        blurs = EPS * (cells.reach + cells.extent)[np.nonzero(flags)[0]]
        counts = parallel.anywhere(cells.comm, blurs > _SLIGHT * sizes[faces[flags]])
        return parallel.largest(cells.comm, blurs) if counts else 0.0

    def _is_on_curves(self, bends: Bends) -> bool:
        """Return whether a displacement takes the edges onto the drawn curves."""
        cells, (cell, edge) = self._cells, np.nonzero(self.loci.on_curves)
        local = (
            np.array([[0.5, 0.5], [0.2, 0.8]])
            @ np.eye(cells.dim + 1)[reference.entities(cells.dim, 1)[edge]]
        )
        x = (
            local @ (cells.x[cell] - cells.low)
            + bends.take(cell).at(local).swapaxes(1, 2) @ cells.frame.T
        )
        rows, allowed = (
            self.loci.rows[1][cell, edge],
            1e-11 * cells.diameter[cell] + 1e-14 * cells.reach[cell],
        )
        misses = (
            (allowed[rows == row] < self.loci.items[row].distance(x[rows == row]).T).any()
            for row in np.unique(rows[rows >= 0])
        )
        return not parallel.anywhere(cells.comm, any(misses))

    def first(self) -> Bends | Blend:
        """Return a displacement that takes the facets where they belong."""
        cells, target = self._cells, self._target
        is_round = {item.is_round for item in self.declared} == {True}
        if is_round and not (self._has_others or target.blur):
            bends = bend(cells, self.declared, self._held)
            if bends and self._is_on_curves(bends):
                return bends
        junctions = self._junctions or target.junctions(cells, self._faces)
        self._target = target = target._replace(drawing=with_curves(target.drawing, junctions))
        return target.blended(cells, loci_of(cells, self._faces, target.drawing, junctions))

    def finish(self, first: Bends | Blend) -> Mapped:
        """Return the map, with its cells untangled."""
        bends = untangled(self._cells, bends_of(first), self._held)
        if isinstance(first, Blend):
            return self._target.finished(self._cells, first, bends.offset)
        return Mapped(Curving(np.ones(self._cells.count, bool), bends, True))


def bends_of(first: Bends | Blend) -> Bends:
    """Return either kind of displacement in the one form."""
    return Bends.of_offset(first.offset) if isinstance(first, Blend) else first
