"""The model of the log-likelihood around a point, and the step that it recommends."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.engine.engine import Point
from jaxvam.search.geometry.chart import VANISHED, Axes, Chart, Vector
from jaxvam.search.geometry.trust import trust_step

MOST_REFINEMENTS = 12
WELL_INSIDE = 0.05  # a singular value, in deviations of the scores

Matrix = Float[np.ndarray, "directions directions"]


@dataclass(frozen=True)
class Local:
    """Quadratic in each Γ, which makes it quartic in the step.

    Newton's method on Λ alone nears a zero variance only by a third a step, and overshoots
    when it leaves one.
    """

    chart: Chart
    score: Vector
    information: Matrix  # at the point, for the step itself
    overlap: np.ndarray  # see `AverageInformation`
    bent_information: Matrix | None  # for the bent step; None for a plain quadratic model

    @cached_property
    def newton(self) -> tuple[Vector, float]:
        """The best bold step, and its predicted gain."""
        return self._maximise(1.0)

    def step(self, radius: float) -> tuple[Vector, float]:
        return self.newton if np.linalg.norm(self.newton[0]) <= radius else self._maximise(radius)

    def holding(self, held: Bool[np.ndarray, " directions"]) -> "Local":
        """The model of a search that may not move along some directions."""

        def free(matrix: Matrix) -> Matrix:
            return np.where(held[:, None] | held, np.diag(held), matrix)

        bent = None if self.bent_information is None else free(self.bent_information)
        return Local(self.chart, self.score * ~held, free(self.information), self.overlap, bent)

    def corrected(self, step: Vector, fall: Vector) -> "Local":
        """The model in which the score falls so along that step."""
        change = _secant_corrected(self.information, step[None], fall[None]) - self.information
        bent = None if self.bent_information is None else self.bent_information + change
        return replace(self, information=self.information + change, bent_information=bent)

    def _maximise(self, radius: float) -> tuple[Vector, float]:
        matrix = self.bent_information
        if matrix is None:
            return trust_step(self.information, self.score, radius)
        step, gain, reach = np.zeros_like(self.score), 0.0, radius
        slope, information = self.score, self.information
        for _ in range(MOST_REFINEMENTS):
            change, promise = trust_step(information, slope, reach)
            if promise <= 1e-3 * gain:
                break
            trial = (step + change) / max(1.0, np.linalg.norm(step + change) / radius)
            bent, jacobian = self.chart.bend(trial)
            left = self.score - matrix @ bent
            trial_gain = float((self.score + left) @ bent / 2)
            if trial_gain - gain < promise / 4:
                reach = float(np.linalg.norm(change)) / 3
            if trial_gain > gain:
                step, gain, slope = trial, trial_gain, left @ jacobian
                information = jacobian.T @ matrix @ jacobian - self.chart.curvature(left, True)
        return (step, gain) if gain > 0 else trust_step(self.information, self.score, reach)


def average_model(
    chart: Chart, point: Point, average: Matrix, overlap: np.ndarray, trail: np.ndarray | None
) -> Local:
    """`trail` holds θ and the score at some recent points."""
    score, average = chart.directions @ point.score, _with_weak_columns(chart, average)
    information = average - chart.curvature(score)
    if trail is not None:
        backwards, scores = chart.seen(trail[:, 0], trail[:, 1])
        steps, falls = -backwards, scores - score
        inside = chart.within([_count_inside(axes) for axes in chart.axes])
        falls -= steps[:, ~inside] @ information[~inside]
        own = np.ix_(inside, inside)
        corrected = _secant_corrected(information[own], steps[:, inside], falls[:, inside])
        correction = np.zeros_like(information)
        correction[own] = corrected - information[own]
    else:
        correction = 0.0
    bent = average - chart.curvature(score, False) + correction
    return Local(chart, score, information + correction, overlap, bent)


def _with_weak_columns(chart: Chart, average: Matrix) -> Matrix:
    """A single column shows S only along itself, and near zero S is most of its curvature.

    Across it, take S to be one standard error below zero. Without that, a column that the data
    can hardly tell from zero swings about, and keeps the trust region tiny for all the rest.
    """
    average = average.copy()
    for axes in chart.axes:
        if axes.block.rows > axes.block.columns:
            along, *across = range(axes.span.start, axes.span.stop)
            # Its variance, in standard errors.
            size = axes.values[0] / axes.stride[0] * np.sqrt(abs(average[along, along])) / 2
            average[across, across] /= size if 0 < size < 1 else 1.0
    return average


def _count_inside(axes: Axes) -> int:
    """Near the boundary a secant would blur what the bend gets right. A single column has none."""
    is_square = axes.block.rows == axes.block.columns
    return int((axes.values > (WELL_INSIDE if is_square else VANISHED)).sum())


def _secant_corrected(
    information: Float[np.ndarray, "n n"],
    steps: Float[np.ndarray, "k n"],
    falls: Float[np.ndarray, "k n"],
) -> Float[np.ndarray, "n n"]:
    """BFGS updates, so that along each recent step the score falls as it was seen to.

    The average information is off wherever the model fits the data badly, and alone it
    converges only linearly.
    """
    for step, fall in zip(steps, falls, strict=True):
        expected = information @ step
        seen, predicted = step @ fall, step @ expected
        if 0 < predicted / 20 < seen < 20 * predicted:
            information = information + np.outer(fall, fall) / seen
            information -= np.outer(expected, expected) / predicted
    return information
