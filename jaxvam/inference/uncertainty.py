"""The covariance of the variance parameters, from the information at the estimates."""

import numpy as np

from jaxvam.engine.derivatives import score_changes
from jaxvam.engine.engine import Engine
from jaxvam.errors import DataError
from jaxvam.inference.findings import Estimates, Uncertainty
from jaxvam.inference.identification import flat_directions, reported_jacobians
from jaxvam.model.parameters import free_spans
from jaxvam.search.geometry.chart import Chart, chart_at
from jaxvam.search.geometry.scales import Scales, Theta

STEP = 0.5  # of a central difference, in standard errors
LEAST_INFORMATION = 100.0  # which keeps that step within 0.05 of a direction's length


def require_exact(engine: Engine, purpose: str) -> None:
    if not engine.is_exact:
        raise DataError(
            f"{purpose} needs an exact solver, and this fit used CG. Fit with solver='dense' or "
            "solver='cholmod', or use the average information.",
            code="needs-exact-solver",
        )


def measure_uncertainty(engine: Engine, estimates: Estimates, information: str) -> Uncertainty:
    """Return the variance parameters' errors by "observed", "average" or "auto" information.

    This is costly: the observed information takes some four iterations for each parameter. Where a
    covariance is singular, the errors are those of the model with its rank.
    """
    if information == "auto":
        information = engine.plan.information
    theta = estimates.theta
    chart = chart_at(theta, Scales(engine.design))
    point, workspace = engine.evaluate(theta)
    average = engine.average_information(point, workspace, chart.directions)
    del workspace
    if information == "observed":
        require_exact(engine, "The observed information")
        changes, beta_change = score_changes(engine, theta, chart.directions)
        matrix = -changes @ chart.directions.T
    else:
        matrix = np.asarray(average.matrix) - chart.curvature(chart.directions @ point.score)
        beta_change = np.array(average.beta_change)
        _correct_event_rows(engine, theta, chart, matrix, beta_change)
    matrix = (matrix + matrix.T) / 2

    kept = chart.within(estimates.ranks)
    flat, _ = flat_directions(engine, theta, chart, np.asarray(average.overlap), kept)
    values, vectors = np.linalg.eigh(flat.informed.T @ matrix @ flat.informed)
    # On the boundary, the likelihood must also fall when a vanished variance grows.
    outwards = np.linalg.eigvalsh(matrix[np.ix_(~kept, ~kept)])
    is_maximum = bool((values > 0).all() and (outwards > -1e-2).all())
    errors = flat.informed @ vectors / np.sqrt(np.where((values > 0).all(), values, np.nan))

    def delta_method(jacobian: np.ndarray) -> np.ndarray:
        rows = jacobian.reshape(-1, len(theta))
        result = np.where(flat.moves(rows)[:, None], np.nan, rows @ chart.directions.T @ errors)
        return result.reshape(*jacobian.shape[:-1], errors.shape[1])

    parameters, correlations, shares = map(delta_method, reported_jacobians(engine, theta))
    beta = engine.design.beta_basis @ beta_change.T @ errors
    return Uncertainty(information, is_maximum, parameters, correlations, shares, beta)


def _correct_event_rows(
    engine: Engine, theta: Theta, chart: Chart, matrix: np.ndarray, beta_change: np.ndarray
) -> None:
    """Replace, in place, the rows of the events' own parameters by central differences.

    The average information overstates what the data tells of those parameters by up to a third.
    """
    spans = free_spans(engine.structure)
    for block in engine.structure.probit.blocks if engine.structure.probit else ():
        for n in range(len(matrix))[spans[block]]:
            step = STEP / np.sqrt(max(matrix[n, n], LEAST_INFORMATION))
            up, down = (engine.evaluate(theta + s * chart.directions[n])[0] for s in (step, -step))
            difference = np.asarray(up.posterior.beta) - np.asarray(down.posterior.beta)
            beta_change[n] = difference / (2 * step)
            matrix[n] = matrix[:, n] = -chart.directions @ ((up.score - down.score) / (2 * step))
