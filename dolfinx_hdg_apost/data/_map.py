"""The map onto the true domain as a graph, and the data that it pulls back to straight cells."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import ufl.classes as uc

from .._backend import Array
from .._simplex import Cells, reference
from ._graph import (
    Coordinate,
    Formula,
    Node,
    apply,
    coordinate,
    differentiate,
    direction,
    number,
    terminal,
)
from ._stretches import SIMPLE, stretches_of
from ._terminals import Approximant, Geometry, Inputs, Polynomial, Variable

Scaling = Literal["value", "volume", "surface", "section", "tensor"] | tuple[int, int]
"""How a datum is pulled back: as it is, as a density in cells or on facets, as the latter over the
weight ω of a body of revolution, or as a coefficient. A row and a column stand for that entry of
Piola's map."""

# A displacement that is below this share of the radius is round-off.
_NOISE = 1e-14


def dot(one: Any, two: Any) -> Node:
    """Return the scalar product of two vectors of nodes or numbers, without its zero terms."""
    pairs = [
        [u if isinstance(u, Node) else number(u) for u in pair]
        for pair in zip(one, two, strict=True)
    ]
    return sum((a * b for a, b in pairs if not (a.equals(0) or b.equals(0))), number(0))


def _product(a: Any, b: Any) -> list[list[Node]]:
    return [[dot(row, column) for column in zip(*b, strict=True)] for row in a]


def _transposed(matrix: Any) -> list:
    return list(zip(*matrix, strict=True))


def _times(value: Node, factor: Node) -> Node:
    """Return the product, in which terms that were divided by the factor are not."""
    cancelled: dict[Node, Node] = {}
    for node in Formula([value]).nodes:
        operation, operands = node.operation, node.operands
        found = [cancelled.get(operand) for operand in operands]
        if operation is np.divide and operands[1] is factor:
            cancelled[node] = operands[0]
        elif operation in (np.multiply, np.divide) and found[0]:
            cancelled[node] = apply(operation, found[0], operands[1])
        elif operation is np.multiply and found[1]:
            cancelled[node] = operands[0] * found[1]
        elif operation in (np.add, np.subtract, np.negative) and any(found):
            pairs = zip(found, operands, strict=True)
            cancelled[node] = apply(operation, *(known or u * factor for known, u in pairs))
    return cancelled.get(value) or value * factor


class Map:
    """F on the cells of one kind of `Curving`, and the weight 2πr of a body of revolution."""

    def __init__(self, cells: Cells, kind: int) -> None:
        self._form, kind = divmod(kind, SIMPLE)
        self._cells, self._kind, self._slopes = cells, kind, dict[tuple, Node]()
        self._displacement, self._gaps = [number(0)] * cells.dim, list[Node]()
        if cells.curving is None:
            return
        offset, arms, gaps = cells.curving.bends
        if kind % 2:
            self._displacement = list(map(self._offset, offset.swapaxes(0, 1)))
        for slot in range(kind // 2):
            self._gaps.append(self._polynomial(gaps[:, slot]))
            stretch = apply(np.power, 1 - self._gaps[-1], -0.5) - 1
            for i in range(cells.dim):
                self._displacement[i] += self._polynomial(arms[:, slot, i]) * stretch

    def _polynomial(self, modes: Array) -> Node:
        assert self._cells.curving is not None
        degree = reference.degree_of(self._cells.dim, modes.shape[1])
        return terminal(Polynomial(modes, row=self._cells.curving.row), degree)

    def _offset(self, modes: Array) -> Node:
        if (curving := self._cells.curving) is None or curving.rest is None:
            return self._polynomial(modes)
        # Only ranges follow the rest, and only data without a degree get them.
        return terminal(Approximant(modes, row=curving.row, rest=curving.rest), np.inf)

    def _seed(self, axis: int, item: Any, degree: float) -> Node:
        if isinstance(item, Coordinate):
            return number(self._cells.frame[item.axis, axis])
        if (item, axis) not in self._slopes:
            self._slopes[item, axis] = terminal(item.derivative(self._cells, axis), degree - 1)
        return self._slopes[item, axis]

    def _gradients(self, nodes: Sequence[Node]) -> list:
        """Return the gradient of each node on the straight cell, in the axes of the frame."""
        seeds = (partial(self._seed, axis) for axis in range(self._cells.dim))
        return _transposed([differentiate(Formula(nodes), seed) for seed in seeds])

    @cached_property
    def jacobian(self) -> list[list[Node]]:
        """J = ∇F, in the axes of the frame."""
        rows = enumerate(self._gradients(self._displacement))
        return [[slope + float(i == j) for j, slope in enumerate(row)] for i, row in rows]

    @cached_property
    def _adjugate(self) -> list[list[Node]]:
        m = self.jacobian
        if len(m) == 2:
            return [[m[1][1], -m[0][1]], [-m[1][0], m[0][0]]]
        others = (1, 2), (2, 0), (0, 1)
        return [[m[r][p] * m[s][q] - m[r][q] * m[s][p] for r, s in others] for p, q in others]

    @cached_property
    def determinant(self) -> Node:
        """The determinant of J."""
        if self._kind == 2:
            return stretches_of(self._cells).volume
        return dot(self.jacobian[0], [row[0] for row in self._adjugate])

    @cached_property
    def _conormal(self) -> tuple[list[Node], Node]:
        """The true normal times the ratio of the areas, and that ratio."""
        axes = self._cells.frame[: self._cells.mesh.geometry.dim]
        normal = [terminal(Geometry(uc.FacetNormal, (axis,))) for axis in range(len(axes))]
        (vector,) = _product(_product([normal], axes), self._adjugate)
        return vector, apply(np.sqrt, dot(vector, vector))

    @property
    def normal(self) -> list[Node]:
        """The true unit normal of a facet, in the axes of the frame."""
        vector, length = self._conormal
        return [entry / length for entry in vector] if self._kind else vector

    def offset(self, straight: Array, move: Array) -> list[Node]:
        """Return F(x) − F(x₀) in the axes of the frame, from x₀ and its displacement."""
        shifted = [coordinate(axis, shift) for axis, shift in enumerate(straight.tolist())]
        triples = zip(self._cells.frame.T, self._displacement, move.tolist(), strict=True)
        return [dot(axis, shifted) + (own - other) for axis, own, other in triples]

    def slopes(self, nodes: Sequence[Node]) -> list[Node]:
        """Return all derivatives of some nodes on the straight cell."""
        return [slope for row in self._gradients(nodes) for slope in row]

    def gradient(self, node: Node) -> list[Node]:
        """Return the true gradient, in the axes of the frame."""
        return [
            entry / self.determinant
            for entry in _product(self._gradients([node]), self._adjugate)[0]
        ]

    def piola(self, flux: Sequence[Node]) -> list[Node]:
        """Return a true flux, pulled back to the straight cell, without the weight ω."""
        return [dot(row, flux) * self._girth for row in self._adjugate]

    @cached_property
    def _girth(self) -> Node:
        if self._cells.radii is None:
            return number(self._cells.depth or 1)
        return self.widening * terminal(Polynomial(self._cells.circumference[:, None]))

    def _position(self, axis: int, shift: float = 0.0) -> Node:
        return coordinate(axis, shift) + dot(self._cells.frame[axis], self._displacement)

    def _over_radius(self, modes: Array) -> Node:
        """Return a polynomial that vanishes on the axis, over the radius of the straight cell."""
        cells = self._cells
        assert cells.curving is not None
        assert cells.radii is not None
        radii, degree = cells.radii[cells.curving.kinds > 0], reference.degree_of(2, modes.shape[1])
        whole, _ = reference.divided(modes[:, : reference.size(2, degree - 1)], radii)
        powers, table = reference.bernstein(2, degree)
        rest, sizes = (modes - reference.weighed(whole, radii)) @ table, radii @ powers.T / degree
        rest *= (sizes > 0) & (np.abs(rest) > _NOISE * radii.max(axis=1, keepdims=True))
        most = (np.abs(rest) / np.where(sizes > 0, sizes, 1)).max(axis=1, keepdims=True)
        rest = rest / np.where(most > 0, most, 1) @ np.linalg.inv(table)
        share = apply(direction, self._polynomial(rest), coordinate(0))
        return self._polynomial(whole) + share * self._polynomial(most)

    @cached_property
    def widening(self) -> Node:
        """The true radius over the straight cell's, which has a finite range on the axis."""
        cells, result = self._cells, number(1)
        if cells.curving is None or cells.radii is None:
            return result
        (offset, arms, gaps), outward = cells.curving.bends, cells.frame[0]
        if self._kind % 2:
            result += self._over_radius(outward @ offset)
        if self._kind and (rest := cells.curving.rest) is not None:
            # The rest keeps the axis, so it grows from there no faster than its slope.
            radii = cells.radii[cells.kinds > 0]
            shares = rest[:, 1:] / np.where(radii > 0, radii, np.inf).min(axis=1, keepdims=True)
            unknown = Approximant(0 * radii, row=cells.curving.row, rest=shares * [1, 2])
            result += terminal(unknown, np.inf)
        for slot, gap in enumerate(self._gaps):
            arm = reference.to_nodes(outward @ arms[:, slot], 2)
            root = apply(np.sqrt, 1 - gap)
            result += self._over_radius(reference.weighed(gaps[:, slot], arm)) / (root * (1 + root))
        return result

    def moved(self, formula: Formula, inputs: Inputs | None = None) -> Formula:
        """Return a datum at F(x), with the true normals and derivatives of its `inputs`."""
        frame = self._cells.frame

        def replace(node: Node) -> Node | None:
            item = node.terminal
            if isinstance(item, Coordinate):
                return self._position(*item)
            if self._kind and isinstance(item, Geometry) and item.kind is uc.FacetNormal:
                return dot(frame[item.component], self.normal)
            if inputs is None:
                return None
            if not (self._kind and isinstance(item, Variable) and item.axes):
                return inputs.read(node)
            result = terminal(inputs.polynomial(item), item.degree)
            for axis in item.axes:
                result = dot(frame[axis], self.gradient(result))
            return result

        return formula.substituted(replace)

    def _tensor(self, values: Sequence[Node]) -> list[Node]:
        """Return det J J⁻¹ a J⁻ᵀ. Under revolution the cell's mean radius is a further factor."""
        cells, side, scale = self._cells, math.isqrt(len(values)), self._girth
        if not self._kind:
            return [value * scale for value in values]
        scale, left = scale / self.determinant, self._adjugate
        if side == 1:
            square, scale = _product(left, _transposed(left)), scale * values[0]
            return [square[min(ij)][max(ij)] * scale for ij in np.ndindex(cells.dim, cells.dim)]
        left = left if side == cells.dim else _product(left, cells.frame.T)
        a = [values[i : i + side] for i in range(0, len(values), side)]
        return [
            entry * scale for row in _product(_product(left, a), _transposed(left)) for entry in row
        ]

    def scaled(self, values: Sequence[Node], scaling: Scaling) -> Formula:
        """Return some true values, pulled back to the straight cell."""
        if scaling == "tensor":
            return Formula(self._tensor(values))
        if scaling == "value" or values[0].equals(0):
            return Formula(values)
        (value,) = values
        if isinstance(scaling, tuple):
            return Formula([value * self._adjugate[scaling[0]][scaling[1]] * self._girth])
        if scaling == "section":
            value *= self._girth
        elif self._cells.radii is not None:
            value = 2 * np.pi * _times(value, self._position(0))
        if self._cells.depth:
            value *= self._cells.depth
        if self._kind and scaling == "volume":
            value *= self.determinant
        elif self._kind:
            value *= stretches_of(self._cells).area(self._form) if self._form else self._conormal[1]
        return Formula([value])
