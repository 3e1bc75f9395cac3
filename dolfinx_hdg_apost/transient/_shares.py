"""Each cell's part of a half-width in time, for marking. The bounds do not rest on it."""

from collections.abc import Sequence

import numpy as np

from .._backend import Array, parallel
from ..intervals import Width
from ._growth import Pair, sides_of
from ._reduced import Panels, Reduced
from ._space import Space

# So many combinations of the residuals stand for those at all nodes.
_RANK = 6


def shares_of(
    space: Space, reduced: Reduced, pairs: Sequence[Pair], nodes: Panels, skipped: Array
) -> Width:
    """Return the parts of the errors at some nodes, per unit of the tolerance. Collective.

    The `skipped` cells are those at which the problem's own error does not fall.
    """
    comm, sides, gram = space.capacity.on.cells.comm, sides_of(reduced, pairs, nodes), reduced.gram
    halves, logarithms, total, first = [], np.zeros(2), 1e-300, 0.0
    errors = [
        pair.weights * np.array(reduced.errors(sides[pair.primal], sides[pair.adjoint], nodes))
        for pair in pairs
    ]
    for row in range(2):
        shares, form = 0 * space.doubts, np.zeros((len(gram.errors),) * 2)
        for pair, (products, rest) in zip(pairs, errors, strict=True):
            side, total, first = (
                sides[pair[:2][row]],
                total + products.sum() / 2,
                first + rest.sum() / 2,
            )
            scale = products / 2 / side.error.clip(1e-300)
            parts = [*(scale @ side.others), *(scale @ side.unused), scale @ side.rest]
            cellwise = [*space.residuals.others, *space.errors, space.rests[side.root]]
            sizes = np.r_[gram.others, gram.errors, gram.rests[side.root]].clip(1e-300)
            for part, own, size in zip(parts, cellwise, sizes, strict=True):
                shares += part * (own / size) ** 2
            x = side.combination
            squares = np.einsum("ni,ij,nj->n", x.conj(), gram.residuals[0], x).real
            form += ((x.conj().T * (scale * side.joint / squares.clip(1e-300))) @ x).real
            logarithms[row] += products @ np.log(side.error.clip(1e-300))
        lengths = np.sqrt(np.diagonal(gram.residuals[0])).clip(1e-150)
        sizes, turn = np.linalg.eigh(lengths[:, None] * form * lengths)
        for size, amounts in zip(sizes[-_RANK:], turn.T[-_RANK:], strict=True):
            shares += max(size, 0) * space.residuals.squares(amounts / lengths)
        halves.append(shares)
    # The terms of first order are due to quadrature, or else to round-off.
    doubt = parallel.total(comm, space.doubts)
    quadrature = first * space.doubts / (doubt + 1e-13 * len(gram.errors))
    shares = halves[0] * ~skipped + halves[1] + quadrature
    rounding = first - parallel.total(comm, quadrature)
    return Width(shares, rounding, halves[1], np.exp((logarithms[0] - logarithms[1]) / total))
