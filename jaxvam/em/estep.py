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
from jaxvam.em.problem import ChunkSums, Problem
from jaxvam.em.q import Theta, q_function
from jaxvam.model.given import Given
from jaxvam.model.structure import Structure
from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Signs, Solver, Vectors
from jaxvam.solvers.linalg import cross_product, pad_to, small_matmul, spd_inverse

LOG_TWO_PI = math.log(2 * math.pi)

Gram = Float[Array, "fixed_and_y fixed_and_y"]


class EStep(NamedTuple):
    """The results of an E-step, which are the same on every shard."""

    logliks: Float[Array, " probes"]  # one estimate for each of CG's probes, or the exact value
    score: Theta  # the log-likelihood's gradient
    beta: Float[Array, " fixed"]
    beta_score: Float[Array, " fixed"]  # its gradient in β; zero unless β was given or held
    beta_cov: Float[Array, "fixed fixed"]  # (X'V⁻¹X)⁻¹
    stated_cov: Float[Array, "fixed fixed"]  # the same or, if β is held, that of `Problem.held`
    x_gram: Float[Array, "fixed fixed"]  # X'R⁻¹X
    mean: Float[Array, "units width"]  # û
    unit_cov: Float[Array, "units width reach"]  # see `unit_covariances`
    solved: Vectors  # H⁻¹Z'R⁻¹[X, y]
    moments: Tree  # `Moments` for the M-step; None with events, which have no such step
    solve_error: Float[Array, ""]  # see `Solution`
    loglik_error: Float[Array, ""] | None = None  # a bound; only with events, where û is iterated
    # If β is held: the sum of a pattern's blocks of V⁻¹ or, under REML, of the projection P.
    precision_sums: Float[Array, "patterns places places"] | None = None

    def given(self, theta: Float[AnyArray, " theta"]) -> Given:
        """Return the distribution of β and u given θ, with β on the design's orthonormal basis."""
        shift = self.solved[:, :, :-1]
        return Given(theta, self.beta, self.stated_cov, self.mean, self.unit_cov, shift)


class Workspace(NamedTuple):
    """What each shard keeps for itself from an E-step, for further solves at the same θ."""

    factor: Tree
    precisions: Float[Array, "patterns places places"]
    weighted_residual: Float[Array, "chunks records places 1"]  # V⁻¹r
    slot_totals: Float[Array, "chunks slots window 1"]  # V⁻¹r, summed by slot


class Equations(NamedTuple):
    """Henderson's mixed-model equations."""

    gram: Gram  # [X, y]'R⁻¹[X, y]
    rhs: Vectors  # Z'R⁻¹[X, y]
    blocks: Blocks  # Z'R⁻¹Z


class FromScores(NamedTuple):
    """What the scores give at one θ before any solve. A model of events alone has none of it."""

    deviance: Float[Array, ""] | float = 0.0  # n log 2π + log det R
    equations: Equations | Tree = None
    loadings: Tree = None
    precisions: Tree = None


class Solved(NamedTuple):
    """The mixed-model equations, with u eliminated."""

    gram: Gram  # [X, y]'V⁻¹[X, y]
    x_gram: Float[Array, "fixed fixed"]  # X'R⁻¹X
    beta_cov: Float[Array, "fixed fixed"]
    beta_logdet: Float[Array, ""]  # log det X'V⁻¹X
    solved: Vectors  # H⁻¹Z'R⁻¹[X, y]
    logdets: Float[Array, " probes"]  # log det H; this and the rest are the solver's `Inversion`
    inverse: Blocks
    factor: Tree
    solve_error: Float[Array, ""]


def e_step(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    theta: Theta,
    beta: Float[Array, " fixed"] | None = None,
    guess: Vectors | None = None,
    signs: Signs | None = None,
) -> tuple[EStep, Workspace]:
    """Return the log-likelihood at θ, its gradient, and the posterior of the latent effects.

    −2 loglik = n log 2π + log det R + log det H + r'V⁻¹r, and V⁻¹ = R⁻¹ − R⁻¹ZH⁻¹Z'R⁻¹.
    Unless `beta` is given or held, β is profiled out (ML) or integrated out (REML). Only CG needs
    `guess`, an earlier `EStep.solved` to start from, and `signs`, the bits of its probes.
    """
    if problem.is_lean:
        posterior, workspace = e_step(
            structure, problem.of_residuals(), solver, theta, None, guess, signs
        )
        return posterior._replace(beta_score=_beta_score(problem, workspace)), workspace
    deviance, equations, loadings, precisions = form_equations(structure, problem, theta)
    system = solve_equations(solver, equations, guess, signs)
    gram, beta_cov = system.gram, system.beta_cov
    if beta is None:
        beta = beta_cov @ gram[:-1, -1] if problem.held is None else jnp.asarray(problem.held[0])
    to_residual = jnp.append(-beta, 1.0)  # r is [X, y] times this
    deviance += system.logdets + to_residual @ gram @ to_residual

    factors = [to_residual[:, None]]  # of that vector's second moment; see `Side`
    if structure.reml:
        deviance += system.beta_logdet - len(beta) * LOG_TWO_PI
        cov_factors = (jnp.pad(beta_cov, ((0, 1), (0, 0))), jnp.eye(len(gram), len(beta)))
        factors = [jnp.hstack([factors[0], factor]) for factor in cov_factors]
    sides = [Side(factor, system.solved @ factor) for factor in factors]
    moments, residuals, precision_sums = reduce_to_moments(
        problem, precisions, loadings, system.inverse, sides[0], sides[-1]
    )
    posterior = EStep(
        logliks=-deviance / 2,
        score=jax.grad(q_function, argnums=2)(structure, problem.patterns, theta, moments),
        beta=beta,
        beta_score=gram[:-1] @ to_residual,
        beta_cov=beta_cov,
        stated_cov=beta_cov if problem.held is None else jnp.asarray(problem.held[1]),
        x_gram=system.x_gram,
        mean=system.solved @ to_residual,
        unit_cov=unit_covariances(problem, system.inverse),
        solved=system.solved,
        moments=moments,
        solve_error=system.solve_error,
        precision_sums=precision_sums,
    )
    return posterior, Workspace(system.factor, precisions, *residuals)


def _beta_score(problem: Problem, workspace: Workspace) -> Float[Array, " fixed"]:
    """Return X'V⁻¹r, from the V⁻¹r of an E-step."""

    def sum_chunk(chunk: Chunk, weighted_residual: Array) -> ChunkSums:
        return ChunkSums(chunk.to_columns.T @ cross_product(chunk.columns, weighted_residual))

    return problem.sum_chunks(sum_chunk, workspace.weighted_residual).total[:-1, 0]


def form_equations(structure: Structure, problem: Problem, theta: Theta) -> FromScores:
    """Form the scores' mixed-model equations at θ, in one pass over the records."""
    if not structure.has_scores:
        return FromScores()
    patterns = problem.patterns
    loadings = patterns.loadings_at(structure, theta)
    precisions, logdets = patterns.precisions_at(structure, theta)
    deviance = patterns.n_records @ (logdets + LOG_TWO_PI * patterns.scored.sum(1))

    def sum_chunk(chunk: Chunk) -> ChunkSums:
        columns, to_columns = chunk.columns, chunk.to_columns
        weighted = chunk.weigh(precisions, columns)
        gram = cross_product(columns, weighted)
        by_slot = small_matmul(chunk.slot_loadings(loadings).mT, chunk.collect(weighted))
        return ChunkSums(to_columns.T @ gram @ to_columns, by_unit=by_slot @ to_columns)

    sums = problem.sum_chunks(sum_chunk)
    equations = Equations(sums.total, sums.by_unit, data_blocks(problem, precisions, loadings))
    return FromScores(deviance, equations, loadings, precisions)


def solve_equations(
    solver: Solver, equations: Equations, guess: Tree, signs: Signs | None
) -> Solved:
    """Have the solver invert H, and eliminate u from the equations."""
    factor, solution, logdets, inverse = solver.invert(
        equations.blocks, equations.rhs, guess, signs
    )
    gram = equations.gram - cross_product(equations.rhs, solution.value)
    gram = (gram + gram.T) / 2
    of_beta = (equations.gram[:-1, :-1], *spd_inverse(gram[:-1, :-1]))
    return Solved(gram, *of_beta, solution.value, logdets, inverse, factor, solution.solve_error)


def unit_covariances(problem: Problem, inverse: Blocks) -> Float[Array, "units width reach"]:
    """Return each unit's posterior covariance given β, which is its diagonal block of H⁻¹.

    Where effects have several parts, a block for each of `Structure.related_parts` follows it.
    """
    diagonal = inverse[0][: problem.n_units]
    n_units, width, _ = diagonal.shape
    picked = [
        band.to_related @ blocks
        for band, blocks in zip(problem.bands, inverse, strict=True)
        if band.to_related is not None
    ]
    if not picked:
        return diagonal
    related = sum(pad_to(blocks, (len(blocks), width, width)) for blocks in picked)
    related = shards.total(related, problem.n_shards).reshape(n_units, -1, width).mT
    return jnp.concatenate([diagonal, related], axis=-1)
