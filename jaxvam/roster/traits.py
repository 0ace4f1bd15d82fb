"""The columns that ratings are checked against. They are no part of the model."""

from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.errors import DataError
from jaxvam.roster.borrowing import Covariates
from jaxvam.roster.formula.covariates import Variable, categorical
from jaxvam.roster.roster import Trait
from jaxvam.tables.ids import Coded, read_ids
from jaxvam.tables.numeric import not_numbers, parse_numbers
from jaxvam.tables.table import Table

MOST_LEVELS = 12


def read_trait(covariates: Covariates, name: str, row: Int[np.ndarray, " scores"]) -> Trait:
    values = covariates.read(name, partial(_read, name=name))[row]
    if not isinstance(values, pd.Categorical):
        return Trait(values, ())
    values = values.remove_unused_categories()
    if len(values.categories) > MOST_LEVELS:
        raise DataError(
            f"Column {name!r} has {len(values.categories):,} categories, and ratings are checked "
            f"against at most {MOST_LEVELS}. Group them, or name a column of numbers.",
            code="bad-value",
        )
    codes = np.where(values.codes < 0, np.nan, values.codes)
    return Trait(codes, tuple(map(str, values.categories)))


def _read(table: Table, name: str) -> Variable:
    column = table.column(name, "Name a column of the students' traits in compare_by= or by=.")
    if table.is_categorical(column):
        return categorical(Coded(column.cat.codes.to_numpy(), column.cat.categories))
    values, unread = parse_numbers(table, column)
    if not unread.any():
        return values
    if unread.sum() <= np.isfinite(values).sum():
        raise not_numbers(table, column, unread, "Correct it, or leave it blank if it is missing.")
    return categorical(Coded(*read_ids(table, column)))
