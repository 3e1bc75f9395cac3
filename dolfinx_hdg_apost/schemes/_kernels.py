"""Cell and facet kernels compiled from the forms, once for all meshes."""

from math import factorial
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import ufl

from .._backend import compat
from .._simplex import Cells, reference
from ._method import Method, Unknowns, robin_form


class Kernels(NamedTuple):
    """Addresses of the UFCx kernels for the blocks of a scheme.

    The cell unknowns w are u, or σ (interleaved by component) followed by u. Rows are test
    functions. Since the forms are symmetric, the transposed blocks are not compiled.
    """

    cell: int  # Block (w, w) on the cell. Its coefficient is a, followed by any ω.
    coupling: int  # Block (w, j) or (w, û) on a facet, with the same coefficient.
    penalty: int  # Block (j, j) on a facet. Its constant is α.
    robin: int  # Block (û, û) on a facet. Its coefficient is c, of twice the trace degree.
    couples_jump: bool  # Whether `coupling` is (w, j).
    degrees: tuple[int, int]  # Of u and of û.
    size: int  # The number of cell unknowns.
    module: Any  # Keeps the addresses valid.


_compiled: dict[tuple, Kernels] = {}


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


def _blocks(dim: int, method: Method, coefficient_degree: int, is_weighted: bool) -> list[ufl.Form]:
    """Return the blocks of the scheme's form, in the order of `Kernels`."""
    cells, facets = (
        ufl.Mesh(basix.ufl.element("Lagrange", reference.CELL_TYPES[d], 1, shape=(dim,)))
        for d in (dim, dim - 1)
    )
    k, has_flux = method.degrees.cell, method.flux_unknowns > 0
    element = _modal(dim, k)
    if has_flux:
        element = basix.ufl.mixed_element([_modal(dim, k, (dim,)), element])
    traces = ufl.FunctionSpace(facets, _modal(dim - 1, method.degrees.trace))
    space = ufl.MixedFunctionSpace(ufl.FunctionSpace(cells, element), traces, traces)
    # From Basix's normalization to that of modes.
    in_cell, on_facet = factorial(dim) ** -0.5, factorial(dim - 1) ** -0.5

    def unknowns(w: Any, trace: Any, jump: Any) -> Unknowns:
        *flux, u = (in_cell * part for part in (ufl.split(w) if has_flux else [w]))
        return Unknowns(u, on_facet * trace, on_facet * jump, *flux)

    trial, test = unknowns(*ufl.TrialFunctions(space)), unknowns(*ufl.TestFunctions(space))
    a, omega = _coefficients(cells, dim, coefficient_degree, is_weighted)
    c = ufl.Coefficient(ufl.FunctionSpace(facets, _modal(dim - 1, 2 * method.degrees.trace)))
    degree = method.degrees.rule(coefficient_degree + is_weighted)
    where = ufl.FacetNormal(cells), create_measure("dx", cells, dim, degree)
    ds = create_measure("ds", cells, dim - 1, degree)
    form = method.form(trial, test, a, ufl.Constant(cells), *where, ds, omega)
    ds = create_measure("ds", cells, dim - 1, 4 * method.degrees.trace)
    robin = robin_form(trial.trace, test.trace, on_facet * c, ds)
    blocks = ufl.extract_blocks(form + robin)
    return [blocks[0][0], blocks[0][2 if method.couples_jump else 1], blocks[2][2], blocks[1][1]]


def compile_kernels(cells: Cells, method: Method, coefficient_degree: int) -> Kernels:
    """Return the kernels for a matrix coefficient of the given degree. Collective."""
    comm, dim, kind = cells.comm, cells.dim, (coefficient_degree, cells.weights is not None)
    key = (dim, method.identity, *kind)
    if comm.allreduce(key not in _compiled, MPI.LOR):
        module, addresses = compat.compile_kernels(comm, _blocks(dim, method, *kind))
        sizes = method.degrees[:2], method.cell_size(dim)
        _compiled[key] = Kernels._make((*addresses, method.couples_jump, *sizes, module))
    return _compiled[key]
