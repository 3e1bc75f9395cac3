"""The bilinear forms. All kernels that assemble a scheme are generated from this module.

Both forms are written with the jump j = P_M u − û, a function on the facets of one cell that
lies in the trace space. Static condensation substitutes that definition. `dx` runs over the
cell and `ds` over all of its facets. The load is (f, v) + <g, v̂> for both.
"""

from typing import NamedTuple

from ufl import Form, Measure, div, dot, grad, inv
from ufl.classes import Expr


class Unknowns(NamedTuple):
    """The trial or the test functions on one cell."""

    u: Expr
    trace: Expr
    jump: Expr
    flux: Expr | None = None


def primal(
    trial: Unknowns, test: Unknowns, a: Expr, alpha: Expr, n: Expr, dx: Measure, ds: Measure
) -> Form:
    """Return (a∇u, ∇v) − <a∇u·n, j_v> − <a∇v·n, j_u> + <α j_u, j_v>.

    For constant a, a∇u·n lies in the trace space, so this is the paper's form, which has v − v̂
    in place of j_v. For varying a, the projection keeps the reduced scheme stable.
    """
    sigma, tau = a * grad(trial.u), a * grad(test.u)
    return (
        dot(sigma, grad(test.u)) * dx
        - dot(sigma, n) * test.jump * ds
        - dot(tau, n) * trial.jump * ds
        + alpha * trial.jump * test.jump * ds
    )


def mixed(
    trial: Unknowns, test: Unknowns, a: Expr, alpha: Expr, n: Expr, dx: Measure, ds: Measure
) -> Form:
    """Return −(a⁻¹σ, τ) − (u, div τ) − (div σ, v) + <û, τ·n> + <σ·n, v̂> + <α j_u, j_v>.

    This is the paper's form with τ negated and (σ, ∇v) integrated by parts, which makes it
    symmetric.
    """
    sigma, tau = trial.flux, test.flux
    return (
        -dot(inv(a) * sigma, tau) * dx
        - trial.u * div(tau) * dx
        - div(sigma) * test.u * dx
        + trial.trace * dot(tau, n) * ds
        + dot(sigma, n) * test.trace * ds
        + alpha * trial.jump * test.jump * ds
    )


def robin(trace: Expr, test: Expr, c: Expr, ds: Measure) -> Form:
    """Return <c û, v̂>, which both schemes gain on the Robin boundary."""
    return c * trace * test * ds
