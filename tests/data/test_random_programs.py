"""Whatever is traced has NumPy's values, in each branch and on the borders between branches."""

import numpy as np
import pytest
from programs import random_program

from dolfinx_hdg_apost.data._graph import COMPARISONS, Formula, Spline, trace

# On sides of a mesh a coordinate is one of these, and comparisons are ties.
TIES = np.array([0, 0.1, 0.25, 0.3, 0.5, 0.50005, 1, 2, 3, 8, 1000, 0.001, -0.5, -1])


def values(formula, x):
    return np.broadcast_arrays(*formula.evaluate(lambda c: x[c.axis] - c.shift), x[0])[:-1]


def points_in_each_branch(formula, rng):
    """Return a few points for each way in which many points go through the formula's switches."""
    x = rng.uniform(-1, 2, (3, 4000)) * [[1], [1], [0]]
    x[0, :1000], x[1, 1000:2000] = rng.choice(TIES, (2, 1000))
    switches = [node for node in formula.nodes if node.operation in (*COMPARISONS, np.floor)]
    tables = (node for node in formula.nodes if isinstance(node.operation, Spline))
    switches += [node for node in tables if node.operation.is_steps]
    ways = np.array([np.arange(4000) // 20, *(values(Formula(switches), x) if switches else ())])
    ways[0] = np.where(np.isin(x[0], TIES), x[0], np.where(np.isin(x[1], TIES), 7 * x[1], 9))
    codes = rng.random(len(ways)) @ np.nan_to_num(ways).clip(-3, 3)
    return x[:, np.unique(codes, return_index=True)[1]]


def check(seed):
    """Return whether the program with a seed has a trace that can be compared."""
    rng = np.random.default_rng(seed)
    text, program = random_program(rng)
    if isinstance(found := trace(program, 1), str):
        return False
    x = points_in_each_branch(found, rng)
    with np.errstate(all="ignore"):
        for node, low, high, _ in found.limits:
            (value,) = values(Formula([node]), x)
            x = x[:, (value >= low) & (value <= high)]
        try:
            # Guards go one way for all points together, and may go the other for a single one.
            expected, alone = program(x.copy()), [program(p[:, None].copy())[0] for p in x.T[:20]]
        except (IndexError, ValueError, TypeError, OverflowError):
            return False
    (computed,) = values(found, x)
    for real in (expected, np.array(alone)):
        mine, has_value = computed[: len(real)], np.isfinite(real)
        wrong = has_value & ~np.isclose(mine, real, 1e-9, 1e-9)
        assert not wrong.any(), f"{text}\nat {x[:, wrong.argmax()]}: {mine[wrong]}, {real[wrong]}"
    return x.size > 0


@pytest.mark.parametrize("first", [0, 150, pytest.param(300, marks=pytest.mark.long)])
def test_random_programs_are_traced_faithfully_or_not_at_all(first):
    assert (
        np.mean([check(seed) for seed in range(first, first + (150 if first < 300 else 3000))])
        > 0.6
    )
