"""The events of `missing=`: whether a student who had a teacher for a test then took it."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Bool

from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.data.rows import Events
from jaxvam.data.tests import Tests
from jaxvam.errors import DataError, Message
from jaxvam.roster.build import Reading
from jaxvam.roster.roster import STRAY_SHARE, Roster
from jaxvam.tables.table import count_of, listing


def find_attendance(roster: Roster, reading: Reading) -> Events:
    """Return an event for each student who had a teacher for a test: yes if it was taken.

    Tests that nobody missed, or next to nobody took, are left out with a note on the data's table.
    """
    rows, table, tests = reading.rows, reading.rows.table, roster.tests
    if n_lost_links := reading.n_lost_links:
        text = (
            f"missing= does not count {count_of(n_lost_links, 'link')} as absences, since the data "
            "has no row or no grade for their students. If they missed every test, add their "
            "rows, with the score blank."
        )
        table.warnings.append(Message("uncounted-absences", text))
    # A score that was dropped for a missing covariate is no absence.
    unusable = rows.cells.number()[rows.is_scored & rows.cells.placed & ~rows.is_complete]
    due = roster.teachers.take(np.diff(tests.cells(roster.teachers), prepend=-1) > 0)
    due = due.take(roster.are_counted(due) | ~np.isin(tests.cells(due), unusable))
    n_due = tests.count(due).ravel()
    n_taken = tests.total(due, roster.are_counted(due)).ravel()
    is_modelled = (n_taken > STRAY_SHARE * n_due) & (n_taken < n_due)
    if names := _test_names(tests, ~is_modelled & (n_due > 0)):
        text = "Attendance leaves out the tests that next to nobody took, or that nobody missed"
        table.notes.append(Message("left-out", f"{text}: {listing(names)}."))

    due = due.take(is_modelled[tests.number(due)])
    is_yes = roster.are_counted(due)
    record = due.student * tests.cohorts.size + tests.cohorts[due.year, due.stage]
    if not np.isin(record[~is_yes], record[is_yes]).any():
        raise DataError(
            "missing= needs students who took one test and missed another, but here no score is "
            "missing, or students have all of their scores or none. An absence is a row or a link "
            "that has a teacher and no score: keep those in the data, or leave missing= out.",
            code="no-absences",
        )
    rates = n_taken[is_modelled] / n_due[is_modelled]
    marginal = np.array([NormalDist().inv_cdf(rate) for rate in rates])
    x = FixedColumns.of_cells((is_modelled.cumsum() - 1)[tests.number(due)], len(rates))
    names = [f"attendance[{name}]" for name in _test_names(tests, is_modelled)]
    return Events(due.student, due.year, due.subject, due.stage, is_yes, marginal, x, names)


def _test_names(tests: Tests, is_chosen: Bool[np.ndarray, " tests"]) -> list[str]:
    """Return a name such as "math, grade 4, 2024" for each chosen test."""
    names = []
    for subject, stage, year in np.argwhere(is_chosen.reshape(tests.shape)):
        of_subject = "" if tests.subjects is None else f"{tests.subjects[subject]}, "
        of_grade = "" if tests.grades is None else f"grade {tests.grades[stage]}, "
        names.append(f"{of_subject}{of_grade}{tests.years[year]}")
    return names
