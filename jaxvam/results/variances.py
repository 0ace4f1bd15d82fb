"""Tables of covariances, persistence, variance shares and their standard errors."""

import numpy as np
import pandas as pd

from jaxvam.annotations import Label
from jaxvam.inference.findings import Uncertainty
from jaxvam.model import parameters as maps
from jaxvam.model.blocks import Block
from jaxvam.results.record import Record
from jaxvam.search.chart import VANISHED


def correlation(covariance: pd.DataFrame) -> pd.DataFrame:
    deviation = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviation, deviation)


def factor_ranks(record: Record) -> dict[Block, int]:
    factors = [block for block in record.structure.blocks if block.kind == "factor"]
    return dict(zip(factors, record.estimates.ranks, strict=True))


def term_covariances(record: Record, grouping: str) -> dict[Label, pd.DataFrame]:
    """Written out for every later year, whatever the model. Recurring teachers' key is None."""
    tables = {}
    for term in record.structure.terms:
        if term.grouping == grouping:
            rows = maps.lag_loadings(record.structure, term, record.estimates.theta)
            labels = [
                *maps.lag_labels(term, record.years),
                *record.roster.options.slopes[: term.n_slopes],
            ]
            year = None if term.year is None else record.years[term.year]
            tables[year] = pd.DataFrame(rows @ rows.T, labels, labels)
    return tables


def rank_table(record: Record) -> pd.DataFrame:
    spans, rows = maps.free_spans(record.structure), []
    for block, rank in factor_ranks(record).items():
        first = record.parameters[spans[block].start]
        is_one_year = first.component == "residual" and record.model.residual != "unstructured"
        rows.append(
            (first.component, first.row if is_one_year else first.year, rank, block.columns)
        )
    table = pd.DataFrame(rows, columns=["component", "year", "rank", "size"], dtype=object)
    return table.astype({"rank": int, "size": int})


def persistence_table(record: Record) -> pd.DataFrame:
    """α is the regression of a later effect on the current one, which under VP is the paper's α."""
    ranks, rows = factor_ranks(record), []
    terms = [term for term in record.structure.terms if term.grouping == "teacher"]
    for term, (year, table) in zip(terms, term_covariances(record, "teacher").items(), strict=True):
        column = table.to_numpy()[:, 0]
        noise = record.residual_cov[term.year or 0, term.year or 0]
        has_variance = ranks[term.factor] and column[0] > VANISHED**2 * noise
        is_known = has_variance or term.persistence in ("CP", "ZP", "decay")
        for step, lag in enumerate(term.lags):
            alpha = column[step] / column[0] if is_known or not step else np.nan
            rows.append(
                (year, None if year is None else table.index[step], maps.plain_number(lag), alpha)
            )
    return pd.DataFrame(rows, columns=["year", "effect_year", "years_since", "alpha"])


def share_table(record: Record, uncertainty: Uncertainty | None = None) -> pd.DataFrame:
    """Shares of each year's score variance or, given `uncertainty`, their standard errors."""
    structure = record.structure
    shares = maps.variance_shares(structure, record.estimates.theta)[:, :, None]
    values = shares if uncertainty is None else uncertainty.shares
    columns = {name: np.zeros_like(values[0]) for name in ("current teachers", "past teachers")}
    for (term, channel), value in zip(structure.channels, values, strict=True):
        if term.grouping != "teacher":
            columns[term.grouping] = columns.get(term.grouping, 0) + value
            continue
        columns["current teachers"][channel.year] += value[channel.year]
        columns["past teachers"][channel.year + 1 :] += value[channel.year + 1 :]
    columns["students and noise"] = (uncertainty is None) - values.sum(0)
    sizes = {name: np.linalg.norm(value, axis=1) for name, value in columns.items()}
    return pd.DataFrame(sizes, record.roster.years.rename("year"))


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
    notes[estimates.baseless] = "no estimate: it multiplies a variance of zero"
    return absent, notes


def parameter_table(record: Record, uncertainty: Uncertainty) -> pd.DataFrame:
    structure, estimates = record.structure, record.estimates
    absent, notes = _absences(record, uncertainty)
    names = pd.Index([parameter.name for parameter in record.parameters], name="parameter")
    table = pd.DataFrame(record.parameters, names, dtype=object)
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
    current = [share_table(record, given)["current teachers"] for given in (None, uncertainty)]
    for term in structure.terms:
        if term.grouping == "teacher" and term.year is not None:
            shares[spans[term.factor].start] = [column.iloc[term.year] for column in current]
    table["share"], table["share_std_error"] = shares[:, 0], np.where(absent, np.nan, shares[:, 1])
    table["information"], table["note"] = uncertainty.information, notes
    return table


def joint_covariance(record: Record, uncertainty: Uncertainty) -> pd.DataFrame:
    """The inverse of the information about β and the variance parameters together."""
    absent, _ = _absences(record, uncertainty)
    loadings = np.vstack(
        [uncertainty.beta, np.where(absent[:, None], np.nan, uncertainty.parameters)]
    )
    covariance, n_fixed = loadings @ loadings.T, len(uncertainty.beta)
    covariance[:n_fixed, :n_fixed] += record.estimates.beta_cov
    names = [*record.roster.fixed_names, *(parameter.name for parameter in record.parameters)]
    return pd.DataFrame(covariance, names, names)
