"""X for rows that the fit has not seen."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.data.rows import Sittings
from jaxvam.errors import DataError
from jaxvam.forecast.coming import ComingPriors, coming_priors, reference_years
from jaxvam.roster.derived_columns import with_derived
from jaxvam.roster.formula.covariates import Variable, role_variables
from jaxvam.roster.formula.derived import with_derived_columns
from jaxvam.roster.formula.matrix import (
    dropped_places,
    evaluate_again,
    multiply_out,
    unrepeatable,
    without_aliases,
)
from jaxvam.roster.formula.parse import parse_formula, quoted, same_formula
from jaxvam.roster.keys import Cells
from jaxvam.roster.roster import Roster
from jaxvam.tables.grades import Grades
from jaxvam.tables.ids import Coded
from jaxvam.tables.table import listing


class NewFixed(NamedTuple):
    # All NaN where a covariate is missing, or where the fit has no mean for the row.
    x: Float[np.ndarray, "rows fixed"]
    y: Float[np.ndarray, " rows"]  # NaN where it is absent, or x is
    is_usable: Bool[np.ndarray, " rows"]
    priors: ComingPriors | None


def roles_of(roster: Roster) -> dict[str, str]:
    """The formula's names for the year, the grade and the subject."""
    return {r: name for r in ("year", "grade", "subject") if (name := roster.fixed.encoding.get(r))}


def require_trust(roster: Roster, formula: str | None) -> None:
    if formula is not None:
        # A formula may have been given to the fit without its left side.
        whole = str(formula).strip().lstrip("~")
        if "~" not in whole:
            whole = f"{quoted(roster.fixed.encoding['responses'][0])} ~ {whole}"
        if not same_formula(whole, roster.fixed.formula):
            raise DataError(
                f"formula={formula!r} is not the fit's formula, {roster.fixed.formula!r}. Give that one.",
                code="bad-formula",
            )
    elif not roster.fixed.is_trusted and roster.fixed.encoding["products"] is None:
        raise DataError(
            f"This fit was loaded from a file, and its formula {roster.fixed.formula!r} is code, which "
            "jaxvam never runs from a file. If you trust it, pass the same formula= again.",
            code="untrusted-formula",
        )


def new_fixed(
    roster: Roster, rows: Sittings, variables: dict[str, Variable], text: str, order: np.ndarray
) -> NewFixed:
    """`variables` are the covariates, and any scores. `order` sorts the rows as scores are."""
    encoding, n_rows = roster.fixed.encoding, len(rows.year)
    is_coming, year = rows.year == roster.coming_year, rows.year.copy()
    if is_coming.any():
        year[is_coming] = reference_years(roster)[rows.subject, rows.stage][is_coming]
    priors = None if not roster.is_lagged else coming_priors(roster, rows, year)
    scores = {name: variables.get(name, np.full(n_rows, np.nan)) for name in encoding["responses"]}
    frame = pd.DataFrame(variables | _role_variables(roster, replace(rows, year=year)) | scores)
    usable = (year >= 0) & frame[list(encoding["covariates"])].notna().all(axis=1).to_numpy()
    if encoding.get("is_derived"):
        # Next year's classes are not known, so the last year's stand in.
        now = replace(rows, year=np.full_like(rows.year, roster.last_tested))
        derived = with_derived_columns(roster.fixed.formula)[1]
        frame = with_derived(roster, now, derived, frame, priors and priors.mean)
        for name, (mean, least, greatest) in encoding["derived"].items():
            frame[name] = frame[name].fillna(mean).clip(least, greatest)  # where a spline ends
    x, y = np.full((n_rows, len(roster.fixed.names)), np.nan), np.full(n_rows, np.nan)
    if usable.any():
        frame = frame[usable].reset_index(drop=True)
        y[usable], every = _evaluate(roster, frame, order[usable], text)
        if priors is not None:
            every = _with_priors(roster, every, priors.mean[usable], priors.columns[usable])
        x[usable], usable[usable] = without_aliases(encoding, every)
    x[~usable] = np.nan
    return NewFixed(x, y, usable, priors)


def _role_variables(roster: Roster, rows: Sittings) -> dict[str, Variable]:
    levels = roster.fixed.encoding["covariates"]
    subject = None if roster.tests.subjects is None else Coded(rows.subject, roster.tests.subjects)
    cells = Cells(
        Coded(rows.student, roster.students), Coded(rows.year, roster.tests.years), subject
    )
    grades = None
    if roster.tests.grades is not None:
        grades = Grades(rows.stage, roster.tests.grades, roster.tests.stage_times.astype(int))
    as_values = [name for name, own in levels.items() if own is None]
    found = role_variables(roles_of(roster), as_values, cells, grades)
    for name, values in found.items():
        if isinstance(values, pd.Categorical):
            found[name] = values.set_categories(pd.Index(levels[name], dtype=object))
    return found


def _with_priors(
    roster: Roster,
    of_formula: Float[np.ndarray, "rows terms"],
    values: Float[np.ndarray, "rows priors"],
    columns: Int[np.ndarray, "rows priors"],
) -> Float[np.ndarray, "rows every"]:
    """With the slopes' columns where the fit has them, before any column is dropped."""
    dropped, last = (
        dropped_places(roster.fixed.encoding),
        roster.fixed.encoding.get("after_slopes", []),
    )
    every = np.zeros((len(values), len(roster.fixed.names) + len(dropped)))
    first = np.delete(of_formula, last, axis=1)
    every[:, : first.shape[1]], every[:, every.shape[1] - len(last) :] = first, of_formula[:, last]
    row, prior = np.nonzero(columns >= 0)
    every[row, np.delete(np.arange(every.shape[1]), dropped)[columns[row, prior]]] = values[
        row, prior
    ]
    return every


def _evaluate(
    roster: Roster, frame: pd.DataFrame, cell: Int[np.ndarray, " rows"], text: str
) -> tuple[np.ndarray, np.ndarray]:
    encoding, response = roster.fixed.encoding, roster.fixed.encoding["responses"][0]
    if encoding["products"] is not None:
        return frame[response].to_numpy(), multiply_out(encoding["products"], frame)
    test_columns = list(roster.options.roles.values()) if roster.is_for_ratings else []
    formula = parse_formula(text, response, test_columns)
    bound = unrepeatable(formula, encoding, frame)
    if not bound or len(frame) == len(roster.scores.y):
        y, every = evaluate_again(formula, encoding, frame)
        # The fit's own rows may well get their values again.
        in_order = every[np.argsort(cell)]
        if not bound or np.allclose(without_aliases(encoding, in_order)[0], roster.fixed.x[:]):
            return y, every
    raise DataError(
        f"The formula's {listing(bound)} depends on other rows, so new rows would not get the "
        "values that they would have had in the fit. Fit again with center(x) or scale(x), which "
        "keep the fit's mean and deviation, or compute it as a column of the data.",
        code="bad-formula",
    )
