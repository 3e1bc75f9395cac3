"""Each cell's part of a half-width in time, for marking. The bounds do not rest on it."""

from collections.abc import Sequence

import numpy as np

from .._backend import Array, parallel
from ..intervals import Width
from ._growth import Pair, sides_of
from ._reduced import Panels, Reduced
from ._space import Space


def shares_of(
    space: Space, reduced: Reduced, pairs: Sequence[Pair], nodes: Panels, skipped: Array
) -> Width:
    """Return the parts of the errors at some nodes, per unit of the tolerance. Collective.

    The `skipped` cells are those at which the problem's own error does not fall.
    """
    comm, sides, gram = space.capacity.on.cells.comm, sides_of(reduced, pairs, nodes), reduced.gram
    parts, others, balance = np.zeros((2, len(gram.errors) + len(gram.rests))), np.zeros(2), np.zeros(2)
    for pair in pairs:
        one, two = sides[pair.primal], sides[pair.adjoint]
        products, rest = pair.weights * np.array(reduced.errors(one, two, nodes))
        others[0] += rest.sum()
        for row, side in enumerate((one, two)):
            scale = products / 2 / side.error.clip(1e-300)
            parts[row, : len(gram.errors)] += scale @ side.parts
            parts[row, len(gram.errors) + side.root] += scale @ side.rest
            others[1] += scale @ side.gap
            balance[row] += products @ np.log(side.error.clip(1e-300))
    sizes, total = np.append(gram.errors, gram.rests).clip(1e-300), parts.sum() + others[1]
    cellwise = zip(space.errors + space.rests, sizes, parts.T, strict=True)
    primal, dual = sum(np.outer(part, (own / size) ** 2) for own, size, part in cellwise)
    # The rest is due to quadrature, or else to round-off.
    doubt = parallel.total(comm, space.doubts)
    quadrature = others[0] * space.doubts / (doubt + 1e-13 * len(gram.errors))
    shares = primal * ~skipped + dual + quadrature
    rounding = others.sum() - parallel.total(comm, quadrature)
    return Width(shares, rounding, dual, np.exp((balance[0] - balance[1]) / (total or 1)))
