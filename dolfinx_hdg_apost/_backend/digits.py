"""Bounds and intervals as text, rounded outward so that the printed digits hold too."""

import math
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal, localcontext

# Enough digits for a sum of any two floats. Rounded numbers stay decimal, since a float can neither
# hold their digits near zero, nor their size near its own limit.
_EXACT = Context(prec=1400, rounding=ROUND_HALF_EVEN)


def _rounded(number: float | Decimal, digits: int, rounding: str) -> Decimal:
    return Context(prec=digits, rounding=rounding).plus(Decimal(number))


def _to_unit(number: float, exponent: int, rounding: str) -> Decimal:
    """Return a number rounded to a multiple of a power of ten."""
    return _EXACT.plus(Decimal(number).quantize(Decimal(f"1e{exponent}"), rounding, _EXACT))


def _in_exponent_form(number: Decimal, spec: str = "f") -> str:
    power = number.adjusted() if number else 0
    return f"{number.scaleb(-power, _EXACT):{spec}}e{power:+03d}"


def _text(number: Decimal) -> str:
    """Return all digits of a number, in the form that the format "g" gives to a float."""
    is_plain = number.adjusted() >= -4 and int(number.as_tuple().exponent) <= 0
    return f"{number:f}" if is_plain else _in_exponent_form(number) if number else "0"


def _format_bound(bound: float, decimals: int, rounding: str) -> str:
    if not math.isfinite(bound):
        return f"{bound:g}"
    return _in_exponent_form(_rounded(bound, decimals + 1, rounding), f".{decimals}f")


def format_upper(bound: float, decimals: int) -> str:
    """Return a number in exponent form, rounded up."""
    return _format_bound(bound, decimals, ROUND_CEILING)


def format_lower(bound: float, decimals: int) -> str:
    """Return a number in exponent form, rounded down."""
    return _format_bound(bound, decimals, ROUND_FLOOR)


def format_interval(value: float, half_width: float) -> str:
    """Return "value ± half-width", rounded so that it holds the whole interval."""
    if not (math.isfinite(value) and 0 < half_width < math.inf):
        return f"{repr(float(value) + 0.0).removesuffix('.0')} ± {half_width:g}"
    centre = _to_unit(value, Decimal(half_width).adjusted() - 1, ROUND_HALF_EVEN)
    shift = _EXACT.subtract(centre, Decimal(value)).copy_abs()
    reach = _rounded(_EXACT.add(Decimal(half_width), shift), 2, ROUND_CEILING)
    return f"{_text(centre)} ± {_text(reach if 10 <= reach < 100 else reach.normalize(_EXACT))}"


def format_as(value: float, half_width: float, spec: str, remark: str) -> str:
    """Return the like for a float's format. Its width is that of the whole, with a `remark`."""
    if not (parts := re.fullmatch(r"(.?[<>^])?([-+ ]?)([1-9]\d*)?(,?(?:\.\d+)?[efgEFG%]?)", spec)):
        raise ValueError(f"An Enclosure has no format {spec!r}. Give one like '.3f' or '>24.2e'.")
    align, sign, width, digits = parts.groups("")
    if not (digits and math.isfinite(value + half_width)):
        text = format_interval(value, half_width)
    else:
        centre = format(value, digits)
        with localcontext(Context(prec=_EXACT.prec, rounding=ROUND_CEILING)):
            shown = Decimal(centre.replace(",", "").replace("%", "e-2"))
            reach = Decimal(half_width) + abs(shown - Decimal(value))
            # A Decimal takes a bare "e" or "f" for all its digits, and a float for six.
            places = digits if "." in digits else re.sub("^,?", r"\g<0>.6", digits)
            text = f"{centre} ± " + re.sub(r"(?i)(e[-+])(\d)$", r"\g<1>0\2", format(reach, places))
    return format(sign.strip("-") * (text[0] != "-") + text + remark, (align or ">") + width)


def format_ends(lower: float, upper: float) -> tuple[str, str]:
    """Return the ends of an interval, rounded outward to two digits of its width."""
    if not -math.inf < lower < upper < math.inf:
        return repr(float(lower) + 0.0), repr(float(upper) + 0.0)
    unit = _EXACT.divide(_EXACT.subtract(Decimal(upper), Decimal(lower)), 2).adjusted() - 1
    return _text(_to_unit(lower, unit, ROUND_FLOOR)), _text(_to_unit(upper, unit, ROUND_CEILING))
