"""A normal approximation to the posterior of the variance parameters θ, for intervals="auto".

θ holds each covariance as a *factor* L, with Γ = LL'. The normal's centre is the mode in the
logarithms of the factors' diagonals, which keeps each variance off zero and near its posterior
mean. The draws about it are linear in θ, so a diagonal may change its sign. "Score" here means the
log-likelihood's gradient. Only functions that the fit has already compiled are used.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxvam.engine.engine import Engine, Point
from jaxvam.inference.integration.prior import Prior
from jaxvam.search.geometry.scales import Scales, Theta

MOST_STEPS = 12
SETTLED = 0.1  # the gain in log density that a step may still promise at the end
MOST_SHRINKING = 0.6  # the share of a diagonal entry that one step may take away
LONGEST_STEP = 1.0  # in the prior's deviations
N_DRAWS = 1000  # for the limits of the parameters themselves

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]


class _Expansion(NamedTuple):
    """The log posterior density to second order about z, in the prior's coordinates."""

    z: Vector
    log_density: float
    slope: Vector
    precision: Matrix


def normal_draws(engine: Engine, scales: Scales, prior: Prior) -> Float[np.ndarray, "draws theta"]:
    """Return `N_DRAWS` draws of θ, after some E-steps to find their centre.

    The first `Plan.draws` and the rest are two batches of opposite pairs, each balanced by itself,
    so the first can serve alone. A `LinAlgError` tells `integrate` to keep plug-in intervals.
    """
    mode = _find_mode(engine, scales, prior)
    rng = np.random.default_rng(engine.options.seed)
    # The diagonals matter most. Coming first, each is spread as evenly as its own column.
    order = np.argsort(~np.asarray(prior.is_diagonal), kind="stable")
    lower = np.linalg.cholesky(np.linalg.inv(mode.precision)[np.ix_(order, order)])
    sizes = (engine.plan.draws, N_DRAWS - engine.plan.draws)
    offsets = np.vstack([_balanced_normals(n, len(order), rng) for n in sizes]) @ lower.T
    return (mode.z + offsets[:, np.argsort(order)]) @ prior.directions


def _find_mode(engine: Engine, scales: Scales, prior: Prior) -> _Expansion:
    """Take a few damped Newton steps from the prior's start towards the posterior's mode."""
    point = _expand(engine, scales, prior, np.asarray(prior.start))
    if point is None:
        raise np.linalg.LinAlgError  # the signal to fall back; see `normal_draws`
    damping = 1.0
    for _ in range(MOST_STEPS):
        step = np.linalg.solve(point.precision, point.slope)
        if damping * point.slope @ step / 2 < SETTLED:
            break
        shrinking = np.max(-step[prior.is_diagonal] / point.z[prior.is_diagonal]) / MOST_SHRINKING
        step *= damping / max(1.0, shrinking, np.abs(step).max() / LONGEST_STEP)
        trial = _expand(engine, scales, prior, point.z + step)
        if trial is None or trial.log_density < point.log_density - SETTLED:
            damping /= 3
        else:
            point = trial
            damping = 1.0
    return point


def _balanced_normals(n_draws: int, n_free: int, rng: np.random.Generator) -> np.ndarray:
    """Return pairs of opposite points. Each column has a normal's quantiles, and variance 1."""
    half = ndtri(0.5 + (np.arange(n_draws // 2) + 0.5) / n_draws)
    columns = rng.permuted(np.tile(half / np.sqrt(np.mean(half**2)), (n_free, 1)), axis=1)
    points = columns.T * rng.choice([-1, 1], columns.T.shape)
    return np.stack([points, -points], 1).reshape(n_draws, n_free)


def _expand(engine: Engine, scales: Scales, prior: Prior, z: Vector) -> _Expansion | None:
    """Expand the log posterior about z, with β integrated out. Return None if it is not finite."""
    directions, is_diagonal = np.asarray(prior.directions), np.asarray(prior.is_diagonal)
    point, workspace = engine.evaluate(z @ directions)
    loglik, score = point.loglik, point.score
    if not (np.isfinite(loglik) and np.isfinite(score).all()):
        return None
    if not engine.structure.reml:
        loglik += np.linalg.slogdet(point.posterior.beta_cov)[1] / 2
        score = score + _reml_correction(engine, scales, point)
    information = np.asarray(engine.average_information(point, workspace, directions).matrix)
    information = information + _missing_curvature(scales, point.theta, score, directions)
    powers = prior.powers + is_diagonal  # one more, for the Jacobian of the logarithm
    sizes = np.where(is_diagonal, z, 1.0)
    log_density = float(loglik + powers @ np.log(np.abs(sizes)) - z @ z / 2)
    slope = directions @ score + powers / sizes - z
    return _Expansion(z, log_density, slope, information + np.diag(1 + powers / sizes**2))


def _reml_correction(engine: Engine, scales: Scales, point: Point) -> Theta:
    """Return what integrating over β adds to the score of each term's factor, as REML would."""
    shift = np.asarray(point.posterior.solved)[:, :, :-1]
    beta_cov = np.asarray(point.posterior.beta_cov)
    correction = np.zeros(len(point.theta))
    for term_units in engine.design.units.by_term():
        block = term_units.term.factor
        scale = scales.matrices[block]
        copies = shift[term_units.span, : term_units.term.size]
        copies = copies.reshape(
            len(copies) * term_units.term.n_copies, block.columns, shift.shape[2]
        )
        # What β's uncertainty adds to the units' summed E[uu'].
        added = np.tensordot(copies @ beta_cov, copies, ([0, 2], [0, 2]))
        inverse = np.linalg.pinv(np.linalg.solve(scale, block.of(point.theta)))
        correction[block.index] = np.linalg.solve(scale.T, inverse.T @ added)
    return correction


def _missing_curvature(
    scales: Scales, theta: Theta, score: Theta, directions: Float[np.ndarray, "free theta"]
) -> Matrix:
    """Return the curvature that the average information lacks, because Γ = LL' is not linear in L.

    Only its positive part is kept, along the directions in which the data favours less variance.
    """
    curvature = np.zeros((len(directions),) * 2)
    for block in (term.factor for term in scales.structure.terms):
        scale = scales.matrices[block]
        inverse = np.linalg.pinv(np.linalg.solve(scale, block.of(theta)))
        gamma_score = scale.T @ block.of(score) @ inverse  # twice the score of Γ
        values, vectors = np.linalg.eigh(-(gamma_score + gamma_score.T) / 2)
        root = (vectors * np.sqrt(values.clip(0))).T @ np.linalg.inv(scale)
        rows = (root @ directions[:, block.index]).reshape(len(directions), -1)
        curvature += rows @ rows.T
    return curvature
