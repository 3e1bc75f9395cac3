"""Polynomials with exact coefficients, and integrals over simplices in 80 digits."""

from decimal import Context, Decimal, localcontext
from fractions import Fraction
from functools import cache, reduce
from itertools import product
from math import factorial, prod
from operator import add

import numpy as np

DIGITS = Context(prec=80)


class Polynomial:
    """A sum of monomials, with a fraction for each tuple of powers."""

    def __init__(self, terms=()):
        self.terms = {}
        for powers, c in terms:
            self.terms[powers] = self.terms.get(powers, 0) + Fraction(c)
        self.terms = {powers: c for powers, c in self.terms.items() if c}

    def __add__(self, other):
        return Polynomial([*self.terms.items(), *other.terms.items()])

    def __mul__(self, other):
        if not isinstance(other, Polynomial):
            return Polynomial((p, c * Fraction(other)) for p, c in self.terms.items())
        pairs = product(self.terms.items(), other.terms.items())
        return Polynomial((tuple(map(add, p, q)), b * c) for (p, b), (q, c) in pairs)

    def changed(self, axis, change):
        """Return it with each power of one variable replaced by a new power and a factor."""
        found = ((p, c, *change(p[axis])) for p, c in self.terms.items())
        return Polynomial(((*p[:axis], k, *p[axis + 1 :]), c * f) for p, c, k, f in found)

    def derivative(self, axis):
        return self.changed(axis, lambda k: (k - 1, k))

    def at(self, axis, value):
        return self.changed(axis, lambda k: (0, Fraction(value) ** k))

    def integral(self, box):
        """Return that over a box. An axis with equal ends is held there."""

        def along(k, low, high):
            return low**k if low == high else (high ** (k + 1) - low ** (k + 1)) / (k + 1)

        terms = (c * prod(map(along, p, *zip(*box, strict=True))) for p, c in self.terms.items())
        return sum(terms, Fraction())

    def __call__(self, x, number=Fraction):
        """Return its value, or its formula, with coefficients of some type."""
        factors = (
            ([x[i] for i, k in enumerate(p) for _ in range(k)], c) for p, c in self.terms.items()
        )
        return sum((prod(each, start=number(c)) for each, c in factors), number(Fraction()))


def decimal(number):
    number = Fraction(number)
    return DIGITS.divide(number.numerator, number.denominator)


def decimals(numbers):
    return np.vectorize(decimal, [object])(np.array(numbers, object))


def powers(count, total):
    """Return all tuples of so many natural numbers with a sum."""
    return [p for p in product(range(total + 1), repeat=count) if sum(p) == total]


@cache
def rule(dim, degree):
    """Return the barycentric points and the weights of Grundmann and Möller's rule for a mean."""
    s, points, weights = degree // 2, [], []
    for i in range(s + 1):
        m = 2 * (s - i) + 1 + dim
        weight = Fraction((-1) ** i * m ** (2 * s + 1), 4**s * factorial(i) * factorial(m + i))
        for p in powers(dim + 1, s - i):
            points.append([Fraction(2 * k + 1, m) for k in p])
            weights.append(weight * factorial(dim))
    return decimals(points), decimals(weights)


def inverse(matrix):
    """Return that of a matrix of decimals, and the size of its determinant."""
    n, size = len(matrix), Decimal(1)
    both = np.hstack([matrix, decimals(np.eye(n))])
    for k in range(n):
        best = k + np.abs(both[k:, k]).argmax()
        both[[k, best]] = both[[best, k]]
        size, row = size * abs(both[k, k]), both[k] / both[k, k]
        both -= np.outer(both[:, k], row)
        both[k] = row
    return both[:, n:], size


def lagrange(nodes, degree, points):
    """Return the Lagrange functions of some nodes and their derivatives, (1 + dim, q, nodes)."""
    dim = nodes.shape[1]
    monomials = [Polynomial([(p[1:], 1)]) for p in powers(dim + 1, degree)]

    def table(x, items):
        return np.array([item(x.T, decimal) + 0 * x[:, 0] for item in items]).T

    with localcontext(DIGITS):
        slopes = [[item.derivative(i) for item in monomials] for i in range(dim)]
        values = np.array([table(points[:, 1:], items) for items in (monomials, *slopes)])
        return values @ inverse(table(decimals(nodes), monomials))[0]


def total(polynomials):
    return reduce(add, polynomials, Polynomial())
