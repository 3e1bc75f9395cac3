"""The terms of the bound, and what they lack of a proof. docs/bound.md derives them."""

from ._dirichlet_lifting import dirichlet_lifting
from ._findings import findings, out_of_range
from ._flux_distance import flux_and_potential_distances
from ._load_error import enlarged, load_error
from ._neumann_oscillation import neumann_oscillation
from ._reaction_distance import reaction_distance, reaction_residual
from ._robin_distance import robin_distance
from ._rounding import flux_rounding, load_noise, relative_rounding, rounding, value_rounding
from ._slab import Slab, slab
from ._source_oscillation import source_oscillation
