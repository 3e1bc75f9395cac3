"""The four HDG schemes. No other folder asks which one it has."""

from ._cell_matrices import CellMatrices
from ._choice import check_scheme, count_unknowns, discretize, fastest_degree, fastest_scheme
from ._discretization import Discretization, State
from ._kernels import create_measure
from ._mixed import Mixed
from ._primal import Primal
from ._scheme import Scheme
