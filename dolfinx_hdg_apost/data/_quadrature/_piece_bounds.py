"""A function's distance from polynomials on each piece: proven by ranges, or else sampled."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._backend import Array
from ..._simplex import EPS, dense, reference
from .._graph import Formula
from .._powers import has_poles, power_bounds
from .._ranges import Restriction
from ._chords import narrow
from ._integrand import Integrand
from ._pieces import Pieces

Singular = Literal["bounded", "integrable", "continuous"]
"""The demand at a singularity: bounded, in L², or continuous in component 0 too."""

# A rough piece may be beside a singularity if its range reaches this many times its middle value.
_PEAK = 30
# Pieces below this share of their simplex are not cut towards a singularity.
_THINNEST = 2.0**-60


class Rule(NamedTuple):
    """A quadrature rule, and the degrees of the polynomials that stand in for a function."""

    degree: int  # The degree to which the rule is exact.
    fit: int  # For the integrals of squares.
    close: int  # For the integrals against polynomials.
    sampled: int  # For both, where there are only samples.
    weight: int  # For a further factor of the squares.
    singular: Singular = "bounded"


@dataclass(frozen=True)
class PieceBounds:
    """Bounds on a function on some pieces. Bounds on values are (m, components).

    Where `sampled` is set they are estimates, and `near` and `far` are means in place of maxima.
    Where `singular` is set, `low` and `high` are one constant that stands for the function, and
    twice `near` and `far` are proven bounds on the root mean square and the mean of its distance.
    """

    low: Array
    high: Array
    bend: Array  # The distance from a polynomial of the degree `Rule.weight`.
    near: Array  # The distance from a polynomial of the degree `Rule.fit`.
    far: Array  # The distance from a polynomial of the degree `Rule.close`.
    noise: Array  # The part of those two that is round-off.
    value: Array  # A typical value.
    slope: Array  # A typical deviation from it.
    pieces: Pieces
    sampled: Array  # Flags the pieces whose range is not finite.
    singular: Array  # Flags the pieces on which only means are known, by powers.
    rough: Array  # Flags the pieces on which the function is not smooth.
    snapped: Array  # As in `Ranges`.
    # An undecided `Switch`.
    subject: Array
    threshold: Array
    levels: Array
    thickness: Array

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, rows: Array | slice) -> "PieceBounds":
        return PieceBounds(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: "PieceBounds") -> "PieceBounds":
        if not len(other):
            return self
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        joined: list = [
            a + b if isinstance(a, Pieces) else np.concatenate([a, b]) for a, b in pairs
        ]
        return PieceBounds(*joined)


@cache
def _fitting(dim: int, degree: int) -> tuple[Array, Array, Array, Array]:
    """Return a rule with probes near the vertices, its weights, its projector and its basis."""
    points, weights = reference.rule(dim, 2 * degree + 2)
    points = np.vstack([points, (1 - 1e-3 * (dim + 1)) * np.eye(dim + 1) + 1e-3])
    weights, basis = np.pad(weights, (0, dim + 1)), reference.basis(degree, points)
    return points, weights, weights[:, None] * basis, basis.T


def _estimate(integrand: Integrand, pieces: Pieces, degree: int) -> tuple[Array, Array]:
    """Return the first eight arrays of a `PieceBounds` from samples, and which pieces are rough."""
    dim, pieces = integrand.on.dim, replace(pieces, blind=np.ones(len(pieces), bool))
    points, weights, projector, basis = _fitting(dim, degree)
    values = np.ascontiguousarray(integrand.sample(pieces, points).swapaxes(1, 2))
    low, high, varying = values.min(axis=2), values.max(axis=2), values - values[..., :1]
    modes = reference.apply(varying, projector)
    misfit = np.abs(varying - reference.apply(modes, basis))
    bend = np.abs(varying - reference.apply(modes[..., : dim + 1], basis[: dim + 1])).max(axis=2)
    # The share of a piece that can lie in a corner without holding a point of the rule.
    blind, corner = 0.1**dim, misfit[..., -dim - 1 :].max(axis=2)
    near = np.sqrt(np.square(misfit) @ weights + blind * corner**2)
    noise = 32 * EPS * np.maximum(high, -low) + 2 * (high - low) * pieces.blur[:, None]
    noise = integrand.noise(pieces, noise) if integrand.noise else noise
    last = np.linalg.norm(modes[..., reference.size(dim, degree - 2) :], axis=2)
    rough = (near > 0.2 * last + 4 * noise).any(axis=1)
    # The extremes at the points fall short of the true ones.
    beyond = np.where(rough[:, None], high - low, 0.01 * (high - low) + misfit.max(axis=2))
    ends = np.where(low > 0, np.maximum(low - beyond, low / 2), low - beyond), high + beyond
    typical = values[..., 0] + modes[..., 0], np.linalg.norm(modes[..., 1:], axis=2)
    return np.array([*ends, bend, near, misfit @ weights + blind * corner, noise, *typical]), rough


def sliver_widths(integrand: Integrand, pieces: Pieces) -> Array:
    """Return the width of each component's range if no condition is overruled, (m, width)."""

    def widths(rows: Array | slice, **options: Any) -> Array:
        outputs = integrand.ranges(pieces[rows], reading="closed", **options).outputs
        return np.transpose([u.high - u.low for u in outputs])

    result = widths(slice(None), depth=0)
    # A branch may be bounded only where its condition holds.
    if (rows := ~(result < 1e150).all(axis=1)).any():
        result[rows] = widths(rows)
    return result


def _has_wide_slivers(integrand: Integrand, found: PieceBounds, rows: Array) -> Array:
    """Flag the pieces among `rows` that have no finite range where a condition was overruled."""
    flags = np.zeros(len(found), bool)
    if (rows := rows & (found.snapped > 0)).any():
        flags[rows] = ~(sliver_widths(integrand, found.pieces[rows]) < 1e150).all(axis=1)
    return flags


def _by_powers(
    integrand: Integrand, found: PieceBounds, rows: Array, formula: Formula, kind: Singular
) -> Array:
    """Bound a formula on some pieces by powers. Enter that where it is better, and return where."""
    pieces = found.pieces[rows]
    bounds = power_bounds(formula, pieces.of[pieces.owner], pieces.corners)
    low, high, levels = bounds.low, bounds.high, bounds.levels
    with np.errstate(invalid="ignore", over="ignore"):
        near = far = half = (high - low) / 2 + EPS * np.maximum(high, -low) * (low < high)
        # The ends may be far too wide, so their middle is no typical value.
        value, middle, noise = np.clip(0, low, high), (low + high) / 2, np.zeros(low.shape)
    is_known = (low[:, list(integrand.positive)] > 0).all(axis=1)
    is_known &= bounds.is_damped | (kind != "continuous")
    if kind == "bounded":
        levels = np.zeros(levels.shape)
    else:
        by_means = ~(half <= bounds.rms)
        near, far = (np.where(by_means, mean, half) / 2 for mean in (bounds.rms, bounds.mean))
        low = high = np.where(by_means, 0, middle)
        # More cuts would not help where round-off blurs them, so the error there counts as noise.
        is_final = (np.isnan(levels).any(axis=1) | (pieces.share < _THINNEST))[:, None]
        noise, levels = np.where(by_means & is_final, near, 0), np.where(is_final, 0, levels)
    is_known &= (near < 1e150).all(axis=1)
    better = is_known & (found.sampled[rows] | (near.sum(axis=1) < found.near[rows].sum(axis=1)))
    rows, levels = rows[better], levels[better]
    for field, array in zip(
        fields(found), (low, high, near, near, far, noise, value), strict=False
    ):
        getattr(found, field.name)[rows] = array[better]
    found.sampled[rows], found.singular[rows], found.rough[rows] = False, kind != "bounded", True
    found.slope[rows] = found.snapped[rows] = 0
    # These pieces are cut towards the singularity or split, whatever interfaces cross them.
    found.levels[rows], found.thickness[rows] = levels, np.where(levels.any(axis=1), 0, np.inf)
    return rows


def _bound_singularities(
    integrand: Integrand, found: PieceBounds, peaks: Array, kind: Singular
) -> Array:
    """Bound the pieces that have no finite range, or `peaks`, by powers. Flag where that worked."""
    flags, choice = np.zeros(len(found), bool), integrand.choice[found.pieces.owner]
    suspect = (found.sampled | peaks | (found.snapped > 0)) & ~found.pieces.blind
    for index in np.unique(choice[suspect]):
        if (formula := integrand.formulas[index]) is not None:
            mine = suspect & (choice == index)
            if kind != "bounded":
                found.sampled[_has_wide_slivers(integrand, found, mine & ~found.sampled)] = True
            if len(rows := np.flatnonzero(mine & (found.sampled | peaks))) and has_poles(formula):
                flags[_by_powers(integrand, found, rows, formula, kind)] = True
    return flags


def bound_pieces(
    integrand: Integrand, pieces: Pieces, rules: Sequence[Rule], case: Restriction | None = None
) -> list[PieceBounds]:
    """Return the bounds on the pieces, for rules of one weight. Samples serve the last."""
    outputs, switch, *_, snapped = integrand.ranges(pieces, case)
    if case is None:
        narrow(switch, integrand, pieces)

    def columns(arrays: Iterable[Array]) -> Array:
        return np.array(list(arrays)).T

    with np.errstate(invalid="ignore", over="ignore"):
        low, high = columns(u.low for u in outputs), columns(u.high for u in outputs)
        bend, half = columns(u.distance(rules[0].weight) for u in outputs), (high - low) / 2
        near = [columns(u.distance(rule.fit) for u in outputs) for rule in rules]
        far = [columns(u.distance(rule.close) for u in outputs) for rule in rules]
        trusted = near[-1] < 0.1 * half
        value = np.where(trusted, columns(u.centre for u in outputs), 0).clip(low, high)
        slope = np.where(trusted, np.minimum(columns(u.spread for u in outputs), half) / 2, 0)
        # A form that is far wider than the interval overstates the round-off too.
        fits = [
            np.isfinite(u.remainder[1]) & (u.remainder[0] <= 50 * (u.high - u.low)) for u in outputs
        ]
        noise = np.where(np.transpose(fits), columns(u.noise for u in outputs), 0)
        noise = np.fmin(noise + 16 * EPS * np.abs(value) * (half > 0), half)
    # The squares of a range must be finite too.
    sampled = ~(half < 1e150).all(axis=1) | (low[:, list(integrand.positive)] <= 0).any(axis=1)
    rough = columns(np.isinf(u.remainder[0]) for u in outputs) & (half > noise)
    rough = rough.any(axis=1)
    flags = sampled, np.zeros(len(pieces), bool), rough, snapped
    undecided = switch.subject, switch.threshold, switch.levels, switch.thickness
    found = PieceBounds(
        low, high, bend, near[-1], far[-1], noise, value, slope, pieces, *flags, *undecided
    )
    peaks = columns((u.size / _PEAK > np.abs(u.centre)) & np.isinf(u.remainder[1]) for u in outputs)
    peaks = (peaks & (half > noise)).any(axis=1) & (switch.subject < 0)
    if (done := _bound_singularities(integrand, found, peaks, rules[-1].singular)).any():
        for a, b in zip(near, far, strict=True):
            a[done], b[done] = found.near[done], found.far[done]
    rows, degree = np.flatnonzero(sampled), rules[-1].sampled
    for part in dense.batches(len(rows), len(_fitting(integrand.on.dim, degree)[0]), 1 << 16):
        arrays, rough[rows[part]] = _estimate(integrand, pieces[rows[part]], degree)
        for field, array in zip(fields(found), arrays, strict=False):
            getattr(found, field.name)[rows[part]] = array
    return [replace(found, near=a, far=b) for a, b in zip(near, far, strict=True)]
