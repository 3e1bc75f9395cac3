"""Other ways to write a bilinear and a linear form: as a residual, or with a multiplier."""

from typing import Any

import ufl
import ufl.classes as uc
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from ...data import terminals
from .._mesh import Balanced
from ._terms import MASS, terms_of


def checked(name: str, form: Any) -> ufl.Form:
    """Return a UFL form, which is empty for a zero."""
    if isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int | float) and form == 0):
        return ufl.Form([])
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} is a {type(form).__name__}. Give one UFL form, as it is before fem.form."
        )
    return form


def split_residual(F: Any, u: Any) -> tuple[ufl.Form, ufl.Form]:
    """Return a and L, for a residual that is linear in u."""
    if not isinstance(F, ufl.Form) or len(F.arguments()) != 1:
        raise TypeError("F is no form with a test function alone. Give F(u; v), before fem.form.")
    residual = expand_derivatives(F)
    if not isinstance(u, fem.Function) or u not in residual.coefficients():
        raise TypeError("u is no Function that F depends on. Give the unknown of F.")
    a = expand_derivatives(ufl.derivative(residual, u))
    switches = (terminals(condition) for condition in extract_type(residual, uc.Condition))
    if u in a.coefficients() or any(item is u for found in switches for item in found):
        raise ValueError(f"F is nonlinear in {u}. Only linear problems are covered.")

    def at_zero(e: uc.Expr, *operands: uc.Expr) -> uc.Expr:
        if e is u or (isinstance(e, uc.Grad | uc.Restricted) and isinstance(operands[0], uc.Zero)):
            return uc.Zero(e.ufl_shape, e.ufl_free_indices, e.ufl_index_dimensions)
        return MultiFunction.reuse_if_untouched(None, e, *operands)

    return a, -map_integrand_dags(at_zero, residual)


def _is_real(argument: ufl.Argument) -> bool:
    return getattr(argument.ufl_element(), "is_real", False)


def _blocks(form: Any) -> list[ufl.Form]:
    """Return the blocks that are not empty, of nested lists or of a form on a mixed space."""
    if isinstance(form, list | tuple):
        return [block for item in form for block in _blocks(item)]
    if form is None or (form := checked("A block", form)).empty():
        return []
    if len(form.arguments()) > len({argument.number() for argument in form.arguments()}):
        return _blocks(ufl.extract_blocks(form))
    whole = {v: ufl.Argument(v.ufl_function_space(), v.number()) for v in form.arguments()}
    return [ufl.replace(form, whole)]


def without_multiplier(a: Any, L: Any, is_revolved: bool) -> tuple[Any, Any, Balanced | None]:
    """Return the forms of u alone, and the argument `dirichlet` if a multiplier fixes its mean."""
    is_blocked = isinstance(a, list | tuple)
    if not (is_blocked or (isinstance(a, ufl.Form) and any(map(_is_real, a.arguments())))):
        return a, L, None
    blocks: dict[tuple, list] = {}
    for block in _blocks(a) + _blocks(L):
        blocks.setdefault(tuple(map(_is_real, block.arguments())), []).append(block)
    if not any(map(any, blocks)):
        return a, L, None
    sides = [
        [term for form in blocks.get(kinds, ()) for term in terms_of("a", form, 2, is_revolved, ())]
        for kinds in ((True, False), (False, True))
    ]
    is_plain = all(
        len(side) == 1
        and (side[0].measure, side[0].tag) == ("dx", None)
        and isinstance(side[0].factors.get(MASS), uc.ScalarValue)
        for side in sides
    )
    # Each load on d must be a multiple of Constants, so that it is zero if they are.
    loads = blocks.get((True,), [])
    means = [constant for block in loads for constant in block.constants()]
    zeros = {constant: uc.Zero(constant.ufl_shape) for constant in means}
    is_plain &= all(ufl.replace(block, zeros).empty() for block in loads)
    is_plain &= len(blocks.get((False, False), ())) == 1 and len(blocks.get((False,), ())) < 2
    is_plain &= len({d for forms in blocks.values() for f in forms for d in f.ufl_domains()}) == 1
    if not is_plain or (True, True) in blocks:
        raise ValueError(
            "a has a real unknown c, which Problem can state only as the multiplier that gives u "
            "the mean zero: by the terms c * v * dx and u * d * dx, on the mesh of u, "
            "with no load on d."
        )
    return blocks[False, False][0], blocks.get((False,), [0])[0], Balanced(means)
