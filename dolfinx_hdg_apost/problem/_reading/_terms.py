"""Splits UFL forms into terms, and each term into the factors of u, v and their derivatives."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import ufl
import ufl.classes as uc
from ufl.algorithms import expand_derivatives, expand_indices, extract_arguments, strip_variables
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ..._backend import expressions
from ...data import terminals

Pattern = tuple[tuple[int, tuple[int, ...]], ...]
"""The number of each argument in a product, with the axes of its derivative. v comes first."""

LOAD, MASS = ((0, ()),), ((0, ()), (1, ()))
MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_LONGEST = 240
_SPLIT = "Give a residual to from_residual, or split one with a TrialFunction by ufl.lhs and rhs"


class Term(NamedTuple):
    """One summand of a form."""

    text: str  # As it appears in messages.
    measure: str  # "dx", "ds" or "dS".
    tags: Any  # The subdomain data.
    tag: int | None  # None stands for everywhere.
    factors: dict[Pattern, uc.Expr]
    summand: uc.Expr


def _unrestricted(e: uc.Expr, *operands: uc.Expr) -> uc.Expr:
    if isinstance(e, uc.Restricted):
        return operands[0]
    return MultiFunction.reuse_if_untouched(None, e, *operands)


class _Refusal(Exception):
    """Says what is wrong with a term, to complete the sentence "It ..."."""


def added(*many: dict[Pattern, uc.Expr]) -> dict[Pattern, uc.Expr]:
    """Return the factors of a sum."""
    result: dict[Pattern, uc.Expr] = {}
    for pattern, factor in (item for factors in many for item in factors.items()):
        result[pattern] = result[pattern] + factor if pattern in result else factor
    return {
        pattern: factor for pattern, factor in result.items() if not isinstance(factor, uc.Zero)
    }


def _factors(e: uc.Expr, is_expanded: bool = False) -> dict[Pattern, uc.Expr]:
    """Return the factors of a scalar expression that is linear in each of its arguments."""
    if not extract_arguments(e):
        return added({(): e})
    inner, axes = e.ufl_operands if isinstance(e, uc.Indexed) else (e, ())
    while isinstance(inner, uc.Grad):
        (inner,) = inner.ufl_operands
    if isinstance(inner, uc.Argument):
        return {((inner.number(), tuple(map(int, axes))),): ufl.as_ufl(1)}
    if not isinstance(e, uc.Sum | uc.Product | uc.Division | uc.Conditional):
        if is_expanded:
            raise _Refusal("is not linear in the test and trial functions")
        return _factors(expand_indices(e), True)
    first, second = (_factors(operand, is_expanded) for operand in e.ufl_operands[-2:])
    if isinstance(e, uc.Sum):
        return added(first, second)
    if isinstance(e, uc.Product):
        pairs = ((one, two) for one in first for two in second)
        return added(*({tuple(sorted(one + two)): first[one] * second[two]} for one, two in pairs))
    divisor = e.ufl_operands[1 if isinstance(e, uc.Division) else 0]
    if extract_arguments(divisor):
        raise _Refusal("is not linear in the test and trial functions")
    if isinstance(e, uc.Division):
        return {pattern: factor / divisor for pattern, factor in first.items()}
    return {p: ufl.conditional(divisor, first.get(p, 0), second.get(p, 0)) for p in first | second}


def _over_radius(e: uc.Expr) -> uc.Expr | None:
    """Return a scalar over x[0], if it has that factor."""
    if isinstance(e, uc.Zero):
        return e
    if isinstance(e, uc.Indexed):
        is_radius = isinstance(e.ufl_operands[0], uc.SpatialCoordinate)
        return ufl.as_ufl(1) if is_radius and int(e.ufl_operands[1][0]) == 0 else None
    if not isinstance(e, uc.Sum | uc.Product | uc.Division | uc.Conditional | uc.Power):
        return None
    operands = e.ufl_operands[-2:]
    first, second = map(_over_radius, operands)
    if isinstance(e, uc.Product) and first is None and second is not None:
        return operands[0] * second
    if first is None or (second is None and isinstance(e, uc.Sum | uc.Conditional)):
        return None
    if isinstance(e, uc.Power):
        is_whole = isinstance(power := operands[1], uc.IntValue) and int(power) > 0
        return first * operands[0] ** (power - 1) if is_whole else None
    if isinstance(e, uc.Conditional):
        return ufl.conditional(e.ufl_operands[0], first, second)
    return first + second if isinstance(e, uc.Sum) else type(e)(first, operands[1])


def _check(rank: int, measure: str, pattern: Pattern, factor: uc.Expr) -> None:
    """Refuse a product that is no part of −div(a∇u) + r u = f and its boundary conditions."""
    orders = [len(axes) for _, axes in pattern]
    if [number for number, _ in pattern] != [0, 1][:rank]:
        raise _Refusal(
            f"is not {'bilinear in u and v' if rank == 2 else 'linear in v alone'}. {_SPLIT}"
        )
    if measure != "dx" and any(orders):
        raise _Refusal("has a derivative on facets, as a Nitsche term does")
    if orders in ([0, 1], [1, 0]):
        cause = "has a derivative of only one of u and v, as convection does"
        if any(isinstance(item, uc.Coefficient) for item in terminals(factor)):
            cause += ", or Newton's form for a coefficient that depends on u"
        raise _Refusal(cause)
    if max(orders) > 1:
        raise _Refusal("has a second derivative")
    shapes = uc.SpatialCoordinate | uc.FacetNormal
    geometry = (item for item in terminals(factor) if isinstance(item, uc.GeometricQuantity))
    if rank == 2 and measure != "dx" and not all(isinstance(item, shapes) for item in geometry):
        raise _Refusal("depends on the size of the cells, as a penalty term does")


def _without_jumps(summand: uc.Expr, arguments: list[uc.Argument]) -> uc.Expr:
    """Return h u v for the term h [u] [v] of a contact."""
    plain = ufl.replace(summand, {ufl.jump(argument): argument for argument in arguments})
    if any(map(extract_arguments, extract_type(plain, uc.Restricted))):
        raise _Refusal("couples u and v on interior facets, but not as h * jump(u) * jump(v)")
    if not arguments[0].ufl_element().discontinuous:
        raise _Refusal("couples the jumps of a continuous space. For a contact, take a DG space")
    return plain


def _read(summand: uc.Expr, rank: int, measure: str, is_revolved: bool) -> dict[Pattern, uc.Expr]:
    if measure not in MEASURES.values():
        raise _Refusal("is no integral over cells or facets")
    arguments = extract_arguments(summand)
    if any(argument.ufl_shape or argument.part() is not None for argument in arguments):
        raise _Refusal("belongs to a vector or mixed problem. Give a scalar one")
    if len(arguments) == 2 and measure == "dS":
        summand = _without_jumps(summand, arguments)
    plain = strip_variables(remove_complex_nodes(expand_derivatives(summand)))
    factors = _factors(map_expr_dag(_unrestricted, plain))
    for pattern, factor in factors.items():
        _check(rank, measure, pattern, factor)
        if is_revolved:
            if (rest := _over_radius(factor)) is None:
                raise _Refusal(
                    "lacks the factor x[0], which axisymmetric=True expects in each term"
                )
            factors[pattern] = rest / (2 * ufl.pi)
    return factors


def _summands(e: uc.Expr) -> Iterator[uc.Expr]:
    pending = [e]
    while pending:
        if isinstance(e := pending.pop(), uc.Sum):
            pending += e.ufl_operands
        else:
            yield e


def iterates_of(form: ufl.Form) -> set[uc.Expr]:
    """Return the Functions by which `ufl.derivative` was taken in a form."""
    derivatives = extract_type(form, uc.CoefficientDerivative)
    return {item for derivative in derivatives for item in terminals(derivative.ufl_operands[1])}


def _as_newton(summand: uc.Expr, rank: int, iterates: Collection[uc.Expr]) -> str:
    """Return why a term is refused if it depends on the iterate of Newton's method, or else ""."""
    found = [item for item in terminals(expand_derivatives(summand)) if item in iterates]
    if not found:
        return ""
    if rank == 2:
        return (
            f"is Newton's form for a residual that is nonlinear in {found[0]}. Only linear "
            "problems are covered"
        )
    return f"is the residual at {found[0]}, so the forms state a step of Newton's method. {_SPLIT}"


def tags_of(form: ufl.Form, integral: uc.Integral) -> Any:
    """Return an integral's subdomain data, or else the one set that others of its kind have."""
    if integral.subdomain_data() is not None:
        return integral.subdomain_data()
    data = (other.subdomain_data() for other in form.integrals_by_type(integral.integral_type()))
    found = {id(item): item for item in data if item is not None}
    return found.popitem()[1] if len(found) == 1 else None


def terms_of(
    name: str, form: ufl.Form, rank: int, is_revolved: bool, iterates: Collection[uc.Expr]
) -> list[Term]:
    """Return the terms of a bilinear or linear form, and refuse any that `Problem` cannot state.

    If it `is_revolved`, the factors are those of the volume 2π x[0]. `iterates` are those of the
    bilinear form.
    """
    terms = []
    for integral in form.integrals():
        kind, where = integral.integral_type(), integral.subdomain_id()
        measure, tags = MEASURES.get(kind, kind), tags_of(form, integral)
        for tag in where if isinstance(where, tuple) else [where]:
            tag = None if isinstance(tag, str) else int(tag)
            for summand in _summands(integral.integrand()):
                with expressions.deep_recursion():
                    text = " ".join(str(summand).split())
                    text = text if len(text) <= _LONGEST else text[:_LONGEST] + " …"
                    text = f"`{text} * {measure}{'' if tag is None else f'({tag})'}`"
                    try:
                        if (rank, measure, tag) == (2, "dS", None):
                            raise _Refusal("couples u and v on all facets, as a penalty term does")
                        factors = _read(summand, rank, measure, is_revolved)
                        if rank == 1 and {*factors} - {LOAD} and _as_newton(summand, 1, iterates):
                            raise _Refusal
                    except _Refusal as refusal:
                        cause = _as_newton(summand, rank, iterates) or refusal
                        raise ValueError(
                            f"{name} has the term {text}, which Problem cannot state: it {cause}."
                        ) from None
                terms.append(Term(text, measure, tags, tag, factors, summand))
    return terms
