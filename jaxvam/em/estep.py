"""The E-step: the posterior of the latent effects, reduced to the likelihood and the moments."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxvam.annotations import Tree
from jaxvam.em.problem import Chunk, Loadings, Precisions, Problem, SlotEffects
from jaxvam.em.q import Moments, Theta, cell_tables, pattern_precisions, q_function, weigh_loadings
from jaxvam.model.structure import Structure
from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Key, Solver, Vectors
from jaxvam.solvers.linalg import spd_inverse, take


class Posterior(NamedTuple):
    """What every shard agrees on."""

    logliks: Float[Array, " probes"]  # one estimate per probe, or the exact value
    score: Theta
    beta: Float[Array, " fixed"]
    beta_score: Float[Array, " fixed"]  # zero unless β was given
    beta_cov: Float[Array, "fixed fixed"]  # (X'V⁻¹X)⁻¹
    x_gram: Float[Array, "fixed fixed"]  # X'R⁻¹X
    mean: Float[Array, "units width"]
    own_cov: Float[Array, "units width width"]  # given β: the diagonal blocks of H⁻¹
    solved: Vectors  # H⁻¹Z'R⁻¹[X, y]
    moments: Moments
    slot_totals: SlotEffects  # the slots' totals of V⁻¹r
    miss: Float[Array, ""]


class Workspace(NamedTuple):
    """What each shard keeps for itself, for further solves at the same θ."""

    factor: Tree
    precisions: Precisions
    totals: SlotEffects  # of R⁻¹[X, y]
    weighed_residual: Float[Array, "chunks students years 1"]  # V⁻¹r


def e_step(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    theta: Theta,
    beta: Float[Array, " fixed"] | None = None,
    guess: Vectors | None = None,
    key: Key | None = None,
) -> tuple[Posterior, Workspace]:
    """Without `beta`, β is profiled out (ML) or integrated out (REML).

    −2 loglik = n log 2π + log det R + log det H + r'V⁻¹r, and V⁻¹ = R⁻¹ − R⁻¹ZH⁻¹Z'R⁻¹.
    """
    loadings = structure.loadings(theta, jnp)
    covariance = structure.residual.covariance(theta, jnp)
    precisions, pattern_logdets = pattern_precisions(covariance, problem.patterns)
    n_columns = problem.chunks.columns.shape[-1]
    plain_gram, totals = problem.project(precisions, lambda chunk: chunk.columns)
    rhs = problem.to_units(loadings, totals)
    factor, (solved, miss), logdets, inverse = solver.invert(
        _data_blocks(problem, precisions, loadings), rhs, guess, key
    )

    gram = plain_gram - rhs.reshape(-1, n_columns).T @ solved.reshape(
        -1, n_columns
    )  # [X, y]'V⁻¹[X, y]
    gram = (gram + gram.T) / 2
    beta_cov, beta_logdet = spd_inverse(gram[:-1, :-1])
    beta = beta_cov @ gram[:-1, -1] if beta is None else beta
    to_residual = jnp.append(-beta, 1.0)
    n_scores = problem.pattern_count @ problem.patterns.sum(1)
    deviance = problem.pattern_count @ pattern_logdets + logdets + to_residual @ gram @ to_residual

    # r is [X, y] times `to_residual`, and E[r r'] needs that vector's second moment.
    left = right = to_residual[:, None]
    if structure.reml:
        n_scores, deviance = n_scores - len(beta), deviance + beta_logdet
        left = jnp.hstack([left, jnp.pad(beta_cov, ((0, 1), (0, 0)))])
        right = jnp.hstack([right, jnp.eye(n_columns, n_columns - 1)])
    moments, slot_totals, weighed_residual = _reduce(
        problem, precisions, loadings, inverse, solved, left, right
    )
    posterior = Posterior(
        logliks=-0.5 * (n_scores * math.log(2 * math.pi) + deviance),
        score=jax.grad(q_function, argnums=1)(structure, theta, moments),
        beta=beta,
        beta_score=gram[:-1] @ to_residual,
        beta_cov=beta_cov,
        x_gram=plain_gram[:-1, :-1],
        mean=solved @ to_residual,
        own_cov=inverse[: problem.n_units],
        solved=solved,
        moments=moments,
        slot_totals=slot_totals,
        miss=miss,
    )
    return posterior, Workspace(factor, precisions, totals, weighed_residual)


def _data_blocks(problem: Problem, precisions: Precisions, loadings: Loadings) -> Blocks:
    """Z'R⁻¹Z on the pattern."""
    tables = cell_tables(weigh_loadings(precisions, loadings), loadings, problem.cells)
    blocks = problem.to_pairs @ tables
    if problem.n_shards == 1:
        return blocks
    own = slice(problem.n_units)
    return blocks.at[own].set(shards.total(blocks[own], problem.n_shards))


def _reduce(
    problem: Problem,
    precisions: Precisions,
    loadings: Loadings,
    inverse: Blocks,
    solved: Vectors,
    left: Float[Array, "fixed_and_y parts"],
    right: Float[Array, "fixed_and_y parts"],
) -> tuple[Moments, SlotEffects, Array]:
    """The moments of Q. A second moment in β is a sum over columns of `left` times `right`."""
    latent_left, latent_right = solved @ left, solved @ right
    effects = problem.to_slots(loadings, latent_left[:, :, :1])

    def outer(a: Array, b: Array) -> Array:
        return a * b.mT if a.shape[-1] == 1 else a @ b.mT

    def of_chunk(chunk: Chunk, _: None) -> tuple:
        residual = chunk.columns @ left
        weighed = chunk.weigh(precisions, residual[:, :, :1] - chunk.from_slots @ effects)
        by_link = outer(take(residual, chunk.link_student), take(latent_right, chunk.link_unit))
        squares = chunk.to_patterns @ outer(residual, chunk.columns @ right)
        return (squares, chunk.to_channels @ by_link, chunk.to_slots @ weighed), weighed

    (residual, cross, slot_totals), weighed_residual = problem.sum_chunks(of_chunk)
    means = outer(take(latent_left, problem.pair_row), take(latent_right, problem.pair_column))
    latent = shards.total(problem.to_cells @ (inverse + means), problem.n_shards)
    cross = cross.reshape(len(problem.patterns), *loadings.shape)
    moments = Moments(
        problem.patterns, problem.pattern_count, problem.cells, residual, cross, latent
    )
    return moments, slot_totals, weighed_residual
