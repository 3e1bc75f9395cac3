"""Where Dirichlet data jump the energy is infinite, and yet outputs get intervals."""

import numpy as np
import pytest
from ranks import box
from support import COMM, SCHEMES, side_tags, untraceable

import dolfinx_hdg_apost as hdg

WAVES = np.pi * np.arange(1, 200)


def under_lid(x, y, start=0.0):
    """Return u on the unit square, which is 1 on the top from `start` on and 0 on the rest."""
    heights = 2 * (np.cos(WAVES * start) - np.cos(WAVES)) / WAVES
    return heights * np.sin(WAVES * x) @ (np.sinh(WAVES * y) / np.sinh(WAVES))


def lid(msh, **data):
    return hdg.Problem(msh, facet_tags=side_tags(msh), **{"dirichlet": {4: 1, (1, 2, 3): 0}} | data)


def holds(result, values):
    return all(
        abs(value - exact) <= half_width
        for step in result.history
        for (_, value, half_width), exact in zip(step.outputs, values, strict=True)
    )


@pytest.mark.long(but=2)
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parallel
def test_point_mean_and_signed_integral_under_a_heated_lid(scheme):
    goals = {"point": hdg.PointValue((0.3, 0.8)), "mean": hdg.Mean()}
    goals["wave"] = hdg.Integral(lambda x: np.sin(3 * np.pi * x[0]))
    result = hdg.adapt(
        lid(box(2, 2)), SCHEMES[scheme](3), goal=goals, tol=1e-2, sharp=scheme == "primal"
    )
    assert result.converged and result.history[-1].proven and result.history[-1].bound == np.inf
    assert holds(result, [under_lid(0.3, 0.8), 0.25, 2 * np.tanh(1.5 * np.pi) / (9 * np.pi**2)])
    assert not result.estimate.guaranteed and "no finite energy" in result.estimate.notes[0]


def test_jump_inside_a_facet():
    problem = lid(box(2, 2), dirichlet=lambda x: 1.0 * (x[0] > 0.37) * (x[1] >= 1))
    goals = {"below": hdg.PointValue((0.4, 0.7)), "on": hdg.PointValue((0.38, 1))}
    result = hdg.adapt(problem, goal=goals, tol=3e-3)
    assert result.converged and result.history[-1].proven
    assert holds(result, [under_lid(0.4, 0.7, 0.37), 1])


def test_lid_that_is_only_sampled():
    problem = lid(box(2, 2), dirichlet={4: untraceable(lambda x: 1 + 0 * x[0]), (1, 2, 3): 0})
    result = hdg.adapt(problem, goal=hdg.Mean(), tol=1e-2)
    assert not result.converged and result.enclosure.status == "estimated"
    assert 0.25 in result.enclosure and result.enclosure.half_width <= 1e-2


def test_flux_far_from_a_jump_where_materials_meet():
    # For one material, the means of u along x₀ solve a problem on a line.
    def flux(left, right):
        msh = box(2, 2)
        problem = hdg.Problem(
            msh,
            coefficient={lambda x: x[0] < 0.5: left, hdg.REST: right},
            dirichlet={4: lambda x: 1.0 * (x[0] > 0.5)},
            robin={3: (1, 0)},
            facet_tags=side_tags(msh),
        )
        result = hdg.adapt(problem, goal=hdg.BoundaryFlux(3), tol=1e-3)
        assert result.converged and result.enclosure.proven
        return result.enclosure

    assert -0.25 in flux(1, 1) and flux(1, 5).upper < -0.4


@pytest.mark.parallel
def test_energy_and_the_flux_beside_a_jump_are_infinite():
    found = hdg.enclose(
        hdg.solve(lid(box(2, 4)), hdg.Primal(2)), {"e": hdg.Energy(), "f": hdg.BoundaryFlux(4)}
    )
    assert [(e.guaranteed, e.half_width) for e in found.values()] == [(False, np.inf)] * 2
    assert "no finite energy" in found["e"].notes[0]


def test_mean_under_a_heated_lid_in_3d():
    problem = lid(box(3, 4), dirichlet={6: 1, (1, 2, 3, 4, 5): 0})
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.Mean())
    assert found.proven and 1 / 6 in found and found.half_width < 1


def test_iso_10211_case_1():
    case = hdg.gallery.iso_10211(COMM, 1)
    assert len(case.goals) == 28 and case.published["(0.25, 1.75)"] == pytest.approx(9.658188)
    goals = {name: case.goals[name] for name in ("(0.25, 1.75)", "(1, 1)")}
    result = hdg.adapt(case.problem, goal=goals, tol=0.01)
    assert result.converged and holds(result, [case.published["(0.25, 1.75)"], 5])


def test_narrow_pulse_in_sampled_data_beside_a_jump():
    height, width = 1e3, 0.004

    def g(x):
        return 1 + height * np.exp(-(((x[0] - 0.25) / width) ** 2))

    problem = lid(box(2, 2), dirichlet={4: untraceable(g), (1, 2, 3): 0})
    found = hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.PointValue((0.25, 0.6)))
    spectrum = 2 * height * width * np.sqrt(np.pi) * np.exp(-((WAVES * width) ** 2) / 4)
    pulse = spectrum * np.sin(WAVES / 4) ** 2 @ (np.sinh(WAVES * 0.6) / np.sinh(WAVES))
    assert found.status == "estimated" and under_lid(0.25, 0.6) + pulse in found, found
