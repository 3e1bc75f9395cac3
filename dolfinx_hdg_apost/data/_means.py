"""Rough means of a field, for checks and reports."""

from .._simplex import Simplices
from ._field import Field
from ._quadrature import Need
from .projection import Projection, project


def means(field: Field, on: Simplices) -> Projection:
    """Return the mean of a frozen scalar field on each simplex, to some four digits. Collective."""
    return project(on, field, field.evaluate, Need(0, 1, accuracy=0.2))
