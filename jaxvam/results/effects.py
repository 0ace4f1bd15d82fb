"""Tables of fixed effects, and of the predicted effects of teachers and groups."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import sparse

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.model.blocks import lag_between
from jaxvam.model.parameters import lag_loadings, plain_number
from jaxvam.model.persistence import Term
from jaxvam.results.record import Record, find_label

Contrasts: TypeAlias = Mapping | pd.Series | pd.DataFrame | ArrayLike

Z_95 = NormalDist().inv_cdf(0.975)
INTERVAL = ("estimate", "std_error", "lower", "upper")


def interval(estimate: np.ndarray, std_error: np.ndarray) -> dict[str, np.ndarray]:
    half = Z_95 * std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "lower": estimate - half,
        "upper": estimate + half,
    }


def wald_table(
    estimate: np.ndarray, variance: np.ndarray, index: Sequence[Label] | pd.Index
) -> pd.DataFrame:
    table = pd.DataFrame(interval(estimate, np.sqrt(variance)), index)
    table.insert(2, "z", table["estimate"] / table["std_error"])
    table.insert(3, "p_value", [math.erfc(abs(z) / math.sqrt(2)) for z in table["z"]])
    return table


def read_contrasts(record: Record, contrasts: Contrasts | None) -> pd.DataFrame:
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
        table = pd.DataFrame(contrasts).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The contrast is not valid ({error}). Give a number by term, or for each of {terms}."
        ) from error
    if unknown := [term for term in table.columns if term not in terms]:
        raise DataError(
            f"The contrast names {unknown}, which the fit lacks. Its terms are {terms}."
        )
    table = table.reindex(columns=terms, fill_value=0.0)
    if table.empty or not (np.isfinite(table).all(axis=None) and table.any(axis=1).all()):
        raise DataError("A contrast needs finite weights, and at least one that is not zero.")
    return table


def contrast_table(record: Record, contrasts: Contrasts | None) -> pd.DataFrame:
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


def _count_students(
    student: np.ndarray, unit: np.ndarray, n_units: int, recurs: bool
) -> np.ndarray:
    if recurs:  # a student may meet the unit twice
        unit = np.unique(student.astype(np.int64) * n_units + unit) % n_units
    return np.bincount(unit, minlength=n_units)


def effect_table(record: Record, grouping: str) -> pd.DataFrame:
    """A row for each unit and effect. A recurring unit's stands at the first year it applies."""
    links, times = record.links[grouping], record.structure.residual.times
    covariance, parts, never = record.estimates.prediction_cov, [], len(times)
    for term, codes, span in _terms_of(record, grouping):
        rows = lag_loadings(record.structure, term, record.estimates.theta)
        recurs = term.year is None
        own = slice(None) if recurs else np.flatnonzero(links.year == term.year)
        student, year = links.student[own], links.year[own]
        unit = np.searchsorted(codes, links.unit[own])
        n_students = _count_students(student, unit, len(codes), recurs)
        for lag, row in zip(term.lags[: term.n_lag_effects], rows, strict=False):
            later = np.full(never + 1, -1)  # for each year of contact, the year `lag` after it
            for g, t in itertools.combinations_with_replacement(range(len(times)), 2):
                if lag_between(times, g, t) == lag:
                    later[g] = t
            applies = later[year] >= 0
            first = np.full(len(codes), never)
            np.minimum.at(first, unit[applies], year[applies])
            scored = applies & record.scored[student, later[year]]
            predicted = _predicted(record, span, row, covariance)
            parts.append(
                {
                    grouping: codes,
                    "year": first,
                    "effect_year": later[first],
                    **{name: predicted.pop(name) for name in INTERVAL},
                    "n_students": n_students,
                    "n_scored": _count_students(student[scored], unit[scored], len(codes), recurs),
                    **predicted,
                    "years_since": np.full(len(codes), plain_number(lag)),
                }
            )
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort([columns[name] for name in ("effect_year", grouping, "year")])
    order = order[columns["year"][order] < never]
    table = {name: values[order] for name, values in columns.items()}
    labels = {
        grouping: links.names,
        "year": record.roster.years,
        "effect_year": record.roster.years,
    }
    return pd.DataFrame(table | {name: names[table[name]] for name, names in labels.items()})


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


def difference(record: Record, first: Label, second: Label, year: Label) -> pd.Series:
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
