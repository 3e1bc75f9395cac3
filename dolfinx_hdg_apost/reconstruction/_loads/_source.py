"""The source that σ* is to balance, and what it leaves of that. docs/bound.md derives both."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Simplices, dense, reference
from ...data import Projection
from ...problem import DiscreteData, Reaction
from ...schemes import State
from ._net import NetLoad


class CellResidual(NamedTuple):
    """The residual f − r u° + div σ*, on each cell. Without a reaction, the last three are 0."""

    oscillation: Array  # The norm of the part that is left to Poincaré's inequality.
    load_error: Array  # The quadrature error in the integral of that part.
    sampled: Array  # Where the residual could only be sampled.
    unresolved: Array  # Where it does not seem to be square integrable.
    stiff: Array | float = 0.0  # The norm of the rest, with the weight 1/r.
    overlap: Array | float = 0.0  # That of its part which is not orthogonal to polynomials.
    imbalance: Array | float = 0.0  # The energy of the part of u° that is due to an inexact solve.

    def with_uptake(self, data: DiscreteData, change: Array) -> "CellResidual":
        """Return it once u° has gained some polynomials, and div σ* those times the `middle` r."""
        assert data.reaction is not None
        least, most = data.reaction.least, data.reaction.most
        uneven = (most - least) / 2 * np.sqrt(data.cells.volume * dense.squares(change))
        uneven[uneven > 0] /= np.sqrt(least[uneven > 0])
        return self._replace(stiff=self.stiff + uneven, overlap=self.overlap + uneven)


def _net_source(state: State, reaction: Reaction) -> Projection:
    """Return the projection of f − r u_h. Collective."""
    data, on = state.data, reaction.varying
    modes = reference.resized(data.source.modes, reference.size(on.dim, data.degree))
    modes[:, : state.u.shape[1]] -= reaction.mean[:, None] * state.u
    result = Projection(modes, *map(np.copy, data.source[1:]))
    if parallel.anywhere(data.cells.comm, len(on) > 0):
        r = data.fields.reaction, reaction.at
        found = NetLoad(on, data.fields.source, r, state.u[on.cell], data).project()
        if data.more.source:
            found = found.plus(Projection._make(array[on.cell] for array in data.more.source))
        for target, source in zip(result, found, strict=True):
            target[on.cell] = source
    return result


class CellSource:
    """f − r u_h, and its parts. Making one is collective.

    Attributes:
        balanced: The modes of −div σ*, up to degree p − 1.
        oscillation: The norm of the rest, where that is left to Poincaré's inequality.
    """

    def __init__(self, state: State) -> None:
        self._data, data, d = state.data, state.data, state.data.cells.dim
        self._net = net = _net_source(state, data.reaction) if data.reaction else data.source
        self.balanced = net.modes[:, : reference.size(d, data.degree - 1)]
        self.oscillation = net.distance(Simplices.of_cells(data.cells), self.balanced)
        if data.reaction:
            # On these cells the weight 1/r does better, and σ* balances what the scheme does.
            self._is_stiff = data.reaction.strength(data.metric) > 1
            own = reference.size(d, data.degrees.reconstruction - 1)
            self.balanced = self.balanced.copy()
            self.balanced[self._is_stiff, own:], self.oscillation[self._is_stiff] = 0, 0

    def residual(self, u: Array, absorbed: Array) -> tuple[Array, CellResidual]:
        """Return u° and its residual, from u_h in degree p and the loads that no flux carries."""
        data, net = self._data, self._net
        if (reaction := data.reaction) is None:
            return u, CellResidual(self.oscillation, *net[3:])
        is_stiff, mean = self._is_stiff, -absorbed / data.cells.volume
        level = mean / np.where(~is_stiff & (reaction.inverse_mean > 0), reaction.mean, np.inf)
        oscillation = self.oscillation + np.abs(level) * reaction.deviation
        error = ~is_stiff * net.integral_error + np.abs(level) * reaction.projection.integral_error
        weight = np.where(is_stiff, reaction.least, np.inf) ** -0.5
        stiff = weight * net.oscillation, weight * np.minimum(net.error, net.oscillation)
        found = CellResidual(oscillation, error, *net[4:], *stiff, reaction.uptake(absorbed)[0])

        change = net.modes - reference.resized(self.balanced, net.modes.shape[1])
        change[:, 0] = mean
        change /= np.where(is_stiff, reaction.middle, np.inf)[:, None]
        value = u + change
        value[:, 0] += level
        return value, found.with_uptake(data, change)
