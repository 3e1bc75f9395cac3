"""The flux g − c û that the natural boundary asks for."""

from functools import partial

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import dense, reference
from ..data import Need, Projection, Sizes, Survey, projection, resolve, weighted
from ..schemes import State

# By dimension, a piece is divided if c varies by more than this factor, as its least value counts.
_UNEVEN = {1: 1.02, 2: 1.4}


def _with_varying_c(state: State, rows: Array, flux: Array) -> tuple[Projection, Array]:
    """Return the same as `natural_flux` on some rows, where g and c û may nearly cancel."""
    data, on, g = state.data, state.data.natural[rows], state.data.fields.natural
    trace, k, p = state.trace[on.index], data.degrees.trace, data.degree
    height = np.abs(trace[:, 0]) + reference.height(on.dim, k) * np.sqrt(
        dense.squares(trace[:, 1:])
    )
    weights = np.column_stack([np.ones(len(on)), height])

    def measure(found: Survey) -> Sizes:
        low, high = found.low[:, 1], found.high[:, 1]
        uneven = (low > 0) & (high > _UNEVEN[on.dim] * low) & ~found.rough
        return weighted(found, weights[found.pieces.owner])._replace(coarse=uneven)

    def at(modes: Array, found: Survey, points: Array) -> Array:
        return reference.evaluate(found.pieces.restrict(modes[found.pieces.owner]), points)

    def combine(found: Survey, points: Array, values: Array) -> tuple[Array, Array, Array]:
        near, far = ((e * weights[found.pieces.owner]).sum(axis=1) for e in (found.near, found.far))
        return values[..., 0] - values[..., 1] * at(trace, found, points), near, far

    both = (g, partial(g.evaluate, singular=True)), (data.fields.robin_coefficient, data.robin.at)
    leaves = resolve(projection.signal_of(on, *both), Need(p, p, factor=k), measure)
    squares = np.zeros(len(on))
    with collective(on.cells.comm):
        for found, rule in leaves.batches():
            (points, rule_weights), least = reference.rule(on.dim, rule.degree), found.low[:, 1]
            load, near, _ = combine(found, points, leaves.values(found, points))
            size = np.sqrt(np.square(load - at(flux, found, points)) @ rule_weights) + 2 * near
            with np.errstate(over="ignore"):
                means = np.divide(size**2, least, out=np.full(len(size), np.inf), where=least > 0)
            np.add.at(squares, found.pieces.owner, found.pieces.share * means)
    return projection.on_leaves(leaves, p, combine)[0], np.sqrt(on.measure * squares)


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
