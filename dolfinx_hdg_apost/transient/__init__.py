"""Intervals for outputs at all times, from steady solves. docs/transient.md derives them."""

from ._band import Band
from ._evolution import Evolution, checked_time
from ._follower import Followed, Follower
from ._roots import Solves
from ._times import checked_times
