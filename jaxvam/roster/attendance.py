"""`missing=`: for each subject and year with a teacher, whether the student has a score."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Int

from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.data.rows import Events
from jaxvam.errors import DataError, Message
from jaxvam.roster.roster import STRAY_SHARE, Roster
from jaxvam.tables.table import Table, counted, listing


def find_attendance(
    table: Table, roster: Roster, unusable: Int[np.ndarray, " some"], n_unplaced: int
) -> Events:
    """`unusable` are the cells whose score lacks a covariate. They are no absences."""
    if n_unplaced:
        table.warnings.append(
            Message(
                "uncounted-absences",
                f"missing= does not count {counted(n_unplaced, 'link')} as absences, since the "
                "data has no row or no grade for their students. If they missed every test, add "
                "their rows, with the score blank.",
            )
        )
    links, cell = roster.teachers, roster.tests.cells(roster.teachers)
    links = links.take(np.diff(cell, prepend=-1) > 0)
    is_yes = roster.scores_of(links) >= 0
    is_known = is_yes | ~np.isin(roster.tests.cells(links), unusable)
    shape = (roster.tests.n_subjects, len(roster.tests.stages), len(roster.tests.years))
    test = np.ravel_multi_index((links.subject, links.stage, links.year), shape)
    n_due, n_taken = (np.bincount(test, each, np.prod(shape)) for each in (is_known, is_yes))
    was_given, is_full = n_taken > STRAY_SHARE * n_due, n_taken == n_due

    def names(chosen: np.ndarray) -> list[str]:
        return [_name(roster, *place) for place in np.argwhere(chosen.reshape(shape))]

    is_used = was_given & ~is_full
    if not is_used.any():
        raise DataError(
            "missing= models who missed a test, but no score is missing from any test that was "
            "given. An absence is a row or a link that has a teacher and no score: keep those "
            "in the data, or leave missing= out.",
            code="no-absences",
        )
    for chosen, cause in (
        (~was_given, "which next to nobody took, and which is no absence"),
        (is_full, "which nobody missed"),
    ):
        if left_out := names(chosen & (n_due > 0)):
            text = f"Attendance leaves out {counted(len(left_out), 'test')}, {cause}"
            table.notes.append(Message("left-out", f"{text}: {listing(left_out)}."))
    if roster.origin.has_link_table and table.whole is not None:
        text = "A link whose score where= has left out counts as a missed test."
        table.notes.append(Message("reading", text))

    chosen = is_known & is_used[test]
    links, is_yes = links.take(chosen), is_yes[chosen]
    _require_mixed_record(
        links.student * roster.tests.cohorts.size + roster.tests.cohorts[links.year, links.stage],
        is_yes,
    )
    cell = (is_used.cumsum() - 1).astype(np.int32)[test[chosen]]
    return Events(
        links.student, links.year, links.subject, links.stage, is_yes,
        np.array([NormalDist().inv_cdf(rate) for rate in n_taken[is_used] / n_due[is_used]]),
        FixedColumns.of_cells(cell, is_used.sum()),
        [f"attendance[{name}]" for name in names(is_used)],
    )  # fmt: skip


def _name(roster: Roster, subject: int, stage: int, year: int) -> str:
    parts = [] if roster.tests.subjects is None else [str(roster.tests.subjects[subject])]
    parts += [] if roster.tests.grades is None else [f"grade {roster.tests.grades[stage]}"]
    return ", ".join([*parts, str(roster.tests.years[year])])


def _require_mixed_record(record: Int[np.ndarray, " events"], is_yes: np.ndarray) -> None:
    if not np.isin(record[~is_yes], record[is_yes]).any():
        raise DataError(
            "missing= needs students who took one test and missed another, and every student here "
            "has all of their scores or none. So nothing shows how the absent would have scored. "
            "Add other years, or leave missing= out.",
            code="no-absences",
        )
