"""Spending probes after a CG search, until its Monte Carlo errors are small or the budget is spent.

A *draw* is one E-step's set of probes. The budget counts draws, so that a seed repeats exactly.
Draws *steer* if the optimiser used them; fresh draws then measure how far off it ended.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxvam.em.estep import Workspace
from jaxvam.engine.engine import Engine, Guess, Point
from jaxvam.inference.replicates import Displacement, Replicates
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.optimise import Optimum, optimise
from jaxvam.search.run import Run
from jaxvam.solvers.cg.accuracy import WORST_STD_ERROR

AIM = 0.4  # the share of the limits to aim for, since the errors are themselves only estimated
MEASURING_BUDGET = 200_000  # draws times scores: large data pools its errors over many effects
STEERING_DRAWS = (1, 4, 16, 64)  # for each further optimisation, which halves the last one's error
TIGHTER = 100  # a further optimisation divides the tolerance by this
MOST_STEPS = 12  # of a further optimisation


class Refined(NamedTuple):
    optimum: Optimum
    loglik: float
    unit_cov: Float[np.ndarray, "units width reach"]
    errors: dict[str, float]  # the fit's `monte_carlo_error`; empty for an exact solver


def refine(engine: Engine, scales: Scales, optimum: Optimum) -> Refined:
    """Measure CG's errors at `optimum`, and lower them. An exact solver's optimum is left as it is.

    While θ's error is too large, the optimiser goes on with more draws to a step. While the
    standard errors are too noisy, they are averaged over more draws.
    """
    if engine.is_exact:
        point = optimum.point
        return Refined(optimum, point.loglik, np.asarray(point.posterior.unit_cov), {})
    n_scores = engine.design.n_observations
    least = 2 * int(np.clip(MEASURING_BUDGET // n_scores, 1, 3))  # even, to be split in halves
    most = engine.plan.most_draws
    most_steering = 1 if engine.options.probes else most

    def measure(optimum: Optimum, n_steering: int) -> tuple[Replicates, Displacement]:
        # The draw that steered flatters the fit, but by next to nothing if the data is large.
        reuses_steering = n_steering == 1 and n_scores > MEASURING_BUDGET
        replicates = Replicates(engine, scales, optimum, 0 if reuses_steering else n_steering)
        replicates.extend(max(least, n_steering))
        return replicates, replicates.displacement()

    replicates, displacement = measure(optimum, 1)
    for n_steering in STEERING_DRAWS:
        may_go_on = replicates.is_at_maximum and len(optimum.history) < engine.options.max_iter
        if not may_go_on or n_steering > most_steering or displacement.is_within(AIM):
            break
        optimum = _optimise_further(engine, scales, optimum, n_steering)
        replicates, displacement = measure(optimum, n_steering)
    while len(replicates) < most and replicates.worst_noise() > AIM * WORST_STD_ERROR:
        replicates.extend(min(2 * len(replicates), most))
    loglik = float(np.mean(replicates.logliks))
    return Refined(optimum, loglik, replicates.unit_cov, replicates.errors(displacement))


def _optimise_further(engine: Engine, scales: Scales, optimum: Optimum, n_draws: int) -> Optimum:
    """Take a few more steps, each on the mean of `n_draws` draws.

    The optimum counts as converged wherever they end, since fresh draws will measure what is left.
    """
    options = engine.options
    steps_left = min(MOST_STEPS, options.max_iter - len(optimum.history))
    averaging = _Averaging(engine, n_draws)
    averaging.options = replace(options, tol=options.tol / TIGHTER, max_iter=1 + steps_left)
    start = Run(optimum.point.theta, guess=engine.guess_from(optimum.point))
    end = optimise(averaging, scales, start)
    engine.worst_solve_error = averaging.worst_solve_error
    history = optimum.history + end.history[1:]
    return optimum._replace(point=end.point, local=end.local, history=history, before=end.before)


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
