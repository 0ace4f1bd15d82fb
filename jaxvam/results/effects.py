"""Tables of fixed effects, and of the predicted effects of teachers and groups."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse
from scipy.special import ndtr, ndtri

from jaxvam.errors import DataError
from jaxvam.model.blocks import lag_between
from jaxvam.model.parameters import lag_loadings, plain_number
from jaxvam.model.persistence import Term
from jaxvam.results.record import Record, find_label

Z_95 = float(ndtri(0.975))


def interval(estimate: Any, std_error: Any) -> dict[str, Any]:
    half = Z_95 * std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "lower": estimate - half,
        "upper": estimate + half,
    }


def wald_table(estimate: np.ndarray, variance: np.ndarray, index: Any) -> pd.DataFrame:
    table = pd.DataFrame(interval(estimate, np.sqrt(variance)), index)
    table.insert(2, "z", table["estimate"] / table["std_error"])
    table.insert(3, "p_value", 2 * ndtr(-table["z"].abs()))
    return table


def read_contrasts(record: Record, contrasts: Any) -> pd.DataFrame:
    """Weights, contrasts by terms."""
    terms = record.roster.fixed_names
    if contrasts is None:
        return pd.DataFrame(np.eye(len(terms)), pd.Index(terms, name="term"), terms)
    try:
        if isinstance(contrasts, Mapping | pd.Series):
            given = dict(contrasts.items())
            nested = all(isinstance(value, Mapping) for value in given.values())
            contrasts = pd.DataFrame(given if nested else {"contrast": given}).T.fillna(0.0)
        elif not isinstance(contrasts, pd.DataFrame):
            contrasts = pd.DataFrame(np.atleast_2d(contrasts), columns=terms)
        contrasts = contrasts.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The contrast is not valid ({error}). Give a number by term, or for each of {terms}."
        ) from error
    if unknown := [term for term in contrasts.columns if term not in terms]:
        raise DataError(
            f"The contrast names {unknown}, which the fit lacks. Its terms are {terms}."
        )
    contrasts = contrasts.reindex(columns=terms, fill_value=0.0)
    if contrasts.empty or not (
        np.isfinite(contrasts).all(axis=None) and contrasts.any(axis=1).all()
    ):
        raise DataError("A contrast needs finite weights, and at least one that is not zero.")
    return contrasts


def contrast_table(record: Record, contrasts: Any) -> pd.DataFrame:
    table = read_contrasts(record, contrasts)
    weights, estimates = table.to_numpy(), record.estimates
    variance = (weights @ estimates.beta_cov * weights).sum(1)
    return wald_table(weights @ estimates.beta, variance, table.index)


def _terms_of(record: Record, grouping: str) -> Iterator[tuple[Term, np.ndarray, slice]]:
    units = record.units
    for term, codes, span in zip(units.structure.terms, units.codes, units.spans, strict=True):
        if term.grouping == grouping:
            yield term, codes, span


def _predicted(
    record: Record, span: slice, row: Float[np.ndarray, " k"], covariance: np.ndarray
) -> dict[str, np.ndarray]:
    k = len(row)
    estimate = record.estimates.mean[span, :k] @ row
    variance = (covariance[span, :k, :k] @ row @ row).clip(0)
    with np.errstate(invalid="ignore", divide="ignore"):
        extras = {
            "reliability": np.nan_to_num(1 - variance / (row @ row)).clip(0),
            "index": np.nan_to_num(estimate / np.sqrt(variance)),
        }
    return interval(estimate, np.sqrt(variance)) | extras


def effect_table(record: Record, grouping: str) -> pd.DataFrame:
    """A row for each unit and effect. A recurring unit's stands at the first year it applies."""
    links, times = record.links[grouping], record.structure.residual.times
    covariance, parts = record.estimates.prediction_cov, []
    for term, codes, span in _terms_of(record, grouping):
        rows = lag_loadings(record.structure, term, record.estimates.theta)
        own = np.flatnonzero(np.isin(links.year, [channel.year for channel in term.channels]))
        student, year, unit = (
            links.student[own],
            links.year[own],
            np.searchsorted(codes, links.unit[own]),
        )
        every_link = np.ones(len(own), bool)

        def students(chosen: np.ndarray, student: Any = student, unit: Any = unit) -> np.ndarray:
            distinct = sparse.csr_array((chosen.astype(int), (unit, student)))
            distinct.eliminate_zeros()
            return np.diff(distinct.indptr)

        n_students = students(every_link)
        for effect in range(term.n_lag_effects):
            # For each year of contact, the year that lies this effect's lag later.
            later = np.full(len(times), -1)
            for g, t in itertools.combinations_with_replacement(range(len(times)), 2):
                if lag_between(times, g, t) == term.lags[effect]:
                    later[g] = t
            applies = later[year] >= 0
            first = np.full(len(codes), len(times))
            np.minimum.at(first, unit[applies], year[applies])
            predicted = _predicted(record, span, rows[effect], covariance)
            columns = {
                grouping: codes,
                "year": first,
                "effect_year": later[first.clip(max=len(times) - 1)],
                **{
                    name: predicted.pop(name)
                    for name in ("estimate", "std_error", "lower", "upper")
                },
                "n_students": n_students,
                "n_scored": students(applies & record.scored[student, later[year]]),
                **predicted,
                "years_since": plain_number(term.lags[effect]),
            }
            parts.append(pd.DataFrame(columns)[first < len(times)])
    table = pd.concat(parts).sort_values(["year", grouping, "effect_year"], ignore_index=True)
    table[grouping] = links.names[table[grouping].to_numpy()]
    for name in ("year", "effect_year"):
        table[name] = record.roster.years[table[name].to_numpy()]
    return table


def slope_table(record: Record) -> pd.DataFrame | None:
    covariance, parts = record.estimates.prediction_cov, []
    for term, codes, span in _terms_of(record, "teacher"):
        rows = lag_loadings(record.structure, term, record.estimates.theta)[len(term.lags) :]
        for covariate, row in zip(record.roster.options.slopes, rows, strict=True):
            labels = {
                "teacher": record.roster.teachers.names[codes],
                "year": None if term.year is None else record.years[term.year],
                "covariate": covariate,
            }
            parts.append(pd.DataFrame(labels | _predicted(record, span, row, covariance)))
    return pd.concat(parts, ignore_index=True) if parts else None


def difference(record: Record, first: Any, second: Any, year: Any) -> pd.Series:
    mean = record.estimates.mean
    weights = np.zeros_like(mean)
    for sign, teacher in ((1, first), (-1, second)):
        name, own_year = teacher if isinstance(teacher, tuple) else (teacher, year)
        code = find_label(record.roster.teachers.names, name, "teacher")
        wanted = None if own_year is None else record.find_year(own_year)
        found = [
            (term, span.start + np.searchsorted(codes, code))
            for term, codes, span in _terms_of(record, "teacher")
            if code in codes and (wanted is None or term.year in (wanted, None))
        ]
        if len(found) != 1:
            problem = "taught in several years" if found else f"did not teach in {own_year!r}"
            raise DataError(
                f"Teacher {name!r} {problem}. Give a year that is theirs, as (teacher, year)."
            )
        term, unit = found[0]
        weights[unit, : term.factor.columns] += sign * term.factor.of(record.estimates.theta)[0]
    if not weights.any():
        raise DataError(f"{first!r} and {second!r} are the same teacher. Name two.")
    no_fixed = np.zeros((1, len(record.estimates.beta)))
    variance = record.prediction_variance(no_fixed, sparse.csr_array(weights.reshape(1, -1)))
    return wald_table(np.array([(weights * mean).sum()]), variance, [f"{first} - {second}"]).iloc[0]
