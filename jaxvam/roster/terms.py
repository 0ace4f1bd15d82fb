"""Data with several tests a year, in which growth runs from the year's first test to its last.

The last term's score is the *cell's* (the student's, in that year and subject). The first term's is
its *start*, which serves as an earlier score. A test in between is used for nothing, since it holds
part of the teaching that is being rated. The summer is nobody's.
"""

from typing import NamedTuple

import numpy as np

from jaxvam.data.keys import numbered, positions
from jaxvam.data.rows import Observations
from jaxvam.data.tests import Tests
from jaxvam.errors import DataError, Message
from jaxvam.roster.keys import Cells, RowMask, RowValues, require_filled
from jaxvam.tables.table import Table, listing
from jaxvam.tables.terms import FALL, SUMMER, read_terms


class TermRoles(NamedTuple):
    """What the score of each row is used for. A row without a score has none of these."""

    is_last: RowMask
    is_start: RowMask
    is_between: RowMask  # in the middle of the year, or in the summer


def find_term_roles(
    table: Table, column: str, keys: Cells, y: RowValues, is_scored: RowMask
) -> TermRoles:
    """Tell what each score is for, from its term in this `column`, and note how they were read.

    A subject that students sit once a year, such as a course that ends in either semester, has no
    starts: any of its scores is the year's last.
    """
    term, labels = read_terms(table, column)
    require_filled(table, term, is_scored, column, "a term")
    is_summer = np.append(labels == SUMMER, False)[term]
    in_year = is_scored & keys.placed & ~is_summer
    first, last = term[in_year].min(initial=len(labels)), term[in_year].max(initial=-1)
    if last < 0 or labels[last] == FALL:
        raise DataError(
            f"Column {column!r} has no scores from the end of a school year, so they do not show "
            "what that year's teachers did. Add the spring's scores. Or leave term= out, and link "
            "each score to the teacher who had the student before it.",
            code="bad-terms",
        )
    is_last = in_year & (term == last)
    is_last |= in_year & _is_sat_once(keys, y, is_last, in_year & (term < last))
    is_start = in_year & ~is_last & (term == first)
    text = f"A year's growth runs from its {labels[first]!r} test to its {labels[last]!r} test."
    if not is_start.any():
        text = "No subject has a test at both ends of a year, so growth runs from year to year."
    is_between = is_scored & ~is_last & ~is_start
    if is_between.any():
        text += f" The scores of {listing(labels[np.unique(term[is_between])])} are not used."
    table.notes.append(Message("reading", text))
    return TermRoles(is_last | (is_scored & ~keys.placed), is_start, is_between & keys.placed)


def _is_sat_once(keys: Cells, y: RowValues, is_last: RowMask, is_earlier: RowMask) -> RowMask:
    """Tell which rows are of a subject whose earlier terms' scores are seldom followed by another.

    Years without the last term, such as one that is still running, tell nothing of that.
    """
    cell = keys.number()
    order = np.flatnonzero(is_last)[np.argsort(cell[is_last])]
    subject = np.zeros_like(cell) if keys.subject is None else keys.subject.codes
    has_last = np.zeros((len(keys.year.labels), keys.n_subjects), bool)
    has_last[keys.year.codes[is_last], subject[is_last]] = True
    asked = np.flatnonzero(is_earlier & has_last[keys.year.codes, subject])
    later = np.append(y[order], np.nan)[positions(cell[order], cell[asked])]
    is_followed = np.isfinite(later) & (later != y[asked])  # an equal one may be a repeated row
    n_followed = np.bincount(subject[asked], is_followed, keys.n_subjects)
    return (2 * n_followed < np.bincount(subject[asked], minlength=keys.n_subjects))[subject]


def shares_of_terms(table: Table, column: str, cells: Cells, rows: RowMask) -> RowValues:
    """Return the part of its cell's year that each of these rows' terms is. The summer is none."""
    term, labels = read_terms(table, column)
    in_year = rows & ~np.append(labels == SUMMER, False)[term]
    cell = numbered(cells.number()[in_year])[1]
    cell_terms = numbered(cell * (len(labels) + 1) + term[in_year] + 1)[0]
    shares = np.zeros(len(table))
    shares[in_year] = 1 / np.bincount(cell_terms // (len(labels) + 1))[cell]
    return shares


def require_school_years(tests: Tests, scores: Observations, starts: Observations) -> None:
    """Refuse years that run with the calendar, in which the spring comes before the fall."""
    score = positions(tests.cells(scores), tests.cells(starts))
    is_moved_up = (starts.stage > scores.stage[score])[score >= 0]
    if 2 * is_moved_up.sum() > len(is_moved_up):
        raise DataError(
            "Most students are in a higher grade in a year's first term than in its last, so the "
            "years seem to be the calendar's. Give each row its school year, so that a fall and "
            "the spring after it have the same one.",
            code="bad-terms",
        )
