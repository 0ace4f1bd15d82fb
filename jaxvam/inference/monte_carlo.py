"""Spending probes after a CG search, until its Monte Carlo errors are small or the budget is spent.

A *draw* is one E-step's set of probes. The budget counts draws, so that a seed repeats exactly.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxvam.em.estep import Workspace
from jaxvam.engine.engine import Engine, Guess, Point
from jaxvam.inference.replicates import Displacement, Replicates
from jaxvam.search.climb import Summit, ascend
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.state import Climb
from jaxvam.solvers.cg.accuracy import WORST_EFFECT, WORST_STD_ERROR

AIM = 0.4  # of the limits, since the errors are themselves only estimated
# Draws times scores. A large roster needs few draws: its errors are pooled over many effects.
MEASURING_BUDGET = 200_000
STEERING_DRAWS = (1, 4, 16, 64)  # of each further climb, which halves the error of the last
TIGHTER, MOST_STEPS = 100, 12  # of a further climb: tol is divided by the first


class Refined(NamedTuple):
    summit: Summit
    loglik: float
    unit_cov: Float[np.ndarray, "units width reach"]
    errors: dict[str, float]  # empty for an exact solver


def refine(engine: Engine, scales: Scales, summit: Summit) -> Refined:
    if engine.is_exact:
        return Refined(summit, summit.point.loglik, np.asarray(summit.point.posterior.unit_cov), {})
    n_scores, options = engine.design.n_observations, engine.options
    least = 2 * int(np.clip(MEASURING_BUDGET // n_scores, 1, 3))  # to be split in halves
    most = engine.plan.most_draws

    def measured(summit: Summit, n_steering: int) -> tuple[Replicates, Displacement]:
        # The probes that steered flatter the fit, but by next to nothing if it is large.
        counts_steering = n_steering == 1 and n_scores > MEASURING_BUDGET
        replicates = Replicates(engine, scales, summit, 0 if counts_steering else n_steering)
        replicates.extend(max(least, n_steering))
        return replicates, replicates.displacement()

    replicates, displacement = measured(summit, 1)
    for n_steering in STEERING_DRAWS:
        may_climb = replicates.is_at_maximum and len(summit.history) < options.max_iter
        if not may_climb or n_steering > (1 if options.probes else most) or _is_small(displacement):
            break
        summit = _climb_on(engine, scales, summit, n_steering)
        replicates, displacement = measured(summit, n_steering)
    while len(replicates) < most and replicates.worst_noise() > AIM * WORST_STD_ERROR:
        replicates.extend(min(2 * len(replicates), most))
    loglik = float(np.mean(replicates.logliks))
    return Refined(summit, loglik, replicates.unit_cov, replicates.errors(displacement))


def _is_small(displacement: Displacement) -> bool:
    effect, std_error = displacement.effects.max(), displacement.std_errors.max()
    return bool(effect <= AIM * WORST_EFFECT and std_error <= AIM * WORST_STD_ERROR)


def _climb_on(engine: Engine, scales: Scales, summit: Summit, n_draws: int) -> Summit:
    """The summit stays converged wherever this ends: fresh draws will measure what is left."""
    steps_left = min(MOST_STEPS, engine.options.max_iter - len(summit.history))
    averaging = _Averaging(engine, n_draws)
    averaging.options = replace(
        engine.options, tol=engine.options.tol / TIGHTER, max_iter=1 + steps_left
    )
    start = Climb(summit.point.theta, guess=engine.guess_from(summit.point))
    end = ascend(averaging, scales, start)
    engine.worst_solve_error = averaging.worst_solve_error
    history = summit.history + end.history[1:]
    return summit._replace(point=end.point, local=end.local, history=history, before=end.before)


class _Averaging(Engine):
    """An engine on the same arrays, whose E-step is the mean over the first `n_draws` draws."""

    def __init__(self, engine: Engine, n_draws: int) -> None:
        vars(self).update(vars(engine))
        self.n_draws = n_draws

    def evaluate(
        self, theta: np.ndarray, beta: np.ndarray | None = None, guess: Guess = None, draw: int = 0
    ) -> tuple[Point, Workspace]:
        first, workspace = super().evaluate(theta, beta, guess, draw)
        total = jax.tree.map(np.asarray, (first.posterior, first.logliks, first.score))
        for later in range(draw + 1, draw + self.n_draws):
            point = super().evaluate(theta, beta, self.guess_from(first), later)[0]
            total = jax.tree.map(np.add, total, (point.posterior, point.logliks, point.score))
        mean = jax.tree.map(lambda values: np.asarray(values / self.n_draws), total)
        return Point(theta, *mean), workspace
