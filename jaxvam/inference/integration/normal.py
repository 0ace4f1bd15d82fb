"""A normal approximation to the posterior of θ, from the programs that the fit has compiled.

Its centre is the mode in the logarithms of the factors' diagonals, which keeps each variance off
zero and near its posterior mean. A few draws about it then stand for all.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxvam.engine.engine import Engine, Point
from jaxvam.inference.integration.prior import Prior
from jaxvam.search.climb import climb
from jaxvam.search.geometry.scales import Scales, Theta

MOST_STEPS, SETTLED = 12, 0.1  # and the gain that a step may still promise
MOST_SHRINKING, LONGEST_STEP = 0.6, 1.0  # of a diagonal's entry; in the prior's deviations
N_DRAWS = 1000  # for the limits of the parameters themselves

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free free"]


class Normal(NamedTuple):
    """In the prior's coordinates."""

    z: Vector
    height: float
    slope: Vector
    precision: Matrix
    n_steps: int = 0
    caution: float = 1.0  # the part of the next step to take

    @property
    def step(self) -> Vector:
        return np.linalg.solve(self.precision, self.slope)


def normal_draws(engine: Engine, scales: Scales, prior: Prior) -> Float[np.ndarray, "draws theta"]:
    """The first `Plan.draws` of them are balanced among themselves."""

    def advance(now: Normal) -> Normal:
        step, is_kept = now.step, prior.is_diagonal
        shrinking = np.max(-step[is_kept] / now.z[is_kept]) / MOST_SHRINKING
        step *= now.caution / max(1.0, shrinking, np.abs(step).max() / LONGEST_STEP)
        trial = _at(engine, scales, prior, now.z + step)
        if trial is None or trial.height < now.height - SETTLED:
            return now._replace(n_steps=now.n_steps + 1, caution=now.caution / 3)
        return trial._replace(n_steps=now.n_steps + 1)

    def stop(now: Normal) -> bool:
        return now.n_steps == MOST_STEPS or now.caution * now.slope @ now.step / 2 < SETTLED

    if (first := _at(engine, scales, prior, np.asarray(prior.start))) is None:
        raise np.linalg.LinAlgError
    centre, rng = climb(first, advance, stop)[0], np.random.default_rng(engine.options.seed)
    # The diagonals matter most. Coming first, each is spread as evenly as its own column.
    order = np.argsort(~np.asarray(prior.is_diagonal), kind="stable")
    root = np.linalg.cholesky(np.linalg.inv(centre.precision)[np.ix_(order, order)])
    sizes = (engine.plan.draws, N_DRAWS - engine.plan.draws)
    spread = np.vstack([_balanced(n, len(order), rng) for n in sizes]) @ root.T
    return (centre.z + spread[:, np.argsort(order)]) @ prior.directions


def _balanced(n_draws: int, n_free: int, rng: np.random.Generator) -> np.ndarray:
    """Pairs of opposite points. Each column has a normal's quantiles, and a variance of 1."""
    half = ndtri(0.5 + (np.arange(n_draws // 2) + 0.5) / n_draws)
    columns = rng.permuted(np.tile(half / np.sqrt(np.mean(half**2)), (n_free, 1)), axis=1)
    points = columns.T * rng.choice([-1, 1], columns.T.shape)
    return np.stack([points, -points], 1).reshape(n_draws, n_free)


def _at(engine: Engine, scales: Scales, prior: Prior, z: Vector) -> Normal | None:
    directions, is_diagonal = np.asarray(prior.directions), np.asarray(prior.is_diagonal)
    point, workspace = engine.evaluate(z @ directions)
    if not (np.isfinite(point.loglik) and np.isfinite(point.score).all()):
        return None
    height, score = point.loglik, point.score
    if not engine.structure.reml:
        height += np.linalg.slogdet(point.posterior.beta_cov)[1] / 2
        score = score + _score_of_beta(engine, scales, point)
    powers, sizes = prior.powers + is_diagonal, np.where(is_diagonal, z, 1.0)
    information = np.asarray(engine.average_information(point, workspace, directions).matrix)
    return Normal(
        z,
        float(height + powers @ np.log(np.abs(sizes)) - z @ z / 2),
        directions @ score + powers / sizes - z,
        information
        + _bend(scales, point.theta, score, directions)
        + np.diag(1 + powers / sizes**2),
    )


def _score_of_beta(engine: Engine, scales: Scales, point: Point) -> Theta:
    """What integrating over β adds to each factor's score, as REML would."""
    shift, found = np.asarray(point.posterior.solved)[:, :, :-1], np.zeros(len(point.theta))
    for members in engine.design.units.members():
        block, units = members.term.factor, scales.matrices[members.term.factor]
        own = shift[members.span, : members.term.size]
        own = own.reshape(len(own) * own.shape[1] // block.columns, block.columns, own.shape[2])
        lost = np.tensordot(own @ np.asarray(point.posterior.beta_cov), own, ([0, 2], [0, 2]))
        inverse = np.linalg.pinv(np.linalg.solve(units, block.of(point.theta)))
        found[block.index] = np.linalg.solve(units.T, inverse.T @ lost)
    return found


def _bend(
    scales: Scales, theta: Theta, score: Theta, directions: Float[np.ndarray, "free theta"]
) -> Matrix:
    """What the average information lacks, where the data would have less variance than θ has."""
    found = np.zeros((len(directions),) * 2)
    for block in (term.factor for term in scales.structure.terms):
        units = scales.matrices[block]
        twice_s = (
            units.T @ block.of(score) @ np.linalg.pinv(np.linalg.solve(units, block.of(theta)))
        )
        values, vectors = np.linalg.eigh(-(twice_s + twice_s.T) / 2)
        root = (vectors * np.sqrt(values.clip(0))).T @ np.linalg.inv(units)
        own = (root @ directions[:, block.index]).reshape(len(directions), -1)
        found += own @ own.T
    return found
