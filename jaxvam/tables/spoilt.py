"""Refusing cells that have lost their value: a spreadsheet's errors, and IDs that were rounded.

Each check takes a column's name, its distinct values, and for each row the position of its value
among those (its code, which is -1 for a missing value).
"""

import itertools
import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxvam.errors import DataError
from jaxvam.tables.table import Table, listing

# This leaves out #N/A and #NULL!, which are how spreadsheets write a missing value.
ERROR = re.compile(r"#(?!NULL!)[A-Z][A-Z/0]+[!?]|#GETTING_DATA|Err:\d{3}")
# This matches 1.23457E+11, but not 1e+05, which is how R writes exactly 100000.
ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d|\d([.,]\d+)?[Ee]\+(1[5-9]|[2-9]\d)")
SHEET_LIMIT = 1e15  # a spreadsheet keeps 15 digits

Codes = Int[np.ndarray, " rows"]


def refuse_error_cells(table: Table, name: str, codes: Codes, spelt: list[str]) -> None:
    """Refuse a column that holds a spreadsheet's error, such as #DIV/0!."""
    is_error = _matches(ERROR, ("#", "Err:"), spelt)
    if is_error.any():
        raise DataError(
            f"Column {name!r} has the spreadsheet error "
            f"{listing(itertools.compress(spelt, is_error))} on "
            f"{table.where(np.append(is_error, False)[codes])}. Correct it, or leave it blank if "
            "it is missing.",
            code="bad-value",
        )


def refuse_rounded_text(table: Table, name: str, codes: Codes, spelt: list[str]) -> None:
    """Refuse IDs that a spreadsheet has written with an exponent."""
    is_rounded = _matches(ROUNDED, ("+",), spelt)
    if is_rounded.any():
        raise DataError(
            f"Column {name!r} has the ID {spelt[is_rounded.argmax()]!r} on "
            f"{table.where(np.append(is_rounded, False)[codes])}: a spreadsheet has rounded it, so "
            "different IDs may look alike. Export IDs as text.",
            code="bad-id",
        )


def refuse_rounded_floats(table: Table, name: str, codes: Codes, labels: pd.Index) -> None:
    """Refuse IDs that are stored as floats, and have more digits than those can hold."""
    if labels.dtype.kind == "f":
        sizes = abs(labels.to_numpy())
    elif labels.dtype == object and table.delimiter is None:  # there may be numbers among the text
        sizes = np.array([abs(label) if isinstance(label, float) else 0.0 for label in labels])
    else:
        return
    is_inexact = sizes >= 2.0 ** (np.finfo(sizes.dtype).nmant + 1)
    # A program may write a 16th digit into a sheet. If it is always 0, it was cut off.
    if table.untyped and not is_inexact.any() and not np.any(sizes[sizes >= SHEET_LIMIT] % 10):
        is_inexact = sizes >= SHEET_LIMIT
    if is_inexact.any():
        rows = np.append(is_inexact, False)[codes]
        raise DataError(
            f"Column {name!r} holds IDs as floats too large to be exact, on {table.where(rows)}, "
            f"so different IDs may have been rounded alike. Export or read them as text.",
            code="bad-id",
        )


def _matches(
    pattern: re.Pattern, signs: tuple[str, ...], texts: list[str]
) -> Bool[np.ndarray, " texts"]:
    """Return which texts match. Every match holds one of `signs`, which are quicker to look for."""
    joined = "".join(texts)
    if not any(sign in joined for sign in signs):
        return np.zeros(len(texts), bool)
    return np.array([bool(pattern.fullmatch(text)) for text in texts])
