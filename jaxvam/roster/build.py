"""From a user's tables to a roster's tests, observations and memberships.

The roster's fixed effects are left to the builder of the model's family, in `jaxvam.families`.
"""

import hashlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.data.rows import Memberships, Observations
from jaxvam.data.tests import Tests
from jaxvam.errors import DataError, Message
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.borrowing import Covariates
from jaxvam.roster.duplicates import Scores, accounting, one_score_each, require_one_occasion
from jaxvam.roster.formula.covariates import (
    complete_rows,
    read_covariate,
    role_variable,
    role_variables,
)
from jaxvam.roster.formula.estimable import checked_scores
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.keys import Cells, require_few_subjects, require_filled, require_keys
from jaxvam.roster.link_table import read_link_table
from jaxvam.roster.links import build_links, column_of, read_units
from jaxvam.roster.measurement import measurement_errors, read_errors
from jaxvam.roster.opening import KeyedRows
from jaxvam.roster.outcome import ByStudent, read_outcomes
from jaxvam.roster.promotion import enrol, place_in_grades
from jaxvam.roster.roster import TEACHER, FixedEffects, Origin, Roster, observed_links
from jaxvam.roster.slopes import attach_slopes
from jaxvam.roster.spacing import read_calendar, spaced
from jaxvam.roster.traits import read_trait
from jaxvam.roster.unused import NO_COVARIATE, NO_SCORE, unused_rows
from jaxvam.tables.grades import Grades, read_grades
from jaxvam.tables.ids import Coded, in_use, restrict
from jaxvam.tables.table import Table, listing
from jaxvam.tables.years import locate

RowMask = Bool[np.ndarray, " rows"]


class Rows(NamedTuple):
    """The data's rows, as they were read."""

    covariates: Covariates  # which has the data's table and the links'
    cells: Cells  # with the years in time order
    variables: pd.DataFrame  # those of the formula, and any errors of measurement
    is_scored: RowMask
    is_complete: RowMask  # whether it has all the covariates that it needs
    scores: Scores  # one for each cell
    outcomes: ByStudent | None

    @property
    def table(self) -> Table:
        return self.covariates.table

    @property
    def standing(self) -> RowMask:
        """The rows that have their keys, and did not lose to another score of their cell."""
        return self.cells.placed & ~self.scores.set_aside


class Reading(NamedTuple):
    """A roster whose X has no columns yet, with the input that those and any events come from."""

    roster: Roster
    rows: Rows
    formula: Formula
    n_lost_links: int  # to students who are unknown, or have no grade
    is_for_ratings: bool


def read_input(
    tables: list[Table],
    keyed: KeyedRows,
    formula: Formula,
    outcome_formula: Formula | None,
    options: ReadOptions,
    is_for_ratings: bool,
) -> Reading:
    """Read and check the rest of the input.

    Args:
        tables: the data, and then any links. Notes and warnings are added to them.
        keyed: the keys and scores of the data's rows.
        formula: the scores' formula.
        outcome_formula: the outcome's, if it has one.
        options: how to read the tables.
        is_for_ratings: whether they are for the ratings model, which needs only each test's usual
            error of measurement.
    """
    table = tables[0]
    links = tables[1] if len(tables) > 1 else None
    is_scored = keyed.is_scored
    ids = read_units(table, links, options)
    is_linked = np.zeros_like(is_scored)
    for grouping in ids.keys() & {TEACHER, *options.groups}:
        is_linked |= ids[grouping].codes >= 0
    require_keys(table, keyed.keys, is_scored | is_linked, options)
    keys = _without_footnotes(table, keyed.keys, is_scored, options)
    outcomes = None if options.outcome is None else read_outcomes(table, keys, options)
    grades = _read_grades(table, is_scored, options)
    link_table = None
    if links is not None:
        of_outcome = outcome_formula.covariates if outcome_formula else []
        columns = [*formula.covariates, *options.compare_by, *of_outcome]
        link_table = read_link_table(links, table, keys, columns, options)

    covariates = Covariates(table, keys, link_table)
    roles = _roles_in(formula, table, options)
    variables, is_complete = _read_variables(covariates, keyed, formula, roles, options)
    if options.error is not None:
        variables[options.error] = read_errors(
            table, is_scored, formula, options.error, may_be_blank=is_for_ratings
        )
    is_used = (is_scored & is_complete) | (is_linked & keys.placed)
    calendar = spaced(read_calendar(table, keys, is_used, link_table, options), options)
    cells = keys._replace(year=locate(keys.year, calendar.labels))
    variables |= role_variables(roles, formula.as_values, cells, grades)
    if grades is not None:  # two rows of one cell differ if their grades do
        variables.setdefault(str(options.grade), role_variable(grades.coded, None))
    frame = pd.DataFrame(variables, range(len(table)), copy=False)
    is_placed_score = is_scored & cells.placed
    require_one_occasion(table, cells, frame, is_placed_score, formula, options)
    scores = one_score_each(
        table, cells, frame, is_placed_score, is_complete, formula.responses, options.duplicates
    )
    rows = Rows(covariates, cells, frame, is_scored, is_complete, scores, outcomes)

    memberships = build_links(table, cells, rows.standing, ids, link_table, options)
    subjects = None if cells.subject is None else cells.subject.labels
    tests = Tests(subjects, None, calendar.labels, calendar.times, calendar.times)
    n_links = len(memberships[TEACHER]) + (0 if link_table is None else link_table.n_strangers)
    roster = _tabulate(rows, tests, grades, memberships, formula, roles, options)
    return Reading(roster, rows, formula, n_links - len(roster.teachers), is_for_ratings)


def _tabulate(
    rows: Rows,
    tests: Tests,
    grades: Grades | None,
    memberships: dict[str, Memberships],
    formula: Formula,
    roles: dict[str, str],
    options: ReadOptions,
) -> Roster:
    """Place the scores and the links in their stages, and gather them into a roster."""
    table, cells, scores = rows.table, rows.cells, rows.scores
    schools = memberships.get(options.school or "")
    linked = {name: memberships.pop(name) for name in (TEACHER, *options.groups)}
    student, year, subject = cells.split(cells.number()[scores.row])
    stage = year
    if grades is not None:
        enrolment = enrol(cells, tests.times, grades, rows.standing, scores.row)
        grades, linked = place_in_grades(table, enrolment, grades, scores.row, linked)
        del enrolment  # in a state, it is as large as the roster
        tests = replace(tests, grades=grades.labels, stage_times=grades.numbers.astype(float))
        stage = grades.codes
    for grouping, links in linked.items():
        _require_links(links, grouping, options)
    linked[TEACHER], slope_encoding = attach_slopes(
        linked[TEACHER], rows.covariates, cells, rows.standing, options.slopes, None
    )
    y = np.zeros(len(student))  # with `score=None`, each row stands for a score, and is placed so
    if options.score is not None:
        measure = _measures(tests, subject, stage)
        y = checked_scores(
            table, formula, scores.values, scores.row, measure, year, options.standardize
        )
    observations = Observations(student, year, subject, stage, y)
    origin = _origin(rows, linked[TEACHER], formula, options)
    traits = {name: read_trait(rows.covariates, name, scores.row) for name in options.compare_by}
    if schools is not None and options.school is not None:
        schools = observed_links(schools, tests, observations)
        _require_links(schools, options.school, options)
        linked.setdefault(options.school, schools)
    if options.has_errors:
        errors = measurement_errors(tests, observations, scores.values, formula, options)
        observations = replace(observations, error=errors)
    encoding = {"year": None} | roles | slope_encoding
    fixed = FixedEffects(FixedColumns.from_entries(len(y), []), [], formula.text, encoding)
    return Roster(
        cells.student.labels, tests, observations, linked, fixed, origin, options, traits=traits
    )


def _read_variables(
    covariates: Covariates,
    keyed: KeyedRows,
    formula: Formula,
    roles: dict[str, str],
    options: ReadOptions,
) -> tuple[dict, RowMask]:
    """Return the scores and the covariates by name, and which rows have all that they need."""
    table = covariates.table
    variables: dict = dict(keyed.responses)
    for name in formula.covariates:
        if name not in roles.values():
            variables[name] = covariates.read(
                name, partial(read_covariate, name=name, formula=formula)
            )
    fate = "are not used" if options.prior is None else "serve only as earlier ones"
    is_complete = complete_rows(table, variables, keyed.is_scored, f"their scores {fate}")
    if not np.any(keyed.is_scored & is_complete):
        raise DataError(
            f"No row has a score and every covariate. {table.warnings[-1]}", code="no-rows"
        )
    # An earlier score needs no covariates.
    return variables, is_complete | (options.prior is not None)


def _origin(rows: Rows, teachers: Memberships, formula: Formula, options: ReadOptions) -> Origin:
    """Record what became of each row of the input."""
    table, cells, scores = rows.table, rows.cells, rows.scores
    labels, row_score = table.frame.index, scores.row_score
    if table.whole is not None:  # `where=` has left some rows out
        labels = table.whole.frame.index
        row_score = np.full(len(table.whole), -1)
        row_score[table.kept] = scores.row_score
    is_taught = cells.placed & cells.linked(teachers)[np.where(cells.placed, cells.number(), 0)]
    is_as_given = options.score is not None and not (formula.left or options.standardize)
    unused = unused_rows(
        table,
        rows.covariates.source,
        options,
        formula.responses[0] if is_as_given else None,
        {NO_COVARIATE: rows.is_scored & ~rows.is_complete, NO_SCORE: ~rows.is_scored & ~is_taught},
        {f"was set aside for the {options.duplicates} score of the year": scores.set_aside},
    )
    fates = accounting(
        table, scores, rows.is_scored, rows.is_complete, is_taught, options.duplicates
    )
    has_link_table = rows.covariates.source is not None
    return Origin(table.source, "", labels, row_score, fates, unused, has_link_table)


def digest_of(tables: list[Table]) -> str:
    """Return a SHA-256 of the input. That of a frame covers the columns read so far."""
    digests = [table.digest() for table in tables]
    return digests[0] if len(tables) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()


def _read_grades(table: Table, is_scored: RowMask, options: ReadOptions) -> Grades | None:
    if options.grade is None:
        return None
    grades = read_grades(table, table.role("grade", options.grade))
    require_filled(table, grades.codes, is_scored, options.grade, "a grade")
    return grades


def _roles_in(formula: Formula, table: Table, options: ReadOptions) -> dict[str, str]:
    """Return the formula's own names for the subject, the grade and the year."""
    return {
        role: name
        for role, column in options.roles.items()
        for name in formula.covariates
        if name == column or (table.has(name) and table.find(name) == table.find(column))
    }


def _without_footnotes(
    table: Table, keys: Cells, is_scored: RowMask, options: ReadOptions
) -> Cells:
    """Drop the students who have no year, as a footnote has none, and subjects without scores."""
    keys = keys._replace(student=restrict(keys.student, in_use(keys.student, keys.year.codes >= 0)))
    if keys.subject is None:
        return keys
    is_tested = in_use(keys.subject, is_scored)
    if not is_tested.all():
        untested = listing(keys.subject.labels[~is_tested])
        table.notes.append(
            Message("left-out", f"Subject {untested} has no scores, and is left out.")
        )
    require_few_subjects(table, keys.subject.labels[is_tested], options.subject)
    return keys._replace(subject=restrict(keys.subject, is_tested))


def _require_links(links: Memberships, grouping: str, options: ReadOptions) -> None:
    if not len(links):
        raise DataError(
            f"No student has a known ID in column {column_of(grouping, options)!r}: every one "
            "is blank or NA, or has a share of 0. Check that teacher=, links=, groups= and "
            "school= name the right columns.",
            code="bad-id",
        )


def _measures(
    tests: Tests, subject: Int[np.ndarray, " scores"], stage: Int[np.ndarray, " scores"]
) -> Coded:
    """Return each score's subject and stage as one code, with labels for messages."""
    suffixes = [""] if tests.subjects is None else [f" {label}" for label in tests.subjects]
    labels = [f"{tests.stage_word} {name}{suffix}" for suffix in suffixes for name in tests.stages]
    return Coded(subject * len(tests.stages) + stage, pd.Index(labels))
