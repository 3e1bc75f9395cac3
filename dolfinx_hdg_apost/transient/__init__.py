"""Intervals for outputs at all times, from steady solves. docs/transient.md derives them."""

from ._band import Band
from ._evolution import Evolution, checked_time, modes_at
from ._follower import Follower
from ._solves import Haste
from ._times import checked_times
