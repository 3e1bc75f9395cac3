"""The equation on a mesh: an operator with its masses, and the loads that it balances."""

from ._loads import AdjointLoads, Forcing, Load, Loads, present_loads, project_loads
from ._masses import Capacity, Mass
from ._operator import Approximation, Degrees, Operator
