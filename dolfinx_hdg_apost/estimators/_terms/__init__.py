"""The terms of the bound, each on the owned cells. docs/bound.md derives them."""

from ._dirichlet_lifting import dirichlet_lifting
from ._flux_distance import flux_and_potential_distances
from ._load_error import load_error
from ._neumann_oscillation import neumann_oscillation
from ._robin_distance import robin_distance
from ._rounding import rounding
from ._source_oscillation import source_oscillation
