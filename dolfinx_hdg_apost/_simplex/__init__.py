"""Cell geometry, polynomials and small dense algebra, which know nothing of HDG."""

from . import dense, functions, geometry, jacobi, lanes, polytopes, reference
from .cells import Cells, Setting, describe, skewed, sorted_vertices
from .curving import Bends, Curving, bent_mesh, curving_of, summed_jacobian
from .doubled import Doubled, accurate_total
from .functions import create_skeleton, on_skeleton, owned_facets
from .metric import Metric
from .numbering import Numbering, lagrange_layout
from .points import Points, Simplices
from .reference import EPS
from .seams import Glued, Rise, seams_of
from .wiring import Cut
