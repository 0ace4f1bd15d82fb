"""The variance parameters with their standard errors, and the covariance of all estimates."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.inference.findings import Uncertainty
from jaxvam.model import parameters as maps
from jaxvam.model.fading import NOW
from jaxvam.model.term_layout import Effect
from jaxvam.results.contrasts import Z_95, Columns
from jaxvam.results.record import FitRecord
from jaxvam.results.variances import are_at_bounds, factor_ranks, in_users_words, variance_position
from jaxvam.roster.roster import TEACHER

ByParameter = Float[np.ndarray, " parameters"]


def parameter_table(record: FitRecord, uncertainty: Uncertainty) -> pd.DataFrame:
    """Return the table of `Fit.variance_parameters`, which docs/inference.md describes."""
    lacks_error, notes = _missing_errors(record, uncertainty)
    estimate = maps.to_paper(record.structure, record.estimates.theta)
    estimate = np.where(record.estimates.baseless, np.nan, estimate)
    std_error = np.where(lacks_error, np.nan, np.linalg.norm(uncertainty.parameters, axis=1))
    correlation, correlation_error = _correlations(record, uncertainty, notes)
    share, share_error = _shares(record, uncertainty)
    labels = [
        (component, stage, row, column, row_subject, column_subject)
        for component, stage, (row_subject, row), (column_subject, column) in record.parameters
    ]
    names = pd.Index([parameter.name for parameter in record.parameters], name="parameter")
    columns = ["component", "stage", "row", "column", "row_subject", "column_subject"]
    table = in_users_words(record, pd.DataFrame(labels, names, columns, object)).assign(
        estimate=estimate,
        std_error=std_error,
        correlation=correlation,
        correlation_std_error=np.where(lacks_error, np.nan, correlation_error),
        share=share,
        share_std_error=np.where(lacks_error, np.nan, share_error),
        information=uncertainty.information,
        note=notes,
        **_intervals(record, estimate, std_error),
    )
    return table[~record.structure.absent]


def _missing_errors(record: FitRecord, uncertainty: Uncertainty) -> tuple[np.ndarray, np.ndarray]:
    """Tell which parameters have no standard error, and return a note on each that says why."""
    estimates = record.estimates
    spans = maps.free_spans(record.structure)
    is_unknown = np.isnan(uncertainty.parameters)
    lacks_error = is_unknown.any(1) | estimates.confounded | estimates.baseless
    notes = np.full(len(lacks_error), "", object)
    for block, rank in factor_ranks(record).items():
        if rank < block.columns:
            notes[spans[block]] = f"error of the model with rank {rank} of {block.columns}"
    notes[lacks_error] = "no error: the data does not identify it"
    if is_unknown.all() and not uncertainty.is_maximum:
        notes[:] = "no error: the estimates are not at a maximum"
    for block, rank in factor_ranks(record).items():
        if rank == 0:
            lacks_error[spans[block]] = True
            notes[spans[block]] = "no error: the variance is zero, on the boundary"
    at_bounds = maps.bounded_parameters(record.structure)[are_at_bounds(record)]
    lacks_error[at_bounds] = True
    notes[at_bounds] = "no error: it is on the boundary"
    notes[estimates.baseless] = "no estimate: it multiplies a variance of zero"
    return lacks_error, notes


def _correlations(
    record: FitRecord, uncertainty: Uncertainty, notes: np.ndarray
) -> tuple[ByParameter, ByParameter]:
    """Return each covariance as a correlation, and its error. This also adds to `notes`."""
    correlations = maps.correlations(record.structure, record.estimates.theta)
    errors = np.linalg.norm(uncertainty.correlations, axis=1)
    spans = maps.free_spans(record.structure)
    for block, rank in factor_ranks(record).items():
        if rank == 0:
            correlations[spans[block]] = np.nan
        if rank == 1 < block.columns:
            errors[spans[block]] = np.nan
            notes[spans[block]] += "; correlations are ±1 and have no error"
    return correlations, np.where(np.isnan(correlations), np.nan, errors)


def _shares(record: FitRecord, uncertainty: Uncertainty) -> Float[np.ndarray, "2 parameters"]:
    """Return the share of its test's variance that each current effect has, and its error."""
    structure = record.structure
    by_channel = maps.variance_shares(structure, record.estimates.theta)
    shares = np.full((2, len(record.parameters)), np.nan)
    for n, (term, channel) in enumerate(structure.channels):
        current = Effect(channel.subject, 0.0)
        measure = structure.timetable.measure_at[channel.subject, channel.stage]
        is_yearly = term.grouping == TEACHER and term.stage is not None and channel.when == NOW
        if is_yearly and channel.slope is None and current in term.rows and measure >= 0:
            error = np.linalg.norm(uncertainty.shares[n, measure])
            shares[:, variance_position(record, term, current)] = by_channel[n, measure], error
    return shares


def are_variances(record: FitRecord) -> Bool[np.ndarray, " parameters"]:
    """Tell which parameters are variances, as against covariances, correlations and α."""
    kinds = (block.kind for block in record.structure.blocks for _ in range(block.n_free))
    return np.array(
        [
            parameter.row == parameter.column
            and (kind in ("factor", "covariance", "deviation") or parameter.row[1] is not None)
            and kind != "correlation"
            for parameter, kind in zip(record.parameters, kinds, strict=True)
        ]
    )


def _intervals(record: FitRecord, estimate: ByParameter, std_error: ByParameter) -> Columns:
    """Return the parameters' 95% intervals, and the same figures for the root of each variance.

    A variance's plug-in interval is made for its root, whose estimate is nearer to normal.
    """
    structure = record.structure
    is_variance = are_variances(record)
    deviation = np.sqrt(np.where(is_variance, estimate.clip(0), np.nan))
    deviation_error = std_error / (2 * deviation).clip(1e-300)
    z = np.array([[-Z_95], [Z_95]])
    of_root = (deviation + z * deviation_error).clip(0) ** 2
    limits = np.where(is_variance, of_root, estimate + z * std_error)
    for block, span in maps.free_spans(structure).items():
        if block.kind in ("bounded", "correlation") and not is_variance[span].any():
            limits[:, span] = limits[:, span].clip(0 if block is structure.drift else -1, 1)
    if record.integrated is not None:
        draws = [maps.to_paper(structure, theta) for theta in record.integrated.thetas]
        is_known = ~(record.estimates.confounded | record.estimates.baseless)
        limits = np.where(is_known, np.quantile(draws, [0.025, 0.975], axis=0), np.nan)
    deviation_limits = np.sqrt(np.where(is_variance, limits.clip(0), np.nan))
    return {
        "lower": limits[0],
        "upper": limits[1],
        "deviation": deviation,
        "deviation_std_error": deviation_error,
        "deviation_lower": deviation_limits[0],
        "deviation_upper": deviation_limits[1],
    }


def joint_covariance(record: FitRecord, uncertainty: Uncertainty) -> pd.DataFrame:
    """Return the inverse of the information about β and the variance parameters together."""
    lacks_error, _ = _missing_errors(record, uncertainty)
    of_parameters = np.where(lacks_error[:, None], np.nan, uncertainty.parameters)
    loadings = np.vstack([uncertainty.beta, of_parameters])
    covariance = loadings @ loadings.T
    n_fixed = len(uncertainty.beta)
    covariance[:n_fixed, :n_fixed] += record.estimates.beta_cov
    names = [*record.roster.term_names, *(parameter.name for parameter in record.parameters)]
    is_shown = np.append(np.ones(n_fixed, bool), ~record.structure.absent)
    return pd.DataFrame(covariance, names, names).loc[is_shown, is_shown]
