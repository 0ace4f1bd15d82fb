"""The model of the log-likelihood around a point, and the step that it recommends."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
from jaxtyping import Bool, Float, Int

from jaxvam.search.control import repeat_while, update_where
from jaxvam.search.geometry.arrays import (
    Array,
    Flag,
    Matrix,
    Parameters,
    Scalar,
    Vector,
    diagonal_matrix,
    dot,
    matvec,
    namespace,
    norm,
    outer,
)
from jaxvam.search.geometry.chart import VANISHED, Chart
from jaxvam.search.geometry.trust import Proposal, trust_step

MOST_REFINEMENTS = 12
WELL_INSIDE = 0.05  # a singular value far from the boundary, in deviations of the scores

Trail = Float[Array, "points 2 theta"]  # θ and the gradient at recent points, or NaN

jax.tree_util.register_dataclass(Chart)  # not in its module, which a loaded fit uses without JAX


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalModel:
    """A model that is quadratic in each covariance Γ = ΛΛ', and so quartic in the step.

    Newton's method on Λ alone nears a zero variance only by a third a step, and overshoots
    when it leaves one.
    """

    chart: Chart
    score: Vector  # the log-likelihood's gradient along the chart's directions
    information: Matrix  # at the point, for the step itself
    bent_information: Matrix  # for the step that `Chart.bend` gives
    is_bent: Flag  # if not, the model is the plain quadratic one of `information`
    overlap: Array  # see `AverageInformation`; it is only kept for inference, and may be None

    @cached_property
    def newton(self) -> tuple[Vector, float]:
        """The best step of length up to 1, and its predicted gain, for one model on the host."""
        step, gain = self.maximise(1.0)
        return step, float(gain)

    def maximise(self, radius: Scalar | float, most_steps: int = MOST_REFINEMENTS) -> Proposal:
        """Return the best step within the radius, by Newton's method on the model itself."""
        xp = namespace(self.score)
        radius = xp.asarray(radius)
        first = _Refinement(
            best=Proposal(xp.zeros_like(self.score), xp.zeros(())),
            slope=self.score,
            information=self.information,
            radius=radius,
            change=trust_step(self.information, self.score, radius),
            steps_left=xp.asarray(most_steps),
        )
        last = repeat_while(_is_worth_refining, _refined, first, self, radius)
        return update_where(last.best.gain > 0, lambda _, best: best, last.change, last.best)

    def holding(self, held: Bool[Array, " directions"]) -> "LocalModel":
        """Return the model of an optimisation that may not move along the held directions."""
        is_free = outer(~held, ~held)
        return replace(
            self,
            score=self.score * ~held,
            information=self.information * is_free + diagonal_matrix(held),
            bent_information=self.bent_information * is_free + diagonal_matrix(held),
        )

    def corrected(self, step: Vector, fall: Vector, uncorrected: Matrix) -> "LocalModel":
        """Return the model in which the score falls by `fall` along the step, as it was seen to.

        The average information is off wherever the model fits the data badly, and alone it
        converges only linearly. `uncorrected` is the information before any such secant update.
        """
        xp = namespace(step)
        # Near the boundary a secant would blur what the bend gets right. One column has no bend.
        is_inside = self.chart.values > xp.where(self.chart.layout.is_square, WELL_INSIDE, VANISHED)
        fall = (fall - matvec(uncorrected, step * ~is_inside)) * is_inside
        step = step * is_inside
        expected = matvec(self.information, step) * is_inside
        seen = dot(step, fall)
        predicted = dot(step, expected)
        is_credible = (predicted > 0) & (seen > predicted / 20) & (seen < 20 * predicted)
        # An infinite divisor leaves the model as it is.
        change = outer(fall, fall / xp.where(is_credible, seen, xp.inf)[..., None])
        change -= outer(expected, expected / xp.where(is_credible, predicted, xp.inf)[..., None])
        return replace(
            self,
            information=self.information + change,
            bent_information=self.bent_information + change,
        )


class _Refinement(NamedTuple):
    """The state of the search for a model's maximum."""

    best: Proposal
    slope: Vector  # of the model at the best step, as is the information
    information: Matrix
    radius: Scalar  # for the next change
    change: Proposal  # the next change of the best step
    steps_left: Int[Array, ""]


def _is_worth_refining(state: _Refinement, model: LocalModel, radius: Scalar) -> Flag:
    is_promising = state.change.gain > 1e-3 * state.best.gain
    return model.is_bent & is_promising & (state.steps_left > 0)


def _refined(state: _Refinement, model: LocalModel, radius: Scalar) -> _Refinement:
    xp = namespace(radius)
    step = state.best.step + state.change.step
    step /= xp.maximum(1.0, norm(step) / radius)[..., None]
    bent, jacobian = model.chart.bend(step)
    bent_slope = model.score - matvec(model.bent_information, bent)
    gain = dot(model.score + bent_slope, bent) / 2
    information = jacobian.mT @ model.bent_information @ jacobian
    information -= model.chart.curvature(bent_slope * model.chart.layout.bends)

    is_poor = gain - state.best.gain < state.change.gain / 4
    state = state._replace(radius=xp.where(is_poor, norm(state.change.step) / 3, state.radius))
    moved = state._replace(
        best=Proposal(step, gain), slope=matvec(jacobian.mT, bent_slope), information=information
    )
    state = update_where(gain > state.best.gain, lambda _, better: better, state, moved)
    change = trust_step(state.information, state.slope, state.radius)
    return state._replace(change=change, steps_left=state.steps_left - 1)


def average_model(
    chart: Chart, score: Parameters, average: Matrix, overlap: Array, trail: Trail
) -> LocalModel:
    """Build the model from the average information, corrected by the scores along the trail."""
    xp = namespace(score)
    slope = matvec(chart.directions, score)
    average = _with_weak_columns(chart, average)
    information = average - chart.curvature(slope)
    bent_information = average - chart.curvature(slope * ~chart.layout.bends)
    is_bent = xp.ones(score.shape[:-1], bool)
    model = LocalModel(chart, slope, information, bent_information, is_bent, overlap)
    for earlier in xp.moveaxis(trail, -3, 0):
        model = update_where(xp.isfinite(earlier[..., 0, 0]), _learnt, model, earlier, information)
    return model


def _learnt(model: LocalModel, earlier: Array, uncorrected: Matrix) -> LocalModel:
    """Correct the model by the θ and the score of one earlier point."""
    backwards, slope = model.chart.seen(earlier[..., 0, :], earlier[..., 1, :])
    return model.corrected(-backwards, slope - model.score, uncorrected)


def _with_weak_columns(chart: Chart, average: Matrix) -> Matrix:
    """Add curvature across each single column whose variance is within a standard error of zero.

    A column shows S only along itself, so across it S is taken to be one standard error below zero.
    Otherwise the column swings, and keeps the trust region tiny for all the rest.
    """
    xp = namespace(average)
    diagonal = average.diagonal(0, -2, -1)
    in_errors = chart.values / chart.stride * xp.sqrt(abs(diagonal[..., chart.layout.diagonal])) / 2
    is_weak = chart.layout.is_across & (in_errors > 0) & (in_errors < 1)
    return average + diagonal_matrix(diagonal / xp.where(is_weak, in_errors, 1.0) - diagonal)
