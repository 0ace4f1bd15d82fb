"""`outcome=`: one yes or no for each student, with its covariates."""

from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.data.rows import Events
from jaxvam.errors import DataError, Message, Private
from jaxvam.options.parsing import id_title
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.borrowing import Covariates
from jaxvam.roster.formula.covariates import read_covariate
from jaxvam.roster.formula.estimable import checked_regression, of_full_rank
from jaxvam.roster.formula.matrix import Regression
from jaxvam.roster.formula.parse import Formula, parse_formula
from jaxvam.roster.keys import Cells, require_filled
from jaxvam.roster.roster import Roster
from jaxvam.tables.ids import as_text, distinct
from jaxvam.tables.numeric import MISSING, parse_numbers
from jaxvam.tables.spoilt import refuse_error_cells
from jaxvam.tables.table import Table, counted, fold, listing

YES, NO = ("yes", "y", "true", "t"), ("no", "n", "false", "f")
MOST_IN_A_YEAR, FEW_YEARS = 2 / 3, 1.5  # of students who are not one cohort; of each one's rows
MOST_STEPS, SETTLED = 25, 1e-6  # of a plain probit; one that is finite needs about six

ByStudent = Float[np.ndarray, " students"]  # 1, 0, or NaN where it is not known


def read_outcomes(table: Table, keys: Cells, options: ReadOptions) -> ByStudent:
    """It may stand on any or all of a student's rows."""
    column = table.role("outcome", str(options.outcome))
    codes, labels = distinct(table, column)
    words = [as_text(label).casefold() for label in labels]
    refuse_error_cells(table, str(column.name), codes, list(map(as_text, labels)))
    is_yes, is_no, is_blank = (
        np.array([word in each for word in words] + [each is MISSING])[codes]
        for each in (YES, NO, MISSING)
    )
    values = parse_numbers(table, column.mask(is_yes | is_no | is_blank))[0]
    values = np.select([is_yes, is_no], [1.0, 0.0], values)
    if (is_other := ~is_blank & (values != 0) & (values != 1)).any():
        raise DataError(
            f"The outcome in column {column.name!r} must be a yes or a no, but has "
            f"{listing(column[is_other].unique())} on {table.where(is_other)}. Write Yes and No, "
            "TRUE and FALSE, or 1 and 0, and leave it blank where it is not known yet.",
            code="bad-outcome",
        )
    student = keys.student.codes
    require_filled(table, student, ~is_blank, id_title(options.student), "a student")
    n_yes, n_no = (
        np.bincount(student[values == each], minlength=len(keys.student.labels)) for each in (1, 0)
    )
    if len(torn := np.flatnonzero(n_yes * n_no)):
        raise DataError(
            f"The outcome in column {column.name!r} is both yes and no for "
            f"{counted(len(torn), 'student')}, such as {listing(keys.student.labels[torn[:1]])} on "
            f"{table.where(~is_blank & (student == torn[0]))}. A student has one outcome: give it "
            "alike on each of their rows, or leave the others blank.",
            code="bad-outcome",
        )
    if n_yes.any() and not n_no.any() and not n_yes.all():
        raise DataError(
            f"The outcome in column {column.name!r} is a yes or a blank for every student, and a "
            "blank means that it is not known yet. Write No or 0 where the answer is no.",
            code="bad-outcome",
        )
    return np.where(n_yes + n_no, n_yes > 0, np.nan)


def outcome_formula(options: ReadOptions) -> Formula | None:
    if options.outcome_formula is None:
        return None
    formula = parse_formula(options.outcome_formula, str(options.outcome))
    if formula.responses != [options.outcome] or formula.left is not None or formula.derived:
        raise DataError(
            f"The outcome's formula {formula.text!r} is not valid. It lists covariates of the "
            f"column {options.outcome!r}, as in 'poor + age', without prior() or class_mean().",
            code="bad-formula",
        )
    if options.score is not None and fold(options.score) in map(fold, formula.covariates):
        raise DataError(
            f"The outcome's formula names the score, {options.score!r}, on which the outcome has "
            "slopes already. Take it out.",
            code="bad-formula",
        )
    return formula


def find_outcomes(
    roster: Roster,
    outcomes: ByStudent,
    covariates: Covariates,
    cells: Cells,
    standing: Bool[np.ndarray, " rows"],
    formula: Formula | None,
) -> Events:
    """An outcome belongs to the student's last record. `cells` has the years in order."""
    table, column, n_stages = (
        covariates.table,
        str(roster.options.outcome),
        len(roster.tests.stages),
    )
    last = np.full(len(outcomes), -1)
    for rows in (roster.scores, roster.teachers):
        np.maximum.at(last, rows.student, rows.year * n_stages + rows.stage)
    is_needed = ~np.isnan(outcomes) & (last >= 0)
    values, row = _latest(covariates, cells, standing, formula, is_needed, len(roster.scores.y) > 0)
    student = np.flatnonzero(is_needed & values.notna().all(axis=1))
    _account(table, outcomes, last >= 0, len(student))
    if not np.isin(student, roster.teachers.student).any():
        raise DataError(
            f"No student with a teacher has an outcome in column {column!r}"
            f"{' and all its covariates' * (formula is not None)}. Check that outcome= names the "
            "right column.",
            code="bad-outcome",
        )
    (year, stage), is_yes = np.divmod(last[student], n_stages), outcomes[student] == 1
    cohorts, cohort = np.unique(roster.tests.cohorts[year, stage], return_inverse=True)
    names = [_cohort_name(roster, each) for each in cohorts]
    _require_both(column, cohort, is_yes, names)
    x = FixedColumns.of_cells(cohort, len(names))
    names = [f"outcome[{name}]" for name in names]
    if formula is not None:
        values = values.iloc[student].reset_index(drop=True).assign(**{column: 1.0 * is_yes})
        x, names = _with_covariates(
            table, x, names, checked_regression(table, formula, values, row[student])
        )
    marginal = _plain_probit(x, is_yes, names)
    if roster.tests.grades is None:
        table.warnings += _several_cohorts(roster, year, formula)
    return Events(student, year, np.zeros_like(year), stage, is_yes, marginal, x, names)


def _latest(
    covariates: Covariates,
    cells: Cells,
    standing: Bool[np.ndarray, " rows"],
    formula: Formula | None,
    is_needed: Bool[np.ndarray, " students"],
    has_scores: bool,
) -> tuple[pd.DataFrame, Int[np.ndarray, " students"]]:
    """Each student's latest value of each covariate; and a row of theirs, for messages."""
    table, found = covariates.table, {}
    student, row = cells.student.codes, np.zeros(len(is_needed), int)
    row[student[student >= 0]] = np.flatnonzero(student >= 0)
    if formula is None:
        return pd.DataFrame(index=range(len(is_needed))), row
    # A row of a year that is not modelled, such as that of leaving, may hold what no other has.
    order = np.where(standing, cells.year.codes, -1)
    for name in formula.covariates:
        values = covariates.read(name, partial(read_covariate, name=name, formula=formula))
        given = pd.DataFrame({"student": student, "year": order, "value": values})
        given = given[student >= 0].dropna().sort_values(["year", "value"])
        found[name] = given.groupby("student")["value"].last().reindex(range(len(is_needed)))
        if (lacks := is_needed & found[name].isna().to_numpy()).any():
            table.warnings.append(
                Message(
                    "missing-covariate",
                    f"The covariate {name!r} is missing for {counted(lacks.sum(), 'student')}",
                    Private(f" ({table.where(row[lacks])})"),
                    f": their outcomes are not used{', and their scores are' * has_scores}.",
                )
            )
    return pd.DataFrame(found, range(len(is_needed))), row


def _account(
    table: Table, outcomes: ByStudent, has_record: Bool[np.ndarray, " students"], n_used: int
) -> None:
    is_known = ~np.isnan(outcomes)
    unknown = "are not known yet" if table.whole is None else "are on no row that where= keeps"
    fates = {
        "count": n_used,
        unknown: np.sum(~is_known),
        "are of students with no teacher and no score": np.sum(is_known & ~has_record),
        "lack a covariate": np.sum(is_known & has_record) - n_used,
    }
    listed = "; ".join(f"{n:,} {fate}" for fate, n in fates.items() if n)
    table.notes.append(Message("reading", f"Of the students' outcomes, {listed}."))


def _several_cohorts(
    roster: Roster, last_year: Int[np.ndarray, " n"], formula: Formula | None
) -> list[Message]:
    """Without grades all share one mean, which is wrong if each year has other people."""
    year, links = roster.options.roles["year"], roster.teachers
    years_each = len(np.unique(links.student * len(roster.tests.years) + links.year)) / len(
        np.unique(links.student)
    )
    if (
        np.bincount(last_year).max() > MOST_IN_A_YEAR * len(last_year)
        or years_each >= FEW_YEARS
        or (formula is not None and fold(year) in map(fold, formula.covariates))
    ):
        return []
    keyword = "outcome_formula" if len(roster.scores.y) else "formula"
    text = (
        "Each year has mostly other students, and their outcomes share one mean, so a change from "
        f"year to year is put down to the teachers. Add C({year}) to {keyword}=, or give grade=."
    )
    return [Message("several-cohorts", text)]


def _cohort_name(roster: Roster, cohort: int) -> str:
    if roster.tests.grades is None:
        return "all"
    year, stage = np.argwhere(roster.tests.cohorts == cohort)[-1]
    return f"grade {roster.tests.grades[stage]} in {roster.tests.years[year]}"


def _require_both(
    column: str, cohort: Int[np.ndarray, " n"], is_yes: Bool[np.ndarray, " n"], names: list[str]
) -> None:
    counts, n_yes = np.bincount(cohort), np.bincount(cohort, is_yes)
    if len(same := np.flatnonzero(n_yes * (counts - n_yes) == 0)):
        which = f" of the cohort that was in {names[same[0]]}" * (names != ["all"])
        raise DataError(
            f"The outcome in column {column!r} is {'yes' if n_yes[same[0]] else 'no'} for all "
            f"{counted(counts[same[0]], 'student')}{which}, so their mean has no finite estimate. "
            "Leave the outcome blank where it is not known yet, or in a cohort that small; those "
            "students still count for the scores.",
            code="bad-outcome",
        )


def _with_covariates(
    table: Table, means: FixedColumns, names: list[str], own: Regression
) -> tuple[FixedColumns, list[str]]:
    columns, names = [means.column(n) for n in range(len(names))], list(names)
    for n, name in enumerate(own.names):
        column = own.x.column(n)
        if pd.Series(column).groupby(means.cell).nunique().max() > 1:
            columns.append(column)
            names.append(f"outcome:{name}")
        elif name != "Intercept":
            text = "The outcome's formula has a term that the cohorts' means already give"
            table.notes.append(Message("left-out", text, Private(f": {name}"), "."))
    x = FixedColumns.from_dense(np.column_stack(columns))
    factors = [frozenset([name]) for name in names]
    return of_full_rank(table, own._replace(x=x, names=names, factors=factors)).x, names


def _plain_probit(
    x: FixedColumns, is_yes: Bool[np.ndarray, " n"], names: list[str]
) -> Float[np.ndarray, " fixed"]:
    """Where this has no maximum, nor has the whole model."""
    from scipy.special import log_ndtr

    columns = sparse.hstack([sparse.csr_array(x.column(n)[:, None]) for n in range(len(names))])
    size = abs(columns).max(axis=0).toarray().ravel()
    signed = sparse.csr_array(columns / size * (2.0 * is_yes - 1)[:, None])
    beta = np.zeros(len(names))
    for _ in range(MOST_STEPS):
        mean = signed @ beta
        ratio = np.exp(-(mean**2) / 2 - log_ndtr(mean)) / np.sqrt(2 * np.pi)
        information = (signed.T @ (signed * (ratio * (ratio + mean))[:, None])).toarray()
        beta += (step := np.linalg.lstsq(information, signed.T @ ratio, rcond=0)[0])
        if abs(signed @ step).max() < SETTLED:
            return beta / size
    is_covariate = [name.startswith("outcome:") for name in names]
    raise DataError(
        f"The covariate {names[np.argmax(abs(beta) * is_covariate)]!r} tells some students' "
        "outcomes without fail, so its coefficient has no finite estimate. Take it out of the "
        "outcome's formula, or merge its rare categories.",
        code="bad-outcome",
    )
