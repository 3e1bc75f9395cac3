"""The digits that are printed of a bound or an interval hold, as the floats do."""

from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from dolfinx import fem
from ranks import box

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import format_ends, format_interval, format_lower, format_upper


def intervals():
    """Yield random ones, some with two digits about to become three, and some of a few floats."""
    rng = np.random.default_rng(0)
    for value, width in 10 ** rng.uniform(-6, 6, (300, 1)) * 10 ** rng.uniform(-4, 4, (300, 2)):
        yield -value, width
        yield value, 0.999 * 10 ** np.ceil(np.log10(width))
        yield value, rng.uniform(1, 30) * np.spacing(value)


def test_printed_interval_holds_the_true_one():
    for value, width in intervals():
        shown, margin = map(Fraction, format_interval(value, width).split(" ± "))
        assert abs(shown - Fraction(value)) + Fraction(width) <= margin <= 1.2 * width


def test_printed_ends_lie_outside_the_true_ones():
    for value, width in intervals():
        lower, upper = map(Fraction, format_ends(value - width, value + width))
        assert lower <= float(value - width) and float(value + width) <= upper
        assert upper - lower < 3 * width


@pytest.mark.parametrize("error", [1.00004, 1.00006, 9.99996e-3])
def test_printed_bounds_hold_an_error_that_they_meet_to_all_digits(error):
    msh = box(2, 2)
    zero = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    estimate = hdg.certify(hdg.Problem(msh, dirichlet=lambda x: error * x[0]), zero, sharp=True)
    upper, lower = (float(line.split()[2]) for line in str(estimate).splitlines()[:2])
    assert lower <= estimate.lower_bound <= error <= estimate.bound <= upper < 1.0002 * error


def test_a_step_prints_its_bound_rounded_up():
    counts = dict.fromkeys(["number", "cells", "dofs", "trace_dofs", "iterations"], 1)
    step = hdg.Step(**counts, bound=1.0004, hdg_bound=2, status="proven", seconds=0)
    assert "bound 1.001e+00" in str(step) and "1.001e+00" in str(hdg.History([step]))


EXTREMES = [
    0.0,
    5e-324,
    1.5e-323,
    1e-310,
    2.3e-308,
    1e-300,
    1.0,
    99.9,
    1e22,
    1e308,
    np.finfo(float).max,
]


def test_digits_hold_from_the_least_float_to_the_largest():
    for value, width in product([*EXTREMES, *np.negative(EXTREMES)], EXTREMES):
        shown, margin = format_interval(value, width).split(" ± ")
        missed = abs(Fraction(shown) - Fraction(value)) + Fraction(width) - Fraction(margin)
        assert missed <= 0 if width else float(shown) == value
        assert Fraction(margin) <= Fraction(6, 5) * Fraction(width)
        low, high = sorted([value, width])
        lower, upper = map(Fraction, format_ends(low, high))
        assert (
            lower <= Fraction(low) < Fraction(high) <= upper if low < high else float(lower) == low
        )
        assert (
            Fraction(format_lower(value, 3)) <= Fraction(value) <= Fraction(format_upper(value, 3))
        )


def test_any_numbers_show_in_all_tables():
    result = hdg.adapt(hdg.Problem(box(2, 2)), hdg.Primal(1), goal=hdg.Mean(), sharp=True)
    for one, two in product([*EXTREMES, -1e308, np.inf, np.nan], repeat=2):
        numbers = {"value": one, "half_width": abs(two), "outputs": (("a", one, abs(two)),)}
        step = replace(result.history[0], bound=abs(one), lower_bound=abs(two), **numbers)
        ends = hdg.Enclosure(*sorted([float(one), float(two)]), (), ())
        for found in (ends, ends * 1e-300, 1e300 * ends - ends, 1 / ends):
            other = replace(result, enclosure=found, history=hdg.History([step]))
            tables = other, other.history
            texts = [*map(str, [*tables, step, found]), *(table._repr_html_() for table in tables)]
            assert all("±" in text for text in [*texts, repr(found)])


def test_zero_stays_zero_in_arithmetic():
    zero = hdg.enclose(hdg.solve(hdg.Problem(box(2, 2)), hdg.Primal(1)), hdg.Mean())
    for found in (-zero, -1 * zero, zero / 3, zero - zero, (zero + 0.1) * 0):
        assert str(found) == "0 ± 0 (guaranteed, proven)"
    tiny = (zero + 1e-200) * 1e-200
    assert tiny.lower <= 0 < tiny.upper and str(tiny).startswith("0 ± 9.9e-324")
