"""Bounds by powers, which hold a formula at its singularities. docs/proof.md derives them."""

from ._bounds import power_bounds
from ._factors import has_poles
