"""A look over a finished roster with all the guards, for what its owner may not have meant."""

import numpy as np

from jaxvam.data.keys import positions
from jaxvam.errors import Message
from jaxvam.roster.build import Reading
from jaxvam.roster.guards.classes import numbers_in_several_schools, reused_numbers
from jaxvam.roster.guards.cohorts import several_cohorts
from jaxvam.roster.guards.ids import false_students
from jaxvam.roster.guards.newest_year import lost_to_where
from jaxvam.roster.guards.rows import odd_rows, odd_scores
from jaxvam.roster.guards.shared import InputTable, classes_of_scores
from jaxvam.roster.link_table import common_cells
from jaxvam.roster.links import column_of
from jaxvam.roster.roster import TEACHER, Roster, Survey
from jaxvam.roster.survey import take_survey
from jaxvam.tables.table import Table, count_of, listing


def review(reading: Reading) -> Survey:
    """Add the guards' notes and warnings to the data's table, and return the survey."""
    roster, options = reading.roster, reading.roster.options
    table = reading.rows.table
    survey = take_survey(roster)
    table.warnings += lost_to_where(table, next(iter(reading.formula.responses), None), options)
    _review_labels(table, roster)
    # With neither scores nor grades, the rows may span any time.
    if options.score is not None or roster.tests.grades is not None:
        table.warnings += odd_rows(roster, survey, reading.is_for_ratings)
    # A wild score spoils its test's deviation, and so every figure of its row.
    is_wild = any(warning.code == "wild-score" for warning in table.warnings)
    if options.score is not None and (not is_wild or "wild-score" in options.accept):
        table.warnings += odd_scores(roster, survey)
    if options.rated == TEACHER and options.school_key is not None:
        table.warnings += numbers_in_several_schools(roster, options.school_key)
    if roster.tests.grades is None or (options.rated == TEACHER and options.school_key is None):
        _search_unused_columns(reading)
    return survey


def _search_unused_columns(reading: Reading) -> None:
    """Look for a column of grades or of schools that the user has not named."""
    roster, options = reading.roster, reading.roster.options
    table, cells, links = reading.rows.covariates
    row = reading.rows.scores.row
    classes = classes_of_scores(roster, roster.teachers)
    sources = [InputTable(table, row)]
    if links is not None:
        of_data, of_links, n_cells = common_cells(cells, links.keys)
        link_row = np.full(n_cells, -1, np.int32)  # by cell
        link_row[of_links[links.kept]] = np.flatnonzero(links.kept)
        sources.append(InputTable(links.table, link_row[of_data[row]]))
        del of_data, of_links, link_row  # in a state, they are large
    if roster.tests.grades is None:
        modelled = [*reading.formula.covariates, *options.roles.values()]
        modelled += [*options.groups, *options.slopes]
        table.warnings += several_cohorts(sources, roster, classes, modelled)
    if options.rated == TEACHER and options.school_key is None:
        table.warnings += reused_numbers(sources, roster, classes)


def _review_labels(table: Table, roster: Roster) -> None:
    """Look over the IDs and the subjects, and say which scores and subjects have no links."""
    tests, options = roster.tests, roster.options
    score_cell = tests.cells(roster.scores)
    for grouping, links in roster.modelled_links.items():
        n_unlinked = np.count_nonzero(positions(tests.cells(links), score_cell) < 0)
        if n_unlinked and grouping != options.section:  # most classes are one section
            text = (
                f"For {count_of(n_unlinked, 'score' if options.score else 'row')}, that year's "
                f"{column_of(grouping, options)!r} is unknown and is taken to be an average one."
            )
            table.notes.append(Message("unknown-teacher", text))
    table.warnings += false_students(roster.students)
    if tests.subjects is None:
        return
    table.notes.append(Message("reading", f"Subjects: {', '.join(map(str, tests.subjects))}."))
    n_links = np.bincount(roster.teachers.subject, minlength=tests.n_subjects)
    if not n_links.all():
        text = (
            f"No teacher is linked to the subject {listing(tests.subjects[n_links == 0])}. Its "
            "scores only help to tell the students apart."
        )
        table.warnings.append(Message("untaught-subject", text))
