"""An entry of a matrix of capacitances or thermal couplings."""

from dataclasses import dataclass
from typing import Any

from .._backend import Array
from ..equation import Loads, Operator
from ..estimators import Certificate
from ..problem import Key, Statement, label, where_touching
from ._goal import Functional, Goal


def _terminal(statement: Statement, key: Key) -> Array:
    """Flag the facets of a part that can be put at 1. Collective."""
    cells, fields, layout = statement.cells, statement.fields, statement.layout("facet", key)
    flags = layout.touched([len(layout.keys) - 1]) & ~cells.idle
    layout.refuse_cuts(layout.choice * flags, "conductances takes whole facets")
    if statement.outside:
        statement.outside.check_goal(key, flags)
    is_held = (fields["dirichlet"].choice >= 0) & (statement.conductors < 0)
    if place := cells.locate(flags & ~is_held & ~statement.cooled):
        raise ValueError(
            f"keys has {label(key)}, which is neither held nor cooled near {place}, so it cannot "
            "be put at 1. Give it a value or a film coefficient, or leave it out of keys."
        )
    if place := where_touching(statement.wired, is_held & flags, is_held & ~flags):
        raise ValueError(
            f"keys has {label(key)}, which touches other facets of dirichlet near {place}, so its "
            "conductance is infinite. Leave a gap between them."
        )
    return flags


@dataclass(frozen=True)
class Coupling(Goal):
    """The flux through one part if another is at 1, and there is no other load."""

    through: Key
    held: Key

    sees_constants = False

    def functional(
        self, statement: Statement, operator: Operator, loads: Loads, primal: Certificate | None
    ) -> Functional:
        return Functional(facets=_terminal(statement, self.through), sign=-1)

    @property
    def pair(self) -> tuple[Goal, Goal]:
        return Coupling(self.through, self.through), Coupling(self.held, self.held)

    def check(self, statement: Statement) -> None:
        if statement.is_transient:
            raise ValueError("conductances are steady. Give problem.replace(capacity=0).")
        if self.through == self.held:
            _terminal(statement, self.held)
            return
        one, two = (_terminal(statement, key) for key in (self.through, self.held))
        if place := statement.cells.locate(one & two):
            raise ValueError(
                f"keys has {label(self.through)} and {label(self.held)}, which overlap near "
                f"{place}. Name each part once."
            )

    def keys(self) -> dict[str, Any]:
        return {"tag": {self.through: None, self.held: None}}
