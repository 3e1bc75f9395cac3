"""Whether a problem may leave its first mesh for a graded one."""

import copy
from collections.abc import Sequence

import numpy as np

from .._backend import Array, compat, parallel
from .._simplex import Cells, Simplices, dense, reference
from ..data import DatumLike
from ..shapes import Drawing
from ._grading import Survey, may_gain
from ._mesh import held_facets
from ._statement import Statement

# A facet that a shape moves by more than this share of its cell is no longer that of the flat mesh.
_MOVED = 1e-11


def _is_reshaped(cells: Cells, is_bent: Array, walls: Array) -> bool:
    """Return whether the shapes move their vertices, or other `walls` out of their planes here."""
    assert cells.curving is not None
    on = Simplices.of_facets(cells, is_bent)
    moves = cells.curving.on(on.cell).at(np.eye(cells.dim + 1)[on.corners])
    if (np.abs(moves).T / cells.diameter[on.cell] > _MOVED).any():
        return True
    on = Simplices.of_facets(cells, walls & ~is_bent)
    local = reference.nodes(cells.dim - 1, 4) @ np.eye(cells.dim + 1)[on.corners]
    slopes = cells.gradients[on.cell, on.facet]
    heights = np.einsum("niq,ni->qn", cells.curving.on(on.cell).at(local), slopes)
    return bool((np.abs(heights) > _MOVED * cells.diameter[on.cell] * dense.norms(slopes)).any())


def _has_curved_borders(drawing: Drawing) -> bool:
    """Return whether a curve bounds flat faces alone, on which new vertices would miss it."""
    kept = {curve for face in drawing.values() if face.is_curved for curve in face.curves}
    return any(not (c.is_straight or c in kept) for face in drawing.values() for c in face.curves)


def survey_of(statement: Statement, weights: Sequence[DatumLike]) -> Survey | None:
    """Return a first mesh's survey, unless the problem or some weights need it. Collective."""
    if statement.drawn:
        if any(part.reads_cells for w in weights for part in statement.weight(w).parts):
            return None
        drawn = copy.copy(statement.drawn)
        drawn.ancestors = (statement.cells.mesh.ufl_domain().ufl_id(),)
        return survey_of(drawn, weights)
    cells, tags = statement.cells, (statement.cell_tags, statement.facet_tags)
    is_bound = statement.notes or tags[0].first or compat.geometry_degree(cells.mesh) > 1
    if is_bound or cells.depth or statement.glued is not cells or not may_gain(cells):
        return None
    fields = [*statement.fields.values(), *map(statement.weight, weights)]
    shaping = statement.shaping
    faces = shaping.faces if shaping.drawing else 0 * cells.facets
    is_bent = shaping.is_bent if shaping.drawing else faces < 0
    is_bound = _has_curved_borders(shaping.drawing) or any(
        part.reads_cells for field in fields for part in field.parts
    )
    if cells.curving is not None:
        # The cells that a marker cuts are bent, so the flat ones do not tell what it names.
        is_bound |= any(mark.conditions for mark in tags[0].marks.values())
        is_bound |= _is_reshaped(cells, is_bent, held_facets(cells, tags))
    return (
        None
        if parallel.anywhere(cells.comm, is_bound)
        else Survey(tags, fields, is_bent, faces * (not shaping.shapes))
    )
