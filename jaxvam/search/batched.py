"""Many climbs in step, on batched E-steps. Each ends by its own rule, and then costs nothing.

A single fit spends more on the host, choosing its step, than a small E-step costs in a batch. So
these take BFGS steps from the information expected at their start, which is all array arithmetic.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.engine.batches import Batches
from jaxvam.engine.engine import Engine
from jaxvam.model.draws import Sampler
from jaxvam.search.climb import climb
from jaxvam.search.geometry.chart import chart_at
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.starts import off_the_boundary

MOST_STEPS = 100
LONGEST_STEP = 1.5  # in the start's chart
RIDGE = 10.0  # the curvature assumed along a chart's direction of which the data says nothing
N_DRAWS = 4


class Base(NamedTuple):
    """A start that many climbs share, with coordinates that suit it."""

    theta: Theta
    directions: Float[np.ndarray, "directions theta"]
    inverse: Float[np.ndarray, "directions directions"]  # of the information expected there


class Ends(NamedTuple):
    theta: Float[np.ndarray, "columns starts theta"]
    loglik: Float[np.ndarray, "columns starts"]  # -inf where the start has none
    converged: Bool[np.ndarray, "columns starts"]
    n_iter: Int[np.ndarray, "columns starts"]


@dataclass
class _Party:
    """The state of all the climbs. A step changes it in place."""

    theta: Float[np.ndarray, "climbs theta"]
    inverse: Float[np.ndarray, "climbs directions directions"]
    loglik: Float[np.ndarray, " climbs"]
    slope: Float[np.ndarray, "climbs directions"]
    stride: Float[np.ndarray, " climbs"]
    n_iter: Int[np.ndarray, " climbs"]
    converged: Bool[np.ndarray, " climbs"]
    most_steps: int

    @property
    def going(self) -> Int[np.ndarray, " some"]:
        has_steps = self.n_iter < self.most_steps
        return np.flatnonzero(np.isfinite(self.loglik) & has_steps & ~self.converged)


def base_at(engine: Engine, scales: Scales, theta: Theta) -> Base:
    """The information is the mean of the average information over a few draws of the scores."""
    theta, rng = off_the_boundary(scales, theta), np.random.default_rng(0)
    directions = chart_at(theta, scales).directions
    sampler = Sampler(engine.design.units, engine.design.links, theta, engine.design.beta_offset)
    others = (engine.with_scores(sampler.draw(rng)) for _ in range(N_DRAWS))
    found = [each.average_information(*each.evaluate(theta), directions).matrix for each in others]
    information = np.mean(found, axis=0) + RIDGE * np.eye(len(directions))
    return Base(theta, directions, np.linalg.inv(information))


def climb_together(
    batches: Batches, starts: Sequence[Base], scores: Float[np.ndarray, "columns scores"]
) -> Ends:
    """From every start, for every column of scores."""
    options = batches.engine.options
    column, start = np.divmod(np.arange(len(scores) * len(starts)), len(starts))
    theta, directions, inverse = (np.array(side)[start] for side in zip(*starts, strict=True))

    def evaluate(climbs: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loglik, score, _ = batches.evaluate(at, scores[column[climbs]])
        is_valid = np.isfinite(loglik) & np.isfinite(score).all(1)
        slope = _times(directions[climbs], np.where(is_valid[:, None], score, 0))
        return np.where(is_valid, loglik, -np.inf), slope

    def advance(party: _Party) -> _Party:
        going, theta, inverse, slope = party.going, party.theta, party.inverse, party.slope
        step = _times(inverse[going], slope[going])
        length = np.linalg.norm(step, axis=1).clip(1e-300)
        stride = np.minimum(party.stride[going], LONGEST_STEP / length)
        step *= stride[:, None]
        trial = theta[going] + _times(directions[going].mT, step)
        trial_loglik, trial_slope = evaluate(going, trial)
        change, fall = trial_loglik - party.loglik[going], slope[going] - trial_slope

        is_concave = np.isfinite(change) & ((step * fall).sum(1) > 1e-12)
        learning = going[is_concave]
        inverse[learning] = _updated(inverse[learning], step[is_concave], fall[is_concave])
        rose = change > 0
        moving = going[rose]
        theta[moving], party.loglik[moving] = trial[rose], trial_loglik[rose]
        slope[moving] = trial_slope[rose]
        factor = np.where(rose, 2.0, np.where(is_concave, 0.7, 0.3))
        party.stride[going] = np.where(rose & is_concave, 1.0, factor * stride)
        party.n_iter[going] += 1

        promise = (slope[going] * _times(inverse[going], slope[going])).sum(1) / 2
        is_settled = np.abs(change) < options.tol * np.abs(party.loglik[going]).clip(1.0)
        # Stricter than for Newton's steps: BFGS promises too little in a valley it has not seen.
        party.converged[going] = is_settled & (promise < options.tol)
        return party

    n = len(theta)
    party = _Party(
        theta, inverse, *evaluate(np.arange(n), theta), np.ones(n), np.ones(n, int),
        np.zeros(n, bool), min(MOST_STEPS, options.max_iter),
    )  # fmt: skip
    party, _ = climb(party, advance, lambda party: not len(party.going))
    ends = (party.theta, party.loglik, party.converged, party.n_iter)
    return Ends(*(each.reshape(len(scores), len(starts), *each.shape[1:]) for each in ends))


def _times(
    matrices: Float[np.ndarray, "n rows columns"], vectors: Float[np.ndarray, "n columns"]
) -> Float[np.ndarray, "n rows"]:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _updated(
    inverse: Float[np.ndarray, "n k k"],
    step: Float[np.ndarray, "n k"],
    fall: Float[np.ndarray, "n k"],
) -> Float[np.ndarray, "n k k"]:
    """Nocedal and Wright's (6.17), for steps along which the score fell by `fall`."""
    scaled = step / (step * fall).sum(1, keepdims=True)
    keep = np.eye(step.shape[1]) - scaled[:, :, None] * fall[:, None, :]
    return keep @ inverse @ keep.mT + scaled[:, :, None] * step[:, None, :]
