"""From a finished search to the estimates, and what is doubtful about them."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.engine.engine import Engine
from jaxvam.errors import DataError
from jaxvam.inference import identification
from jaxvam.inference.findings import Collapse, Doubts, Estimates
from jaxvam.inference.identification import FlatDirections, reported_jacobians
from jaxvam.inference.monte_carlo import refine
from jaxvam.model.design import Design
from jaxvam.model.parameters import free_spans, to_paper
from jaxvam.search.collapse import collapsed_measures, overstated_measures
from jaxvam.search.geometry.chart import VANISHED
from jaxvam.search.geometry.local import LocalModel
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.loop import SearchResult

IMPLAUSIBLE = 4.0  # a later effect over the current one, each in deviations of its scores


def conclude(engine: Engine, scales: Scales, search: SearchResult) -> tuple[Estimates, Doubts]:
    """Return the estimates at the search's best point, and the grounds for warnings about them.

    Under CG, more probes are first spent to measure and lower the Monte Carlo error, which may move
    the point. The engine's record of failed solves passes to the `Doubts`, and is reset.
    """
    design = engine.design
    optimum, loglik, unit_cov, monte_carlo_error = refine(engine, scales, search.optimum)
    theta, given = optimum.point.theta, engine.given_at(optimum.point)
    if design.structure.residual.covariance(theta).diagonal().min(initial=0) < 0:
        raise DataError(
            "The measurement errors are larger than all that the model leaves of some test's "
            "scores. Check error= or reliability=, which overstate them.",
            code="bad-error",
        )
    local, chart = optimum.local, optimum.local.chart
    step, remaining_gain = local.newton
    is_at_maximum = optimum.converged and engine.options.method != "em"
    ranks = chart.ranks(step if is_at_maximum else None)
    baseless = identification.baseless_parameters(scales, theta, chart, ranks)
    confounded = identification.confounded_parameters(engine, scales, theta, local, baseless)
    flat = FlatDirections(chart, local.overlap, design, chart.within(ranks))
    unbounded = _unbounded_persistence(engine, scales, theta, local, flat)

    def collapse_at(theta: Theta) -> Collapse | None:
        # Rounding can stall the optimiser just short of a singular R.
        least = (VANISHED * (10 if optimum.stalled else 1)) ** 2
        measures = collapsed_measures(design, scales, theta, engine.held_beta, least)
        return _explain_collapse(design, measures) if measures else None

    doubts = Doubts(
        stalled=optimum.stalled,
        collapse=collapse_at(theta),
        collapse_elsewhere=None if search.collapse is None else collapse_at(search.collapse),
        overstated=overstated_measures(design, scales, theta),
        unbounded=unbounded & ~baseless & ~confounded,
        is_unsettled=search.is_unsettled,
        apart=search.apart,
        worst_solve_error=engine.worst_solve_error,
    )
    engine.worst_solve_error = 0.0  # so that later solves are judged by themselves
    basis = design.beta_basis
    estimates = Estimates(
        theta=theta,
        beta=design.beta_offset + basis @ np.asarray(given.beta),
        beta_cov=basis @ np.asarray(given.beta_cov) @ basis.T,
        mean=np.asarray(given.mean),
        unit_cov=unit_cov,
        shift=np.tensordot(given.shift, np.linalg.inv(basis), 1),
        confounded=confounded,
        baseless=baseless,
        ranks=ranks,
        loglik=loglik,
        converged=optimum.converged and doubts.worst_solve_error <= 1,
        remaining_gain=remaining_gain,
        solver=engine.name,
        monte_carlo_error=monte_carlo_error,
        history=list(optimum.history),
        starts=search.starts,
    )
    return estimates, doubts


def _explain_collapse(design: Design, measures: list[int]) -> Collapse:
    """Diagnose why R is singular on these `measures`, its rows. `Collapse` lists the causes."""
    records = design.records
    places = records.measures[records.cohort][:, :, None] == measures
    scores = np.where(places, records.grid[:, :, None], -1).max(1)
    shared = (scores >= 0).all(1)
    counts = np.bincount(design.measure, minlength=len(records.timetable.measures))
    scores = scores[shared]  # of the records that have all these measures
    n_shared = len(scores)

    # The degrees of freedom that are left after the weights of that sum, and β.
    n_cells = len(np.unique(design.x.cell[scores], axis=0))
    n_spare = n_shared - len(measures) - n_cells - design.n_rest
    if design.units.noise is not None and design.units.noise.score_variances.any():
        cause = "errors"
    elif n_spare > 0 and len(measures) > 1 and _are_dependent(design, scores):
        cause = "copied"
    elif n_spare < len(np.unique(design.units.slot_unit[design.links[shared].indices])):
        is_thin = counts[measures].min() <= min(2 * n_shared, counts.max() / 4)
        cause = "thin" if is_thin or len(measures) == 1 else "apart"
    else:
        cause = "fitted"
    return Collapse(measures, counts[measures].tolist(), n_shared, cause)


def _are_dependent(design: Design, scores: Int[np.ndarray, "records measures"]) -> bool:
    """Return whether one column of scores is a linear function of the others and of X."""
    cell = np.unique(design.x.cell[scores], axis=0, return_inverse=True)[1].ravel()
    rest = design.x.centred(scores.ravel(), np.arange(design.n_rest)) @ design.to_rest
    others = np.hstack([np.eye(cell.max() + 1)[cell], rest.reshape(len(cell), -1)])
    values = design.y[scores] / np.linalg.norm(design.y[scores], axis=0).clip(1e-300)
    residuals = values - others @ np.linalg.lstsq(others, values)[0]
    return bool(np.linalg.svd(residuals, compute_uv=False)[-1] < 10 * VANISHED)


def _unbounded_persistence(
    engine: Engine, scales: Scales, theta: Theta, local: LocalModel, flat: FlatDirections
) -> Bool[np.ndarray, " parameters"]:
    """Mark each α and ρ that is implausibly large, and whose inverse is within two errors of zero.

    Its confidence set then reaches infinity (Fieller 1954). `flat` must keep to the fit's ranks.
    """
    values = to_paper(scales.structure, theta)
    is_large = np.abs(values) > IMPLAUSIBLE * _neutral_values(scales)
    if not is_large.any():
        return is_large
    slopes = reported_jacobians(engine, theta)[0][is_large] @ local.chart.directions.T
    curvatures, axes = np.linalg.eigh(flat.informed.T @ local.information @ flat.informed)
    variances = (slopes @ flat.informed @ axes) ** 2 @ (1 / np.abs(curvatures).clip(1e-300))
    is_large[is_large] = 4 * variances > values[is_large] ** 2
    return is_large


def _neutral_values(scales: Scales) -> Float[np.ndarray, " parameters"]:
    """Return the value of each α or ρ at which an effect keeps its size; infinity for the rest."""
    spans = free_spans(scales.structure)
    values = np.full(scales.structure.n_free, np.inf)
    for term in scales.structure.terms:
        if term.is_column:
            deviations = np.diag(scales.matrices[term.factor])
            values[spans[term.factor]][1:] = deviations[1:] / deviations[0]
        for block in (block for _, block in term.multipliers if block.kind != "bounded"):
            values[spans[block]] = scales.persistence_sizes[1, block.index[:, 0]]
    return values
