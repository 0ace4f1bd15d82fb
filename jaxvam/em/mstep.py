"""The paper's M-steps, each raising Q with the E-step's posterior held fixed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em.chunks import Chunk
from jaxvam.em.estep import EStep
from jaxvam.em.problem import ChunkSums, Problem
from jaxvam.em.q import Theta, q_function
from jaxvam.model.structure import Structure
from jaxvam.solvers.linalg import sum_by, take

MOST_LBFGS_STEPS = 50


class Update(NamedTuple):
    theta: Float[AnyArray, " theta"]
    beta: Float[AnyArray, " fixed"]
    gain: Float[AnyArray, ""]  # in Q, with the effects' own density included


def m_step(
    structure: Structure,
    problem: Problem,
    theta: Theta,
    posterior: EStep,
    scale: Theta,
    unit_term: Int[Array, " units"],
) -> Update:
    """Update the persistences α, then R, then β, then each term's covariance Γ.

    `posterior` is the E-step at θ, and `scale` the typical size of each entry of θ. `unit_term` has
    each unit's term, and one past the last term for a unit that is padding.
    """

    def q(theta: Theta) -> Array:
        return q_function(structure, problem.patterns, theta, posterior.moments)

    updated = _update_persistence(structure, q, theta, scale)
    nonlinear = [block for block in structure.blocks if block.kind in ("rate", "bounded")]
    index = np.concatenate([b.index.ravel() for b in (*structure.residual.blocks, *nonlinear)])
    n_records = problem.patterns.n_records.sum()
    updated = _maximise(lambda theta: q(theta) / n_records, updated, index, scale)
    gain = q(updated) - q(theta)
    beta = posterior.beta
    if not structure.reml and problem.held is None:
        beta, beta_gain = _update_beta(structure, problem, updated, posterior)
        gain += beta_gain
    updated, prior_gain = _update_covariances(structure, updated, posterior, unit_term)
    return Update(updated, beta, gain + prior_gain)


def _update_persistence(structure: Structure, q: Callable, theta: Theta, scale: Theta) -> Theta:
    """Maximise Q over the α. It is quadratic in them, so one Newton step is enough."""
    columns = [term.factor.index[1:, 0] for term in structure.terms if term.is_column]
    columns += [block.index[:, 0] for block in structure.blocks if block.kind == "multiplier"]
    if not columns:
        return theta
    index = np.concatenate(columns)

    def gradient(step: Array) -> tuple[Array, Array]:
        value = jax.grad(lambda step: q(theta.at[index].add(step * scale[index])))(step)
        return value, value

    hessian, slope = jax.jacfwd(gradient, has_aux=True)(jnp.zeros(len(index)))
    return theta.at[index].add(-scale[index] * (jnp.linalg.pinv(hessian, hermitian=True) @ slope))


def _maximise(objective: Callable, theta: Theta, index: np.ndarray, scale: Theta) -> Theta:
    """Maximise over θ[index] by L-BFGS, and keep θ if that finds nothing better."""
    import optax

    def loss(step: Array) -> Array:
        value = -objective(theta.at[index].add(0.3 * step * scale[index]))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    optimiser = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(30, store_grad=False))

    def advance(carry: tuple) -> tuple:
        step, state, n_steps, _ = carry
        value, gradient = jax.value_and_grad(loss)(step)
        change, state = optimiser.update(
            gradient, state, step, value=value, grad=gradient, value_fn=loss
        )
        return step + change, state, n_steps + 1, jnp.abs(change).max()

    def is_moving(carry: tuple) -> Array:
        *_, n_steps, largest_change = carry
        return (n_steps < MOST_LBFGS_STEPS) & (largest_change > 1e-7)

    zeros = jnp.zeros(len(index))
    first: Tree = (zeros, optimiser.init(zeros), 0, jnp.inf)
    step = lax.while_loop(is_moving, advance, first)[0]
    return theta.at[index].add(jnp.where(loss(step) < loss(zeros), 0.3 * step * scale[index], 0.0))


def _update_beta(
    structure: Structure, problem: Problem, theta: Theta, posterior: EStep
) -> tuple[Array, Array]:
    """Return β = (X'R⁻¹X)⁻¹X'R⁻¹(y − Zû), and what it gains in Q."""
    precisions, _ = problem.patterns.precisions_at(structure, theta)
    loadings = problem.patterns.loadings_at(structure, theta)

    def sum_chunk(chunk: Chunk) -> ChunkSums:
        effects = chunk.slot_loadings(loadings) @ take(posterior.mean, chunk.slot_unit)[:, :, None]
        columns = chunk.columns.at[:, :, -1:].add(-chunk.spread(effects))
        gram = jnp.einsum("rpa,rpb->ab", columns, chunk.weigh(precisions, columns))
        return ChunkSums(chunk.to_columns.T @ gram @ chunk.to_columns)

    gram = problem.sum_chunks(sum_chunk).total
    beta = jnp.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    change = beta - posterior.beta
    return beta, change @ gram[:-1, :-1] @ change / 2


def _update_covariances(
    structure: Structure, theta: Theta, posterior: EStep, unit_term: Int[Array, " units"]
) -> tuple[Theta, Array]:
    """Set each Γ = LL' to L M L', where M is the mean E[uu'] of its units. Also return Q's gain."""
    second = posterior.unit_cov[:, :, : structure.width]
    second += posterior.mean[:, :, None] * posterior.mean[:, None, :]
    if structure.reml:
        shift = posterior.solved[:, :, :-1]
        second += shift @ posterior.beta_cov @ shift.mT
    n_terms = len(structure.terms)
    counts = sum_by(unit_term, jnp.ones(len(second)), n_terms + 1)[:-1]
    sums = sum_by(unit_term, second, n_terms + 1)[:-1]
    gain = jnp.zeros(())
    for term, total, n_units in zip(structure.terms, sums, counts, strict=True):
        block = term.factor
        count = term.n_copies * n_units  # a unit's u may hold several copies that share L
        by_copy = total[: term.size, : term.size].reshape(2 * (term.n_copies, block.columns))
        lower = jnp.linalg.cholesky(jnp.einsum("aiaj->ij", by_copy) / count)
        theta = theta.at[block.start : block.stop].set((block.of(theta) @ lower).ravel())
        gain += count * (((lower**2).sum() - block.columns) / 2 - jnp.log(jnp.diag(lower)).sum())
    return theta, gain
