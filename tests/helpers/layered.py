"""Exact transients in stacks of plane, cylindrical or spherical layers.

Each layer has a closed form after a Laplace transform, and Talbot's rule takes that back.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

import dolfinx_hdg_apost as hdg


class Layer(NamedTuple):
    end: float  # May be inf, for a last plane layer.
    a: float = 1.0
    m: float = 1.0
    r: float = 0.0
    contact: float = np.inf  # With the layer before.


@dataclass
class Stack:
    """Layers along x, whose sections grow like x to the `power`.

    A load is a dict: "left" and "right" are each end's g, a number names a layer's source, and
    ("initial", i) its initial value. An output is ("point", x), ("mean", layer) or ("flux", end).
    """

    layers: list
    films: dict = field(default_factory=dict)  # c by end. inf holds it, and none insulates it.
    start: float = 0.0
    power: int = 0

    def _span(self, i):
        return self.layers[i - 1].end if i else self.start, self.layers[i].end

    def _basis(self, i, s, x):
        """Return the values and slopes of two free solutions, and of that for a unit source."""
        (low, high), (_, a, m, r, _), n = self._span(i), self.layers[i], self.power
        if (mass := r + s * m) == 0:
            second = [(x, 1), (np.log(x or 1), 1 / (x or 1)), (1 / (x or 1), -1 / (x or 1) ** 2)][n]
            return np.array([(1, 0), second, (-(x**2) / (2 * (n + 1) * a), -x / ((n + 1) * a))]).T
        k = np.sqrt(mass / a + 0j)
        up, down = np.exp(-k * (high - x)) if high < np.inf else 0, np.exp(-k * (x - low))
        free = [(up, k * up), (down, -k * down)]
        if n:
            z, scale = k * (x or 1e-100), abs(up)
            rising = [special.ive((n - 1) / 2 + j, z) * scale for j in (0, 1)]
            falling = [special.kve((n - 1) / 2 + j, z) * down * (low > 0) for j in (0, 1)]
            free = np.array([(rising[0], k * rising[1]), (falling[0], -k * falling[1])])
            free /= z ** ((n - 1) / 2)
        return np.array([*free, (1 / mass, 0)]).T

    def transfer(self, load, output, s):
        """Return s times the transform of an output, for loads that begin at t = 0."""
        count, n = len(self.layers), self.power
        sources = [
            load.get(i, 0) + s * layer.m * load.get(("initial", i), 0)
            for i, layer in enumerate(self.layers)
        ]

        def at(i, x):
            """Return u and a u' as rows, of which the last column is constant."""
            rows, found = np.zeros((2, 2 * count + 1), complex), self._basis(i, s, x)
            rows[:, 2 * i : 2 * i + 2], rows[:, -1] = found[:, :2], found[:, 2] * sources[i]
            return rows * [[1], [self.layers[i].a]]

        unit, last = np.eye(2 * count + 1), self.layers[-1].end
        ends, rows = {"left": (0, self.start, -1), "right": (count - 1, last, 1)}, []
        for name, (i, x, normal) in ends.items():
            if x == np.inf or (n and not x):
                rows.append(unit[2 * i + (x == 0)])
                continue
            (u, flux), c = at(i, x), self.films.get(name, 0)
            rows.append(
                (u if c == np.inf else normal * flux + c * u) - load.get(name, 0) * unit[-1]
            )
        for i, layer in enumerate(self.layers[1:], 1):
            before, after = (at(j, self._span(i)[0]) for j in (i - 1, i))
            rows += [after[1] - before[1], after[0] - before[0] - after[1] / layer.contact]
        rows = np.array(rows) / np.abs(rows)[:, :-1].max(axis=1, keepdims=True)
        solution, (kind, where) = np.append(np.linalg.solve(rows[:, :-1], -rows[:, -1]), 1), output
        if kind == "point":
            return at(sum(layer.end < where for layer in self.layers), where)[0] @ solution
        if kind == "flux":
            i, x, normal = ends[where]
            return normal * at(i, x)[1] @ solution
        (low, high), layer = self._span(where), self.layers[where]
        if (mass := layer.r + s * layer.m) == 0:
            x, weights = np.polynomial.legendre.leggauss(24)
            weights *= (x := low + (high - low) * (x + 1) / 2) ** n
            return weights @ [at(where, y)[0] @ solution for y in x] / weights.sum()
        inflow = (high**n * at(where, high)[1] - low**n * at(where, low)[1]) @ solution
        return (inflow * (n + 1) / (high ** (n + 1) - low ** (n + 1)) + sources[where]) / mass

    def exact(self, loads, output, t, start=None, nodes=28):
        """Return an output at t > 0. `loads` has a load for each signal, and for None."""
        total = 0.0
        for signal, load in loads.items():

            def transfer(s, load=load):
                return self.transfer(load, output, s)

            if isinstance(signal, hdg.Sine):
                total += _under_sine(transfer, signal, t, start, nodes)
                continue
            rows = ([0], [1]) if signal is None else (signal.times, signal.values)
            total += _under_table(transfer, *map(np.array, rows), t, start, nodes)
        return total.real


def inverse(transform, t, nodes):
    """Return a function from its transform, on the contour of Trefethen, Weideman and Schmelzer."""
    angles = np.pi * (2 * np.arange(nodes) + 1 - nodes) / nodes
    turned = 0.6407 * angles
    z = nodes * (0.5017 * angles / np.tan(turned) - 0.6122 + 0.2645j * angles)
    slopes = 0.5017 * (1 / np.tan(turned) - turned / np.sin(turned) ** 2) + 0.2645j
    return np.exp(z) * slopes @ [transform(s) for s in z / t] / (1j * t)


def _under_table(transfer, times, values, t, start, nodes):
    """The first row's value acts from t = 0 or for ever, and then each piece is two ramps."""
    total = values[0] * (transfer(0) if start else inverse(lambda s: transfer(s) / s, t, nodes))
    for early, late, rise in zip(times, times[1:], np.diff(values), strict=False):
        power = 1 + (late > early)
        for time, amount in [(early, 1), (late, -1)][:power] * bool(rise):
            if time < t:
                response = inverse(lambda s, n=power: transfer(s) / s**n, t - time, nodes)
                total += amount * rise / (late - early or 1) * response
    return total


def _under_sine(transfer, sine, t, start, nodes):
    pole, turn = 2j * np.pi / sine.period, np.exp(1j * sine.phase)
    total = (turn * (gain := transfer(pole)) * np.exp(pole * t)).imag
    if start == "periodic":
        return total
    total += (turn * inverse(lambda s: (transfer(s) - gain) / (s - pole), t, nodes)).imag
    if start == "steady":
        total += turn.imag * (transfer(0) - inverse(lambda s: transfer(s) / s, t, nodes))
    return total
