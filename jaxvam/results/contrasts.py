"""Tables of fixed effects and their sums, and the columns that every estimate has."""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.inference.findings import Sums
from jaxvam.results.record import Record

Contrasts: TypeAlias = Mapping | pd.Series | pd.DataFrame | ArrayLike

Z_95 = NormalDist().inv_cdf(0.975)
INTERVAL = ("estimate", "std_error", "lower", "upper")
INTEGRATED = ("integrated_mean", "integrated_sd")


def interval(estimate: np.ndarray, std_error: np.ndarray) -> dict[str, np.ndarray]:
    half = Z_95 * std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "lower": estimate - half,
        "upper": estimate + half,
    }


def integrated_columns(found: Float[np.ndarray, "4 n"] | None) -> dict[str, np.ndarray]:
    """New columns, and limits that replace the plug-in ones. See `Integrated`."""
    names = (*INTEGRATED, "lower", "upper")
    return {} if found is None else dict(zip(names, found, strict=True))


def wald_table(
    estimate: np.ndarray, variance: np.ndarray, index: Sequence[Label] | pd.Index
) -> pd.DataFrame:
    table = pd.DataFrame(interval(estimate, np.sqrt(variance)), index)
    table.insert(2, "z", table["estimate"] / table["std_error"])
    table.insert(3, "p_value", [math.erfc(abs(z) / math.sqrt(2)) for z in table["z"]])
    return table


def read_contrasts(record: Record, contrasts: Contrasts | None) -> pd.DataFrame:
    """Weights, contrasts by terms."""
    terms = record.roster.term_names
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
            f"The contrast is not valid ({error}). Give a number by term, or for each of {terms}.",
            code="bad-option",
        ) from error
    if unknown := [term for term in table.columns if term not in terms]:
        raise DataError(
            f"The contrast names {unknown}, which the fit lacks. Its terms are {terms}.",
            code="not-in-fit",
        )
    table = table.reindex(columns=terms, fill_value=0.0)
    if table.empty or not (np.isfinite(table).all(axis=None) and table.any(axis=1).all()):
        raise DataError(
            "A contrast needs finite weights, and at least one that is not zero.", code="bad-option"
        )
    return table


def contrast_table(record: Record, contrasts: Contrasts | None) -> pd.DataFrame:
    table = read_contrasts(record, contrasts)
    (found,) = record.posterior.of(Sums(record.posterior.no_effects(len(table)), table.to_numpy()))
    wald = wald_table(found.estimate, found.variance, table.index)
    return wald.assign(**integrated_columns(found.integrated))
