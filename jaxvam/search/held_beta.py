"""The β of a model whose noise depends on β, because some covariates are measured with error.

Two steps alternate. With W the covariates as observed, β solves W'V⁻¹r + Cβ = 0, where C is what
their errors add to W'V⁻¹W. Then the variance parameters θ are optimised with that β held. V's scale
cancels in the first step, so a few such *turns* are enough.
"""

import numpy as np
from jaxtyping import Float

from jaxvam.engine.engine import Engine, Point
from jaxvam.errors import DataError
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.optimise import Optimum, optimise_again
from jaxvam.search.run import BadStart

SETTLED = 2e-3  # the most that β may still move, in its standard errors
MOST_TURNS = 30
TOO_LARGE_ERRORS = (
    "The measurement errors are as large as all that tells the earlier scores apart, so their "
    "true slopes cannot be found. Leave out persistence=, for the ratings model, which allows "
    "for that. Or check error= or reliability=, which may overstate them."
)

Matrix = Float[np.ndarray, "fixed fixed"]


def with_first_beta(engine: Engine, theta: Theta) -> Engine:
    """Return an engine that holds a first β: that of least squares, corrected by one E-step."""
    design = engine.design
    least_squares = engine.holding(design.beta_offset, np.zeros_like(design.beta_basis))
    return _solve_for_beta(least_squares, least_squares.evaluate(theta)[0])[0]


def settle_beta(engine: Engine, scales: Scales, optimum: Optimum) -> tuple[Engine, Optimum]:
    """Take turns until β stops moving. Return the last optimum, and the engine that holds its β."""
    for turn in range(MOST_TURNS + 1):
        next_engine, move = _solve_for_beta(engine, optimum.point)
        if (turn and move < SETTLED) or not optimum.converged:
            return engine, optimum
        if turn == MOST_TURNS or len(optimum.history) >= engine.options.max_iter:
            break
        engine = next_engine
        try:
            optimum = optimise_again(engine, scales, optimum)
        except BadStart:
            raise DataError(TOO_LARGE_ERRORS, code="bad-error") from None
    return engine, optimum._replace(converged=False, stalled=turn == MOST_TURNS)


def _steadied(added: Matrix, inverse_gram: Matrix, basis: Matrix, most_error: float) -> Matrix:
    """Limit the errors' share of every combination of the earlier scores to `most_error`.

    Two years' scores in one subject differ by little but their errors. Corrected in full, the slope
    on that difference would be mostly noise, and sampling alone could leave it no variance at all.
    Classes hardly differ in such a combination, so correcting it in part costs next to no fairness.
    """
    whitening = basis @ np.linalg.cholesky(inverse_gram)
    shares, combinations = np.linalg.eigh(whitening.T @ added @ whitening)
    back = np.linalg.solve(whitening.T, combinations)
    return back * shares.clip(0, most_error) @ back.T


def _solve_for_beta(engine: Engine, point: Point) -> tuple[Engine, float]:
    """Return an engine that holds the β of this E-step, and how many standard errors β moved."""
    noise = engine.design.units.noise
    basis = engine.design.beta_basis
    beta = engine.held_beta
    assert noise is not None and beta is not None
    posterior = point.posterior
    shrinkage = noise.shrinkage
    # The equation's value, its derivative and its variance, for a sandwich covariance.
    score = np.asarray(posterior.beta_score)
    slope = spread = np.linalg.inv(posterior.beta_cov)
    if noise.is_corrected:
        precision_sums = np.asarray(posterior.precision_sums)[: len(noise.score_variances)]
        added, extra = noise.corrections(beta, precision_sums)
        if shrinkage:
            added = _steadied(added, np.asarray(posterior.beta_cov), basis, shrinkage.most_error)
        score = score + basis.T @ added @ beta
        slope = slope - basis.T @ added @ basis
        spread = spread + basis.T @ extra @ basis
    if shrinkage:
        shrunk = list(shrinkage.columns)
        prior_root = basis[shrunk] / shrinkage.deviation
        score = score - prior_root.T @ beta[shrunk] / shrinkage.deviation
        slope = slope + prior_root.T @ prior_root
        spread = spread + prior_root.T @ prior_root
    if not np.isfinite(slope).all() or np.linalg.eigvalsh(slope)[0] <= 0:
        raise DataError(TOO_LARGE_ERRORS, code="bad-error")
    inverse = basis @ np.linalg.inv(slope)
    step = inverse @ score
    covariance = inverse @ spread @ inverse.T
    move = float(np.abs(step / np.sqrt(np.diag(covariance))).max())
    return engine.holding(beta + step, covariance), move
