"""Everything that a scheme needs to know about a problem, as arrays."""

import copy
from functools import partial

from mpi4py import MPI

import numpy as np
from ufl.classes import Expr

from .._numerics import dense, parallel, projection, reference
from .._numerics.parallel import Array, collective
from .._numerics.points import Points, Simplices
from .._numerics.stages import stage
from ..problem import Problem
from ..problem._data import Field, scalar_piece
from ..problem._fields import Fields
from ..schemes._schemes import Mixed, Scheme
from ._bodies import Bodies
from ._coefficient import discretize_coefficient

# A mismatch below this share of the data's size is round-off.
_COMPATIBLE = 1e-9


class Discretization:
    """The data of a problem, frozen and projected for one scheme.

    Attributes:
        degree: p, the degree of the equilibrated flux and of the continuous potential.
        fields: The data, at the values that they had when this was made.
        coefficient: a_h.
        stabilization: α as a field, if it was given as an expression.
        alpha: Its value on each facet of each cell, (n, dim + 1).
        fixed: Flags the Dirichlet facets, (n, dim + 1).
        dirichlet: The Dirichlet facets.
        dirichlet_trace: P_M g on them.
        dirichlet_remainder: The mean square of g − P_M g on each.
        natural: The other boundary facets.
        natural_load: The projection of g on them, of degree p.
        transfer: The projection of the Robin coefficient on them, of degree 2p.
        source: The projection of f, of the scheme's degree or p − 1, whichever is higher.
        bodies: The floating bodies.
    """

    @stage("discretize")
    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        """Evaluate and check the data. Collective."""
        self.scheme, self.degree = scheme, scheme._recovery_degree
        self.cells = cells = problem._cells
        cells.check_unmoved()
        self.fields = problem._fields.frozen(cells)
        self.coefficient = discretize_coefficient(cells, self.fields, scheme)
        self.stabilization: Field | None = None
        self.alpha = self._stabilization(problem)
        self.fixed = self.fields.dirichlet.choice >= 0
        self.dirichlet = Simplices.of_facets(cells, self.fixed)
        self.natural = Simplices.of_facets(cells, cells.boundary & ~self.fixed)
        self._project_transfer()
        anchors = self.fixed.copy()
        anchors[self.natural.index] = self.transfer.modes[:, 0] > 0
        stiffness = self.coefficient.size * cells.volume / cells.diameter**2
        self.bodies = Bodies(cells, anchors, stiffness)
        self._project_loads(check=True)

    def with_loads(self, fields: Fields) -> "Discretization":
        """Return a copy with other f and g. On a floating body f loses its mean. Collective."""
        other = copy.copy(self)
        other.fields = fields
        other._project_loads(check=False)
        return other

    def with_degree(self, degree: int) -> "Discretization":
        """Return a copy for reconstructions of another degree. Collective."""
        other = copy.copy(self)
        other.degree = degree
        other._project_transfer()
        other._project_loads(check=False)
        return other

    def _project_transfer(self) -> None:
        self.transfer = projection.project(
            self.natural, self.fields.transfer_at, 2 * self.degree, self.fields.transfer.degree
        )

    def _project_loads(self, *, check: bool) -> None:
        cells, fields, p, q = self.cells, self.fields, self.degree, self.scheme._trace_degree
        with collective(cells.comm):
            # The bound holds for any trace, so one generous rule is enough here.
            exactness = 2 * q + int(min(fields.dirichlet.degree, 14))
            self.dirichlet_trace, self.dirichlet_remainder = projection.by_rule(
                self.dirichlet, fields.dirichlet.evaluate, q, exactness
            )
        # Data that are all round-off, like the Laplacian of a harmonic function, are judged
        # against the flux that the other data drive.
        softest = cells.comm.allreduce(self.coefficient.size.min(initial=np.inf), MPI.MIN)
        level = parallel.largest(cells.comm, np.abs(self.dirichlet_trace[:, 0]))
        flux = softest * level / cells.extent
        self.natural_load = self._project(fields.natural, self.natural, p, flux)
        inflow = parallel.total(cells.comm, self.natural.measure * self._sizes(self.natural_load))
        flux += inflow / cells.extent ** (cells.dim - 1)
        degree, everywhere = max(self.scheme.degree, p - 1), Simplices.of_cells(cells)
        self.source = self._project(fields.source, everywhere, degree, flux / cells.extent)
        if self.bodies.count:
            self._balance(check)

    @staticmethod
    def _project(field: Field, on: Simplices, degree: int, scale: float) -> projection.Projection:
        sample = partial(field.evaluate, singular=True)
        return projection.project(on, sample, degree, field.degree, scale)

    @staticmethod
    def _sizes(projected: projection.Projection) -> Array:
        return np.sqrt(dense.squares(projected.modes))

    def onto_cells(self, values: Array) -> Array:
        """Return the sum, for each cell, of values on the natural facets."""
        return parallel.add_rows(self.natural.cell, values, self.cells.count)

    def _stabilization(self, problem: Problem) -> Array:
        cells, scheme = self.cells, self.scheme
        if not isinstance(scheme.stabilization, Expr):
            return scheme._alpha(cells, self.coefficient.normal, self.coefficient.variation)
        options = {"on_facets": True, "ancestors": problem._ancestors}
        piece = scalar_piece("stabilization", scheme.stabilization, cells, **options)
        field = Field(piece.name, [piece], np.zeros(cells.facets.shape, np.int64)).frozen(cells)
        self.stabilization = field
        facets = Simplices.of_facets(cells, np.ones(cells.facets.shape, bool))
        with collective(cells.comm):
            values = field.evaluate(Points(facets, reference.nodes(facets.dim, 0)))
            alpha = values.reshape(cells.facets.shape)
            if isinstance(scheme, Mixed):
                bad = (alpha < 0).any(axis=1) | (alpha == 0).all(axis=1)
                need = "never negative, and positive on a facet of every cell"
            else:
                bad, need = (alpha <= 0).any(axis=1), "positive"
            if bad.any():
                raise ValueError(
                    f"stabilization is {alpha[bad][0].tolist()} on the facets of the cell at "
                    f"{cells.locate(bad)}. Give one that is {need}."
                )
        return alpha

    def _balance(self, check: bool) -> None:
        """Refuse data that no solution fits, and take the mismatch off the source."""
        cells, bodies, source, load = self.cells, self.bodies, self.source, self.natural_load
        area = self.natural.measure

        def summed(in_cells: Array, on_facets: Array) -> Array:
            return bodies.sum(in_cells + self.onto_cells(on_facets))

        mismatch = summed(cells.volume * source.modes[:, 0], area * load.modes[:, 0])
        size = summed(
            cells.volume * self._sizes(source) + np.sqrt(cells.volume) * source.oscillation,
            area * self._sizes(load) + np.sqrt(area) * load.oscillation,
        )
        doubt = summed(source.drift, load.drift)
        wrong = np.abs(mismatch) > _COMPATIBLE * size + doubt
        if check and wrong.any():
            body = int(np.argmax(wrong))
            with collective(cells.comm):
                if (root := bodies.root & (bodies.number == body)).any():
                    raise ValueError(
                        f"source and neumann are incompatible on the body that holds "
                        f"{cells.locate(root)}: it has no Dirichlet or Robin boundary, so "
                        f"∫f + ∫g must be 0, but the mismatch is {mismatch[body]:.6g}. "
                        "Balance the data, or add such a boundary."
                    )
        volume = bodies.sum(cells.volume)
        source.modes[:, 0] -= bodies.spread(mismatch / volume)
        source.drift[:] += bodies.spread(doubt / volume) * cells.volume
