"""The base of all singular functions: their cut-off, and the interface for their integrals."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._backend import Array, collective, parallel
from ..._simplex import EPS, Points, Simplices, reference
from ...coefficient import coefficient_at
from ...data import Field, Map, Node, Polynomial, number, terminal
from ...equation import Operator
from ._place import Place

# The cut-off falls from 1 to 0 between these shares of its radius.
_PLATEAU, _RIM = 0.5, 0.99
# A ball stays out of materials that conduct so many times better than the point's. Any G stays out
# of those beyond the second factor, where the adjoint would have to cancel it too closely.
_BETTER, _FAR_BETTER = 4, 1000

SAME = 1e-13
"""Matrices that differ by less than this share are equal."""


class Graphs(NamedTuple):
    """The graphs that all materials share, on one kind of cell."""

    mapping: Map
    cutoff: Node  # χ.
    fundamental: Node  # Γ.

    @property
    def value(self) -> Node:
        """G = χ Γ."""
        return self.cutoff * self.fundamental


class Near(NamedTuple):
    """Bounds on some norms in each core. Derivatives are by the straight coordinates."""

    cell: Array
    radius: Array  # The largest distance r from the point.
    least: Array  # The singular values of J lie between these two.
    most: Array
    hessian: Array  # For the derivative of J.
    widening: Array
    cutoff: Array
    cutoff_slope: Array
    coefficient: Array  # For the `entries`.
    coefficient_slope: Array


class Bounds(NamedTuple):
    """Factors of a profile ℓ that bound some functions in a core.

    ℓ is 1/r if Γ is like 1/R, and else has a mean square of at most 1 on any ball of the radius.
    """

    fundamental: Array  # For Γ.
    field: Array  # For φ/ω, on the straight cells.
    slope: Array  # No factor of ℓ: for the true ∇Γ times r, or times r² if Γ is like 1/R.
    normal: Array | float = 0.0  # For the true Σ·n over its `rim` factor, on a facet.
    # No factor of ℓ: how much round-off in the point's position may change ∫ of that outside.
    misplaced: Array | float = 0.0


class Singularity(ABC):
    """G = χ Γ, and a flux Σ with no divergence beside the point. Making one is collective.

    Attributes:
        place: The point.
        images: It and its copies on periodic sides, each of which has a G of its own.
        coefficient: a, at its true values.
        is_found: Whether G suits the materials at the point. If not, the rest may be unset.
        bears_rest: Whether the proof covers a rest of the map at the point.
        is_spatial: Whether Γ is like 1/R, or else at most like −log R.
        ring: The radius of a point off the axis of a body of revolution, or else 0.
        radius: The distance at which a logarithm or 1/R in Γ is taken as zero.
        is_local: Whether χ is 0 beyond a ball, and on the Dirichlet facets.
        hats: χ at the vertices, (n, dim + 1).
        linear: χ as a polynomial.
        support: Flags the cells on which G is not zero.
        is_exact: Flags the cells on which Σ = a∇G.
        rim: The factor of `outflow` on each facet of each cell, (n, dim + 1).
        source: The factor of Γ det J in the source that Σ leaves, on each cell, or None.
    """

    is_found: bool
    is_local: bool = True
    bears_rest: bool = True
    is_exact: Array
    rim: Array
    source: Array | None = None

    def __init__(self, operator: Operator, place: Place, images: Sequence[Place] = ()) -> None:
        self._operator, self.place, cells = operator, place, operator.cells
        self.images = images or [place]
        self.coefficient = operator.diffusivity.pulled_back(cells, "value")
        self._known: dict[int, Graphs] = {}
        self._whiten = np.eye(cells.dim)
        on_axis = cells.radii is not None and parallel.anywhere(
            cells.comm, (cells.radii[place.on.cell] * place.local).sum(axis=1) == 0
        )
        self.is_spatial = cells.dim == 3 or on_axis
        is_ring = cells.radii is not None and not on_axis
        self.ring = is_ring * float(place.x[0])
        # What the point stands for in the body: a circle, a strip's height, or both.
        self.girth = (2 * np.pi * self.ring or 1) * (cells.depth or 1)

    @property
    def condition(self) -> float:
        """The ratio of the longest to the shortest way that have the same R."""
        return float(np.linalg.cond(self._whiten))

    @abstractmethod
    def _fundamental(self, mapping: Map) -> Node:
        """Return Γ."""

    @abstractmethod
    def field(self, graphs: Graphs, a: Sequence[Node]) -> list[Node]:
        """Return φ/ω on the straight cells, for φ = Σ − a∇G and the true entries of a.

        It is written so that its ranges show it small.
        """

    @abstractmethod
    def outflow(self, graphs: Graphs) -> Node:
        """Return Σ·n on the straight facets, but for its factor in `rim`."""

    @abstractmethod
    def entries(self, graphs: Graphs, a: Sequence[Node]) -> Sequence[Node]:
        """Return the entries of what Σ takes as constant in the touching cells."""

    @abstractmethod
    def limits(self, cell: Array) -> Array:
        """Return the values of the `entries` at the point, (m, entries)."""

    @abstractmethod
    def bounds(self, near: Near) -> Bounds:
        """Return bounds on the function in some cores."""

    def primitive(self, graphs: Graphs) -> Node:
        """Return the normal part of a field whose divergence is Γ, unless it `is_local`.

        It is at most r times the bound on Γ in a core.
        """
        raise NotImplementedError

    def _beside(self, field: Field, on: Simplices, local: Array) -> Array:
        """Return a at one to three tiny steps inward from a point of each cell. Collective."""
        cells, d = on.cells, on.dim
        step = (4e3 * EPS * cells.reach / cells.diameter)[on.cell].clip(2.0**-27, 0.1)
        inward = step[:, None, None] * [[1], [2], [3]] * (1 / (d + 1) - local[:, None])
        with collective(cells.comm):
            values = coefficient_at(field, Points(on, local[:, None] + inward))
        return values if values.ndim > 2 else values[..., None, None] * np.eye(d)

    def _limit(self, field: Field, place: Place | None = None) -> Array:
        """Return a coefficient's limit at the point, from inside each touching cell. Collective."""
        on, local, *_ = place or self.place
        one, two, three = self._beside(field, on, local).swapaxes(0, 1)
        return three + 3 * (one - two)

    def distances(self, x: Array) -> Array:
        """Return R for some points of the straight mesh, (..., 3), as if that were the true one."""
        return np.linalg.norm(self.offsets(x), axis=-1)

    def offsets(self, x: Array) -> Array:
        """Return the way to some points, in axes in which R is the length."""
        return (x - self.place.straight) @ (self.place.on.cells.frame @ self._whiten.T)

    def _nearest_image(self) -> tuple[Array, Array, Array]:
        """Return R from the nearest image at the vertices, and flag those at which that is ours.

        Last come the flags of the vertices whose copies lie otherwise to their images.
        """
        cells = self._operator.cells.whole
        if cells is cells.plain:
            return self.distances(cells.x), np.array(True), np.array(False)
        ways = np.array(
            [self.offsets(cells.x + (self.place.straight - p.straight)) for p in self.images]
        )
        bias = 1e-7 * cells.extent * np.sqrt([2, 3, 5][: cells.dim])
        nearest = np.linalg.norm(ways + bias, axis=3).argmin(axis=0)
        ways = np.take_along_axis(ways, nearest[None, ..., None], 0)[0]
        sums = cells.at_vertices(np.dstack([ways, np.ones(nearest.shape)]))
        mean = sums[..., :-1] / sums[..., -1:]
        is_torn = (
            np.abs(ways - mean).max(axis=2) > 1e-8 * cells.extent + 1e-13 * cells.reach[:, None]
        )
        is_own = np.array([image is self.place for image in self.images])[nearest]
        return np.linalg.norm(ways, axis=2), is_own, cells.at_vertices(is_torn) > 0

    def _cut_off(self, fixed: Array, barred: Array | bool = False) -> None:
        """Choose χ, which is 1 at the point. A local one is 0 on some facets and vertices."""
        operator, cells, place = self._operator, self._operator.cells.whole, self.place
        (distances, is_own, is_torn), on = self._nearest_image(), Simplices.of_facets(cells, fixed)
        touching, is_point = np.zeros((2, *fixed.shape), bool)
        for image in self.images:
            touching[image.on.cell], is_point[image.on.cell] = True, image.local == 1
        on_fixed = fixed.sum(axis=1, keepdims=True) > fixed
        zero = (cells.at_vertices(on_fixed | barred | is_torn) > 0) & ~is_point
        # The other side of a crack may be at no distance.
        sizes, apart = operator.metric.size / cells.circumference, ~touching & (distances > 0)
        contrast = sizes[:, None] / parallel.largest(cells.comm, sizes[touching[:, 0]])
        limits = [
            distances[(zero & (distances > 0)) | ((contrast > _BETTER) & apart)].min(
                initial=np.inf
            ),
            self.ring or np.inf,
        ]
        middles = cells.x[on.cell[:, None], on.corners].mean(axis=1)
        for image in self.images:
            limits += [
                self.distances(middles + (place.straight - image.straight)).min(initial=np.inf)
            ]
        farthest = parallel.largest(cells.comm, distances[~cells.beyond | touching[:, 0]])
        farthest = farthest or cells.extent  # All vertices may be images.
        limits += [farthest / 2]
        radius = cells.comm.allreduce(min(limits), MPI.MIN)
        self.radius = max(radius, parallel.largest(cells.comm, distances[touching[:, 0]]))
        if self.is_local:
            ramp = ((_RIM - distances / radius) / (_RIM - _PLATEAU)).clip(0, 1)
        else:
            ramp, zero = cells.at_vertices((contrast > _FAR_BETTER) & apart) == 0, zero & False
        if operator.ends.count:
            is_last = cells.at_vertices(cells.per_facet(operator.ends.last)) > 0
            if cells.locate(is_last & touching):
                raise ValueError(f"PointValue has the point {place}, too far from the drawing.")
            ramp = ramp * (2 - distances / (2 * farthest)).clip(0, 1) * ~is_last
        self.hats = np.where(cells.at_vertices(touching) > 0, 1.0, ramp) * (~zero & is_own)
        self._is_cut = parallel.anywhere(cells.comm, self.hats < 1)
        self.support = self.hats.any(axis=1)
        self.support[place.on.cell] = True
        self.linear = Polynomial(reference.from_nodes(self.hats, cells.dim))
        self._bubble = self._create_bubble()

    def _create_bubble(self) -> Polynomial | None:
        """Return the bubble that makes up χ to 1 at a point between Dirichlet vertices."""
        cells, (on, local, *_) = self._operator.cells, self.place
        missing = ((1 - self.hats[on.cell]) * local).sum(axis=1)
        if not parallel.anywhere(cells.comm, missing > 0):
            return None
        degree = int(parallel.largest(cells.comm, (local > 0).sum(axis=1)))
        nodes = reference.nodes(cells.dim, degree)
        ratios = np.where(local[:, None] > 0, nodes / np.where(local > 0, local, 1)[:, None], 1)
        row = np.full(cells.count, -1)
        row[on.cell] = np.arange(len(on))
        values = missing[:, None] * ratios.prod(axis=2)
        return Polynomial(reference.from_nodes(values, cells.dim), row=row)

    def kinds(self, on: Simplices) -> Array:
        """Return the argument of `graphs` for the cell of each simplex."""
        has_bubble = np.isin(on.cell, self.place.on.cell) & (self._bubble is not None)
        return 2 * on.cells.kinds[on.cell] + has_bubble

    def graphs(self, kind: int) -> Graphs:
        """Return the graphs for one of the `kinds`. It does not communicate."""
        if kind not in self._known:
            self._known[kind] = self._graphs(kind)
        return self._known[kind]

    @property
    def unmoved(self) -> Node:
        """G as a function of the true position, which a `Field` pulls back."""
        return self.graphs(0).value

    def _graphs(self, kind: int) -> Graphs:
        cells, mapping = self._operator.cells, Map(self._operator.cells, kind // 2)
        cutoff = terminal(self.linear, 1) if self._is_cut else number(1)
        if kind % 2 and self._bubble:
            degree = reference.degree_of(cells.dim, self._bubble.modes.shape[1])
            cutoff += terminal(self._bubble, degree)
        return Graphs(mapping, cutoff, self._fundamental(mapping))
