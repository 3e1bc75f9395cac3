"""A datum that conditions choose from several others, point by point."""

from collections.abc import Callable, Sequence

import numpy as np

from .._backend import Array
from .._simplex import Points
from ._datum import Datum, Sample, with_samples
from ._graph import Formula, Node, apply, number, terminal
from ._terminals import Inputs

Case = tuple[Datum | None, Datum | None]
"""A condition, or None for one that always holds, and a datum, or None for zero."""


def _nodes(part: Datum | None, shape: tuple[int, ...]) -> Sequence[Node]:
    """Return the components of a frozen part. A scalar stands for a multiple of the identity."""
    if part is None:
        return [number(0)] * int(np.prod(shape))
    calls = (terminal(Sample(i, part), np.inf) for i in range(part.width))
    nodes = list(calls) if part.unread is None else part.unread.outputs
    if part.shape == shape:
        return nodes
    return [nodes[0] if one else number(0) for one in np.eye(shape[0]).flat]


class Piecewise(Datum):
    """The datum of the first of some `cases` whose condition holds, or else zero."""

    def __init__(self, cases: Sequence[Case], inputs: Inputs | None = None) -> None:
        """With `inputs`, the parts in the cases are frozen, and so is the result."""
        self.cases, members = cases, [part for case in cases for part in case if part]
        data = [part for _, part in cases if part]
        self.name = " or ".join(dict.fromkeys(part.name for part in data))
        shapes = {part.shape for part in data} - {()}
        if len(shapes) > 1:
            raise ValueError(f"{self.name} share a cell. Give matrices of one size.")
        self.value, self.shape = cases, max(shapes, default=())
        self.terminals = [item for part in members for item in part.terminals]
        self.obstacle = next((part.obstacle for part in members if part.obstacle), "")
        self.degree, self.rounding, self.formula, self.unread = np.inf, 0.0, None, None
        if inputs is None:
            return
        nodes = _nodes(None, self.shape)
        for condition, part in reversed(cases):
            holds = _nodes(condition, ())[0] if condition else number(1)
            pairs = zip(_nodes(part, self.shape), nodes, strict=True)
            nodes = [apply(np.where, holds, *pair) for pair in pairs]
        self.unread = Formula(nodes)
        self._read = self.unread.substituted(inputs.read)
        self.formula = self._read if all(part.formula for part in members) else None

    def call(self, points: Points) -> Array:
        return with_samples(self._read, points, np.empty(0)).reshape(*points.shape, *self.shape)


def with_members(part: Datum, freeze: Callable[[Datum], Datum], inputs: Inputs) -> Datum:
    """Return a frozen part, from a way to freeze those that are not made of others."""
    if not isinstance(part, Piecewise):
        return freeze(part)
    cases: list = [[item and with_members(item, freeze, inputs) for item in c] for c in part.cases]
    return Piecewise(cases, inputs)
