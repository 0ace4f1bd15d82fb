"""The formula's columns, each as numbers or as categories."""

from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxvam.errors import DataError
from jaxvam.roster.formula.parse import Formula
from jaxvam.tables.ids import Coded, match, read_ids, recode
from jaxvam.tables.numeric import not_numbers, parse_numbers, read_numbers
from jaxvam.tables.table import Table, listing
from jaxvam.tables.years import year_key

Level = str | int | float  # of a category
Variable: TypeAlias = Float[np.ndarray, " rows"] | pd.Categorical

NOT_IN_TABLE = "The formula names it: correct the formula, or add the column."


def plain(value: object) -> Level:
    """A label as JSON can hold it. It prints as it did, so that terms keep their names."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    return value if isinstance(value, str | int | float) else str(value)


def categorical(coded: Coded) -> pd.Categorical:
    levels = pd.Index([plain(label) for label in coded.labels.tolist()], dtype=object)
    return pd.Categorical.from_codes(coded.codes, categories=levels)


def year_variable(years: Coded, as_values: bool) -> Variable:
    if as_values and years.labels.dtype.kind in "iuf":
        return np.append(years.labels.to_numpy(), 0)[years.codes]
    return categorical(years)


def read_covariate(table: Table, name: str, formula: Formula) -> Variable:
    column = table.column(name, NOT_IN_TABLE)
    if table.is_categorical(column):
        return categorical(Coded(column.cat.codes.to_numpy(), column.cat.categories))
    if name not in formula.as_values:
        return categorical(_levels(table, column))
    values, unread = parse_numbers(table, column)
    if not unread.any():
        return values
    if unread.sum() <= np.isfinite(values).sum():
        remedy = f"Correct it, leave it blank if it is missing, or write C({name}) for categories."
        raise not_numbers(table, column, unread, remedy)
    return categorical(_levels(table, column))


def _levels(table: Table, column: pd.Series) -> Coded:
    """Categories in order. A file's numbers are ordered as numbers, so that 10 follows 9."""
    codes, labels = read_ids(table, column)
    if not table.untyped:
        return Coded(codes, labels)
    try:
        numbers = pd.Index(labels.to_numpy(object).astype(float))
    except ValueError:
        return Coded(codes, labels)
    if not numbers.is_unique or not np.all(abs(numbers) < 2**53):  # "007" beside "7"
        return Coded(codes, labels)
    if np.all(numbers == np.rint(numbers)):
        numbers = numbers.astype(np.int64)
    order = numbers.argsort()
    return Coded(recode(codes, np.argsort(order)), numbers[order])


def reread_covariate(table: Table, name: str, levels: list[Level] | None) -> Variable:
    """A column of new data, read as the fit read it."""
    column = table.column(name, "The fit's formula uses it: add the column.")
    if levels is None:
        return read_numbers(table, column)
    codes, labels = read_ids(table, column)
    known = pd.Index(levels, dtype=object)
    if not any(isinstance(level, str) for level in levels):  # "01" in a file was read as 1
        labels, known = labels.map(year_key), known.map(year_key)
    position = match(labels, known)
    if np.any(position < 0):
        raise DataError(
            f"Column {name!r} has {listing(labels[position < 0])} on "
            f"{table.where(np.append(position < 0, False)[codes])}, which no score in the fit "
            f"had. Use one of {listing(levels, 20)}."
        )
    return categorical(Coded(recode(codes, position), pd.Index(levels, dtype=object)))
