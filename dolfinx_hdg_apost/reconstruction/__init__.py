"""The equilibrated flux σ* and the continuous potential u*. Nothing here is public."""

from ._flux import lifting_gain
from ._improvement import Improver
from ._reconstruction import Reconstruction, reconstruct
