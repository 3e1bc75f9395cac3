"""Reads a problem from what DOLFINx users write: UFL forms and `DirichletBC`s."""

from ._conditions import with_conditions
from ._forms import Reading
from ._variants import split_residual
