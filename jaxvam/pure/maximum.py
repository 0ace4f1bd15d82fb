"""The search for the maximum, in JAX's own loops: every start, and then any turns for β.

`search/loop.py` does the same on the host. There a fit can also steer by the observed information,
hold a parameter during a restart, and spend more of CG's probes.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Tree
from jaxvam.em.estep import EStep
from jaxvam.em.information import average_information
from jaxvam.em.problem import Problem
from jaxvam.pure.task import Beta, Scores, Task, evaluate, rescaled, users_beta, with_scores
from jaxvam.search import newton
from jaxvam.search.beta_equation import Equation, slope_equation
from jaxvam.search.geometry.chart import VANISHED
from jaxvam.search.held_beta import MOST_TURNS
from jaxvam.search.objective import STEERING_TOLERANCE, Evaluation, Objective
from jaxvam.search.restarts import MOST_STEPS
from jaxvam.search.run import Status
from jaxvam.search.stopping import SAME_HEIGHT
from jaxvam.solvers.base import Vectors
from jaxvam.solvers.linalg import spd_inverse

FEW_REFINEMENTS = 3  # of a step; beside small E-steps, more cost more than they save
NEAR = 0.05  # a promised gain so small that the height of the maximum ahead is known
TIGHTER = 100  # than CG's rule for stopping, so that differences of two searches are smooth
SETTLED = 1e-3  # the most that any combination of a held β may still move, in standard errors


class Maximum(NamedTuple):
    """The end of a search. Its β is on the design's orthonormal columns."""

    loglik: Float[Array, ""]
    converged: Bool[Array, ""]
    n_steps: Int[Array, ""]  # the E-steps of the optimisations that led here
    given: Tree  # a `Given`
    solved: Vectors  # see `EStep`
    # A chart's directions at the end, and roughly the information along them.
    directions: Float[Array, "directions theta"]
    information: Float[Array, "directions directions"]
    equation: Equation | None  # that β solves, if it is held


class _Search(NamedTuple):
    """The state between two optimisations."""

    n_done: Int[Array, ""]
    best: Maximum
    lowest_peak: Float[Array, ""]  # the least log-likelihood at which a start has converged
    is_finished: Bool[Array, ""]


def one_at_a_time(function: Callable, platform: str) -> Callable:
    """Have `vmap` loop over its batch on a CPU, where each search then stops by its own rule.

    A CPU gains little from batching such work, and its batched decompositions can deadlock.
    """
    return sequential_vmap(function) if platform == "cpu" else function


def find_maximum(task: Task, scores: Scores) -> Maximum:
    """Return the highest maximum that the task's starts lead to. It has no derivatives."""
    return one_at_a_time(_search, task.platform)(task, scores)


def _search(task: Task, scores: Scores) -> Maximum:
    """Optimise from each start, and keep the highest end.

    Where β is held, one E-step first corrects it, and after the starts it takes turns with θ, as in
    `search.held_beta`. One loop serves all these, so that the optimiser is compiled once.
    """
    task = rescaled(task, scores)
    holds_beta = task.layout.noise is not None
    n_starts = len(task.starts)

    def is_at_start(search: _Search) -> Array:
        has_peaks = search.lowest_peak < search.best.loglik - 3 * SAME_HEIGHT
        return search.n_done - holds_beta < jnp.where(has_peaks, n_starts, task.n_usual_starts)

    def advance(search: _Search) -> _Search:
        best = search.best
        number = search.n_done - holds_beta  # of the start; -1 stands for β's first correction
        is_restart = (number > 0) & is_at_start(search)
        is_turn = (number > 0) & ~is_restart
        theta = jnp.where(is_turn, best.given.theta, task.starts[number.clip(0, n_starts - 1)])
        held = None
        if best.equation is not None:
            is_due = is_turn | (number == 0)
            held = best.given.beta + jnp.where(is_due, _step_of(best.equation)[0], 0.0)
        most_steps = jnp.where(is_restart, MOST_STEPS, task.stopping.most_steps)
        most_steps = jnp.where(number < 0, 1, most_steps)
        height = jnp.where(is_restart & best.converged, best.loglik, -jnp.inf)
        end = _optimise(task, scores, theta, held, best.solved, height, most_steps)

        is_kept = ~is_restart | (_merit(end) > _merit(best))
        end = end._replace(n_steps=end.n_steps + jnp.where(is_restart, 0, best.n_steps))
        lowest_peak = jnp.minimum(search.lowest_peak, jnp.where(end.converged, end.loglik, jnp.inf))
        search = _Search(
            # A turn moves β, after which no start's log-likelihood could be compared.
            n_done=jnp.where(is_turn, jnp.maximum(number, n_starts), number) + 1 + holds_beta,
            best=jax.tree.map(lambda new, old: jnp.where(is_kept, new, old), end, best),
            lowest_peak=lowest_peak,
            is_finished=search.is_finished,
        )
        is_over = _is_settled(search.best) | ~search.best.converged
        is_over |= search.n_done > n_starts + MOST_TURNS
        return search._replace(is_finished=~is_at_start(search) & is_over)

    structure, problem = task.structure, task.layout.problem
    n_fixed = len(task.basis)
    held = jnp.zeros(n_fixed) if holds_beta else None
    guess = jnp.zeros((problem.n_units, structure.width, n_fixed + 1))
    shapes = jax.eval_shape(_optimise, task, scores, task.starts[0], held, guess, 0.0, 1)
    first = _Search(jnp.array(0), _zeros(shapes), jnp.array(jnp.inf), jnp.array(False))
    best = lax.while_loop(lambda search: ~search.is_finished, advance, first).best
    return best._replace(converged=best.converged & _is_settled(best))


def equation_at(task: Task, scores: Scores, posterior: EStep) -> Equation | None:
    """Return the equation that a held β must solve, as it stands at this E-step."""
    if (noise := task.layout.noise) is None:
        return None
    assert posterior.precision_sums is not None
    added = noise.added(posterior.precision_sums, len(task.basis))
    beta = users_beta(task, scores, posterior.beta)
    at_beta = (posterior.beta_score, posterior.beta_cov, beta, task.basis)
    return slope_equation(*at_beta, added, task.shrinkage)


def _step_of(equation: Equation) -> tuple[Beta, Float[Array, ""]]:
    """Return Newton's step for a held β, and its length in standard errors. NaN if none exists."""
    step = spd_inverse(equation.slope)[0] @ equation.value
    return step, jnp.sqrt(abs(step @ equation.value))


def _is_settled(maximum: Maximum) -> Bool[Array, ""]:
    if maximum.equation is None:
        return jnp.array(True)
    return _step_of(maximum.equation)[1] < SETTLED


def _merit(maximum: Maximum) -> Float[Array, ""]:
    return jnp.nan_to_num(maximum.loglik, nan=-jnp.inf) + SAME_HEIGHT * maximum.converged


def _zeros(shapes: Tree) -> Tree:
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


@jax.jit
def _optimise(
    task: Task,
    scores: Scores,
    theta: Float[Array, " theta"],
    held: Beta | None,
    guess: Vectors,
    height: Float[Array, ""],
    most_steps: Int[Array, ""],
) -> Maximum:
    """Take Newton's steps from θ, but stop early on nearing a maximum of a known `height`."""
    problem = with_scores(task, scores, held)
    objective = _objective(task, problem)
    stopping = task.stopping._replace(most_steps=cast(int, most_steps))

    def is_running(state: newton.State) -> Array:
        gain = state.newton.gain
        is_arriving = (gain < NEAR) & (abs(state.best.loglik + gain - height) < SAME_HEIGHT)
        is_unfinished = stopping.status(state) == Status.RUNNING
        if task.signs is not None:  # CG's rule is loose, so go on for as long as steps succeed
            is_gaining = (gain > stopping.least_gain / TIGHTER) & (state.memory.failures == 0)
            is_unfinished |= is_gaining & (state.memory.n_steps < most_steps)
        return (is_unfinished & ~is_arriving) | (state.memory.n_steps == 0)

    def first_state(theta: Array) -> newton.State:
        return newton.init(objective, *_evaluation(task, problem, theta, guess))

    state = newton.unstarted(jax.eval_shape(first_state, theta), theta)
    details = state.best.details._replace(solved=guess)
    state = state._replace(best=state.best._replace(details=details))
    state = lax.while_loop(is_running, lambda state: newton.step(objective, state), state)

    theta, posterior = state.best.theta, state.best.details
    is_sound = (posterior.solve_error <= 1) & ~_has_collapsed(task, problem, theta)
    return Maximum(
        loglik=state.best.loglik + task.loglik_offset,
        converged=(stopping.status(state) == Status.CONVERGED) & is_sound,
        n_steps=state.memory.n_steps,
        given=posterior.given(theta),
        solved=posterior.solved,
        directions=state.model.chart.directions,
        information=state.model.information,
        equation=equation_at(task, scores, posterior),
    )


def _evaluation(
    task: Task, problem: Problem, theta: Float[Array, " theta"], guess: Vectors
) -> tuple[Evaluation, Tree]:
    """Return an evaluation whose `details` are its `EStep`, and the workspace."""
    posterior, workspace = evaluate(task, problem, theta, guess)
    details = posterior._replace(moments=None)
    return Evaluation(theta, posterior.logliks, posterior.score, details), workspace


def _objective(task: Task, problem: Problem) -> Objective:
    def evaluate_near(theta: Array, nearby: Evaluation) -> tuple[Evaluation, Tree]:
        return _evaluation(task, problem, theta, nearby.details.solved)

    def average(at: Evaluation, workspace: Tree, directions: Array) -> tuple[Array, None]:
        arrays = (task.structure, problem, task.layout.solver, workspace)
        tolerance = jnp.array(STEERING_TOLERANCE)
        result = average_information(*arrays, at.theta, at.details, directions, tolerance)
        return jnp.asarray(result.matrix), None

    return Objective(task.scales, evaluate_near, average, most_refinements=FEW_REFINEMENTS)


def _has_collapsed(task: Task, problem: Problem, theta: Float[Array, " theta"]) -> Bool[Array, ""]:
    """Tell whether some score's residual is all but fixed by the others, or R is not valid."""
    patterns = problem.patterns
    precisions = patterns.precisions_at(task.structure, theta)[0].diagonal(0, 1, 2)
    variances = (patterns.measures @ task.scales.deviation**2)[patterns.cohort]
    is_negative = task.structure.residual.covariance(theta, jnp).diagonal() < 0
    if patterns.weights is not None:
        variances *= task.typical_weight / patterns.weights
    return ((precisions * variances).max() > VANISHED**-2) | is_negative.any()
