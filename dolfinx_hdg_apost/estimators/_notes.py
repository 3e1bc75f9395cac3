"""The sentences that say why a result is not guaranteed."""

import numpy as np

from .._numerics import adaptive, parallel
from .._numerics.parallel import Array
from ..solver._discretization import Discretization
from ..solver._state import State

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


def explain(data: Discretization, unresolved: dict[str, Array]) -> tuple[str, ...]:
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


def out_of_range(state: State, size: float) -> tuple[str, ...]:
    """Return a sentence if the squares behind an energy `size` left the floats. Collective."""
    if not np.isfinite(size):
        return ("The bound overflows: rescale the data.",)
    if size < 1e-140:
        data = state.data
        arrays = state.u, state.trace, state.sigma, data.source.modes, data.natural_load.modes
        if parallel.anywhere(data.cells.comm, any(array.any() for array in arrays)):
            return ("The bound underflows: rescale the data.",)
    return ()
