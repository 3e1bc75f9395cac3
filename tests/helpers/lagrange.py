"""What a user writes in plain DOLFINx."""

from itertools import count

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from support import integrate

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# LinearProblem can leave its options behind, where a later one with that prefix would find them.
PREFIXES = (f"lagrange{number}_" for number in count())


def condition(space, facets, value):
    """Return the DirichletBC for a number, a callable or a Function."""
    fdim = space.mesh.topology.dim - 1
    space.mesh.topology.create_connectivity(fdim, fdim + 1)
    dofs = fem.locate_dofs_topological(space, fdim, facets)
    if isinstance(value, float):
        return fem.dirichletbc(value, dofs, space)
    if not isinstance(value, fem.Function):
        value, formula = fem.Function(space), value
        value.interpolate(formula)
    return fem.dirichletbc(value, dofs)


def galerkin(a, L, bcs=(), **options):
    options = options or {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
    named = {"petsc_options": options, "petsc_options_prefix": next(PREFIXES)}
    return LinearProblem(a, L, bcs=list(bcs), **named).solve()


def energy_error(a, error, degree=14):
    """Return the norm that a bilinear form gives an expression."""
    form = ufl.replace(ufl.algorithms.expand_derivatives(a), dict.fromkeys(a.arguments(), error))
    rule = {"quadrature_degree": degree}
    form = ufl.Form([integral.reconstruct(metadata=rule) for integral in form.integrals()])
    return integrate(form) ** 0.5


def solve_blocks(a, load, spaces, bcs, entity_map):
    unknowns = [fem.Function(space) for space in spaces]
    blocks, loads = ufl.extract_blocks(a), list(ufl.extract_blocks(load))
    loads += [ufl.ZeroBaseForm((ufl.TestFunction(space),)) for space in spaces[len(loads) :]]
    options = DIRECT | {"mat_mumps_icntl_14": 200, "ksp_error_if_not_converged": True}
    system = LinearProblem(
        blocks,
        loads,
        u=unknowns,
        bcs=bcs,
        kind="mpi",
        entity_maps=[entity_map],
        petsc_options=options,
        petsc_options_prefix="users_",
    )
    system.solve()
    return unknowns


def solve_forms(forms):
    """Return the unknowns for what `create_forms` returns."""
    return solve_blocks(forms.a, forms.L, [*forms.spaces.values()], forms.bcs, forms.entity_map)
