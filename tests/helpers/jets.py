"""Forward differentiation in NumPy, so that one formula gives u, its flux and its source."""

import numpy as np
import ufl


class Jet:
    """Values (n,), gradients (d, n) and `second` = M : Hessian, for a matrix M at each point."""

    __array_ufunc__ = None

    def __init__(self, value, gradient, second, matrix):
        self.value, self.gradient, self.second, self.matrix = value, gradient, second, matrix

    @classmethod
    def coordinates(cls, x, matrix=None):
        """Return the jets of x's rows. Without a matrix, (d, d, n), `second` is meaningless."""
        return [
            cls(row, axis[:, None], 0.0, matrix)
            for row, axis in zip(x, np.eye(len(x)), strict=True)
        ]

    def dot(self, other):
        """Return ∇self · M ∇other."""
        if self.matrix is None:
            return 0.0
        return np.einsum("i...,ij...,j...->...", self.gradient, self.matrix, other.gradient)

    def chain(self, value, first, second):
        curvature = first * self.second + second * self.dot(self)
        return Jet(value, first * self.gradient, curvature, self.matrix)

    def __add__(self, other):
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.gradient, self.second, self.matrix)
        sums = self.value + other.value, self.gradient + other.gradient, self.second + other.second
        return Jet(*sums, self.matrix)

    def __mul__(self, other):
        if not isinstance(other, Jet):
            return Jet(self.value * other, self.gradient * other, self.second * other, self.matrix)
        gradient = self.value * other.gradient + other.value * self.gradient
        second = self.value * other.second + other.value * self.second + 2 * self.dot(other)
        return Jet(self.value * other.value, gradient, second, self.matrix)

    def __sub__(self, other):
        return self + -1.0 * other

    __radd__, __rmul__ = __add__, __mul__


def sin(t):
    if isinstance(t, Jet):
        value = np.sin(t.value)
        return t.chain(value, np.cos(t.value), -value)
    return ufl.sin(t) if isinstance(t, ufl.classes.Expr) else np.sin(t)


def exp(t):
    if isinstance(t, Jet):
        return t.chain(*[np.exp(t.value)] * 3)
    return ufl.exp(t) if isinstance(t, ufl.classes.Expr) else np.exp(t)


def ramp(t):
    """Return max(t, 0)², whose second derivative jumps."""
    if isinstance(t, Jet):
        return t.chain(ramp(t.value), 2 * t.value.clip(0), 2.0 * (t.value > 0))
    return ufl.conditional(t > 0, t * t, 0) if isinstance(t, ufl.classes.Expr) else t.clip(0) ** 2
