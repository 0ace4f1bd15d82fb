"""The fixed-effect matrix X for rows that the fit has not seen, built from the fit's encoding."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxvam.data.rows import Sittings
from jaxvam.errors import DataError
from jaxvam.forecast.coming import ComingPriors, coming_priors, reference_years
from jaxvam.roster.derived_columns import with_derived
from jaxvam.roster.formula.covariates import Variable, role_values
from jaxvam.roster.formula.derived import with_derived_columns
from jaxvam.roster.formula.encoding import dropped_places, key_covariates, without_dropped
from jaxvam.roster.formula.matrix import Matrix, evaluate_again, multiply_out, unrepeatable
from jaxvam.roster.formula.parse import parse_formula, quoted, same_formula
from jaxvam.roster.keys import Cells, RowMask, RowValues
from jaxvam.roster.roster import Roster
from jaxvam.tables.grades import Grades
from jaxvam.tables.ids import Coded
from jaxvam.tables.table import listing


class NewFixed(NamedTuple):
    """New rows' X and scores. Both are NaN on a row that is not usable."""

    x: Float[np.ndarray, "rows fixed"]
    y: RowValues  # also NaN where the row has no score
    is_usable: RowMask  # whether it has its covariates, and the fit has a mean for it
    priors: ComingPriors | None  # in the lagged model


def require_trust(roster: Roster, formula: str | None) -> None:
    """Refuse to run a formula that came from a file, unless the user gives the same one again."""
    fixed = roster.fixed
    if formula is not None:
        whole = str(formula).strip().lstrip("~")
        if "~" not in whole:  # it may have been given to the fit without its left side too
            whole = f"{quoted(fixed.encoding['responses'][0])} ~ {whole}"
        if not same_formula(whole, fixed.formula):
            text = f"formula={formula!r} is not the fit's formula. Give {fixed.formula!r}."
            raise DataError(text, code="bad-formula")
    elif not fixed.is_trusted and fixed.encoding["products"] is None:
        raise DataError(
            f"This fit was loaded from a file, and its formula {fixed.formula!r} is code, which "
            "jaxvam never runs from a file. If you trust it, pass the same formula= again.",
            code="untrusted-formula",
        )


def not_kept(covariate: str) -> DataError:
    """Return the refusal for a saved fit that lacks what is needed to repeat a covariate."""
    text = f"This fit is from an earlier release, which did not keep the covariate {covariate!r}."
    return DataError(f"{text} Fit again.", code="not-in-fit")


def new_fixed(
    roster: Roster, rows: Sittings, variables: dict[str, Variable], formula: str | None
) -> NewFixed:
    """Return X and y for new rows, whose keys are coded as the roster's are.

    `variables` are their covariates, and any scores. `formula` has passed `require_trust`.
    """
    encoding = roster.fixed.encoding
    year = rows.year  # whose fixed effects each row takes
    if np.any(is_coming := year == roster.coming_year):
        year = np.where(is_coming, reference_years(roster)[rows.subject, rows.stage], year)
    priors = coming_priors(roster, rows, year) if roster.is_lagged else None
    no_scores = dict.fromkeys(encoding["responses"], np.nan)
    keys = _key_variables(roster, replace(rows, year=year))
    values = pd.DataFrame(no_scores | variables | keys, range(len(rows)))
    is_usable = (year >= 0) & values[list(encoding["covariates"])].notna().all(axis=1).to_numpy()
    if priors is not None:
        is_usable = is_usable & (priors.leading >= 0)
    if encoding["derived"]:
        values = _with_derived(roster, rows, values, priors)
    x = np.full((len(rows), len(roster.fixed.names)), np.nan)
    y = np.full(len(rows), np.nan)
    if len(usable := np.flatnonzero(is_usable)):
        values = values.iloc[usable].reset_index(drop=True)
        y[usable], columns = _evaluate(roster, values, formula)
        if priors is not None:
            predictors = np.column_stack([priors.mean, np.ones(len(rows))])
            places = np.column_stack([priors.columns, priors.path_mean])
            columns = _with_priors(roster, columns, predictors[usable], places[usable])
        x[usable], is_usable[usable] = without_dropped(encoding, columns)
    x[~is_usable] = np.nan
    return NewFixed(x, y, is_usable, priors)


def _key_variables(roster: Roster, rows: Sittings) -> dict[str, Variable]:
    """Return the rows' years, grades and subjects as the formula took them, by its names."""
    tests, encoding = roster.tests, roster.fixed.encoding
    subject = None if tests.subjects is None else Coded(rows.subject, tests.subjects)
    cells = Cells(Coded(rows.student, roster.students), Coded(rows.year, tests.years), subject)
    grades = Grades(rows.stage, tests.stages, tests.stage_times.astype(int))
    variables = {}
    for role, name in key_covariates(encoding).items():
        levels = encoding["covariates"][name]
        values = role_values(role, cells, grades, as_numbers=levels is None)
        if isinstance(values, pd.Categorical):
            values = values.set_categories(pd.Index(levels, dtype=object))
        variables[name] = values
    return variables


def _with_derived(
    roster: Roster, rows: Sittings, values: pd.DataFrame, priors: ComingPriors | None
) -> pd.DataFrame:
    """Add the formula's prior() and class_mean(). The last year's classes stand in for the next."""
    last_year = replace(rows, year=np.full_like(rows.year, roster.last_tested))
    calls = with_derived_columns(roster.fixed.formula)[1]
    values = with_derived(roster, last_year, calls, values, priors and priors.mean)
    for name, summary in roster.fixed.encoding["derived"].items():
        if summary is None:
            raise not_kept(name)
        mean, least, greatest = summary
        values[name] = values[name].fillna(mean).clip(least, greatest)  # where a spline ends
    return values


def _with_priors(
    roster: Roster, of_formula: Matrix, priors: np.ndarray, places: np.ndarray
) -> Matrix:
    """Return the formula's columns with the earlier scores and a 1 (`priors`), with none dropped.

    `places` has the place of each prior's slope among the columns that the fit kept, or -1.
    """
    dropped = dropped_places(roster.fixed.encoding)
    after_slopes = roster.fixed.encoding["after_slopes"]
    before_slopes = np.delete(of_formula, after_slopes, axis=1)
    n_places = len(roster.fixed.names) + len(dropped)
    slopes = np.zeros((len(priors), n_places - of_formula.shape[1]))
    x = np.hstack([before_slopes, slopes, of_formula[:, after_slopes]])
    kept = np.delete(np.arange(n_places), dropped)
    row, prior = np.nonzero(places >= 0)
    x[row, kept[places[row, prior]]] = priors[row, prior]
    return x


def _evaluate(roster: Roster, values: pd.DataFrame, text: str | None) -> tuple[RowValues, Matrix]:
    """Return the rows' scores and the formula's columns. Only a formula that is code is run."""
    encoding = roster.fixed.encoding
    score = encoding["responses"][0]
    if encoding["products"] is not None:
        return values[score].to_numpy(), multiply_out(encoding["products"], values)
    test_columns = list(roster.options.roles.values()) if roster.is_for_ratings else []
    formula = parse_formula(text or roster.fixed.formula, score, test_columns)
    if row_bound := unrepeatable(formula, encoding, values):
        raise DataError(
            f"The formula's {listing(row_bound)} depends on other rows, so new rows would not get "
            "the values that they would have had in the fit. Fit again with center(x) or scale(x), "
            "which keep the fit's mean and deviation, or compute it as a column of the data.",
            code="bad-formula",
        )
    return evaluate_again(formula, encoding, values)
