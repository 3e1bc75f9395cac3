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
    count, (i, j) = len(rim.x), reference.entities(base.shape[1] - 1, 1).T
    true, core = np.vstack(rim.x + np.multiply.outer(scales - 1, rim.rays)), rim.x - rim.rays
    stretch = scales[1] * max(
        np.linalg.norm(rim.rays, axis=1).max() / np.ptp(core, axis=0).max().clip(rim.gap), 1
    )
    x, result = (
        true + (stretch - 1) * np.vstack([core - core[0]] * 2) * (rim.gap < np.inf),
        np.ones(len(base)),
    )
    rays = rim.rays[top] / np.linalg.norm(rim.rays[top], axis=2, keepdims=True)
    for simplex in [*_prisms(base, top + count), top + count]:
        rows, d = np.flatnonzero(_is_whole(simplex)), base.shape[1]
        front, is_top = simplex[rows, :d], simplex.shape[1] == d
        ways = [rays[rows] if is_top else y[simplex[rows, d:]] - y[front] for y in (x, true)]
        rises = [
            heights_of(y[front], w, frame).min(axis=1) for y, w in zip((x, true), ways, strict=True)
        ]
        edges = np.sort(np.linalg.norm(x[front[:, j]] - x[front[:, i]], axis=2))
        sizes = edges[:, -1] ** (d - 1) if is_top else edges[:, : d - 1].prod(axis=1)
        sines = rises[0] / (sizes * np.linalg.norm(ways[0], axis=2).min(axis=1))
        result[rows] = np.minimum(
            result[rows], np.where(rises[1] * stretch > 1e-3 * rises[0], sines, -1)
        )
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
        new, before = (
            np.where(old == source, target, old),
            _soundness(rim, frame, scales, facets, top),
        )
        width = np.einsum("nvi,nxi->nv", units[new], units[target]).min(axis=1)
        sound, least, widest = np.ones((3, is_apt.sum()))
        np.minimum.at(sound, move, _soundness(rim, frame, scales, facets[facet], new))
        np.minimum.at(least, move, before[facet].clip(1e-3, _SOUND / scales[0] ** 0.1))
        np.minimum.at(widest, move, width)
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


def _openings(rim: Rim, frame: Array, facets: Array, scale: float, is_revolved: bool) -> Array:
    """Return `Layers.openings`. docs/open.md derives them."""
    rays, core = scale * rim.rays[facets], (rim.x - rim.rays)[facets]
    if facets.shape[1] == 2 and not is_revolved:
        return np.zeros(len(facets))
    sizes = np.linalg.norm(heights_of(rays, frame.T[None], frame), axis=1).clip(1e-300)
    result = heights_of(rays, rays, frame).min(axis=1) / sizes / np.square(rays).sum(2).max(1)
    size = np.linalg.norm(rim.rays, axis=1).max()
    result *= np.ptp(core, axis=1).max(axis=1) < 1e-8 * size
    if is_revolved:
        radii = core[..., 0] + rays[..., 0]
        result *= np.where(radii > 1e-8 * size, rays[..., 0] / radii.clip(1e-8 * size), 1).min(1)
    return (1 - 1e-6) * result.clip(0)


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
        _openings(rim, frame, far, scales[-1], is_revolved),
    )
