"""UFL's algorithms, for expressions that are deep or that hold meshes."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import ufl
from ufl.algorithms.analysis import has_exact_type
from ufl.algorithms.replace import Replacer
from ufl.corealg.map_dag import map_expr_dag


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Make room for UFL's recursive algorithms on an expression that is 900 levels deep."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + 5000)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def substitute(expression: Any, changes: Mapping[Any, Any]) -> Any:
    """Return the expression with some terminals replaced.

    `ufl.replace` leaves its mapping in a reference cycle. The meshes in it would keep their memory
    and their MPI communicators until the garbage collector next runs.
    """
    mapping = dict(changes)
    if has_exact_type(expression, ufl.classes.CoefficientDerivative):
        with deep_recursion():
            expression = ufl.algorithms.expand_derivatives(expression)
    result = map_expr_dag(Replacer(mapping), expression)
    mapping.clear()
    return result
