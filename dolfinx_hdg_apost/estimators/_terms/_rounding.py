"""The round-off in u*, in σ* and in the loads. docs/bound.md derives the terms."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._backend import Array
from ..._simplex import EPS, Simplices, dense, reference
from ...data import Projection, evaluation_error
from ...problem import DiscreteData
from ...reconstruction import Reconstruction, lifting_gain


@cache
def _lagrange_mass(dim: int, degree: int) -> float:
    """Return a bound on the mean square of a polynomial whose nodal values lie in [−1, 1]."""
    return reference.size(dim, degree) * float(np.square(reference.interpolator(dim, degree)).sum())


def value_rounding(pair: Reconstruction, on: Simplices) -> Array:
    """Return the root mean square of the round-off in u*, on some cells or facets."""
    return _lagrange_mass(on.dim, pair.data.degree) ** 0.5 * pair.nodal_error[on.cell]


def rounding(pair: Reconstruction, kappa_plus: Array) -> Array:
    """Return the largest energy of a polynomial whose nodal values are within `nodal_error`.

    For N values in [−1, 1], its square is at most N times the trace of the stiffness matrix. The
    round-off in the metric and in any corrections is added.
    """
    data, metric, d, p = pair.data, pair.data.metric, pair.data.cells.dim, pair.data.degree
    gradients = reference.lagrange_gradients(d, p)
    trace = metric.gradient_gram @ np.einsum("iam,jam->ij", gradients, gradients).ravel()
    inside = kappa_plus * gradients.shape[1] * data.cells.volume * trace * metric.cancellation**2
    mass = data.natural.onto_cells(data.natural.measure * np.abs(data.robin.mean))
    mass *= _lagrange_mass(d - 1, p)
    if data.reaction:
        mass += _lagrange_mass(d, p) * data.cells.volume * np.abs(data.reaction.mean)
    rest = pair.potential_error + metric.distortion * metric.norm(pair.gradient)
    return (np.sqrt(inside) + np.sqrt(mass)) * pair.nodal_error + np.sqrt(kappa_plus) * rest


def relative_rounding(pair: Reconstruction) -> Array:
    """Return the share by which each cell's part in a norm over the mesh may be too small.

    A sum of n squares errs by at most n ε/2 of itself, in whatever order it is taken.
    """
    squares = pair.data.cells.index_map.size_global + np.prod(pair.flux.shape[1:])
    return EPS * squares / 4 + pair.data.metric.distortion


class LoadNoise(NamedTuple):
    """The round-off in the projections of the loads, as root mean squares."""

    source: Array  # In f − r u°, on each cell.
    natural: Array  # In g − c û*, on each natural facet.
    sheets: list[Array]  # In each sheet, on its facets.


def _size(modes: Array) -> Array:
    return np.sqrt(dense.squares(modes))


def _level_noise(data: DiscreteData, noise: LoadNoise) -> Array:
    """Return the round-off in the constant that f has lost on floating bodies. Collective.

    It follows the largest loads of a body, but also acts on its poorest conductors.
    """
    bodies, volume = data.bodies, data.cells.volume
    loads, errors = volume * data.source.modes[:, 0], volume * noise.source
    on_facets = (data.natural, data.natural_load), *data.sheets
    for (on, load), sizes in zip(on_facets, (noise.natural, *noise.sheets), strict=True):
        loads += on.onto_cells(on.measure * load.modes[:, 0])
        errors += on.onto_cells(on.measure * sizes)
    # What is left of the mismatch is measured. The loads' leading bits have an exact sum.
    large = bodies.spread(np.ldexp(3.0, np.frexp(bodies.sum(np.abs(loads)))[1]))
    leading = (loads + large) - large
    left = np.abs(bodies.sum(leading) + bodies.sum(loads - leading)) + bodies.sum(errors)
    density = data.density(data.source.modes.shape[1]).modes
    return bodies.spread(left / bodies.sum(volume * density[:, 0])) * _size(density)


def load_noise(pair: Reconstruction) -> LoadNoise:
    """Return that of the data's formulas, and 4 ε of each load for its projection. Collective."""
    data, fields, on = pair.data, pair.data.fields, pair.data.natural

    def noise(name: str, on: Simplices, load: Projection) -> Array:
        return evaluation_error(getattr(fields, name), on) + 4 * EPS * _size(load.modes)

    source = noise("source", Simplices.of_cells(data.cells), data.source)
    if data.reaction:
        source += 4 * EPS * np.abs(data.reaction.mean) * _size(pair.value)
    natural = noise("natural", on, data.natural_load)
    natural += noise("robin_coefficient", on, data.robin.projection) * _size(pair.trace)
    found = LoadNoise(source, natural, [noise("sheet", *sheet) for sheet in data.sheets])
    return found._replace(source=source + _level_noise(data, found)) if data.bodies.count else found


def flux_rounding(pair: Reconstruction, kappa_minus: Array, noise: LoadNoise) -> Array:
    """Return the energy by which σ* misses equilibrium through round-off, but for the net loads."""
    data, cells, metric, on = pair.data, pair.data.cells, pair.data.metric, pair.data.natural
    share = EPS * (lifting_gain(cells.dim, data.degree) + cells.dim) * metric.condition
    own = pair.flux_error + (share + metric.distortion) * pair.flux_terms
    for (facets, _), sizes in zip(data.sheets, noise.sheets, strict=True):
        own += facets.onto_cells(metric.trace_constant(facets) * np.sqrt(facets.measure) * sizes)

    def weight(constant: Array, inverse: Array | float) -> Array:
        """Return the better of an inequality's constant and that of the norm of r or c."""
        return np.where(inverse > 0, np.minimum(constant, np.sqrt(inverse)), constant)

    root, inverse = np.sqrt(kappa_minus), data.reaction.inverse_mean if data.reaction else 0.0
    in_cells = weight(root * metric.poincare_constant, inverse) * np.sqrt(cells.volume)
    on_facets = weight(root[on.cell] * metric.trace_constant(on), data.robin.inverse_mean)
    on_facets *= np.sqrt(on.measure)
    return root * own + in_cells * noise.source + on.onto_cells(on_facets * noise.natural)
