"""The steps of a search, each from one state to the next: plain EM, or damped Newton."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from jaxvam.em.estep import Workspace
from jaxvam.engine.engine import Engine, Point
from jaxvam.search.geometry.chart import Chart, chart_at
from jaxvam.search.geometry.local import Local, average_model
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.history import Row
from jaxvam.search.state import Climb, State

STEERING_TOLERANCE = 1e-2  # of CG's solves for the average information, which only steers
MOST_DRIFT = 0.1  # in steps of the chart; within it, the last average information still serves
FORETOLD = 0.05  # a part of the gain
FAILURES_BEFORE_EM = 3
TRAIL_LENGTH, NEARLY_QUADRATIC_GAIN = 3, 5.0
# A slow climb means that the average information is a poor guide. Where the plan allows, the
# observed information then takes over. Its cost grows with the parameters, and so does the wait.
STEPS_BEFORE_OBSERVED, PER_PARAMETER = 20, 0.5


class BadStart(ArithmeticError):
    """The likelihood is not finite at a start."""


def init(engine: Engine, scales: Scales, climb: Climb) -> State:
    """The state at a start, or where a checkpoint left off."""
    point, workspace = engine.evaluate(climb.theta, climb.beta, climb.guess)
    if not (np.isfinite(point.loglik) and np.isfinite(point.score).all()):
        raise BadStart
    history = climb.history or (Row(point.loglik, point.loglik, "start", True),)
    state = State(replace(climb, history=history), point, workspace)
    return state if engine.options.method == "em" else surveyed(engine, scales, state)[0]


def step(engine: Engine, scales: Scales, state: State, may_observe: bool = True) -> State:
    """One E-step further. Without `may_observe`, the average information steers however slowly."""
    if engine.options.method == "em":
        return _em_step(engine, scales, state)
    return _newton_step(engine, scales, state, may_observe and can_observe(engine))


def _em_step(engine: Engine, scales: Scales, state: State) -> State:
    climb, point = state.climb, state.point
    update = engine.m_step(point, scales.of_entries)
    if not np.isfinite(update.theta).all():
        return replace(state, is_stuck=True)
    beta = None if climb.beta is None else np.asarray(update.beta)
    guess = engine.guess_from(point)
    trial, workspace = engine.evaluate(scales.lifted(np.asarray(update.theta)), beta, guess)
    if not np.isfinite(trial.loglik):
        return replace(state, is_stuck=True)
    # CG's log-likelihood can stand still by chance. The gain in Q, about half of the true
    # change, is never negative and vanishes only at a fixed point.
    change = trial.loglik - point.loglik if engine.is_exact else 2 * float(update.gain)
    history = (*climb.history, Row(trial.loglik, trial.loglik, "em", True))
    climb = replace(
        climb, theta=trial.theta, beta=beta, guess=guess, change=change, history=history,
        drift=np.inf,
    )  # fmt: skip
    return State(climb, trial, workspace)


def _newton_step(engine: Engine, scales: Scales, state: State, may_observe: bool) -> State:
    """A step within the trust region or, after several failures, an EM step."""
    state, local = surveyed(engine, scales, state)
    climb, point = state.climb, state.point
    move, predicted = steering(climb, local).step(climb.radius)
    kind = "exact newton" if climb.use_observed else "newton"
    theta, length = local.chart.moved(move), float(np.linalg.norm(move))
    if climb.failures == FAILURES_BEFORE_EM and not engine.structure.probit:
        kind, theta = "em", np.asarray(engine.m_step(point, scales.of_entries).theta)
    guess = engine.guess_from(point)
    theta = scales.lifted(theta if np.isfinite(theta).all() else point.theta)
    missed = engine.worst_solve_error
    trial, workspace = engine.evaluate(theta, None, guess)
    gain = _gain(point, trial, local.chart)

    if kind != "em":
        climb = replace(climb, radius=_next_radius(climb.radius, length, gain, predicted))
    if not gain > 0:
        engine.worst_solve_error = missed  # nothing of a rejected trial is kept
        history = (*climb.history, Row(point.loglik, trial.loglik, kind, False))
        climb = replace(climb, history=history, failures=climb.failures + 1, change=0.0)
        return replace(state, climb=climb)
    # A large CG fit's information is dearer than an E-step, and serves while it foretells well.
    is_dear = not engine.is_exact and engine.plan.steps == "reused"
    is_foretold = is_dear and abs(gain - predicted) < FORETOLD * gain
    patience = max(STEPS_BEFORE_OBSERVED, PER_PARAMETER * engine.structure.n_free)
    is_slow = may_observe and len(climb.history) >= patience
    climb = replace(
        climb,
        theta=trial.theta,
        guess=guess,
        history=(*climb.history, Row(trial.loglik, trial.loglik, kind, True)),
        change=trial.loglik - point.loglik,
        failures=0,
        use_observed=climb.use_observed or is_slow,
        trail=_extend_trail(climb.trail, point, gain),
        drift=climb.drift
        + (np.inf if kind == "em" else length * (not is_foretold) + MOST_DRIFT / 5),
    )
    return surveyed(engine, scales, State(climb, trial, workspace))[0]


def steering(climb: Climb, local: Local) -> Local:
    return local if climb.held is None else local.holding(climb.held)


def can_observe(engine: Engine) -> bool:
    return engine.plan.steps == "observed"


def surveyed(engine: Engine, scales: Scales, state: State) -> tuple[State, Local]:
    """The state with its local model in place of its workspace, and that model."""
    climb, point = state.climb, state.point
    if not isinstance(state.surroundings, Workspace):
        return state, state.surroundings
    chart = chart_at(point.theta, scales)
    anchor, average, overlap = climb.anchor, climb.average, climb.overlap
    if anchor is None or average is None or overlap is None or climb.drift > MOST_DRIFT:
        fresh = engine.average_information(
            point, state.surroundings, chart.directions, STEERING_TOLERANCE
        )
        average, overlap = np.asarray(fresh.matrix), np.asarray(fresh.overlap)
        climb = replace(climb, anchor=point.theta, average=average, overlap=overlap, drift=0.0)
    elif climb.drift:
        carry = chart_at(anchor, scales).express(chart)
        with_x = block_diag(carry, np.eye(engine.design.n_fixed))
        average, overlap = carry.T @ average @ carry, with_x.T @ overlap @ with_x
    local = average_model(chart, point, average, overlap, climb.trail)
    if climb.use_observed:
        local = _observed_model(engine, point, local)
    return replace(state, climb=climb, surroundings=local), local


def observing(engine: Engine, state: State, local: Local) -> State:
    """The same point, steered from now on by the observed information."""
    climb = replace(state.climb, use_observed=True)
    return State(climb, state.point, _observed_model(engine, state.point, local))


def _observed_model(engine: Engine, point: Point, local: Local) -> Local:
    chart = local.chart
    changes = engine.score_changes(point.theta, chart.directions, engine.guess_from(point))[0]
    hessian = changes @ chart.directions.T
    hessian += chart.pivots.bend(chart.centre, chart.straight, point.score)
    return Local(chart, local.score, -(hessian + hessian.T) / 2, local.overlap, None)


def _gain(point: Point, trial: Point, chart: Chart) -> float:
    """How much the log-likelihood rose; negative if the trial is not a valid point.

    Where rounding or Monte Carlo noise could hide the change, the scores at both ends give it.
    """
    changes = trial.logliks - point.logliks
    if not np.isfinite(changes).all() or not np.isfinite(trial.score).all():
        return -np.inf
    unsettled = (each.posterior.loglik_error for each in (point, trial))
    noise = 1e-14 * abs(point.loglik) + sum(float(each) for each in unsettled if each is not None)
    origin, end = chart.centre, chart.pivots.flip(trial.theta)
    before, after = (
        chart.pivots.push(at, (end - origin)[None])[0] @ score
        for at, score in ((origin, point.score), (end, trial.score))
    )
    if len(changes) > 1:
        # The score's own noise may have aimed the step a few standard errors wrong.
        length = np.sqrt(abs(before - after))
        noise = 1e-8 * abs(point.loglik) + 6 * changes.std() / np.sqrt(len(changes)) + 4 * length
    if abs(changes.mean()) > noise:
        return float(changes.mean())
    return float(before + after) / 2


def _extend_trail(
    trail: Float[np.ndarray, "old 2 theta"] | None, point: Point, gain: float
) -> Float[np.ndarray, "new 2 theta"] | None:
    if gain > NEARLY_QUADRATIC_GAIN:
        return None
    last = np.stack([point.theta, point.score])[None]
    return last if trail is None else np.concatenate([trail, last])[-TRAIL_LENGTH:]


def _next_radius(radius: float, length: float, gain: float, predicted: float) -> float:
    if gain <= 0:
        return length / 3
    if gain < 0.25 * predicted:
        return length / 2
    return min(2.0, max(radius, 2 * length)) if gain > 0.75 * predicted else radius
