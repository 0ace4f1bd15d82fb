"""The events of `missing=`: whether a student who had a teacher for a test then took it."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Bool, Int

from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.data.rows import Events
from jaxvam.data.tests import Tests
from jaxvam.errors import DataError, Message
from jaxvam.roster.roster import STRAY_SHARE, Roster
from jaxvam.tables.table import Table, counted, listing

TestMask = Bool[np.ndarray, " tests"]


def find_attendance(
    table: Table, roster: Roster, unusable: Int[np.ndarray, " some"], n_lost_links: int
) -> Events:
    """Return an event for each cell with a teacher, in the tests that some took and some missed.

    `unusable` are the cells whose score was dropped for a missing covariate, which are no
    absences. `n_lost_links` were left out because the data has no row or grade for their students.
    """
    if n_lost_links:
        text = (
            f"missing= does not count {counted(n_lost_links, 'link')} as absences, since the data "
            "has no row or no grade for their students. If they missed every test, add their "
            "rows, with the score blank."
        )
        table.warnings.append(Message("uncounted-absences", text))
    tests = roster.tests
    due = roster.teachers.take(np.diff(tests.cells(roster.teachers), prepend=-1) > 0)
    due = due.take(roster.are_counted(due) | ~np.isin(tests.cells(due), unusable))
    n_due = tests.count(due).ravel()
    n_taken = tests.total(due, roster.are_counted(due)).ravel()
    is_modelled = _choose_tests(table, tests, n_due, n_taken)
    if roster.origin.has_link_table and table.whole is not None:
        text = "A link whose score where= has left out counts as a missed test."
        table.notes.append(Message("reading", text))

    due = due.take(is_modelled[tests.number(due)])
    is_yes = roster.are_counted(due)
    record = due.student * tests.cohorts.size + tests.cohorts[due.year, due.stage]
    if not np.isin(record[~is_yes], record[is_yes]).any():
        raise DataError(
            "missing= needs students who took one test and missed another, and every student here "
            "has all of their scores or none. So nothing shows how the absent would have scored. "
            "Add other years, or leave missing= out.",
            code="no-absences",
        )
    rates = n_taken[is_modelled] / n_due[is_modelled]
    marginal = np.array([NormalDist().inv_cdf(rate) for rate in rates])
    x = FixedColumns.of_cells((is_modelled.cumsum() - 1)[tests.number(due)], len(rates))
    names = [f"attendance[{name}]" for name in _test_names(tests, is_modelled)]
    return Events(due.student, due.year, due.subject, due.stage, is_yes, marginal, x, names)


def _choose_tests(table: Table, tests: Tests, n_due: np.ndarray, n_taken: np.ndarray) -> TestMask:
    """Tell which tests were really given and were missed by somebody, and note the others."""
    was_given = n_taken > STRAY_SHARE * n_due
    is_full = n_taken == n_due
    if not np.any(was_given & ~is_full):
        raise DataError(
            "missing= models who missed a test, but no score is missing from any test that was "
            "given. An absence is a row or a link that has a teacher and no score: keep those "
            "in the data, or leave missing= out.",
            code="no-absences",
        )
    causes = {
        "which next to nobody took, and which is no absence": ~was_given,
        "which nobody missed": is_full,
    }
    for cause, is_left_out in causes.items():
        if names := _test_names(tests, is_left_out & (n_due > 0)):
            text = f"Attendance leaves out {counted(len(names), 'test')}, {cause}"
            table.notes.append(Message("left-out", f"{text}: {listing(names)}."))
    return was_given & ~is_full


def _test_names(tests: Tests, is_chosen: TestMask) -> list[str]:
    """Return a name such as "math, grade 4, 2024" for each chosen test."""
    names = []
    for subject, stage, year in np.argwhere(is_chosen.reshape(tests.shape)):
        of_subject = "" if tests.subjects is None else f"{tests.subjects[subject]}, "
        of_grade = "" if tests.grades is None else f"grade {tests.grades[stage]}, "
        names.append(f"{of_subject}{of_grade}{tests.years[year]}")
    return names
