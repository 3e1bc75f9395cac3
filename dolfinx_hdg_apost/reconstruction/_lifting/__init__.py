"""The Dirichlet data: the boundary values of u*, and the extension of what they leave out."""

from ._dirichlet import Lifting, impose_dirichlet
