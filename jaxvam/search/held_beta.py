"""The β of a model that an E-step cannot find by itself, and must be given.

That is so where some covariates are measured with error, and where slopes are pinned by a
regression within members. Two steps then alternate. β solves its equation, and the variance
parameters θ are optimised with that β held. V's scale cancels in the first step, so a few such
*turns* are enough.
"""

import numpy as np

from jaxvam.engine.engine import Engine, Point
from jaxvam.errors import DataError
from jaxvam.search.beta_equation import TOO_LARGE_ERRORS, slope_equation
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.optimise import Optimum, optimise_again
from jaxvam.search.run import BadStart
from jaxvam.search.stopping import Stopping
from jaxvam.search.within import Pinned

MOST_TURNS = 30


def with_first_beta(engine: Engine, theta: Theta, pinned: Pinned | None) -> Engine:
    """Return an engine that holds a first β: that of least squares, corrected by one E-step."""
    design = engine.design
    engine = engine.holding(design.beta_offset, np.zeros_like(design.beta_basis))
    return _solve_for_beta(engine.with_columns(theta), engine.evaluate(theta)[0], pinned)[0]


def settle_beta(
    engine: Engine, scales: Scales, optimum: Optimum, pinned: Pinned | None
) -> tuple[Engine, Optimum]:
    """Take turns until β stops moving. Return the last optimum, and the engine that holds its β."""
    # In standard errors, half of the step in θ that the optimiser would leave untaken.
    least_move = np.sqrt(Stopping.of(engine).least_gain / 2)
    for turn in range(MOST_TURNS + 1):
        engine = engine.with_columns(optimum.point.theta)
        next_engine, move = _solve_for_beta(engine, optimum.point, pinned)
        if (turn and move < least_move) or not optimum.converged:
            return engine, optimum
        if turn == MOST_TURNS or len(optimum.history) >= engine.options.max_iter:
            break
        engine = next_engine
        try:
            optimum = optimise_again(engine, scales, optimum)
        except BadStart:
            raise DataError(TOO_LARGE_ERRORS, code="bad-error") from None
    return engine, optimum._replace(converged=False, stalled=turn == MOST_TURNS)


def _solve_for_beta(engine: Engine, point: Point, pinned: Pinned | None) -> tuple[Engine, float]:
    """Return an engine that holds the β of this E-step, and how many standard errors β moved."""
    design, posterior, beta = engine.design, point.posterior, engine.held_beta
    noise, basis, prior = design.units.noise, design.beta_basis, design.units.model.shrinkage
    assert beta is not None
    inverse_gram = np.linalg.inv(engine.columns.gram) if engine.columns else posterior.beta_cov
    at_beta = (posterior.beta_score, inverse_gram, beta, basis)
    # The equation's variance, for a sandwich covariance, is first its slope without the errors.
    value, spread = slope_equation(*at_beta, None, prior)
    slope = spread
    if noise is not None and noise.is_corrected:
        precision_sums = np.asarray(posterior.precision_sums)[: len(noise.score_variances)]
        added, extra = noise.corrections(beta, precision_sums)
        value, slope = slope_equation(*at_beta, added, prior)
        spread = spread + basis.T @ extra @ basis
    free = np.eye(len(beta)) if pinned is None else pinned.free
    if not np.isfinite(slope).all() or (np.linalg.eigvalsh(free.T @ slope @ free) <= 0).any():
        raise DataError(TOO_LARGE_ERRORS, code="bad-error")
    inverse = free @ np.linalg.solve(free.T @ slope @ free, free.T)
    step = inverse @ value
    covariance = inverse @ spread @ inverse
    if pinned is not None:  # the free combinations follow the pinned ones
        on_basis = np.linalg.solve(basis, beta - design.beta_offset)
        followed = pinned.axes - inverse @ slope @ pinned.axes
        step += followed @ (pinned.values - pinned.axes.T @ on_basis)
        covariance += followed @ pinned.covariance @ followed.T
    step = basis @ step
    covariance = basis @ covariance @ basis.T
    move = float(np.abs(step / np.sqrt(np.diag(covariance))).max())
    return engine.holding(beta + step, covariance), move
