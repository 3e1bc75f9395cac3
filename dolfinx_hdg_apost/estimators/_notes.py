"""The sentences that say why a result is not guaranteed."""

import numpy as np

from .._backend import Array, parallel
from ..data import quadrature
from ..problem import DiscreteData
from ..reconstruction import Reconstruction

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
    "robin_coefficient": "its coefficient c is not bounded, or varies far faster than the mesh",
}


def explain(data: DiscreteData, unresolved: dict[str, Array]) -> tuple[str, ...]:
    """Return one sentence for each datum that could not be integrated. Collective."""
    cells, notes = data.cells, []
    for datum, flags in unresolved.items():
        if place := cells.locate(flags):
            count = cells.comm.allreduce(int(flags.sum()))
            blurred = parallel.anywhere(cells.comm, flags & quadrature.too_small(cells))
            notes.append(
                f"{getattr(data.fields, datum).name} could not be resolved on {count} "
                f"cell{'s' * (count > 1)}, as near {place}: {_CAUSES[datum]}"
                f"{_BLURRED * blurred}."
            )
    return tuple(notes)


def out_of_range(pair: Reconstruction, size: float) -> tuple[str, ...]:
    """Return a sentence if the squares behind an energy `size` left the floats. Collective."""
    if not np.isfinite(size):
        return ("The bound overflows: rescale the data.",)
    data = pair.data
    arrays = pair.potential, pair.trace, pair.flux, data.source.modes, data.natural_load.modes
    if size < 1e-140 and parallel.anywhere(data.cells.comm, any(array.any() for array in arrays)):
        return ("The bound underflows: rescale the data.",)
    return ()
