"""L² projection of data, with the norm of what it leaves out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import EPS, Points, Simplices, dense, reference
from . import quadrature
from .quadrature import Pieces, Sample

Sampler = Callable[[Points], Array]


@dataclass(frozen=True)
class RulePair:
    """Two rules, and probes close to the vertices, where neither rule has a point."""

    points: Array  # The fine rule's points, then the coarse rule's, then the probes.
    fine: Array  # Weights of the fine rule, zero on the other points.
    coarse: Array  # Weights of the coarse rule, zero on the other points.
    misfit: Array  # From values to their distance from a polynomial fit, on all but the fine rule.

    def compare(self, square: Array, noise: Array) -> tuple[Array, Array, Array]:
        """Return the mean of a square on each piece, its error, and whether the piece is rough."""
        mass, other = square @ self.fine, square @ self.coarse
        difference = np.abs(mass - other)
        rough = quadrature.is_rough(mass, difference, noise)
        return mass, np.where(rough, np.maximum(mass, other), difference), rough

    def distance(self, values: Array) -> Array:
        """Return |f − fit| at the coarse rule's points and the probes, for each piece."""
        return np.abs((values - values[:, :1]) @ self.misfit)

    def mean_error(self, misfit: Array) -> Array:
        """Return the mean of a `distance`, which bounds the fine rule's error in the mean of f.

        That rule is exact for the fit. The difference of the two rules would not do: at a kink
        it can vanish by chance.
        """
        probes = self.points.shape[1]
        in_corners = self.blind * misfit[:, -probes:].max(axis=1)
        return misfit @ self.coarse[-misfit.shape[1] :] + in_corners

    def hidden(self, misfit: Array, noise: Array) -> Array:
        """Return the height of a feature that only a probe sees in a `distance`, or 0."""
        probes = self.points.shape[1]
        seen, unseen = misfit[:, :-probes].max(axis=1), misfit[:, -probes:].max(axis=1)
        return np.where(unseen > 50 * (seen + noise), unseen, 0)

    @property
    def blind(self) -> float:
        """The share of a piece that can lie in a corner without holding a point of the rules."""
        return 0.1 ** (self.points.shape[1] - 1)


@cache
def _rule_pair(dim: int, degree: int) -> RulePair:
    fine, fine_weights = reference.rule(dim, degree + 2)
    coarse, coarse_weights = reference.rule(dim, degree)
    others = np.vstack([coarse, (1 - 1e-3 * (dim + 1)) * np.eye(dim + 1) + 1e-3])
    fit = degree // 2 + 1
    fitted = reference.projector(dim, fit, degree + 2) @ reference.basis(fit, others).T
    return RulePair(
        np.vstack([fine, others]),
        np.pad(fine_weights, (0, len(others))),
        np.pad(coarse_weights, (len(fine), dim + 1)),
        np.vstack([-fitted, np.eye(len(others))]),
    )


def rule_pair(on: Simplices, degree: int) -> RulePair:
    """Return the rules for squares of functions that are close to polynomials of a degree."""
    small_mesh = on.cells.index_map.size_global <= 20_000
    return _rule_pair(on.dim, max(2 * degree + 4, 8 * small_mesh))


class Projection(NamedTuple):
    """The L² projection of a function on each simplex."""

    modes: Array  # The projection.
    oscillation: Array  # The L² norm of the function less `modes`, with its quadrature error.
    integral_error: Array  # The quadrature error in the function's integral.
    unresolved: Array  # Where the adaptive rule failed.


def by_rule(on: Simplices, sample: Sampler, degree: int, rule_degree: int) -> tuple[Array, Array]:
    """Return the projection by one fixed rule, and the mean square of the remainder."""
    points, weights = reference.rule(on.dim, rule_degree)
    projector = reference.projector(on.dim, degree, rule_degree)
    modes, remainder = np.empty((len(on), projector.shape[1])), np.empty(len(on))
    for part in dense.batches(len(on), len(weights), 1 << 16):
        values = sample(Points(on[part], points))
        if rule_degree == 0:
            modes[part], remainder[part] = values, 0
            continue
        varying = values - values[:, :1]
        modes[part] = varying @ projector
        remainder[part] = np.square(varying - reference.evaluate(modes[part], points)) @ weights
        modes[part, 0] += values[:, 0]
    return modes, remainder


def _remainder(
    whole: Simplices, rows: Array | slice, sample: Sampler, modes: Array, scale: float
) -> tuple[Sample, Array]:
    """Integrate the square and the moments of a function less a polynomial, on some rows.

    Collective. The last of the means is the error in the first. `mean_error` is its likely size,
    and only steers the splitting.
    """
    cells, on, degree = whole.cells, whole[rows], reference.degree_of(whole.dim, modes.shape[1])
    scale += parallel.mean(cells.comm, np.abs(modes[:, 0]), whole.measure)
    negligible, modes = 1e-13 * scale * cells.extent / cells.diameter[on.cell], modes[rows]
    rules = rule_pair(on, degree)

    def measure(pieces: Pieces) -> Sample:
        points = pieces.points(rules.points)
        values, table = sample(points), reference.basis(degree, points.local)
        rest = values - (table @ modes[pieces.owner, :, None])[..., 0]
        low, high = values.min(axis=1), values.max(axis=1)
        noise = 32 * EPS * np.maximum(high, -low) + 2 * (high - low) * pieces.blur
        noise += negligible[pieces.owner]
        square = np.square(rest)
        mass, error, rough = rules.compare(square, noise)
        moments = ((rest * rules.fine)[:, None] @ table)[:, 0]
        scatter = np.sqrt(np.abs(mass - moments[:, 0] ** 2) / len(rules.points))
        misfit = rules.distance(values)
        hidden = rules.hidden(misfit, noise) * ~rough
        error += rules.blind * hidden**2
        likely = np.abs(rest @ (rules.fine - rules.coarse)) + rough * scatter + rules.blind * hidden
        means = np.column_stack([moments, np.maximum(likely, rules.mean_error(misfit))])
        return Sample(mass, error, likely, noise, means, square.max(axis=1, keepdims=True))

    sizes = cells.volume if on.facet is None else whole.measure
    return quadrature.integrate(on, measure, len(rules.points), sizes)


def project(
    on: Simplices, sample: Sampler, degree: int, exact_degree: Array, scale: float = 0.0
) -> Projection:
    """Return the projection of a scalar function on polynomials of a degree. Collective.

    Args:
        on: The simplices.
        sample: Returns the function's values.
        degree: Of the projection.
        exact_degree: Of the function on each simplex. Where it is infinite, the rule is adaptive.
        scale: A size of such data against which round-off is judged, if they are all noise.
    """
    comm, size, sampled = on.cells.comm, on.measure, np.isinf(exact_degree)
    exact, rows = dense.select(~sampled), dense.select(sampled)
    known = int(parallel.largest(comm, exact_degree[exact]))
    modes = np.zeros((len(on), reference.size(on.dim, degree)))
    (remainder, error), unresolved = np.zeros((2, len(on))), np.zeros(len(on), bool)
    with collective(comm):
        lower, square = by_rule(on[exact], sample, min(known, degree), 2 * known)
        modes[exact, : lower.shape[1]], remainder[exact] = lower, square * (known > degree)
        modes[rows] = by_rule(on[rows], sample, degree, 2 * degree + 2)[0]
    if parallel.anywhere(comm, sampled):
        totals, unresolved[rows] = _remainder(on, rows, sample, modes, scale)
        moments, error[rows] = totals.means[:, :-1], size[rows] * totals.means[:, -1]
        remainder[rows] = np.maximum(totals.mass - dense.squares(moments), 0) + totals.error
        modes[rows] += moments
    return Projection(modes, np.sqrt(size * remainder), error, unresolved)


def norm(on: Simplices, sample: Sampler, degree: int, exact_degree: float, scale: float) -> Array:
    """Return the L² norm with its quadrature error, or infinity where that fails. Collective.

    The function is close to a polynomial of `degree`, and has one `exact_degree` everywhere.
    """
    if np.isfinite(exact_degree):
        modes = project(on, sample, int(exact_degree), np.full(len(on), exact_degree)).modes
        return np.sqrt(on.measure * dense.squares(modes))
    zero = np.zeros((len(on), reference.size(on.dim, degree)))
    totals, unresolved = _remainder(on, slice(None), sample, zero, scale)
    return np.where(unresolved, np.inf, np.sqrt(on.measure * (totals.mass + totals.error)))


def integral(
    on: Simplices, sample: Sampler, degree: int, exact_degree: Array, size: Array
) -> tuple[Array, Array]:
    """Return the integral over each simplex, and its error. Collective.

    The function is close to a polynomial of `degree`, and made of terms of a `size` on each.
    """
    comm = on.cells.comm
    if np.isfinite(known := parallel.largest(comm, exact_degree)):
        with collective(comm):
            return on.measure * by_rule(on, sample, 0, int(known))[0][:, 0], np.zeros(len(on))
    projected = project(on, sample, degree, exact_degree, parallel.mean(comm, size, on.measure))
    return on.measure * projected.modes[:, 0], projected.integral_error
