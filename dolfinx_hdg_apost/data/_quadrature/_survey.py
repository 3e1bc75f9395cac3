"""How close a function is to polynomials on each piece: proven by ranges, or else sampled."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._backend import Array
from ..._simplex import EPS, dense, reference
from .._ranges import Restriction
from ._pieces import Pieces
from ._signal import Signal


class Rule(NamedTuple):
    """A quadrature rule, and the degrees of the polynomials that stand in for a function."""

    degree: int  # That to which it is exact.
    fit: int  # For the integrals of squares.
    close: int  # For the integrals against polynomials.
    sampled: int  # For both, where there are only samples.
    weight: int  # For a further factor of the squares.


@dataclass(frozen=True)
class Survey:
    """What is known on some pieces. The first eight arrays have a column for each component.

    Where `sampled` is set they are estimates, and `near` and `far` are means in place of maxima.
    """

    low: Array
    high: Array
    bend: Array  # The distance from a polynomial of the degree `Rule.weight`.
    near: Array  # That from a polynomial of the degree `Rule.fit`.
    far: Array  # That from one of the degree `Rule.close`.
    noise: Array  # The part of those two that is round-off.
    value: Array  # A typical value.
    slope: Array  # A typical deviation from it.
    pieces: Pieces
    sampled: Array  # Where the range is not finite.
    rough: Array  # Where the function is not smooth.
    snapped: Array  # As in `Ranges`.
    # An undecided `Switch`.
    subject: Array
    threshold: Array
    levels: Array
    thickness: Array

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, rows: Array | slice) -> "Survey":
        return Survey(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: "Survey") -> "Survey":
        if not len(other):
            return self
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        joined: list = [
            a + b if isinstance(a, Pieces) else np.concatenate([a, b]) for a, b in pairs
        ]
        return Survey(*joined)


@cache
def _fitting(dim: int, degree: int) -> tuple[Array, Array, Array, Array]:
    """Return a rule with probes near the vertices, its weights, its projector and its basis."""
    points, weights = reference.rule(dim, 2 * degree + 2)
    points = np.vstack([points, (1 - 1e-3 * (dim + 1)) * np.eye(dim + 1) + 1e-3])
    weights, basis = np.pad(weights, (0, dim + 1)), reference.basis(degree, points)
    return points, weights, weights[:, None] * basis, basis.T


def _estimate(signal: Signal, pieces: Pieces, degree: int) -> tuple[Array, Array]:
    """Return the first eight arrays of a `Survey` from samples, and which pieces are rough."""
    dim, pieces = signal.on.dim, replace(pieces, blind=np.ones(len(pieces), bool))
    points, weights, projector, basis = _fitting(dim, degree)
    values = np.ascontiguousarray(signal.sample(pieces, points).swapaxes(1, 2))
    low, high, varying = values.min(axis=2), values.max(axis=2), values - values[..., :1]
    modes = reference.apply(varying, projector)
    misfit = np.abs(varying - reference.apply(modes, basis))
    bend = np.abs(varying - reference.apply(modes[..., : dim + 1], basis[: dim + 1])).max(axis=2)
    # The share of a piece that can lie in a corner without holding a point of the rule.
    blind, corner = 0.1**dim, misfit[..., -dim - 1 :].max(axis=2)
    near = np.sqrt(np.square(misfit) @ weights + blind * corner**2)
    noise = 32 * EPS * np.maximum(high, -low) + 2 * (high - low) * pieces.blur[:, None]
    noise = signal.noise(pieces, noise) if signal.noise else noise
    last = np.linalg.norm(modes[..., reference.size(dim, degree - 2) :], axis=2)
    rough = (near > 0.2 * last + 4 * noise).any(axis=1)
    # The extremes at the points fall short of the true ones.
    beyond = np.where(rough[:, None], high - low, 0.01 * (high - low) + misfit.max(axis=2))
    ends = np.where(low > 0, np.maximum(low - beyond, low / 2), low - beyond), high + beyond
    typical = values[..., 0] + modes[..., 0], np.linalg.norm(modes[..., 1:], axis=2)
    return np.array([*ends, bend, near, misfit @ weights + blind * corner, noise, *typical]), rough


def survey(
    signal: Signal, pieces: Pieces, rules: Sequence[Rule], case: Restriction | None = None
) -> list[Survey]:
    """Return what is known on the pieces, for rules of one weight. Samples serve the last."""
    outputs, switch, *_, snapped = signal.ranges(pieces, case)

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
    sampled = ~(half < 1e150).all(axis=1) | (low[:, list(signal.positive)] <= 0).any(axis=1)
    rough = columns(np.isinf(u.remainder[0]) for u in outputs) & (half > noise)
    rough = rough.any(axis=1)
    flags = sampled, rough, snapped
    undecided = switch.subject, switch.threshold, switch.levels, switch.thickness
    found = Survey(
        low, high, bend, near[-1], far[-1], noise, value, slope, pieces, *flags, *undecided
    )
    rows, degree = np.flatnonzero(sampled), rules[-1].sampled
    for part in dense.batches(len(rows), len(_fitting(signal.on.dim, degree)[0]), 1 << 16):
        arrays, rough[rows[part]] = _estimate(signal, pieces[rows[part]], degree)
        for field, array in zip(fields(found), arrays, strict=False):
            getattr(found, field.name)[rows[part]] = array
    return [replace(found, near=a, far=b) for a, b in zip(near, far, strict=True)]
