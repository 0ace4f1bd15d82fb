"""The columns that every estimate has, and tables of fixed effects and their contrasts.

A *contrast* is a weighted sum of fixed effects. An interval is *plug-in* if it takes the estimated
variances as known, and *integrated* if it allows for their uncertainty.
"""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvam.annotations import Label
from jaxvam.data.tests import Tests
from jaxvam.errors import DataError
from jaxvam.inference.findings import Summed, Sums
from jaxvam.results.record import FitRecord

Contrasts: TypeAlias = Mapping | pd.Series | pd.DataFrame | ArrayLike
Columns: TypeAlias = dict[str, np.ndarray]

Z_95 = NormalDist().inv_cdf(0.975)
INTERVAL = ("estimate", "std_error", "lower", "upper")
INTEGRATED = ("integrated_mean", "integrated_sd")
EFFECT_SIZE = "effect_size"  # an estimate in deviations of the scores, if those are standardised


def interval(estimate: np.ndarray, std_error: np.ndarray) -> Columns:
    """Return the columns of `INTERVAL`, whose limits are those of a normal 95% interval."""
    margin = Z_95 * std_error
    figures = (estimate, std_error, estimate - margin, estimate + margin)
    return dict(zip(INTERVAL, figures, strict=True))


def _integrated_columns(summed: Summed) -> Columns:
    """Return the columns of `INTEGRATED` and the limits that replace the plug-in ones, if any."""
    if summed.integrated is None:
        return {}
    return dict(zip((*INTEGRATED, "lower", "upper"), summed.integrated, strict=True))


def summed_columns(summed: Summed) -> Columns:
    """Return the columns of `INTERVAL` for these sums, with integrated limits if they have any."""
    return interval(summed.estimate, np.sqrt(summed.variance)) | _integrated_columns(summed)


def effect_columns(tests: Tests, summed: Summed, points: Float[np.ndarray, " rows"]) -> Columns:
    """Return a table's columns for sums of effects. `points` is what 1 is worth in each row."""
    columns = summed_columns(summed.times(points))
    if tests.scales is not None:
        columns[EFFECT_SIZE] = summed.estimate
    return columns


def ratio_to_error(columns: Columns) -> Float[np.ndarray, " rows"]:
    """Return the column "index": each estimate over its standard error, or 0 if both are 0."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(columns["estimate"] / columns["std_error"])


def wald_table(
    estimate: np.ndarray, variance: np.ndarray, index: Sequence[Label] | pd.Index
) -> pd.DataFrame:
    """Return estimates with their intervals, and the two-sided test that each one is zero."""
    table = pd.DataFrame(interval(estimate, np.sqrt(variance)), index)
    table.insert(2, "z", table["estimate"] / table["std_error"])
    table.insert(3, "p_value", [math.erfc(abs(z) / math.sqrt(2)) for z in table["z"]])
    return table


def tested_sums(summed: Summed, index: Sequence[Label] | pd.Index) -> pd.DataFrame:
    """Return the `wald_table` of these sums, with their integrated intervals if they have any."""
    return wald_table(summed.estimate, summed.variance, index).assign(**_integrated_columns(summed))


def read_contrasts(record: FitRecord, contrasts: Contrasts | None) -> pd.DataFrame:
    """Return the user's weights with a row for each contrast; for None, one for each term."""
    terms = record.roster.term_names
    if contrasts is None:
        return pd.DataFrame(np.eye(len(terms)), pd.Index(terms, name="term"), terms)
    try:
        if isinstance(contrasts, Mapping | pd.Series):
            weights = dict(contrasts.items())
            is_nested = all(isinstance(value, Mapping) for value in weights.values())
            contrasts = pd.DataFrame(weights if is_nested else {"contrast": weights}).T.fillna(0.0)
        elif not isinstance(contrasts, pd.DataFrame):
            contrasts = pd.DataFrame(np.atleast_2d(contrasts), columns=terms)
        table = pd.DataFrame(contrasts).astype(float)
    except (TypeError, ValueError):
        table = pd.DataFrame()
    if unknown := [term for term in table.columns if term not in terms]:
        raise DataError(
            f"The contrast names {unknown}, which the fit lacks. Its terms are {terms}.",
            code="not-in-fit",
        )
    table = table.reindex(columns=terms, fill_value=0.0)
    if table.empty or not (np.isfinite(table).all(axis=None) and table.any(axis=1).all()):
        raise DataError(
            f"The contrast is not valid. Give finite weights, not all zero, for terms of {terms}.",
            code="bad-option",
        )
    return table


def contrast_table(record: FitRecord, contrasts: Contrasts | None) -> pd.DataFrame:
    """Return the estimate and the test of each contrast; for None, of each fixed effect."""
    weights = read_contrasts(record, contrasts)
    sums = Sums(record.posterior.no_effects(len(weights)), weights.to_numpy())
    return tested_sums(record.posterior.of(sums)[0], weights.index)
