"""The bounds hold the true error and the outputs, on random problems and in any units."""

import numpy as np
import pytest
from manufactured import CHOICES, random_case
from ranks import box
from support import SCHEMES
from true_error import gauss_rule, true_error

import dolfinx_hdg_apost as hdg

PLAIN = {"data": "callable", "anisotropy": 1, "contrast": 1, "varying": False, "rtol": None}


# Without the long seeds, every value of every draw still occurs.
MARKS = dict.fromkeys([4, 9, 13, 16, 20, 32, 35, 40, 44, 45], pytest.mark.long)
MARKS |= dict.fromkeys([5, 10, 12, 14, 18, 19, 33, 41], pytest.mark.parallel)
SEEDS = [pytest.param(seed, marks=MARKS.get(seed, ())) for seed in range(48)]


@pytest.mark.long(but=4)
@pytest.mark.parametrize("seed", SEEDS)
def test_bound_exceeds_the_error_of_a_random_problem(seed):
    # Each degree and each kind of coefficient is compiled anew, so 3D keeps to few of them.
    fixed = {"dim": 3, "order": 1, "varying": seed % 16 == 0} if seed % 4 == 0 else {"dim": 2}
    case = random_case(seed, **fixed)
    solution = case.solve()
    error = case.error(solution)
    for averaging in ("weighted", "plain")[: 1 + (seed % 6 == 1)]:
        estimate = hdg.estimate(solution, averaging=averaging)
        assert not estimate.notes, (case.draw, estimate.notes)
        assert error <= estimate.bound, case.draw
        assert estimate.bound <= sum(estimate.contributions.values()) * (1 + 1e-12)
        if averaging == "weighted":
            assert estimate.bound < 15 * case.draw.anisotropy**0.5 * error, case.draw
            sharp = hdg.estimate(solution, sharp=True)
            assert sharp.lower_bound <= error <= sharp.bound <= estimate.bound, case.draw
            assert sharp.bound <= sum(sharp.contributions.values()) * (1 + 1e-12)
    for goal, value, _ in case.outputs(solution):
        enclosure = hdg.enclose(solution, goal, sharp=seed % 5 == 0)
        assert not enclosure.notes or "not bounded" in enclosure.notes[0], case.draw
        assert value in enclosure, (case.draw, goal)


@pytest.mark.parametrize("profile", ["wave", "peak", "kink"])
def test_manufactured_data_match_finite_differences(profile):
    case = random_case(3, dim=2, profile=profile, data="callable", varying=True, length=1)
    exact, x, step = case.exact, np.random.default_rng(0).random((3, 20)), 1e-5

    def derivative(function, i):
        shift = step * np.eye(3)[:, [i]]
        return (function(x + shift) - function(x - shift)) / (2 * step)

    gradient = [derivative(exact.u, i) for i in range(2)]
    assert np.allclose(gradient, exact.gradient(x), rtol=1e-5, atol=1e-8)
    divergence = sum(derivative(exact.flux, i)[i] for i in range(2))
    assert np.abs(divergence + exact.source(x)).max() < 1e-6 * np.abs(divergence).max()


@pytest.mark.parametrize("dim", [2, 3])
def test_true_error_does_not_depend_on_the_rule(dim):
    case = random_case(1, **PLAIN, dim=dim, profile="peak", order=1, scheme="primal")
    solution = case.solve()
    finer = true_error(solution, case.exact, gauss_rule(dim, 80 // dim))
    assert case.error(solution) == pytest.approx(finer, rel=1e-4)


@pytest.mark.long(but=1)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_bound_scales_exactly_with_the_units(scheme):
    def scaled(length, conductivity):
        fixed = {"dim": 2, "shape": "hole", "boundary": "DNR", "biot": 1, "profile": "wave"}
        fixed |= PLAIN | {"contrast": 1e2, "scheme": scheme, "order": 2}
        case = random_case(5, **fixed, length=length, conductivity=conductivity)
        estimate = hdg.estimate(case.solve())
        assert not estimate.notes
        return np.array([estimate.bound, estimate.hdg_bound * scheme.startswith("primal")])

    expected = scaled(1, 1)
    for length, conductivity in [(1e-6, 1e-12), (1e6, 1e12), (1e-6, 1e12), (1e6, 1e-12)]:
        assert scaled(length, conductivity) == pytest.approx(conductivity**0.5 * expected, 1e-7, 0)


def test_bound_scales_with_the_root_of_the_length_in_3d():
    fixed = PLAIN | {"dim": 3, "shape": "box", "scheme": "mixed_single", "order": 1}
    small, large = (
        hdg.estimate(random_case(2, **fixed, length=length).solve()).bound for length in (1e-6, 1e6)
    )
    assert large == pytest.approx(1e6 * small, 1e-7, 0)


@pytest.mark.long(but=2)
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_bound_is_sharp_for_any_size_of_robin_coefficient(scheme, varying):
    fixed = PLAIN | {"dim": 2, "profile": "wave", "boundary": "R", "scheme": scheme, "order": 2}
    for biot in (min(CHOICES["biot"]), 30, 1e10):
        case = random_case(4, **fixed, biot=biot, varying_transfer=varying)
        solution = case.solve()
        assert 1 <= hdg.estimate(solution).bound / case.error(solution) < 4


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_huge_robin_coefficient_gives_the_results_of_a_held_boundary(scheme, dim):
    held, cooled = (
        hdg.solve(hdg.Problem(box(dim, 3), source=1.0, **data), SCHEMES[scheme](2))
        for data in ({}, {"robin": {hdg.REST: (1e12, 0)}})
    )
    assert hdg.estimate(cooled).bound == pytest.approx(hdg.estimate(held).bound, rel=1e-3)
    mean = hdg.enclose(cooled, hdg.Mean())
    assert {2: 0.035144253738788, 3: 0.0201685003}[dim] in mean
    assert mean.half_width < 1.01 * hdg.enclose(held, hdg.Mean()).half_width
