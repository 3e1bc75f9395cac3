"""The quadrature errors and the round-off in the cells' net loads, which act across the domain."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import EPS, dense
from ...reconstruction import Reconstruction
from ._neumann_oscillation import neumann_oscillation
from ._rounding import LoadNoise


def enlarged(comm: MPI.Comm, local: Array, energy: float, weights: Array) -> Array:
    """Return indicators whose norm is larger by `energy`, shared out by `weights`. Collective."""
    if not energy:
        return local
    excess = energy * (energy + 2 * parallel.norm(comm, local))
    return np.sqrt(local**2 + excess * (weights / parallel.total(comm, weights)))


class LoadError(NamedTuple):
    """The errors δ_K, and the most `energy` that all of them together can cause."""

    integrals: Array
    energy: float
    rounding: float  # The part of that which is due to round-off.

    def added_to(self, comm: MPI.Comm, local: Array) -> Array:
        """Return indicators whose norm is larger by `energy`, in proportion to δ_K. Collective."""
        return enlarged(comm, local, self.energy, self.integrals)


def _drained(pair: Reconstruction, kappa_minus: Array, errors: Array) -> float:
    """Return the energy of the flows that drain some errors. Collective.

    Whatever their signs, those flows are no larger than for their absolute values.
    """
    data, comm = pair.data, pair.data.cells.comm
    if not parallel.anywhere(comm, errors > 0):
        return 0.0
    flows, absorbed = pair.network.drain(errors)
    outflow, oscillation = data.robin.outflow(flows)
    constants = data.metric.flow_constant(pair.network.inner)
    inside = np.sqrt(kappa_minus) * dense.row_sum(np.abs(flows) * constants)
    inside += neumann_oscillation(data, oscillation, kappa_minus)
    if data.reaction:
        uptake, oscillation = data.reaction.uptake(absorbed)
        inside += np.sqrt(kappa_minus) * data.metric.poincare_constant * oscillation
        inside = np.hypot(inside, uptake)
    return math.hypot(parallel.norm(comm, inside), parallel.norm(comm, outflow))


def load_error(pair: Reconstruction, kappa_minus: Array, noise: LoadNoise) -> LoadError:
    """Return the errors with their energy. Collective."""
    data, cells = pair.data, pair.data.cells
    errors = pair.cell_residual.load_error + data.natural.onto_cells(pair.residual.load_error)
    # A cell's balance takes dim + 3 operations, each of which errs by ε/2.
    rounded = cells.volume * noise.source + (cells.dim + 3) / 2 * EPS * pair.residual.throughput
    rounded += data.natural.onto_cells(data.natural.measure * noise.natural)
    for (on, load), sizes in zip(data.sheets, noise.sheets, strict=True):
        errors += on.onto_cells(load.integral_error)
        rounded += on.onto_cells(on.measure * sizes)
    own = _drained(pair, kappa_minus, rounded)
    return LoadError(errors + rounded, _drained(pair, kappa_minus, errors) + own, own)
