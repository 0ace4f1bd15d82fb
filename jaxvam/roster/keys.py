"""The student, year and subject of each row, in the data and in the links."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxvam.annotations import Label
from jaxvam.data.rows import Memberships
from jaxvam.errors import DataError
from jaxvam.limits import MAX_SUBJECTS
from jaxvam.options.parsing import id_title
from jaxvam.options.reading import ReadOptions
from jaxvam.tables.ids import Coded, id_columns, read_role, read_subjects
from jaxvam.tables.table import Table, listing
from jaxvam.tables.years import read_years

ONLY_YEAR = 1  # the label of a file of one occasion


class Cells(NamedTuple):
    """A *cell* is a student, a year and a subject. It has one score at most."""

    student: Coded
    year: Coded
    subject: Coded | None  # None where the rows are not told apart by subject

    @property
    def n_subjects(self) -> int:
        return 1 if self.subject is None else len(self.subject.labels)

    @property
    def size(self) -> int:
        return len(self.student.labels) * len(self.year.labels) * self.n_subjects

    @property
    def noun(self) -> str:
        return "student-year" if self.subject is None else "student-year-subject"

    @property
    def placed(self) -> Bool[np.ndarray, " rows"]:
        return np.logical_and.reduce([key.codes >= 0 for key in self if key is not None])

    def number(self) -> Int[np.ndarray, " rows"]:
        subject = 0 if self.subject is None else self.subject.codes
        return self._number(self.student.codes, self.year.codes, subject)

    def of_links(self, links: Memberships) -> Int[np.ndarray, " links"]:
        return self._number(links.student, links.year, links.subject)

    def linked(self, links: Memberships) -> Bool[np.ndarray, " cells"]:
        linked = np.zeros(self.size, bool)
        linked[self.of_links(links)] = True
        return linked

    def _number(
        self, student: np.ndarray, year: np.ndarray, subject: np.ndarray | int
    ) -> np.ndarray:
        return (student.astype(np.int64) * len(self.year.labels) + year) * self.n_subjects + subject

    def split(self, cell: Int[np.ndarray, "*n"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The student, the year and the subject."""
        both, subject = np.divmod(cell, self.n_subjects)
        return *np.divmod(both, len(self.year.labels)), subject

    def name(self, cell: int) -> str:
        student, year, subject = self.split(np.array(cell))
        text = f"student {listing([self.student.labels[student]])} in year {self.year.labels[year]}"
        return text if self.subject is None else f"{text}, {self.subject.labels[subject]}"


def has_years(table: Table, options: ReadOptions) -> bool:
    """Only the default column may be absent, and the table is then of one occasion."""
    return options.year is not None and (options.year != "year" or table.has("year"))


def read_keys(
    table: Table, options: ReadOptions, only_year: Label = None, by_subject: bool = True
) -> Cells:
    """Years are not yet in time order. Given `only_year`, the table needs no year column."""
    if only_year is not None and not has_years(table, options):
        year = Coded(np.zeros(len(table), np.int64), pd.Index([only_year]))
    else:  # first, since its limit catches swapped columns
        year = read_years(table, table.role("year", options.roles["year"]))
    student, subject = read_role(table, "student", options.student), None
    if options.subject is not None and by_subject:
        subject = read_subjects(table, table.role("subject", options.subject))
    return Cells(student, year, subject)


def mark_ids(table: Table, options: ReadOptions, *measured: str) -> None:
    """Hide these from the guards. A part of an ID, such as a school, stays in their sight."""
    ids = (id_columns(table, columns) for columns in (options.student, options.teacher))
    names = [*measured, *(parts[0] for parts in ids if len(parts) == 1)]
    table.ids = {place for name in names if (place := table.find(name)) is not None}


def require_keys(
    table: Table, keys: Cells, needed: Bool[np.ndarray, " rows"], options: ReadOptions
) -> None:
    columns = (id_title(options.student), options.year, options.subject)
    for coded, column in zip(keys, columns, strict=True):
        if coded is not None:
            what = "a student and a year" if keys.subject is None else "a student, year and subject"
            require_filled(table, coded.codes, needed, str(column), what)


def require_filled(
    table: Table,
    codes: Int[np.ndarray, " rows"],
    needed: Bool[np.ndarray, " rows"],
    column: str,
    what: str,
) -> None:
    if np.any(lacking := needed & (codes < 0)):
        raise DataError(
            f"Column {column!r} is blank or NA on {table.where(lacking)}. Each score and each "
            f"teacher needs {what}: fill it in (merged cells leave blanks), or "
            "remove the row if it is a total or a note.",
            code="bad-value",
        )


def require_few_subjects(table: Table, subjects: pd.Index, column: str | None) -> None:
    if len(subjects) > MAX_SUBJECTS:
        raise DataError(
            f"Column {column!r} of {table.title} has {len(subjects):,} different subjects "
            f"({listing(subjects[:3], total=len(subjects))}), and the limit is {MAX_SUBJECTS}. "
            "Check that subject= names the tested subject, or keep some with where=.",
            code="too-large",
        )
