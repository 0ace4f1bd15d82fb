"""The variance parameters with their standard errors, and the covariance of all estimates."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.inference.findings import Uncertainty
from jaxvam.model import parameters as maps
from jaxvam.model.fading import NOW
from jaxvam.model.term_layout import Effect
from jaxvam.results.contrasts import interval
from jaxvam.results.record import Record
from jaxvam.results.variances import are_at_bounds, by_roster, factor_ranks


def _absences(record: Record, uncertainty: Uncertainty) -> tuple[np.ndarray, np.ndarray]:
    """Which parameters have no standard error, and a note on each parameter."""
    estimates, spans = record.estimates, maps.free_spans(record.structure)
    absent = np.isnan(uncertainty.parameters).any(1) | estimates.confounded | estimates.baseless
    notes = np.full(len(absent), "", object)
    for block, rank in factor_ranks(record).items():
        if rank < block.columns:
            notes[spans[block]] = f"error of the model with rank {rank} of {block.columns}"
    notes[absent | estimates.confounded] = "no error: the data does not identify it"
    if np.isnan(uncertainty.parameters).all() and not uncertainty.is_maximum:
        notes[:] = "no error: the estimates are not at a maximum"
    for block, rank in factor_ranks(record).items():
        if rank == 0:
            absent[spans[block]] = True
            notes[spans[block]] = "no error: the variance is zero, on the boundary"
    at_bounds = maps.bounded_parameters(record.structure)[are_at_bounds(record)]
    absent[at_bounds], notes[at_bounds] = True, "no error: it is on the boundary"
    notes[estimates.baseless] = "no estimate: it multiplies a variance of zero"
    return absent, notes


def are_variances(record: Record) -> Bool[np.ndarray, " parameters"]:
    kinds = (block.kind for block in record.structure.blocks for _ in range(block.n_free))
    return np.array(
        [
            each.row == each.column
            and (kind in ("factor", "covariance", "deviation") or each.row[1] is not None)
            and kind != "correlation"
            for each, kind in zip(record.parameters, kinds, strict=True)
        ]
    )


def _intervals(record: Record, table: pd.DataFrame) -> dict[str, Float[np.ndarray, " parameters"]]:
    """A variance's is made for its root, whose estimate is nearer to normal, and stays above 0."""
    structure, is_variance = record.structure, are_variances(record)
    estimate, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    deviation = np.sqrt(np.where(is_variance, estimate.clip(0), np.nan))
    deviation_error = error / (2 * deviation).clip(1e-300)
    found = (interval(deviation, deviation_error), interval(estimate, error))
    of_root, plain = (np.stack([each["lower"], each["upper"]]) for each in found)
    limits = np.where(is_variance, of_root.clip(0) ** 2, plain)
    for block, span in maps.free_spans(structure).items():
        if block.kind in ("bounded", "correlation") and not is_variance[span].any():
            limits[:, span] = limits[:, span].clip(0 if block is structure.drift else -1, 1)
    if record.integrated is not None:
        drawn = [maps.to_paper(structure, theta) for theta in record.integrated.thetas]
        is_known = ~(record.estimates.confounded | record.estimates.baseless)
        limits = np.where(is_known, np.quantile(drawn, [0.025, 0.975], axis=0), np.nan)
    roots = np.sqrt(np.where(is_variance, limits.clip(0), np.nan))
    return {
        "lower": limits[0], "upper": limits[1], "deviation": deviation,
        "deviation_std_error": deviation_error, "deviation_lower": roots[0],
        "deviation_upper": roots[1],
    }  # fmt: skip


def parameter_table(record: Record, uncertainty: Uncertainty) -> pd.DataFrame:
    structure, estimates = record.structure, record.estimates
    absent, notes = _absences(record, uncertainty)
    names = pd.Index([parameter.name for parameter in record.parameters], name="parameter")
    labels = [
        (component, stage, row, column, row_subject, column_subject)
        for component, stage, (row_subject, row), (column_subject, column) in record.parameters
    ]
    columns = ["component", "stage", "row", "column", "row_subject", "column_subject"]
    table = by_roster(record, pd.DataFrame(labels, names, columns, object))
    table["estimate"] = np.where(
        estimates.baseless, np.nan, maps.to_paper(structure, estimates.theta)
    )
    table["std_error"] = np.where(absent, np.nan, np.linalg.norm(uncertainty.parameters, axis=1))

    correlations = maps.correlations(structure, estimates.theta)
    correlation_errors = np.linalg.norm(uncertainty.correlations, axis=1)
    spans = maps.free_spans(structure)
    for block, rank in factor_ranks(record).items():
        if rank == 0:
            correlations[spans[block]] = np.nan
        if rank == 1 < block.columns:
            correlation_errors[spans[block]] = np.nan
            notes[spans[block]] += "; correlations are ±1 and have no error"
    table["correlation"] = correlations
    table["correlation_std_error"] = np.where(
        absent | np.isnan(correlations), np.nan, correlation_errors
    )

    shares = np.full((len(table), 2), np.nan)
    of_channels = maps.variance_shares(structure, estimates.theta)
    for n, (term, channel) in enumerate(structure.channels):
        current = Effect(channel.subject, 0.0)
        measure = structure.timetable.measure_at[channel.subject, channel.stage]
        is_yearly = term.grouping == "teacher" and term.stage is not None and channel.when == NOW
        if is_yearly and channel.slope is None and current in term.rows and measure >= 0:
            row = term.rows.index(current)
            own = of_channels[n, measure], np.linalg.norm(uncertainty.shares[n, measure])
            shares[spans[term.factor].start + row * (row + 3) // 2] = own
    table["share"], table["share_std_error"] = shares[:, 0], np.where(absent, np.nan, shares[:, 1])
    table["information"], table["note"] = uncertainty.information, notes
    return table.assign(**_intervals(record, table))[~structure.absent]


def joint_covariance(record: Record, uncertainty: Uncertainty) -> pd.DataFrame:
    """The inverse of the information about β and the variance parameters together."""
    absent, _ = _absences(record, uncertainty)
    loadings = np.vstack(
        [uncertainty.beta, np.where(absent[:, None], np.nan, uncertainty.parameters)]
    )
    covariance, n_fixed = loadings @ loadings.T, len(uncertainty.beta)
    covariance[:n_fixed, :n_fixed] += record.estimates.beta_cov
    names = [*record.roster.term_names, *(parameter.name for parameter in record.parameters)]
    is_real = np.append(np.ones(n_fixed, bool), ~record.structure.absent)
    return pd.DataFrame(covariance, names, names).loc[is_real, is_real]
