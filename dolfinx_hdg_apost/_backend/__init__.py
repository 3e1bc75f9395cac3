"""DOLFINx, PETSc, MPI and numba: version differences, lifetimes, failures and compilation."""

from . import compat, jit, laplacian, parallel, petsc
from .failures import collective, communicating, warn
from .jit import constant, kernel
from .parallel import Array, Fetcher, add_rows
from .petsc import Scope
from .simd import full, load, prefetch, product, store, transposed_product
from .stages import stage
