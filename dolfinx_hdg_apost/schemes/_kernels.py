"""Cell and facet kernels compiled from the forms, once for all meshes."""

from math import factorial
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import ufl

from .._backend import compat
from .._simplex import reference
from ._method import Method, Unknowns, robin_form


class Kernels(NamedTuple):
    """Addresses of the UFCx kernels for the blocks of a scheme.

    The cell unknowns w are u, or σ (interleaved by component) followed by u. Rows are test
    functions. Since the forms are symmetric, the transposed blocks are not compiled.
    """

    cell: int  # Block (w, w) on the cell. Its coefficient is a.
    coupling: int  # Block (w, j) or (w, û) on a facet. Its coefficient is a.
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


def _blocks(dim: int, method: Method, coefficient_degree: int) -> list[ufl.Form]:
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
    a = ufl.Coefficient(ufl.FunctionSpace(cells, _modal(dim, coefficient_degree, (dim, dim))))
    c = ufl.Coefficient(ufl.FunctionSpace(facets, _modal(dim - 1, 2 * method.degrees.trace)))
    degree = method.degrees.rule(coefficient_degree)
    where = ufl.FacetNormal(cells), create_measure("dx", cells, dim, degree)
    ds = create_measure("ds", cells, dim - 1, degree)
    form = method.form(trial, test, in_cell * a, ufl.Constant(cells), *where, ds)
    ds = create_measure("ds", cells, dim - 1, 4 * method.degrees.trace)
    robin = robin_form(trial.trace, test.trace, on_facet * c, ds)
    blocks = ufl.extract_blocks(form + robin)
    return [blocks[0][0], blocks[0][2 if method.couples_jump else 1], blocks[2][2], blocks[1][1]]


def compile_kernels(comm: MPI.Comm, dim: int, method: Method, coefficient_degree: int) -> Kernels:
    """Return the kernels for a matrix coefficient of the given degree. Collective."""
    key = (dim, method.identity, coefficient_degree)
    if comm.allreduce(key not in _compiled, MPI.LOR):
        module, addresses = compat.compile_kernels(comm, _blocks(dim, method, coefficient_degree))
        sizes = method.degrees[:2], method.cell_size(dim)
        _compiled[key] = Kernels._make((*addresses, method.couples_jump, *sizes, module))
    return _compiled[key]
