"""Each goal as a linear functional: the loads of its adjoint problem, and what is added to it."""

from ._functional import Functional, Known
from ._kinds import check_goal, functional_of
from ._ramp import Ramp
