"""The steady problems into which a transient one falls. docs/transient.md derives them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data import Field, Node, Weights, apply, combined, ones, with_weights
from ._fields import LOADS, WEIGHTS
from ._statement import Statement

_ON_FACETS, _IN_CELLS = WEIGHTS


def _mapped(statement: Statement, name: str, rule: Callable[..., Node], *others: Field) -> Field:
    return combined([statement.given_fields[name], *others], rule, statement.cells)


def loaded(statement: Statement, weights: Weights) -> Statement:
    """Return the problem whose signals have some values. Collective."""
    fields = (statement.given_fields[name] for name in LOADS)
    changed = (replace(f, parts=[with_weights(part, weights) for part in f.parts]) for f in fields)
    return statement.with_fields(dict(zip(LOADS, changed, strict=True)), bool(weights.get(None)))


def shifted(statement: Statement, shift: float) -> Statement:
    """Return the problem whose mass in the cells has gained a multiple of the capacity."""
    capacity = statement.given_fields["capacity"]
    mass = _mapped(statement, _IN_CELLS, lambda r, m: r + shift * m, capacity)
    return statement.with_fields({_IN_CELLS: mass})


def lowered(statement: Statement, level: float) -> Statement:
    """Return the problem for u less a constant. Collective."""
    if not level:
        return statement
    given = statement.given_fields

    def less(load: Node, weight: Node) -> Node:
        return load - level * weight

    film = given[_ON_FACETS]
    film = replace(film, choice=np.where(given["natural"].choice >= 0, film.choice, -1))
    fields = {
        "source": _mapped(statement, "source", less, given[_IN_CELLS]),
        "natural": _mapped(statement, "natural", less, film),
        "dirichlet": _mapped(statement, "dirichlet", lambda g: g - level),
        "initial": _mapped(statement, "initial", less, ones("initial", statement.cells)),
    }
    if given[_IN_CELLS].parts:
        fields["source"] = replace(fields["source"], name=f"source − {_IN_CELLS} × initial")
    return statement.with_fields(fields)


def heated(statement: Statement, shift: float) -> Statement:
    """Return the problem whose source has gained a multiple of the initial heat. Collective."""
    more = (statement.given_fields[name] for name in ("capacity", "initial"))
    source = _mapped(statement, "source", lambda f, m, u: f + shift * m * u, *more)
    return statement.with_fields({"source": source})


def one_sided(statement: Statement, sign: int) -> Statement:
    """Return the problem with the loads of one sign, made positive. Collective."""
    fields = {
        name: _mapped(statement, name, lambda load: apply(np.maximum, sign * load, 0))
        for name in LOADS
    }
    return statement.with_fields(fields, has_constants=False)
