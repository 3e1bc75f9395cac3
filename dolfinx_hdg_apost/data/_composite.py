"""Data that are made of others: chosen by conditions, or combined by a formula."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from .._backend import Array
from .._simplex import Cells, Points
from ._datum import Datum, Sample, scalar_datum, with_samples
from ._graph import Formula, Node, apply, number, terminal
from ._signals import Signal, Varying
from ._terminals import Inputs

Case = tuple[Datum | None, Datum | None]
"""A condition, or None for one that always holds, and a datum, or None for zero."""
Weights = Mapping[Signal | None, float]
"""A value for some signals, and under None a factor for the data that have none."""


def _nodes(part: Datum | None, shape: tuple[int, ...] = ()) -> Sequence[Node]:
    """Return the components of a frozen part. A scalar stands for a multiple of the identity."""
    if part is None:
        return [number(0)] * int(np.prod(shape))
    calls = (terminal(Sample(i, part), np.inf) for i in range(part.width))
    nodes = list(calls) if part.unread is None else part.unread.outputs
    if part.shape == shape:
        return nodes
    return [nodes[0] if one else number(0) for one in np.eye(shape[0]).flat]


class Composite(Datum, ABC):
    """A datum with `members`, of which any may be None. It has a graph once they are frozen."""

    def __init__(self, name: str, members: Sequence[Datum | None]) -> None:
        self.name, self.members, self.value, self.shape = name, members, members, ()
        self.terminals = [item for part in members if part for item in part.terminals]
        self.obstacle, self.degree, self.rounding = "", np.inf, 0.0
        self.formula = self.unread = None

    @abstractmethod
    def _outputs(self) -> Sequence[Node]:
        """Return the components, from frozen members."""

    def frozen(self, freeze: Callable[[Datum], Datum], inputs: Inputs) -> Datum:
        """Return the datum as it is now, from a way to freeze those that have no members."""
        other = copy.copy(self)
        other.members = [part and frozen_by(part, freeze, inputs) for part in self.members]
        return other.joined(inputs)

    def joined(self, inputs: Inputs) -> Self:
        """Give a datum with frozen members its graph, and return it."""
        members, self.unread = [part for part in self.members if part], Formula(self._outputs())
        self.obstacle = next((part.obstacle for part in members if part.obstacle), "")
        self._read = self.unread.substituted(inputs.read)
        self.formula = self._read if all(part.formula for part in members) else None
        return self

    def call(self, points: Points) -> Array:
        return with_samples(self._read, points, np.empty(0)).reshape(*points.shape, *self.shape)


class Piecewise(Composite):
    """The datum of the first of some cases whose condition holds, or else zero."""

    def __init__(self, cases: Sequence[Case]) -> None:
        data = [part for _, part in cases if part]
        name = " or ".join(dict.fromkeys(part.name for part in data))
        super().__init__(name, [part for case in cases for part in case])
        shapes = {part.shape for part in data} - {()}
        if len(shapes) > 1:
            raise ValueError(f"{self.name} share a cell. Give matrices of one size.")
        self.shape = max(shapes, default=())

    def _outputs(self) -> Sequence[Node]:
        nodes = _nodes(None, self.shape)
        for condition, part in zip(self.members[-2::-2], self.members[::-2], strict=True):
            holds = _nodes(condition)[0] if condition else number(1)
            pairs = zip(_nodes(part, self.shape), nodes, strict=True)
            nodes = [apply(np.where, holds, *pair) for pair in pairs]
        return nodes


class Combined(Composite):
    """A function of some scalar data, which is a polynomial wherever its graph is one."""

    def __init__(self, name: str, members: Sequence[Datum | None], rule: Callable) -> None:
        """The `rule` takes a node for each member. None stands for zero."""
        super().__init__(name, members)
        self._rule = rule
        if all(part.formula for part in members if part):
            self.formula = self.unread = Formula(self._outputs())

    def _outputs(self) -> Sequence[Node]:
        return [self._rule(*(_nodes(part)[0] for part in self.members))]

    def frozen(self, freeze: Callable[[Datum], Datum], inputs: Inputs) -> Datum:
        found = super().frozen(freeze, inputs)
        if found.formula is None:
            return found
        return freeze(Datum.of_graph(self.name, _nodes(found)[0], self.terminals))


class Timed(Combined):
    """A load that varies in time. As it is, each of its `signals` has the value 1."""

    def __init__(self, name: str, value: Varying, cells: Cells, **options: Any) -> None:
        self._terms = [
            (signal, scale, [scalar_datum(name, item, cells, **options) for item in factors])
            for signal, scale, factors in value.terms
        ]
        self.signals = [signal for signal, *_ in self._terms if signal]
        vars(self).update(vars(self.weighted(name, dict.fromkeys([None, *self.signals], 1.0))))

    def weighted(self, name: str, weights: Weights) -> Combined:
        """Return the load for some values of its signals."""
        terms = [(weights.get(signal, 0) * scale, own) for signal, scale, own in self._terms]
        terms = [term for term in terms if term[0]]

        def rule(*nodes: Node) -> Node:
            left = iter(nodes)
            products = (math.prod((next(left) for _ in own), start=number(x)) for x, own in terms)
            return sum(products, number(0))

        return Combined(name, [part for _, own in terms for part in own], rule)


def frozen_by(part: Datum, freeze: Callable[[Datum], Datum], inputs: Inputs) -> Datum:
    """Return a frozen part, from a way to freeze those that are not made of others."""
    return part.frozen(freeze, inputs) if isinstance(part, Composite) else freeze(part)


def signals_in(part: Datum | None) -> list[Signal]:
    """Return the signals of a load."""
    if isinstance(part, Timed):
        return part.signals
    members = part.members if isinstance(part, Piecewise) else ()
    return [signal for member in members for signal in signals_in(member)]


def with_weights(part: Datum, weights: Weights) -> Datum:
    """Return a load for some values of the signals."""
    if isinstance(part, Timed):
        return part.weighted(part.name, weights)
    if isinstance(part, Piecewise):
        data = (item and with_weights(item, weights) for item in part.members[1::2])
        return Piecewise(list(zip(part.members[::2], data, strict=True)))
    return part if weights.get(None) else Datum(part.name, 0)
