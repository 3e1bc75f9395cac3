"""The four HDG schemes. No other folder asks which one it has."""

from ._cell_matrices import CellMatrices
from ._discretization import Discretization
from ._kernels import create_measure
from ._method import robin_form
from ._mixed import Mixed
from ._primal import Primal
from ._schemes import Scheme, count_unknowns, discretize, fastest_degree, fastest_scheme, method_of
from ._state import State

__all__ = ["Mixed", "Primal"]
