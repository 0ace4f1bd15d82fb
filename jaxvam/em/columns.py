"""The solves for the columns of X, which a *lean* E-step leaves out.

While β is held, the likelihood and its gradient need a solve for the residuals alone. With CG that
is much less work, so a large fit solves for X only when it moves β. A lean E-step
has no entries for β, but for `beta_score`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvam.annotations import AnyArray
from jaxvam.em.estep import form_equations
from jaxvam.em.problem import Problem
from jaxvam.em.q import Theta
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Signs, Solver
from jaxvam.solvers.linalg import cross_product

COLUMNS_AT_ONCE = 32
TOLERANCE = 1e-5  # these solves only scale β's steps and give its errors, so CG may stop early


class Columns(NamedTuple):
    gram: Float[AnyArray, "fixed fixed"]  # X'V⁻¹X
    shift: Float[AnyArray, "units width fixed"]  # H⁻¹Z'R⁻¹X
    solve_error: Float[AnyArray, ""]


def solve_columns(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    theta: Theta,
    signs: Signs,
) -> Columns:
    """Solve for the columns of X at θ, a few at a time, so that CG's own arrays stay small."""
    equations = form_equations(structure, problem, theta).equations
    rhs = equations.rhs
    nothing = jnp.zeros_like(rhs[:, :, :1])
    factor = solver.invert(equations.blocks, nothing, nothing, signs).factor  # XLA drops the rest
    n_sides = rhs.shape[-1]
    size = min(n_sides, COLUMNS_AT_ONCE)

    def solve_batch(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        solved, worst_error = state
        # A slice that would pass the end moves back, so the last batch overlaps the one before.
        batch = lax.dynamic_slice_in_dim(rhs, n * size, size, -1)
        solution = solver.solve(factor, batch, TOLERANCE)
        solved = lax.dynamic_update_slice_in_dim(solved, solution.value, n * size, -1)
        return solved, jnp.maximum(worst_error, solution.solve_error)

    first = (jnp.zeros_like(rhs), jnp.zeros(()))
    solved, solve_error = lax.fori_loop(0, -(-n_sides // size), solve_batch, first)
    gram = (equations.gram - cross_product(rhs, solved))[:-1, :-1]
    return Columns((gram + gram.T) / 2, solved[:, :, :-1], solve_error)
