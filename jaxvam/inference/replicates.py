"""E-steps with fresh probes at the end of a CG search, and the errors that they show.

Results err in two ways. The probes that steered the optimiser left θ off the maximum, which a
Newton step on the fresh probes' mean *score* (the log-likelihood's gradient) shows. And the
standard errors at that θ are themselves a mean over probes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvam.engine.engine import Engine, Point
from jaxvam.inference.effects import Effects
from jaxvam.inference.identification import FlatDirections
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.optimise import Optimum
from jaxvam.search.stopping import Stopping
from jaxvam.solvers.cg.accuracy import WORST_EFFECT, WORST_STD_ERROR
from jaxvam.solvers.cg.solver import PROBE_TOLERANCE

# In deviations of the scores. Where a variance vanishes so do its standard errors, and any
# difference would be large beside them.
LEAST_STD_ERROR = 0.01
NEGLIGIBLE = 0.2  # the share of the limits within which a rough estimate of an error is believed
MOST_CORRECTIONS = 3  # of a Newton step, by the score at its end
SETTLED = 0.1  # the share by which a correction may still change that step

ByEffect = Float[np.ndarray, " effects"]
Predictions = Float[np.ndarray, "2 effects"]  # the effects, and their standard errors


class Displacement(NamedTuple):
    """How far the results are off because θ is off the maximum."""

    effects: ByEffect  # in their standard errors
    std_errors: ByEffect  # as shares of themselves
    loglik: float

    def is_within(self, share: float) -> bool:
        """Return whether all errors are within this share of the limits in `cg.accuracy`."""
        is_close = self.effects.max() <= share * WORST_EFFECT
        return bool(is_close and self.std_errors.max() <= share * WORST_STD_ERROR)


class Replicates:
    """E-steps at an optimum, with consecutive draws of probes from `first_draw` on.

    Draw 0 steered the optimiser, so it is the optimum's own E-step and costs nothing.
    """

    def __init__(self, engine: Engine, scales: Scales, optimum: Optimum, first_draw: int) -> None:
        self.engine = engine
        self.scales = scales
        self.optimum = optimum
        self.first_draw = first_draw
        # Plain EM and an unfinished search stop short with any solver. That is not CG's error.
        self.is_at_maximum = optimum.converged and engine.options.method != "em"
        self.effects = Effects(engine.design.units)
        self.logliks: list[np.ndarray] = []
        self.scores: list[np.ndarray] = []  # along the chart's directions
        self.std_errors: list[ByEffect] = []
        self.unit_cov = np.zeros(())  # the draws' mean

    def __len__(self) -> int:
        return len(self.scores)

    def extend(self, n_draws: int) -> None:
        """Take further E-steps, until there are `n_draws` in all."""
        for draw in range(len(self), n_draws):
            point = self.optimum.point
            if self.first_draw + draw:
                point = self._evaluate(point.theta, draw)
            self.logliks.append(point.logliks)
            self.scores.append(self.optimum.local.chart.directions @ point.score)
            self.std_errors.append(self._predictions(point)[1])
            latest = np.asarray(point.posterior.unit_cov)
            self.unit_cov = self.unit_cov + (latest - self.unit_cov) / len(self) if draw else latest

    def displacement(self) -> Displacement:
        """Return how far a Newton step on the draws' mean score would move the results.

        That step is itself noisy, by about its difference from the step on half of the draws, so
        the two are added in quadrature.
        """
        mean_score = np.mean(self.scores, axis=0)
        half_steered = self.first_draw == 0 and len(self) == 2  # so that half's step is no step
        if half_steered and (rough := self._from_last_step(mean_score)) is not None:
            return rough
        here = np.stack([self._predictions(self.optimum.point)[0], self.std_errors[0]])
        if not self.is_at_maximum:
            here = self._after_step(self.optimum.local.score)[0]
        best, gain = self._after_step(mean_score)
        half_score = np.mean(self.scores[: len(self) // 2], axis=0)
        by_half = here if half_steered else self._after_step(half_score)[0]
        effects, std_errors = np.hypot(best - here, by_half - best) / self._mean_std_errors()
        return Displacement(effects, std_errors, gain if self.is_at_maximum else 0.0)

    def _from_last_step(self, score: np.ndarray) -> Displacement | None:
        """Return what the optimiser's last step did, scaled to a step on this score, or None.

        It takes no E-step. The two steps differ in direction, so it is believed only if negligible.
        """
        point, before = self.optimum.point, self.optimum.before
        if before is None or not self.is_at_maximum:
            return None
        gain = replace(self.optimum.local, score=score).newton[1]
        last_gain = (before.score - point.score) @ (point.theta - before.theta) / 2
        if not last_gain > gain:
            return None
        change = np.abs(self._predictions(point) - self._predictions(before))
        effects, std_errors = change / self._mean_std_errors() * np.sqrt(2 * gain / last_gain)
        displacement = Displacement(effects, std_errors, gain)
        return displacement if displacement.is_within(NEGLIGIBLE) else None

    def _std_error_noise(self) -> Float[np.ndarray, "draws effects"]:
        """Return rows, each distributed as the relative error of the mean standard errors."""
        mean = self._mean_std_errors()
        return (self.std_errors - mean) / np.sqrt(len(self) - 1) / mean

    def worst_noise(self) -> float:
        """Return the share by which the worst of the mean standard errors is likely to be off."""
        return float(np.sqrt((self._std_error_noise() ** 2).max(1).mean()))

    def errors(self, displacement: Displacement) -> dict[str, float]:
        """Return the fit's `monte_carlo_error`, leaving out any that could not be measured."""
        logliks = np.concatenate(self.logliks)
        # Stopping the probes' solves short costs the quadrature about their squared residual.
        truncation = PROBE_TOLERANCE**2 * self.engine.design.units.sizes.sum()
        loglik = [logliks.std(ddof=1) / np.sqrt(len(logliks)), truncation, displacement.loglik]
        loglik.append(self._loglik_error_from_beta())
        errors = {
            "loglik": np.linalg.norm(loglik),
            "variance_parameters": self._parameter_errors().max(),
            "effects": _typical(displacement.effects),
            "std_errors": _typical(np.hypot(displacement.std_errors, self._std_error_noise())),
            "worst_effect": displacement.effects.max(),
            "worst_std_error": np.hypot(displacement.std_errors.max(), self.worst_noise()),
        }
        return {name: float(value) for name, value in errors.items() if np.isfinite(value)}

    def _loglik_error_from_beta(self) -> float:
        """Return how far the log-likelihood may be off because a held β has not quite settled.

        Such a β is not at the likelihood's maximum, so its error counts to the first order.
        """
        if not self.engine.holds_beta:
            return 0.0
        point = self.optimum.point
        score = np.asarray(point.posterior.beta_score)
        slope = np.sqrt(score @ np.asarray(self.engine.given_at(point).beta_cov) @ score)
        return float(slope * np.sqrt(Stopping.of(self.engine).least_gain))

    def _parameter_errors(self) -> Float[np.ndarray, " informed"]:
        """Return θ's error in standard errors, along the informed directions within its ranks."""
        local = self.optimum.local
        ranks = local.chart.ranks(local.newton[0] if self.is_at_maximum else None)
        kept = local.chart.within(ranks)
        informed = FlatDirections(local.chart, local.overlap, self.engine.design, kept).informed
        covariance = np.linalg.pinv(informed.T @ local.information @ informed, hermitian=True)
        scores = np.array(self.scores) - (0 if self.is_at_maximum else local.score)
        steps = scores @ informed @ covariance
        squares = steps.mean(0) ** 2 + steps.var(0, ddof=1) / len(self)
        return np.sqrt(squares / np.abs(np.diag(covariance)))

    def _after_step(self, score: np.ndarray) -> tuple[Predictions, float]:
        """Return the predictions after a Newton step on this score, and the step's gain.

        The optimiser's local model may overstate a weakly known parameter's curvature several times
        over. So the score at the step's end corrects the model, until the step settles. The first
        draw's probes are used again, so that their noise cancels in a difference.
        """
        local = replace(self.optimum.local, score=score)
        flat = FlatDirections(local.chart, local.overlap, self.engine.design)
        # Along a flat direction no point is more right than another.
        # A slanted projection could lengthen the step without bound, so this one is orthogonal.
        flat_axes = np.linalg.qr(flat.basis[:, flat.is_flat])[0]
        for _ in range(1 + MOST_CORRECTIONS if self.is_at_maximum else 1):
            step, gain = local.newton
            step = step - flat_axes @ (step @ flat_axes)
            point = self._evaluate(self.scales.lifted(local.chart.moved(step)), 0)
            fall = self.scores[0] - local.chart.seen(point.theta, point.score)[1]
            local = local.corrected(step, fall, self.optimum.local.information)
            if np.linalg.norm(local.newton[0] - step) <= SETTLED * np.linalg.norm(step):
                break
        return self._predictions(point), gain

    def _evaluate(self, theta: np.ndarray, draw: int) -> Point:
        point = self.optimum.point
        beta = np.asarray(point.posterior.beta) if self.engine.carries_beta else None
        guess = self.engine.guess_from(point)
        return self.engine.evaluate(theta, beta, guess, self.first_draw + draw)[0]

    def _mean_std_errors(self) -> ByEffect:
        return np.mean(self.std_errors, axis=0)

    def _predictions(self, point: Point) -> Predictions:
        """Return every reported effect and its standard error, in deviations of the scores."""
        effects = self.effects
        mean, variance = effects.moments(point.given)
        deviation = np.array([self.scales.of_kind(*kind) for kind in effects.kinds])[effects.kind]
        std_error = (np.sqrt(variance) / deviation).clip(LEAST_STD_ERROR)
        # A school part is reported only within its teachers' effects.
        is_reported = np.array([not term.is_shared_part for term, _ in effects.kinds])
        return np.stack([mean / deviation, std_error])[:, is_reported[effects.kind]]


def _typical(errors: np.ndarray) -> float:
    """Return the deviation of a normal whose absolute values have the median of these errors."""
    return float(np.median(errors)) / 0.6745
