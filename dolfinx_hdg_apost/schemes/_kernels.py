"""Cell and facet kernels compiled from the forms, once for all meshes."""

from math import factorial
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import ufl

from .._numerics import compat, reference
from . import _forms as forms
from ._schemes import Mixed, Scheme


class Kernels(NamedTuple):
    """Addresses of the UFCx kernels for the blocks of a scheme.

    The cell unknowns w are u, or σ (interleaved by component) followed by u. Rows are test
    functions. Since the forms are symmetric, the transposed blocks are not compiled.

    Attributes:
        cell: Block (w, w) on the cell. Its coefficient is a.
        coupling: Block (w, j) or (w, û) on a facet. Its coefficient is a.
        couples_jump: Whether `coupling` is (w, j).
        penalty: Block (j, j) on a facet. Its constant is α.
        robin: Block (û, û) on a facet. Its coefficient is c, of twice the trace degree.
        degrees: Of u and of û.
        size: The number of cell unknowns.
        module: Keeps the addresses valid.
    """

    cell: int
    coupling: int
    couples_jump: bool
    penalty: int
    robin: int
    degrees: tuple[int, int]
    size: int
    module: Any


_compiled: dict[tuple, Kernels] = {}


def rule_degree(degree: int, coefficient_degree: int) -> int:
    """Return the degree of the rules with which the kernels sample the coefficient."""
    return 2 * degree + coefficient_degree


def measure(kind: str, domain: ufl.Mesh, dim: int, degree: int) -> ufl.Measure:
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


def _blocks(dim: int, scheme: Scheme, coefficient_degree: int) -> list[ufl.Form]:
    """Return the blocks of the scheme's form, in the order of `Kernels`."""
    cells, facets = (
        ufl.Mesh(basix.ufl.element("Lagrange", reference.CELL_TYPES[d], 1, shape=(dim,)))
        for d in (dim, dim - 1)
    )
    k, mixed = scheme.degree, isinstance(scheme, Mixed)
    element = _modal(dim, k)
    if mixed:
        element = basix.ufl.mixed_element([_modal(dim, k, (dim,)), element])
    traces = ufl.FunctionSpace(facets, _modal(dim - 1, scheme._trace_degree))
    space = ufl.MixedFunctionSpace(ufl.FunctionSpace(cells, element), traces, traces)
    # From Basix's normalization to that of modes.
    in_cell, on_facet = factorial(dim) ** -0.5, factorial(dim - 1) ** -0.5

    def unknowns(w: Any, trace: Any, jump: Any) -> forms.Unknowns:
        *flux, u = (in_cell * part for part in (ufl.split(w) if mixed else [w]))
        return forms.Unknowns(u, on_facet * trace, on_facet * jump, *flux)

    trial, test = unknowns(*ufl.TrialFunctions(space)), unknowns(*ufl.TestFunctions(space))
    a = ufl.Coefficient(ufl.FunctionSpace(cells, _modal(dim, coefficient_degree, (dim, dim))))
    c = ufl.Coefficient(ufl.FunctionSpace(facets, _modal(dim - 1, 2 * scheme._trace_degree)))
    degree = rule_degree(k, coefficient_degree)
    form = (forms.mixed if mixed else forms.primal)(
        trial,
        test,
        in_cell * a,
        ufl.Constant(cells),
        ufl.FacetNormal(cells),
        measure("dx", cells, dim, degree),
        measure("ds", cells, dim - 1, degree),
    )
    ds = measure("ds", cells, dim - 1, 4 * scheme._trace_degree)
    robin = forms.robin(trial.trace, test.trace, on_facet * c, ds)
    blocks = ufl.extract_blocks(form + robin)
    return [blocks[0][0], blocks[0][1 if mixed else 2], blocks[2][2], blocks[1][1]]


def compile_kernels(comm: MPI.Comm, dim: int, scheme: Scheme, coefficient_degree: int) -> Kernels:
    """Return the kernels for a matrix coefficient of the given degree. Collective."""
    key = (dim, type(scheme), scheme.degree, scheme._trace_degree, coefficient_degree)
    if comm.allreduce(key not in _compiled, MPI.LOR):
        blocks = _blocks(dim, scheme, coefficient_degree)
        module, (cell, coupling, penalty, robin) = compat.compile_kernels(comm, blocks)
        jump = not isinstance(scheme, Mixed)
        degrees, size = (scheme.degree, scheme._trace_degree), scheme._cell_size(dim)
        _compiled[key] = Kernels(cell, coupling, jump, penalty, robin, degrees, size, module)
    return _compiled[key]
