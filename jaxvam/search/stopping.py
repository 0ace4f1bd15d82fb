"""When a climb is over."""

from typing import Literal

import numpy as np

from jaxvam.engine.engine import Engine
from jaxvam.search.collapse import has_run_away
from jaxvam.search.geometry.local import Local
from jaxvam.search.state import State
from jaxvam.search.step import FAILURES_BEFORE_EM, can_observe

# The gain that a Newton step may still promise at convergence, as a multiple of `tol`. CG's grows
# with the scores, as the paper's rule does, up to what is by default a third of a standard error.
EXACT_GAIN, CG_GAIN = 100, (1e4, 5e5)
MOST_FAILURES = FAILURES_BEFORE_EM + 5
LEAST_RADIUS = 1e-16  # near a singular R, rounding passes for gains while the steps shrink away
STEPS_BEFORE_CONFIRMING = 14  # a slower climb's end is confirmed by the observed information

Verdict = Literal["doubtful", "converged", "stalled", "out of steps"]


def at_maximum(engine: Engine, state: State) -> Verdict | None:
    """A doubtful climb has converged by the average information, which may be a poor guide."""
    climb, options, local = state.climb, engine.options, state.surroundings
    # The paper's rule. The floor of 1 serves a log-likelihood that happens to be near zero.
    is_settled = abs(climb.change) < options.tol * max(abs(state.point.loglik), 1.0)
    if has_run_away(engine.structure, state.point.theta):
        return "stalled"
    if not isinstance(local, Local):
        if is_settled:
            return "converged"
    elif (is_settled or not engine.is_exact) and _promises_little(engine, local):
        is_doubtful = len(climb.history) > STEPS_BEFORE_CONFIRMING or _may_be_saddle(local)
        can_confirm = can_observe(engine) and not climb.use_observed
        return "doubtful" if is_doubtful and can_confirm else "converged"
    if len(climb.history) >= options.max_iter:
        return "out of steps"
    is_stalled = state.is_stuck or climb.failures > MOST_FAILURES or climb.radius < LEAST_RADIUS
    return "stalled" if is_stalled else None


def _promises_little(engine: Engine, local: Local) -> bool:
    multiple = (
        EXACT_GAIN if engine.is_exact else np.clip(engine.design.n_observations / 5, *CG_GAIN)
    )
    return bool(local.newton[1] < engine.options.tol * multiple)


def _may_be_saddle(local: Local) -> bool:
    """A VP column at zero shows the average information only one of its ways out."""
    ranks = zip(local.chart.axes, local.chart.ranks(local.newton[0]), strict=True)
    return any(rank == 0 and axes.block.rows > axes.block.columns for axes, rank in ranks)
