"""The E-step: the posterior of the latent effects, reduced to the likelihood and the moments."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvam.em.problem import Chunk, Loadings, Precisions, Problem, SlotEffects
from jaxvam.em.q import Moments, Theta, cell_tables, pattern_precisions, q_function, weigh_loadings
from jaxvam.model.structure import Structure
from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Solver, Vectors
from jaxvam.solvers.linalg import add_at, spd_inverse, sum_by, take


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

    factor: Any
    precisions: Precisions
    weighed_residual: Float[Array, "chunks students years 1"]  # V⁻¹r


def e_step(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    theta: Theta,
    beta: Float[Array, " fixed"] | None = None,
    guess: Vectors | None = None,
    key: Any = None,
) -> tuple[Posterior, Workspace]:
    """Without `beta`, β is profiled out (ML) or integrated out (REML).

    −2 loglik = n log 2π + log det R + log det H + r'V⁻¹r, and V⁻¹ = R⁻¹ − R⁻¹ZH⁻¹Z'R⁻¹.
    """
    loadings = structure.loadings(theta, jnp)
    covariance = structure.residual.covariance(theta, jnp)
    precisions, pattern_logdets = pattern_precisions(covariance, problem.patterns)
    n_columns = problem.chunks.columns.shape[-1]
    plain_gram, _, totals = problem.project(precisions, lambda c, _: c.columns, None, n_columns)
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
    return posterior, Workspace(factor, precisions, weighed_residual)


def _data_blocks(problem: Problem, precisions: Precisions, loadings: Loadings) -> Blocks:
    """Z'R⁻¹Z on the pattern."""
    tables = cell_tables(weigh_loadings(precisions, loadings), loadings, problem.cells)
    entries = problem.entry_count[:, None, None] * take(tables, problem.entry_cell)
    blocks = sum_by(problem.entry_pair, entries, len(problem.pair_row))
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
    left: Float[Array, "fixed+1 columns"],
    right: Float[Array, "fixed+1 columns"],
) -> tuple[Moments, SlotEffects, Array]:
    """The moments of Q. A second moment in β is a sum over columns of `left` times `right`."""
    (n_patterns, n_years), (n_channels, _, width) = problem.patterns.shape, loadings.shape
    latent_left, latent_right = solved @ left, solved @ right
    minus_effects = -problem.to_slots(loadings, latent_left[:, :, :1])

    def outer(a: Array, b: Array) -> Array:
        return a * b.mT if a.shape[-1] == 1 else a @ b.mT

    def add(sums: tuple, chunk: Chunk) -> tuple:
        residual = chunk.columns @ left
        weighed = chunk.weigh(precisions, chunk.receive(residual[:, :, :1], minus_effects))
        place = take(chunk.pattern, chunk.link_student) * n_channels
        place += take(problem.slot_channel, chunk.link_slot)
        latent = take(latent_right, take(problem.slot_unit, chunk.link_slot))
        return (
            add_at(sums[0], chunk.pattern, outer(residual, chunk.columns @ right)),
            add_at(sums[1], place, outer(chunk.by_link(residual), latent)),
            add_at(sums[2], chunk.link_slot, chunk.by_link(weighed)),
        ), weighed

    zeros = (
        jnp.zeros_like(precisions),
        jnp.zeros((n_patterns * n_channels, n_years, width)),
        jnp.zeros_like(minus_effects),
    )
    weighed_residual: Array
    sums, weighed_residual = lax.scan(add, zeros, problem.chunks)

    second = inverse + outer(
        take(latent_left, problem.pair_row), take(latent_right, problem.pair_column)
    )
    # A pair of different units stands for both triangles of H.
    count = problem.entry_count * jnp.where(problem.entry_pair < problem.n_units, 1.0, 2.0)
    entries = count[:, None, None] * take(second, problem.entry_pair)
    latent = sum_by(problem.entry_cell, entries, len(problem.cells))

    residual, cross, slot_totals, latent = shards.total((*sums, latent), problem.n_shards)
    cross = cross.reshape(n_patterns, n_channels, n_years, width)
    moments = Moments(
        problem.patterns, problem.pattern_count, problem.cells, residual, cross, latent
    )
    return moments, slot_totals, weighed_residual
