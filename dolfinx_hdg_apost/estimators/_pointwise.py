"""A bound on |u − u*| at all points of each cell. docs/extremes.md derives it."""

import math
from collections.abc import Callable
from functools import cache
from itertools import permutations

import numpy as np

from .._backend import Array, parallel
from .._simplex import reference
from ._certificate import Certificate
from ._heights import Heights, largest

# The exponents of the Sobolev inequalities: by dimension, and beside an axis.
_EXPONENTS, _AT_AXIS = {2: 20.0, 3: 5.0}, 3.5
# The share by which a cell's cut-off level enlarges its error. The lowest level of Green's function
# is a share of W, and the highest ones cost a share of the largest local error.
_CUT, _LOW, _HIGH = 0.25, 0.5, 0.3


@cache
def _sobolev(dim: int, q: float) -> float:
    """Return the constant for a simplex whose edges along a path have the length 1."""
    s, reach = 1 / (1 / 2 - 1 / q), 24.5
    squares = np.square(np.indices([49] * dim) - 24).sum(axis=0).ravel()
    beyond = (
        (1 + dim**0.5 / 2 / reach) ** s * 2 * np.pi * (dim - 1) * reach ** (dim - s) / (s - dim)
    )
    return float((np.sum(squares[squares > 0] ** (-s / 2)) + beyond) ** (1 / s) / np.pi)


def _path_lengths(found: Certificate) -> Array:
    """Return the norm of the matrix of a path's edges, in each cell's metric, for the best path."""
    d, result = found.operator.cells.dim, np.full(found.operator.cells.count, np.inf)
    gram = found.operator.metric.flux_gram
    for order in (order for order in permutations(range(d + 1)) if order[0] < order[-1]):
        edges = np.diff(np.eye(d + 1)[list(order), 1:], axis=0)
        sums = np.abs(gram @ np.kron(edges, edges).T).reshape(-1, d, d).sum(axis=2)
        result = np.minimum(result, sums.max(axis=1))
    return np.sqrt(result)


def _embeddings(found: Certificate) -> tuple[Array, Array, Array]:
    """Return q and ρ with mean |v − v̄|^q ≤ (ρ ‖a^(1/2) ∇v‖)^q on each cell, and ρ for q = 4."""
    cells, size = found.operator.cells, _path_lengths(found)
    q = np.full(cells.count, _EXPONENTS[cells.dim])
    constant = size * _sobolev(cells.dim, _EXPONENTS[cells.dim])
    if cells.weights is not None:
        least, most = cells.weights.min(axis=1), cells.weights.max(axis=1)
        lifted, q[least < 0.1] = 2**0.5 * _sobolev(3, 2 * _AT_AXIS - 2), _AT_AXIS
        lifted = (lifted**_AT_AXIS + _AT_AXIS / 3 * lifted ** (_AT_AXIS - 1)) ** (1 / _AT_AXIS)
        constant = np.where(
            least < 0.1,
            lifted * np.sqrt(3 / most) * found.operator.metric.diameter,
            constant / least.clip(0.1) ** 0.5,
        )
        constant *= 2 * most ** (1 / q)
    scale = np.sqrt(found.terms.kappa_minus / cells.volume)
    return q, constant * scale, _sobolev(cells.dim, 4) * size * scale


class _Errors:
    """The residual of a certificate, as it acts on any Green's function. It is collective.

    Attributes:
        squares: The factor of the function's mean in each cell.
        local: Each cell's error that does not fall with the distance from it.
    """

    def __init__(self, heights: Heights) -> None:
        self._heights, found = heights, heights.certificate
        self._comm = found.operator.cells.comm
        self._q, self._reach, fourth = _embeddings(found)
        fine, crude = heights.fine.clip(1e-150), np.maximum(heights.crude, heights.fine)
        self.squares = np.square(heights.plain + heights.jumps + (1 + _CUT) * fine)
        self.local = (1 + _CUT) * fine * (crude / (_CUT * fine)) ** (2 / self._q) * self._reach
        self.local += heights.fourth * fourth + heights.jump_traces
        height = reference.height(found.operator.cells.dim, found.operator.degree)
        self._crude = (crude + heights.in_jumps + height * heights.plain).clip(1e-150)

    def terms(self, sources: Array, least: float) -> tuple[float, float, list]:
        """Return the factors of √W and of W in the bound, and its other terms for each cell.

        W is at least `least`, and solves the problem for the `sources`.
        """
        comm, q, total = self._comm, self._q, parallel.total(self._comm, sources)
        small = _HIGH * parallel.largest(comm, self.local)
        sizes = np.log(self._crude) + q / 4 * np.log(8 * self._reach**2)
        levels = (sizes - math.log(small * (1 - 2 ** (1 / 2 - _AT_AXIS / 4)))) / (q / 4 - 1 / 2)
        highest = np.maximum(levels - math.log(least), np.log(2 / sources)) + math.log(total / _LOW)
        length = float(np.logaddexp(0, parallel.largest(comm, highest)))
        ratios = self.squares / sources, self._heights.net / sources
        root, linear = (parallel.largest(comm, ratio) for ratio in ratios)
        parts = [(length / 2 + _HIGH) * self.local, self._heights.in_masses, self._heights.held]
        if far := parallel.largest(comm, self._heights.far):
            operator = self._heights.certificate.operator
            mass, is_far = operator.boundary_mass, operator.ends.far[operator.natural.index]
            outlet = parallel.total(comm, (mass.mean * mass.on.measure)[is_far])
            parts.append(self._heights.far * (1 + length + math.log1p(outlet * least * _LOW)))
            linear += far / least
        return math.sqrt(length * root * (1 + _LOW)), linear, parts


class Pointwise:
    """The bound for one certificate. Making one is collective.

    Attributes:
        bounds: One on |u − u*| in each cell.
        is_bounded: Whether they are proven. On a very coarse mesh they may only guide refinement.
        sources: The load in each cell that stands for its error.
        parts: Some terms of each cell, whose largest values are in all `bounds`.
        auxiliary: The certificate of the problem with those sources.
        rounding: About the share of the bounds that is round-off.
    """

    def __init__(self, heights: Heights, solve: Callable[[Array], Certificate]) -> None:
        """`solve` takes a load for each cell, and has zero for all other data."""
        errors, cells = _Errors(heights), heights.certificate.operator.cells
        comm, total = cells.comm, parallel.total(cells.comm, errors.squares)
        self.rounding = parallel.norm(comm, heights.rounding) / math.sqrt(total)
        self.sources = errors.squares / total + 0.05 / cells.index_map.size_global
        self.sources += 0.1 * heights.net / (parallel.total(comm, heights.net) or 1)
        self.auxiliary = solve(self.sources)
        levels, least = self._levels(self.auxiliary)
        root, linear, self.parts = errors.terms(self.sources, least)
        self.bounds = root * np.sqrt(levels) + linear * levels
        self.bounds += sum(parallel.largest(comm, part) for part in self.parts)

    def _levels(self, found: Certificate) -> tuple[Array, float]:
        """Return a bound on W in each cell, and the least of those."""
        cells = found.operator.cells
        modes = found.reconstruction.potential
        table = reference.bernstein(cells.dim, found.operator.degree)[1]
        own = np.minimum((modes @ table).max(axis=1), largest(modes, cells.dim)).clip(0)
        least = 0.03 * parallel.largest(cells.comm, own) + 1e-300
        root, linear, parts = _Errors(Heights(found)).terms(self.sources, least)
        own += sum(parallel.largest(cells.comm, part) for part in parts)
        # W is at most those values, plus root √W, plus linear W.
        self.is_bounded, left = linear < 0.99, 1 - linear if linear < 0.99 else 0.01
        return np.square((root + np.sqrt(root**2 + 4 * left * own)) / (2 * left)).clip(least), least
