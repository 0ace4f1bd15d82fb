"""Students' way through the grades: the grade of each link, and who repeats or skips one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.data.rows import Memberships
from jaxvam.errors import DataError, Message
from jaxvam.limits import MAX_YEARS
from jaxvam.roster.keys import Cells
from jaxvam.tables.grades import Grades, grade_label
from jaxvam.tables.table import Table, counted


class Enrolment(NamedTuple):
    """The grade of each cell that has a row."""

    cells: Cells
    times: Float[np.ndarray, " years"]
    cell: Int[np.ndarray, " known"]  # ascending
    grade: Int[np.ndarray, " known"]  # as a number

    def grades_of(self, links: Memberships) -> tuple[Int[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """Each link's grade, and whether its student has one.

        It follows from the student's nearest row: of that year and subject, else of that year,
        else of the nearest year, a later one first.
        """
        student, year, _ = self.cells.split(self.cell)
        later = np.searchsorted(self.cell, self.cells.of_links(links))
        earlier, later = (later - 1).clip(0), later.clip(max=len(self.cell) - 1)

        def distance(row: np.ndarray) -> np.ndarray:
            gap = np.abs(self.times[year[row]] - self.times[links.year])
            return np.where(student[row] == links.student, gap, np.inf)

        row = np.where(distance(later) <= distance(earlier), later, earlier)
        since = np.rint(self.times[links.year] - self.times[year[row]]).astype(int)
        return self.grade[row] + since, student[row] == links.student


def enrol(
    cells: Cells,
    times: Float[np.ndarray, " years"],
    grades: Grades,
    rows: Bool[np.ndarray, " rows"],
    score_rows: Int[np.ndarray, " scores"],
) -> Enrolment:
    """Where a cell's rows disagree, its score's row counts, or else the highest grade."""
    number, rows = cells.number(), rows & (grades.codes >= 0)
    by_cell = np.full(cells.size, -1, np.int8)
    np.maximum.at(by_cell, number[rows], grades.codes[rows].astype(np.int8))
    by_cell[number[score_rows]] = grades.codes[score_rows]
    known = np.flatnonzero(by_cell >= 0)
    return Enrolment(cells, times, known, grades.numbers[by_cell[known]])


def place_in_grades(
    table: Table,
    enrolment: Enrolment,
    grades: Grades,
    score_rows: Int[np.ndarray, " scores"],
    links: dict[str, Memberships],
) -> tuple[Grades, dict[str, Memberships]]:
    """The grades that have a score or a link, coded for each score; and the links with theirs."""
    placed = {}
    for name, each in links.items():
        grade, is_known = enrolment.grades_of(each)
        placed[name] = replace(each, stage=grade).take(is_known)
        if not is_known.all():
            table.notes.append(
                Message(
                    "left-out",
                    f"Left out {counted(np.sum(~is_known), 'link')} to students who have no score "
                    "and no grade.",
                )
            )
    of_scores = grades.numbers[grades.codes[score_rows]]
    used = [pd.unique(own) for own in (of_scores, *(each.stage for each in placed.values()))]
    numbers = np.unique(np.concatenate(used))
    if len(numbers) > MAX_YEARS:
        raise DataError(
            f"The scores and links span {len(numbers)} grades, and the limit is {MAX_YEARS}. Check "
            "the links' years, or keep fewer with where=.",
            code="bad-grades",
        )
    given = dict(zip(grades.numbers.tolist(), grades.labels.tolist(), strict=True))
    spell = int if grades.labels.dtype.kind in "iuf" else grade_label
    labels = pd.Index([given.get(number, spell(number)) for number in numbers.tolist()])
    table.notes.append(Message("reading", f"Grades, in order: {', '.join(map(str, labels))}."))
    _count_new_records(table, enrolment)
    coded = {
        n: replace(one, stage=np.searchsorted(numbers, one.stage)) for n, one in placed.items()
    }
    return Grades(np.searchsorted(numbers, of_scores), labels, numbers), coded


def _count_new_records(table: Table, enrolment: Enrolment) -> None:
    student, year, _ = enrolment.cells.split(enrolment.cell)
    is_same = np.diff(student) == 0
    moves = is_same & (np.diff(np.round(enrolment.times[year] - enrolment.grade, 6)) != 0)
    if not moves.any():
        return
    movers = len(np.unique(student[1:][moves]))
    table.notes.append(
        Message(
            "new-records",
            f"For {counted(movers, 'student')}, a repeated or skipped grade starts a new record, "
            "which carries none of the earlier teachers.",
        )
    )
