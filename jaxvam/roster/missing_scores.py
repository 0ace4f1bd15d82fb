"""`missing_scores=`: the codes, such as 999, that stand in the column of scores for "no score"."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvam.errors import DataError, Message
from jaxvam.options.reading import ReadOptions
from jaxvam.tables.ids import Coded, distinct, match_subjects, texts
from jaxvam.tables.numeric import parse_numbers
from jaxvam.tables.table import Table, counted, listing
from jaxvam.tables.times import NUMBER
from jaxvam.tables.years import year_key


def without_codes(
    table: Table, column: pd.Series, subject: Coded | None, options: ReadOptions
) -> pd.Series:
    """Return the column of scores with a blank in place of each code for a missing score.

    A code is a number or a word. It holds for all subjects or, if written as "math=0", for one.
    """
    if not options.missing_scores:
        return column
    codes, labels = distinct(table, column)
    spellings = np.array([*map(year_key, texts(labels)), None], object)
    numbers = parse_numbers(replace(table, notes=[]), column)[0]
    subjects = pd.Index([]) if subject is None else subject.labels
    is_missing = np.zeros(len(column), bool)
    for entry in options.missing_scores:
        name, _, code = entry.rpartition("=")
        has_code = (spellings == year_key(code))[codes]
        if NUMBER.fullmatch(code):  # a number matches however it is written
            has_code |= numbers == float(code)
        if name:
            if subject is None or (position := match_subjects(pd.Index([name]), subjects)[0]) < 0:
                remedy = f"Use one of {listing(subjects, 20)}." if subject else "Give subject=."
                text = f"missing_scores= names {name!r}, which is no subject. {remedy}"
                raise DataError(text, code="bad-option")
            has_code &= subject.codes == position
        is_missing |= has_code
    blanked = f"{counted(is_missing.sum(), 'cell')} of column {column.name!r}"
    table.notes.append(Message("reading", f"missing_scores= makes {blanked} missing."))
    return column.mask(is_missing)
