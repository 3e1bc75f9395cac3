"""The equilibrated flux σ* and the continuous potential u*."""

from ._corrections import Effort
from ._flux import lifting_gain
from ._improvement import Improver
from ._reconstruction import Reconstruction, reconstruct
from ._residual import Residual
from ._subdomain import Factors
