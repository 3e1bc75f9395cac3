"""A thin slab around a curved interface, from a quadratic interpolant. See docs/proof.md."""

from dataclasses import replace

import numpy as np

from ..._backend import Array
from ..._simplex import reference
from .._graph import COMPARISONS, Formula, Node, Spline, absolute, maximum, minimum, values_at
from .._ranges import Switch
from ._integrand import Integrand
from ._pieces import Pieces


def _has_steps(formula: Formula) -> bool:
    """Return whether round-off or the sign of a zero may put a node on another branch."""
    kinks = absolute, maximum, minimum
    read = (u for node in formula.nodes for u in node.operands[node.operation in kinks :])
    is_stepped = any(u.operation in COMPARISONS or u.operation is np.floor for u in read)
    return is_stepped or any(isinstance(node.operation, Spline) for node in formula.nodes)


@np.errstate(invalid="ignore", over="ignore")
def _slab(integrand: Integrand, pieces: Pieces, subject: Node, level: Array) -> tuple[Array, Array]:
    """Return the `levels` and the `thickness` of a `Switch`, of which the latter may be NaN."""
    if subject.operation is np.sqrt:
        subject, level = subject.operands[0], level * np.abs(level)
    formula, dim = Formula([subject]), pieces.of.dim
    alone = replace(integrand, width=1, formulas=[formula] * len(integrand.formulas))
    (u,) = alone.ranges(pieces, reading="closed", depth=0).outputs
    ends, corners = reference.entities(dim, 1), np.eye(dim + 1)
    nodes = pieces.points(np.vstack([corners, corners[ends].mean(axis=1)]))
    values = values_at(formula, nodes)[..., 0].T - level
    bulges = (values[dim + 1 :] - values[ends].mean(axis=1)) * (2 * dim / (dim + 1))
    low, high = bulges.min(axis=0).clip(max=0), bulges.max(axis=0).clip(0)
    # 1 plus Lebesgue's constant is 3 at most. The fourth part covers the round-off in these lines.
    misfit = np.where(u.undefined + u.jumps > 0, np.nan, u.cauchy(2) + u.slack + u.blur)
    return (values[: dim + 1] + (low + high) / 2).T, (high - low) / 2 + 4 * misfit


def narrow(switch: Switch, integrand: Integrand, pieces: Pieces) -> None:
    """Replace the tangents of curved comparisons by chords, where those leave less undecided."""
    is_curved = (switch.thickness > 0) & np.isfinite(switch.thickness) & switch.sides.any(axis=1)
    rows, count = np.flatnonzero(is_curved), len(integrand.formulas)
    codes = switch.subject[rows] * count + integrand.choice[pieces.owner[rows]]
    for code in np.unique(codes):
        mine, formula = rows[codes == code], integrand.formulas[code % count]
        assert formula is not None
        if _has_steps(Formula([subject := formula.nodes[code // count]])):
            continue
        levels, thickness = _slab(integrand, pieces[mine], subject, switch.threshold[mine])
        before = switch.thickness[mine] * np.ptp(levels, axis=1)
        better = thickness * np.ptp(switch.levels[mine], axis=1) < before
        switch.levels[mine[better]] = levels[better]
        switch.thickness[mine[better]] = thickness[better]
