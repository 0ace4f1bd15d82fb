"""Numbers from cells, with decimal commas and digit grouping where the column makes them clear."""

import decimal
import numbers
import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.errors import DataError, Message
from jaxvam.tables.ids import as_text, distinct, texts
from jaxvam.tables.spoilt import refuse_error_cells
from jaxvam.tables.table import Table, listing

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "#n/a", "#null!", r"\n"]
    + [".", "-", "--", "–", "—"]
)
LARGEST = 1e100  # a square of squares would overflow not far above this
NUMBER = {
    point: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)([{point}]\d*)?|[{point}]\d+)"
        r"([eE][+-]?\d+)?",
        re.ASCII,
    )
    for point, group in (".,", ",.")
}
# Accounts write (0.5) or 0.5- for -0.5. Without decimals, (3) may be a footnote and 3- a mark.
ACCOUNTING = re.compile(r"\(([\d.,]*[.,]\d+)\)|([\d.,]*[.,]\d+)-", re.ASCII)
FULL_WIDTH = {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
TO_ASCII = FULL_WIDTH | str.maketrans({"−": "-", "\u202f": " ", "\u2009": " "})


def read_numbers(
    table: Table, column: pd.Series, remedy: str = "", percent: bool = False
) -> Float[np.ndarray, " rows"]:
    """Finite numbers, with NaN for missing ones. With `percent`, "50%" is 0.5."""
    values, unread = parse_numbers(table, column, percent)
    if unread.any():
        raise not_numbers(table, column, unread, remedy)
    return values


def not_numbers(
    table: Table, column: pd.Series, unread: Bool[np.ndarray, " rows"], remedy: str
) -> DataError:
    first = _tidy(column[unread].iloc[0])
    if table.decimal and any(pattern.fullmatch(first) for pattern in NUMBER.values()):
        remedy = (
            f"decimal={table.decimal!r} holds for every column of the data and the links. Leave it "
            "out, or write all numbers with that mark."
        )
    return DataError(
        f"Column {column.name!r} must hold numbers, but has {listing(column[unread].unique())} on "
        f"{table.where(unread)}. {remedy or 'Correct it, or leave it blank if it is missing.'}",
        code="bad-value",
    )


def parse_numbers(
    table: Table, column: pd.Series, percent: bool = False
) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """The numbers, and the rows that hold something else than a number or a missing value."""
    if column.name in table.stored_dates:
        column = table.stored_dates[str(column.name)].loc[column.index]
    if column.dtype.kind in "iufb":
        values, unread = column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool)
    else:
        codes, labels = distinct(table, column)
        parsed, failed = _parse_cells(table, column, labels.to_numpy(object), percent)
        if failed.any():
            refuse_error_cells(table, str(column.name), codes, texts(labels))
        values, unread = np.append(parsed, np.nan)[codes], np.append(failed, False)[codes]
        if column.dtype == object and not np.isin(parsed[np.isfinite(parsed)], (0, 1)).all():
            # Among other numbers, FALSE is what a sheet's IF() gives for none, and is not 0.
            unread |= np.array([type(cell) is bool for cell in column.to_numpy()])
    infinite = abs(values) > LARGEST
    if infinite.any():
        raise DataError(
            f"Column {column.name!r} is infinite or beyond {LARGEST:g} on {table.where(infinite)}. "
            "Correct it, or leave it blank if it is missing.",
            code="bad-value",
        )
    return values, unread


def _parse_cells(
    table: Table, column: pd.Series, cells: np.ndarray, percent: bool
) -> tuple[Float[np.ndarray, " cells"], Bool[np.ndarray, " cells"]]:
    values, failed = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    if table.decimal != "," and table.delimiter != ";":
        # Most columns are plain numbers, which NumPy converts all at once.
        filled = (cells != "") & (cells != "NA")
        try:
            if "_" not in "".join(cells):  # Python would read 1_000
                values[filled] = cells[filled].astype(float)
                table.heeded.add("decimal")
                return values, failed
        except (TypeError, ValueError):
            pass
    written = {}
    for index, cell in enumerate(cells):
        if isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
            values[index] = float(cell)
        elif (text := _tidy(cell)).casefold() not in MISSING:
            written[index] = text
    bare = [text.rstrip("% ") if percent else text for text in written.values()]
    point = table.decimal or _decimal_mark(table, column, bare)
    to_python = str.maketrans(dict.fromkeys("., '’") | {point: "."})
    for (index, text), digits in zip(written.items(), bare, strict=True):
        if NUMBER[point].fullmatch(digits):
            values[index] = float(digits.translate(to_python)) / (1 if text == digits else 100)
        else:
            failed[index] = True
    if not failed[list(written)].all():
        table.heeded.add("decimal")
        if point == ",":
            table.notes.append(
                Message("reading", f"Column {column.name!r} of {table.title} has decimal commas.")
            )
    return values, failed


def _tidy(cell: object) -> str:
    text = as_text(cell)
    text = text if text.isascii() else text.translate(TO_ASCII)
    negative = text.endswith((")", "-")) and ACCOUNTING.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def _decimal_mark(table: Table, column: pd.Series, cells: list[str]) -> str:
    marked = [cell for cell in cells if "," in cell or "." in cell]
    points, commas = (sum(1 for _ in filter(NUMBER[mark].fullmatch, marked)) for mark in ".,")
    if points != commas or not points:
        return "," if commas > points else "."
    either = [cell for cell in marked if all(NUMBER[mark].fullmatch(cell) for mark in ".,")]
    if len(either) < points:  # both styles occur; the reader of the error sees the commas
        return "."
    # Every mark is followed by three digits, as in 1,234 or 1.234.
    has_comma = any("," in cell for cell in either)
    if not has_comma and table.delimiter != ";":
        return "."
    if table.delimiter == ";" and all("," in cell for cell in cells):
        return ","
    rows = column.astype(str).str.contains(either[0], regex=False).to_numpy(bool, na_value=False)
    raise DataError(
        f"In column {column.name!r}, {either[0]!r} on {table.where(rows)} could have a decimal "
        'mark or a thousands separator. Give the decimal mark: decimal="." or decimal="," '
        "(--decimal).",
        code="bad-value",
    )
