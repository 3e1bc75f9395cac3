"""Puts a tagged mesh onto the curves and surfaces that its facets stand for."""

from collections.abc import Mapping
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Cells, Curving, Simplices
from ...drawings import Parts
from ...shapes import (
    Drawing,
    Face,
    Hints,
    Mapped,
    Mapper,
    Shape,
    Target,
    bends_of,
    check_shapes,
    drawing_of,
    find_chords,
    find_flat_corners,
    warn_of_borders,
    warn_of_shapes,
)
from ._displacement import Displacement, interfaces
from ._keys import Key, label
from ._layout import Layout
from ._refinement import bisected
from ._tags import UNTAGGED, Tags
from ._transfer import Transfer

_NONE: Mapping = MappingProxyType({})


class Shaping(NamedTuple):
    """The drawing that a mesh stands for, and its effect on the mesh."""

    shapes: Mapping[Key, Shape] = _NONE  # Those that the user has declared.
    drawing: Drawing = _NONE
    faces: Array = np.zeros(0, int)  # The number of each facet's face, or −1 if it is in none.
    fitted: Mapping[str, str] = _NONE  # The exact curved faces by name, as users would write them.
    displacement: Displacement | None = None
    target: Target | None = None  # What refined meshes come closer to.
    is_drawn: bool = False  # Whether the drawing is that of a model.
    unshaped: Curving | None = None  # The map of the first mesh before any shapes were applied.

    @property
    def is_bent(self) -> Array:
        """Flags the facets on curved faces."""
        return np.isin(self.faces, [n for n, face in self.drawing.items() if face.is_curved])

    def summary(self, dim: int) -> str:
        """Return a sentence on which domain the results are for."""
        count, word = len(self.fitted), ("curve", "surface")[dim - 2]
        exact = f"{count} exact {word}{'s' * (count > 1)}"
        if self.is_drawn:
            return f"The domain is the drawing{f', with {exact}' * bool(count)}."
        if not count:
            return "The domain is the mesh as it is."
        return f"The domain has {exact}, and is otherwise the mesh as it is."

    def misses(self, on: Simplices, x: Array, placed: Array, allowed: float) -> bool:
        """Return whether a point, `placed` on some facets, is off their faces. Collective."""
        if self.target is None:
            return False
        (drawing, origin, _), faces = self.target, self.faces[on.index]
        gaps = np.abs(on.normals @ ((x - placed) @ on.cells.frame))
        for number in np.unique(faces):
            if number in drawing and (locus := drawing[number].locus):
                gaps[faces == number] = locus.distance(x[None] - origin)[0]
        return parallel.anywhere(on.cells.comm, gaps > allowed)

    def on(self, transfer: Transfer, cells: Cells) -> "Shaping":
        """Return the shaping with the `faces` of a transfer's new `cells`. Collective."""
        return self._replace(faces=transfer.passed_on(self.faces + 1, cells) - 1)

    def after(self, transfer: Transfer, cells: Cells) -> "Shaping":
        """Return the shaping of refined `cells`, whose map may come closer. Collective."""
        if not self.drawing:
            return self
        moved = self.displacement and self.displacement.after(transfer, cells)
        new = self.on(transfer, cells)._replace(displacement=moved)
        return new.applied(cells, self.target and self.target.refit(cells, new.faces))

    def applied(self, cells: Cells, mapped: Mapped | None) -> "Shaping":
        """Give some cells their map, and what is assumed of it."""
        doubts = [f"{face.name} {face.doubt}." for face in self.drawing.values() if face.doubt]
        if mapped:
            cells.curving = mapped.curving
            doubts += [
                f"{name} could not be made exact near {place}, so the distance of the cells from "
                "it was sampled."
                for name, place in mapped.doubtful.items()
            ]
        most = [*dict.fromkeys(doubts)]
        cells.assumptions = (
            *most[:8],
            *[f"So it is with {len(most) - 8} more faces."] * (len(most) > 8),
        )
        return self._replace(target=mapped and mapped.target)


def held_facets(cells: Cells, tags: tuple[Tags, Tags]) -> Array:
    """Flag the facets that are part of the model: boundaries, interfaces and tags. Collective."""
    flags = cells.boundary | (tags[1].groups != UNTAGGED) | (tags[1].entities > 0)
    regions = [mark.codes for mark in tags[0].marks.values() if not mark.conditions]
    for materials in [tags[0].values] * (tags[0].given is not None) + regions:
        own = cells.per_facet(materials.astype(float))
        flags |= cells.across(own) != own
    return flags


def _key_of(tags: Tags, flags: Array) -> str:
    """Return the key of the first flagged facet, for a message. Collective."""
    tag = tags.cells.first(tags.values, flags)
    names = [repr(name) for name, value in tags.names.items() if value == tag]
    return "marker" if tag == UNTAGGED else [*names, str(tag)][0]


def declared_shaping(tags: tuple[Tags, Tags], shapes: Mapping[Key, Shape]) -> Shaping:
    """Return the shaping for the argument `shapes`, not yet applied. Collective."""
    cells, named = tags[0].cells, [(f"shapes[{label(key)}]", s) for key, s in shapes.items()]
    check_shapes(named, cells.dim)
    layout = Layout(tags[1], [("shapes", key) for key in shapes])
    layout.refuse_cuts(layout.choice, "a shape takes whole facets")
    faces = np.where(held := held_facets(cells, tags), layout.choice + 1, -1)
    warn_of_shapes(cells, held & ~cells.axis & (faces == 0), Hints(partial(_key_of, tags[1]), str))
    return Shaping(shapes, {number: Face(*pair) for number, pair in enumerate(named, 1)}, faces)


def found_shaping(tags: tuple[Tags, Tags], parts: Parts | None, order: int) -> Shaping:
    """Return the shaping of a model's drawing, or else of what its mesh follows. Collective."""
    cells, facets = tags[0].cells, tags[1]
    held = held_facets(cells, tags)
    if parts is None or (drawing := parts.drawing) is None:
        labels = np.where(facets.groups == UNTAGGED, 0, 2 * facets.groups + 1)
        curves = np.where(facets.entities > 0, facets.entities, -1)
        hints = Hints(partial(_key_of, facets), facets.name_of_entity, parts and parts.corners)
        return Shaping(_NONE, *drawing_of(cells, held, labels, curves, order, hints))
    faces = np.where(held, facets.entities, -1)
    present = set().union(*cells.comm.allgather(np.unique(faces).tolist()))
    return Shaping(_NONE, {n: face for n, face in drawing.items() if n in present}, faces)


def with_interfaces(tags: tuple[Tags, Tags], data: list) -> tuple[Tags, Tags]:
    """Return tags that hold the facets across which the Functions in some data jump. Collective."""
    return tags[0], tags[1].pinned("shapes", interfaces(tags[0].cells, data))


def shaped(
    tags: tuple[Tags, Tags], shaping: Shaping
) -> tuple[tuple[Tags, Tags], tuple[Transfer, ...], Shaping]:
    """Return the tags on the bent cells, and the ways there if any were split. Collective."""
    cells, transfers = tags[0].cells, list[Transfer]()
    if not any(face.is_curved or face.curves for face in shaping.drawing.values()):
        return tags, tuple(transfers), shaping.applied(cells, None)
    mapper = Mapper(cells, shaping.drawing, shaping.faces)

    def split(edges: Array) -> bool:
        nonlocal cells, tags, shaping, mapper
        if is_due := parallel.anywhere(cells.comm, edges):
            transfers.append(transfer := bisected(cells, edges))
            cells = transfer.cells()
            tags = transfer.tags(tags[0], cells), transfer.tags(tags[1], cells)
            mapper = Mapper(cells, shaping.drawing, (shaping := shaping.on(transfer, cells)).faces)
        return is_due

    split(find_chords(cells, mapper.loci.rows[1] >= 0))
    first, loci = mapper.first(), mapper.loci
    if split(find_flat_corners(cells, bends_of(first), loci.held, loci.rows[1] >= 0)):
        first = mapper.first()
    before, held = cells.curving, mapper.loci.held
    shaping = shaping.applied(cells, mapper.finish(first))
    if cells.dim == 3 and shaping.shapes:
        warn_of_borders(mapper.declared, held, tags[1].groups)
    fitted = {item.name: str(item) for item in mapper.declared}
    fitted |= {f.name: "a spline" for f in shaping.drawing.values() if f.locus and f.locus.is_exact}
    return (
        tags,
        tuple(transfers),
        shaping._replace(
            fitted=fitted, displacement=Displacement.of(cells, before, held), unshaped=before
        ),
    )
