"""What the optimiser asks of the log-likelihood, and how an engine supplies it on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Tree
from jaxvam.em.estep import Workspace
from jaxvam.engine.derivatives import score_changes
from jaxvam.engine.engine import Engine, Point
from jaxvam.search.geometry.arrays import Array, Directions, Matrix, Parameters, Scalar
from jaxvam.search.geometry.chart import Chart
from jaxvam.search.geometry.local import MOST_REFINEMENTS
from jaxvam.search.geometry.scales import Scales, Theta

STEERING_TOLERANCE = 1e-2  # of CG's solves for the average information, which only steers
MOST_DRIFT = 0.1


class Evaluation(NamedTuple):
    """The log-likelihood at one θ, and its gradient, the score."""

    theta: Parameters
    logliks: Float[Array, " probes"]  # an estimate for each of CG's probes, or the exact one
    score: Parameters
    details: Tree = None  # whatever else the objective keeps; the optimiser never reads it
    loglik_error: Scalar | float = 0.0  # a bound, where the E-step is itself a search

    @property
    def loglik(self) -> Scalar:
        return self.logliks.mean(-1)


@dataclass(frozen=True)
class Objective:
    """A log-likelihood, as the functions that the optimiser calls.

    Attributes:
        evaluate: takes θ, and the evaluation at a point nearby to start from. It
            returns the evaluation at θ, and a workspace for `average_information`.
        average_information: takes an evaluation, its workspace and some directions. It returns the
            average information along them, and their overlap (`AverageInformation`) or None.
        observed_information: if given, it steers an optimisation that has proved slow.
        em_update: if given, it gives the θ to try once several steps in a row have failed.
        most_drift: the length of the steps for which one average information serves.
        is_information_costly: if so, a step whose gain was well predicted adds little drift.
        most_refinements: the most steps that are spent on maximising one local model.
    """

    scales: Scales
    evaluate: Callable[[Parameters, Evaluation], tuple[Evaluation, Tree]]
    average_information: Callable[[Evaluation, Tree, Directions], tuple[Matrix, Array]]
    observed_information: Callable[[Evaluation, Chart], Matrix] | None = None
    em_update: Callable[[Evaluation], Parameters] | None = None
    most_drift: float = 0.0
    is_information_costly: bool = False
    most_refinements: int = MOST_REFINEMENTS


def evaluation_of(point: Point) -> Evaluation:
    error = point.posterior.loglik_error
    return Evaluation(
        point.theta, point.logliks, point.score, point, 0.0 if error is None else float(error)
    )


def objective_of(engine: Engine, scales: Scales) -> Objective:
    """Return the objective that calls an engine. An evaluation's `details` are its `Point`."""

    def evaluate(theta: Theta, nearby: Evaluation) -> tuple[Evaluation, Workspace]:
        point, workspace = engine.evaluate(theta, None, engine.guess_from(nearby.details))
        return evaluation_of(point), workspace

    def average(at: Evaluation, workspace: Workspace, directions: Directions) -> tuple:
        result = engine.average_information(at.details, workspace, directions, STEERING_TOLERANCE)
        return np.asarray(result.matrix), np.asarray(result.overlap)

    def observed(at: Evaluation, chart: Chart) -> Matrix:
        changes, _ = score_changes(
            engine, at.theta, chart.directions, engine.guess_from(at.details)
        )
        hessian = changes @ chart.directions.T
        hessian += chart.pivots.curvature(chart.centre, chart.straight, at.score)
        return -(hessian + hessian.T) / 2

    def em_update(at: Evaluation) -> Theta:
        return np.asarray(engine.m_step(at.details, scales.of_entries).theta)

    return Objective(
        scales,
        evaluate,
        average,
        observed_information=observed if engine.plan.steps == "observed" else None,
        em_update=None if engine.structure.probit else em_update,
        most_drift=MOST_DRIFT,
        is_information_costly=not engine.is_exact and engine.plan.steps == "reused",
    )
