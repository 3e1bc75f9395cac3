"""Cell and facet kernels compiled from the forms, once for all meshes."""

from collections.abc import Callable
from math import factorial
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import ufl

from .._backend import jit
from .._simplex import Cells, reference
from ..equation import Mass
from ._scheme import Scheme, Unknowns


class Kernels(NamedTuple):
    """Addresses of the UFCx kernels for the blocks of a scheme.

    The cell unknowns w are u, or σ (interleaved by component) followed by u. Rows are test
    functions. Since the forms are symmetric, the transposed blocks are not compiled.
    """

    cell: int  # Block (w, w) on the cell. Its coefficient is a, followed by any ω.
    coupling: int  # Block (w, j) or (w, û) on a facet, with the same coefficient.
    penalty: int  # Block (j, j) on a facet. Its constant is α.
    couples_jump: bool  # Whether `coupling` is (w, j).
    degrees: tuple[int, int]  # Of u and of û.
    size: int  # The number of cell unknowns.


_compiled: dict[tuple, tuple[Any, list[int]]] = {}


def _compile(comm: MPI.Comm, key: tuple, forms: Callable[[], list]) -> tuple[Any, list[int]]:
    """Return the module and the addresses of some forms, which are made only once. Collective."""
    if comm.allreduce(key not in _compiled, MPI.LOR):
        _compiled.setdefault(key, jit.compile_forms(comm, forms()))
    return _compiled[key]


def create_measure(kind: str, domain: ufl.Mesh, dim: int, degree: int) -> ufl.Measure:
    """Return a measure on simplices of dimension `dim`, with the package's rule of a degree."""
    jacobi = reference.rule_type(dim, degree) == basix.QuadratureType.gauss_jacobi
    rule = {
        "quadrature_degree": degree,
        "quadrature_rule": "Gauss-Jacobi" if jacobi else "Xiao-Gimbutas",
    }
    return ufl.Measure(kind, domain=domain, metadata=rule)


def _modal(dim: int, degree: int, shape: tuple[int, ...] | None = None) -> Any:
    variant = basix.LagrangeVariant.legendre
    return basix.ufl.element("DG", reference.CELL_TYPES[dim], degree, variant, shape=shape)


def _coefficients(cells: ufl.Mesh, dim: int, degree: int, is_weighted: bool) -> tuple:
    """Return a and ω, as parts of one Coefficient, so that all kernels take the same array."""
    in_cell, element = factorial(dim) ** -0.5, _modal(dim, degree, (dim, dim))
    if not is_weighted:
        return in_cell * ufl.Coefficient(ufl.FunctionSpace(cells, element)), 1
    element = basix.ufl.mixed_element([element, basix.ufl.element("DG", element.cell_type, 1)])
    a, omega = ufl.split(ufl.Coefficient(ufl.FunctionSpace(cells, element)))
    return in_cell * a, omega


def _blocks(dim: int, scheme: Scheme, coefficient_degree: int, is_weighted: bool) -> list[ufl.Form]:
    """Return the blocks of the scheme's form, in the order of `Kernels`."""
    cells, facets = (
        ufl.Mesh(basix.ufl.element("Lagrange", reference.CELL_TYPES[d], 1, shape=(dim,)))
        for d in (dim, dim - 1)
    )
    k, has_flux = scheme.degrees.cell, scheme.flux_unknowns > 0
    element = _modal(dim, k)
    if has_flux:
        element = basix.ufl.mixed_element([_modal(dim, k, (dim,)), element])
    traces = ufl.FunctionSpace(facets, _modal(dim - 1, scheme.degrees.trace))
    space = ufl.MixedFunctionSpace(ufl.FunctionSpace(cells, element), traces, traces)
    # From Basix's normalization to that of modes.
    in_cell, on_facet = factorial(dim) ** -0.5, factorial(dim - 1) ** -0.5

    def unknowns(w: Any, trace: Any, jump: Any) -> Unknowns:
        *flux, u = (in_cell * part for part in (ufl.split(w) if has_flux else [w]))
        return Unknowns(u, on_facet * trace, on_facet * jump, *flux)

    trial, test = unknowns(*ufl.TrialFunctions(space)), unknowns(*ufl.TestFunctions(space))
    a, omega = _coefficients(cells, dim, coefficient_degree, is_weighted)
    degree = scheme.degrees.rule(coefficient_degree + is_weighted)
    where = ufl.FacetNormal(cells), create_measure("dx", cells, dim, degree)
    ds = create_measure("ds", cells, dim - 1, degree)
    form = scheme.form(trial, test, a, ufl.Constant(cells), *where, ds, omega)
    blocks = ufl.extract_blocks(form)
    return [blocks[0][0], blocks[0][2 if scheme.couples_jump else 1], blocks[2][2]]


def compile_kernels(cells: Cells, scheme: Scheme, coefficient_degree: int) -> Kernels:
    """Return the kernels for a matrix coefficient of the given degree. Collective."""
    dim, kind = cells.dim, (coefficient_degree, cells.weights is not None)
    key = dim, scheme.identity, *kind
    cell, coupling, penalty = _compile(cells.comm, key, lambda: _blocks(dim, scheme, *kind))[1]
    sizes = scheme.degrees[:2], scheme.cell_size(dim)
    return Kernels(cell, coupling, penalty, scheme.couples_jump, *sizes)


def compile_mass(mass: Mass, degree: int, rule_degree: int) -> int:
    """Return the address of a mass's kernel for the modes of a degree. Collective.

    The kernel takes the weight at the points of a rule, on a simplex of the mass's dimension.
    """
    dim, cell = mass.on.dim, reference.CELL_TYPES[mass.on.dim]

    def forms() -> list[ufl.Form]:
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
        points, weights = reference.rule(dim, rule_degree)
        rule = basix.ufl.quadrature_element(
            cell, points=points[:, 1:].copy(), weights=weights / factorial(dim)
        )
        weight = ufl.Coefficient(ufl.FunctionSpace(domain, rule))
        space = ufl.FunctionSpace(domain, _modal(dim, degree))
        return [
            mass.form(weight, ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(domain))
        ]

    return _compile(mass.on.cells.comm, (dim, degree, rule_degree), forms)[1][0]
