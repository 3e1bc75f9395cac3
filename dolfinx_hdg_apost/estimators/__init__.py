"""Guaranteed bounds on the error in the energy norm."""

from ._bound import Bound
from ._certificate import Certificate
from ._certify import certify
from ._estimate import Estimate, check_sharp, estimate, reconstructed_fields
from ._estimator import Estimator
from ._findings import Rated, Status, out_of_range, status_of
from ._heights import Heights
from ._pointwise import Pointwise
from ._rounding import value_rounding
