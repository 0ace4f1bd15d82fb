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
from jaxvam.em.problem import Parts, Problem
from jaxvam.em.q import Theta, q_function
from jaxvam.model.structure import Structure
from jaxvam.solvers.linalg import sum_by, take

MOST_CLIMBING_STEPS = 50


class Update(NamedTuple):
    theta: Float[AnyArray, " theta"]
    beta: Float[AnyArray, " fixed"]
    gain: Float[AnyArray, ""]  # in Q, with the prior of the effects included


def m_step(
    structure: Structure,
    problem: Problem,
    theta: Theta,
    posterior: EStep,
    scale: Theta,
    unit_term: Int[Array, " units"],
) -> Update:
    """Update α, then R, then β, then each Γ. `scale` is the typical size of each entry of θ."""

    def q(theta: Theta) -> Array:
        return q_function(structure, problem.patterns, theta, posterior.moments)

    updated = _update_persistence(structure, q, theta, scale)
    no_closed_form = [
        *structure.residual.blocks,
        *(b for b in structure.blocks if b.kind in ("rate", "bounded")),
    ]
    index = np.concatenate([block.index.ravel() for block in no_closed_form])
    updated = _climb(
        lambda theta: q(theta) / problem.patterns.n_records.sum(), updated, index, scale
    )
    gain = q(updated) - q(theta)
    beta = posterior.beta
    if not structure.reml and problem.held is None:
        beta, beta_gain = _update_beta(structure, problem, updated, posterior)
        gain += beta_gain
    updated, prior_gain = _update_covariances(structure, updated, posterior, unit_term)
    return Update(updated, beta, gain + prior_gain)


def _update_persistence(structure: Structure, q: Callable, theta: Theta, scale: Theta) -> Theta:
    """Q is quadratic in α, so one Newton step maximises it."""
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


def _climb(objective: Callable, theta: Theta, index: np.ndarray, scale: Theta) -> Theta:
    """Maximise over θ[index] by L-BFGS, and keep θ if that finds nothing better."""
    import optax

    def loss(step: Array) -> Array:
        value = -objective(theta.at[index].add(0.3 * step * scale[index]))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    optimiser = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(30, store_grad=False))

    def advance(carry: tuple) -> tuple:
        step, state, count, _ = carry
        value, gradient = jax.value_and_grad(loss)(step)
        change, state = optimiser.update(
            gradient, state, step, value=value, grad=gradient, value_fn=loss
        )
        return step + change, state, count + 1, jnp.abs(change).max()

    zeros = jnp.zeros(len(index))
    first: Tree = (zeros, optimiser.init(zeros), 0, jnp.inf)
    step = lax.while_loop(lambda c: (c[2] < MOST_CLIMBING_STEPS) & (c[3] > 1e-7), advance, first)[0]
    return theta.at[index].add(jnp.where(loss(step) < loss(zeros), 0.3 * step * scale[index], 0.0))


def _update_beta(
    structure: Structure, problem: Problem, theta: Theta, posterior: EStep
) -> tuple[Array, Array]:
    """β = (X'R⁻¹X)⁻¹X'R⁻¹(y − Zû)."""
    precisions, _ = problem.patterns.precisions(structure.residual.covariance(theta, jnp))
    loadings = problem.patterns.in_windows(structure.loadings(theta, jnp))

    def of_chunk(chunk: Chunk, _: None) -> Parts:
        effects = chunk.of_slots(loadings) @ take(posterior.mean, chunk.slot_unit)[:, :, None]
        columns = chunk.columns.at[:, :, -1:].add(-chunk.spread(effects))
        gram = jnp.einsum("rpa,rpb->ab", columns, chunk.weigh(precisions, columns))
        return Parts(chunk.to_columns.T @ gram @ chunk.to_columns)

    gram = problem.sum_chunks(of_chunk).summed
    beta = jnp.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    change = beta - posterior.beta
    return beta, change @ gram[:-1, :-1] @ change / 2


def _update_covariances(
    structure: Structure, theta: Theta, posterior: EStep, unit_term: Int[Array, " units"]
) -> tuple[Theta, Array]:
    """Γ becomes the mean of E[θθ'] over a term's units, which is Λ · mean E[uu'] · Λ'."""
    second = posterior.unit_cov[:, :, : structure.width]
    second += posterior.mean[:, :, None] * posterior.mean[:, None, :]
    if structure.reml:
        shift = posterior.solved[:, :, :-1]
        second += shift @ posterior.beta_cov @ shift.mT
    n_terms = len(structure.terms)  # which is the term of padding
    counts = sum_by(unit_term, jnp.ones(len(second)), n_terms + 1)[:-1]
    sums = sum_by(unit_term, second, n_terms + 1)[:-1]
    gain = jnp.zeros(())
    for term, total, count in zip(structure.terms, sums, counts, strict=True):
        block, count = term.factor, term.n_copies * count
        by_copy = total[: term.size, : term.size].reshape(2 * (term.n_copies, block.columns))
        root = jnp.linalg.cholesky(jnp.einsum("aiaj->ij", by_copy) / count)
        theta = theta.at[block.start : block.stop].set((block.of(theta) @ root).ravel())
        gain += count * (((root**2).sum() - block.columns) / 2 - jnp.log(jnp.diag(root)).sum())
    return theta, gain
