"""Among many goals, one that has met its tolerance costs no further adjoint."""

from collections import Counter

import numpy as np
import pytest
from dolfinx import fem
from ranks import box
from support import COMM

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.intervals import Encloser

PLACES = {str(i): (0.1 + 0.08 * i, 0.03 + 0.05 * i) for i in range(10)}
GOALS = {name: hdg.PointValue(x) for name, x in PLACES.items()}


def torsion(x, y):
    waves = np.pi * np.arange(1, 2000, 2)
    decay = (np.exp(-waves * y) + np.exp(waves * (y - 1))) / (1 + np.exp(-waves))
    return x * (1 - x) / 2 - np.sum(4 / waves**3 * np.sin(waves * x) * decay)


@pytest.mark.parallel
def test_met_goals_keep_their_intervals(monkeypatch):
    counts, enclose = Counter(), Encloser.enclose
    monkeypatch.setattr(Encloser, "enclose", lambda *a: counts.update([a[1]]) or enclose(*a))
    tol = dict.fromkeys(list(GOALS)[:-1], 1e-2) | {"0": 1e-8}
    result = hdg.adapt(hdg.Problem(box(2, 2), source=1.0), goal=GOALS, tol=tol)
    assert result.converged and len(result.history) > 1
    # The second is not among the few that choose the degree, and the last has no tolerance.
    assert counts[GOALS["1"]] == 1 and counts[GOALS["9"]] == len(result.history)
    for name, found in result.enclosures.items():
        assert torsion(*PLACES[name]) in found and found.half_width <= tol.get(name, np.inf)
        assert found.indicators.function_space.mesh is result.solution.problem.mesh
        owned = found.indicators.function_space.dofmap.index_map.size_local
        total = COMM.allreduce(np.square(found.indicators.x.array[:owned]).sum())
        assert total == pytest.approx(found.half_width)


def test_no_interval_outlives_a_callback_that_changes_the_data():
    f = fem.Constant(msh := box(2, 2), 1.0)
    tol = dict.fromkeys(GOALS, 1e-2) | {"0": 1e-8}
    options = {"goal": GOALS, "tol": tol, "callback": lambda *_: setattr(f, "value", 50.0)}
    result = hdg.adapt(hdg.Problem(msh, source=f), **options)
    assert all(50 * torsion(*PLACES[name]) in found for name, found in result.enclosures.items())
