"""Layers of cells on a rim, each of which is wider and has fewer facets than the one before.

A layer is a prism on each facet. Its outer vertices are merged wherever the cells stay sound.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._backend import Array
from ..._simplex import reference
from ._rim import Rim, heights_of, rows_in

# The first layers double the distance from the core, and the others multiply it by more.
_DOUBLING, _GROWTH = 4, 4
# By dimension, the most vertices that one layer merges, and the cosine of the widest new edge.
_MERGED, _WIDEST = {2: 3, 3: 12}, {2: 0.5, 3: -0.2}
# No merger lowers the sine that measures a cell's shape below this, in the first layer.
_SOUND = 0.2


class Layers(NamedTuple):
    """Cells on the rim's vertices, which come first, and on new ones."""

    x: Array  # (·, 3).
    cells: Array  # Their vertices.
    origins: Array  # The rim's facet from which each descends.
    sides: Array  # The vertices of the facets that continue walls.
    walls: Array  # The wall from which each of those descends.
    far: Array  # The vertices of the last facets.
    openings: Array  # A cone beyond each of those takes this flux for a = u = 1, or more.


def _is_whole(simplices: Array) -> Array:
    return (np.diff(np.sort(simplices), axis=-1) > 0).all(axis=-1)


def _prisms(base: Array, top: Array) -> Iterator[Array]:
    """Yield the simplices between two, with the new vertex last. The lowest of `top` is first."""
    front, rows = base.copy(), np.arange(len(base))
    for slot in np.argsort(top, axis=1, kind="stable").T:
        yield np.c_[front, top[rows, slot]]
        front[rows, slot] = top[rows, slot]


def _soundness(rim: Rim, frame: Array, scales: Array, base: Array, top: Array) -> Array:
    """Return the least sine in each prism and on its top, as if slabs grew in thickness too."""
    (count, d), (i, j) = (len(rim.x), base.shape[1]), reference.entities(base.shape[1] - 1, 1).T
    true, core = np.vstack(rim.x + np.multiply.outer(scales - 1, rim.rays)), rim.x - rim.rays
    lengths, result = np.linalg.norm(rim.rays, axis=1), np.ones(len(base))
    stretch = scales[1] * max(lengths.max() / np.ptp(core, axis=0).max().clip(rim.gap), 1)
    x = true + (stretch - 1) * np.vstack([core - core[0]] * 2) * (rim.gap < np.inf)
    for simplex in [*_prisms(base, top + count), top + count]:
        rows, is_top = np.flatnonzero(_is_whole(simplex)), simplex.shape[1] == d
        front, rays = simplex[rows, :d], rim.rays[top[rows]] / lengths[top[rows], None]
        ways, true_ways = (rays if is_top else y[simplex[rows, d:]] - y[front] for y in (x, true))
        rise = heights_of(x[front], ways, frame).min(axis=1)
        is_upright = heights_of(true[front], true_ways, frame).min(axis=1) * stretch > 1e-3 * rise
        edges = np.sort(np.linalg.norm(x[front[:, j]] - x[front[:, i]], axis=2))
        sizes = edges[:, -1] ** (d - 1) if is_top else edges[:, : d - 1].prod(axis=1)
        sines = rise / (sizes * np.linalg.norm(ways, axis=2).min(axis=1))
        result[rows] = np.minimum(result[rows], np.where(is_upright, sines, -1))
    return result


def _merged(rim: Rim, frame: Array, scales: Array, facets: Array, walls: Array) -> Array:
    """Return the vertex that stands for each on the outside of a layer."""
    count, d = len(rim.x), facets.shape[1]
    into, sizes = np.arange(count), np.ones(count)
    pairs, is_walled = reference.entities(d - 1, 1), np.isin(into, walls)
    units = rim.rays / np.linalg.norm(rim.rays, axis=1, keepdims=True)
    while True:
        top = into[facets]
        edges = np.unique(top[:, np.vstack([pairs, pairs[:, ::-1]])].reshape(-1, 2), axis=0)
        v, w = edges[edges[:, 0] != edges[:, 1]].T
        is_apt = rim.is_free[v] & (sizes[v] + sizes[w] <= _MERGED[d])
        if d == 3:
            is_apt &= ~is_walled[v] | (rows_in(into[walls], np.c_[v, w]) >= 0)
        links = (np.ones(top.size), (top.ravel(), np.arange(top.size) // d))
        move, facet = scipy.sparse.csr_array(links, (count, len(top)))[v[is_apt]].nonzero()
        old, (source, target) = top[facet], (ends[is_apt][move, None] for ends in (v, w))
        new = np.where(old == source, target, old)
        before = _soundness(rim, frame, scales, facets, top)
        width = np.einsum("nvi,nxi->nv", units[new], units[target]).min(axis=1)
        sound, least, widest = np.ones((3, is_apt.sum()))
        np.minimum.at(sound, move, _soundness(rim, frame, scales, facets[facet], new))
        np.minimum.at(least, move, before[facet].clip(1e-3, _SOUND / scales[0] ** 0.1))
        np.minimum.at(widest, move, width)
        if d == 2:
            # A facet beside a revolved pipe takes no flux away, so a patch keeps a second one.
            np.minimum.at(
                widest, move, np.where(rim.is_free[new].any(axis=1) | ~_is_whole(new), 1, -1)
            )
        is_apt[is_apt] = (sound >= least) & (widest >= _WIDEST[d])
        if not is_apt.any():
            return into
        # Short edges go first. Of the vertices that touch, only one moves at a time.
        cosines = np.round(np.einsum("ni,ni->n", units[v], units[w]), 9)
        ranks = np.lexsort([np.sin(np.arange(len(v)) * 1e3), -cosines, ~is_apt]).argsort()
        best, around = np.full((2, count), len(v))
        np.minimum.at(best, v[is_apt], ranks[is_apt])
        np.minimum.at(around, v, best[w])
        moves = (ranks == best[v]) & (ranks < around[v])
        step = np.arange(count)
        step[v[moves]] = w[moves]
        into, sizes = step[into], np.bincount(step, sizes, count)


def _spreads(rim: Rim, frame: Array, facets: Array) -> Array:
    """Return the factor of the highest power of the scale in the volume that each facet sweeps."""
    rays = rim.rays[facets]
    spreads = heights_of(rays, rays[:, :1], frame)[:, 0]
    return spreads * (spreads > 1e-9 * np.linalg.norm(rays, axis=2).prod(axis=1))


def _openings(rim: Rim, frame: Array, facets: Array, scale: float, is_revolved: bool) -> Array:
    """Return `Layers.openings`. docs/open.md derives them."""
    rays, core, spreads = rim.rays[facets], (rim.x - rim.rays)[facets], _spreads(rim, frame, facets)
    # The volume that is swept at the scale s is a polynomial, whose lower terms may be negative.
    lowest, middle = heights_of(core, rays, frame), 0.0
    if not is_revolved:
        middle = heights_of(core + rays, rays, frame) - lowest - heights_of(rays, rays, frame)
    losses = np.minimum(middle, 0) / scale + np.minimum(lowest, 0) / scale ** (facets.shape[1] - 1)
    sizes = np.linalg.norm(heights_of(core + scale * rays, frame.T[None], frame), axis=1)
    result = (spreads + losses.min(axis=1)) * scale ** (facets.shape[1] - 2)
    result /= sizes * np.square(rays).sum(axis=2).max(axis=1)
    if is_revolved:
        radii, least = core[..., 0] + scale * rays[..., 0], 1e-8 * np.abs(rim.rays).max()
        shares = np.where(radii > least, scale * rays[..., 0] / radii.clip(least), 1)
        result *= shares.min(axis=1).clip(0, 1)
    return (1 - 1e-6) * result.clip(0) * (spreads > 0)


def _outlets(
    rim: Rim, frame: Array, far: tuple[Array, Array], scale: float, is_revolved: bool
) -> Array:
    """Return the wider `openings` of each end, and refuse one that opens in space and has none."""
    (facets, origins), ends = far, rim.ends[rim.parts[: len(rim.facets)]]
    if facets.shape[1] == 2 and not is_revolved:
        return np.zeros(len(facets))
    openings, widest = _openings(rim, frame, facets, scale, is_revolved), np.zeros(len(rim.ends))
    np.maximum.at(widest, ends[origins], openings)
    if not widest[ends[_spreads(rim, frame, rim.facets) > 0]].all():
        raise ValueError("infinite has too few facets to go on into space. Give it smaller ones.")
    return openings * (openings > 0.1 * widest[ends[origins]])


def layers_of(rim: Rim, frame: Array, reach: float, is_revolved: bool) -> Layers:
    """Return the layers that multiply the distance from the core by at least `reach`."""
    count, scales = len(rim.x), [1.0]
    fronts = [(simplices, np.arange(len(simplices))) for simplices in (rim.facets, rim.walls)]
    found: list[list[Array]] = [[], []]
    while scales[-1] < reach:
        start = (len(scales) - 1) * count
        scales.append(scales[-1] * (2 if len(scales) <= _DOUBLING else _GROWTH))
        into = _merged(rim, frame, np.array(scales[-2:]), fronts[0][0], fronts[1][0])
        for kind, (base, origins) in enumerate(fronts):
            for simplex in _prisms(base + start, into[base] + start + count):
                found[kind].append(np.c_[simplex, origins][_is_whole(simplex)])
            fronts[kind] = into[base][is_left := _is_whole(into[base])], origins[is_left]
    (cells, sides), far = map(np.vstack, found), fronts[0][0]
    used = np.union1d(np.arange(count), cells[:, :-1])
    x = rim.x[used % count] + (np.array(scales) - 1)[used // count, None] * rim.rays[used % count]
    return Layers(
        x,
        np.searchsorted(used, cells[:, :-1]),
        cells[:, -1],
        np.searchsorted(used, sides[:, :-1]),
        sides[:, -1],
        np.searchsorted(used, far + (len(scales) - 1) * count),
        _outlets(rim, frame, fronts[0], scales[-1], is_revolved),
    )
