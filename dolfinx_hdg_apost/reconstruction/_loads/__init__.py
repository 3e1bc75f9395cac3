"""What σ* is to balance: f − r u_h in the cells, and g − c û on the natural boundary."""

from ._free_facets import FreeFacets
from ._natural import natural_flux
from ._source import CellResidual, CellSource
