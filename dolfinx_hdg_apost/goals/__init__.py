"""The outputs that users can ask for, each as a linear functional with its adjoint's loads."""

from ._coupling import Coupling
from ._energy import Energy
from ._extreme import Maximum, Minimum
from ._flux import BoundaryFlux
from ._goal import Functional, Goal, Settled, named_goals
from ._integral import Integral, Mean
from ._point import PointValue
