"""Bounds and intervals as text, rounded outward so that the printed digits hold too."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

# Enough digits for a sum of any two floats.
_EXACT = Context(prec=1400)


def _rounded(number: float | Decimal, digits: int, rounding: str) -> float:
    """Return a float that prints as `number` does, once that is rounded to some digits."""
    return float(Context(prec=digits, rounding=rounding).plus(Decimal(number)))


def format_upper(bound: float, decimals: int) -> str:
    """Return a number in exponent form, rounded up."""
    return f"{_rounded(bound, decimals + 1, ROUND_CEILING):.{decimals}e}"


def format_lower(bound: float, decimals: int) -> str:
    """Return a number in exponent form, rounded down."""
    return f"{_rounded(bound, decimals + 1, ROUND_FLOOR):.{decimals}e}"


def format_interval(value: float, half_width: float) -> str:
    """Return "value ± half-width", rounded so that it holds the whole interval."""
    if not 0 < half_width < math.inf:
        return f"{value:.15g} ± {half_width:g}"
    unit = math.floor(math.log10(half_width)) - 1
    rounded = round(float(value), -unit)
    digits = max(math.floor(math.log10(abs(rounded) or 10.0**unit)) - unit + 1, 1)
    centre = f"{rounded:#.{digits}g}"
    shift = _EXACT.subtract(Decimal(centre), Decimal(value)).copy_abs()
    return f"{centre} ± {_rounded(_EXACT.add(Decimal(half_width), shift), 2, ROUND_CEILING):.2g}"


def format_ends(lower: float, upper: float) -> tuple[str, str]:
    """Return the ends of an interval, rounded outward to two digits of its width."""
    if not 0 < upper - lower < math.inf:
        return repr(lower), repr(upper)
    unit = Decimal(1).scaleb(math.floor(math.log10(upper / 2 - lower / 2 or upper - lower)) - 1)
    ends = (
        Decimal(lower).quantize(unit, ROUND_FLOOR, _EXACT),
        Decimal(upper).quantize(unit, ROUND_CEILING, _EXACT),
    )
    return f"{ends[0]:g}", f"{ends[1]:g}"
