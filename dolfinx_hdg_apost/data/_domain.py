"""Finds where a datum has no value, as beyond the end of a table or under a root.

Ranges hold the values that there are, and all points of a rule may miss a thin gap.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from .._simplex import Simplices
from ._datum import Datum
from ._graph import Formula, Node, Spline, absolute, values_at
from ._quadrature import Integrand, Pieces
from ._snapshot import scattered

# Pieces that may hold a gap are split so often, while they are no more.
_SPLITS, _DOUBTFUL = 16, 4096
# This share of a simplex, beside its faces, is left out. A mesh may overshoot a table by so much.
_MARGIN = 1e-5
_ON_POSITIVES = {np.sqrt, np.log, np.log1p, special.jv, special.yv, special.iv, special.kv}
_PARTIAL = {*_ON_POSITIVES, np.power, np.arcsin, np.arccos, np.arccosh, np.arctanh}


def may_have_gaps(formula: Formula) -> bool:
    """Return whether a formula has a table that ends, or a function that may leave its domain."""
    never_negative = set[Node]()
    for node in formula.nodes:
        operation, known = node.operation, [item in never_negative for item in node.operands]
        if isinstance(operation, Spline) and operation.has_gaps:
            return True
        is_safe = known[0] if operation is np.power else operation in _ON_POSITIVES and known[-1]
        if operation in _PARTIAL and not is_safe:
            return True
        if (
            (node.is_number and node.terminal >= 0)
            or operation in (np.square, absolute, np.exp, np.sqrt, np.power)
            or (operation in (np.add, np.multiply, np.divide) and all(known))
        ):
            never_negative.add(node)
    return False


def require_values(part: Datum, on: Simplices) -> None:
    """Raise a ValueError if a point is found at which a part's formula has no value."""
    if (formula := part.formula) is None or not len(on):
        return
    vertices, pieces = np.eye(on.dim + 1), Pieces.whole(on)
    integrand = Integrand(
        on, len(formula.outputs), [formula], 0 * pieces.owner, lambda *_: np.empty(0)
    )
    inward = vertices + _MARGIN * (scattered(on.dim, 1) - vertices)
    pieces = replace(pieces, corners=pieces.corners @ inward)
    for _ in range(_SPLITS):
        outputs = integrand.ranges(pieces, depth=0).outputs
        pieces = pieces[np.any([u.undefined > 0 for u in outputs], axis=0)]
        if not len(pieces):
            return
        # Round-off alone gives NaN near a double root, but not at two points so far apart.
        points, beside = (
            replace(pieces, corners=corners).points(vertices)
            for corners in (pieces.corners, pieces.corners @ inward)
        )
        is_nan = np.isnan([values_at(formula, points), values_at(formula, beside)]).all(axis=0)
        if is_nan.any():
            has_table = any(isinstance(node.operation, Spline) for node in formula.nodes)
            raise ValueError(
                f"{part.name} is not finite at {points.locate(is_nan.any(axis=2))}. Give data that "
                "are finite wherever they apply."
                + " A table must cover the domain with no NaN, or have a fill value."
                * has_table
            )
        if len(pieces) > _DOUBTFUL:
            return
        pieces = pieces.split()
