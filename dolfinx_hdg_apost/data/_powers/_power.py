"""A monomial times an interval, and the arithmetic of those."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._backend import Array
from ..._simplex import EPS
from .._graph import COMPARISONS, SLOPES, Formula, terminal
from .._ranges import Range, outward, ranges

# A logarithm counts as the power with this exponent, negated.
_LOGARITHM = 2.0**-6
# The relative error that is allowed for in one operation. It covers the rounding of an exponent,
# since the logarithm of any float is below 745.
_ACCURACY = 2.0**-30


class Power(NamedTuple):
    """On each of n sectors, a function lies in offset + t₁^b₁ ⋯ t_k^b_k [low, high], for t ≤ 1."""

    offset: Array  # (n,).
    exponents: Array  # The b, (k, n).
    low: Array  # (n,).
    high: Array  # (n,).
    # Whether it may be discontinuous where each t is 0, and lastly anywhere, (k + 1, n).
    breaks: Array

    @classmethod
    def between(cls, low: Array, high: Array, breaks: Array) -> "Power":
        """Return the bound on a function in an interval. A single number becomes the offset."""
        offset = np.where((low == high) & np.isfinite(low), low, 0)
        return cls(offset, np.zeros(breaks[1:].shape), low - offset, high - offset, breaks)

    def where(self, flags: Array, other: "Power") -> "Power":
        """Return this one, but the `other` on the flagged sectors."""
        if not flags.any():
            return self
        return Power(*(np.where(flags, b, a) for a, b in zip(self, other, strict=True)))

    @property
    def is_constant(self) -> Array:
        """Flags the sectors on which the function is its offset."""
        return (self.low == 0) & (self.high == 0)

    @property
    def is_known(self) -> Array:
        """Flags the sectors on which the interval is finite."""
        return np.isfinite(self.high - self.low)

    @property
    def is_signed(self) -> Array:
        """Flags the sectors on which the interval keeps clear of 0."""
        return (self.low > 0) | (self.high < 0)

    @property
    def faces(self) -> Array:
        """Flags, as `breaks` does, where the monomial is 0 or infinite."""
        return np.vstack([self.exponents != 0, np.zeros(len(self.low), bool)])

    @property
    def settles(self) -> Array:
        """Flags, as `breaks` does, where the function tends to its offset."""
        tends = self.faces & (self.exponents >= 0).all(axis=0) & self.is_known
        tends[:-1] |= self.is_constant
        return tends

    def only(self, flags: Array) -> "Power":
        """Return the bound on the flagged sectors. Elsewhere nothing is known."""
        ends = np.full(len(self.low), np.inf)
        return self.where(~flags, Power.between(-ends, ends, np.ones(self.breaks.shape, bool)))

    def term(self) -> "Power":
        """Return the bound without the offset."""
        return self._replace(offset=0 * self.offset)

    def folded(self) -> "Power":
        """Return the same function with the offset 0."""
        if not self.offset.any():
            return self
        zeros = 0 * self.offset
        constant = Power(zeros, 0 * self.exponents, self.offset, self.offset, self.breaks)
        return add(self.term(), constant).where(self.offset == 0, self)

    def over(self, exponents: Array) -> tuple[Array, Array]:
        """Return the interval of its term over the monomial with other exponents."""
        falls, grows = ((sign * (self.exponents - exponents) > 0).any(axis=0) for sign in (1, -1))
        low = np.where(grows & (self.low < 0), -np.inf, self.low)
        high = np.where(grows & (self.high > 0), np.inf, self.high)
        return np.where(falls, low.clip(max=0), low), np.where(falls, high.clip(min=0), high)

    def hull(self) -> tuple[Array, Array]:
        """Return the interval of its values."""
        low, high = self.over(0 * self.exponents)
        ends = _rounded(self.offset + low, self.offset + high)
        return np.where(low == 0, self.offset, ends[0]), np.where(high == 0, self.offset, ends[1])


def _rounded(low: Array, high: Array) -> tuple[Array, Array]:
    """Round an interval outward. NaN stands for no bound."""
    low, high = outward(low, high, _ACCURACY)
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def _product(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    ends = np.nan_to_num([x * y for x in a for y in b], posinf=np.inf, neginf=-np.inf)
    return _rounded(ends.min(axis=0), ends.max(axis=0))


def _common(a: Power, b: Power) -> Array:
    """Return the exponents of the least monomial that bounds both terms."""
    least = np.minimum(a.exponents, b.exponents)
    return np.where(a.is_constant, b.exponents, np.where(b.is_constant, a.exponents, least))


def _interval(function: Callable, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the range of a function of one node, over some intervals."""

    def read(item: Any, rows: Array) -> Range:
        u = Range.constant(low[rows], 1)
        u.high[:], u.remainder[:], u.degree[:] = high[rows], np.inf, np.inf
        return u

    formula = Formula([function(terminal("argument", np.inf))])
    (found,) = ranges(formula, read, (len(low), 1), reading="closed", depth=0).outputs
    return found.low, found.high


def negative(u: Power) -> Power:
    """Return −u."""
    return Power(-u.offset, u.exponents, -u.high, -u.low, u.breaks)


def add(a: Power, b: Power) -> Power:
    """Return a + b."""
    offset = a.offset + b.offset
    if (inexact := (offset - a.offset != b.offset) | (offset - b.offset != a.offset)).any():
        a, b = a.where(inexact, a.folded()), b.where(inexact, b.folded())
    low, high = np.add(a.over(exponents := _common(a, b)), b.over(exponents))
    return Power(a.offset + b.offset, exponents, *_rounded(low, high), a.breaks | b.breaks)


def multiply(a: Power, b: Power) -> Power:
    """Return a b, which is continuous where one factor is and takes it to 0."""
    x, y = a.folded(), b.folded()
    ends = _product((x.low, x.high), (y.low, y.high))
    result = Power(x.offset, x.exponents + y.exponents, *ends, a.breaks | b.breaks)
    damps = (x.settles & ~a.breaks) | (y.settles & ~b.breaks)
    result = result._replace(breaks=result.breaks & ~(damps & result.settles))
    # UFL writes 1 − cos u as 1 + (−1) cos u.
    is_negation = b.is_constant & (b.offset == -1)
    return result.where(is_negation, negative(a)._replace(breaks=result.breaks))


def square(u: Power) -> Power:
    """Return u²."""
    u = u.folded()
    least, most = np.maximum(u.low, -u.high).clip(0), np.maximum(u.high, -u.low)
    return Power(u.offset, 2 * u.exponents, *_rounded(least**2, most**2), u.breaks)


def _at_pole(u: Power) -> Array:
    """Return the `breaks` of a function of u that is discontinuous at 0."""
    return u.breaks | u.faces | ~u.is_signed


def power(u: Power, exponent: Array | float) -> Power:
    """Return u to a constant power. A negative u has whole powers only, so others take |u|."""
    u = u.folded()
    sizes = np.array([np.maximum(u.low, -u.high).clip(0), np.maximum(u.high, -u.low)]) ** exponent
    low, high = _rounded(sizes.min(axis=0), sizes.max(axis=0))
    is_odd = np.mod(exponent, 2) == 1
    flipped = np.where(is_odd & (u.high <= 0), -low, high)
    ends = np.where(is_odd & (u.low < 0), -high, low), flipped
    breaks = np.where(exponent < 0, _at_pole(u), u.breaks)
    return Power(u.offset, exponent * u.exponents, *ends, breaks)


def logarithm(u: Power) -> Power:
    """Return log u, by 0 ≤ −log t ≤ t^(−δ)/(e δ)."""
    near_one, term, u = (u.offset == 1) & (u.hull()[0] > 0.5), u.term(), u.folded()
    low, high = np.log([np.maximum(u.low, -u.high).clip(0), np.maximum(u.high, -u.low)])
    down, up = ((sign * u.exponents).clip(0).sum(axis=0) / (np.e * _LOGARITHM) for sign in (1, -1))
    constant = Power(u.offset, 0 * u.exponents, *_rounded(low, high), _at_pole(u))
    exponents = -_LOGARITHM * (u.exponents != 0)
    result = add(constant, Power(u.offset, exponents, *_rounded(-down, up), u.breaks))
    return result.where(near_one, smooth(np.log1p, term)) if near_one.any() else result


def bessel(function: Callable, order: Array, u: Power) -> Power:
    """Return a Bessel function of u ≥ 0, from its leading term at 0."""
    (least, most), n = u.hull(), np.abs(order) if function is special.kv else order
    if function is special.kv:
        # K_n(u) grows with n, and uⁿ K_n(u) falls with u.
        n = n.clip(_LOGARITHM)
        n, low, high = -n, 0 * n, 2 ** (n - 1) * special.gamma(n)
    else:
        # Each term of the series is at most that of an exponential.
        rest = np.where(n > -1, np.expm1(most**2 / (4 * (n + 1))) + 8 * EPS, np.inf)
        low, high = np.array([1 - rest, 1 + rest]) / (2**n * special.gamma(n + 1))
    factor = Power(0 * n, 0 * u.exponents, *_rounded(low, high), u.breaks)
    return multiply(power(u, n), factor).only(least >= 0)


def smooth(function: Callable, u: Power) -> Power:
    """Return a function that is 0 or 1 at 0. Where u tends to 0, Taylor's theorem applies."""
    low, high = u.hull()
    breaks = u.breaks | ~np.isfinite(high - low)
    result = Power.between(*_interval(function, low, high), breaks)
    small = (u.offset == 0) & u.settles.any(axis=0)
    if not small.any():
        return result
    if function in (np.cos, np.cosh):
        # Their second derivatives are themselves, but for the sign.
        slopes = np.array([result.low, result.high]) * (0.5 if function is np.cosh else -0.5)
        u = square(u)
    else:
        slopes = np.array(_interval(SLOPES[function], low, high))
    ends = _product((u.low, u.high), tuple(slopes))
    near = Power(u.offset + function(0.0), u.exponents, *ends, breaks)
    return result.where(small & near.is_known, near)


def either(condition: Power, a: Power, b: Power) -> Power:
    """Return a where the condition holds, and else b. It breaks unless both tend to one value."""
    x, y = (u.where(a.offset != b.offset, u.folded()) for u in (a, b))
    lows, highs = zip(x.over(exponents := _common(x, y)), y.over(exponents), strict=True)
    result = Power(x.offset, exponents, np.minimum(*lows), np.maximum(*highs), a.breaks | b.breaks)
    meet = result.settles & ~result.breaks
    result = result.where(condition.is_constant, a.where(condition.offset == 0, b))
    return result._replace(breaks=result.breaks | (condition.breaks & ~meet))


def maximum(is_less: Power, a: Power, b: Power) -> Power:
    """Return max(a, b)."""
    result, (x, y) = either(is_less, b, a), (u.folded() for u in (a, b))
    least = np.maximum(x.over(result.exponents)[0], y.over(result.exponents)[0])
    low = np.where(result.offset == 0, np.maximum(result.low, least), result.low)
    return result._replace(low=np.minimum(low, result.high), breaks=a.breaks | b.breaks)


def compare(operation: Callable, u: Power, threshold: Power, is_open: Array) -> Power:
    """Return a comparison. On the sectors that are `is_open`, no t is 0 but on a null set."""
    gap, truths = add(u, negative(threshold)).folded(), np.array(COMPARISONS[operation])[:, None]
    touches = ~gap.is_signed | (gap.exponents > 0).any(axis=0)
    sides = np.array([gap.low < 0, touches, gap.high > 0])
    is_fixed = ~((sides * truths).any(axis=0) & (sides * (1 - truths)).any(axis=0))
    sides[1] &= ~(gap.is_signed & is_open)
    low, high = ~(sides * (1 - truths)).any(axis=0), (sides * truths).any(axis=0)
    breaks = u.breaks | (~is_fixed & gap.faces) | (low != high)
    return Power.between(1.0 * low, 1.0 * high, breaks)


def floor(u: Power) -> Power:
    """Return the whole part of u."""
    low, high = np.floor(u.hull())
    return Power.between(low, high, u.breaks | (low != high))


def angle(y: Power, x: Power, is_closed: Array) -> Power:
    """Return the polar angle. The jump across its cut is no break where that `is_closed`."""
    # On an axis the angle is a constant, which depends on the sign of the zero.
    signs = [np.where(u.is_constant, u.offset, np.sign(u.folded().low)) for u in (y, x)]
    y, x = y.folded(), x.folded()
    is_fixed = (y.is_constant & x.is_signed) | (x.is_constant & y.is_signed)
    (bottom, top), (left, right) = y.over(exponents := _common(y, x)), x.over(exponents)
    # A zero at an end is approached from inside.
    heights, widths = (bottom + 0.0, np.where(bottom < 0, -(0.0 - top), top)), (left, right)
    corners = np.array([np.arctan2(height, width) for height in heights for width in widths])
    behind = (left < 0) & (bottom < 0) & (top >= 0)
    at_origin = (left <= 0) & (right >= 0) & (bottom <= 0) & (top >= 0)
    # Unless y's own interval keeps clear of 0, y may be +0 on more than a null set.
    is_whole = at_origin | (behind & ((top > 0) | ~y.is_signed))
    low, high = np.where(is_whole, [[-np.pi], [np.pi]], [corners.min(axis=0), corners.max(axis=0)])
    low, high = np.where(is_fixed, np.arctan2(*signs), _rounded(low, high))
    breaks = x.breaks | y.breaks | y._replace(exponents=exponents).faces | is_whole
    return Power.between(low, high, breaks | (behind & ~is_closed & _at_pole(y)))
