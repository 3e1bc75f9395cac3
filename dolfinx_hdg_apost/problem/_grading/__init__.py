"""A graded mesh of the same model, in place of a first one that has needles."""

from ._outline import Grading
from ._regrading import Regrading
from ._survey import Survey, jumps_of, may_gain
