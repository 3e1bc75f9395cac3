"""The digits that are printed of a bound or an interval hold, as the floats do."""

from fractions import Fraction

import numpy as np
import pytest
from dolfinx import fem
from ranks import box

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import format_ends, format_interval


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
