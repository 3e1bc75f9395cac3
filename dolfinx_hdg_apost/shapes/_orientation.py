"""The proof that no cell is tangled: det J > 0, and on a body of revolution r > 0 off the axis."""

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Cells, Curving, Points, Simplices, reference
from ..data import Formula, Integrand, Map, Pieces, values_at

# The search ends after so many splits, or if so many pieces are in doubt besides the cells.
_MOST_ROUNDS, _MOST_PIECES = 20, 20_000


def _in_doubt(on: Simplices, formula: Formula) -> Array:
    """Flag the cells on which a formula is not shown to be positive. Collective."""
    comm, vertices = on.cells.comm, np.eye(on.dim + 1)
    integrand = Integrand(
        on, 1, [formula], np.zeros(len(on), int), lambda p, x: values_at(formula, p.points(x))
    )
    pieces, most = Pieces.whole(on), _MOST_PIECES + comm.allreduce(len(on))
    for _ in range(_MOST_ROUNDS):
        with collective(comm):
            pieces = pieces[~(integrand.ranges(pieces).outputs[0].low > 0)]
            refuted = ~(integrand.sample(pieces, vertices) > 1e-10).all(axis=(1, 2))
        if parallel.anywhere(comm, refuted):
            pieces = pieces[refuted]
            break
        if not 0 < comm.allreduce(len(pieces)) <= most:
            break
        pieces = pieces.split()
    return on[pieces.owner].onto_cells(np.ones(len(pieces))) > 0


def _check_axis(cells: Cells, curving: Curving) -> None:
    """Refuse a facet that ends on the axis twice, and leaves it in between."""
    on = Simplices.of_facets(cells, cells.axis)
    moves = curving.on(on.cell).at(Points(on, reference.rule(1, 8)[0]).in_cell)
    radii = np.abs(cells.frame[0] @ moves).max(axis=1, initial=0)
    if place := cells.locate(on.onto_cells(radii > 1e-11 * cells.diameter[on.cell]) > 0):
        raise ValueError(
            f"The cell at {place} has a curved facet with both ends on the axis. Make it straight "
            "if it is the axis, and otherwise give that curve two facets or more."
        )


def check_orientation(cells: Cells) -> None:
    """Refuse a map that may fold a cell, or take it across the axis. Collective."""
    if cells.curving is None:
        return
    if cells.radii is not None:
        _check_axis(cells, cells.curving)
    for kind in sorted(set().union(*cells.comm.allgather(np.unique(cells.kinds).tolist())) - {0}):
        on, mapping = Simplices(cells, np.flatnonzero(cells.kinds == kind)), Map(cells, kind)
        steep = on[~(cells.curving.on(on.cell).steepness(cells.gradients[on.cell]) < 0.9)]
        if parallel.anywhere(cells.comm, len(steep) > 0) and (
            place := cells.locate(_in_doubt(steep, Formula([mapping.determinant])))
        ):
            if cells.curving.has_shapes:
                raise ValueError(
                    f"The mesh is too coarse for shapes near {place}: a cell would be tangled when "
                    "it is bent onto them. Use smaller cells there, and let no two surfaces touch "
                    "at a zero angle. If the facets are meant as they are, pass shapes={}."
                )
            raise ValueError(
                f"mesh has a tangled cell at {place}: its Jacobian determinant reaches zero. Use "
                "smaller cells there, or Gmsh's option Mesh.HighOrderOptimize, or declare shapes."
            )
        if cells.radii is not None and (
            place := cells.locate(_in_doubt(on, Formula([mapping.widening])))
        ):
            raise ValueError(
                f"The curved cell at {place} reaches a negative radius, or touches the axis at a "
                "zero angle. With axisymmetric=True, keep the domain in x[0] ≥ 0."
            )
