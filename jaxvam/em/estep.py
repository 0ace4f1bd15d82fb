"""The E-step: the posterior of the latent effects, reduced to the likelihood and the moments."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em.chunks import Chunk
from jaxvam.em.counts import Counts
from jaxvam.em.patterns import Loadings, Precisions
from jaxvam.em.problem import Parts, Problem
from jaxvam.em.q import Moments, Theta, q_function
from jaxvam.model.given import Given
from jaxvam.model.structure import Structure
from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Signs, Solver, Vectors
from jaxvam.solvers.linalg import small_matmul, spd_inverse, take, widened

PAIRS_AT_ONCE = 4096


class EStep(NamedTuple):
    """What every shard agrees on."""

    logliks: Float[Array, " probes"]  # one estimate per probe, or the exact value
    score: Theta
    beta: Float[Array, " fixed"]
    beta_score: Float[Array, " fixed"]  # zero unless β was given
    beta_cov: Float[Array, "fixed fixed"]  # (X'V⁻¹X)⁻¹
    stated_cov: Float[Array, "fixed fixed"]  # the same, unless β is held
    x_gram: Float[Array, "fixed fixed"]  # X'R⁻¹X
    mean: Float[Array, "units width"]
    # Of u given β: H⁻¹'s diagonal blocks and, under `lasting`, beside each that with the parent.
    own_cov: Float[Array, "units width reach"]
    solved: Vectors  # H⁻¹Z'R⁻¹[X, y]
    moments: Moments
    miss: Float[Array, ""]

    def given(self, theta: Float[AnyArray, " theta"]) -> Given:
        """Its β is on the design's basis."""
        shift = self.solved[:, :, :-1]
        return Given(theta, self.beta, self.stated_cov, self.mean, self.own_cov, shift)


class Workspace(NamedTuple):
    """What each shard keeps for itself, for further solves at the same θ."""

    factor: Tree
    precisions: Precisions
    weighed_residual: Float[Array, "chunks records places 1"]  # V⁻¹r
    slot_totals: Float[Array, "chunks slots window 1"]  # of V⁻¹r


def e_step(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    theta: Theta,
    beta: Float[Array, " fixed"] | None = None,
    guess: Vectors | None = None,
    signs: Signs | None = None,
) -> tuple[EStep, Workspace]:
    """Without `beta`, β is profiled out (ML) or integrated out (REML).

    −2 loglik = n log 2π + log det R + log det H + r'V⁻¹r, and V⁻¹ = R⁻¹ − R⁻¹ZH⁻¹Z'R⁻¹.
    """
    patterns = problem.patterns
    loadings = patterns.in_windows(structure.loadings(theta, jnp))
    precisions, pattern_logdets = patterns.precisions(structure.residual.covariance(theta, jnp))
    plain_gram, rhs = _project(problem, precisions, loadings)
    n_columns, bundles = len(plain_gram), problem.bundles
    if bundles is not None and guess is not None:
        guess = bundles.tied(guess)
    factor, (solved, miss), logdets, inverse = solver.invert(
        _data_blocks(problem, precisions, loadings), rhs, guess, signs
    )
    if bundles is not None:
        rhs, solved = bundles.untied(rhs), bundles.untied(solved)

    # [X, y]'V⁻¹[X, y]
    gram = plain_gram - rhs.reshape(-1, n_columns).T @ solved.reshape(-1, n_columns)
    gram = (gram + gram.T) / 2
    beta_cov, beta_logdet = spd_inverse(gram[:-1, :-1])
    if beta is None:
        beta = beta_cov @ gram[:-1, -1] if problem.held is None else jnp.asarray(problem.held[0])
    to_residual = jnp.append(-beta, 1.0)
    n_scores = patterns.n_records @ patterns.scored.sum(1)
    deviance = patterns.n_records @ pattern_logdets + logdets + to_residual @ gram @ to_residual

    # r is [X, y] times `to_residual`, and E[r r'] needs that vector's second moment.
    left = right = to_residual[:, None]
    if structure.reml:
        n_scores, deviance = n_scores - len(beta), deviance + beta_logdet
        left = jnp.hstack([left, jnp.pad(beta_cov, ((0, 1), (0, 0)))])
        right = jnp.hstack([right, jnp.eye(n_columns, n_columns - 1)])
    moments, kept = _reduce(problem, precisions, loadings, inverse, solved, left, right)
    posterior = EStep(
        logliks=-0.5 * (n_scores * math.log(2 * math.pi) + deviance),
        score=jax.grad(q_function, argnums=2)(structure, patterns, theta, moments),
        beta=beta,
        beta_score=gram[:-1] @ to_residual,
        beta_cov=beta_cov,
        stated_cov=beta_cov if problem.held is None else jnp.asarray(problem.held[1]),
        x_gram=plain_gram[:-1, :-1],
        mean=solved @ to_residual,
        own_cov=_own_blocks(problem, inverse),
        solved=solved,
        moments=moments,
        miss=miss,
    )
    return posterior, Workspace(factor, precisions, *kept)


def _own_blocks(problem: Problem, inverse: Blocks) -> Float[Array, "units width reach"]:
    own = inverse[0][: problem.n_units]
    with_parent = [
        widened(band.to_children @ blocks, own.shape).mT
        for band, blocks in zip(problem.bands, inverse, strict=True)
        if band.to_children is not None
    ]
    if not with_parent:
        return own
    return jnp.concatenate([own, shards.total(sum(with_parent), problem.n_shards)], axis=-1)


def _project(
    problem: Problem, precisions: Precisions, loadings: Loadings
) -> tuple[Float[Array, "fixed_and_y fixed_and_y"], Vectors]:
    """[X, y]'R⁻¹[X, y] and Z'R⁻¹[X, y]; the latter in bundles, if there are any."""

    def of_chunk(chunk: Chunk, _: None) -> Parts:
        columns, wide = chunk.columns, chunk.to_columns
        weighed = chunk.weigh(precisions, columns)
        gram = columns.reshape(-1, len(wide)).T @ weighed.reshape(-1, len(wide))
        by_slot = small_matmul(chunk.of_slots(loadings).mT, chunk.collect(weighed))
        to_rhs = wide
        if problem.bundles is not None:
            to_rhs = wide.at[:, chunk.of_cohort(problem.bundles.column)].get(
                mode="fill", fill_value=0
            )
        return Parts(wide.T @ gram @ wide, by_slot @ to_rhs)

    return problem.sum_chunks(of_chunk)[:2]


def _data_blocks(problem: Problem, precisions: Precisions, loadings: Loadings) -> Blocks:
    """Z'R⁻¹Z on the pattern."""
    tables = problem.patterns.tables(precisions, loadings)[1]
    first, *rest = (
        band.to_pairs @ tables[:, : band.shape[0], : band.shape[1]] for band in problem.bands
    )
    if problem.n_shards > 1:
        own = slice(problem.n_units)
        first = first.at[own].set(shards.total(first[own], problem.n_shards))
    return first, *rest


def _reduce(
    problem: Problem,
    precisions: Precisions,
    loadings: Loadings,
    inverse: Blocks,
    solved: Vectors,
    left: Float[Array, "fixed_and_y parts"],
    right: Float[Array, "fixed_and_y parts"],
) -> tuple[Moments, tuple[Array, Array]]:
    """The moments of Q, and V⁻¹r by record and by slot.

    A second moment in β is a sum over the columns of `left` times `right`, of which the first
    give the residual.
    """
    latent_left, latent_right = solved @ left, solved @ right

    def outer(a: Array, b: Array) -> Array:
        return small_matmul(a, b.mT)

    def of_chunk(chunk: Chunk, _: None) -> Parts:
        columns, own_left = chunk.columns, chunk.to_columns @ left
        residual, latent = columns @ own_left[:, :1], take(latent_right, chunk.slot_unit)
        effects = small_matmul(chunk.of_slots(loadings), latent[:, :, :1])
        weighed = chunk.weigh(precisions, residual - chunk.spread(effects))
        first = second = residual
        if left.shape[1] > 1:  # sum over the chunk's own columns, which are fewer
            first, second = columns, columns @ (own_left @ (chunk.to_columns @ right).T)
            latent = latent @ own_left.T
        by_link = outer(
            take(first, chunk.link_record.astype(jnp.int32)), take(latent, chunk.from_slots.indices)
        )
        sums = (chunk.to_patterns @ outer(first, second), chunk.to_ties @ by_link)
        return Parts(None, None, (weighed, chunk.collect(weighed)), *sums)

    def of_band(band: Counts, covariances: Array) -> Array:
        rows, columns = latent_left[:, : band.shape[0]], latent_right[:, : band.shape[1]]

        def means(pair: tuple[Array, Array]) -> Array:
            return outer(take(rows, pair[0]), take(columns, pair[1]))

        pairs = (band.row, band.column)
        products = (
            means(pairs) if left.shape[1] == 1 else lax.map(means, pairs, batch_size=PAIRS_AT_ONCE)
        )
        sums = band.to_cells @ (covariances + products)
        return widened(sums, (len(sums), *[loadings.shape[-1]] * 2))

    _, _, kept, squares, cross = problem.sum_chunks(of_chunk)
    latent = functools.reduce(jnp.add, map(of_band, problem.bands, inverse))
    return Moments(squares, cross, shards.total(latent, problem.n_shards)), kept
