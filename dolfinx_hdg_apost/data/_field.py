"""Every kind of datum behind one interface: values at points."""

import numbers
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
import ufl.classes as uc
from dolfinx import fem

from .._backend import Array, collective, parallel
from .._simplex import Cells, Points, Simplices, dense, reference
from ._formula import Formula, terminals
from ._terminals import Inputs

Datum = Any
"""A number, an array, a Constant, a Function, a UFL expression or a callable."""

# Beyond this degree, exact rules cost more than adaptive ones.
_HIGHEST_EXACT_DEGREE = 14


def _is_real(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "fiub"


def _as_expression(name: str, value: Datum) -> uc.Expr:
    if isinstance(value, uc.Expr):
        return value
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


def _check_terminal(name: str, terminal: uc.Terminal, cells: Cells, ancestors: Collection) -> None:
    if isinstance(terminal, fem.Function | fem.Constant) and np.dtype(terminal.dtype).kind == "c":
        raise TypeError(f"{name} is complex, but the problem is real. Give real data.")
    if isinstance(terminal, fem.Function):
        foreign = terminal.function_space.mesh.ufl_domain() != cells.mesh.ufl_domain()
    elif isinstance(terminal, uc.GeometricQuantity):
        domain = ufl.domain.extract_unique_domain(terminal)
        foreign = domain != cells.mesh.ufl_domain() and domain.ufl_id() not in ancestors
    else:
        return
    if foreign:
        raise ValueError(
            f"{name} is defined on another mesh. Define it on the problem's mesh, or give a "
            "callable, which needs no mesh."
        )


class Piece:
    """One datum, checked and ready to be evaluated.

    Attributes:
        name: The argument it came from, for messages.
        value: A UFL expression or a callable.
        degree: Its polynomial degree inside a cell, or infinity.
        shape: () or that of a matrix.
        terminals: The terminals of the expression.
    """

    def __init__(
        self, name: str, value: Datum, cells: Cells, on_facets: bool = False, ancestors: tuple = ()
    ) -> None:
        """Check a datum. Geometry of the meshes with the UFL ids `ancestors` is allowed."""
        self.name = name
        self._formula: Formula | None = None
        self.shape: tuple[int, ...] = ()
        if callable(value) and not isinstance(value, uc.Expr | ufl.Form):
            self.value, self.degree, self.terminals = value, np.inf, []
            return
        self.value = _as_expression(name, value)
        self.terminals = terminals(self.value)
        for terminal in self.terminals:
            _check_terminal(name, terminal, cells, ancestors)
        self._formula = Formula(name, self.value, on_facets=on_facets)
        self.shape, self.degree = self._formula.shape, self._formula.degree
        if self.degree > _HIGHEST_EXACT_DEGREE:
            self.degree = np.inf

    def discover_shape(self, cells: Cells, where: Array) -> None:
        """Find out whether a callable returns matrices, on one flagged cell. Collective."""
        if self._formula is not None:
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

    def evaluate(self, points: Points, inputs: Inputs) -> Array:
        """Return the values, (n, q, *shape), finite or not."""
        with np.errstate(all="ignore"):
            if self._formula is not None:
                return self._formula.evaluate(points, inputs)
            x = points.x.reshape(3, -1).copy()
            values = np.asarray(self.value(x))
        if not _is_real(values):
            raise TypeError(f"{self.name} returned {values.dtype} values. Return real numbers.")
        width = int(np.prod(self.shape))
        if values.ndim == 0 and width == 1:
            return np.full(points.shape, float(values))
        if values.size != width * x.shape[1] or values.shape[-1] != x.shape[1]:
            raise ValueError(
                f"{self.name} returned an array of shape {values.shape} for {x.shape[1]} points. "
                "Return one value for each column of x, as for Function.interpolate."
            )
        return values.reshape(width, -1).T.astype(np.float64).reshape(*points.shape, *self.shape)


@dataclass(frozen=True)
class Field:
    """Data on the whole mesh or its boundary, made of pieces."""

    name: str  # The argument it came from.
    pieces: Sequence[Piece]  # The data.
    # The piece on each cell, (n,), or on each of its facets, (n, dim + 1). Where it is −1 the field
    # is zero.
    choice: Array
    inputs: Inputs | None = None  # The values of the Constants and Functions, once `frozen`.

    @property
    def degree(self) -> float:
        """The highest polynomial degree inside a cell, or infinity."""
        return max((piece.degree for piece in self.pieces), default=0)

    @property
    def has_matrices(self) -> bool:
        """Whether any piece is a matrix."""
        return any(piece.shape for piece in self.pieces)

    def degrees(self, on: Simplices) -> Array:
        """Return 0 on the simplices where the field is known to be constant, else `degree`."""
        degrees = [self.degree if piece.degree else 0 for piece in self.pieces]
        return np.array([*degrees, 0.0])[self.choice[on.index]]

    def frozen(self, cells: Cells) -> "Field":
        """Return the field with the present values of its Constants and Functions. Collective."""
        found = [terminal for piece in self.pieces for terminal in piece.terminals]
        return replace(self, inputs=Inputs(cells, found))

    def may_have_changed(self, cells: Cells) -> bool:
        """Return whether a frozen field may have other values by now. Collective."""
        opaque = any(not isinstance(piece.value, uc.Expr) for piece in self.pieces)
        return opaque or parallel.anywhere(cells.comm, self.frozen(cells).inputs != self.inputs)

    def evaluate(
        self, points: Points, shape: tuple = (), convert: Any = None, *, singular: bool = False
    ) -> Array:
        """Return finite values, (n, q, *shape).

        Args:
            points: Where.
            shape: Shape of a value after `convert`.
            convert: Takes a piece, its points and its values, and checks and converts those.
            singular: Step aside from points that hit a singularity exactly.
        """
        assert self.inputs is not None
        choice = self.choice[points.on.index]
        result, counts = np.zeros((*points.shape, *shape)), np.bincount(choice + 1)[1:]
        for number in np.flatnonzero(counts).tolist():
            rows = dense.select(choice == number)
            piece, part = self.pieces[number], points if isinstance(rows, slice) else points[rows]
            values = piece.evaluate(part, self.inputs)
            if singular and not np.isfinite(values).all():
                beside = Points(part.on, 0.99 * part.local + 0.01 * _inside(part.local))
                values = np.where(np.isfinite(values), values, piece.evaluate(beside, self.inputs))
            if not np.isfinite(values).all():
                bad = ~np.isfinite(values).reshape(*part.shape, -1).all(axis=2)
                raise ValueError(
                    f"{piece.name} is not finite at {part.locate(bad)}. Give data that are "
                    "finite wherever they apply."
                )
            result[rows] = convert(piece, part, values) if convert else values
        return result


def _inside(local: Array) -> Array:
    """Return a point among `local` that lies on none of their lines of symmetry."""
    weights = np.sqrt(np.arange(1.0, local.shape[-2] + 1)) % 1 + 0.01
    return weights[None] @ local / weights.sum()


def scalar_piece(name: str, value: Datum, cells: Cells, **options: Any) -> Piece:
    """Return the piece for a datum that must be a scalar."""
    piece = Piece(name, value, cells, **options)
    if piece.shape:
        raise ValueError(f"{name} has the shape {piece.shape}. Give a scalar.")
    return piece
