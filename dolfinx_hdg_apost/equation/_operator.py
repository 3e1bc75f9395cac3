"""The left side of the equation: the diffusion and the masses, frozen and projected."""

import copy
from functools import cached_property
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from .._backend import Array, parallel
from .._simplex import Cells, Cut, Simplices, reference
from ..coefficient import Coefficient
from ..data import Datum, Field, Moments, Projection, projection
from ..problem import Statement
from ._bodies import Bodies
from ._conductors import Conductors
from ._ends import Ends
from ._masses import BoundaryMass, CellMass, Mass
from ._network import Network


class Degrees(NamedTuple):
    """The polynomial degrees of u_h, of its trace, and of the reconstructions σ* and u*."""

    cell: int
    trace: int
    reconstruction: int

    def rule(self, coefficient: int) -> int:
        """Return the degree of the rules with which a scheme integrates a_h of some degree."""
        return 2 * self.cell + coefficient


class Approximation(NamedTuple):
    """The discrete solution that a bound judges. Fields are whitened, in modes of degree p."""

    flux: Array  # τ, or nearly its projection.
    gradient: Array  # a⁻¹τ, likewise.
    is_gradient: bool  # Whether `gradient` is the exact one of the two.
    values: dict[str, Array]  # u_h or û on the simplices of each mass, by the mass's name.
    jump: Array | float = 0.0  # The root of each cell's further term in the HDG norm.


class Operator:
    """−div(a∇·) and the masses, with all that depends on them alone. Methods are collective.

    Attributes:
        cells: The mesh.
        is_transient: Whether it is one of the steady problems that one in time falls into.
        degrees: The scheme's degrees.
        degree: p, the degree of the reconstructions.
        diffusivity: a, frozen.
        coefficient: a, projected.
        metric: The metric of the cell means ā.
        softest: The least size of ā on any cell.
        softness: The energy that a load causes in each cell, over the largest.
        hardness: The energy that Dirichlet values cause in each cell, over the largest.
        fixed: Flags the Dirichlet facets, on the boundary or inside, (n, dim + 1).
        dirichlet: The Dirichlet facets.
        conductors: The floating conductors: Dirichlet facets on which u is g plus a level.
        ends: The far ends of open space.
        given: Flags the other Dirichlet facets.
        natural: The other boundary facets, with both sides of each contact.
        cell_mass: The mass in the cells.
        boundary_mass: The mass on the natural facets.
        bodies: The floating bodies.
        may_absorb: Flags the floating cells on which some mass may be positive after all.
    """

    diffusivity: Field
    coefficient: Coefficient

    def __init__(self, statement: Statement, degrees: Degrees, like: "Operator | None") -> None:
        """Freeze and project the problem's data. An operator of other degrees lends its a."""
        cells, fields = statement.wired, statement.fields
        cells.check_unmoved()
        self.cells, self.degrees, self.degree = cells, degrees, degrees.reconstruction
        self.is_transient = statement.is_transient
        self._densities: dict[int, Projection] = {}
        self._raised: dict[int, BoundaryMass] = {}
        self.diffusivity = like.diffusivity if like else fields["coefficient"].frozen(cells)
        rule = degrees.rule(self.degree + (cells.weights is not None))
        self.coefficient = Coefficient(
            cells, self.diffusivity, self.degree, rule, like.coefficient if like else None
        )
        self.metric = metric = self.coefficient.metric
        self.softest = parallel.over_ranks(cells.comm, metric.size.min(initial=np.inf), MPI.MIN)
        self.softness = np.sqrt(self.softest / metric.size)
        self.hardness = np.sqrt(metric.size / parallel.largest(cells.comm, metric.size))
        self.fixed = fields["dirichlet"].choice >= 0
        self.dirichlet = Simplices.of_facets(cells, self.fixed)
        self.conductors = Conductors(cells, statement.conductors)
        self.ends = Ends(cells, statement.outside)
        self.given = self.fixed & ~self.conductors.flags
        self.natural = Simplices.of_facets(cells, cells.boundary & ~self.fixed)

        wanted = Moments(max(2 * degrees.cell, self.degree), self.degree)
        self.cell_mass = cell_mass = CellMass(Simplices.of_cells(cells), fields, wanted)
        if statement.is_transient or (
            not cell_mass.is_zero and parallel.anywhere(cells.comm, cell_mass.strength(metric) > 1)
        ):
            # A continuous u* of the degree of u_h is too far from u_h in a stiff mass's norm.
            self.degree = max(self.degree, degrees.cell + 1)
        self.boundary_mass = BoundaryMass(
            self.natural, fields, Moments(2 * self.degree, self.degree)
        )

        anchored, may_absorb = self.given.any(axis=1), np.zeros(cells.count, bool)
        barred = cells.cut
        for mass in self.masses:
            is_sure = mass.inverse_mean > 0
            anchored[mass.on.cell[is_sure & ~mass.is_contact]] = True
            may_absorb[mass.on.cell[(mass.most > 0) & ~is_sure]] = True
        barred[self.natural.index] &= self.boundary_mass.inverse_mean == 0
        stiffness = metric.size * cells.volume / cells.diameter**2
        self.bodies = Bodies(cells.whole, anchored, barred, self.conductors, stiffness)
        self.may_absorb = may_absorb & (self.bodies.number >= 0)

    @property
    def masses(self) -> tuple[Mass, ...]:
        """All masses, also those that are zero."""
        return self.cell_mass, self.boundary_mass

    @property
    def nonzero_masses(self) -> list[Mass]:
        """The masses that are not known to vanish, which are the same on all ranks."""
        return [mass for mass in self.masses if not mass.is_zero]

    @property
    def fields(self) -> list[Field]:
        """The frozen data of the operator."""
        return [self.diffusivity, *(mass.weight for mass in self.masses)]

    @cached_property
    def network(self) -> Network:
        """The network that routes imbalances, which all loads and degrees share."""
        return Network(
            self.cells.whole,
            self.metric,
            self.fixed,
            self.conductors,
            self.masses,
            self.bodies.root,
        )

    @cached_property
    def excess(self) -> Array:
        """By how much the mass on each natural facet outweighs its cell, in a nodal mean."""
        cells, mass, on = self.cells, self.boundary_mass, self.natural
        heights = cells.dim * cells.volume[on.cell] / on.measure
        own = mass.mean * heights / (4 * self.degrees.reconstruction) - self.metric.size[on.cell]
        return np.maximum(own, mass.opposite(own))

    @cached_property
    def fused(self) -> Cells:
        """The cells, but not cut open along the contacts that have an `excess`."""
        cells, is_contact = self.cells, self.boundary_mass.is_contact
        if cells.whole is cells or not parallel.anywhere(
            cells.comm, is_contact & (self.excess > 0)
        ):
            return cells
        flags = np.zeros(self.fixed.shape, bool)
        flags[self.natural.index] = is_contact & (self.excess <= 0)
        return Cut(cells.whole, flags)

    def with_degree(self, degree: int) -> Self:
        """Return a copy for improved reconstructions of another degree."""
        if degree not in self._raised:
            self._raised[degree] = self.boundary_mass.with_range(Moments(2 * degree, degree))
        other = copy.copy(self)
        other.degree, other.network = degree, self.network
        other.boundary_mass = self._raised[degree]
        return other

    def levels(self, values: Array) -> Array:
        """Return each floating conductor's mean of values on the Dirichlet facets, or else 0."""
        if not (conductors := self.conductors).count:
            return np.zeros(len(values))
        spread = np.zeros(self.fixed.shape)
        spread[self.dirichlet.index] = values
        return conductors.spread(conductors.mean(spread))[self.dirichlet.index]

    def values_of(self, u: Array) -> dict[str, Array]:
        """Return a polynomial of the cells as each mass sees it."""
        return {mass.name: mass.seen(mass.on.restrict(u)) for mass in self.masses}

    def approximation_of(self, u: Array) -> Approximation:
        """Return some polynomials on the cells in the form that a bound judges."""
        u = reference.resized(u, reference.size(self.cells.dim, self.degree))
        gradient = self.metric.gradient(u)
        return Approximation(self.coefficient.times(gradient), gradient, True, self.values_of(u))

    def density(self, size: int) -> Projection:
        """Return so many modes of the drawing's volume per volume of the straight cells."""
        cells, degree = self.cells, reference.degree_of(self.cells.dim, size)
        if degree not in self._densities:
            parts, on = [Datum("volume", 1, cells)], Simplices.of_cells(cells)
            field = Field("volume", parts, -1 * cells.beyond, "volume").frozen(cells)
            wanted = Moments(degree, self.degree)
            self._densities[degree] = projection.project(on, field, field.evaluate, wanted)
        return self._densities[degree]

    def floating_mean(self, modes: Array) -> Array:
        """Return the mean of a polynomial over each cell's floating body, or 0."""
        density, volume = self.density(modes.shape[1]).modes, self.cells.volume
        means = np.einsum("nm,nm->n", density, modes) / (density[:, 0] + self.cells.beyond)
        return self.bodies.mean(means, volume * density[:, 0])
