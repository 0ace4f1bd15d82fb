"""The student and year of each row, in the data and in the links."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxvam.errors import DataError
from jaxvam.options.reading import ReadOptions
from jaxvam.tables.ids import Coded, read_ids
from jaxvam.tables.table import Table
from jaxvam.tables.years import read_years


class Keys(NamedTuple):
    student: Coded
    year: Coded
    year_column: pd.Series


def read_keys(table: Table, options: ReadOptions) -> Keys:
    students, years = table.role("student", options.student), table.role("year", options.year)
    year = read_years(table, years)  # first, since its limit catches swapped columns
    return Keys(read_ids(table, students), year, years)


def require_keys(
    table: Table, keys: Keys, needed: Bool[np.ndarray, " rows"], options: ReadOptions
) -> None:
    for coded, column in ((keys.student, options.student), (keys.year, options.year)):
        lacking = needed & (coded.codes < 0)
        if lacking.any():
            raise DataError(
                f"Column {column!r} is blank or NA on {table.where(lacking)}. Each score and each "
                "teacher needs a student and a year: fill it in (merged cells leave blanks), or "
                "remove the row if it is a total or a note."
            )
