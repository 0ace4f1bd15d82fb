"""E-steps with fresh probes at the end of a CG search, and the errors that they show.

Results err in two ways. The probes that steered left θ off the maximum, which the step on the fresh
probes' mean score shows. And the prediction errors at that θ are themselves a mean over probes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvam.engine.engine import Engine, Point
from jaxvam.inference.effects import Effects
from jaxvam.inference.identification import FlatDirections
from jaxvam.search.climb import Summit
from jaxvam.search.geometry.scales import Scales
from jaxvam.solvers.cg.accuracy import WORST_EFFECT, WORST_STD_ERROR
from jaxvam.solvers.cg.solver import PROBE_TOLERANCE

# In deviations of the scores. Where a variance vanishes so do its standard errors, and any
# difference would be large beside them.
LEAST_STD_ERROR = 0.01
NEGLIGIBLE = 0.2  # of the limits
MOST_CORRECTIONS, FORETOLD = 3, 0.1  # of a step; and the part by which one may still change it

ByEffect = Float[np.ndarray, " effects"]


class Displacement(NamedTuple):
    """What θ's error does."""

    effects: ByEffect  # in standard errors
    std_errors: ByEffect  # relative
    loglik: float


class Replicates:
    """They begin at `first_draw`. Draw 0, which steered, is the summit's own and costs nothing."""

    def __init__(self, engine: Engine, scales: Scales, summit: Summit, first_draw: int) -> None:
        self.engine, self.scales, self.summit, self.first_draw = engine, scales, summit, first_draw
        # Plain EM and an unfinished climb stop short with any solver. That is not CG's error.
        self.is_at_maximum = summit.converged and engine.options.method != "em"
        self.effects = Effects(engine.design.units)
        self.logliks: list[np.ndarray] = []
        self.scores: list[np.ndarray] = []
        self.std_errors: list[ByEffect] = []
        self.unit_cov = np.zeros(())  # the draws' mean

    def __len__(self) -> int:
        return len(self.scores)

    def extend(self, n_draws: int) -> None:
        """To `n_draws` in all."""
        while len(self) < n_draws:
            point = self.summit.point
            if self.first_draw + len(self):
                point = self._evaluate(point.theta, len(self))
            self.logliks.append(point.logliks)
            self.scores.append(self.summit.local.chart.directions @ point.score)
            self.std_errors.append(self._predicted(point)[1])
            own = np.asarray(point.posterior.unit_cov)
            self.unit_cov = (
                own if len(self) == 1 else self.unit_cov + (own - self.unit_cov) / len(self)
            )

    def displacement(self) -> Displacement:
        """The step on the mean score is itself noisy, by as much as half its halves' difference."""
        mean = np.mean(self.scores, axis=0)
        is_own_half = self.first_draw == 0 and len(self) == 2
        if is_own_half and (scaled := self._from_last_step(mean)) is not None:
            return scaled
        noisy = np.mean(self.scores[: len(self) // 2], axis=0)
        here = np.stack([self._predicted(self.summit.point)[0], self.std_errors[0]])
        if not self.is_at_maximum:
            here = self._after_step(self.summit.local.score)[0]
        best, gain = self._after_step(mean)
        other = here if is_own_half else self._after_step(noisy)[0]
        change = np.hypot(best - here, other - best) / self._yardstick()
        return Displacement(change[0], change[1], gain if self.is_at_maximum else 0.0)

    def _from_last_step(self, score: np.ndarray) -> Displacement | None:
        """What the climb's last step did, scaled to the step on this score. It takes no E-step.

        The two steps differ in direction, so this is believed only if it is far inside the limits.
        """
        point, before = self.summit.point, self.summit.before
        if before is None or not self.is_at_maximum:
            return None
        gain = replace(self.summit.local, score=score).newton[1]
        last_gain = (before.score - point.score) @ (point.theta - before.theta) / 2
        if not last_gain > gain:
            return None
        change = np.abs(self._predicted(point) - self._predicted(before)) / self._yardstick()
        change *= np.sqrt(2 * gain / last_gain)
        is_negligible = (
            change.max(1) < NEGLIGIBLE * np.array([WORST_EFFECT, WORST_STD_ERROR])
        ).all()
        return Displacement(change[0], change[1], gain) if is_negligible else None

    def std_error_noise(self) -> Float[np.ndarray, "draws effects"]:
        """Each row is distributed as the relative error of the draws' mean."""
        deviations = self.std_errors - np.mean(self.std_errors, axis=0)
        return deviations / np.sqrt(len(self) - 1) / self._yardstick()

    def worst_noise(self) -> float:
        return float(np.sqrt((self.std_error_noise() ** 2).max(1).mean()))

    def errors(self, displacement: Displacement) -> dict[str, float]:
        logliks = np.concatenate(self.logliks)
        # Stopping the probes' solves short costs the quadrature about their squared residual.
        truncation = PROBE_TOLERANCE**2 * self.engine.design.units.sizes.sum()
        loglik = [logliks.std(ddof=1) / np.sqrt(len(logliks)), truncation, displacement.loglik]
        errors = {
            "loglik": np.linalg.norm(loglik),
            "variance_parameters": self._parameter_errors().max(),
            "effects": _typical(displacement.effects),
            "std_errors": _typical(np.hypot(displacement.std_errors, self.std_error_noise())),
            "worst_effect": displacement.effects.max(),
            "worst_std_error": np.hypot(displacement.std_errors.max(), self.worst_noise()),
        }
        return {name: float(value) for name, value in errors.items() if np.isfinite(value)}

    def _parameter_errors(self) -> Float[np.ndarray, " informed"]:
        """In standard errors, within the ranks that the fit has."""
        local = self.summit.local
        ranks = local.chart.ranks(local.newton[0] if self.is_at_maximum else None)
        informed = self._flat(local.chart.within(ranks)).informed
        covariance = np.linalg.pinv(informed.T @ local.information @ informed, hermitian=True)
        scores = np.array(self.scores) - (0 if self.is_at_maximum else local.score)
        steps = scores @ informed @ covariance
        squares = steps.mean(0) ** 2 + steps.var(0, ddof=1) / len(self)
        return np.sqrt(squares / np.abs(np.diag(covariance)))

    def _after_step(self, score: np.ndarray) -> tuple[Float[np.ndarray, "2 effects"], float]:
        """The predictions where the local model would go on this score, and its gain.

        The model steered, and may overstate a weakly known parameter's curvature several times
        over. So the score at the step's end corrects it, until it foretells that score. The first
        draw's probes are used again, so that their noise cancels in a difference.
        """
        local, flat = replace(self.summit.local, score=score), self._flat()
        # Along a flat direction no point is more right than another.
        # A slanted projection could lengthen the step without bound, so this one is orthogonal.
        axes = np.linalg.qr(flat.basis[:, flat.is_flat])[0]
        for _ in range(1 + MOST_CORRECTIONS * self.is_at_maximum):
            step, gain = local.newton
            step = step - axes @ (step @ axes)
            point = self._evaluate(self.scales.lifted(local.chart.moved(step)), 0)
            fall = self.scores[0] - local.chart.seen(point.theta[None], point.score[None])[1][0]
            local = local.corrected(step, fall)
            if np.linalg.norm(local.newton[0] - step) <= FORETOLD * np.linalg.norm(step):
                break
        return self._predicted(point), gain

    def _flat(self, kept: np.ndarray | None = None) -> FlatDirections:
        local = self.summit.local
        return FlatDirections(local.chart, local.overlap, self.engine.design.n_observations, kept)

    def _evaluate(self, theta: np.ndarray, draw: int) -> Point:
        engine, point = self.engine, self.summit.point
        beta = np.asarray(point.posterior.beta) if engine.carries_beta else None
        return engine.evaluate(theta, beta, engine.guess_from(point), self.first_draw + draw)[0]

    def _yardstick(self) -> ByEffect:
        return np.mean(self.std_errors, axis=0)

    def _predicted(self, point: Point) -> Float[np.ndarray, "2 effects"]:
        """Every reported effect and its standard error, in deviations of the scores."""
        effects = self.effects
        mean, variance = effects.moments(point.given)
        deviation = np.array([self.scales.of_kind(*kind) for kind in effects.kinds])[effects.kind]
        std_error = (np.sqrt(variance) / deviation).clip(LEAST_STD_ERROR)
        # A school part is reported only within its teachers' effects.
        is_reported = np.array([not term.is_shared_part for term, _ in effects.kinds])
        return np.stack([mean / deviation, std_error])[:, is_reported[effects.kind]]


def _typical(errors: np.ndarray) -> float:
    """A standard deviation from the median, for which 0.6745 is that of |N(0, 1)|."""
    return float(np.median(errors)) / 0.6745
