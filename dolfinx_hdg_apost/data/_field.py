"""Every kind of datum behind one interface: values at points, and graphs for their ranges."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import EPS, Cells, Points, Simplices, dense
from ._cancellation import CANCELLING, sizes
from ._composite import Combined, Piecewise, frozen_by
from ._datum import Datum, PulledBack, Transformed
from ._domain import may_have_gaps, require_values
from ._graph import Node, number
from ._map import Map, Scaling
from ._quadrature import Pieces
from ._snapshot import fingerprint, frozen
from ._stretches import stretches_of
from ._terminals import Inputs


@dataclass(frozen=True)
class Field:
    """Data on the whole mesh or its boundary, made of parts."""

    name: str  # The argument it came from.
    parts: Sequence[Datum]  # The data.
    # The part on each cell, (n,), or on each of its facets, (n, dim + 1). Where it is −1 the field
    # is zero.
    choice: Array
    scaling: Scaling = "value"  # How the field is pulled back to the straight cells.
    # Once it is `frozen`: the parts as they were given, the values of their Constants and
    # Functions, and those of the callables that have no graph. `parts` then has one for each of
    # the `plain` ones and each kind of cell, with the straight cells' first.
    given: Sequence[Datum] = ()
    plain: Sequence[Datum] = ()
    inputs: Inputs | None = None
    fingerprints: Sequence[tuple[str, Callable[[], bool]]] = ()
    # For each part, the highest polynomial degree on its kind of cells, on any rank.
    highest: Sequence[float] = ()
    check: Callable[["Field"], None] | None = None  # May refuse the field whenever it is frozen.
    current: Callable[[], "Field"] | None = None  # Returns the field to freeze in its place.
    # Returns pieces of some simplices that are graded towards a peak, if one is known. Collective.
    graded: Callable[[Simplices], Pieces] | None = None

    @property
    def degree(self) -> float:
        """The highest polynomial degree inside a cell, on any rank."""
        return max(self.highest, default=0.0)

    @property
    def origin(self) -> Array:
        """`choice` among the parts as they were given."""
        count = len(self.given)
        if not 0 < count < len(self.parts):
            return self.choice
        return np.where(self.choice < 0, -1, self.choice % count)

    @property
    def straight(self) -> "Field":
        """The frozen field for use on the straight cells alone."""
        return replace(
            self, parts=self.parts[: len(self.given)], highest=self.highest[: len(self.given)]
        )

    @property
    def has_matrices(self) -> bool:
        """Whether any part is a matrix."""
        return any(part.shape for part in self.parts)

    def degrees(self, on: Simplices) -> Array:
        """Return 0 on the simplices where the field is known to be constant, else `highest`."""
        pairs = zip(self.parts, self.highest, strict=True)
        degrees = [highest if part.degree else 0 for part, highest in pairs]
        return np.array([*degrees, 0.0])[self.choice[on.index]]

    def _sizes(self, on: Simplices) -> Array:
        """Return the sizes of the values and of the terms, where the field is a polynomial."""
        result, choice = np.zeros((2, len(on))), self.choice[on.index]
        for index, (part, highest) in enumerate(zip(self.parts, self.highest, strict=True)):
            if part.formula is not None and part.degree and np.isfinite(highest):
                rows = dense.select(choice == index)
                result[0, rows], result[1, rows] = sizes(part.formula, on[rows])
        return result

    def cancels(self, on: Simplices) -> Array:
        """Flag the simplices on which the field is a polynomial whose round-off needs ranges."""
        value, terms = self._sizes(on)
        return terms > CANCELLING * value

    def evaluation_error(self, on: Simplices) -> Array:
        """Return a bound on the round-off in a polynomial's values, where no range holds them."""
        value, terms = self._sizes(on)
        return np.where(terms > CANCELLING * value, 0, 2 * EPS * terms)

    def outputs(self, index: int) -> tuple[Node, ...] | None:
        """Return the nodes for a value of `choice`, or None if that part has no graph."""
        if index < 0:
            return (number(0),)
        return None if (formula := self.parts[index].formula) is None else formula.outputs

    def _read(self, cells: Cells) -> Inputs:
        return Inputs(cells, [item for part in self.given or self.parts for item in part.terminals])

    def frozen(self, cells: Cells, *, traced: bool = True) -> "Field":
        """Return the field as it is now, whatever becomes of its data. Collective.

        If it is not to be `traced`, callables stay as they are.
        """
        if self.current:
            return self.current().frozen(cells, traced=traced)
        given, inputs, fingerprints = self.given or self.parts, self._read(cells), []

        def freeze(index: int, part: Datum) -> Datum:
            if part.formula is not None and (part.formula.degree == 0 or not traced):
                return part.with_formula(part.formula.substituted(inputs.read))
            if not traced:
                return part
            on = Simplices.flagged(cells, self.origin == index)
            result = frozen(part, on, inputs, is_measured=self.scaling == "value")
            if result.formula is None:
                fingerprints.append((part.name, fingerprint(part, on)))
            return result

        parts = [frozen_by(part, partial(freeze, i), inputs) for i, part in enumerate(given)]
        plain = Field(self.name, parts, self.origin, "value", given, parts, inputs, fingerprints)
        if self.check:
            self.check(plain := replace(plain, check=self.check))
        result = plain.pulled_back(cells, self.scaling)
        if traced:
            with collective(cells.comm):
                for index, part in enumerate(result.parts):
                    if (formula := parts[index % len(parts)].formula) and may_have_gaps(formula):
                        require_values(part, Simplices.flagged(cells, result.choice == index))
        return result

    def pulled_back(self, cells: Cells, scaling: Scaling) -> "Field":
        """Return the frozen field as the straight cells see it. Collective."""
        assert self.inputs is not None
        comm, choice, kinds, parts = cells.comm, self.origin, [0], list[Datum]()
        degrees, count = list[float](), len(self.plain)
        if cells.curving is not None:
            each = cells.kinds if choice.ndim == 1 else cells.per_facet(cells.kinds)
            if scaling == "surface" and (choice >= 0).any():
                each = stretches_of(cells).facet_kinds
            kinds = sorted({0}.union(*comm.allgather(np.unique(each[choice >= 0]).tolist())))
            choice = choice + count * np.searchsorted(kinds, each) * (choice >= 0)
        for kind in kinds:
            mine, mapping = self.plain, Map(cells, kind)
            if kind or (cells.is_section and scaling != "value"):
                mine = [PulledBack(part, mapping, scaling, self.inputs) for part in self.plain]
            used = [
                part.degree for i, part in enumerate(mine, len(parts)) if not kind or i in choice
            ]
            degrees += [parallel.largest(comm, np.array(used))] * count
            parts += mine
        return replace(self, parts=parts, choice=choice, scaling=scaling, highest=degrees)

    def changed(self, change: Callable[[Node], Node], where: Array | bool = True) -> "Field":
        """Return a frozen scalar field with a function applied to it, where it has a part."""
        parts = [Transformed(part, change) for part in self.parts]
        highest = [max(part.degree, old) for part, old in zip(parts, self.highest, strict=True)]
        choice = self.choice + len(parts) * (where & (self.choice >= 0))
        return replace(
            self, parts=[*self.parts, *parts], choice=choice, highest=[*self.highest, *highest]
        )

    def where(self, condition: "Field", cells: Cells) -> "Field":
        """Return a frozen field, but zero where another is. Collective."""
        assert self.inputs is not None
        parts = [
            Piecewise([(c, f)]).joined(self.inputs) for c in condition.plain for f in self.plain
        ]
        is_set = (self.origin >= 0) & (condition.origin >= 0)
        choice = np.where(is_set, condition.origin * len(self.plain) + self.origin, -1)
        plain = Field(self.name, parts, choice, "value", parts, parts, self.inputs)
        return plain.pulled_back(cells, self.scaling)

    def may_have_changed(self, cells: Cells) -> bool:
        """Return whether a frozen field would be another if it were frozen now. Collective."""
        is_callable = any(part.is_callable for part in self.parts)
        return is_callable or parallel.anywhere(cells.comm, self._read(cells) != self.inputs)

    def evaluate(
        self, points: Points, shape: tuple = (), convert: Any = None, *, singular: bool = False
    ) -> Array:
        """Return finite values, (n, q, *shape).

        Args:
            points: The points.
            shape: Shape of a value after `convert`.
            convert: Takes a part, its points and its values, and returns checked values.
            singular: Step aside from points that hit a singularity exactly.
        """
        assert self.inputs is not None
        choice = self.choice[points.on.index]
        result, counts = np.zeros((*points.shape, *shape)), np.bincount(choice + 1)[1:]
        for index in np.flatnonzero(counts).tolist():
            rows = dense.select(choice == index)
            part, some = self.parts[index], points if isinstance(rows, slice) else points[rows]
            values = part.evaluate(some)
            if singular and not np.isfinite(values).all():
                beside = replace(some, local=0.99 * some.local + 0.01 * _inside(some.local))
                values = np.where(np.isfinite(values), values, part.evaluate(beside))
            if not np.isfinite(values).all():
                bad = ~np.isfinite(values).reshape(*some.shape, -1).all(axis=2)
                raise ValueError(
                    f"{part.name} is not finite at {some.locate(bad)}. Give data that are "
                    "finite wherever they apply."
                )
            result[rows] = convert(part, some, values) if convert else values
        return result


def ones(name: str, cells: Cells) -> Field:
    """Return the field that is 1 in all cells, which is not yet frozen."""
    return Field(name, [Datum(name, 1)], np.zeros(cells.count, int))


def combined(fields: Sequence[Field], rule: Callable[..., Node], cells: Cells) -> Field:
    """Return a function of some scalar fields, which is zero where they all are. Collective.

    None of them is frozen. The result is named and scaled as the first.
    """
    table = np.column_stack([field.choice.ravel() for field in fields])
    is_set, choice = (table >= 0).any(axis=1), np.full(len(table), -1, np.int32)
    rows, choice[is_set] = parallel.shared_rows(cells.comm, table[is_set])
    parts = []
    for row in rows:
        members = [f.parts[i] if i >= 0 else None for f, i in zip(fields, row, strict=True)]
        name = " or ".join(dict.fromkeys(part.name for part in members if part))
        parts.append(Combined(name, members, rule))
    return replace(fields[0], parts=parts, choice=choice.reshape(fields[0].choice.shape))


def traced(part: Datum, on: Simplices) -> Datum:
    """Return a callable datum with its present graph, if the callable can be traced. Collective."""
    return frozen(part, on, Inputs(on.cells, ()), is_measured=False)


def _inside(local: Array) -> Array:
    """Return a point among `local` that lies on none of their lines of symmetry."""
    weights = np.sqrt(np.arange(1.0, local.shape[-2] + 1)) % 1 + 0.01
    return weights[None] @ local / weights.sum()
