"""CSV files in which text stays text. The command imports this before pandas is loaded."""

from __future__ import annotations

import numbers
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

# The apostrophe is escaped too, so that removing one always gives the text back.
ESCAPED_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")
BLANK, ROWS_AT_ONCE = '""', 50_000


def escape(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    return f"'{value}" if isinstance(value, str) and value.startswith(ESCAPED_STARTS) else value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    # Excel needs the byte-order mark to see UTF-8.
    with path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
        file.write(",".join(map(_cell, table.columns)) + "\r\n")
        for first in range(0, len(table), ROWS_AT_ONCE):
            columns = (column for _, column in table.iloc[first : first + ROWS_AT_ONCE].items())
            file.write("\r\n".join(map(",".join, zip(*map(_cells, columns), strict=True))) + "\r\n")


def _cells(column: pd.Series) -> list[str]:
    import numpy as np
    import orjson

    if column.dtype in (np.float64, np.int64) and not np.isinf(column).any():
        text = orjson.dumps(
            np.ascontiguousarray(column), option=orjson.OPT_SERIALIZE_NUMPY
        ).decode()
        return text[1:-1].replace("null", BLANK).split(",")
    codes, values = column.factorize()
    given = values.astype(str) if column.dtype.kind == "M" else values
    return np.array([*map(_cell, given.tolist()), BLANK], object)[codes].tolist()


def _cell(value: object) -> str:
    """All text is quoted: a spreadsheet may also split at a semicolon, and find a formula there."""
    if not isinstance(value, str) and isinstance(value, numbers.Number):
        return str(value)
    return '"' + str(escape(value)).replace('"', '""') + '"'
