"""The coefficient a: its polynomial for the schemes, and the energy norms that it defines."""

from ._coefficient import Coefficient, coefficient_at, coefficient_formula
from ._expression import coefficient_expression, coefficient_function, scalar_expression
from ._flux import (
    chart_jacobian,
    flux_expression,
    straight_position,
    true_flux,
    true_gradient,
    true_position,
)
from ._groups import CellGroup, Distances
from ._stiffness import Stiffness
