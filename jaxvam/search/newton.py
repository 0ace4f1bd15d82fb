"""The optimiser: Newton's method in a trust region, as a pure `init` and a pure `step`.

The state is a pytree of fixed shapes, and the caller loops:

    state = init(objective, evaluation, workspace)
    while stopping.status(state) == Status.RUNNING:
        state = step(objective, state)

The arrays may be NumPy's, or JAX's in a `lax.while_loop`. See `search.control`.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxvam.annotations import Tree
from jaxvam.search.control import update_where
from jaxvam.search.geometry.arrays import (
    Array,
    Flag,
    Matrix,
    Parameters,
    Scalar,
    block_diagonal,
    dot,
    namespace,
    norm,
)
from jaxvam.search.geometry.chart import Chart, chart_at
from jaxvam.search.geometry.local import LocalModel, Trail, average_model
from jaxvam.search.geometry.trust import Proposal
from jaxvam.search.objective import Evaluation, Objective

DRIFT_PER_STEP = 0.02  # added to a step's length, so that even tiny steps age the information
WELL_PREDICTED = 0.05  # the error of a predicted gain, as a part of the gain
FAILURES_BEFORE_EM = 3
TRAIL_LENGTH = 3
NEARLY_QUADRATIC_GAIN = 5.0  # a step that gains more says little of the curvature at its end
# After so many steps, or half as many as there are parameters, the observed information steers.
STEPS_BEFORE_OBSERVED = 20

Held = Bool[Array, " directions"] | None


class Memory(NamedTuple):
    """What the optimiser has learnt on its way. A checkpoint needs this, and θ.

    The defaults are those of a fresh start. `init` makes arrays of all of them.
    """

    n_steps: Int[Array, ""] = 1  # the evaluations so far, with the first
    change: Scalar = np.inf  # of the log-likelihood, in the last step
    radius: Scalar = 1.0  # of the trust region
    failures: Int[Array, ""] = 0  # steps rejected in a row
    use_observed: Flag = False
    drift: Scalar = np.inf  # how far θ has moved from `anchor`
    trail: Trail = None  # the oldest point comes first
    anchor: Parameters = None  # the θ at which `average` and `overlap` were computed
    average: Matrix = None
    overlap: Array = None


class State(NamedTuple):
    best: Evaluation
    model: LocalModel  # around the best point
    newton: Proposal  # the model's best step of length up to 1
    memory: Memory
    held: Held  # directions along which θ may not move
    trial_loglik: Scalar  # of the last point tried, which may have been rejected


def init(
    objective: Objective,
    first: Evaluation,
    workspace: Tree,
    memory: Memory | None = None,
    held: Held = None,
) -> State:
    """Return the state at a first evaluation. With `memory`, an earlier run is resumed."""
    xp = namespace(first.theta)
    memory = memory or Memory()
    trail = xp.full((TRAIL_LENGTH, 2, len(first.theta)), np.nan)
    if memory.trail is not None:
        trail = _extended(trail, memory.trail)
    names = ("n_steps", "change", "radius", "failures", "use_observed", "drift")
    numbers = {name: xp.asarray(getattr(memory, name)) for name in names}
    memory = memory._replace(trail=trail, **numbers)
    chart = chart_at(first.theta, objective.scales)
    if memory.anchor is None or memory.drift > objective.most_drift:
        memory = _with_new_average(objective, memory, first, workspace, chart)
    return state_at(objective, first, chart, memory, held)


def unstarted(shapes: State, theta: Parameters) -> State:
    """Return a state with these shapes whose first step evaluates θ, and moves there.

    A loop in JAX begins with this in place of `init`, so that the E-step is compiled only once.
    """
    xp = namespace(theta)

    def blank(shape: Tree) -> Array:
        return xp.full(shape.shape, np.nan if shape.dtype.kind == "f" else 0, shape.dtype)

    state = jax.tree.map(blank, shapes)
    best = state.best._replace(theta=theta, logliks=xp.full_like(state.best.logliks, -np.inf))
    memory = state.memory._replace(radius=xp.ones(()), drift=xp.zeros(()))
    return state._replace(best=best, memory=memory)


def step(objective: Objective, state: State) -> State:
    """Try one more point, and move there if its log-likelihood is higher."""
    xp = namespace(state.best.theta)
    memory = state.memory
    proposal = _propose(objective, state)
    theta = state.model.chart.moved(proposal.step)
    is_em = takes_em_step(objective, memory)
    if (em_update := objective.em_update) is not None:
        theta = update_where(is_em, lambda _, best: em_update(best), theta, state.best)
    theta = xp.where(xp.isfinite(theta).all(-1, keepdims=True), theta, state.best.theta)
    theta = objective.scales.lifted(theta)
    chart = chart_at(theta, objective.scales)
    trial, workspace = objective.evaluate(theta, state.best)

    is_first = memory.n_steps == 0  # see `unstarted`
    gain = _gain(state.best, trial, state.model.chart)
    gain = xp.where(is_first & xp.isfinite(trial.loglik + trial.score.sum(-1)), np.inf, gain)
    length = norm(proposal.step)
    radius = _next_radius(memory.radius, length, gain, proposal.gain)
    is_well_predicted = abs(gain - proposal.gain) < WELL_PREDICTED * gain
    drift = xp.where(objective.is_information_costly & is_well_predicted, 0.0, length)
    drift = xp.where(is_em | is_first, np.inf, drift + DRIFT_PER_STEP)
    memory = memory._replace(
        n_steps=memory.n_steps + 1,
        change=xp.zeros_like(gain),
        radius=xp.where(is_em | is_first, memory.radius, radius),
        failures=memory.failures + 1,
    )
    rejected = state._replace(memory=memory, trial_loglik=trial.loglik)
    accept = partial(_accepted, objective)
    return update_where(gain > 0, accept, rejected, trial, workspace, chart, gain, drift)


def takes_em_step(objective: Objective, memory: Memory) -> Flag:
    return (memory.failures == FAILURES_BEFORE_EM) & (objective.em_update is not None)


def state_at(
    objective: Objective, best: Evaluation, chart: Chart, memory: Memory, held: Held = None
) -> State:
    """Model the log-likelihood around a point, from the information in `memory`."""
    xp = namespace(best.theta)

    def carried(information: tuple, anchor: Parameters, chart: Chart) -> tuple:
        average, overlap = information
        carry = chart_at(anchor, objective.scales).express(chart)
        if overlap is not None:
            with_fixed = block_diagonal([carry, xp.eye(len(overlap) - len(carry))])
            overlap = with_fixed.T @ overlap @ with_fixed
        return carry.mT @ average @ carry, overlap

    stored = (memory.average, memory.overlap)
    if objective.most_drift:
        stored = update_where(memory.drift > 0, carried, stored, memory.anchor, chart)
    average, overlap = stored
    model = average_model(chart, best.score, average, overlap, memory.trail)
    if (information_at := objective.observed_information) is not None:

        def observed(model: LocalModel, best: Evaluation) -> LocalModel:
            information = information_at(best, model.chart)
            return replace(model, information=information, is_bent=xp.zeros_like(model.is_bent))

        model = update_where(memory.use_observed, observed, model, best)
    if held is not None:
        model = model.holding(held)
    newton = model.maximise(1.0, objective.most_refinements)
    return State(best, model, newton, memory, held, best.loglik)


def _propose(objective: Objective, state: State) -> Proposal:
    def shorter(_: Proposal, model: LocalModel, radius: Scalar) -> Proposal:
        return model.maximise(radius, objective.most_refinements)

    radius = state.memory.radius
    is_too_long = norm(state.newton.step) > radius
    return update_where(is_too_long, shorter, state.newton, state.model, radius)


def _accepted(
    objective: Objective,
    state: State,
    trial: Evaluation,
    workspace: Tree,
    chart: Chart,
    gain: Scalar,
    drift: Scalar,
) -> State:
    xp = namespace(trial.theta)
    memory = state.memory
    last = xp.stack([state.best.theta, state.best.score], -2)[..., None, :, :]
    is_far = (gain > NEARLY_QUADRATIC_GAIN)[..., None, None, None]
    is_slow = memory.n_steps > max(STEPS_BEFORE_OBSERVED, objective.scales.structure.n_free / 2)
    memory = memory._replace(
        change=trial.loglik - state.best.loglik,
        failures=xp.zeros_like(memory.failures),
        use_observed=memory.use_observed | (is_slow & (objective.observed_information is not None)),
        drift=memory.drift + drift,
        trail=xp.where(is_far, np.nan, _extended(memory.trail, last)),
    )
    is_stale = memory.drift > objective.most_drift
    renew = partial(_with_new_average, objective)
    memory = update_where(is_stale, renew, memory, trial, workspace, chart)
    return state_at(objective, trial, chart, memory, state.held)


def _with_new_average(
    objective: Objective, memory: Memory, at: Evaluation, workspace: Tree, chart: Chart
) -> Memory:
    average, overlap = objective.average_information(at, workspace, chart.directions)
    drift = namespace(at.theta).zeros(at.theta.shape[:-1])
    return memory._replace(anchor=at.theta, average=average, overlap=overlap, drift=drift)


def _extended(trail: Array, points: Array) -> Array:
    return namespace(trail).concatenate([trail, points], -3)[..., -TRAIL_LENGTH:, :, :]


def _gain(best: Evaluation, trial: Evaluation, chart: Chart) -> Scalar:
    """Return how much the log-likelihood rose, or −∞ if the trial is not a valid point.

    Where rounding or Monte Carlo noise could hide the change, the gradients at both ends give it.
    """
    xp = namespace(best.theta)
    changes = trial.logliks - best.logliks
    is_valid = xp.isfinite(changes).all(-1) & xp.isfinite(trial.score).all(-1)
    changes = xp.where(is_valid[..., None], changes, 0.0)
    move = chart.pivots.flip(trial.theta) - chart.centre
    first_slope = dot(move, chart.flipped_score(best.theta, best.score))
    last_score = xp.where(is_valid[..., None], trial.score, 0.0)
    last_slope = dot(move, chart.flipped_score(trial.theta, last_score))
    noise = 1e-14 * abs(best.loglik) + best.loglik_error + trial.loglik_error
    if (n_probes := changes.shape[-1]) > 1:
        # The gradient's own noise may have aimed the step a few standard errors wrong.
        length = xp.sqrt(abs(first_slope - last_slope))
        noise = 1e-8 * abs(best.loglik) + 6 * changes.std(-1) / n_probes**0.5 + 4 * length
    change = changes.mean(-1)
    gain = xp.where(abs(change) > noise, change, (first_slope + last_slope) / 2)
    return xp.where(is_valid, gain, -np.inf)


def _next_radius(radius: Scalar, length: Scalar, gain: Scalar, predicted: Scalar) -> Scalar:
    xp = namespace(gain)
    wider = xp.minimum(2.0, xp.maximum(radius, 2 * length))
    radius = xp.where(gain > 0.75 * predicted, wider, radius)
    radius = xp.where(gain < 0.25 * predicted, length / 2, radius)
    return xp.where(gain > 0, radius, length / 3)
