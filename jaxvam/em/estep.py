"""The E-step: the posterior of the latent effects, reduced to the likelihood and the moments."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em.chunks import Chunk
from jaxvam.em.moments import Side, data_blocks, reduce_to_moments
from jaxvam.em.patterns import Loadings, Precisions
from jaxvam.em.problem import Parts, Problem
from jaxvam.em.q import Theta, q_function
from jaxvam.model.given import Given
from jaxvam.model.structure import Structure
from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Signs, Solver, Vectors
from jaxvam.solvers.linalg import small_matmul, spd_inverse, widened

LOG_TWO_PI = math.log(2 * math.pi)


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
    # Of u given β: H⁻¹'s diagonal blocks, and beside each those of `Structure.related_parts`.
    unit_cov: Float[Array, "units width reach"]
    solved: Vectors  # H⁻¹Z'R⁻¹[X, y]
    moments: Tree  # `Moments` for the M-step; None with events, which have no such step
    solve_error: Float[Array, ""]
    loglik_error: Float[Array, ""] | None = None  # a bound, where û was searched for
    # If β is held: the sum of a pattern's blocks of V⁻¹ or, under REML, of the projection P.
    precision_sums: Float[Array, "patterns places places"] | None = None

    def given(self, theta: Float[AnyArray, " theta"]) -> Given:
        """Its β is on the design's basis."""
        shift = self.solved[:, :, :-1]
        return Given(theta, self.beta, self.stated_cov, self.mean, self.unit_cov, shift)


class Workspace(NamedTuple):
    """What each shard keeps for itself, for further solves at the same θ."""

    factor: Tree
    precisions: Precisions
    weighed_residual: Float[Array, "chunks records places 1"]  # V⁻¹r
    slot_totals: Float[Array, "chunks slots window 1"]  # of V⁻¹r


class Equations(NamedTuple):
    gram: Float[Array, "fixed_and_y fixed_and_y"]  # [X, y]'R⁻¹[X, y]
    rhs: Vectors  # Z'R⁻¹[X, y]; in shared_rhs, if there are any
    blocks: Blocks  # Z'R⁻¹Z


class OfScores(NamedTuple):
    """At one θ. Without scores, there is only a deviance of 0."""

    deviance: Float[Array, ""] | float  # n log 2π + log det R
    equations: Equations | None = None
    loadings: Tree = None
    precisions: Tree = None


class Solved(NamedTuple):
    plain_gram: Float[Array, "fixed_and_y fixed_and_y"]
    gram: Float[Array, "fixed_and_y fixed_and_y"]  # [X, y]'V⁻¹[X, y]
    beta_cov: Float[Array, "fixed fixed"]
    beta_logdet: Float[Array, ""]
    solved: Vectors
    logdets: Float[Array, " probes"]
    inverse: Blocks
    factor: Tree
    solve_error: Float[Array, ""]


def of_scores(structure: Structure, problem: Problem, theta: Theta) -> OfScores:
    if not structure.has_scores:
        return OfScores(0.0)
    patterns = problem.patterns
    loadings = patterns.in_windows(structure.loadings(theta, jnp))
    precisions, logdets = patterns.precisions(structure.residual.covariance(theta, jnp))
    deviance = patterns.n_records @ (logdets + LOG_TWO_PI * patterns.scored.sum(1))
    gram, rhs = _project(problem, precisions, loadings)
    equations = Equations(gram, rhs, data_blocks(problem, precisions, loadings))
    return OfScores(deviance, equations, loadings, precisions)


def solve_equations(
    problem: Problem,
    solver: Solver,
    equations: Equations,
    guess: Vectors | None,
    signs: Signs | None,
) -> Solved:
    (plain_gram, rhs, blocks), shared_rhs = equations, problem.shared_rhs
    if shared_rhs is not None and guess is not None:
        guess = shared_rhs.tied(guess)
    factor, (solved, solve_error), logdets, inverse = solver.invert(blocks, rhs, guess, signs)
    if shared_rhs is not None:
        rhs, solved = shared_rhs.untied(rhs), shared_rhs.untied(solved)
    gram = plain_gram - rhs.reshape(-1, len(plain_gram)).T @ solved.reshape(-1, len(plain_gram))
    gram = (gram + gram.T) / 2
    beta_cov, beta_logdet = spd_inverse(gram[:-1, :-1])
    return Solved(
        plain_gram, gram, beta_cov, beta_logdet, solved, logdets, inverse, factor, solve_error
    )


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
    deviance, equations, loadings, precisions = of_scores(structure, problem, theta)
    assert equations is not None
    plain_gram, gram, beta_cov, beta_logdet, solved, logdets, inverse, factor, solve_error = (
        solve_equations(problem, solver, equations, guess, signs)
    )
    if beta is None:
        beta = beta_cov @ gram[:-1, -1] if problem.held is None else jnp.asarray(problem.held[0])
    to_residual = jnp.append(-beta, 1.0)
    deviance += logdets + to_residual @ gram @ to_residual

    # r is [X, y] times `to_residual`, and E[r r'] needs that vector's second moment.
    parts = [to_residual[:, None]]
    if structure.reml:
        deviance += beta_logdet - len(beta) * LOG_TWO_PI
        of_beta = (jnp.pad(beta_cov, ((0, 1), (0, 0))), jnp.eye(len(gram), len(beta)))
        parts = [jnp.hstack([parts[0], each]) for each in of_beta]
    sides = [Side(each, solved @ each) for each in parts]
    moments, kept, precision_sums = reduce_to_moments(
        problem, precisions, loadings, inverse, sides[0], sides[-1]
    )
    posterior = EStep(
        logliks=-deviance / 2,
        score=jax.grad(q_function, argnums=2)(structure, problem.patterns, theta, moments),
        beta=beta,
        beta_score=gram[:-1] @ to_residual,
        beta_cov=beta_cov,
        stated_cov=beta_cov if problem.held is None else jnp.asarray(problem.held[1]),
        x_gram=plain_gram[:-1, :-1],
        mean=solved @ to_residual,
        unit_cov=own_blocks(problem, inverse),
        solved=solved,
        moments=moments,
        solve_error=solve_error,
        precision_sums=precision_sums,
    )
    return posterior, Workspace(factor, precisions, *kept)


def own_blocks(problem: Problem, inverse: Blocks) -> Float[Array, "units width reach"]:
    own = inverse[0][: problem.n_units]
    n_units, width, _ = own.shape
    picked = [
        band.to_children @ blocks
        for band, blocks in zip(problem.bands, inverse, strict=True)
        if band.to_children is not None
    ]
    if not picked:
        return own
    related = sum(widened(blocks, (len(blocks), width, width)) for blocks in picked)
    related = shards.total(related, problem.n_shards).reshape(n_units, -1, width).mT
    return jnp.concatenate([own, related], axis=-1)


def _project(
    problem: Problem, precisions: Precisions, loadings: Loadings
) -> tuple[Float[Array, "fixed_and_y fixed_and_y"], Vectors]:
    def of_chunk(chunk: Chunk, _: None) -> Parts:
        columns, wide = chunk.columns, chunk.to_columns
        weighed = chunk.weigh(precisions, columns)
        gram = columns.reshape(-1, len(wide)).T @ weighed.reshape(-1, len(wide))
        by_slot = small_matmul(chunk.of_slots(loadings).mT, chunk.collect(weighed))
        return Parts(wide.T @ gram @ wide, by_slot @ problem.in_bundles(wide, chunk.cohort))

    return problem.sum_chunks(of_chunk)[:2]
