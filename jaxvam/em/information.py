"""The information about θ along given directions: observed, or average."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxvam.em.estep import Posterior, Workspace, e_step
from jaxvam.em.problem import Chunk, Problem
from jaxvam.em.q import Theta
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Solver, Vectors
from jaxvam.solvers.linalg import take

Directions = Float[Array, "directions theta"]


class AverageInformation(NamedTuple):
    matrix: Float[Any, "directions directions"]
    beta_change: Float[Any, "directions fixed"]  # the derivative of β̂
    overlap: Float[Any, "directions+fixed directions+fixed"]  # [F, X]'R⁻¹[F, X]
    solved: Vectors
    miss: Float[Array, ""]


def average_information(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    workspace: Workspace,
    theta: Theta,
    posterior: Posterior,
    directions: Directions,
    guess: Vectors | None,
    tolerance: Float[Any, ""],
) -> AverageInformation:
    """F'PF / 2, where column a of F is (dV/da) V⁻¹r, and P is V⁻¹ with X projected out.

    It is the mean of the observed and the expected information wherever V is linear in the
    parameters (Gilmour, Thompson and Cullis 1995), and takes one solve for each direction.
    """

    def matrices(theta: Theta) -> tuple[Array, Array]:
        return structure.loadings(theta, jnp), structure.residual.covariance(theta, jnp)

    (loadings, _), (loading_change, residual_change) = jax.vmap(
        lambda direction: jax.jvp(matrices, (theta,), (direction,)), out_axes=(None, -1)
    )(directions)
    n_directions, n_years = len(directions), structure.n_years

    # d(ZZ')V⁻¹r = dZ û + Z dZ'V⁻¹r, since Z'V⁻¹r = û.
    change = take(loading_change, problem.slot_channel)
    mean = problem.of_slots(posterior.mean)
    pulled: Any = sum(change[:, t] * posterior.slot_totals[:, t, :, None] for t in range(n_years))
    effects = problem.to_slots(loadings, problem.sum_slots(pulled))
    effects += sum(change[:, :, k] * mean[:, k, None, None] for k in range(structure.width))

    def columns_of(chunk: Chunk, weighed_residual: Array) -> Array:
        own = sum(weighed_residual[:, t, :, None] * residual_change[t] for t in range(n_years))
        return chunk.from_slots @ effects + own

    gram, with_data, totals = problem.project(
        workspace.precisions, columns_of, workspace.weighed_residual
    )
    rhs = problem.to_units(loadings, totals)
    solved, miss = solver.solve(workspace.factor, rhs, guess, tolerance)
    rhs = rhs.reshape(-1, n_directions)
    with_x = (with_data - posterior.solved.reshape(len(rhs), -1).T @ rhs)[:-1].T  # F'V⁻¹X
    beta_change = -with_x @ posterior.beta_cov
    matrix = gram - rhs.T @ solved.reshape(rhs.shape) + beta_change @ with_x.T
    overlap = jnp.block([[gram, with_data[:-1].T], [with_data[:-1], posterior.x_gram]])
    return AverageInformation((matrix + matrix.T) / 4, beta_change, overlap, solved, miss)


def score_changes(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    theta: Theta,
    directions: Directions,
) -> tuple[Directions, Float[Array, "directions fixed"]]:
    """The derivative of the score *through* the E-step, which is minus the observed information.

    The Hessian of Q would hold the moments fixed, and overstate the information (Oakes 1999).
    Also returns the derivative of β̂.
    """

    def scores(theta: Theta) -> Any:
        posterior, _ = e_step(structure, problem, solver, theta)
        return posterior.score, posterior.beta

    return jax.vmap(lambda direction: jax.jvp(scores, (theta,), (direction,))[1])(directions)
