"""Many climbs in step, on batched E-steps. Each ends by its own rule, and then costs nothing.

A single fit spends more on the host, choosing its step, than a small E-step costs in a batch. So
these take BFGS steps from the information expected at their start, which is all array arithmetic.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.engine.batches import Batches
from jaxvam.search.batched.starts import Start

MOST_STEPS = 100
LONGEST_STEP = 1.5  # in the start's chart


class Ends(NamedTuple):
    theta: Float[np.ndarray, "columns starts theta"]
    loglik: Float[np.ndarray, "columns starts"]  # -inf where the start has none
    converged: Bool[np.ndarray, "columns starts"]
    n_iter: Int[np.ndarray, "columns starts"]


def climb_together(
    batches: Batches, starts: Sequence[Start], scores: Float[np.ndarray, "columns scores"]
) -> Ends:
    """From every start, for every column of scores."""
    options = batches.engine.options
    column, start = np.divmod(np.arange(len(scores) * len(starts)), len(starts))
    theta, directions, inverse = (np.array(side)[start] for side in zip(*starts, strict=True))

    def evaluate(climbs: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = batches.evaluate(at, scores[column[climbs]])
        is_valid = np.isfinite(found.loglik) & np.isfinite(found.score).all(1)
        slope = _times(directions[climbs], np.where(is_valid[:, None], found.score, 0))
        return np.where(is_valid, found.loglik, -np.inf), slope

    loglik, slope = evaluate(np.arange(len(theta)), theta)
    stride, n_iter = np.ones(len(theta)), np.ones(len(theta), int)
    converged, going = np.zeros(len(theta), bool), np.flatnonzero(np.isfinite(loglik))
    while len(going := going[n_iter[going] < min(MOST_STEPS, options.max_iter)]):
        step = _times(inverse[going], slope[going])
        length = np.linalg.norm(step, axis=1).clip(1e-300)
        stride[going] = np.minimum(stride[going], LONGEST_STEP / length)
        step *= stride[going, None]
        trial = theta[going] + _times(directions[going].mT, step)
        trial_loglik, trial_slope = evaluate(going, trial)
        change, fall = trial_loglik - loglik[going], slope[going] - trial_slope

        is_concave = np.isfinite(change) & ((step * fall).sum(1) > 1e-12)
        learning = going[is_concave]
        inverse[learning] = _updated(inverse[learning], step[is_concave], fall[is_concave])
        rose = change > 0
        moving = going[rose]
        theta[moving], loglik[moving] = trial[rose], trial_loglik[rose]
        slope[moving] = trial_slope[rose]
        factor = np.where(rose, 2.0, np.where(is_concave, 0.7, 0.3))
        stride[going] = np.where(rose & is_concave, 1.0, factor * stride[going])
        n_iter[going] += 1

        promise = (slope[going] * _times(inverse[going], slope[going])).sum(1) / 2
        is_settled = np.abs(change) < options.tol * np.abs(loglik[going]).clip(1.0)
        # Stricter than for Newton's steps: BFGS promises too little in a valley it has not seen.
        converged[going] = is_settled & (promise < options.tol)
        going = going[~converged[going]]
    ends = (theta, loglik, converged, n_iter)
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
