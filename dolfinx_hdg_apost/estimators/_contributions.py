"""The bound's terms under the names by which users know them."""

import numpy as np

from .._backend import parallel
from .._simplex import dense
from ..problem import Approximation
from ..reconstruction import Reconstruction
from ._theorem import Terms

# A cell's Dirichlet term within this factor of its rounding term is reported as rounding.
_MAGNIFIED = 100


def contributions(pair: Reconstruction, judged: Approximation, t: Terms) -> dict[str, float]:
    """Return the norm of each over the whole mesh. Collective."""
    data, metric, cones = pair.data, pair.data.metric, pair.lifting.cones
    change = pair.flux - judged.flux
    potential, coefficient, lifting = t.potential_distance, np.zeros(0), cones.energy
    if data.coefficient.varies:
        potential = metric.norm(judged.flux - data.coefficient.times(pair.gradient))
        excess = t.flux_distance - metric.norm(change), t.potential_distance - potential
        coefficient = dense.hypot(*excess)
        lifting = t.lifting.remainder
    elif cones.projection.size:
        potential = metric.norm(judged.flux - pair.unlifted_gradient)
    change -= pair.repair
    # Differentiating g magnifies its round-off, and a jump of g is no round-off.
    dirichlet = dense.hypot(lifting + t.lifting.error, t.lifting.on_robin, t.lifting.in_cell)
    jumps = t.findings.jumps | dense.row_max(pair.lifting.continuity.unresolved)
    moved = (~jumps & (dirichlet <= _MAGNIFIED * t.rounding)) * dirichlet - jumps * t.rounding
    imbalance = np.hypot(t.robin_imbalance, pair.residual.shifted_imbalance)
    terms = {
        "flux": metric.norm(change),
        "potential": potential,
        "source": t.source_oscillation,
        "dirichlet": dirichlet - moved,
        "neumann": dense.hypot(t.neumann_oscillation, t.robin_residual),
        "robin": t.robin_distance + t.trace_distance,
        "coefficient": coefficient,
        "algebraic": dense.hypot(metric.norm(pair.repair), imbalance, pair.cell_residual.imbalance),
        "rounding": t.rounding + t.flux_rounding + moved,
    }
    if data.reaction:
        terms["reaction"] = np.hypot(t.reaction_residual, t.reaction_distance)
    sizes = {name: parallel.norm(data.cells.comm, term) for name, term in terms.items()}
    sizes["source"] += t.slab.energy
    sizes["rounding"] += t.load_error.rounding
    return sizes | {"quadrature": t.load_error.energy - t.load_error.rounding}
