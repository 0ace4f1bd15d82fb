"""Cells that have lost their value: a spreadsheet's errors, and IDs that were rounded.

Each check takes a column's name, its codes, and the distinct values that they point to.
"""

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxvam.errors import DataError
from jaxvam.tables.table import Table, listing

UNCALCULATED = "#UNCALCULATED!"  # stands in for a formula whose value the file does not store
# #N/A and #NULL! are how spreadsheets write a missing value.
ERROR = re.compile(r"#(?!NULL!)[A-Z][A-Z/0]+[!?]|#GETTING_DATA|Err:\d{3}")
# R writes 100000 as 1e+05, which is exact.
ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d|\d([.,]\d+)?[Ee]\+(1[5-9]|[2-9]\d)")
SHEET_LIMIT = 1e15  # a spreadsheet keeps 15 digits

Codes = Int[np.ndarray, " rows"]


def refuse_error_cells(table: Table, name: str, codes: Codes, spelt: list[str]) -> None:
    errors = _spelt_like(ERROR, ("#", "Err:"), spelt)
    if not errors.any():
        return
    rows, found = np.append(errors, False)[codes], [spelt[n] for n in np.flatnonzero(errors)]
    place = table.where(rows) + _addresses(table, name, rows)
    if UNCALCULATED in found:
        raise DataError(
            f"Column {name!r} has formulas with no stored value on {place}. Open the workbook in "
            "a spreadsheet program, recalculate it and save it.",
            code="bad-value",
        )
    raise DataError(
        f"Column {name!r} has the spreadsheet error {listing(found)} on {place}. Correct it, or "
        "leave it blank if it is missing.",
        code="bad-value",
    )


def refuse_rounded_text(table: Table, name: str, codes: Codes, spelt: list[str]) -> None:
    rounded = _spelt_like(ROUNDED, ("+",), spelt)
    if rounded.any():
        raise DataError(
            f"Column {name!r} has the ID {spelt[rounded.argmax()]!r} on "
            f"{table.where(np.append(rounded, False)[codes])}: a spreadsheet has rounded it, so "
            "different IDs may look alike. Export IDs as text.",
            code="bad-id",
        )


def refuse_rounded_floats(table: Table, name: str, codes: Codes, labels: pd.Index) -> None:
    if labels.dtype.kind == "f":
        values = abs(labels.to_numpy())
    elif labels.dtype == object and table.delimiter is None:  # numbers among text
        values = np.array([abs(each) if isinstance(each, float) else 0.0 for each in labels])
    else:
        return
    inexact = values >= 2.0 ** (np.finfo(values.dtype).nmant + 1)
    # A program may write a 16th digit into a sheet. If it is always 0, it was cut off.
    if table.untyped and not inexact.any() and not np.any(values[values >= SHEET_LIMIT] % 10):
        inexact = values >= SHEET_LIMIT
    if inexact.any():
        rows = np.append(inexact, False)[codes]
        remedy = "Read the column" if table.lines is None else "Export them from their source"
        raise DataError(
            f"Column {name!r} holds IDs as floats too large to be exact, on {table.where(rows)}, "
            f"so different IDs may have been rounded alike. {remedy} as text.",
            code="bad-id",
        )


def _spelt_like(
    pattern: re.Pattern, signs: tuple[str, ...], spelt: list[str]
) -> Bool[np.ndarray, " labels"]:
    """A match holds one of `signs`, which are far quicker to look for."""
    joined = "".join(spelt)
    if not any(sign in joined for sign in signs):
        return np.zeros(len(spelt), bool)
    return np.array([bool(pattern.fullmatch(text)) for text in spelt])


def _addresses(table: Table, name: str, rows: Bool[np.ndarray, " rows"]) -> str:
    position = table.find(name)
    if not table.untyped or table.sheet is None or table.lines is None or position is None:
        return ""
    letters = ""
    while position >= 0:
        letters, position = chr(ord("A") + position % 26) + letters, position // 26 - 1
    return f" ({', '.join(f'{letters}{line}' for line in table.lines[rows][:5])})"
