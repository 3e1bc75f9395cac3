"""Goals by name, relative tolerances, and the table of a result."""

import csv
from fractions import Fraction

import numpy as np
import pytest
import questions
from ranks import box, raises_everywhere
from support import COMM, distorted_mesh, side_tags

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.adaptivity import _stopping
from dolfinx_hdg_apost.solver import _solution

INTEGRAL, POINT = 0.035144253738788, 0.0612986870424996
GOALS = {"mean": hdg.Mean(), "energy": hdg.Energy(), "point": hdg.PointValue((0.3, 0.4))}


def torsion(**data):
    return hdg.Problem(box(2, 2), **{"source": 1.0} | data)


def test_each_goal_reaches_its_own_tolerance():
    result = hdg.adapt(
        torsion(), goal=GOALS, tol={"point": 1e-9}, rtol={"energy": 1e-6, "point": 1e-12}
    )
    mean, energy, point = result.enclosures.values()
    assert result.converged and result.enclosure is None and result.history[-1].proven
    assert INTEGRAL in mean and INTEGRAL in energy and POINT in point
    assert 1e-12 * POINT < point.half_width <= 1e-9 and energy.half_width <= 1e-6 * INTEGRAL
    for step in result.history:
        for (_, value, half_width), exact in zip(
            step.outputs, (INTEGRAL, INTEGRAL, POINT), strict=True
        ):
            assert abs(value - exact) <= half_width


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_relative_tolerance_without_a_goal_is_on_the_energy_of_u(scale):
    result = hdg.adapt(torsion(source=scale, dirichlet=300 * scale), hdg.Primal(2), rtol=1e-2)
    bounds = np.array([step.bound for step in result.history]) / (scale * INTEGRAL**0.5)
    assert result.converged and "rtol" in result.reason and bounds[-1] <= 1e-2 < 1.1 * bounds[-2]


def test_output_that_is_zero_needs_an_absolute_tolerance():
    goal = hdg.Integral(lambda x: x[0] - 0.5)
    cut = hdg.adapt(torsion(), goal=goal, rtol=0.1, max_steps=2)
    assert not cut.converged and "max_steps" in cut.reason and "give tol" in cut.reason
    assert hdg.adapt(torsion(), goal=goal, rtol=0.1, tol=1e-6).converged


def tilted(offset):
    """∫u is offset × INTEGRAL, on a mesh that has no symmetry."""
    return hdg.Problem(distorted_mesh(2, 3), source=lambda x: x[0] - 0.5 + offset)


@pytest.mark.parametrize("scheme", [None, hdg.Primal(3)], ids=["fastest", "cubic"])
@pytest.mark.parallel
def test_output_that_is_zero_ends_by_itself_and_the_others_go_on(scheme):
    goals = {"zero": hdg.Integral(), "energy": hdg.Energy()}
    result = hdg.adapt(tilted(0), scheme, goal=goals, rtol=1e-7, max_dofs=300_000)
    zero, energy = result.enclosures.values()
    assert not result.converged and "max_" not in result.reason
    assert "'zero' may be zero" in result.reason and "give tol" in result.reason
    assert 0 in zero and energy.half_width <= 1e-7 * energy.lower


@pytest.mark.long
def test_output_that_seems_zero_marks_no_more_cells(monkeypatch):
    monkeypatch.setattr(_stopping, "_EFFORT", 1e4)
    goals = {"zero": hdg.Integral(), "point": hdg.PointValue((0.1, 0.1))}
    alone = hdg.adapt(tilted(0), hdg.Primal(2), goal=goals, rtol={"zero": 0.1})
    both = hdg.adapt(tilted(0), hdg.Primal(2), goal=goals, rtol={"zero": 0.1, "point": 1e-4})
    point = both.enclosures["point"]
    assert len(both.history) > len(alone.history) and point.half_width <= -1e-4 * point.upper
    assert "'zero' may be zero" in both.reason and "max_" not in both.reason


@pytest.mark.parametrize(("offset", "scheme"), [(1e-10, None), (1e-6, hdg.Primal(3))])
def test_small_output_is_not_taken_for_zero(offset, scheme):
    result = hdg.adapt(tilted(offset), scheme, goal=hdg.Integral(), rtol=0.1)
    first = result.history[0]
    assert first.half_width > 10 * offset * INTEGRAL and first.half_width > abs(first.value)
    assert result.converged and result.enclosure.value == pytest.approx(offset * INTEGRAL, rel=0.1)


def test_small_output_whose_midpoint_has_settled_gets_any_effort(monkeypatch):
    monkeypatch.setattr(_stopping, "_EFFORT", 1e3)
    problem = torsion(source=lambda x: np.sin(4 * np.pi * x[0]) + 1e-3)
    result = hdg.adapt(problem, hdg.Primal(2), goal=hdg.Integral(), rtol=0.1)
    assert result.history[0].half_width > 100 * result.enclosure.value
    assert result.converged and 1e-3 * INTEGRAL in result.enclosure


@pytest.mark.parametrize("goal", [None, hdg.Energy()], ids=["bound", "output"])
def test_energy_of_zero_ends_by_itself(goal, monkeypatch):
    monkeypatch.setattr(_stopping, "_EFFORT", 1e6)

    def rate(x):
        return 1 + np.sin(5 * x[0] + x[1]) ** 2

    bottom = {lambda x: x[1] == 0: (rate, lambda x: 300 * rate(x))}
    for data in ({"dirichlet": 300.0}, {"dirichlet": {}, "robin": bottom}):
        problem = hdg.Problem(box(2, 2), **data)
        result = hdg.adapt(problem, hdg.Primal(1), goal=goal, rtol=1e-3, max_dofs=50_000)
        assert "give tol" in result.reason and "max_" not in result.reason


@pytest.mark.parallel
def test_goals_share_one_matrix(monkeypatch):
    solution, made, create = hdg.solve(torsion(), hdg.Primal(2)), [], _solution.CondensedSystem
    monkeypatch.setattr(_solution, "CondensedSystem", lambda *a: made.append(a) or create(*a))
    found = hdg.enclose(solution, GOALS, sharp=True)
    assert len(made) == 1 and list(found) == list(GOALS)
    assert found["point"].value == hdg.enclose(solution, GOALS["point"], sharp=True).value


@pytest.mark.parallel
def test_run_without_a_scheme_resumes_with_the_one_that_it_had(shared_path):
    first = hdg.adapt(torsion(), goal=GOALS, rtol=1e-2, checkpoint=shared_path)
    second = hdg.adapt(torsion(), goal=GOALS, rtol=1e-5, checkpoint=shared_path)
    assert second.converged and second.solution.scheme == first.solution.scheme
    assert second.history[: len(first.history) - 1] == first.history[:-1]
    with raises_everywhere(hdg.CheckpointError, "another goal"):
        hdg.adapt(
            torsion(), goal=GOALS | {"point": hdg.PointValue((0.3, 0.5))}, checkpoint=shared_path
        )


@pytest.mark.long(but=1)
@pytest.mark.parametrize("seed", [6003, 6009, 6012, 6019, 6025])
def test_random_points_means_and_energies(seed):
    case = questions.question_case(seed)
    for goal, value, noise in case.outputs(solution := case.solve()):
        found = hdg.enclose(solution, goal, sharp=seed % 2 == 1)
        assert found.guaranteed and abs(found.value - value) <= found.half_width + noise


def test_nafems_t4():
    case = hdg.gallery.nafems_t4(COMM)
    result = hdg.adapt(case.problem, goal=case.goals, tol=1e-3)
    assert result.converged and 18.2537565 in result.enclosures["temperature"]


@pytest.mark.parametrize(
    ("number", "tol"),
    [(2, 0.02), *(pytest.param(*p, marks=pytest.mark.long) for p in [(3, 0.5), (4, 0.01)])],
)
def test_iso_10211(number, tol):
    case = hdg.gallery.iso_10211(COMM, number)
    result = hdg.adapt(case.problem, goal=case.goals, tol=tol)
    assert result.converged and result.history[-1].proven
    for name, found in result.enclosures.items():
        assert (
            abs(found.value - case.published[name])
            <= found.half_width + {2: 0.05, 3: 0.01, 4: 0.005}[number]
        )


@pytest.mark.parallel
def test_table_holds_the_intervals_and_names_stay_text(shared_path):
    names = ["=SUM(A1)", '<b>"θ", in\nK</b>', "energy"]
    result = hdg.adapt(torsion(), goal=dict(zip(names, GOALS.values(), strict=True)), rtol=1e-4)
    lines = str(result).splitlines()
    assert (
        lines[2].startswith('<b>"θ", in\\nK</b>') and "Each half-width is below rtol" in lines[-2]
    )
    for line, found in zip(lines[1:4], result.enclosures.values(), strict=True):
        *_, value, reach, lower, upper, status = line.split()
        assert (
            Fraction(lower) <= found.lower < found.upper <= Fraction(upper) and status == "proven"
        )
        assert float(upper) - float(lower) < 2.4 * found.half_width
        assert abs(float(value) - found.value) + found.half_width <= float(reach) * (1 + 1e-9)
    assert "<b>" not in result._repr_html_() + result.history._repr_html_()
    result.to_csv(shared_path / "table.csv")
    result.history.to_csv(shared_path / "steps.csv")
    table, steps = (
        [*csv.DictReader((shared_path / name).read_text("utf-8").splitlines(True))]
        for name in ("table.csv", "steps.csv")
    )
    assert [row["output"] for row in table] == ["'=SUM(A1)", *names[1:]]
    assert float(table[2]["lower"]) == result.enclosures["energy"].lower
    assert float(steps[-1]["value of =SUM(A1)"]) == result.enclosures["=SUM(A1)"].value


def test_table_without_a_goal_has_the_energy_error():
    result = hdg.adapt(torsion(), hdg.Primal(2), tol=1e-2, sharp=True)
    *_, lower, upper, _ = str(result).splitlines()[1].split()
    assert 0 < float(lower) <= result.estimate.lower_bound < result.estimate.bound <= float(upper)


@pytest.mark.parametrize(
    ("kind", "message", "options"),
    [
        (ValueError, "goal is an empty dict", {"goal": {}}),
        (TypeError, "goal has the name 1", {"goal": {1: hdg.Energy()}}),
        (TypeError, r"goal\['a'\] is <class", {"goal": {"a": hdg.Energy}}),
        (
            ValueError,
            "tol names 'b', but the goals are 'a'",
            {"goal": {"a": hdg.Energy()}, "tol": {"b": 1}},
        ),
        (ValueError, r"rtol\['a'\] is 0", {"goal": {"a": hdg.Energy()}, "rtol": {"a": 0}}),
        (TypeError, "rtol is a dict", {"goal": hdg.Energy(), "rtol": {"a": 1}}),
        (ValueError, "rtol is -1", {"rtol": -1}),
        (ValueError, "goal names cell tag 1", {"goal": hdg.Mean(cells=1)}),
    ],
)
@pytest.mark.parallel
def test_bad_arguments_are_refused(kind, message, options):
    with raises_everywhere(kind, message):
        hdg.adapt(torsion(), **options)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_mean_over_a_side_that_is_held_at_zero_holds_zero(degree):
    msh = distorted_mesh(2, 4)
    problem = hdg.Problem(msh, source=1.0, facet_tags=side_tags(msh))
    solution = hdg.solve(problem, hdg.Primal(degree))
    for tag in (1, 2, 3, 4):
        mean = hdg.enclose(solution, hdg.Mean(facets=tag))
        assert 0 in mean and mean.half_width < 1e-14
