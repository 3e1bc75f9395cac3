"""Which cells to refine: once by their indicators, or several times by a forecast."""

from ._forecast import Leap, Plan, forecast
from ._mark import check_theta, largest_share, mark, too_small
