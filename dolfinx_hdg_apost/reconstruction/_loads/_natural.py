"""The flux g − c û that the natural boundary asks for."""

import numpy as np

from ..._backend import Array, collective, parallel
from ..._simplex import reference
from ...data import Projection
from ...schemes import State
from ._net import NetLoad, on_pieces

# By dimension, a piece is divided if c varies by more than this factor, as its least value counts.
_UNEVEN = {1: 1.02, 2: 1.4}


def _with_varying_c(state: State, rows: Array, flux: Array) -> tuple[Projection, Array]:
    """Return the same as `natural_flux` on some rows, where g and c û may nearly cancel."""
    data, on, fields = state.data, state.data.natural[rows], state.data.fields
    c, trace = (fields.robin_coefficient, data.robin.at), state.trace[on.index]
    net = NetLoad(on, fields.natural, c, trace, data, _UNEVEN[on.dim])
    squares = np.zeros(len(on))
    with collective(on.cells.comm):
        for found, rule in net.leaves.batches():
            points, rule_weights = reference.rule(on.dim, rule.degree)
            # At a singularity c is within twice `near` of its stand-in, or else that is 0.
            least = found.low[:, 1] - 2 * found.singular * found.near[:, 1]
            load, near, _ = net.combine(found, points, net.leaves.values(found, points))
            size = (
                np.sqrt(np.square(load - on_pieces(flux, found, points)) @ rule_weights) + 2 * near
            )
            with np.errstate(over="ignore"):
                means = np.divide(size**2, least, out=np.full(len(size), np.inf), where=least > 0)
            np.add.at(squares, found.pieces.owner, found.pieces.share * means)
    return net.project(), np.sqrt(on.measure * squares)


def natural_flux(state: State) -> tuple[Projection, Array]:
    """Return the projection of g − c û, and a bound on ‖c^(−1/2) (g − c û − σ̂·n)‖. Collective."""
    data, on, c = state.data, state.data.natural, state.data.robin.mean
    trace, flux = state.trace[on.index], state.numerical_flux[on.index] / on.measure[:, None]
    load = Projection(*map(np.copy, data.natural_load))
    load.modes[:, : trace.shape[1]] -= c[:, None] * trace
    residual = np.full(len(on), np.inf)
    np.divide(load.distance(on, flux), np.sqrt(np.abs(c)), out=residual, where=c > 0)
    if parallel.anywhere(on.cells.comm, varies := data.robin.deviation > 0):
        found, residual[varies] = _with_varying_c(state, varies, flux[varies])
        for target, source in zip(load, found, strict=True):
            target[varies] = source
    return load, residual
