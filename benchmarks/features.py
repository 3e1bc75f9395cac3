"""Narrow profiles whose moments are known."""

from collections.abc import Sequence
from functools import reduce
from math import gamma, pi
from types import SimpleNamespace
from typing import Any

import numpy as np
import ufl

UFL = SimpleNamespace(
    exp=ufl.exp, sqrt=ufl.sqrt, maximum=ufl.max_value, where=ufl.conditional, logical_and=ufl.And
)


class Feature:
    """A profile of height 1 and half-width `width` across some `axes`, for arrays or UFL."""

    def __init__(self, shape: str, centre: Any, width: float, axes: Sequence[int]) -> None:
        self.shape, self.centre, self.width, self.axes = shape, centre, width, axes
        m = len(axes)
        ball = pi ** (m / 2) / gamma(m / 2 + 1)
        mass, variance = {
            "gauss": (pi ** (m / 2), 1 / 2),
            "cone": (ball / (m + 1), (m + 1) / (m + 2) / (m + 3)),
            "bump": (8 * ball / (m + 2) / (m + 4), 1 / (m + 6)),
            "ball": (ball, 1 / (m + 2)),
            "chip": (2**m, 1 / 3),
        }[shape]
        self.mass, self.variance = mass * width**m, variance * width**2

    def __call__(self, x: Any) -> Any:
        """Return the profile at some points."""
        lib = UFL if isinstance(x, ufl.core.expr.Expr) else np
        t = [(x[i] - self.centre[i]) / self.width for i in self.axes]
        square = sum(s**2 for s in t)
        if self.shape == "gauss":
            return lib.exp(-square)
        if self.shape == "cone":
            return lib.maximum(1 - lib.sqrt(square), 0.0)
        if self.shape == "bump":
            return lib.maximum(1 - square, 0.0) ** 2
        inside = [square < 1] if self.shape == "ball" else [abs(s) < 1 for s in t]
        return lib.where(reduce(lib.logical_and, inside), 1.0, 0.0)
