"""From a user's tables to a roster's tests, observations and memberships.

The roster's fixed effects are left to the builder of the model's family, in `jaxvam.families`.
A *cell* is one student in one year and subject.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.data.keys import positions
from jaxvam.data.rows import Memberships, Observations
from jaxvam.data.tests import Tests
from jaxvam.errors import DataError, Message
from jaxvam.limits import MAX_SUBJECTS
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.borrowing import Covariates
from jaxvam.roster.courses import with_course_grades
from jaxvam.roster.duplicates import Scores, one_score_each, require_one_occasion
from jaxvam.roster.formula.covariates import categorical, complete_rows, read_covariate, role_values
from jaxvam.roster.formula.encoding import blank_encoding
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.formula.scores import checked_scores
from jaxvam.roster.guards.newest_year import find_strays
from jaxvam.roster.guards.wild import find_missing_codes
from jaxvam.roster.keys import Cells, RowMask, require_filled, require_keys
from jaxvam.roster.link_table import read_link_table
from jaxvam.roster.links import build_links, column_of, read_members
from jaxvam.roster.measurement import (
    measurement_errors,
    read_errors,
    read_precisions,
    with_blank_errors_filled,
)
from jaxvam.roster.opening import KeyedRows
from jaxvam.roster.promotion import enrol, place_in_grades
from jaxvam.roster.roster import TEACHER, FixedEffects, Origin, Roster, observed_links
from jaxvam.roster.slopes import attach_slopes
from jaxvam.roster.spacing import read_calendar
from jaxvam.roster.terms import TermRoles, require_school_years
from jaxvam.roster.traits import read_trait
from jaxvam.roster.unused import NO_COVARIATE, NO_SCORE, unused_rows
from jaxvam.tables.grades import Grades, read_grades_and_courses
from jaxvam.tables.ids import Coded, in_use, restrict
from jaxvam.tables.table import Table, listing
from jaxvam.tables.years import locate

STRAY = "had a stray score, after the last year with tests"


class Rows(NamedTuple):
    """The data's rows, as they were read."""

    covariates: Covariates  # the data's table and the links', with the years in time order
    variables: pd.DataFrame  # the formula's columns, and any errors of measurement
    is_scored: RowMask
    is_complete: RowMask  # whether each row has all the covariates that it needs
    is_stray: RowMask  # the few scores that follow the last year with tests, and are left out
    scores: Scores  # one for each cell
    terms: TermRoles | None = None
    starts: Scores | None = None  # with terms, each cell's score in the first one

    @property
    def table(self) -> Table:
        return self.covariates.table

    @property
    def cells(self) -> Cells:
        return self.covariates.cells

    @property
    def standing(self) -> RowMask:
        """The rows that have their keys, and did not lose to another score of their cell."""
        return self.cells.placed & ~self.scores.set_aside


class Reading(NamedTuple):
    """A roster whose X has no columns yet, with the input from which X and any events are made."""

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
    """Read and check the rest of the input, once its keys and scores have been read.

    Args:
        tables: the data, and then any links. Notes and warnings are added to them.
        keyed: the keys and scores of the data's rows.
        formula: the scores' formula.
        outcome_formula: the outcome's formula, if it has one.
        options: how to read the tables.
        is_for_ratings: whether the data is for the ratings model, which needs only each test's
            usual error of measurement.
    """
    table = tables[0]
    links = tables[1] if len(tables) > 1 else None
    members = read_members(table, links, options)
    is_linked = np.zeros(len(table), bool)
    for grouping in members.keys() & {TEACHER, *options.groups}:
        is_linked |= members[grouping].codes >= 0
    require_keys(table, keyed.keys, keyed.has_score | is_linked, options)
    grades = None
    if options.grade is not None:
        grades, is_course = read_grades_and_courses(table, table.role("grade", options.grade))
        require_filled(table, grades.codes, keyed.has_score & ~is_course, options.grade, "a grade")
    keyed, is_stray, options = _without_false_scores(table, keyed, grades, options)
    is_scored, has_score = keyed.is_scored, keyed.has_score
    keys = _without_idle_keys(table, keyed.keys, is_scored, options)
    link_table = None
    if links is not None:
        of_outcome = outcome_formula.covariates if outcome_formula else []
        columns = [*formula.covariates, *options.compare_by, *of_outcome]
        link_table = read_link_table(links, table, keys, columns, options)

    covariates = Covariates(table, keys, link_table)
    variables, is_complete = _read_variables(covariates, keyed, formula, options)
    if options.error is not None:
        errors = read_errors(table, has_score, formula, options.error)
        variables[options.error] = errors
    if options.precision is not None:
        variables[options.precision] = read_precisions(table, is_scored, options.precision)
    is_used = (has_score & is_complete) | (is_linked & keys.placed)
    calendar = read_calendar(table, keys, is_used, link_table, options)
    cells = keys._replace(year=locate(keys.year, calendar.labels))
    if grades is not None:
        grades = with_course_grades(table, cells, calendar.times, grades, is_course)
    for role, name in _roles_in(formula, table, options).items():
        variables[name] = role_values(role, cells, grades, as_numbers=name in formula.as_values)
    if grades is not None:  # two rows of one cell differ if their grades do
        variables.setdefault(str(options.grade), categorical(grades.coded))

    frame = pd.DataFrame(variables, range(len(table)), copy=False)
    is_placed_score = is_scored & cells.placed
    require_one_occasion(table, cells, frame[formula.responses], is_placed_score, options)
    rule = (formula.responses, options.duplicates)
    scores = one_score_each(table, cells, frame, is_placed_score, is_complete, *rule)
    covariates = covariates._replace(cells=cells)
    rows = Rows(covariates, frame, is_scored, is_complete, is_stray, scores, keyed.terms)
    if keyed.terms is not None and np.any(is_start := keyed.terms.is_start & cells.placed):
        of_scores = frame.filter([*formula.responses, options.error])
        starts = one_score_each(table, cells, of_scores, is_start, is_start, *rule)
        rows = rows._replace(starts=starts)

    memberships = build_links(rows.covariates, rows.standing, members, options, is_for_ratings)
    if is_for_ratings and (links is not None or options.names_weight):
        options = replace(options, scale_shares=True)  # so that new rows are read alike
    subjects = None if cells.subject is None else cells.subject.labels
    tests = Tests(subjects, None, calendar.labels, calendar.times, calendar.times)
    n_links = len(memberships[TEACHER]) + (0 if link_table is None else link_table.n_strangers)
    roster = _assemble(rows, tests, grades, memberships, formula, options)
    roster = with_blank_errors_filled(table, roster, is_for_ratings)
    return Reading(roster, rows, formula, n_links - len(roster.teachers), is_for_ratings)


def _without_false_scores(
    table: Table, keyed: KeyedRows, grades: Grades | None, options: ReadOptions
) -> tuple[KeyedRows, RowMask, ReadOptions]:
    """Blank the codes for no score, and leave out the stray scores of a later year.

    This also returns which rows are stray, and the options with the codes in `missing_scores`.
    """
    keys = keyed.keys
    test = keys.occasion()
    if grades is not None:
        test = test * (len(grades.labels) + 1) + grades.codes + 1
    if keyed.terms is not None:
        test = 2 * test + keyed.terms.is_start
    for y in keyed.responses.values():  # as they were read, before any scale hides a code
        if codes := find_missing_codes(table, y, test, keyed.has_score, options.accept):
            keyed = keyed.without_scores(np.isin(y, codes))
            named = [*(options.missing_scores or ()), *(f"{code:.15g}" for code in codes)]
            options = replace(options, missing_scores=named)
    is_stray = np.zeros(len(table), bool)
    # The paper's model gives each year a variance of its own, and says if one is too thin.
    if grades is not None or options.prior is not None:
        is_stray = find_strays(table, keys.year, test, keyed.is_scored, options)
    if is_stray.any():
        year = Coded(np.where(is_stray, -1, keys.year.codes), keys.year.labels)
        keyed = keyed.without_scores(is_stray)._replace(keys=keys._replace(year=year))
    return keyed, is_stray, options


def _without_idle_keys(
    table: Table, keys: Cells, is_scored: RowMask, options: ReadOptions
) -> Cells:
    """Drop the "students" who have no year, such as footnotes, and subjects without scores."""
    keys = keys._replace(student=restrict(keys.student, in_use(keys.student, keys.year.codes >= 0)))
    if keys.subject is None:
        return keys
    is_tested = in_use(keys.subject, is_scored)
    if not is_tested.all():
        text = f"Subject {listing(keys.subject.labels[~is_tested])} has no scores, and is left out."
        table.notes.append(Message("left-out", text))
    if is_tested.sum() > MAX_SUBJECTS:
        raise DataError(
            f"Column {options.subject!r} has {is_tested.sum():,} different subjects, and the limit "
            f"is {MAX_SUBJECTS}. Check that subject= names the subjects, or keep some with where=.",
            code="too-large",
        )
    return keys._replace(subject=restrict(keys.subject, is_tested))


def _roles_in(formula: Formula, table: Table, options: ReadOptions) -> dict[str, str]:
    """Return the formula's own names for the subject, the grade and the year, by their role."""
    return {
        role: name
        for role, column in options.roles.items()
        for name in formula.covariates
        if name == column or (table.has(name) and table.find(name) == table.find(column))
    }


def _read_variables(
    covariates: Covariates, keyed: KeyedRows, formula: Formula, options: ReadOptions
) -> tuple[dict, RowMask]:
    """Return the scores and the covariates by name, and which rows have all that they need."""
    table = covariates.table
    roles = _roles_in(formula, table, options)
    variables: dict = dict(keyed.responses)
    for name in formula.covariates:
        if name not in roles.values():
            variables[name] = covariates.read(name, partial(read_covariate, formula=formula))
    fate = "are not used" if options.prior is None else "serve only as earlier ones"
    is_complete = complete_rows(table, variables, keyed.is_scored, f"their scores {fate}")
    if not np.any(keyed.is_scored & is_complete):
        text = f"No row has a score and every covariate. {table.warnings[-1]}"
        raise DataError(text, code="no-rows")
    # An earlier score needs no covariates.
    return variables, is_complete | (options.prior is not None)


def _assemble(
    rows: Rows,
    tests: Tests,
    grades: Grades | None,
    memberships: dict[str, Memberships],
    formula: Formula,
    options: ReadOptions,
) -> Roster:
    """Place the scores and the links in their stages, and gather them into a roster."""
    table, cells, scores = rows.table, rows.cells, rows.scores
    places = {column: memberships[column] for column in options.places.values()}
    placed = [TEACHER, *options.groups, *filter(None, [options.section])]
    links = {name: memberships[name] for name in placed}
    memberships.clear()  # in a state, the links that these replace are large
    row = scores.row if rows.starts is None else np.append(scores.row, rows.starts.row)
    student, year, subject = cells.split(cells.number()[row])
    stage = year
    if grades is not None:
        enrolment = enrol(cells, tests.times, grades, rows.standing, scores.row)
        grades, links = place_in_grades(table, enrolment, grades, row, links)
        del enrolment  # in a state, it is as large as the roster
        tests = replace(tests, grades=grades.labels, stage_times=grades.numbers.astype(float))
        stage = grades.codes
    for grouping in links:
        _require_links(links[grouping], grouping, options)
    encoding = blank_encoding() | _roles_in(formula, table, options)
    links[TEACHER] = attach_slopes(
        links[TEACHER], rows.covariates, rows.standing, options.slopes, encoding
    )
    sittings = Observations(student, year, subject, stage, np.zeros(len(student)))
    of_scores = sittings if rows.starts is None else sittings.take(slice(len(scores.row)))
    observations = _with_scores(table, tests, of_scores, scores, formula, options)
    starts = None
    if rows.starts is not None:
        of_starts = sittings.take(slice(len(scores.row), None))
        starts = _with_scores(table, tests, of_starts, rows.starts, formula, options)
        require_school_years(tests, observations, starts)
    origin = _origin(rows, links[TEACHER], formula, options)
    traits = {name: read_trait(rows.covariates, name, scores.row) for name in options.compare_by}
    for column, of_place in places.items():
        of_place = observed_links(of_place, tests, observations)
        _require_links(of_place, column, options)
        links.setdefault(column, of_place)
    no_columns = FixedColumns.from_entries(len(observations), [])
    fixed = FixedEffects(no_columns, [], formula.text, encoding)
    roster = Roster(cells.student.labels, tests, observations, links, fixed, origin, options)
    return replace(roster, starts=starts, traits=traits)


def _with_scores(
    table: Table,
    tests: Tests,
    sittings: Observations,
    scores: Scores,
    formula: Formula,
    options: ReadOptions,
) -> Observations:
    """Give the sittings these scores, checked, and any errors of measurement or weights.

    With `score=None` their zeros stay, so that the rows are placed as scores would be.
    """
    if options.score is not None:
        y = checked_scores(table, formula, scores, tests, sittings, options.standardize)
        sittings = replace(sittings, y=y)
    if options.precision in scores.values:  # a year's first test has none, as it only predicts
        sittings = replace(sittings, precision=scores.values[options.precision].to_numpy())
    if not options.has_errors:
        return sittings
    errors = measurement_errors(tests, sittings, scores.values, formula, options)
    return replace(sittings, error=errors)


def _require_links(links: Memberships, grouping: str, options: ReadOptions) -> None:
    if not len(links):
        raise DataError(
            f"No student has a known ID in column {column_of(grouping, options)!r}: every one "
            "is blank or NA, or has a share of 0. Check that teacher=, links=, groups=, "
            "school=, district= and section= name the right columns.",
            code="bad-id",
        )


def _origin(rows: Rows, teachers: Memberships, formula: Formula, options: ReadOptions) -> Origin:
    """Record what became of each row of the input."""
    table, cells, scores = rows.table, rows.cells, rows.scores
    labels = (table.whole or table).frame.index
    row_score = scores.row_score
    if table.whole is not None:  # `where=` has left some rows out
        row_score = np.full(len(labels), -1)
        row_score[table.kept] = scores.row_score
    is_start = is_between = np.zeros(len(table), bool)
    if rows.terms is not None:
        is_start, is_between = rows.terms.is_start & cells.placed, rows.terms.is_between
    is_unscored = ~(rows.is_scored | is_start | is_between | rows.is_stray)
    is_idle = is_unscored.copy()  # a row with no score, and with no teacher in its cell
    unscored = np.flatnonzero(is_idle & cells.placed)
    is_idle[unscored] = positions(cells.of_links(teachers), cells.number()[unscored]) < 0
    is_incomplete = rows.is_scored & ~rows.is_complete
    rule = options.duplicates
    repeated = "averaged with another row's score" if rule == "mean" else "repeated another row"
    counts = {
        "gave a score": len(scores.row),
        repeated: np.sum(scores.row_score >= 0) - len(scores.row),
        f"set aside for the student's {rule} score of the year": scores.set_aside.sum(),
        "lost the score to a missing covariate": is_incomplete.sum(),
        "gave the score of a year's first test": is_start.sum(),
        "had a score from the middle of a year, or from the summer": is_between.sum(),
        STRAY: rows.is_stray.sum(),
        f"had a {options.rated} and no score": np.sum(is_unscored & ~is_idle),
        f"had no {options.rated} and no score": is_idle.sum(),
        "left out by where=": len(labels) - len(table),
    }
    fates = {fate: int(count) for fate, count in counts.items() if count}
    is_score_as_read = options.score is not None and not (formula.left or options.standardize)
    unused = unused_rows(
        table,
        rows.covariates.source,
        options,
        score=formula.responses[0] if is_score_as_read else None,
        with_links={NO_COVARIATE: is_incomplete, NO_SCORE: is_idle},
        without_links={
            f"was set aside for the {rule} score of the year": scores.set_aside,
            STRAY: rows.is_stray,
        },
    )
    has_link_table = rows.covariates.source is not None
    return Origin(table.source, "", labels, row_score, fates, unused, has_link_table)
