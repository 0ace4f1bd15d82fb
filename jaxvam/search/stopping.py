"""When Newton's method stops. These rules are as pure as its step."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxvam.engine.engine import Engine
from jaxvam.options.fitting import RunOptions
from jaxvam.search.geometry.arrays import Array, namespace
from jaxvam.search.newton import FAILURES_BEFORE_EM, State
from jaxvam.search.plain_em import meets_papers_rule
from jaxvam.search.run import Status

# The gain that a step may still promise at convergence, as a multiple of `tol`. CG's grows with
# the number of scores, as the paper's rule does, up to by default a third of a standard error.
EXACT_GAIN = 100
CG_GAIN_RANGE = (1e4, 5e5)
MOST_FAILURES = FAILURES_BEFORE_EM + 5
LEAST_RADIUS = 1e-16  # near a singular R, rounding passes for gains while the steps shrink away
SAME_HEIGHT = 0.003  # two log-likelihoods that differ by less count as one maximum
OPTIMISM = 4.0  # an optimisation may yet gain this many times what its next step promises


class Stopping(NamedTuple):
    """The rule: stop once the next step promises little, and the last met the paper's rule."""

    least_gain: float
    tol: float  # infinite for CG, whose changes of the log-likelihood are noise
    most_steps: int

    @classmethod
    def of(cls, engine: Engine) -> "Stopping":
        return cls.for_solver(engine.is_exact, engine.options, engine.design.n_observations)

    @classmethod
    def for_solver(cls, is_exact: bool, options: RunOptions, n_observations: int) -> "Stopping":
        if is_exact:
            return cls(EXACT_GAIN * options.tol, options.tol, options.max_iter)
        multiple = np.clip(n_observations / 5, *CG_GAIN_RANGE)
        return cls(multiple * options.tol, np.inf, options.max_iter)

    def status(self, state: State) -> Int[Array, ""]:
        """Return a value of `Status`."""
        xp = namespace(state.best.theta)
        memory = state.memory
        loglik = state.best.loglik
        is_settled = meets_papers_rule(memory.change, loglik, self.tol) | (self.tol == np.inf)
        has_converged = is_settled & (state.newton.gain < self.least_gain)
        has_stalled = (memory.failures > MOST_FAILURES) | (memory.radius < LEAST_RADIUS)
        status = xp.where(has_stalled | ~xp.isfinite(loglik), Status.STALLED, Status.RUNNING)
        status = xp.where(memory.n_steps >= self.most_steps, Status.OUT_OF_STEPS, status)
        return xp.where(has_converged, Status.CONVERGED, status)
