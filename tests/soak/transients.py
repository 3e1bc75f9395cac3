"""Random problems in time with exact solutions.

Most are stacks of layers, in which u depends on x alone, under steps, tables and sines. The others
have a manufactured solution, with materials that vary.
"""

import itertools
from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import mesh
from layered import Layer, Stack
from support import COMM, SCHEMES, integrate

import dolfinx_hdg_apost as hdg

CHOICES = {
    "body": ["plane"] * 4
    + ["line", "cylinder", "ring", "open", "periodic", "solid", *["varied"] * 2],
    "scheme": [*SCHEMES, None],
    "order": [1, 2, 2, 3],
    "start": [None, None, None, "steady", "periodic"],
    "level": [0, 0, 300],
    "options": [{}, {}, {}, {"ksp_rtol": 1e-4}],
    "sharp": [False] * 9 + [True],
}
ENDS = {"D": np.inf, "R": 3.0, "N": 0.0}


def _at(x0):
    return lambda x: np.isclose(x[0], x0, atol=0, rtol=1e-9) | (np.abs(x[0] - x0) < 1e-15)


def _between(low, high):
    return lambda x: (low <= x[0]) & (x[0] <= high)


def _signal(rng, span, start):
    if start == "periodic" or rng.random() < 0.3:
        return hdg.Sine(span * 10 ** rng.uniform(-1, 0.5), rng.choice([0, rng.uniform(-4, 4)]))
    times = np.sort(rng.choice(12, rng.integers(1, 6), replace=False)) * span / 10
    times = times.repeat(rng.integers(1, 3, len(times)))
    return hdg.Schedule(times, rng.normal(size=len(times)).round(2))


class _Case:
    """What `follow` needs. `goals` has each one's exact value by the time."""

    def __init__(self, draw, rng, span):
        self.draw, self.span = draw, span
        self.times = np.unique(
            span * np.append(10 ** rng.uniform(-2, 0, 2), rng.choice(11, 3) / 10)
        )
        self.scheme = draw.scheme and SCHEMES[draw.scheme](draw.order - ("mixed" in draw.scheme))
        self.others = span * np.append(10 ** rng.uniform(-7, 1, 4), rng.choice(11, 2) / 10 + 1e-5)


class StackCase(_Case):
    def __init__(self, draw, rng):
        super().__init__(draw, rng, 10 ** rng.uniform(-1.5, 0.5))
        self._rng, is_open = rng, draw.body == "open"
        first = {"ring": 0.4}.get(draw.body, 0.0)
        edges = first + np.append(0, np.cumsum(rng.uniform(0.2, 0.5, rng.integers(1, 4))))
        layers = [self._layer(end, i) for i, end in enumerate(edges[1:])]
        stores = -1 if is_open else rng.integers(len(layers))
        layers[stores] = layers[stores]._replace(m=layers[stores].m or 1.0)
        kinds = {end: rng.choice(list(ENDS)) for end in ("left", "right")}
        if draw.start and not is_open:
            kinds["right"] = rng.choice(["D", "R"])
        kinds.pop({"cylinder": "left", "open": "right"}.get(draw.body), None)
        if is_open:
            draw.start, layers[-1] = None, layers[-1]._replace(r=0.0)
            layers.append(layers[-1]._replace(end=np.inf, contact=np.inf))
        films = {end: ENDS[kind] for end, kind in kinds.items()}
        self._stack = Stack(layers, films, first, int(draw.body in ("cylinder", "ring")))
        self._edges, self._keys = edges, list(map(_between, edges, edges[1:]))
        self._ends = {end: _at(edges[-(end == "right")]) for end in kinds}
        self._loads = self._draw_loads()
        self.problem = self._problem(self._mesh(), kinds)
        self.goals = self._goals()

    def _layer(self, end, number):
        rng = self._rng
        contact = rng.choice([np.inf, np.inf, 10 ** rng.uniform(0, 2)]) if number else np.inf
        a, m = 10 ** rng.uniform(-1, 1, 2)
        return Layer(end, a, m * (rng.random() > 0.2), 2.0 * (rng.random() < 0.2), contact)

    def _draw_loads(self):
        rng, draw, stack = self._rng, self.draw, self._stack
        inside = range(len(self._keys) - (draw.body == "open"))
        places = [*self._ends, *inside]
        signals = [_signal(rng, self.span, draw.start) for _ in range(rng.integers(3))]
        loads = {
            signal: {place: rng.normal() for place in places if rng.random() < 0.5}
            for signal in [None, *signals]
        }
        # The level is a solution by itself.
        for end, c in stack.films.items():
            loads[None][end] = loads[None].get(end, 0) + draw.level * (1 if c == np.inf else c)
        varies = rng.random() < 0.4
        for i, layer in enumerate(stack.layers):
            loads[None][i] = loads[None].get(i, 0) + draw.level * layer.r
            if not draw.start:
                loads[None]["initial", i] = draw.level + rng.normal() * (varies and i in inside)
        return loads

    def _mesh(self):
        draw, rng, count = self.draw, self._rng, len(self._keys) * self._rng.integers(1, 3)
        sizes = {"line": (), "solid": (1, 1)}.get(draw.body, (rng.integers(1, 4),))
        make = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)
        msh = make[len(sizes)](COMM, int(count), *map(int, sizes))
        x = msh.geometry.x
        x[:, 0] = np.interp(x[:, 0], np.linspace(0, 1, len(self._edges)), self._edges)
        x[:, 1] *= 0.5
        x[:, 1] += 0.1 * np.sin(2 * np.pi * x[:, 1]) * np.sin(7 * x[:, 0]) * (draw.body == "plane")
        self._area = 1 if draw.body == "line" else 0.5
        return msh

    def _problem(self, msh, kinds):
        draw, layers, keys = self.draw, self._stack.layers, self._keys

        def load(place):
            terms = ((s or 1) * own[place] for s, own in self._loads.items() if own.get(place))
            return sum(terms, 0.0)

        def by_layer(values):
            return dict(zip(keys, map(float, values), strict=False))

        data = {"dirichlet": {}, "neumann": {}, "robin": {}}
        for end, kind in kinds.items():
            name = {"D": "dirichlet", "N": "neumann", "R": "robin"}[kind]
            data[name][self._ends[end]] = (ENDS[kind], load(end)) if kind == "R" else load(end)
        if draw.body == "open":
            data["infinite"] = _at(self._edges[-1])
        if draw.body == "periodic":
            data["periodic"] = [(lambda x: x[1] < 1e-9, lambda x: x[1] > 0.5 - 1e-9, 0.0)]
        joints = zip(self._edges, layers, strict=False)
        return hdg.Problem(
            msh,
            coefficient=by_layer(layer.a for layer in layers),
            capacity=by_layer(layer.m for layer in layers),
            reaction=by_layer(layer.r for layer in layers),
            source={key: load(i) for i, key in enumerate(keys)},
            initial=draw.start
            or by_layer(self._loads[None]["initial", i] for i in range(len(keys))),
            contact={_at(x): float(layer.contact) for x, layer in joints if layer.contact < np.inf},
            axisymmetric=bool(self._stack.power),
            **data,
        )

    def _goals(self):
        rng, stack, edges, dim = self._rng, self._stack, self._edges, self.problem.mesh.topology.dim
        end, number = rng.choice(list(self._ends)), int(rng.integers(len(self._keys)))
        wall, x = edges[-(end == "right")], rng.choice([edges[0], rng.uniform(edges[0], edges[-1])])
        point = [x, *rng.uniform(0, 0.5, dim - 1)][: 1 if self.draw.body == "line" else dim]
        area = self._area * (2 * np.pi * wall) ** stack.power
        found = [
            (hdg.PointValue(point), ("point", x), 1),
            (hdg.Mean(cells=self._keys[number]), ("mean", number), 1),
            (hdg.Mean(facets=self._ends[end]), ("point", wall), 1),
            (hdg.BoundaryFlux(self._ends[end]), ("flux", end), area),
        ]

        def exact(output, factor):
            def at(t):
                both = [stack.exact(self._loads, output, t, self.draw.start, n) for n in (24, 28)]
                noise = 1e-10 * (1 + self.draw.level + abs(both[1]))
                return factor * both[1], factor * (10 * abs(both[1] - both[0]) + noise)

            return at

        return [(found[i][0], exact(*found[i][1:])) for i in rng.choice(4, 2, replace=False)]


class VariedCase(_Case):
    """u = level + X(x) φ(t) on a square, where the source has φ and its derivative."""

    def __init__(self, draw, rng):
        super().__init__(draw, rng, span := 10 ** rng.uniform(-1.5, 0.5))
        msh, phases = (
            mesh.create_unit_square(COMM, *rng.integers(2, 5, 2).tolist()),
            rng.random(5) * 6,
        )
        x, is_revolved, point = (
            ufl.SpatialCoordinate(msh),
            rng.random() < 0.3,
            rng.uniform(0.1, 1, 2),
        )
        if draw.start == "periodic" or (not draw.start and rng.random() < 0.5):
            omega = 2 * np.pi / (period := span * 10 ** rng.uniform(-0.5, 0.5))
            factor, rate = (hdg.Sine(period, phases[0] + turn) for turn in (0, np.pi / 2))
            rate, self._factor = omega * rate, lambda t: np.sin(omega * t + phases[0])
        else:
            knots, values = span * np.array([0, 0.3, 0.7]), rng.normal(size=3)
            slopes = np.r_[0, np.repeat(np.diff(values) / np.diff(knots), 2), 0]
            factor, rate = hdg.Schedule(knots, values), hdg.Schedule(knots.repeat(2), slopes)
            self._factor = lambda t: np.interp(t, knots, values)

        def shape(x, library):
            return (1 - x[0] ** 2) * library.sin(3 * x[1] + phases[1]) + x[0] ** 2

        u, a, m = (
            shape(x, ufl),
            1 + ufl.sin(x[0] * x[1] + phases[2]) / 2,
            1.1 + ufl.sin(3 * x[1] + phases[3]),
        )
        sigma, n = a * ufl.grad(u), ufl.FacetNormal(msh)
        # A body of revolution has the further term σ_r/r.
        outflow = -ufl.div(sigma) - is_revolved * 2 * a * (1 - ufl.sin(3 * x[1] + phases[1]))
        top, weight = (lambda x: np.isclose(x[1], 1)), 2 * np.pi * x[0] if is_revolved else 1.0
        c = 2 + x[0]
        self.problem = hdg.Problem(
            msh,
            coefficient=a,
            capacity=m,
            initial=draw.start or draw.level + self._factor(0) * u,
            source=m * u * rate + outflow * factor,
            dirichlet=draw.level + u * factor,
            robin={top: (c, c * draw.level + (ufl.dot(sigma, n) + c * u) * factor)},
            axisymmetric=is_revolved,
        )
        dx, on_top = ufl.dx(msh, degree=20), ufl.conditional(x[1] > 1 - 1e-9, 1, 0) * weight
        wave = ufl.cos(4 * x[1]) * weight
        found = [
            (hdg.PointValue(point), shape(point, np), 1),
            (hdg.Mean(), integrate(u * weight * dx) / integrate(weight * dx), 1),
            (hdg.Integral(ufl.cos(4 * x[1])), integrate(u * wave * dx), integrate(wave * dx)),
            (hdg.BoundaryFlux(top), integrate(on_top * sigma[1] * ufl.ds(msh, degree=20)), 0),
        ]
        self.goals = [
            (goal, lambda t, size=size, one=one: (size * self._factor(t) + draw.level * one, 1e-11))
            for goal, size, one in (found[i] for i in rng.choice(4, 2, replace=False))
        ]


def transients_case(seed, **fixed):
    """Return the case of a seed, with some of its draws fixed."""
    rng = np.random.default_rng(seed)
    draws = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()} | fixed
    return (VariedCase if draws["body"] == "varied" else StackCase)(
        SimpleNamespace(seed=seed, **draws), rng
    )


def follow(case, steps=2):
    """Return a run's curves, and each interval with the exact value and the error in that."""
    goals = {str(i): goal for i, (goal, _) in enumerate(case.goals)}
    options = {"sharp": case.draw.sharp, "petsc_options": case.draw.options, "max_steps": steps}
    curves = hdg.adapt(
        case.problem, case.scheme, goal=goals, times=case.times, tol=1e-5, max_dofs=4000, **options
    ).curves.values()
    checks = []
    for curve, (_, exact) in zip(curves, case.goals, strict=True):
        # At t = 0 the reference has no value, and at a step it has the one before.
        times = [t for t in [*case.times, *case.others] if t > 0]
        values = {t: exact(t * (1 - 1e-14)) for t in times}
        checks += [(curve(t), *values[t]) for t in times]
        inside = [t for t in times if case.times[0] < t <= case.times[-1]]
        low, high = curve.minimum(), curve.maximum()
        span = hdg.Enclosure(low.lower, high.upper, low.notes + high.notes, ())
        checks += [(span, *values[t]) for t in inside]
        if inside and np.isfinite(high.upper - low.lower) and high.where[0] > 0:
            checks.append((high, *exact(high.where[0] * (1 - 1e-14))))
        # The output passes each level between two of its values. The reference's own value need not
        # be one: on a plateau, its error may put it out of reach.
        for earlier, t in itertools.pairwise(sorted(set(inside))[:3]):
            (before, error), (value, slack) = values[earlier], values[t]
            if abs(before - value) > error + 2 * slack:
                found = curve.reaches(value + np.sign(before - value) * slack)
                checks.append((hdg.Enclosure(found.lower, np.inf, (), ()), t, 0.0))
    return list(curves), checks


def verdict(case):
    """Return the entries that `run` of random_problems.py gives a case."""
    curves, checks = follow(case)
    gaps = [(max(own.lower - x, x - own.upper), own, x, slack) for own, x, slack in checks]
    # An exact solve can be narrower than the reference is accurate.
    telling = [(own, x) for _, own, x, slack in gaps if 100 * slack < own.half_width < np.inf]
    return {
        "ratios": [],
        "misses": [float(abs(x - own.value) / own.half_width) for own, x in telling],
        "sound": all(gap <= slack for gap, *_, slack in gaps),
        "doubts": [],
        "withheld": [curve.notes for curve in curves if curve.notes],
        "proven": all(curve.proven for curve in curves),
        "round_off": False,
    }
