"""The four HDG schemes: their spaces, UFL forms and stabilization."""

from ._schemes import Mixed, Primal

__all__ = ["Mixed", "Primal"]
