"""Students' way through the grades: the grade of each link, and who repeats or skips one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.data.rows import Memberships, Sittings
from jaxvam.errors import DataError, Message
from jaxvam.limits import MAX_YEARS
from jaxvam.roster.keys import Cells, RowMask, ScoreRows
from jaxvam.tables.grades import Grades, grade_label
from jaxvam.tables.table import Table, count_of

Links = dict[str, Memberships]  # by grouping


class Enrolment(NamedTuple):
    """The grade of each cell for which the data gives one."""

    cells: Cells
    times: Float[np.ndarray, " years"]
    cell: Int[np.ndarray, " known"]  # ascending
    grade: Int[np.ndarray, " known"]  # as a number, with kindergarten as 0

    def grades_of(self, links: Sittings) -> tuple[Int[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """Return each link's grade as a number, and whether its student has a grade at all.

        It follows from the student's nearest cell: of that year and subject, else of that year,
        else of the nearest year, a later one first. Students go up one grade a year from there.
        """
        student, year, _ = self.cells.split(self.cell)
        later = np.searchsorted(self.cell, self.cells.of_links(links))
        earlier = (later - 1).clip(0)
        later = later.clip(max=len(self.cell) - 1)

        def distance(known: np.ndarray) -> np.ndarray:
            years_apart = np.abs(self.times[year[known]] - self.times[links.year])
            return np.where(student[known] == links.student, years_apart, np.inf)

        nearest = np.where(distance(later) <= distance(earlier), later, earlier)
        years_since = np.rint(self.times[links.year] - self.times[year[nearest]]).astype(int)
        return self.grade[nearest] + years_since, student[nearest] == links.student


def enrol(
    cells: Cells, times: np.ndarray, grades: Grades, rows: RowMask, score_rows: ScoreRows
) -> Enrolment:
    """Find each cell's grade from these rows: that of its score's row, or else the highest."""
    cell = cells.number()
    rows = rows & (grades.codes >= 0)
    by_cell = np.full(cells.size, -1, np.int8)
    np.maximum.at(by_cell, cell[rows], grades.codes[rows].astype(np.int8))
    by_cell[cell[score_rows]] = grades.codes[score_rows]
    known = np.flatnonzero(by_cell >= 0)
    return Enrolment(cells, times, known, grades.numbers[by_cell[known]])


def place_in_grades(
    table: Table, enrolment: Enrolment, grades: Grades, score_rows: ScoreRows, links: Links
) -> tuple[Grades, Links]:
    """Return the grade of each score, and the links with their grades as their stages.

    Both are coded among the grades that have a score or a link. Links to students who have no
    grade are dropped, with a note on `table`.
    """
    placed = {}
    for grouping in links:
        grade, is_known = enrolment.grades_of(links[grouping])
        placed[grouping] = replace(links[grouping], stage=grade).take(is_known)
        if n_lost := np.sum(~is_known):
            text = (
                f"Left out {count_of(n_lost, 'link')} to students who have no score and no grade."
            )
            table.notes.append(Message("left-out", text))
    of_scores = grades.numbers[grades.codes[score_rows]]
    used = [pd.unique(of_scores), *(pd.unique(rows.stage) for rows in placed.values())]
    numbers = np.unique(np.concatenate(used))
    if len(numbers) > MAX_YEARS:
        raise DataError(
            f"The scores and links span {len(numbers)} grades, and the limit is {MAX_YEARS}. Check "
            "the links' years, or keep fewer with where=.",
            code="bad-grades",
        )
    written = dict(zip(grades.numbers.tolist(), grades.labels.tolist(), strict=True))
    make_label = int if grades.labels.dtype.kind in "iuf" else grade_label
    labels = pd.Index([written.get(number, make_label(number)) for number in numbers.tolist()])
    table.notes.append(Message("reading", f"Grades, in order: {', '.join(map(str, labels))}."))
    _note_repeaters(table, enrolment)
    for grouping, rows in placed.items():
        placed[grouping] = replace(rows, stage=np.searchsorted(numbers, rows.stage))
    return Grades(np.searchsorted(numbers, of_scores), labels, numbers), placed


def _note_repeaters(table: Table, enrolment: Enrolment) -> None:
    """Say how many students repeat or skip a grade, and so move to another cohort."""
    student, year, _ = enrolment.cells.split(enrolment.cell)
    cohort = np.round(enrolment.times[year] - enrolment.grade, 6)
    moves = (np.diff(student) == 0) & (np.diff(cohort) != 0)
    if n_movers := len(np.unique(student[1:][moves])):
        text = (
            f"For {count_of(n_movers, 'student')}, a repeated or skipped grade starts a new "
            "record, which carries none of the earlier teachers."
        )
        table.notes.append(Message("new-records", text))
