"""The events of `outcome=`: for each student a later yes or no, or a number such as earnings."""

from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.data.rows import Events
from jaxvam.data.tests import Tests
from jaxvam.errors import DataError, Message, Private
from jaxvam.model.design import LARGEST_SPREAD, least_squares
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.build import Rows
from jaxvam.roster.formula.covariates import read_covariate
from jaxvam.roster.formula.estimable import checked_regression, of_full_rank
from jaxvam.roster.formula.matrix import Regression
from jaxvam.roster.formula.parse import Formula, parse_formula
from jaxvam.roster.outcome_values import read_outcomes
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import Table, count_of, fold

ONE_COHORT = 2 / 3  # of the students; if more end in one year, they are taken for one cohort
FEW_YEARS = 1.5  # if students average fewer years with a teacher, each year has other students
MOST_STEPS = 25  # Newton steps of `_plain_probit`; a probit that has a maximum needs about six
SETTLED = 1e-6  # the largest change in any student's mean, at which that probit has converged
EXACT = 1e-10  # a residual this small beside the outcomes themselves is only their rounding

Values = Bool[np.ndarray, " events"] | Float[np.ndarray, " events"]
IsYes = Bool[np.ndarray, " events"]


def outcome_formula(options: ReadOptions) -> Formula | None:
    """Return the parsed `outcome_formula=`, which lists the outcome's covariates, or None."""
    if options.outcome_formula is None:
        return None
    formula = parse_formula(options.outcome_formula, str(options.outcome))
    is_plain = formula.responses == [options.outcome] and not (formula.left or formula.derived)
    if not is_plain or fold(options.score or "") in map(fold, formula.covariates):
        raise DataError(
            f"The outcome's formula {formula.text!r} is not valid. It lists covariates of the "
            f"column {options.outcome!r}, as in 'poor + age', without prior() or class_mean(), and "
            "without the score, on which the outcome has slopes already.",
            code="bad-formula",
        )
    return formula


def find_outcomes(roster: Roster, rows: Rows, formula: Formula | None) -> Events:
    """Return the outcomes in the data's `rows` as events, each at its student's last test.

    Their X has a mean for each cohort, and the terms of the outcome's `formula`.
    """
    table, cells, tests = rows.table, rows.cells, roster.tests
    outcomes, is_number = read_outcomes(table, cells, roster.options)
    column = str(roster.options.outcome)
    last_test = np.full(len(outcomes), -1)
    for seen in (roster.scores, roster.teachers):
        np.maximum.at(last_test, seen.student, seen.year * len(tests.stages) + seen.stage)
    is_usable = ~np.isnan(outcomes) & (last_test >= 0)
    has_student = cells.student.codes >= 0
    example_row = np.zeros(len(outcomes), int)  # for messages
    example_row[cells.student.codes[has_student]] = np.flatnonzero(has_student)
    values = _latest_values(rows, formula)
    for name in values:
        if np.any(lacks := is_usable & values[name].isna().to_numpy()):
            text = f"The covariate {name!r} is missing for {count_of(lacks.sum(), 'student')}"
            examples = Private(f" ({table.where(example_row[lacks])})")
            fate = ": their outcomes are not used, though any scores are."
            table.warnings.append(Message("missing-covariate", text, examples, fate))
    student = np.flatnonzero(is_usable & values.notna().all(axis=1))
    text = f"Of the students' outcomes, {len(student):,} count."
    if n_unknown := np.isnan(outcomes).sum():
        text += f" {n_unknown:,} are not known yet, or are on no row that where= keeps."
    table.notes.append(Message("reading", text))
    if not np.isin(student, roster.teachers.student).any():
        raise DataError(
            f"No student with a teacher has an outcome in column {column!r}, and any covariates "
            "that it needs. Check that outcome= names the right column.",
            code="bad-outcome",
        )

    if is_number:
        _require_classmates(roster, student)

    year, stage = np.divmod(last_test[student], len(tests.stages))
    value = outcomes[student] if is_number else outcomes[student] == 1
    x, names = _cohort_means(tests, tests.cohorts[year, stage], value, column)
    if formula is not None:
        values = values.iloc[student].reset_index(drop=True).assign(**{column: 1.0 * value})
        regression = checked_regression(table, formula, values, example_row[student])
        x, names = _with_covariates(table, x, names, regression)
    marginal = _plain_regression(x, value, column) if is_number else _plain_probit(x, value, names)
    if tests.grades is None:
        _warn_of_several_cohorts(table, roster, year, formula)
    return Events(student, year, np.zeros_like(year), stage, value, marginal, x, names)


def _require_classmates(roster: Roster, student: Int[np.ndarray, " events"]) -> None:
    """Refuse numbers of which no two share a teacher, since an effect is then only more noise."""
    links = roster.teachers.take(np.isin(roster.teachers.student, student))
    pairs = np.unique(links.student * len(links.names) + links.member)
    if len(pairs) == len(np.unique(links.member)):
        raise DataError(
            f"No two students whose {roster.options.outcome!r} is known have the same teacher, so "
            "the effects on it cannot be told from its noise. Check the column of teachers.",
            code="bad-outcome",
        )


def _latest_values(rows: Rows, formula: Formula | None) -> pd.DataFrame:
    """Return a row for each student, with their latest values of the formula's covariates."""
    student, students = rows.cells.student
    latest = pd.DataFrame(index=range(len(students)))
    if formula is None:
        return latest
    # A row of a year that is not modelled, such as that of leaving, may hold what no other has.
    year = np.where(rows.standing, rows.cells.year.codes, -1)
    for name in formula.covariates:
        values = rows.covariates.read(name, partial(read_covariate, formula=formula))
        known = pd.DataFrame({"student": student, "year": year, "value": values})
        known = known[student >= 0].dropna().sort_values(["year", "value"])
        latest[name] = known.groupby("student")["value"].last()
    return latest


def _cohort_means(
    tests: Tests, cohort: Int[np.ndarray, " events"], value: Values, column: str
) -> tuple[FixedColumns, list[str]]:
    """Return an X with each cohort's mean, and its names. In a probit each needs both answers."""
    cohorts, cell = np.unique(cohort, return_inverse=True)
    names = ["all"]
    if tests.grades is not None:
        latest = (np.argwhere(tests.cohorts == code)[-1] for code in cohorts)
        names = [f"grade {tests.grades[stage]} in {tests.years[year]}" for year, stage in latest]
    for name, size, n_yes in zip(names, np.bincount(cell), np.bincount(cell, value), strict=True):
        if value.dtype == bool and n_yes in (0, size):
            which = "" if tests.grades is None else f" of the cohort that was in {name}"
            raise DataError(
                f"The outcome in column {column!r} is {'yes' if n_yes else 'no'} for all "
                f"{count_of(size, 'student')}{which}, so their mean has no finite estimate. Write "
                "No or 0 where the answer is no. Leave the outcome blank where it is not known "
                "yet, or in a cohort that small; those students still count for the scores.",
                code="bad-outcome",
            )
    return FixedColumns.of_cells(cell, len(names)), [f"outcome[{name}]" for name in names]


def _with_covariates(
    table: Table, means: FixedColumns, names: list[str], regression: Regression
) -> tuple[FixedColumns, list[str]]:
    """Return the cohorts' means and those of the regression's columns that vary in a cohort."""
    columns = {name: means.column(place) for place, name in enumerate(names)}
    for place, name in enumerate(regression.names):
        column = regression.x.column(place)
        if pd.Series(column).groupby(means.cell).nunique().max() > 1:
            columns[f"outcome:{name}"] = column
        elif name != "Intercept":
            text = "The outcome's formula has a term that the cohorts' means already give"
            table.notes.append(Message("left-out", text, Private(f": {name}"), "."))
    x = FixedColumns.from_dense(np.column_stack(list(columns.values())))
    factors = [frozenset([name]) for name in columns]
    regression = regression._replace(x=x, names=list(columns), factors=factors)
    checked = of_full_rank(table, regression, what="outcome")
    return checked.x, checked.names


def _plain_regression(
    x: FixedColumns, numbers: Float[np.ndarray, " events"], column: str
) -> Float[np.ndarray, " fixed"]:
    """Return the coefficients of least squares, and refuse numbers of which X leaves nothing."""
    spread = 0.0
    beta = np.zeros(x.shape[1])
    if len(numbers) > len(beta):
        residuals, beta, _ = least_squares(x, numbers)
        spread = abs(residuals).max()
    if spread <= EXACT * abs(numbers).max():
        raise DataError(
            f"The outcome in column {column!r} is the same throughout each cohort. Check that "
            "outcome= names the right column.",
            code="bad-outcome",
        )
    if not 1 / LARGEST_SPREAD < spread < LARGEST_SPREAD:
        raise DataError(
            f"The outcome varies by {spread:.3g}, which is too extreme. Rescale it.",
            code="bad-outcome",
        )
    return beta


def _plain_probit(x: FixedColumns, is_yes: IsYes, names: list[str]) -> Float[np.ndarray, " fixed"]:
    """Fit a probit without random effects, by Newton's method, and return its coefficients.

    If it has no maximum then neither has the whole model, and the data is refused.
    """
    from scipy.special import log_ndtr  # slow to load

    columns = sparse.hstack([sparse.csr_array(x.column(n)[:, None]) for n in range(len(names))])
    scale = abs(columns).max(axis=0).toarray().ravel()
    signed = sparse.csr_array(columns / scale * (2.0 * is_yes - 1)[:, None])
    beta = np.zeros(len(names))
    for _ in range(MOST_STEPS):
        mean = signed @ beta
        hazard = np.exp(-(mean**2) / 2 - log_ndtr(mean)) / np.sqrt(2 * np.pi)
        information = (signed.T @ (signed * (hazard * (hazard + mean))[:, None])).toarray()
        step = np.linalg.lstsq(information, signed.T @ hazard, rcond=0)[0]
        beta += step
        if abs(signed @ step).max() < SETTLED:
            return beta / scale
    is_covariate = [name.startswith("outcome:") for name in names]
    raise DataError(
        f"The covariate {names[np.argmax(abs(beta) * is_covariate)]!r} tells some students' "
        "outcomes without fail, so its coefficient has no finite estimate. Take it out of the "
        "outcome's formula, or merge its rare categories.",
        code="bad-outcome",
    )


def _warn_of_several_cohorts(
    table: Table, roster: Roster, last_year: Int[np.ndarray, " events"], formula: Formula | None
) -> None:
    """Warn if each year has other students, since without grades all outcomes share one mean."""
    year = roster.options.roles["year"]
    links = roster.teachers
    n_student_years = len(np.unique(links.student * len(roster.tests.years) + links.year))
    is_one_cohort = np.bincount(last_year).max() > ONE_COHORT * len(last_year)
    students_stay = n_student_years >= FEW_YEARS * len(np.unique(links.student))
    if is_one_cohort or students_stay or (formula and fold(year) in map(fold, formula.covariates)):
        return
    text = (
        "Each year has mostly other students, and their outcomes share one mean, so a change from "
        f"year to year is put down to the teachers. Give grade=, or add C({year}) to the "
        "outcome's formula."
    )
    table.warnings.append(Message("several-cohorts", text))
