"""`missing_scores=`: the codes that stand in the column of scores for "no score"."""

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
    """A code is a number or a word, for all subjects or, as in "math=0", for one."""
    if not options.missing_scores:
        return column
    codes, labels = distinct(table, column)
    spelt, is_missing = (
        np.array([*map(year_key, texts(labels)), None], object),
        np.zeros(len(column), bool),
    )
    numbers = parse_numbers(replace(table, notes=[]), column)[0]
    for text in options.missing_scores:
        name, _, code = text.rpartition("=")
        rows = (spelt == year_key(code))[codes]
        if NUMBER.fullmatch(code):  # however it is written
            rows |= numbers == float(code)
        if name:
            known = pd.Index([]) if subject is None else subject.labels
            if subject is None or (place := match_subjects(pd.Index([name]), known)[0]) < 0:
                remedy = f"Use one of {listing(known, 20)}." if len(known) else "Give subject=."
                raise DataError(
                    f"missing_scores= names {name!r}, which is no subject. {remedy}",
                    code="bad-option",
                )
            rows &= subject.codes == place
        is_missing |= rows
    table.notes.append(
        Message(
            "reading",
            f"missing_scores= makes {counted(is_missing.sum(), 'cell')} of column {column.name!r} "
            "missing.",
        )
    )
    return column.mask(is_missing)
