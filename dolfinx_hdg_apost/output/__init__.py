"""Files for ParaView, and pictures."""

from . import plot
from ._paraview import write
