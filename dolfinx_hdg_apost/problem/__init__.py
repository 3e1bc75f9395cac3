"""The problem: its mesh, tags and data, and their refinement."""

from ._problem import Problem

__all__ = ["Problem"]
