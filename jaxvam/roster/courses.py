"""The grades of students who sat an end-of-course test, where the data gives only "EOCT".

A course's early takers differ from its late ones, so each is compared with those of the same grade.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxvam.data.rows import Sittings
from jaxvam.errors import Message
from jaxvam.roster.keys import Cells, RowMask
from jaxvam.roster.promotion import enrol
from jaxvam.tables.grades import Grades, grade_label
from jaxvam.tables.table import Table, count_of

FIRST_COURSE_GRADE = 9  # where nobody's grade tells when a course is usually taken
HIGHEST_GRADE = 12


def with_course_grades(
    table: Table,
    cells: Cells,
    times: Float[np.ndarray, " years"],
    grades: Grades,
    is_course: RowMask,
) -> Grades:
    """Give each row of a course the grade that follows from its student's other rows.

    A student who has no grade on any row is taken to have sat their first course in its usual one.
    """
    rows = np.flatnonzero(is_course & cells.placed)
    if not len(rows):
        return grades
    student, year, subject = cells.split(cells.number()[rows])
    grade = np.zeros(len(rows), int)
    is_known = np.zeros(len(rows), bool)
    if np.any(cells.placed & (grades.codes >= 0)):
        enrolment = enrol(cells, times, grades, cells.placed, rows[:0])
        grade, is_known = enrolment.grades_of(Sittings(student, year, subject, year))
    usual = pd.Series(grade[is_known]).groupby(subject[is_known]).median()
    usual = usual.reindex(subject).fillna(FIRST_COURSE_GRADE).to_numpy()
    first_row = pd.Series(year).groupby(student).transform("idxmin").to_numpy()
    guessed = np.rint(usual[first_row] + times[year] - times[year[first_row]]).astype(int)
    grade = np.where(is_known, grade, guessed).clip(0, HIGHEST_GRADE)

    of_courses = f"{count_of(len(rows), 'row')} of end-of-course tests"
    text = f"For {of_courses}, the grade follows from the student's other rows."
    if not is_known.all():
        text += f" For {np.sum(~is_known):,} there is none, so the course's usual grade stands in."
    table.notes.append(Message("reading", text))
    numbers = np.union1d(grades.numbers, grade)
    codes = np.append(np.searchsorted(numbers, grades.numbers), -1)[grades.codes]
    codes[rows] = np.searchsorted(numbers, grade)
    written = dict(zip(grades.numbers.tolist(), grades.labels.tolist(), strict=True))
    labels = [written.get(number, grade_label(number)) for number in numbers.tolist()]
    return Grades(codes, pd.Index(labels), numbers)
