"""Files for ParaView, and pictures."""

from ._paraview import write

__all__ = ["write"]
