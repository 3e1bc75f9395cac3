"""DOLFINx, PETSc, MPI and numba: version differences, lifetimes, failures and compilation."""

from . import compat, jit, laplacian, parallel, petsc, simd
from .failures import collective, communicating, warn
from .jit import constant, kernel
from .parallel import Array, Fetcher, add_rows
from .petsc import Scope
from .simd import full, load, store
from .stages import stage
