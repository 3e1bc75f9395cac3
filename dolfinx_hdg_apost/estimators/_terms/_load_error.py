"""The quadrature errors and the round-off in the cells' net loads, which act across the domain."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import EPS, dense
from ...reconstruction import Reconstruction
from ._neumann_oscillation import neumann_oscillation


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


def load_error(pair: Reconstruction, kappa_minus: Array, rounding: Array) -> LoadError:
    """Return the errors with their energy, beside the `rounding` term. Collective."""
    data, comm = pair.data, pair.data.cells.comm
    errors = pair.cell_residual.load_error + data.natural.onto_cells(pair.residual.load_error)
    sizes = data.cells.volume * np.sqrt(dense.squares(data.source.modes))
    for on, load in data.sheets:
        errors += on.onto_cells(load.integral_error)
    for on, load in (*data.sheets, (data.natural, data.natural_load)):
        sizes += on.onto_cells(on.measure * np.sqrt(dense.squares(load.modes)))
    # Round-off in the loads exceeds that in u* only where they cancel behind a large resistance.
    sizes *= 4 * EPS
    worst = parallel.total(comm, sizes[sizes > 0] * np.sqrt(pair.network.distance[sizes > 0]))
    sizes *= worst > parallel.norm(comm, rounding)
    own = _drained(pair, kappa_minus, sizes)
    return LoadError(errors + sizes, _drained(pair, kappa_minus, errors) + own, own)
