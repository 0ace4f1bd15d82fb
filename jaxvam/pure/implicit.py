"""The maximum as a function of the scores and their weights, with implicit derivatives.

At the maximum some equations F(x, d) = 0 hold between the estimates x and the data d: the gradient
in θ is zero, and a held β solves its own equation. So a result g(x, d) has the gradient
g_d + λ'F_d, where λ solves g_x + λ'F_x = 0. That takes a few reverse passes through one E-step,
however many steps the search took.

θ moves along a chart's directions, which leave out the rotations of each factor. A variance of zero
is then an ordinary maximum in its factor, with a curvature of its own, and stays at zero.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Tree
from jaxvam.pure.maximum import Maximum, equation_at, find_maximum, one_at_a_time
from jaxvam.pure.task import Beta, Scores, Task, evaluate, with_scores
from jaxvam.solvers.cg.reverse import ReversibleCG
from jaxvam.solvers.cg.solver import CGSolver
from jaxvam.solvers.csr import reversible

FLAT = 1e-9  # of the largest curvature; the data says nothing along a direction with less
TOLERANCE = {"exact": 1e-4, "cg": 1e-3}  # of λ's equation, over its size at λ = 0
MOST_PASSES = 200


class Estimates(NamedTuple):
    """What has a gradient at the maximum. β is on the design's orthonormal columns."""

    loglik: Float[Array, ""]
    theta: Float[Array, " theta"]
    beta: Beta
    latent: Float[Array, "units width"]


class Outcome(NamedTuple):
    estimates: Estimates  # ones, unless it has converged
    converged: Bool[Array, ""]
    n_steps: Int[Array, ""]


@jax.custom_vjp
def maximise(task: Task, scores: Scores) -> Outcome:
    """Return the maximum for these scores. Only their residuals and weights get a gradient."""
    return _forward(task, scores)[0]


def _forward(task: Task, scores: Scores) -> tuple[Outcome, Tree]:
    end = find_maximum(task, scores)
    estimates = Estimates(end.loglik, end.given.theta, end.given.beta, end.given.mean)
    # NaN here would turn a cotangent of zero into NaN, on its way back through later arithmetic.
    estimates = jax.tree.map(lambda values: jnp.where(end.converged, values, 1.0), estimates)
    return Outcome(estimates, end.converged, end.n_steps), (task, scores, end)


def _backward(saved: Tree, cotangent: Outcome) -> tuple[None, Scores]:
    task = saved[0]
    return None, one_at_a_time(_gradient, task.platform)(*saved, cotangent.estimates)


maximise.defvjp(_forward, _backward)


def _equations_and_estimates(
    task: Task, end: Maximum, move: Float[Array, " unknowns"], scores: Scores
) -> tuple[Float[Array, " unknowns"], Estimates]:
    """Return F and g after a move from the maximum: along its directions, and in any held β."""
    n_directions = len(end.directions)
    theta = end.given.theta + move[:n_directions] @ end.directions
    held = None if end.equation is None else end.given.beta + move[n_directions:]
    posterior, _ = evaluate(task, with_scores(task, scores, held), theta, end.solved)
    equations = end.directions @ posterior.score
    if (of_beta := equation_at(task, scores, posterior)) is not None:
        equations = jnp.append(equations, of_beta.value)
    return equations, Estimates(posterior.logliks.mean(), theta, posterior.beta, posterior.mean)


class _Adjoint(NamedTuple):
    """The state of Broyden's method for λ, in coordinates where F_x is roughly minus one."""

    n_passes: Int[Array, ""]
    multipliers: Float[Array, " unknowns"]  # λ
    remainder: Float[Array, " unknowns"]  # g_x + λ'F_x, which is to become zero
    inverse: Float[Array, "unknowns unknowns"]  # takes a remainder to the step that removes it
    first_size: Float[Array, ""]
    gradient: Scores  # g_d + λ'F_d


def _gradient(task: Task, scores: Scores, end: Maximum, cotangent: Estimates) -> Scores:
    """Return the gradient in the scores and weights, or NaN where the search or λ has failed."""
    layout = task.layout
    is_cg = isinstance(layout.solver, CGSolver)
    solver = ReversibleCG(layout.solver) if isinstance(layout.solver, CGSolver) else layout.solver
    task = replace(task, layout=layout._replace(problem=reversible(layout.problem), solver=solver))
    whitener = _inverse_root(end.information)
    if end.equation is not None:
        whitener = block_diag(whitener, _inverse_root(end.equation.slope))
    zeros = jnp.zeros(len(whitener))
    _, pull_back = jax.vjp(partial(_equations_and_estimates, task, end), zeros, scores)

    def next_pass(state: _Adjoint) -> _Adjoint:
        step = state.inverse @ state.remainder
        multipliers = state.multipliers + step
        of_move, gradient = pull_back((whitener @ multipliers, cotangent))
        remainder = whitener.T @ of_move
        is_first = state.n_passes == 0
        fall = state.remainder - remainder
        update = jnp.outer(step - state.inverse @ fall, fall) / (fall @ fall)
        inverse = jnp.where(is_first, state.inverse, state.inverse + update)
        first_size = jnp.where(is_first, jnp.linalg.norm(remainder), state.first_size)
        return _Adjoint(state.n_passes + 1, multipliers, remainder, inverse, first_size, gradient)

    def is_solved(state: _Adjoint) -> Array:
        tolerance = TOLERANCE["cg" if is_cg else "exact"]
        return jnp.linalg.norm(state.remainder) <= tolerance * state.first_size

    def is_unfinished(state: _Adjoint) -> Array:
        may_go_on = end.converged & (state.n_passes < MOST_PASSES) & jnp.isfinite(state.first_size)
        return (state.n_passes == 0) | (may_go_on & ~is_solved(state))

    nothing = jax.tree.map(jnp.zeros_like, scores)
    first = _Adjoint(jnp.array(0), zeros, zeros, jnp.eye(len(zeros)), jnp.zeros(()), nothing)
    last = lax.while_loop(is_unfinished, next_pass, first)
    # A failed fit that nothing depends on, such as one masked out of a mean, spoils no gradient.
    is_used = jnp.array([part.any() for part in cotangent]).any()
    failed = jnp.where(is_used, jnp.nan, 0.0)
    is_valid = end.converged & is_solved(last)
    return jax.tree.map(lambda part: jnp.where(is_valid, part, failed), last.gradient)


def _inverse_root(information: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return W with WW' the inverse of the information, without the directions that are flat."""
    values, vectors = jnp.linalg.eigh(information)
    sizes = abs(values)
    return vectors * jnp.where(sizes > FLAT * sizes.max(), sizes, jnp.inf) ** -0.5
