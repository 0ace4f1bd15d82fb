"""The columns that a formula names, each read as numbers or as categories."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxvam.errors import DataError, Message, Private
from jaxvam.roster.formula.parse import Formula
from jaxvam.roster.keys import Cells, RowMask, RowValues
from jaxvam.tables.grades import Grades
from jaxvam.tables.ids import Coded, match, read_ids, recode
from jaxvam.tables.numeric import not_numbers, parse_numbers, read_numbers
from jaxvam.tables.table import Table, count_of, listing
from jaxvam.tables.years import year_key

BLANK = "(blank)"  # the category of blank cells, where they mean "none of these"
NOES = frozenset(["n", "no", "none", "false", "0", "neither", "not"])
LEAST_BLANK = 0.25  # of a column with several categories, for its blanks to be one more

Level = str | int | float  # of a category
Variable: TypeAlias = RowValues | pd.Categorical


def as_level(label: object) -> Level:
    """Return a label as JSON can hold it. It prints as it did, so that terms keep their names."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    return label if isinstance(label, str | int | float) else str(label)


def categorical(coded: Coded) -> pd.Categorical:
    levels = pd.Index([as_level(label) for label in coded.labels.tolist()], dtype=object)
    return pd.Categorical.from_codes(coded.codes, categories=levels)


def as_floats(values: Variable) -> RowValues:
    """Return numbers as they are, and categories as their positions. A missing value is NaN."""
    if isinstance(values, pd.Categorical):
        return np.where(values.codes < 0, np.nan, values.codes)
    return values


def role_values(role: str, cells: Cells, grades: Grades | None, as_numbers: bool) -> Variable:
    """Return each row's "year", "grade" or "subject", as numbers if asked and if it has any."""
    if role == "grade" and grades is not None:
        coded, numbers = grades.coded, grades.numbers
    else:
        coded = getattr(cells, role)
        numbers = coded.labels.to_numpy()
    if as_numbers and role != "subject" and numbers.dtype.kind in "iuf":
        return np.append(numbers, [0])[coded.codes]
    return categorical(coded)


def complete_rows(
    table: Table, variables: Mapping[str, Variable], rows: RowMask, consequence: str
) -> RowMask:
    """Tell which rows have every variable, and warn of those among `rows` that lack one."""
    is_complete = np.ones(len(table), bool)
    for name, values in variables.items():
        is_complete &= pd.notna(values)
        if np.any(lacks := rows & pd.isna(values)):
            text = f"The covariate {name!r} is missing on {count_of(lacks.sum(), 'row')}"
            examples = Private(f" ({table.where(lacks)})")
            fate = f": {consequence}, and their links are kept."
            table.warnings.append(Message("missing-covariate", text, examples, fate))
    return is_complete


def read_covariate(table: Table, name: str, formula: Formula) -> Variable:
    """Read a column that the formula names. One that stands only inside C() is categories."""
    column = table.column(name, "The formula names it: correct the formula, or add the column.")
    if name not in formula.as_values:
        return _read_categories(table, column)
    remedy = f"Correct it, leave it blank if it is missing, or write C({name}) for categories."
    return read_variable(table, column, remedy)


def read_variable(table: Table, column: pd.Series, remedy: str) -> Variable:
    """Read a column as numbers or, if it is mostly words or was declared so, as categories.

    A few words among numbers are likely to be slips, and are refused with the `remedy`.
    """
    if not table.is_categorical(column):
        numbers, is_unread = parse_numbers(table, column)
        if not is_unread.any() and not is_tick_box(numbers):
            return numbers
        if 0 < is_unread.sum() <= np.isfinite(numbers).sum():
            raise not_numbers(table, column, is_unread, remedy)
    return _read_categories(table, column)


def is_tick_box(numbers: RowValues) -> bool:
    """Tell whether a column holds nothing but ones and blanks, and has both."""
    is_one = numbers == 1
    return bool(is_one.any() and not is_one.all() and np.isnan(numbers[~is_one]).all())


def _read_categories(table: Table, column: pd.Series) -> pd.Categorical:
    return with_blank_category(table, str(column.name), _ordered_categories(table, column))


def with_blank_category(table: Table, name: str, values: pd.Categorical) -> pd.Categorical:
    """Make the blanks the first category, if they mean "no" and not "unknown".

    That is so where a column has one value, as a tick box has; or where it has many blanks, and no
    word of its own for "no".
    """
    is_blank = values.codes < 0
    if not is_blank.any() or BLANK in values.categories:
        return values
    words = [str(level).casefold() for level in values.remove_unused_categories().categories]
    has_no = any(NOES.intersection(word.replace(":", " ").split()) for word in words)
    if not words or has_no or (len(words) > 1 and is_blank.mean() < LEAST_BLANK):
        return values
    text = f"In column {name!r}, {count_of(is_blank.sum(), 'blank')} are a category of their own."
    table.notes.append(Message("reading", text))
    return pd.Categorical.from_codes(
        values.codes + 1, pd.Index([BLANK, *values.categories], object)
    )


def _ordered_categories(table: Table, column: pd.Series) -> pd.Categorical:
    """Read categories in order. A file's numbers are ordered as numbers, so that 10 follows 9."""
    if table.is_categorical(column):
        return categorical(Coded(column.cat.codes.to_numpy(), column.cat.categories))
    coded = read_ids(table, column)
    if not table.untyped:
        return categorical(coded)
    try:
        numbers = pd.Index(coded.labels.to_numpy(object).astype(float))
    except ValueError:
        return categorical(coded)
    if not numbers.is_unique or not np.all(abs(numbers) < 2**53):  # "007" beside "7"
        return categorical(coded)
    if np.all(numbers == np.rint(numbers)):
        numbers = numbers.astype(np.int64)
    order = numbers.argsort()
    return categorical(Coded(recode(coded.codes, np.argsort(order)), numbers[order]))


def reread_covariate(table: Table, name: str, levels: list[Level] | None) -> Variable:
    """Read a column of new data as the fit read it: as its `levels`, or as numbers if None."""
    column = table.column(name, "The fit's formula uses it: add the column.")
    if levels is None:
        return read_numbers(table, column)
    codes, labels = read_ids(table, column)
    known = pd.Index(levels, dtype=object)
    if not any(
        isinstance(level, str) for level in levels if level != BLANK
    ):  # "01" in a file was read as 1
        labels, known = labels.map(year_key), known.map(year_key)
    position = match(labels, known)
    if np.any(position < 0):
        raise DataError(
            f"Column {name!r} has {listing(labels[position < 0])} on "
            f"{table.where(np.append(position < 0, False)[codes])}, which no score in the fit "
            f"had. Use one of {listing(levels, 20)}.",
            code="not-in-fit",
        )
    of_blanks = levels.index(BLANK) if BLANK in levels else -1
    return categorical(Coded(np.append(position, of_blanks)[codes], pd.Index(levels, dtype=object)))
