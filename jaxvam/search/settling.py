"""The lagged model's β, where the noise depends on it.

Turns are taken. β solves W'V⁻¹r + Cβ = 0, where C is what the errors of the earlier scores add to
W'V⁻¹W; and θ climbs with that β held. V's scale cancels in the first, so few turns are needed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvam.engine.engine import Engine, Point
from jaxvam.errors import DataError
from jaxvam.search.climb import Summit, ascend, climb
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.state import Climb

SETTLED = 2e-3  # the most that β may still move, in its standard errors
MOST_TURNS = 30
# The deviation of the ratings model's prior on each slope of context, which steadies it.
CONTEXT_DEVIATION = 0.15

Matrix = Float[np.ndarray, "fixed fixed"]


class Turn(NamedTuple):
    engine: Engine  # which holds the β that the summit was climbed at
    summit: Summit
    next_engine: Engine
    move: float  # of β, from the one to the other
    number: int


def first_beta(engine: Engine, theta: Theta) -> Engine:
    """From least squares, whose noise is too small."""
    least_squares = engine.holding(
        engine.design.beta_offset, np.zeros_like(engine.design.beta_basis)
    )
    return _solved(least_squares, least_squares.evaluate(theta)[0])[0]


def settle(engine: Engine, scales: Scales, summit: Summit) -> tuple[Engine, Summit]:
    def advance(turn: Turn) -> Turn:
        engine, point = turn.next_engine, turn.summit.point
        end = ascend(engine, scales, Climb(point.theta, guess=engine.guess_from(point)))
        end = end._replace(history=turn.summit.history + end.history)
        return Turn(engine, end, *_solved(engine, end.point), turn.number + 1)

    def stop(turn: Turn) -> str | None:
        is_spent = turn.number >= MOST_TURNS or len(turn.summit.history) >= engine.options.max_iter
        if turn.move < SETTLED and turn.number:
            return "settled"
        return "spent" if is_spent or not turn.summit.converged else None

    last, reason = climb(Turn(engine, summit, *_solved(engine, summit.point), 0), advance, stop)
    is_short = reason == "spent" and last.summit.converged
    return last.engine, last.summit._replace(
        converged=False, stalled=last.number >= MOST_TURNS
    ) if is_short else last.summit


def too_large_errors() -> DataError:
    return DataError(
        "The measurement errors are as large as all that tells the earlier scores apart, so their "
        "true slopes cannot be found. Leave out persistence=, for the ratings model, which allows "
        "for that. Or check error= or reliability=, which may overstate them.",
        code="bad-error",
    )


def _steadied(added: Matrix, inverse_gram: Matrix, basis: Matrix, most: float) -> Matrix:
    """Limit the errors' share of every combination of the earlier scores to `MOST_ERROR`.

    Two years' scores in one subject differ by little but their errors. Corrected in full, the slope
    on that difference would be mostly noise, and sampling alone could leave it no variance at all.
    Classes hardly differ in such a combination, so correcting it in part costs next to no fairness.
    """
    whitening = basis @ np.linalg.cholesky(inverse_gram)
    shares, combinations = np.linalg.eigh(whitening.T @ added @ whitening)
    back = np.linalg.solve(whitening.T, combinations)
    return back * shares.clip(0, most) @ back.T


def _solved(engine: Engine, point: Point) -> tuple[Engine, float]:
    """An engine that holds the solution at that point; and how far that is, in standard errors."""
    design, noise = engine.design, engine.design.units.noise
    assert noise is not None and engine.held is not None
    found, basis, beta = point.posterior, design.beta_basis, engine.held[0]
    gram, score = np.linalg.inv(found.beta_cov), np.asarray(found.beta_score)
    slope, spread = gram, gram
    if noise.is_corrected:
        sums = np.asarray(found.precision_sums)
        added, extra = noise.corrections(beta, sums[: len(noise.score_variances)])
        if noise.shrinkage:
            added = _steadied(added, np.asarray(found.beta_cov), basis, noise.shrinkage.most_error)
        score = score + basis.T @ added @ beta
        slope, spread = gram - basis.T @ added @ basis, gram + basis.T @ extra @ basis
    if noise.shrinkage:
        of_context = basis[list(noise.shrinkage.columns)] / noise.shrinkage.deviation
        score = (
            score - of_context.T @ beta[list(noise.shrinkage.columns)] / noise.shrinkage.deviation
        )
        slope, spread = slope + of_context.T @ of_context, spread + of_context.T @ of_context
    if not np.isfinite(slope).all() or np.linalg.eigvalsh(slope)[0] <= 0:
        raise too_large_errors()
    inverse = basis @ np.linalg.inv(slope)
    step, covariance = inverse @ score, inverse @ spread @ inverse.T
    return engine.holding(beta + step, covariance), float(
        np.abs(step / np.sqrt(np.diag(covariance))).max()
    )
