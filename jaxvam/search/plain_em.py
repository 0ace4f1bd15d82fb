"""The paper's algorithm, which `method="em"` runs: E-steps and M-steps, and its stopping rule.

The two steps themselves are in `em/estep.py` and `em/mstep.py`.
"""

from collections.abc import Callable

import numpy as np

from jaxvam.em.estep import Workspace
from jaxvam.engine.engine import Engine, Point
from jaxvam.search.geometry.arrays import Flag, Scalar
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.history import Row
from jaxvam.search.newton import Memory
from jaxvam.search.run import Run, Status, first_e_step


def meets_papers_rule(change: Scalar | float, loglik: Scalar | float, tol: float) -> Flag | bool:
    """Tell whether the log-likelihood changed by under `tol` of itself. The paper has 1e-7."""
    # The second test serves a log-likelihood that happens to be near zero.
    return (abs(change) < tol * abs(loglik)) | (abs(change) < tol)


def plain_em(
    engine: Engine, scales: Scales, start: Run, report: Callable[[Run], None]
) -> tuple[Status, Run, Point, Workspace]:
    """Iterate until the paper's rule holds, and return the end with its last E-step."""
    run, point, workspace = first_e_step(engine, start)
    if not start.history:
        report(run)
    while not meets_papers_rule(run.memory.change, point.loglik, engine.options.tol):
        if len(run.history) >= engine.options.max_iter:
            return Status.OUT_OF_STEPS, run, point, workspace

        update = engine.m_step(point, scales.of_entries)
        if not np.isfinite(update.theta).all():
            return Status.STALLED, run, point, workspace
        theta = scales.lifted(np.asarray(update.theta))
        beta = None if run.beta is None else np.asarray(update.beta)

        guess = engine.guess_from(point)
        trial, trial_workspace = engine.evaluate(theta, beta, guess)
        if not np.isfinite(trial.loglik):
            return Status.STALLED, run, point, workspace

        # CG's log-likelihood can stand still by chance. The gain in Q, about half of the true
        # change, is never negative and vanishes only at a fixed point.
        change = trial.loglik - point.loglik if engine.is_exact else 2 * float(update.gain)
        history = (*run.history, Row(trial.loglik, trial.loglik, "em", True))
        run = Run(theta, beta, guess, history, Memory(change=change))
        point, workspace = trial, trial_workspace
        report(run)
    return Status.CONVERGED, run, point, workspace
