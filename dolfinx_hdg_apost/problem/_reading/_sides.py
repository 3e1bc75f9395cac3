"""Whether terms on interior facets take the mean of their data's two sides, as `Problem` does."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import ufl.classes as uc
from ufl.algorithms import expand_derivatives
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

_ADDING = uc.Sum, uc.ListTensor, uc.Indexed, uc.IndexSum, uc.ComponentTensor, uc.Conj, uc.Variable
_SCALING = uc.Product, uc.Dot, uc.Inner, uc.Division, uc.Conditional


def _may_jump(e: uc.Expr) -> bool:
    for item in unique_pre_traversal(expand_derivatives(e)):
        if isinstance(item, uc.Coefficient) and item.ufl_element().sobolev_space.name != "H1":
            return True
        if isinstance(item, uc.GeometricQuantity) and not isinstance(item, uc.SpatialCoordinate):
            return True
        if isinstance(item, uc.Grad):
            return True
    return False


def _turned(swap: bool, e: uc.Expr, *operands: uc.Expr) -> uc.Expr:
    """Keep only the restrictions that matter, and `swap` their sides or not."""
    if not isinstance(e, uc.Restricted):
        return MultiFunction.reuse_if_untouched(None, e, *operands)
    return operands[0]("+-"[(e.side() == "-") != swap]) if _may_jump(operands[0]) else operands[0]


def _sides(e: uc.Expr, *operands: str) -> str:
    """Return the sides that an expression has, with a ! if it mixes them other than by a sum."""
    if isinstance(e, uc.Restricted):
        return e.side()
    found = "".join(sorted(set("".join(operands))))
    factors = operands[isinstance(e, uc.Conditional) :][: 1 if isinstance(e, uc.Division) else 2]
    is_scaled = isinstance(e, _SCALING) and (
        sum(map(bool, operands)) == sum(map(bool, factors)) == 1
    )
    return found + "!" * (len(found) == 2 and not (isinstance(e, _ADDING) or is_scaled))


def takes_means(summands: Sequence[uc.Expr]) -> bool:
    """Return whether a sum is that of one expression on each side."""
    same, swapped = (
        Counter(map_expr_dag(partial(_turned, swap), e) for e in summands) for swap in (False, True)
    )
    return same == swapped and not any("!" in map_expr_dag(_sides, e, compress=False) for e in same)
