"""L² projection of data, with bounds on the remainder and on the quadrature error."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Points, Simplices, dense, reference
from ._datum import Datum
from ._field import Field
from ._graph import Formula, number
from ._quadrature import Integrand, Leaves, Moments, PieceBounds, Pieces
from ._tabulated import project_load

Sampler = Callable[[Points], Array]
Combination = Callable[[PieceBounds, Array, Array], tuple[Array, Array, Array]]
"""From pieces, points and an integrand's values to a function's values, `near` and `far`."""


class Projection(NamedTuple):
    """A polynomial f_h on each simplex, which is the L² projection Πf but for the errors."""

    modes: Array
    oscillation: Array  # A bound on ‖f − f_h‖.
    error: Array  # One on ‖Πf − f_h‖.
    integral_error: Array  # One on |∫ (f − f_h)|.
    sampled: Array  # Flags the simplices on which the three bounds are estimates.
    unresolved: Array  # Flags the simplices on which f does not seem to be square integrable.

    @classmethod
    def exact(cls, modes: Array) -> "Projection":
        """Return the projection of polynomials."""
        return cls(modes, *np.zeros((3, len(modes))), *np.zeros((2, len(modes)), bool))

    def take(self, rows: Array) -> "Projection":
        """Return the projection on some of the simplices."""
        return Projection._make(array[rows] for array in self)

    def put(self, rows: Array | slice, other: "Projection") -> None:
        """Overwrite some rows with another projection."""
        for target, source in zip(self, other, strict=True):
            target[rows] = source

    def times(self, factors: Array) -> "Projection":
        """Return the projection of f times a number on each simplex."""
        errors = [np.abs(factors) * error for error in self[1:4]]
        return Projection._make([self.modes * factors[:, None], *errors, *self[4:]])

    def plus(self, other: "Projection") -> "Projection":
        """Return the projection of a sum, from two of the same degree."""
        return Projection._make(a + b for a, b in zip(self, other, strict=True))

    def distance(self, on: Simplices, modes: Array) -> Array:
        """Return a bound on ‖f − q‖, for a polynomial q of no higher degree than f_h."""
        count = modes.shape[1]
        gap = dense.squares(self.modes[:, :count] - modes) + dense.squares(self.modes[:, count:])
        gap = np.sqrt(on.measure * gap)
        return np.sqrt(self.oscillation**2 + gap * (gap + 2 * self.error))

    def integral(self, on: Simplices, modes: Array) -> tuple[Array, Array]:
        """Return ∫ f q and its error. q may have a higher degree than f_h only if f_h is f."""
        count = min(modes.shape[1], self.modes.shape[1])
        value = on.measure * np.einsum("nm,nm->n", self.modes[:, :count], modes[:, :count])
        varying = np.sqrt(on.measure * dense.squares(modes[:, 1:]))
        return value, self.integral_error * np.abs(modes[:, 0]) + self.error * varying


def by_rule(on: Simplices, sample: Sampler, degree: int, rule_degree: int) -> tuple[Array, Array]:
    """Return the projection by one fixed rule, and the mean square of the remainder."""
    points = reference.rule(on.dim, rule_degree)[0]
    modes, remainder = np.empty((len(on), reference.size(on.dim, degree))), np.empty(len(on))
    for part in dense.batches(len(on), len(points), 1 << 16):
        values = sample(Points(on[part], points))
        modes[part], remainder[part] = _fitted(values, on.dim, degree, rule_degree)
    return modes, remainder


def _fitted(values: Array, dim: int, degree: int, rule_degree: int) -> tuple[Array, Array]:
    if rule_degree == 0:
        return values, np.zeros(len(values))
    (points, weights), varying = reference.rule(dim, rule_degree), values - values[:, :1]
    modes = varying @ reference.projector(dim, degree, rule_degree)
    remainder = np.square(varying - reference.evaluate(modes, points)) @ weights
    modes[:, 0] += values[:, 0]
    return modes, remainder


def _component(
    index: int, found: PieceBounds, _: Array, values: Array
) -> tuple[Array, Array, Array]:
    return values[..., index], found.near[:, index], found.far[:, index]


def _errors(leaves: Leaves, degree: int, *means: Array) -> tuple[Array, Array, Array]:
    """Return a projection's three bounds, from the means over the pieces of each simplex."""
    remainder, rms, far, size, sliver = means
    on = leaves.integrand.on
    height, rounding = reference.height(on.dim, degree), leaves.rounding * np.sqrt(size)
    # The mean squares do not see the slivers in which a condition was overruled.
    oscillation, rms = np.sqrt([remainder, rms]) + height * sliver
    error, root = np.min([oscillation, rms, height * far], axis=0), np.sqrt(on.measure)
    mean = np.minimum(far, error) + rounding
    return root * (oscillation + rounding), root * (error + rounding), on.measure * mean


def _assembled(leaves: Leaves, degree: int, fits: list[tuple]) -> Projection:
    """Return the projection from fits on the pieces, and from the means of their errors."""
    on = leaves.integrand.on
    modes, sums = np.zeros((len(on), reference.size(on.dim, degree))), np.zeros((5, len(on)))
    for pieces, local, *_ in fits:
        np.add.at(modes, pieces.owner, pieces.moments(local))
    for pieces, local, remainder, near, far, rms, sliver in fits:
        if not pieces.are_whole:
            remainder = remainder + dense.squares(local - pieces.restrict(modes[pieces.owner]))
        # A rule with positive weights errs by at most twice the distance from a polynomial.
        parts = (remainder**0.5 + 2 * near) ** 2, 4 * rms**2, 2 * far, dense.squares(local), sliver
        for total, part in zip(sums, parts, strict=True):
            np.add.at(total, pieces.owner, pieces.share * part)
    return Projection(modes, *_errors(leaves, degree, *sums), leaves.sampled, leaves.unresolved)


def on_leaves(leaves: Leaves, degree: int, combine: Combination | None = None) -> list[Projection]:
    """Return the projection of each component, or of one combination. Collective."""
    on = leaves.integrand.on
    combinations: list[Combination] = (
        [combine] if combine else [partial(_component, i) for i in range(leaves.integrand.width)]
    )
    fits: list[list[tuple]] = [[] for _ in combinations]
    with collective(on.cells.comm):
        for found, rule in (leaves if combine else leaves.for_moments(degree)).batches():
            samples = leaves.values(found, points := reference.rule(on.dim, rule.degree)[0])
            for combination, mine in zip(combinations, fits, strict=True):
                values, near, far = combination(found, points, samples)
                rms = np.where(found.sampled | found.singular, near, far)
                sliver = np.where(found.snapped > 0, far, 0)
                fit = _fitted(values, on.dim, degree, rule.degree)
                mine.append((found.pieces, *fit, near, far, rms, sliver))
    return [_assembled(leaves, degree, mine) for mine in fits]


def integrand_of(on: Simplices, *scalars: tuple[Field, Sampler]) -> Integrand:
    """Return some scalar fields as the components of an integrand. Each comes with its values."""
    codes = np.zeros(len(on), np.int64)
    for field, _ in scalars:
        codes = codes * (len(field.parts) + 1) + field.choice[on.index] + 1
    _, first, choice = np.unique(codes, return_index=True, return_inverse=True)
    formulas = []
    for row in first:
        nodes = [field.outputs(field.choice[on[row : row + 1].index][0]) for field, _ in scalars]
        formulas.append(None if None in nodes else Formula(item[0] for item in nodes if item))

    def sample(pieces: Pieces, local: Array) -> Array:
        points = pieces.points(local)
        return np.stack([values(points) for _, values in scalars], axis=2)

    start = next((field.graded(on) for field, _ in scalars if field.graded), None)
    return Integrand(on, len(scalars), formulas, choice, sample, start=start)


def components_of(field: Field, on: Simplices) -> Integrand:
    """Return a field with as many components everywhere. Parts that have fewer repeat theirs."""
    width = max((part.width for part in field.parts), default=1)

    def widened(part: Datum, points: Points, values: Array) -> Array:
        return values.reshape(*points.shape, part.width)[..., np.arange(width) % part.width]

    def sample(pieces: Pieces, local: Array) -> Array:
        return field.evaluate(pieces.points(local), (width,), widened, singular=True)

    outputs = [(number(0),), *map(field.outputs, range(len(field.parts)))]
    formulas = [nodes and Formula((nodes * width)[:width]) for nodes in outputs]
    return Integrand(on, width, [f or None for f in formulas], field.choice[on.index] + 1, sample)


def project(on: Simplices, field: Field, sample: Sampler, wanted: Moments) -> Projection:
    """Return the projection of a scalar field, whose values `sample` gives. Collective."""
    # Each simplex is judged by itself, since a contrast in a can give any one all the weight.
    degree, degrees = wanted.degree, np.where(field.cancels(on), np.inf, field.degrees(on))
    result = Projection.exact(modes := np.zeros((len(on), reference.size(on.dim, degree))))
    with collective(on.cells.comm):
        for known in map(int, {0, *field.highest} - {np.inf}):
            rows = dense.select(degrees == known)
            lower, square = by_rule(on[rows], sample, min(known, degree), 2 * known)
            modes[rows, : lower.shape[1]] = lower
            result.oscillation[rows] = np.sqrt(on.measure[rows] * square * (known > degree))
    if field.degree > 0 and parallel.anywhere(on.cells.comm, np.isinf(degrees)):
        rows, wanted = dense.select(np.isinf(degrees)), wanted._replace(singular="integrable")
        result.put(rows, project_load(integrand_of(on[rows], (field, sample)), wanted, on_leaves))
    return result


def means(field: Field, on: Simplices) -> Projection:
    """Return the mean of a frozen scalar field on each simplex, to some four digits. Collective."""
    return project(on, field, field.evaluate, Moments(0, 1, accuracy=0.2))
