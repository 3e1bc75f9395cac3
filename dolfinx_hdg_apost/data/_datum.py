"""One datum as the user gave it: its checks, its graph and its values."""

import copy
import math
import numbers
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
import ufl.classes as uc
from dolfinx import fem

from .._backend import Array, collective, meshes
from .._simplex import Cells, Points, Simplices, functions, reference
from ._graph import Formula, Node, from_ufl, stacked, terminal, values_at, values_of
from ._map import Map, Scaling
from ._signals import Varying
from ._terminals import FACET_QUANTITIES, GEOMETRY, Geometry, Inputs, Variable, error_of, terminals

DatumLike = Any
"""A number, an array, a Constant, a Function, a UFL expression or a callable."""

# Beyond this degree, exact rules cost more than adaptive ones.
_HIGHEST_EXACT_DEGREE = 14


def _is_real(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "fiub"


def _as_expression(name: str, value: DatumLike) -> uc.Expr:
    if isinstance(value, uc.Expr):
        return value
    if isinstance(value, Varying):
        raise TypeError(f"{name} varies in time. Only source and the g of a condition may.")
    if isinstance(value, numbers.Number | np.ndarray | list | tuple):
        array = np.array(value, dtype=object)
        if any(isinstance(entry, uc.Expr) for entry in array.flat):
            return ufl.as_tensor(value)
        if all(np.ndim(entry) == 0 and _is_real(entry) for entry in array.flat) and array.size:
            if not np.isfinite(floats := array.astype(float)).all():
                raise ValueError(f"{name} is {value!r}, which is not finite. Give finite data.")
            return ufl.as_tensor(floats.tolist()) if floats.ndim else ufl.as_ufl(float(floats))
    raise TypeError(
        f"{name} is {value!r}, but must be a real number, a Constant, a Function, "
        "a UFL expression or a callable."
    )


def _on_line(function: Callable) -> Callable:
    """Return a callable for a strip, which sees x[1] = 0 as on its line."""
    return lambda x: function(x[[0, 2, 2]])


def _check_terminal(name: str, item: uc.Terminal, cells: Cells, ancestors: Collection) -> None:
    if isinstance(item, fem.Function | fem.Constant) and np.dtype(item.dtype).kind == "c":
        raise TypeError(f"{name} is complex, but the problem is real. Give real data.")
    if isinstance(item, fem.Function):
        foreign = not meshes.is_same_mesh(item.function_space.mesh, cells.mesh)
        functions.check_unmapped(name, item, cells)
    elif isinstance(item, uc.GeometricQuantity):
        domain = ufl.domain.extract_unique_domain(item)
        foreign = domain != cells.mesh.ufl_domain() and domain.ufl_id() not in ancestors
    else:
        return
    if foreign:
        raise ValueError(
            f"{name} is defined on another mesh. Define it on the problem's mesh, or give a "
            "callable, which needs no mesh."
        )


def _read(name: str, on_facets: bool, e: uc.Terminal, component: tuple, axes: tuple) -> Node | None:
    if isinstance(e, fem.Function):
        functions.check_polynomial(name, e, component)
        item = Variable(e, component, axes, e.ufl_element().embedded_superdegree)
        if len(axes) > item.degree:
            return terminal(item)
        # Only ranges follow round-off, and only data without a degree get them.
        return terminal(item, np.inf if item.is_rounded else item.degree)
    if type(e) in FACET_QUANTITIES and not on_facets:
        raise ValueError(
            f"{name} uses {type(e).__name__}, which has no value inside a cell. "
            "Use it in boundary data or the stabilization only."
        )
    if isinstance(e, fem.Constant) and not axes:
        return terminal(Variable(e, component, axes))
    return terminal(Geometry(type(e), component)) if type(e) in GEOMETRY and not axes else None


class Datum:
    """One datum, checked. A datum has values once its `Field` is frozen.

    Attributes:
        name: The argument it came from, for messages.
        value: A UFL expression or a callable.
        shape: (), or the shape of a matrix.
        terminals: The terminals of the expression.
        formula: The graph, or None for a callable that is not traced.
        unread: The graph before its Constants and Functions are read.
        obstacle: Why the callable is not traced, to complete the sentence "It ...".
        degree: The polynomial degree inside a cell, or infinity if no fixed rule will do.
        rounding: The round-off in the values of a polynomial.
    """

    def __init__(
        self,
        name: str,
        value: DatumLike,
        cells: Any = None,
        on_facets: bool = False,
        ancestors: tuple = (),
    ) -> None:
        """Check a datum on some `Cells`, which a number does not need.

        Geometry of the meshes with the UFL ids `ancestors` is allowed.
        """
        self.name, self.obstacle, self.degree, self.rounding = name, "", np.inf, 0.0
        self.formula: Formula | None = None
        self.unread: Formula | None = None
        self.shape: tuple[int, ...] = ()
        if callable(value) and not isinstance(value, uc.Expr | ufl.Form):
            self.value, self.terminals = _on_line(value) if cells.depth else value, []
            return
        self.value = _as_expression(name, value)
        self.terminals = terminals(self.value)
        for item in self.terminals:
            _check_terminal(name, item, cells, ancestors)
        self.formula, self.shape = from_ufl(name, self.value, partial(_read, name, on_facets))
        self.unread = self.formula

    @classmethod
    def of_graph(cls, name: str, node: Node, terminals: Sequence = ()) -> "Datum":
        """Return the part for a graph, which may read some Constants and Functions."""
        part = cls(name, 0)
        part.formula = part.unread = Formula([node])
        part.terminals = list(terminals)
        return part

    @property
    def width(self) -> int:
        """The number of components."""
        return math.prod(self.shape)

    @property
    def is_zero(self) -> bool:
        """Whether a scalar datum is known to be the number 0."""
        return self.formula is not None and self.formula.outputs[0].equals(0)

    @property
    def is_callable(self) -> bool:
        """Whether the datum was given as a callable."""
        return not isinstance(self.value, uc.Expr)

    @property
    def reads_cells(self) -> bool:
        """Whether its values may depend on the cell, and not on x alone."""
        cellwise = fem.Function, *GEOMETRY
        return any(isinstance(item, cellwise) for item in self.terminals)

    def with_formula(self, found: Formula | str, is_exact: bool = True) -> "Datum":
        """Return a copy with a graph that reads no variables, or with the reason for none."""
        other = copy.copy(self)
        if isinstance(found, str):
            other.formula, other.obstacle, other.degree = None, found, np.inf
        else:
            is_exact &= found.degree <= _HIGHEST_EXACT_DEGREE
            other.formula, other.degree = found, found.degree if is_exact else np.inf
            other.unread = self.unread or found
        return other

    def discover_shape(self, cells: Cells, where: Array) -> None:
        """Find out whether a callable returns matrices, on one flagged cell. Collective."""
        if self.formula is not None:
            return
        shapes = []
        with collective(cells.comm), np.errstate(all="ignore"):
            if where.any():
                on = Simplices(cells, np.array([np.argmax(where)]))
                # Neither 2, 3, 4 nor 9 points, so that no axis can be mistaken for another.
                x = Points(on, reference.rule(cells.dim, 5)[0]).x.reshape(3, -1)
                shape = np.shape(self.value(x))
                side = {(4,): 2, (9,): 3, (2, 2): 2, (3, 3): 3}.get(shape[:-1])
                shapes.append((side, side) if side else ())
        self.shape = max(shape for mine in cells.comm.allgather(shapes) for shape in [(), *mine])

    def require(self, holds: Array, points: Points, values: Array, quality: str) -> None:
        """Refuse values that do not have a quality at all points."""
        if not holds.all():
            raise ValueError(
                f"{self.name} is {values[~holds][0].tolist()} at {points.locate(~holds)}. "
                f"Give one that is {quality}."
            )

    def evaluate(self, points: Points) -> Array:
        """Return the values, (n, q, *shape), finite or not."""
        if self.formula is None:
            return self.call(points)
        return values_at(self.formula, points).reshape(*points.shape, *self.shape)

    def drift(self, points: Points) -> Array | float:
        """Return how far a scalar's values move if its Functions rise by their round-off."""
        if self.formula is None:
            return 0.0

        def raised(item: Any) -> Array:
            error = error_of(item, points)
            return values_of(item, points) + (0 if error is None else error)

        return np.abs(self.formula.evaluate(raised)[0] - values_at(self.formula, points)[..., 0])

    def call(self, points: Points) -> Array:
        """Return the values that a callable gives now."""
        x, width = points.x.reshape(3, -1).copy(), self.width
        with np.errstate(all="ignore"):
            values = np.asarray(self.value(x))
        if not _is_real(values):
            raise TypeError(f"{self.name} returned {values.dtype} values. Return real numbers.")
        if values.ndim == 0 and width == 1:
            return np.full(points.shape, float(values))
        if values.size != width * x.shape[1] or values.shape[-1] != x.shape[1]:
            raise ValueError(
                f"{self.name} returned an array of shape {values.shape} for {x.shape[1]} points. "
                "Return one value for each column of x, as for Function.interpolate."
            )
        return values.reshape(width, -1).T.astype(np.float64).reshape(*points.shape, *self.shape)


class Sample(NamedTuple):
    """A component of a datum that has no graph."""

    component: int
    part: Datum | None = None  # The callable, unless its values are given with the formula.


def with_samples(formula: Formula, points: Points, samples: Array) -> Array:
    """Return the values of a formula, (n, q, outputs), given the samples that it reads."""

    def read(item: Any) -> Array:
        if isinstance(item, Sample):
            values = item.part.call(points) if item.part else samples
            return values.reshape(*points.shape, math.prod(values.shape[2:]))[..., item.component]
        return values_of(item, points)

    return stacked(formula.evaluate(read), points)


class PulledBack(Datum):
    """A frozen datum, pulled back to the straight cells of one kind.

    Attributes:
        mapping: The map of those cells.
        true: The graph of the datum at the true position.
    """

    def __init__(self, plain: Datum, mapping: Map, scaling: Scaling, inputs: Inputs) -> None:
        """Pull back a frozen part."""
        vars(self).update(vars(plain))
        self.mapping = mapping
        self._plain, graph = plain, plain.unread
        samples = (terminal(Sample(i), np.inf) for i in range(plain.width))
        self.true = Formula(samples) if graph is None else mapping.moved(graph, inputs)
        self._pulled = mapping.scaled(self.true.outputs, scaling)
        if plain.formula is not None:
            found = plain.with_formula(self._pulled, np.isfinite(plain.degree))
            self.formula, self.degree = found.formula, found.degree
        side = math.isqrt(len(self._pulled.outputs))
        self.shape = (side, side) if side > 1 else ()

    def _values(self, formula: Formula, points: Points) -> Array:
        samples = self._plain.call(points) if self._plain.unread is None else np.empty(0)
        return with_samples(formula, points, samples)

    def evaluate(self, points: Points) -> Array:
        return self._values(self._pulled, points).reshape(*points.shape, *self.shape)

    def require(self, holds: Array, points: Points, values: Array, quality: str) -> None:
        if not holds.all():
            given = self._values(self.true, points).reshape(*points.shape, *self._plain.shape)
            quality = quality if self._plain.shape else quality.removesuffix(" definite")
            super().require(holds, points, given, quality)


class Transformed(Datum):
    """A function of a frozen scalar part."""

    def __init__(self, part: Datum, change: Callable[[Node], Node]) -> None:
        vars(self).update(vars(part))
        self._part, self._changed = part, Formula([change(terminal(Sample(0), np.inf))])
        if part.formula is not None:
            found = part.with_formula(
                Formula(map(change, part.formula.outputs)), np.isfinite(part.degree)
            )
            self.formula, self.degree = found.formula, found.degree

    def evaluate(self, points: Points) -> Array:
        return with_samples(self._changed, points, self._part.evaluate(points))[..., 0]


def scalar_datum(name: str, value: DatumLike, cells: Cells, **options: Any) -> Datum:
    """Return the part for a datum that must be a scalar."""
    part = Datum(name, value, cells, **options)
    if part.shape:
        raise ValueError(f"{name} has the shape {part.shape}. Give a scalar.")
    return part
