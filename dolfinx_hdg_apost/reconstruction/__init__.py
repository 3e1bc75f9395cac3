"""The equilibrated flux σ* and the continuous potential u*. Nothing here is public."""

from ._improvement import Improver
from ._reconstruction import Reconstruction, reconstruct
