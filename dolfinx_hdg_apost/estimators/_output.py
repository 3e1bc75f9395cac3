"""The centre and the half-width of an output's interval. docs/outputs.md derives them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._numerics import dense, parallel, projection, reference
from .._numerics.parallel import Array
from .._numerics.points import Points, Simplices
from ..problem._data import Field
from . import _natural as natural
from ._indicators import Defects, find_unresolved, measure_defects, root_sum
from ._norms import Norms, integrate_norms, relative, times
from ._reconstruction import Reconstruction


class Side:
    """The reconstruction of the problem or of its adjoint, with the sizes that the interval needs.

    Attributes:
        fields: The reconstruction.
        potential: u*, with the mean zero on each floating body.
        norms: With `potential` for the distance from σ* to a∇u*.
        defects: The terms that stem from the data, the solver and round-off.
        gap: The energy of d = (σ* − a∇u*, û − u*) on each cell.
        defect: By how much d may miss the true residual, on each cell.
        unresolved: For each datum, the cells on which it could not be integrated.
    """

    def __init__(self, fields: Reconstruction) -> None:
        """Collective."""
        self.fields, data, flux = fields, fields.state.data, fields.flux
        self.potential = fields.potential.copy()
        if data.bodies.count:
            self.potential[:, 0] -= data.bodies.mean(self.potential[:, 0], data.cells.volume)
        if data.fields.coefficient.degree:
            self.norms = integrate_norms(data, flux, fields.slope, flux, True)
        else:
            ones = np.ones(data.cells.count)
            self.norms = Norms(
                0 * ones, fields.metric.norm(flux - fields.slope), ones, ones, ones < 0
            )
        self.defects: Defects = measure_defects(fields, self.norms)
        robin = natural.robin_norm(data, natural.trace_gap(fields.state, fields.potential))
        self.gap = np.hypot(self.norms.potential, root_sum(data, robin))
        self.defect = self.defects.residual + self.defects.distance
        self.unresolved = find_unresolved(fields, self.norms)

    def energy(self, slope: Array) -> Array:
        """Return a bound on the energy of a whitened gradient, on each cell."""
        return np.sqrt(self.norms.hardness) * self.fields.metric.norm(slope)

    def at(self, points: Points) -> Array:
        """Return the values of `potential`."""
        return reference.evaluate(self.potential[points.on.cell], points.in_cell)


class Term(NamedTuple):
    """Integrals over cells or facets, with their quadrature error and the size of their terms."""

    cell: Array
    value: Array
    error: Array
    size: Array


def _fit(p: int) -> int:
    """Return a degree for which an adaptive integral's error falls faster than h^(2p)."""
    return max(p, 2 * p - 3)


def _source_term(loaded: Side, tested: Side) -> Term:
    """Return (f, t) or (w, u*)."""
    data = loaded.fields.state.data
    on, field, p = Simplices.of_cells(data.cells), data.fields.source, data.degree

    def sample(points: Points) -> Array:
        return field.evaluate(points, singular=True) * tested.at(points)

    size = np.sqrt(dense.squares(data.source.modes) * dense.squares(tested.potential))
    integral = projection.integral(on, sample, _fit(p), field.degree + p, _scale(on, size))
    return Term(on.cell, *integral, on.measure * size)


def _scale(on: Simplices, size: Array) -> float:
    return parallel.total(on.cells.comm, on.measure * size) / (
        parallel.total(on.cells.comm, on.measure) or 1
    )


def _energy_term(primal: Side, adjoint: Side) -> Term:
    """Return (d, d_z)/2 + (d_z, Π∇w) − (a∇u*, ∇t), inside the cells."""
    one, two, data = primal.fields, adjoint.fields, primal.fields.state.data
    on, metric, own = Simplices.of_cells(data.cells), one.metric, one.own_slope
    size = primal.energy(own) * adjoint.energy(two.slope)
    if not data.fields.coefficient.degree:
        mixed = metric.inner((one.flux + one.slope) / 2 - own, two.flux - two.slope)
        return Term(on.cell, mixed - metric.inner(own, two.slope), 0 * size, size)
    stacked = np.stack([one.flux, one.slope, own, two.flux, two.slope], axis=1)

    def sample(points: Points) -> Array:
        cell = points.on.cell
        b, inverse, _ = relative(data.fields.coefficient_at(points), data.coefficient.whiten[cell])
        flux, slope, own, flux_z, slope_z = reference.evaluate(
            stacked[cell], points.local
        ).swapaxes(0, 1)
        driven = times(b, slope_z)
        products = ((times(inverse, flux) + slope) / 2 - own) * (flux_z - driven) - own * driven
        return products.sum(axis=1)

    scale = _scale(on, size / on.measure)
    return Term(on.cell, *projection.integral(on, sample, _fit(data.degree), np.inf, scale), size)


def _natural_term(primal: Side, adjoint: Side, flags: Array) -> Term:
    """Return <g − c u*, t − χ> + <c (û − u*), ẑ − t>/2, where χ flags the facets of a flux."""
    data = primal.fields.state.data
    on, fields, p = data.natural, data.fields, data.degree

    def sample(points: Points) -> Array:
        c, s, t = fields.transfer_at(points), primal.at(points), adjoint.at(points)
        u_hat, z_hat = (
            reference.evaluate(side.fields.state.trace[points.on.index], points.local)
            for side in (primal, adjoint)
        )
        load = fields.natural.evaluate(points, singular=True) - c * s
        return load * (t - flags[points.on.index][:, None]) + c * (u_hat - s) * (z_hat - t) / 2

    g, c, s, t = (
        np.sqrt(dense.squares(modes))
        for modes in (
            data.natural_load.modes,
            data.transfer.modes,
            natural.on_facets(data, primal.potential),
            natural.on_facets(data, adjoint.potential),
        )
    )
    size = (g + c * s) * (t + flags[on.index])
    degree = max(fields.natural.degree + p, fields.transfer.degree + 2 * p)
    integral = projection.integral(on, sample, 2 * p, degree, _scale(on, size))
    return Term(on.cell, *integral, on.measure * size)


def _dirichlet_term(primal: Side, adjoint: Side) -> Term:
    """Return −<σ*_z·n, g − u*>."""
    data = primal.fields.state.data
    cells, on, p = data.cells, data.dirichlet, data.degree
    field: Field = data.fields.dirichlet
    flux = dense.product(data.coefficient.root, adjoint.fields.flux)

    def difference(points: Points) -> Array:
        return field.evaluate(points) - primal.at(points)

    def sample(points: Points) -> Array:
        inward = cells.gradients[points.on.index]
        inward /= np.linalg.norm(inward, axis=1, keepdims=True)
        normal = np.einsum("ni,nim->nm", inward, flux[points.on.cell])
        return reference.evaluate(normal, points.in_cell) * difference(points)

    level = np.sqrt(dense.squares(primal.potential[on.cell]))
    size = np.sqrt(dense.squares(flux[on.cell])) * level
    value, error = projection.integral(on, sample, 2 * p, field.degree + p, _scale(on, size))
    # The quadrature error in the adjoint's load drains through this boundary, where w is not zero.
    if drift := parallel.total(cells.comm, adjoint.defects.drift):
        mean, doubt = projection.integral(
            on, difference, p, max(field.degree, p), _scale(on, level)
        )
        worst = parallel.largest(cells.comm, (np.abs(mean) + doubt) / on.measure)
        error = error + drift * worst / (cells.comm.allreduce(len(on)) or 1)
    return Term(on.cell, value, error, on.measure * size)


def _terms(primal: Side, adjoint: Side, flags: Array) -> Iterator[Term]:
    yield _source_term(primal, adjoint)
    yield _source_term(adjoint, primal)
    yield _energy_term(primal, adjoint)
    yield _natural_term(primal, adjoint, flags)
    data = primal.fields.state.data
    if data.fields.dirichlet.degree > data.degree:
        yield _dirichlet_term(primal, adjoint)


class Interval(NamedTuple):
    """An interval for the functional J.

    Attributes:
        centre: Its midpoint.
        shares: Each cell's part of its half-width.
        rounding: The part of the half-width that is round-off.
    """

    centre: float
    shares: Array
    rounding: float


def find_interval(primal: Side, adjoint: Side, flags: Array) -> Interval:
    """Return the interval for ∫ w u, or for −∫ σ·n over the flagged facets. Collective."""
    cells = primal.fields.state.data.cells
    comm, own = cells.comm, primal.fields.own_slope
    values, errors, sizes = np.zeros((3, cells.count))
    for term in _terms(primal, adjoint, flags):
        for total, part in zip((values, errors, sizes), term[1:], strict=True):
            total += parallel.add_rows(term.cell, part, cells.count)
    rounding = 16 * reference.EPS * sizes
    rounding += primal.defects.rounding * adjoint.energy(adjoint.fields.slope)
    rounding += adjoint.defects.rounding * primal.energy(own)

    def measured(side: Side) -> tuple[float, float, float, Array]:
        """Return ‖d‖, the defect, the norm of both together, and each cell's share of that."""
        squares, loose = (side.gap + side.defect) ** 2, side.defects.quadrature
        local = parallel.total(comm, squares) ** 0.5
        if loose:
            drift = side.defects.drift / parallel.total(comm, side.defects.drift)
            squares = squares + loose * (loose + 2 * local) * drift
        gap, defect = parallel.norm(comm, side.gap), parallel.norm(comm, side.defect) + loose
        return gap, defect, local + loose, squares / ((local + loose) ** 2 or 1)

    (gap, defect, whole, share), (_, defect_z, whole_z, share_z) = map(measured, (primal, adjoint))
    extension = parallel.norm(comm, primal.energy(primal.fields.slope - own))
    product = (whole + defect) * whole_z / 2 + defect_z * (gap / 2 + extension)
    shares = product * (share + share_z) / 2 + errors + rounding
    return Interval(parallel.total(comm, values), shares, parallel.total(comm, rounding))
