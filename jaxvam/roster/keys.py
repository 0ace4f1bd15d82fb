"""The keys of each row of the data or the links: its student, its year and its subject.

One student in one year and subject is a *cell*, which has one score at most.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Label
from jaxvam.data.rows import Sittings
from jaxvam.errors import DataError
from jaxvam.options.parsing import id_title
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.spellings import with_twins_merged
from jaxvam.tables.ids import Coded, id_columns, read_role, read_subjects
from jaxvam.tables.table import Table, listing
from jaxvam.tables.years import read_years

ONLY_YEAR = 1  # the year's label in a file of one occasion

RowMask = Bool[np.ndarray, " rows"]
RowCodes = Int[np.ndarray, " rows"]
RowValues = Float[np.ndarray, " rows"]
ScoreRows = Int[np.ndarray, " scores"]  # the row of the input that each score came from


class Cells(NamedTuple):
    """The cell of each row of a table. Cells are numbered by student, then year, then subject."""

    student: Coded
    year: Coded
    subject: Coded | None  # None where the rows are not told apart by subject

    @property
    def n_subjects(self) -> int:
        return 1 if self.subject is None else len(self.subject.labels)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.student.labels), len(self.year.labels), self.n_subjects

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def noun(self) -> str:
        return "student-year" if self.subject is None else "student-year-subject"

    @property
    def placed(self) -> RowMask:
        """Whether each row has all of its keys."""
        return np.logical_and.reduce([key.codes >= 0 for key in self if key is not None])

    def number(self) -> RowCodes:
        """Return the number of each row's cell. It has a meaning only where the row is `placed`."""
        subject = 0 if self.subject is None else self.subject.codes
        return self._number(self.student.codes, self.year.codes, subject)

    def occasion(self) -> RowCodes:
        """Return a number for each row's year and subject, which is -1 if it lacks either."""
        subject = 0 if self.subject is None else self.subject.codes
        is_known = (self.year.codes >= 0) & (subject >= 0)
        return np.where(is_known, self.year.codes * self.n_subjects + subject, -1)

    def of_links(self, links: Sittings) -> Int[np.ndarray, " links"]:
        """Return the number of each link's cell."""
        return self._number(links.student, links.year, links.subject)

    def _number(self, student: RowCodes, year: RowCodes, subject: RowCodes | int) -> RowCodes:
        return (student.astype(np.int64) * len(self.year.labels) + year) * self.n_subjects + subject

    def split(self, cell: Int[np.ndarray, "*n"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the codes of the student, the year and the subject of these numbered cells."""
        student_year, subject = np.divmod(cell, self.n_subjects)
        return *np.divmod(student_year, len(self.year.labels)), subject

    def name(self, cell: int) -> str:
        """Return a name such as "student 'S1' in year 2024, math" for the cell of this number."""
        student, year, subject = self.split(np.array(cell))
        text = f"student {listing([self.student.labels[student]])} in year {self.year.labels[year]}"
        return text if self.subject is None else f"{text}, {self.subject.labels[subject]}"


def has_years(table: Table, options: ReadOptions) -> bool:
    """Tell whether the table must have a column of years. Only the default one may be absent."""
    return options.year is not None and (options.year != "year" or table.has("year"))


def read_keys(
    table: Table, options: ReadOptions, only_year: Label = None, by_subject: bool = True
) -> Cells:
    """Read each row's keys. A table without years is all of `only_year`, if that is given.

    The years' codes are not yet in time order.
    """
    if only_year is not None and not has_years(table, options):
        year = Coded(np.zeros(len(table), np.int64), pd.Index([only_year]))
    else:  # first, since the limit on years catches swapped columns
        year = read_years(table, table.role("year", options.roles["year"]))
    cells = Cells(read_role(table, "student", options.student), year, None)
    if options.subject is not None and by_subject:
        cells = cells._replace(subject=read_subjects(table, table.role("subject", options.subject)))
    column = id_title(options.student)
    student = with_twins_merged(
        table, cells.student, cells.occasion(), column, options.accept, are_students=True
    )
    return cells._replace(student=student)


def mark_ids(table: Table, options: ReadOptions, *measured: str) -> None:
    """Keep the guards from searching the `measured` columns and those of the IDs.

    An ID that is made of several columns stays in their sight, as one of those may be a school.
    """
    ids = (id_columns(table, columns) for columns in (options.student, options.teacher))
    names = [*measured, *(parts[0] for parts in ids if len(parts) == 1)]
    table.ids = {position for name in names if (position := table.find(name)) is not None}


def require_keys(table: Table, keys: Cells, needed: RowMask, options: ReadOptions) -> None:
    """Refuse the table if one of the `needed` rows lacks its student, year or subject."""
    columns = (id_title(options.student), options.year, options.subject)
    what = "a student and a year" if keys.subject is None else "a student, year and subject"
    for key, column in zip(keys, columns, strict=True):
        if key is not None:
            require_filled(table, key.codes, needed, str(column), what)


def require_filled(table: Table, codes: RowCodes, needed: RowMask, column: str, what: str) -> None:
    """Refuse the table if the column, which gives `what`, is blank on one of the `needed` rows."""
    if np.any(is_blank := needed & (codes < 0)):
        raise DataError(
            f"Column {column!r} is blank or NA on {table.where(is_blank)}. Each score and each "
            f"teacher needs {what}: fill it in (merged cells leave blanks), or "
            "remove the row if it is a total or a note.",
            code="bad-value",
        )
