"""Random problems whose solutions are polynomials, so that little but round-off is left.

The domain is a box in the coordinates η = Rᵀ(x − origin)/scales, where R is n times a rotation and
holds integers. The coefficient is R A Rᵀ for a diagonal A. Two layers meet where the last η is 0.
All vertices and data are floats without any rounding, and all outputs are fractions.
"""

from decimal import localcontext
from fractions import Fraction
from itertools import combinations, product
from math import factorial, prod
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import rational
import ufl
from dolfinx import fem, mesh
from rational import Polynomial, decimal, decimals, total
from support import COMM, SCHEMES, create_mesh

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import compat

PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459230781640628")
TURNS = {2: (5, [[3, -4], [4, 3]]), 3: (3, [[1, 2, 2], [2, 1, -2], [2, -2, 1]])}
CHOICES = {
    "dim": [2, 2, 3],
    "scheme": list(SCHEMES),
    "order": [1, 2, 2, 3, 3, 4],
    # The degree of u less that of the scheme. The rest of the choices are for its shape.
    "excess": [-9, -1, 0, 0, 1],
    "profile": ["along", "across", "full"],
    "offset": [0, 0, 300, -(2**20) - 1],
    "body": ["plane"] * 4 + ["solid", "hollow"],
    "turned": [False, True],
    "distorted": [False, True, True],
    "origin": [0, 0, 100, 2**20 + 1],
    "length": [1, 1, 2**-24, 2**16],
    "thickness": [1, 1, 1, 2**-7, 2**-16],
    "conductivity": [1, 1, 2**-36, 2**30],
    "anisotropy": [1, 1, 1, 2**7, 2**20],
    "contrast": [1, 1, 1, 2**10, 2**30],
    "varying": [False] * 5 + [True],
    "boundary": ["D", "DN", "DN", "DNR", "NR", "R", "N"],
    "biot": [1, 1, 2**-24, 2**24],
    "reaction": [0, 0, 0, 1, 2**-24, 2**20],
    "data": ["ufl", "callable"],
    "rtol": [None],
}


class RoundedError(ArithmeticError):
    """A number of the problem is no float."""


def exactly(number):
    if float(number) != number:
        raise RoundedError
    return float(number)


class InSpaceCase:
    """A problem with its exact solution. The sides of layer j have the tags 10 j + 2 axis + end."""

    def __init__(self, draw, rng, comm):
        self.draw, self._rng, self._comm, d = draw, rng, comm, draw.dim
        self._is_revolved = draw.body != "plane"
        self._n, turn = TURNS[d] if draw.turned else (1, np.eye(d, dtype=int).tolist())
        self._turn = np.array(turn, object)
        self._scales = np.full(d, Fraction(draw.length))
        self._scales[-1] *= Fraction(draw.thickness)
        self._origin = self._scales[0] * draw.origin * np.array([not self._is_revolved, 1, -1][:d])
        unit = Fraction(self._n**2, 2 ** (self._n**2).bit_length())
        ends = [(0, unit * self._short()) for _ in range(d)]
        if draw.body == "hollow":
            ends[0] = Fraction(3, 4), ends[0][1] + Fraction(3, 4)
        lower = -unit * self._short(), Fraction()
        self._boxes = [
            [tuple(map(Fraction, e)) for e in (*ends[:-1], z)] for z in (lower, ends[-1])
        ]
        self._one = Polynomial([((0,) * d, 1)])
        self._first = Polynomial([((1, *(0,) * (d - 1)), 1)])
        self._density = self._first * (2 * PI * self._scales[0]) if self._is_revolved else self._one
        self._choose_solution()
        self._state_problem(self._create_mesh())
        self.scheme = SCHEMES[draw.scheme](draw.order - ("mixed" in draw.scheme))

    def _short(self):
        """Return a number near 1 with few bits."""
        return Fraction(int(self._rng.integers(8, 24)), 16)

    def _choose_solution(self):
        draw, rng, d = self.draw, self._rng, self.draw.dim
        self._degree = max(draw.order + draw.excess, 1)
        powers = [p[1:] for p in rational.powers(d + 1, self._degree) if p[0] < self._degree]
        axes = {"along": [d - 2], "across": [d - 1], "full": range(d)}[draw.profile]
        powers = [p for p in powers if sum(p[i] for i in axes) == sum(p)]
        powers = [p for p in powers if not (self._is_revolved and p[0] % 2)]
        u = Polynomial((p, self._short() * int(rng.choice([-1, 1]))) for p in powers)
        u += self._one * draw.offset
        # Across the layers a grows by the factor by which the slope of u falls.
        self._u = [u.changed(d - 1, lambda k: (k, Fraction(1, draw.contrast) ** k)), u]
        diagonal = np.full(d, Fraction(draw.conductivity) * self._short())
        diagonal[rng.integers(d)] *= draw.anisotropy
        self._diagonals = [diagonal * draw.contrast, diagonal]
        self._grading = self._one + self._first * self._first * int(draw.varying)
        self._stiffness = diagonal.min() / self._scales[0]
        self._r = Fraction(draw.reaction) * self._stiffness / self._scales[0]
        self._c = Fraction(draw.biot) * self._stiffness

    def _slope(self, layer, axis):
        """Return the derivative of u along an axis of the box, by true length."""
        return self._u[layer].derivative(axis) * (self._n / self._scales[axis])

    def _flux(self, layer, axis):
        return (
            self._slope(layer, axis) * self._grading * (self._n**2 * self._diagonals[layer][axis])
        )

    def _source(self, layer):
        parts = [self._flux(layer, i).derivative(i) for i in range(self.draw.dim)]
        if self._is_revolved:
            parts[0] += self._flux(layer, 0).changed(0, lambda k: (k - 1, 1))
        divergence = total(
            part * (self._n / s) for part, s in zip(parts, self._scales, strict=True)
        )
        return self._u[layer] * self._r + divergence * -1

    def _create_mesh(self):
        """Return the mesh, and set the place in the grid of each of its input vertices."""
        draw, rng, d = self.draw, self._rng, self.draw.dim
        counts = rng.integers(2, 7, 2) if d == 2 else rng.integers([1, 1, 2], [3, 3, 4])
        create = mesh.create_unit_square if d == 2 else mesh.create_unit_cube
        serial = create(MPI.COMM_SELF, *counts.tolist())
        self._index = index = np.rint(serial.geometry.x[:, :d] * counts).astype(int)
        self._counts, self._middle = counts, counts[-1] // 2
        free = (index > 0) & (index < counts)
        free[:, -1] &= index[:, -1] != self._middle
        moved = index + draw.distorted * free * rng.uniform(-0.4, 0.4, index.shape) / d
        knots = [([0, n], ends) for n, ends in zip(counts, self._boxes[0], strict=True)]
        knots[-1] = [0, self._middle, counts[-1]], (*self._boxes[0][-1], self._boxes[1][-1][1])
        eta = [
            np.interp(t, k, list(map(float, e))) for t, (k, e) in zip(moved.T, knots, strict=True)
        ]
        y = np.transpose(eta) * (self._scales / self._n**2).astype(float)
        grid = np.spacing(float(draw.length * (draw.origin + 2))) * 2
        y = np.round(y / grid) * grid if draw.turned else y
        self._vertices = y @ self._turn.T.astype(float) + self._origin.astype(float)
        for vertex, wanted, may_move in zip(self._vertices, np.transpose(eta), free, strict=True):
            if (self._coordinates(map(Fraction, vertex), Fraction) != wanted)[~may_move].any():
                raise RoundedError
        cells = rng.permuted(compat.geometry_nodes(serial), axis=1)
        return create_mesh(self._vertices, cells, comm=self._comm)

    def _coordinates(self, x, number):
        """Return η, in numbers of some type or as formulas."""
        d = self.draw.dim
        shifted = [t - number(o) if o else t for t, o in zip(x, self._origin, strict=False)]
        eta = np.empty(d, object)
        for i, column in enumerate(self._turn.T / self._scales[:, None]):
            eta[i] = sum(number(c) * t for c, t in zip(column, shifted, strict=True) if c)
        return eta

    def _datum(self, polynomial, msh):
        if not any(map(any, polynomial.terms)):
            return polynomial([], exactly)

        def formula(x):
            return polynomial(
                self._coordinates([x[i] for i in range(self.draw.dim)], exactly), exactly
            )

        expression = formula(ufl.SpatialCoordinate(msh))
        return expression if self.draw.data == "ufl" else formula

    def _tags(self, msh, dim, entities):
        """Return the layer of some cells, or the tag of some boundary facets."""
        nodes = mesh.entities_to_geometry(msh, dim, entities)
        index = self._index[np.asarray(msh.geometry.input_global_indices)[nodes]]
        layer = (index[..., -1].mean(axis=1) > self._middle).astype(np.int32)
        if dim == self.draw.dim:
            return layer
        axis = np.ptp(index, axis=1).argmin(axis=1)
        return (10 * layer + 2 * axis + (index[np.arange(len(axis)), 0, axis] > 0)).astype(np.int32)

    def _side(self, tag):
        """Return a side's layer, its box, and u and σ·n on it."""
        layer, (axis, end) = tag // 10, divmod(tag % 10, 2)
        box, flux = list(self._boxes[layer]), self._flux(layer, axis) * (2 * end - 1)
        box[axis] = (level := box[axis][end], level)
        return layer, box, self._u[layer].at(axis, level), flux.at(axis, level)

    def _state_problem(self, msh):
        draw, d = self.draw, self.draw.dim
        msh.topology.create_connectivity(d - 1, d)
        msh.topology.create_connectivity(d, d)
        cells = np.arange(len(compat.geometry_nodes(msh)), dtype=np.int32)
        entities = {d: cells, d - 1: mesh.exterior_facet_indices(msh.topology)}
        tags = [mesh.meshtags(msh, k, e, self._tags(msh, k, e)) for k, e in entities.items()]
        kinds = self._rng.choice(list(draw.boundary), 2 * d)
        kinds[self._rng.integers(1, 2 * d)] = draw.boundary[-1 if draw.boundary == "NR" else 0]
        sides = [side for side in range(2 * d) if side or draw.body != "solid"]
        self._kinds = {
            10 * layer + side: kinds[side]
            for side in sides
            for layer in range(2)
            if side != 2 * d - 1 - layer
        }
        given = {"D": {}, "N": {}, "R": {}}
        for tag, kind in self._kinds.items():
            *_, u, flux = self._side(tag)
            g = self._datum({"D": u, "N": flux, "R": flux + u * self._c}[kind], msh)
            given[kind][tag] = (exactly(self._c), g) if kind == "R" else g
        self.problem = hdg.Problem(
            msh,
            cell_tags=tags[0],
            facet_tags=tags[1],
            coefficient={layer: self._coefficient(layer, msh) for layer in range(2)},
            source={layer: self._datum(self._source(layer), msh) for layer in range(2)},
            reaction=exactly(self._r),
            dirichlet=given["D"],
            neumann=given["N"],
            robin=given["R"],
            axisymmetric=self._is_revolved,
        )

    def _coefficient(self, layer, msh):
        matrix = np.vectorize(exactly)(self._turn * self._diagonals[layer] @ self._turn.T)
        a = matrix if self.draw.anisotropy > 1 else matrix[0, 0]
        if not self.draw.varying:
            return a
        x = ufl.SpatialCoordinate(msh)
        grading = self._grading(self._coordinates([*x], exactly), exactly)
        return grading * (ufl.as_matrix(a.tolist()) if np.ndim(a) else float(a))

    def _integral(self, polynomial, box):
        sizes = (
            s / self._n for s, (low, high) in zip(self._scales, box, strict=True) if low < high
        )
        return (polynomial * self._density).integral(box) * prod(sizes)

    def _over_layers(self, integrand, layers=(0, 1)):
        return sum(self._integral(integrand(j), self._boxes[j]) for j in layers)

    def solve(self):
        return hdg.solve(self.problem, self.scheme)

    def outputs(self, solution=None):
        """Return a goal of each kind, with its exact value and no round-off in that."""
        rng, d = np.random.default_rng([self.draw.seed, 2]), self.draw.dim
        volume = self._over_layers(lambda _: self._one)
        is_floating = not self._r and set(self._kinds.values()) == {"N"}
        level = is_floating * self._over_layers(self._u.__getitem__) / volume
        u = [each + self._one * -level for each in self._u]
        energy = self._over_layers(
            lambda j: total(self._flux(j, i) * self._slope(j, i) for i in range(d))
        )
        layer, weight = int(rng.integers(2)), self._first + self._one * -self._short()
        mean = self._over_layers(u.__getitem__, [layer])
        found = [
            (hdg.Energy(), energy),
            (hdg.Integral(), self._over_layers(u.__getitem__)),
            (
                hdg.Integral(self._datum(weight, self.problem.mesh)),
                self._over_layers(lambda j: u[j] * weight),
            ),
            (hdg.Mean(cells=layer), mean / self._over_layers(lambda _: self._one, [layer])),
        ]
        layer, box, *_ = self._side(tag := int(rng.choice(list(self._kinds))))
        mean = self._integral(u[layer], box) / self._integral(self._one, box)
        found.append((hdg.Mean(facets=tag), mean))
        held = [tag for tag, kind in self._kinds.items() if kind == "D"]
        for side in rng.permutation(sorted({tag % 10 for tag in self._kinds}))[:3]:
            tags = [tag for tag in self._kinds if tag % 10 == side]
            # The flux through a side that touches another held one is an output in few cases.
            if tags[0] in held and any(tag % 10 // 2 != side // 2 for tag in held):
                tags = held
            flux = sum(self._integral(flux, box) for _, box, _, flux in map(self._side, tags))
            found += [(hdg.BoundaryFlux(tuple(tags)), flux)] * (found[-1][1] != flux)
        weights = rng.dirichlet(np.ones(len(self._vertices)))
        inside = self._vertices[0] + weights @ (self._vertices - self._vertices[0])
        x = inside if rng.random() < 0.5 else rng.choice(self._vertices)
        eta = self._coordinates(map(Fraction, x), Fraction)
        found.append((hdg.PointValue(x), u[int(eta[-1] > 0)](eta)))
        return [(goal, value, 0) for goal, value in found]

    def function(self, degree, noise=0.0):
        """Return a Lagrange Function that is u but for round-off and some noise."""
        result = fem.Function(fem.functionspace(self.problem.mesh, ("P", degree)))

        def values(x):
            eta = self._coordinates(x, float)
            u = [each(eta, float) for each in self._u]
            return np.where(eta[-1] > 0, u[1], u[0]) + noise * np.sin(40 * eta[0] + 30 * eta[-1])

        result.interpolate(values)
        return result

    def _sampled(self, function, entities, corners, points):
        """Return η at some points of simplices, a Function's values there, and its derivatives."""
        space, d = function.function_space, self.draw.dim
        element = space.element.basix_element
        tables = rational.lagrange(np.asarray(element.points), element.degree, points)
        dofs = decimals(function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[entities]])
        x = np.moveaxis(points @ corners, -1, 0)[:d]
        return self._coordinates(x, decimal), tables[:, None] @ dofs

    def _corners(self, msh):
        count = msh.topology.index_map(msh.topology.dim).size_local
        return decimals(msh.geometry.x[compat.geometry_nodes(msh)[:count], : self.draw.dim])

    def _cell_error(self, u, flux):
        d, msh, square = self.draw.dim, self.problem.mesh, 0
        degree = max(self._degree, u.function_space.element.basix_element.degree)
        points, weights = rational.rule(d, 2 * degree + 3)
        turn, corners = decimals(self._turn) / self._n, self._corners(msh)
        for layer in range(2):
            cells = np.flatnonzero(self.problem.cell_tags.values[: len(corners)] == layer)
            if not len(cells):
                continue
            edges = corners[cells, 1:] - corners[cells, :1]
            inverses, sizes = map(np.array, zip(*map(rational.inverse, edges), strict=True))
            eta, (values, *slopes) = self._sampled(u, cells, corners[cells], points)
            a = self._grading(eta, decimal) * np.ones_like(eta[0])
            a = a[..., None] * decimals(self._n**2 * self._diagonals[layer])
            if flux is None:
                own = a * (np.concatenate(slopes, axis=2) @ inverses.swapaxes(1, 2) @ turn)
            else:
                own = self._sampled(flux, cells, corners[cells], points)[1][0] @ turn
            gaps = (own[..., i] - self._flux(layer, i)(eta, decimal) for i in range(d))
            density = sum(gap**2 / a[..., i] for i, gap in enumerate(gaps))
            density += decimal(self._r) * (values[..., 0] - self._u[layer](eta, decimal)) ** 2
            square += sizes @ (density * self._density(eta, decimal)) @ weights / factorial(d)
        return square

    def _robin_error(self, trace):
        """Return ∫ c (û − u)², for a Function on the cells or on the facets."""
        d, corners, square = self.draw.dim, self._corners(trace.function_space.mesh), 0
        degree = max(self._degree, trace.function_space.element.basix_element.degree)
        points, weights = rational.rule(d - 1, 2 * degree + 1)
        eta = np.array(self._coordinates(np.moveaxis(corners, -1, 0), decimal).tolist())
        tags = [tag for tag, kind in self._kinds.items() if kind == "R"]
        for tag, facet in product(tags, combinations(range(corners.shape[1]), d)):
            _, box, u, _ = self._side(tag)
            low, high = (decimals(box) + decimals([-1e-40, 1e-40])).T[..., None, None]
            rows = np.flatnonzero(((low < eta) & (eta < high))[..., facet].all(axis=(0, 2)))
            if len(rows):
                local = points @ np.eye(corners.shape[1], dtype=int)[list(facet)]
                at, (values, *_) = self._sampled(trace, rows, corners[rows], local)
                edges = corners[rows][:, facet[1:]] - corners[rows][:, facet[:1]]
                sizes = np.sqrt([rational.inverse(each @ each.T)[1] for each in edges])
                density = (values[..., 0] - u(at, decimal)) ** 2 * self._density(at, decimal)
                square += sizes @ density @ weights * decimal(self._c) / factorial(d - 1)
        return square

    def error(self, solution):
        """Return that of a solution or a Function, or None if that is no polynomial's integral."""
        is_function = isinstance(solution, fem.Function)
        is_mixed = not is_function and "mixed" in self.draw.scheme
        if is_mixed and self.draw.varying:
            return None
        u, trace = (solution, solution) if is_function else (solution.u, solution.trace)
        with localcontext(rational.DIGITS):
            square = self._cell_error(u, solution.flux if is_mixed else None)
            square += self._robin_error(trace)
            return Fraction(abs(sum(self._comm.allgather(square), decimal(0))).sqrt())


def in_space_case(seed, comm=COMM, **fixed):
    """Return the case of a seed. Any of the `CHOICES` may be fixed."""
    rng = np.random.default_rng([seed, 11])
    while True:
        draws = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()}
        draw = SimpleNamespace(seed=seed, **draws | fixed)
        if draw.dim == 3:
            draw.body, draw.order = "plane", fixed.get("order", min(draw.order, 3))
        draw.turned &= draw.body == "plane"
        try:
            return InSpaceCase(draw, rng, comm)
        except RoundedError:
            continue
