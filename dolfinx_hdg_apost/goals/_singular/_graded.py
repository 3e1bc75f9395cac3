"""Integrals of graphs that are singular at a point, but for a small core around it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._backend import Array, collective
from ..._simplex import EPS, Simplices, dense, reference
from ...coefficient import coefficient_at, coefficient_formula
from ...data import (
    Field,
    Formula,
    Integrand,
    Moments,
    Node,
    PieceBounds,
    Pieces,
    Projection,
    Sample,
    Sizes,
    number,
    projection,
    resolve,
    terminal,
    weighted,
    with_samples,
)
from ._singularity import Graphs, Singularity

# A core is this many halvings smaller than its cell, by the dimension of its simplex, where Γ is
# like −log R and where it is like 1/R.
_HALVINGS = {1: 40, 2: 22}, {1: 40, 2: 26, 3: 16}
# No simplex is graded beyond so many rounds, or while so many of its pieces are near the point.
_MOST_ROUNDS, _MOST_PIECES = 44, 2000

Builder = Callable[[Graphs, Sequence[Node]], Sequence[Node]]
"""Takes the graphs of G and the entries of a datum, and returns those of a function."""


def integrand_of(
    singular: Singularity, on: Simplices, field: Field, build: Builder, width: int
) -> Integrand:
    """Return a function of G and of one frozen datum, which has its true values."""
    count, is_coefficient = len(field.parts) + 1, field is singular.coefficient
    codes = singular.kinds(on) * count + field.choice[on.index] + 1
    codes, choice = np.unique(codes, return_inverse=True)
    formulas, is_traced, size = [], [], on.cells.dim**2 if field.has_matrices else 1
    for kind, index in (divmod(code, count) for code in codes.tolist()):
        given = Formula([number(0)]) if index == 0 else field.parts[index - 1].formula
        if is_coefficient:
            given = coefficient_formula(on.cells, field, field.parts[index - 1])
        entries = given.outputs if given else [terminal(Sample(i), np.inf) for i in range(size)]
        formulas.append(Formula(build(singular.graphs(kind), entries)))
        is_traced.append(given is not None)
    evaluate = (
        partial(coefficient_at, field) if is_coefficient else partial(field.evaluate, singular=True)
    )

    def sample(pieces: Pieces, local: Array) -> Array:
        result, mine = np.empty((len(pieces), len(local), width)), choice[pieces.owner]
        for index in np.unique(mine):
            points = pieces[rows := dense.select(mine == index)].points(local)
            samples = (
                np.empty(0) if is_traced[index] else evaluate(points).reshape(*points.shape, -1)
            )
            result[rows] = with_samples(formulas[index], points, samples)
        return np.nan_to_num(result, posinf=0, neginf=0)

    traced = [f if known else None for f, known in zip(formulas, is_traced, strict=True)]
    return Integrand(on, width, traced, choice, sample)


def graded(singular: Singularity, pieces: Pieces, least: float = 0) -> tuple[Pieces, Pieces]:
    """Divide pieces until they keep clear of the point. Return those, and the core that is left."""
    on, cells, place = pieces.of, pieces.of.cells, singular.place
    holds = np.isin(on.cell, place.on.cell) if on.facet is None else place.facets[on.index]
    sizes = cells.diameter[on.cell] * 2.0 ** -_HALVINGS[singular.is_spatial][on.dim]
    # Outside the core, the ranges of positions must keep clear of the point.
    blur = 2**10 * EPS * cells.reach[on.cell] + 64 * cells.rest(on.cell)[0]
    if cells.curving is not None:
        loss = 2 ** (8 + 1.3 * cells.curving.bends.slope_degree)
        blur += loss * EPS * (cells.diameter * (cells.kinds > 0))[on.cell]
    sizes = holds * np.maximum(sizes, np.maximum(least, blur))
    outer, core, shift = pieces[:0], pieces[:0], cells.frame @ place.move
    for _ in range(_MOST_ROUNDS):
        if not len(pieces):
            break
        x = singular.offsets(np.moveaxis(pieces.points(np.eye(on.dim + 1)).x, 0, 2) - shift)
        middle, half = np.abs(x.max(axis=1) + x.min(axis=1)) / 2, np.ptp(x, axis=1) / 2
        margin = np.where(
            cells.kinds[on.cell[pieces.owner], None], 0.5 * half.max(axis=1, keepdims=True), 0
        )
        size = sizes[pieces.owner]
        is_near = np.linalg.norm((middle - 1.5 * half - margin).clip(0), axis=1) <= size
        is_crowded = np.bincount(pieces.owner, is_near)[pieces.owner] > _MOST_PIECES
        is_core = is_near & (size > 0) & (is_crowded | (half.max(axis=1) <= size))
        goes_on = is_near & ~is_core & ~is_crowded
        outer, core = outer + pieces[~is_core & ~goes_on], core + pieces[is_core]
        pieces = pieces[goes_on].split()
        pieces = replace(pieces, level=pieces.level - 1)
    rest = holds[pieces.owner]
    return outer + pieces[~rest], core + pieces[rest]


def _for_integrals(found: PieceBounds) -> Sizes:
    return weighted(found)._replace(near=np.zeros(len(found)))


def project(
    singular: Singularity, integrand: Integrand, wanted: Moments, least: float = 0
) -> tuple[list[Projection], Pieces]:
    """Return the projections of an integrand that is taken as 0 in the core, and that. Collective.

    The core's radius is the `least` or more. With the degree 0, only the integrals are accurate.
    """
    on = integrand.on
    pieces, core = graded(singular, Pieces.cover(on, integrand.is_opaque), least)
    measure = weighted if wanted.degree else _for_integrals
    leaves = resolve(replace(integrand, start=pieces), wanted, measure)
    inside = np.bincount(core.owner, core.share, len(on)) * on.measure
    results = projection.on_leaves(leaves, wanted.degree)
    for result in results:
        height = reference.height(on.dim, wanted.degree) * dense.norms(result.modes)
        result.oscillation[:] += np.sqrt(inside) * height
    return results, core


def largest(integrand: Integrand, pieces: Pieces) -> tuple[Array, Array]:
    """Return a bound on the size of a scalar on each simplex's pieces, and where it is sampled."""
    result, sampled = np.zeros(len(integrand.on)), np.zeros(len(integrand.on), bool)
    with collective(integrand.on.cells.comm):
        if len(pieces):
            sizes = np.array(integrand.ranges(pieces, reading="closed", depth=0).outputs[0].size)
            if len(unknown := pieces[rows := ~np.isfinite(sizes)]):
                values = integrand.sample(unknown, reference.rule(integrand.on.dim, 4)[0])
                sizes[rows], sampled[unknown.owner] = 4 * np.abs(values).max(axis=(1, 2)), True
            np.maximum.at(result, pieces.owner, sizes)
    return result, sampled
