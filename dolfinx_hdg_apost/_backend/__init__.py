"""DOLFINx, PETSc, MPI, numba and floats: versions, lifetimes, failures, compilation and digits."""

from . import compat, expressions, jit, laplacian, memory, meshes, parallel, petsc, simd
from .digits import format_as, format_ends, format_interval, format_lower, format_upper
from .failures import collective, communicating, warn
from .files import draft_folder
from .jit import constant, kernel
from .parallel import Array, Fetcher, add_rows
from .petsc import Scope
from .simd import full, load, store
from .stages import running_stages, stage
