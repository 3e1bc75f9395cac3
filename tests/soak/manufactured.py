"""Seeded random problems with a known solution.

`random_case(seed)` draws a mesh, materials, a solution, boundary conditions, a kind of data, a
scheme, units and a solver tolerance. Keywords fix any of the draws in `CHOICES`, and leave the
others as they were. `case.exact` holds u, its gradient and flux, and the data, as callables.
"""

from dataclasses import dataclass
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from jets import Jet, exp, ramp, sin
from support import COMM, SCHEMES, create_mesh
from true_error import gauss_rule, sample, split_rule, true_error

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import compat

CHOICES = {
    "dim": [2, 2, 3],
    "shape": ["box", "hole", "bodies"],
    "profile": ["wave", "wave", "cubic", "peak", "kink"],
    "data": ["callable", "callable", "ufl", "function"],
    "contrast": [1, 1, 1e2, 1e8],
    "anisotropy": [1, 1, 10, 1e5],
    "varying": [False, False, True],
    "boundary": ["D", "N", "R", "DN", "DR", "DNR", "DNR"],
    "biot": [1e-4, 1, 1, 30, 1e6],
    "varying_transfer": [False, True],
    "scheme": list(SCHEMES),
    "order": [1, 2],
    "length": [1, 1, 1e-6, 1e6],
    "conductivity": [1, 1, 1e-12, 1e12],
    "rtol": [None, None, None, 1e-1, 1e-2, 1e-4, 1e-8],
    "ghosted": [False, True],
}
"""`order` is the rate of convergence: the primal degree, or the mixed degree plus one."""


class Exact:
    """u and its data, as callables of x, (3, n). Vectors are (d, n) and matrices (d, d, n).

    With a contrast, the planes ξ₀ = ξ₁ = `split` make four materials a = κ_i m(ξ) M_i, where
    ξ = x/length. With ψ = 0 on those planes, u = ψ² w/√κ_i has no flux through them. If all M_i
    are equal, u gains ψ w/κ_i, whose flux is continuous.
    """

    def __init__(self, rng, draw, split):
        self.draw, self.split, self.transfer, d = draw, split, {}, draw.dim
        self.materials = 4 if draw.contrast > 1 else 1
        self.kappa = draw.contrast ** rng.permutation([0, 1, *rng.random(2)])
        self.aligned = draw.anisotropy == 1 or rng.random() < 0.5
        axes = np.linalg.qr(rng.normal(size=(4, d, d)))[0][[0] * 4 if self.aligned else range(4)]
        matrices = axes * np.geomspace(1, 1 / draw.anisotropy, d) @ axes.transpose(0, 2, 1)
        self.matrices = (matrices + matrices.transpose(0, 2, 1)) / 2
        self.waves, self.centre = (
            rng.normal(size=(4, d)).tolist(),
            rng.uniform(0.2, 0.8, d).tolist(),
        )
        self.frequency, self.offset = rng.uniform(1, 5), rng.normal()

    def _phase(self, number, xi):
        return sum(k * (t - c) for k, t, c in zip(self.waves[number], xi, self.centre, strict=True))

    def kink(self, x):
        """Return the linear function at whose zeros the profile "kink" is not smooth."""
        return self._phase(0, self.xi(x))

    def modulation(self, xi):
        return exp(sin(2.0 * self._phase(2, xi))) if self.draw.varying else 0.0 * xi[0] + 1.0

    def formula(self, xi, kappa):
        """Return u in the material κ, for arrays, jets or UFL expressions ξ."""
        s, t, profile = self._phase(0, xi), self._phase(1, xi), self.draw.profile
        if profile == "wave":
            w = sin(self.frequency * s + 1.0) * exp(0.5 * t)
        elif profile == "peak":
            w = exp(
                -8
                * self.frequency
                * sum((a - c) * (a - c) for a, c in zip(xi, self.centre, strict=True))
            )
        else:
            w = s * t * (s + 1.0) + t if profile == "cubic" else ramp(s) + t
        if self.materials == 1:
            return w + self.offset
        psi = 4.0 * (xi[0] - self.split[0]) * (xi[1] - self.split[1])
        return psi * w * (psi * kappa**-0.5 + self.aligned / kappa) + self.offset

    def xi(self, x):
        return x[: self.draw.dim] / self.draw.length

    def material(self, x):
        return np.array([1, 2]) @ (self.xi(x)[:2] > self.split[:, None]) % self.materials

    def _constant_part(self, x):
        scaled = self.draw.conductivity * self.kappa[:, None, None] * self.matrices
        return np.moveaxis(scaled, 0, -1)[..., self.material(x)]

    def coefficient(self, x):
        return self._constant_part(x) * self.modulation(self.xi(x))

    def u(self, x):
        return self.formula(self.xi(x), self.kappa[self.material(x)])

    def gradient(self, x):
        u = self.formula(Jet.coordinates(self.xi(x)), self.kappa[self.material(x)])
        return u.gradient / self.draw.length

    def flux(self, x):
        return np.einsum("ijn,jn->in", self.coefficient(x), self.gradient(x))

    def source(self, x):
        xi = Jet.coordinates(self.xi(x), self._constant_part(x))
        u, m = self.formula(xi, self.kappa[self.material(x)]), self.modulation(xi)
        return -(m.value * u.second + m.dot(u)) / self.draw.length**2


@dataclass
class Case:
    """A problem, how to solve it, its exact solution, and the draws that made it."""

    problem: hdg.Problem
    scheme: hdg.Primal | hdg.Mixed
    petsc_options: dict | None
    exact: Exact
    draw: SimpleNamespace

    def solve(self):
        return hdg.solve(self.problem, self.scheme, petsc_options=self.petsc_options)

    def error(self, solution):
        return true_error(solution, self.exact)

    def outputs(self, solution):
        """Return a weighted integral and a boundary flux, each with its value and that one's error.

        A Function holds u only to round-off, and its derivatives make the data.
        """
        msh, exact, d, comm = self.problem.mesh, self.exact, self.draw.dim, self.problem.mesh.comm

        def summed(terms):
            accuracy = 1e-12 if self.draw.data == "function" else 1e-14
            return comm.allreduce(terms.sum()), accuracy * comm.allreduce(np.abs(terms).sum())

        def weight(x):
            return np.cos(2 * exact.xi(x)[0] - exact.xi(x)[1])

        x, weights, *_ = sample(solution.u, gauss_rule(d, 50 if d == 2 else 24))
        u, bodies = exact.u(x), solution._solved.state.operator.bodies
        number = bodies.number.repeat(len(u) // max(len(bodies.number), 1))
        for body in range(bodies.count):
            inside = weights * (number == body)
            u -= (number == body) * comm.allreduce(inside @ u) / comm.allreduce(inside.sum())
        integral = summed(weights * weight(x) * u)

        tags = self.problem.facet_tags
        present = sorted(set().union(*comm.allgather(tags.values.tolist())))
        tag = present[self.draw.seed % len(present)]
        x, weights = split_rule(msh, d - 1, tags.find(tag), exact.kink)
        flux = summed(weights * exact.flux(x)[tag % 10 // 2] * (2 * (tag % 2) - 1))
        return [(hdg.Integral(weight), *integral), (hdg.BoundaryFlux(tag), *flux)]


def _grid(rng, draw, comm):
    """Return a distorted mesh whose boundary and interfaces are along the axes, and the latter."""
    d, whole = draw.dim, draw.shape == "box"
    counts = rng.integers(3 - whole, 8, 2) if d == 2 else np.array([3 - whole, 3 - whole, 2])
    create = mesh.create_unit_square if d == 2 else mesh.create_unit_cube
    serial = create(MPI.COMM_SELF, *counts.tolist())
    index, cells = np.rint(serial.geometry.x[:, :d] * counts), compat.geometry_nodes(serial)
    pinned = (index == 0) | (index == counts)
    pinned[:, :2] |= index[:, :2] == counts[:2] // 2
    if not whole:
        cut = 2 if draw.shape == "hole" else 1
        cells = cells[(index[cells].min(axis=1)[:, :cut] != 1).any(axis=1)]
        pinned[:, :cut] |= index[:, :cut] <= 2
    points = (index + ~pinned * rng.uniform(-1, 1, index.shape) * 0.45 / d) / counts
    ghosts = mesh.GhostMode.shared_facet if draw.ghosted else mesh.GhostMode.none
    msh = create_mesh(draw.length * points, rng.permuted(cells, axis=1), ghosts, comm)
    return msh, counts[:2] // 2 / counts[:2], 1.5 / counts[0]


def _facet_tags(msh, divide):
    """Tag by outward normal, ∓e_i with 2i and 2i + 1, and add 10 beyond x₀ = `divide`."""
    d = msh.topology.dim
    msh.topology.create_connectivity(d - 1, d)
    facets = mesh.exterior_facet_indices(msh.topology)
    links = msh.topology.connectivity(d - 1, d)
    corners = msh.geometry.x[mesh.entities_to_geometry(msh, d - 1, facets)][..., :d]
    inside = mesh.compute_midpoints(msh, d, links.array[links.offsets[facets]])
    axis, rows = np.ptp(corners, axis=1).argmin(axis=1), np.arange(len(facets))
    values = 2 * axis + (corners[rows, 0, axis] > inside[rows, axis]) + 10 * (inside[:, 0] > divide)
    present = sorted(set().union(*msh.comm.allgather(values.tolist())))
    return mesh.meshtags(msh, d - 1, facets, values.astype(np.int32)), present


def _symbolic(msh, exact, kind):
    """Return a and f by material, u and σ, as UFL expressions of Constants or Functions."""
    draw, xi = exact.draw, list(ufl.SpatialCoordinate(msh) / exact.draw.length)
    a, u = {}, {}
    for i in range(exact.materials):
        value = exact.matrices[i] if draw.anisotropy > 1 else 1.0
        a[i] = fem.Constant(msh, draw.conductivity * exact.kappa[i] * value)
        a[i] = a[i] * exact.modulation(xi) if draw.varying else a[i]
        u[i] = exact.formula(xi, float(exact.kappa[i]))
    if kind == "function":
        u[0] = fem.Function(fem.functionspace(msh, ("Lagrange", 3)))
        u[0].interpolate(exact.u)
    sigma = {i: a[i] * ufl.grad(u[i]) for i in a}

    def joined(parts):
        if len(parts) == 1:
            return parts[0]
        low, high = (
            ufl.conditional(xi[0] > exact.split[0], parts[i + 1], parts[i]) for i in (0, 2)
        )
        return ufl.conditional(xi[1] > exact.split[1], high, low)

    return a, {i: -ufl.div(sigma[i]) for i in a}, joined(u), joined(sigma)


def _data(rng, msh, exact, tags):
    """Return the data arguments of `Problem`, and fill in `exact.transfer`."""
    draw, d = exact.draw, exact.draw.dim
    plain = draw.data == "callable"
    if not plain:
        a, f, u, sigma = _symbolic(msh, exact, draw.data)
    elif draw.varying:
        entries = slice(None) if draw.anisotropy > 1 else 0
        a, f, u = lambda x: exact.coefficient(x).reshape(d * d, -1)[entries], exact.source, exact.u
    else:
        values = exact.matrices if draw.anisotropy > 1 else np.ones(4)
        a = {i: draw.conductivity * exact.kappa[i] * values[i] for i in range(exact.materials)}
        f, u = exact.source, exact.u
    data = {"coefficient": a, "source": f, "dirichlet": {}, "neumann": {}, "robin": {}}
    for tag, condition in zip(tags, rng.choice(list(draw.boundary), len(tags)), strict=True):
        level = draw.biot * draw.conductivity / draw.length * rng.uniform(0.5, 2)
        level *= condition == "R"

        def transfer(xi, level=level):
            return level * (exp(sin(3.0 * xi[0] + 2.0 * xi[1])) if draw.varying_transfer else 1.0)

        def c(x, transfer=transfer):
            return transfer(exact.xi(x))

        def g(x, c=c, axis=tag % 10 // 2, sign=2 * (tag % 2) - 1):
            return sign * exact.flux(x)[axis] + c(x) * exact.u(x)

        pair = (c if draw.varying_transfer else level), g
        if not plain:
            rate = transfer(ufl.SpatialCoordinate(msh) / draw.length)
            pair = rate, ufl.dot(sigma, ufl.FacetNormal(msh)) + rate * u
        if condition == "R":
            data["robin"][tag], exact.transfer[tag] = pair, c
        else:
            data["dirichlet" if condition == "D" else "neumann"][tag] = (
                u if condition == "D" else pair[1]
            )
    return data


def random_case(seed, comm=COMM, **fixed):
    """Return the case of a seed. It is the same on any number of ranks."""
    rng = np.random.default_rng(seed)
    drawn = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()}
    draw = SimpleNamespace(**(drawn | fixed), seed=seed)
    if draw.data == "function":
        draw.profile, draw.contrast = "cubic", 1
    msh, split, divide = _grid(rng, draw, comm)
    exact = Exact(rng, draw, split)
    cells = np.arange(msh.topology.index_map(draw.dim).size_local, dtype=np.int32)
    materials = exact.material(mesh.compute_midpoints(msh, draw.dim, cells).T).astype(np.int32)
    facet_tags, tags = _facet_tags(msh, divide * draw.length)
    data = _data(rng, msh, exact, tags)
    present = set().union(*comm.allgather(materials.tolist()))
    for name in ("coefficient", "source"):
        if isinstance(data[name], dict):
            data[name] = {i: data[name][i] for i in sorted(present)}
    cell_tags = mesh.meshtags(msh, draw.dim, cells, materials)
    problem = hdg.Problem(msh, cell_tags=cell_tags, facet_tags=facet_tags, **data)
    scheme = SCHEMES[draw.scheme](draw.order - draw.scheme.startswith("mixed"))
    return Case(problem, scheme, draw.rtol and {"ksp_rtol": draw.rtol}, exact, draw)
