"""Enclosures in formulas, comparisons, formats and pickles."""

import operator
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from ranks import box
from support import untraceable

import dolfinx_hdg_apost as hdg


def torsion():
    return hdg.Problem(box(2, 2), source=1.0)


def between(lower, upper, assumptions=()):
    return hdg.Enclosure(lower, upper, (), assumptions)


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_arithmetic_holds_the_exact_results_of_all_ends(operation):
    rng, solution = np.random.default_rng(0), hdg.solve(torsion(), hdg.Primal(4))
    one, two = hdg.enclose(solution, hdg.Mean()), hdg.enclose(solution, hdg.Energy())
    for scale in rng.normal(size=40) * 10.0 ** rng.integers(-9, 9, 40):
        for pair in [
            (one * scale, two),
            (scale, one),
            (-one, scale),
            (one, 3**40),
            (Fraction(1, 3), two),
        ]:
            found = operation(*pair)
            ends = [[x.lower, x.upper] if isinstance(x, hdg.Enclosure) else [x] for x in pair]
            exact = [operation(Fraction(a), Fraction(b)) for a in ends[0] for b in ends[1]]
            assert found.proven and found.lower <= min(exact) <= max(exact) <= found.upper
            assert found.upper - found.lower <= float(max(exact) - min(exact)) + 2e-15 * abs(
                found.value
            )
            assert abs(Fraction(found.value) - max(exact)) <= found.half_width


def test_arithmetic_is_as_sure_as_its_weakest_part():
    solution = hdg.solve(torsion(), hdg.Primal(2))
    mean, sampled = (
        hdg.enclose(solution, hdg.Integral(w)) for w in (1, untraceable(lambda x: x[0]))
    )
    ratio = mean / sampled
    assert ratio.status == "estimated" and ratio.assumptions == sampled.assumptions != ()
    pole = 1 + mean / (mean - mean.value)
    assert not pole.guaranteed and 1e300 in pole and "divisor holds zero" in str(pole)
    with pytest.raises(TypeError):
        mean + "1"
    with pytest.raises(ValueError, match="finite number"):
        mean * np.nan


def test_powers_hold_those_of_all_points():
    rng = np.random.default_rng(1)
    for _ in range(200):
        low, high = sorted(rng.normal(size=2) * 10.0 ** rng.integers(-5, 5))
        points = [low, high, *rng.uniform(low, high, 3), *[0.0] * bool(low < 0 < high)]
        base, whole, real = between(low, high), int(rng.integers(0, 6)), rng.uniform(-3, 3)
        cases = [(base**whole, lambda x, n=whole: x**n), (abs(base), abs)]
        cases.append((2 ** (base / 1e4), lambda x: 2 ** (x / 10_000)))
        if 0 not in base:
            cases.append((base**-whole, lambda x, n=whole: x**-n))
            cases.append((abs(base) ** real, lambda x, p=real: abs(x) ** p))
        for found, function in cases:
            with mpmath.workdps(60):
                exact = [function(mpmath.mpf(x)) for x in points]
                assert found.proven and found.lower <= min(exact) <= max(exact) <= found.upper
                slack = 1e-14 * max(map(abs, exact))
                assert found.upper - found.lower < max(exact) - min(exact) + slack


@pytest.mark.parametrize(
    ("ends", "exponent", "cause"),
    [((-1e-9, 4), 0.5, "below zero"), ((-1, 2), -2, "divisor"), ((2, 3), 1e4, "overflows")],
)
def test_a_power_without_a_value_is_not_guaranteed(ends, exponent, cause):
    found = between(*ends) ** exponent
    assert not found.guaranteed and cause in str(found)


def test_the_length_of_a_vector_whose_parts_may_be_zero():
    found = (between(-3.0, 1.0) ** 2 + between(-4.0, 4.0) ** 2) ** 0.5
    assert found.proven and found.lower == 0 and 5 <= found.upper < 5 + 1e-13


def test_comparisons_hold_for_the_whole_interval():
    one = between(1.0, 2.0)
    assert 0.5 < one < 2.5 and 1 <= one <= 2 and np.float64(3) > one and one < between(3.0, 4.0)
    assert not any([one < 2, one > 1, one < 1.5, one > 1.5, one <= between(1.9, 4.0), one < np.nan])
    assert not between(0.1, 0.1) >= np.float32(0.1) and not between(1 / 3, 1.0) >= Fraction(1, 3)
    assert 1 in between(-(2.0**53), -(2.0**53)) + np.int64(2**53 + 1)
    with pytest.raises(TypeError):
        operator.lt(one, "2")


@pytest.mark.parametrize(
    "spec", [".0f", ".3f", "f", ".2e", "E", ".3g", ".1%", ",.2f", ".20f", ".4"]
)
def test_a_format_holds_the_interval(spec):
    rng = np.random.default_rng(2)
    for middle, reach in rng.normal(size=(60, 2)) * 10.0 ** rng.integers(-8, 8, (60, 2)):
        found = between(middle - abs(reach), middle + abs(reach))
        texts = format(found, spec).split(" ± ")
        value, width = (Fraction(text.replace(",", "").replace("%", "e-2")) for text in texts)
        assert texts[0] == format(found.value, spec)
        assert value - width <= found.lower and found.upper <= value + width


def test_formats_keep_their_layout_and_their_doubts():
    found = between(1.2341, 1.2349)
    assert f"{found:+.2e}|{found:*<14.2f}|{found:18}" == (
        "+1.23e+00 ± 4.91e-03|1.23 ± 0.01***| 1.23450 ± 0.00041"
    )
    assert f"{found}" == str(found)
    assert f"{between(1.0, 2.0, ('sampled',)):.0f}" == "2 ± 2 (estimated)"
    assert f"{1 / (found - 1.2345):.2f}" == "nan ± inf (NOT guaranteed)"
    with pytest.raises(ValueError, match="no format 'd'"):
        format(found, "d")


@pytest.mark.parallel
def test_a_pickle_keeps_all_but_the_indicators():
    found = hdg.enclose(hdg.solve(torsion(), hdg.Primal(2)), hdg.Maximum())
    stored = pickle.dumps(found)
    assert vars(pickle.loads(stored)) == vars(found) | {"indicators": None} != vars(found)
    # Users' pickles name this place.
    assert b"dolfinx_hdg_apost.intervals._enclosure" in stored
