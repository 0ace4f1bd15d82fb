"""The information about θ along given directions: observed, or average."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em.estep import Posterior, Workspace, e_step
from jaxvam.em.problem import Chunk, Problem, SlotEffects
from jaxvam.em.q import Theta
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Solver, Vectors
from jaxvam.solvers.linalg import take

Directions = Float[Array, "directions theta"]


class AverageInformation(NamedTuple):
    matrix: Float[AnyArray, "directions directions"]
    beta_change: Float[AnyArray, "directions fixed"]  # the derivative of β̂
    overlap: Float[AnyArray, "with_fixed with_fixed"]  # [F, X]'R⁻¹[F, X]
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
    tolerance: Float[AnyArray, ""],
) -> AverageInformation:
    """F'PF / 2, where column a of F is (dV/da) V⁻¹r, and P is V⁻¹ with X projected out.

    It is the mean of the observed and the expected information wherever V is linear in the
    parameters (Gilmour, Thompson and Cullis 1995), and takes one solve for each direction.
    The directions are a chart's: those that move the loadings, and then those that move R.
    """
    n_directions, n_years = len(directions), structure.n_years
    n_own = sum(block.n_free for block in structure.residual.blocks)

    def changes(function: Callable, directions: Directions) -> tuple[Array, Array]:
        return jax.vmap(
            lambda direction: jax.jvp(partial(function, xp=jnp), (theta,), (direction,)),
            out_axes=(None, -1),
        )(directions)

    loadings, loading_change = changes(structure.loadings, directions[:-n_own])
    _, residual_change = changes(structure.residual.covariance, directions[-n_own:])

    # d(ZZ')V⁻¹r = dZ û + Z dZ'V⁻¹r, since Z'V⁻¹r = û.
    change = take(loading_change, problem.slot_channel)
    mean = problem.of_slots(posterior.mean)
    pulled: Tree = sum(change[:, t] * posterior.slot_totals[:, t, :, None] for t in range(n_years))
    effects = problem.to_slots(loadings, problem.sum_slots(pulled))
    effects += sum(change[:, :, k] * mean[:, k, None, None] for k in range(structure.width))

    gram, with_data, totals = _project(problem, workspace, effects, residual_change)
    rhs = problem.to_units(loadings, totals)
    solved, miss = solver.solve(workspace.factor, rhs, guess, tolerance)
    rhs = rhs.reshape(-1, n_directions)
    with_x = (with_data - posterior.solved.reshape(len(rhs), -1).T @ rhs)[:-1].T  # F'V⁻¹X
    beta_change = -with_x @ posterior.beta_cov
    matrix = gram - rhs.T @ solved.reshape(rhs.shape) + beta_change @ with_x.T
    overlap = jnp.block([[gram, with_data[:-1].T], [with_data[:-1], posterior.x_gram]])
    return AverageInformation((matrix + matrix.T) / 4, beta_change, overlap, solved, miss)


def _project(
    problem: Problem,
    workspace: Workspace,
    effects: SlotEffects,
    residual_change: Float[Array, "years years own"],
) -> tuple[Float[Array, "n n"], Float[Array, "fixed_and_y n"], SlotEffects]:
    """F'R⁻¹F, [X, y]'R⁻¹F and the slots' totals of R⁻¹F, without forming F.

    Its first columns are sums of `effects` over links, so their products are taken over slots,
    which are far fewer than students. The others are dR V⁻¹r.
    """
    n_years, n_own = residual_change.shape[1:]

    def of_chunk(chunk: Chunk, weighed_residual: Array) -> tuple:
        n_students, residual = len(chunk.pattern), weighed_residual[:, :, 0]
        linked = chunk.weigh(workspace.precisions, chunk.from_slots @ effects)
        own = (residual @ residual_change.reshape(n_years, -1)).reshape(-1, n_years, n_own)
        own = chunk.weigh(workspace.precisions, own).reshape(n_students, -1)
        products = [left.reshape(n_students, -1).T @ own for left in (chunk.columns, residual)]
        return (chunk.to_slots @ linked, chunk.to_slots @ own, *products), None

    (linked, own, by_years, with_residual), _ = problem.sum_chunks(
        of_chunk, workspace.weighed_residual
    )
    totals = jnp.concatenate([linked, own.reshape(-1, n_years, n_own)], axis=-1)
    upper = jnp.einsum("uta,utb->ab", effects, totals)
    corner = residual_change.reshape(-1, n_own).T @ with_residual.reshape(-1, n_own)
    gram = jnp.block([[upper], [upper[:, -n_own:].T, corner]])
    own_with_data = jnp.einsum("tcta->ca", by_years.reshape(n_years, -1, n_years, n_own))
    with_data = jnp.hstack([jnp.einsum("utc,uta->ca", workspace.totals, effects), own_with_data])
    return gram, with_data, totals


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

    def scores(theta: Theta) -> tuple[Theta, Array]:
        posterior, _ = e_step(structure, problem, solver, theta)
        return posterior.score, posterior.beta

    return jax.vmap(lambda direction: jax.jvp(scores, (theta,), (direction,))[1])(directions)
