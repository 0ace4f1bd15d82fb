"""A column as numbers, with decimal commas and thousands separators where the column is clear.

pandas' `decimal=` and `thousands=` do not check where a separator stands, and would read the
score "1,5" as 15. So a cell that is no plain number must match a pattern here.
"""

import contextlib
import decimal
import numbers
import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from jaxvam.errors import DataError, Message
from jaxvam.tables.ids import as_text, distinct, texts
from jaxvam.tables.spoilt import refuse_error_cells
from jaxvam.tables.table import Table, listing

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "#n/a", "#null!", r"\n"]
    + [".", "-", "--", "–", "—"]
)
LARGEST = 1e100  # a square of squares would overflow not far above this
# For each decimal mark, the pattern of a number. The other mark may separate its thousands.
NUMBER_WITH_MARK = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{separator} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, separator in (".,", ",.")
}
TO_ASCII = str.maketrans({"−": "-", "\u202f": " ", "\u2009": " "})


def read_numbers(
    table: Table, column: pd.Series, remedy: str = "", percent: bool = False
) -> Float[np.ndarray, " rows"]:
    """Return a column as finite numbers, with NaN for missing ones, and refuse any other text.

    `remedy` ends the error's message. With `percent`, "50%" is 0.5.
    """
    values, unread = parse_numbers(table, column, percent)
    if unread.any():
        raise not_numbers(table, column, unread, remedy)
    return values


def read_any_numbers(table: Table, name: str | None) -> Float[np.ndarray, " rows"]:
    """Return the named column's numbers, with NaN for whatever cannot be read."""
    if name is not None and len(table):
        with contextlib.suppress(DataError):
            return parse_numbers(table, table.column(name, ""), percent=True)[0]
    return np.full(len(table), np.nan)


def not_numbers(
    table: Table, column: pd.Series, unread: Bool[np.ndarray, " rows"], remedy: str
) -> DataError:
    """Return the error for the rows that `parse_numbers` could not read."""
    remedy = remedy or "Correct it, or leave it blank if it is missing."
    if table.decimal:
        remedy += f" decimal={table.decimal!r} holds for every column of the data and the links."
    return DataError(
        f"Column {column.name!r} must hold numbers, but has {listing(column[unread].unique())} on "
        f"{table.where(unread)}. {remedy}",
        code="bad-value",
    )


def parse_numbers(
    table: Table, column: pd.Series, percent: bool = False
) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """Return a column's numbers, and which rows hold neither a number nor a missing value.

    A spreadsheet's error, a number beyond `LARGEST` and an unclear decimal mark are refused.
    """
    if column.name in table.stored_dates:
        column = table.stored_dates[str(column.name)].loc[column.index]
    if column.dtype.kind in "iufb":
        values = column.to_numpy(float, na_value=np.nan)
        unread = np.zeros(len(column), bool)
    else:
        codes, cells = distinct(table, column)
        parsed, failed = _parse_cells(table, column, cells.to_numpy(object), percent)
        if failed.any():
            refuse_error_cells(table, str(column.name), codes, texts(cells))
        values = np.append(parsed, np.nan)[codes]
        unread = np.append(failed, False)[codes]
        if column.dtype == object and not np.isin(parsed[np.isfinite(parsed)], (0, 1)).all():
            # Among other numbers, FALSE is what a sheet's IF() gives for no value, and is not 0.
            unread |= np.array([type(cell) is bool for cell in column.to_numpy()])
    is_too_large = abs(values) > LARGEST
    if is_too_large.any():
        raise DataError(
            f"Column {column.name!r} is infinite or beyond {LARGEST:g} on "
            f"{table.where(is_too_large)}. Correct it, or leave it blank if it is missing.",
            code="bad-value",
        )
    return values, unread


def _parse_cells(
    table: Table, column: pd.Series, cells: Shaped[np.ndarray, " cells"], percent: bool
) -> tuple[Float[np.ndarray, " cells"], Bool[np.ndarray, " cells"]]:
    """Return the number in each of a column's distinct cells, and which cells hold other text."""
    values = np.full(len(cells), np.nan)
    failed = np.zeros(len(cells), bool)
    if table.decimal != "," and table.delimiter != ";":
        # Most columns are plain numbers, which NumPy converts all at once.
        is_filled = (cells != "") & (cells != "NA")
        with contextlib.suppress(TypeError, ValueError):
            if "_" not in "".join(cells):  # Python would read 1_000
                values[is_filled] = cells[is_filled].astype(float)
                table.heeded.add("decimal")
                return values, failed
    written = {}
    for index, cell in enumerate(cells):
        if isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
            values[index] = float(cell)
        elif (text := as_text(cell).translate(TO_ASCII)).casefold() not in MISSING:
            written[index] = text
    numerals = [text.rstrip("% ") if percent else text for text in written.values()]
    mark = table.decimal or _decimal_mark(table, column, numerals)
    to_python = str.maketrans(dict.fromkeys("., '’") | {mark: "."})
    for (index, text), numeral in zip(written.items(), numerals, strict=True):
        if NUMBER_WITH_MARK[mark].fullmatch(numeral):
            values[index] = float(numeral.translate(to_python)) / (1 if text == numeral else 100)
        else:
            failed[index] = True
    if not failed[list(written)].all():
        table.heeded.add("decimal")
        if mark == ",":
            note = f"Column {column.name!r} of {table.title} has decimal commas."
            table.notes.append(Message("reading", note))
    return values, failed


def _decimal_mark(table: Table, column: pd.Series, numerals: list[str]) -> str:
    """Return the decimal mark with which the most cells are numbers, or refuse to guess it."""
    marked = [text for text in numerals if "," in text or "." in text]
    with_point = list(filter(NUMBER_WITH_MARK["."].fullmatch, marked))
    with_comma = list(filter(NUMBER_WITH_MARK[","].fullmatch, marked))
    if len(with_comma) > len(with_point):
        return ","
    if with_point != with_comma or not with_point:
        return "."
    # Every mark is followed by three digits, as in 1,234 or 1.234.
    if table.delimiter != ";" and not any("," in text for text in with_point):
        return "."
    if table.delimiter == ";" and all("," in text for text in numerals):
        return ","
    example = with_point[0]
    rows = column.astype(str).str.contains(example, regex=False).to_numpy(bool, na_value=False)
    raise DataError(
        f"In column {column.name!r}, {example!r} on {table.where(rows)} could have a decimal "
        'mark or a thousands separator. Give the decimal mark: decimal="." or decimal="," '
        "(--decimal).",
        code="bad-value",
    )
