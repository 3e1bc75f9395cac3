"""The guaranteed error bound."""

from ._estimate import Estimate, estimate

__all__ = ["Estimate", "estimate"]
