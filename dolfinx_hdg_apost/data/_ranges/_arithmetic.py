"""The ranges of sums, products and quotients, and of any smooth function of a range."""

from collections.abc import Callable, Iterable

import numpy as np

from ..._backend import Array
from ..._simplex import EPS
from ._range import ACCURACY, CENTRE, HIGH, LOW, RADII, Range, merged, outward


def negative(u: Range) -> Range:
    """Return the range of −u."""
    result = Range(u.table.copy())
    result.table[LOW], result.table[HIGH], result.table[CENTRE] = -u.high, -u.low, -u.centre
    np.negative(u.linear, out=result.linear)
    return result


def add(a: Range, b: Range) -> Range:
    """Return the range of a + b."""
    form = a.centre + b.centre, a.linear + b.linear, a.remainder + b.remainder
    interval = outward(a.low + b.low, a.high + b.high, EPS)
    return Range.of(interval, form, a.errors + b.errors, merged(a, b), EPS)


def _hull(operation: np.ufunc, a: Range, b: Range) -> tuple[Array, Array]:
    """Return the extremes at the intervals' ends. Those that are 0 × ∞ are never the only ones."""
    ends = operation(a.table[LOW : HIGH + 1, None], b.table[None, LOW : HIGH + 1]).reshape(4, -1)
    return np.fmin.reduce(ends), np.fmax.reduce(ends)


def _product(a: Range, b: Range, interval: tuple[Array, Array]) -> Range:
    remainder = np.abs(a.centre) * b.remainder + np.abs(b.centre) * a.remainder
    # The linear part may be a small difference, so its round-off is that of its terms.
    terms = np.abs(a.centre) * b.spread + np.abs(b.centre) * a.spread
    remainder += a.radius * b.radius + RADII * (2 * EPS * terms)
    form = a.centre * b.centre, a.centre * b.linear + b.centre * a.linear, remainder
    marks = merged(a, b)
    marks[0] = a.degree + b.degree
    return Range.of(interval, form, (a.size + a.errors) * b.errors + b.size * a.errors, marks, EPS)


def _scaled(u: Range, factor: Range) -> Range:
    k, size = factor.low, factor.size
    ends = k * u.table[LOW : HIGH + 1]
    interval = outward(ends.min(axis=0), ends.max(axis=0), EPS)
    form = k * u.centre, k * u.linear, size * u.remainder
    return Range.of(interval, form, size * u.errors, merged(u, factor), EPS)


def _zeroed(u: Range, flags: Array) -> Range:
    """Return a range that is 0 on some simplices, as far as it has a value."""
    result = u.where(flags, Range.constant(0.0, len(u.linear)))
    result.undefined[:] = u.undefined
    return result


def multiply(a: Range, b: Range) -> Range:
    """Return the range of a b. An exact zero makes it zero, whatever the other factor is."""
    if b.is_constant.all() and b.low.all():
        return _scaled(a, b)
    result = _product(a, b, outward(*_hull(np.multiply, a, b), EPS))
    return _zeroed(result, (a.size == 0) | (b.size == 0))


def _keeping_ones(low: Array, high: Array) -> tuple[Array, Array]:
    """Round a square or a quotient outward. It is ±1 only if that is exact, as in 1 − (r/R)²."""
    wide = outward(low, high, EPS)
    return np.where(np.abs(low) == 1, low, wide[0]), np.where(np.abs(high) == 1, high, wide[1])


def square(u: Range) -> Range:
    """Return the range of u²."""
    least = np.maximum(np.maximum(u.low, -u.high), 0)
    return _product(u, u, _keeping_ones(least * least, u.size * u.size))


def compose(
    u: Range,
    interval: tuple[Array, Array],
    tangent: tuple[Array, Array],
    curvature: Callable[[Array, Array], Array],
    accuracy: float = ACCURACY,
    widest: float = np.inf,
) -> Range:
    """Return the range of φ(u).

    Args:
        u: The argument.
        interval: The interval of the result, rounded outward.
        tangent: φ and φ' at the centre c.
        curvature: Takes c and M, and bounds |φ''| on that disc. It gives infinity or NaN unless φ
            is holomorphic there.
        accuracy: The relative error of φ.
        widest: φ differs from its tangent by at most this times the curvature.
    """
    (value, slope), radius = tangent, u.radius + u.noise
    # A curvature that underflows may still be multiplied by a huge radius.
    bend, steepness = np.maximum(curvature(u.centre, radius), 1e-300), np.abs(slope)
    remainder = steepness * u.remainder + bend * np.minimum(radius * radius / 2, widest)
    errors = (steepness + bend[0] * radius[0]) * u.errors
    marks = merged(u)
    marks[0] = np.inf
    return Range.of(interval, (value, slope * u.linear, remainder), errors, marks, accuracy)


def clearance(distance: Array, radius: Array) -> Array:
    """Return how far a disc stays from a point at a distance from its centre, or 0."""
    return np.maximum(distance - radius * (1 + ACCURACY), 0)


def _of_inverse(c: Array, m: Array) -> Array:
    """Bound the mean of |φ''| along the radii of the disc, which is all that `compose` needs."""
    return 2 / np.abs(c) / clearance(np.abs(c), m) ** 2


def divide(a: Range, b: Range) -> Range:
    """Return the range of a/b."""
    # A zero at an end of the interval is approached from inside.
    b = Range(b.table.copy())
    b.table[LOW], b.table[HIGH] = b.low + 0.0, -(0.0 - b.high)
    crosses = np.where(((b.low < 0) & (b.high > 0)) | (b.size == 0), np.inf, 0)
    low, high = outward(1 / b.high - crosses, 1 / b.low + crosses, EPS)
    tangent = 1 / b.centre, -1 / b.centre / b.centre
    inverse = compose(b, (low, high), tangent, _of_inverse, EPS)
    # Cubes of small and large constants leave the floats.
    exact = Range.of((low, high), (tangent[0], 0 * b.linear, 0 * RADII), 0, merged(b), EPS)
    low, high = _keeping_ones(*_hull(np.divide, a, b))
    result = _product(a, inverse.where(b.is_constant, exact), (low - crosses, high + crosses))
    result.undefined[:] = np.maximum(result.undefined, b.size == 0)
    return _zeroed(result, (a.size == 0) & (b.size > 0))


def direction(component: Range, length: Range) -> Range:
    """Return the range of a quotient that lies in [−1, 1]."""
    table = divide(component, length).table
    table[LOW : HIGH + 1] = table[LOW : HIGH + 1].clip(-1, 1)
    return Range(table)


def radial(order: Range, *vector: Range) -> Range:
    """Return the range of |y|^−ν or of −log|y|, by Gegenbauer's series about the centre."""

    def norm(entries: Iterable[Array]) -> Array:
        return np.sqrt(sum(entry * entry for entry in entries))

    nu, up, length = float(order.low[0]), 1 + ACCURACY, norm(u.centre for u in vector)
    spread = up * norm(u.linear for u in vector).max(axis=0)
    rest, errors = up * norm(u.remainder for u in vector), up * norm(u.errors for u in vector)
    reach = spread + rest[0] + ACCURACY * length
    least = np.fmax(norm(np.maximum(u.low, -u.high).clip(0) for u in vector) / up, length - reach)
    most = np.fmin(up * norm(u.size for u in vector), length + reach)
    t = up * RADII * spread / length
    # The remainders change y·y by at most this share.
    share = up * (2 * (1 + t) * length + rest) * rest / (length * clearance(np.ones(1), t)) ** 2
    clear, left = clearance(np.ones(1), t), clearance(np.ones(1), share)
    if nu:
        value, interval = length**-nu, outward(most**-nu, least**-nu)
        remainder = nu * (nu + 1) / 2 * t * t + nu / 2 * share / left ** (nu / 2 + 1)
        remainder *= value / clear**nu
    else:
        value, interval = -np.log(length), outward(-np.log(most), -np.log(least))
        remainder = t * t / (2 * clear) + share / (2 * left) + ACCURACY
    slope = (nu or 1) * length ** (-nu - 2)
    linear = -slope * sum(u.centre * u.linear for u in vector)
    remainder += 4 * ACCURACY * (nu + 1) * t * length**-nu
    errors = (nu or 1) * (errors + ACCURACY * least) / clearance(least, errors) ** (nu + 1)
    marks = merged(*vector)
    marks[0] = np.inf
    return Range.of(interval, (value, linear, remainder), errors, marks, (nu + 1) * ACCURACY)
