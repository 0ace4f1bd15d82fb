"""The host's loop: plain EM, or damped Newton steps that fall back on it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxvam.em.estep import Workspace
from jaxvam.engine.engine import Engine, Point
from jaxvam.errors import DataError
from jaxvam.search.chart import Scales, chart_at
from jaxvam.search.history import Row
from jaxvam.search.local import Local, average_model

# The gain that a Newton step may still promise at convergence, as a multiple of `tol`.
EXACT_GAIN, CG_GAIN = 100, 1e4
STEERING_TOLERANCE = 1e-2  # of CG's solves for the average information, which only steers
MOST_DRIFT = 0.1  # in steps of the chart; within it, the last average information still serves
FAILURES_BEFORE_EM = 3
TRAIL_LENGTH, NEARLY_QUADRATIC_GAIN = 3, 5.0
# A slow climb means that the average information is a poor guide. Where it is cheap, the observed
# information then confirms the end, and in a slower one takes over.
STEPS_BEFORE_CONFIRMING, STEPS_BEFORE_OBSERVED = 14, 20
OBSERVED_STEP_SECONDS = 2.0


@dataclass
class Climb:
    """The state of one start: all that a checkpoint needs to go on as if never stopped."""

    theta: np.ndarray
    beta: np.ndarray | None = None  # only plain ML EM carries β from step to step
    radius: float = 1.0
    failures: int = 0
    use_observed: bool = False
    change: float = np.inf  # of the log-likelihood, in the last step
    history: list[Row] = field(default_factory=list)
    trail: np.ndarray | None = None  # θ and the score at the last few points, oldest first
    # Where the average information was last computed, what it was, and how far θ has moved since.
    anchor: Any = None
    average: Any = None
    overlap: Any = None
    drift: float = np.inf
    # CG's warm starts. `guess` led to the current point, so evaluating it again repeats it exactly.
    guess: Any = None
    information_guess: Any = None


class Summit(NamedTuple):
    point: Point
    local: Local
    converged: bool
    stalled: bool = False


def climb(engine: Engine, scales: Scales, state: Climb, report: Callable[[], None]) -> Summit:
    """Advance `state` to a maximum, calling `report` after each E-step."""
    point, *held = engine.evaluate(state.theta, state.beta, state.guess)
    if not np.isfinite(point.loglik):
        raise DataError(
            "The likelihood at the starting values is not finite. Leave out start=, or look for "
            "extreme scores, shares or slope covariates."
        )
    if not state.history:
        state.history.append(Row(point.loglik, point.loglik, "start", True))
        report()
    loop = _plain_em if engine.options.method == "em" else _accelerated
    return loop(engine, scales, state, report, point, held)


def _is_small(change: float, point: Point, tol: float) -> bool:
    """The paper's rule. The floor of 1 serves a log-likelihood that happens to be near zero."""
    return abs(change) < tol * max(abs(point.loglik), 1.0)


def _plain_em(
    engine: Engine, scales: Scales, state: Climb, report: Callable, point: Point, held: list
) -> Summit:
    options, stalled = engine.options, False
    while not _is_small(state.change, point, options.tol) and len(state.history) < options.max_iter:
        update = engine.m_step(point, scales.of_entries)
        beta = None if state.beta is None else update.beta
        guess = None if engine.is_exact else point.posterior.solved
        stalled = not np.isfinite(update.theta).all()
        if not stalled:
            trial, workspace = engine.evaluate(scales.lifted(update.theta), beta, guess)
            stalled = not np.isfinite(trial.loglik)
        if stalled:
            break
        # CG's log-likelihood can stand still by chance. The gain in Q, about half of the true
        # change, is never negative and vanishes only at a fixed point.
        state.change = trial.loglik - point.loglik if engine.is_exact else 2 * float(update.gain)
        point, held[0], state.drift = trial, workspace, np.inf
        state.theta, state.beta, state.guess = point.theta, beta, guess
        state.history.append(Row(point.loglik, point.loglik, "em", True))
        report()
    local = _local_model(engine, scales, state, point, held.pop())
    return Summit(point, local, _is_small(state.change, point, options.tol), stalled)


def _accelerated(
    engine: Engine, scales: Scales, state: Climb, report: Callable, point: Point, held: list
) -> Summit:
    """`held` has the point's workspace, which is large and is let go once it has been used."""
    options = engine.options
    negligible = options.tol * (EXACT_GAIN if engine.is_exact else CG_GAIN)
    can_observe = engine.observed_seconds() < OBSERVED_STEP_SECONDS
    local = _local_model(engine, scales, state, point, held.pop())
    while True:
        is_settled = _is_small(state.change, point, options.tol) or not engine.is_exact
        if is_settled and local.newton[1] < negligible:
            is_doubtful = len(state.history) > STEPS_BEFORE_CONFIRMING or _may_be_saddle(local)
            if state.use_observed or not (can_observe and is_doubtful):
                return Summit(point, local, True)
            state.use_observed = True
            local = _with_observed(engine, point, local)
            continue
        if len(state.history) >= options.max_iter or state.failures > FAILURES_BEFORE_EM + 5:
            return Summit(point, local, False, len(state.history) < options.max_iter)

        step, predicted = local.step(state.radius)
        kind = "exact newton" if state.use_observed else "newton"
        theta = point.theta + step @ local.chart.directions
        if state.failures == FAILURES_BEFORE_EM:
            kind, theta = "em", engine.m_step(point, scales.of_entries).theta
        guess = None if engine.is_exact else point.posterior.solved
        theta = scales.lifted(theta if np.isfinite(theta).all() else point.theta)
        trial, *held = engine.evaluate(theta, None, guess)
        gain = _gain(point, trial)

        accepted = bool(gain > 0)
        if kind != "em":
            state.radius = _next_radius(state.radius, np.linalg.norm(step), gain, predicted)
        state.failures = 0 if accepted else state.failures + 1
        state.change = trial.loglik - point.loglik if accepted else 0.0
        if accepted:
            state.trail = _extend_trail(state.trail, point, gain)
            point, state.theta, state.guess = trial, trial.theta, guess
            state.drift += np.inf if kind == "em" else np.linalg.norm(step) + MOST_DRIFT / 5
            state.use_observed |= can_observe and len(state.history) >= STEPS_BEFORE_OBSERVED
        state.history.append(Row(point.loglik, trial.loglik, kind, accepted))
        report()
        if accepted:
            local = _local_model(engine, scales, state, point, held[0])
        held.clear()


def _gain(point: Point, trial: Point) -> float:
    """How much the log-likelihood rose; negative if the trial is not a valid point.

    Where rounding or Monte Carlo noise could hide the change, the scores at both ends give it.
    """
    changes = trial.logliks - point.logliks
    if not np.isfinite(changes).all() or not np.isfinite(trial.score).all():
        return -np.inf
    noise = 1e-14 * abs(point.loglik)
    step = trial.theta - point.theta
    if len(changes) > 1:
        # The score's own noise may have aimed the step a few standard errors wrong.
        length = np.sqrt(abs((point.score - trial.score) @ step))
        noise = 1e-8 * abs(point.loglik) + 6 * changes.std() / np.sqrt(len(changes)) + 4 * length
    if abs(changes.mean()) > noise:
        return float(changes.mean())
    return float((point.score + trial.score) @ step / 2)


def _extend_trail(trail: np.ndarray | None, point: Point, gain: float) -> np.ndarray | None:
    if gain > NEARLY_QUADRATIC_GAIN:
        return None
    last = np.stack([point.theta, point.score])[None]
    return last if trail is None else np.concatenate([trail, last])[-TRAIL_LENGTH:]


def _next_radius(radius: float, length: Any, gain: float, predicted: float) -> float:
    if gain <= 0:
        return float(length) / 3
    if gain < 0.25 * predicted:
        return float(length) / 2
    return min(2.0, max(radius, 2 * float(length))) if gain > 0.75 * predicted else radius


def _may_be_saddle(local: Local) -> bool:
    """A VP column at zero shows the average information only one of its ways out."""
    ranks = zip(local.chart.axes, local.chart.ranks(local.newton[0]), strict=True)
    return any(rank == 0 and axes.block.rows > axes.block.columns for axes, rank in ranks)


def _local_model(
    engine: Engine, scales: Scales, state: Climb, point: Point, workspace: Workspace
) -> Local:
    chart = chart_at(point.theta, scales)
    if state.drift > MOST_DRIFT:
        fresh = engine.average_information(
            point, workspace, chart.directions, state.information_guess, STEERING_TOLERANCE
        )
        state.anchor, state.drift = point.theta, 0.0
        state.average, state.overlap = np.asarray(fresh.matrix), np.asarray(fresh.overlap)
        state.information_guess = None if engine.is_exact else fresh.solved
    average, overlap = state.average, state.overlap
    if state.drift:
        carry = chart_at(state.anchor, scales).express(chart)
        with_x = block_diag(carry, np.eye(engine.design.n_fixed))
        average, overlap = carry.T @ average @ carry, with_x.T @ overlap @ with_x
    local = average_model(chart, point, average, overlap, state.trail)
    return _with_observed(engine, point, local) if state.use_observed else local


def _with_observed(engine: Engine, point: Point, local: Local) -> Local:
    directions = local.chart.directions
    hessian = engine.score_changes(point.theta, directions)[0] @ directions.T
    return Local(local.chart, local.score, -(hessian + hessian.T) / 2, local.overlap, None)
